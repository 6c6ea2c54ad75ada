"""A simulated scene, played through a sink and received from a source.

It runs on every pair of stand-ins. With SDR_JPVE_SINK, SDR_JPVE_SOURCE and SDR_JPVE_TX_GAIN_DB
set, it runs on those radios instead, which must be cabled through an attenuator. See docs/lab.md.
"""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count

import pytest

from sdr_jpve.model.records import Fix, IqBlock
from sdr_jpve.pipeline import Receiver
from sdr_jpve.radio.opening import open_sink, open_source
from sdr_jpve.radio.pluto_sink import PlutoSink
from sdr_jpve.radio.pluto_source import PlutoSource
from sdr_jpve.radio.usrp_sink import UsrpSink
from sdr_jpve.radio.usrp_source import UsrpSource
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.devices.air import Air
from tests.devices.setups import Patient, assert_correct
from tests.sites import ROADSIDE

CONFIG = ROADSIDE.updated(
    radio={"carrier_hz": 2.45e9, "sample_rate_hz": 7.68e6},
    waveform={"pilot_subcarriers": 160, "frame_period_s": 0.025, "frame_cycle": 8},
    ris={"spacing_m": (0.025, 0.025)},
    estimator={"model_error_db": -20.0},
    localizer={"interval_s": 0.2, "clock_wander": 1e-8},
)
CYCLE = 8 * 192_000
# It stands still on a perfect clock, so that it can be repeated; the radios add their own clocks.
SCENE = DEFAULT_SCENE.updated(
    velocity_mps=(0.0, 0.0, 0.0),
    clock_ppm=0.0,
    frames=8,
    snr_db=25.0,
    ris_gain_db=50.0,
    level_dbfs=-12.0,
)
FIXES = 3

if "SDR_JPVE_SINK" in os.environ or "SDR_JPVE_SOURCE" in os.environ:
    RIGS = [pytest.param(None, id="radios")]
else:
    RIGS = [
        pytest.param(pair, id=" to ".join(pair), marks=[pytest.mark.driver] * ("pluto" in pair))
        for pair in (("pluto", "pluto"), ("usrp", "usrp"), ("pluto", "usrp"), ("usrp", "pluto"))
    ]


def play(sink, keep_going):
    blocks = list(SimulatedSource(CONFIG, SCENE))
    for cycle in count():
        if not keep_going(cycle):
            return
        for block in blocks:
            sink.write(replace(block, start_index=block.start_index + cycle * CYCLE))


@contextmanager
def cabled_radios():
    sink, source = os.environ["SDR_JPVE_SINK"], os.environ["SDR_JPVE_SOURCE"]
    receive_db = os.environ.get("SDR_JPVE_RX_GAIN_DB")
    config = CONFIG.updated(
        transmitter={"gain_db": float(os.environ["SDR_JPVE_TX_GAIN_DB"])},
        receiver={"gain_db": receive_db and float(receive_db), "full_duplex": sink == source},
    )
    done = threading.Event()
    with closing(open_sink(sink, config)) as opened, ThreadPoolExecutor(1) as thread:
        playing = thread.submit(play, opened, lambda _: not done.is_set())
        try:
            yield open_source(source, config)
        finally:
            done.set()
            playing.result()


@contextmanager
def stand_ins(request, sender, receiver):
    first = request.getfixturevalue(f"new_{sender}")()
    config = CONFIG.updated(transmitter={"gain_db": 0.0})
    if sender == "pluto":
        sink = PlutoSink(first.uri, config, clock=first.clock)
    else:
        sink = UsrpSink("serial=A1", config, clock=first.clock)
    with closing(sink):
        play(sink, lambda cycle: cycle < 10)

    second = request.getfixturevalue(f"new_{receiver}")()
    second.air = Air([IqBlock(first.cycle, 0)], CYCLE) if sender == "pluto" else first.air
    if receiver == "pluto":
        source = PlutoSource(second.uri, config, clock=second.clock)
    else:
        source = UsrpSource("serial=B2", config, clock=second.clock)
    yield Patient(source, second.clock, until_s=2.0)


@pytest.mark.parametrize("rig", RIGS)
def test_a_scene_comes_through_to_correct_fixes(rig, request):
    fixes = []
    with (
        stand_ins(request, *rig) if rig else cabled_radios() as source,
        Receiver(CONFIG, source, duration_s=None if rig else 30.0) as receiver,
    ):
        for event in receiver:
            if isinstance(event, Fix) and event.good:
                fixes.append(event)
            if len(fixes) == FIXES:
                receiver.stop()
        health = receiver.health()
    assert len(fixes) >= FIXES, health
    assert not health.faults.keys() & {"clipped samples", "transmitter restarts"}, health
    assert fixes[-1].frame - fixes[0].frame > CONFIG.waveform.frame_cycle
    assert_correct(fixes, SCENE, within_m=1.0, within_mps=2.0)
