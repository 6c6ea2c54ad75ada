"""What the host's clock decides: when a duration ends, when samples have stopped, a fix's date."""

from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.pipeline import feeds, host_time, intake
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.pipeline.test_receiver import Scripted
from tests.sites import ROADSIDE

EPOCH_S = 1.8e9
RATE_HZ = ROADSIDE.radio.sample_rate_hz
NOTHING = jpve.IqBlock(np.empty(0, np.complex64), 0)


@pytest.fixture
def clock(monkeypatch):
    """It moves only when a source moves it."""
    clock = SimpleNamespace(now_s=0.0)
    clock.monotonic, clock.time = lambda: clock.now_s, lambda: EPOCH_S + clock.now_s
    for module in feeds, host_time, intake:
        monkeypatch.setattr(module, "time", clock)
    return clock


def slowly(clock, pause_s, blocks=np.inf):
    """A millisecond of samples at 1 MS/s after each pause; after so many, nothing."""
    for n in count():
        clock.now_s += pause_s
        yield NOTHING
        if n < blocks:
            yield jpve.IqBlock(np.ones(1000, np.complex64), 1000 * n)


@pytest.mark.parametrize(
    ("can_wait", "blocks", "samples"),
    [(True, np.inf, 3_000_000), (False, np.inf, 5000), (True, 0, 0), (True, 7, 7000)],
    ids=["a slow pipe", "a radio's bursts", "no sender", "a sender that dies"],
)
def test_a_duration_is_of_the_signal_unless_time_passes_without_us(
    clock, can_wait, blocks, samples
):
    source = Scripted(slowly(clock, 0.5, blocks), can_wait)
    assert sum(len(block.samples) for block in intake.Intake(source, 1e6, 3.0)) == samples


@pytest.mark.parametrize(("burst_interval_s", "stalled_s"), [(None, 4.0), (5.0, 0.0)])
def test_samples_have_stopped_once_no_pause_explains_it(clock, burst_interval_s, stalled_s):
    def blocks():
        yield jpve.IqBlock(np.ones(1000, np.complex64), 0)
        clock.now_s += 4
        yield NOTHING

    config = ROADSIDE.updated(receiver={"burst_interval_s": burst_interval_s})
    with jpve.Receiver(config, Scripted(blocks(), can_wait=False)) as receiver:
        *_, health = receiver
    assert health.stalled_s == stalled_s


@pytest.mark.parametrize("mode", ["window", "smoothed", "stepped", "bursts"])
def test_a_live_fix_has_the_time_at_which_its_signal_came(clock, mode):
    config, scene = ROADSIDE, DEFAULT_SCENE.updated(frames=6)
    if mode == "smoothed":
        config = config.updated(localizer={"mode": "track"})
    if mode == "stepped":
        config = config.updated(ris={"switching": "frame", "patterns": 16, "codebook": "random"})
        scene = scene.updated(frames=16, velocity_mps=(0.0, 0.0, 0.0))

    def on_time():
        index = end = 0
        for block in jpve.SimulatedSource(config, scene):
            clock.now_s = block.end_index / RATE_HZ
            after_gap, end = block.start_index != end, block.end_index
            if mode == "bursts":  # as a Pluto's, whose index leaves the gaps out
                start_s = block.start_index / RATE_HZ if after_gap or not index else None
                block = replace(block, start_index=index, after_gap=after_gap, host_time_s=start_s)
            index = block.end_index
            yield block

    with jpve.Receiver(config, Scripted(on_time(), False), smooth=mode == "smoothed") as receiver:
        fixes = [event for event in receiver if isinstance(event, jpve.Fix)]
    assert fixes
    origin_s = EPOCH_S - jpve.SimulatedSource(config, scene).clock_origin_s
    for fix in fixes:
        assert fix.host_time_s - origin_s == pytest.approx(fix.time_s, abs=2e-5)


def test_a_replay_has_no_host_time():
    source = jpve.SimulatedSource(ROADSIDE, DEFAULT_SCENE)
    assert {fix.host_time_s for fix in jpve.receive(ROADSIDE, source)} == {None}
