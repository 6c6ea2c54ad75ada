import subprocess
import sys

from tests.sites import ROOT

# In a process of its own, since other tests have loaded every kernel in this one.
_PROGRAM = """
import gc
import numba
import sdr_jpve as jpve
from sdr_jpve.pipeline.warm_up import warm_up
from tests.sites import ROOM_OF_TWO, WALLS

def loaded():
    kernels = (o for o in gc.get_objects() if isinstance(o, numba.core.dispatcher.Dispatcher))
    return {(k.__name__, s) for k in kernels for s in k.overloads if "sdr_jpve" in k.__module__}

config = ROOM_OF_TWO.updated(
    waveform={"frame_period_s": 0.01}, localizer={"mode": "track", "interval_s": None}
)
scene = jpve.Scene(
    position_m=(2.6, 1.1, 1.0), velocity_mps=(0.4, -0.8, 0.0), snr_db=25.0, ris_gain_db=5.0,
    room=WALLS, frames=12,
)
blocks = list(jpve.SimulatedSource(config, scene))
estimator, synchronizer = jpve.ChannelEstimator(config), jpve.Synchronizer(config)
warm_up(config, estimator)
before = loaded()
grids = [grid for block in blocks for grid in synchronizer.feed(block)]
fixes = list(jpve.locate(config, map(estimator.measure, grids)))
print(fixes[-1].status, *(name for name, _ in loaded() - before))
"""


def test_a_live_stream_among_echoes_waits_for_no_kernel():
    command = [sys.executable, "-c", _PROGRAM]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["ok"]
