"""A short unbroken capture of a simulated scene, and the fixes that it should give."""

from functools import cache

import numpy as np

from sdr_jpve.pipeline import receive
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.radio.saved_forms import BlockSource, joined
from tests.sites import ROADSIDE

BRISK = ROADSIDE.updated(waveform={"frame_period_s": 0.002})
SCENE = DEFAULT_SCENE.updated(frames=3, snr_db=25.0, layout="continuous")


@cache
def capture():
    """Scaled to fit every integer type."""
    samples = joined(SimulatedSource(BRISK, SCENE))
    return samples * (0.9 / abs(samples).max())


def good_fixes(blocks, config=BRISK):
    return [fix for fix in receive(config, BlockSource(blocks)) if fix.good]


def check_against_truth(fixes):
    assert len(fixes) == SCENE.frames - BRISK.localizer.snapshots + 1
    for fix in fixes:
        error_m = np.linalg.norm(fix.position_m - SCENE.position_at(fix.time_s))
        assert error_m < 4 * np.linalg.norm(fix.position_std_m)
