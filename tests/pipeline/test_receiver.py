import threading

import numpy as np
import pytest

from sdr_jpve import DeviceError, Fix, Health, IqBlock, Receiver, SimulatedSource, receive
from sdr_jpve.pipeline.intake import Intake
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.scenes import BACK_TO_BACK, fixes_of, normalized_errors, samples_of
from tests.sites import ROADSIDE, ROOM
from tools.random_sites import FAULTS
from tools.scoring import Tally, score_case


class Scripted:
    total_samples = None

    def __init__(self, blocks, can_wait=True):
        self.blocks, self.can_wait, self.faults = blocks, can_wait, {}
        self.closed = threading.Event()

    def __iter__(self):
        return iter(self.blocks)

    def close(self):
        self.closed.set()


def test_threads_give_the_fixes_of_the_stages_run_one_by_one():
    scene = DEFAULT_SCENE.updated(frames=5)
    threaded = list(receive(ROADSIDE, SimulatedSource(ROADSIDE, scene)))
    assert [fix.status for fix in threaded] == ["starting"] * 2 + ["ok"] * 3
    for ours, theirs in zip(threaded[2:], fixes_of(ROADSIDE, scene)[2:], strict=True):
        np.testing.assert_array_equal(ours.position_m, theirs.position_m)
        assert max(normalized_errors(ours, scene)) < 3


def test_a_replay_gives_the_same_fixes_for_any_size_of_block():
    config = BACK_TO_BACK.updated(localizer={"mode": "track"})
    samples = samples_of(config, DEFAULT_SCENE.updated(frames=40, layout="continuous"))

    def positions(size):
        blocks = (IqBlock(samples[n : n + size], n) for n in range(0, len(samples), size))
        return [fix.position_m for fix in receive(config, Scripted(blocks)) if fix.good]

    whole = positions(len(samples))
    assert len(whole) > 20
    for size in 999, 30720, 1 << 18:
        np.testing.assert_array_equal(positions(size), whole)


def test_a_few_lost_samples_cost_no_fix():
    scene = DEFAULT_SCENE.updated(frames=5, slips=[(3, 1)])
    for fix in fixes_of(ROADSIDE, scene)[3:]:
        assert "jumped" in fix.reason
        assert max(normalized_errors(fix, scene)) < 3


def test_the_clock_is_found_too():
    scene = DEFAULT_SCENE.updated(clock_bias_s=0.013, clock_ppm=-31.0)
    source = SimulatedSource(ROADSIDE, scene)
    *_, fix = receive(ROADSIDE, source)
    bias_s = scene.clock_bias_s - 31e-6 * fix.time_s - source.clock_origin_s
    assert fix.clock_bias_s == pytest.approx(bias_s, abs=1e-9)
    assert fix.clock_drift_ppm == pytest.approx(-31, abs=2e-3)


def test_tracks_every_frame_of_a_continuous_stream():
    config = BACK_TO_BACK.updated(localizer={"mode": "track", "acceleration_mps2": 0.1})
    scene = DEFAULT_SCENE.updated(frames=250, layout="continuous")
    with Receiver(config, SimulatedSource(config, scene)) as receiver:
        *_, health = receiver
    assert (health.frames, health.measurements, health.locked, health.faults) == (
        250,
        250,
        True,
        {},
    )
    assert set(health.refusals) == {"starting"}
    assert np.linalg.norm(health.fix.position_std_m) < 0.02
    assert max(normalized_errors(health.fix, scene)) < 3


@pytest.mark.parametrize(
    "tables",
    [
        {"radio": {"mirrored": True}},
        {"estimator": {"method": "tensor"}},
        {"waveform": {"pilot_stride": 3, "pilot_subcarriers": 65}},
        {"waveform": {"frame_period_s": 0.1000001}},
        {
            "waveform": {
                "fft_size": 64,
                "cyclic_prefix": 17,
                "pilot_subcarriers": 48,
                "pilot_symbols": (5, 7),
            }
        },
        {"radio": {"shared_reference": False}, "ris": {"settle_s": 3e-5}},
    ],
)
def test_other_set_ups(tables):
    scene = DEFAULT_SCENE.updated(clock_ppm=-40.0, snr_db=20.0)
    fix = fixes_of(ROADSIDE.updated(**tables), scene)[-1]
    assert fix.status == "ok"
    assert max(normalized_errors(fix, scene)) < 3


@pytest.mark.long
def test_fixes_called_ok_are_honest_under_every_fault():
    total = Tally()
    for number in range(5 * len(FAULTS)):
        fault = list(FAULTS)[number % len(FAULTS)]
        tally = score_case(FAULTS[fault](np.random.default_rng((0, number))))
        assert not (tally.good and fault in ("panel off", "wrong survey"))
        total.add(tally)
    assert total.good > 130
    assert not total.misleading
    # 95%, to within three spreads of so few fixes.
    assert min(total.coverage("position"), total.coverage("velocity")) > 0.88


@pytest.mark.parametrize("can_wait", [True, False])
def test_only_a_source_that_cannot_wait_drops_blocks(can_wait):
    samples, consuming = np.zeros(1 << 20, np.complex64), threading.Event()

    def blocks():
        yield IqBlock(samples, 0)
        consuming.wait()
        yield from (IqBlock(samples, n << 20) for n in range(1, 30))

    source = Scripted(blocks(), can_wait)
    intake, taken = Intake(source, 1e6, None), 0
    for _ in intake:
        taken += 1
        consuming.set()
        assert can_wait or source.closed.wait(60)
    assert (taken, intake.dropped_blocks) == ((30, 0) if can_wait else (11, 19))


def test_a_fault_in_the_source_comes_after_the_fixes_before_it():
    def blocks():
        yield from SimulatedSource(ROADSIDE, DEFAULT_SCENE)
        raise DeviceError("unplugged")

    source, fixes = Scripted(blocks()), []
    with pytest.raises(DeviceError, match="unplugged"):
        fixes.extend(receive(ROADSIDE, source))
    assert fixes[-1].good
    assert source.closed.is_set()


@pytest.mark.parametrize("leave", [False, True], ids=["stop", "leaving the loop"])
@pytest.mark.parametrize("interval_s", [None, 0.4], ids=["every frame", "some frames"])
def test_ending_an_endless_source_leaves_no_thread(interval_s, leave):
    config, threads = (
        ROADSIDE.updated(localizer={"interval_s": interval_s}),
        threading.active_count(),
    )
    with Receiver(config, SimulatedSource(config, DEFAULT_SCENE.updated(frames=10**9))) as receiver:
        for event in receiver:
            if isinstance(event, Fix):
                if leave:
                    break
                receiver.stop()
    assert isinstance(event, Fix if leave else Health)
    assert threading.active_count() == threads


def test_each_sweep_gives_one_measurement_and_one_fix():
    config = ROOM.updated(
        waveform={"pilot_symbols": (4, 4), "frame_period_s": 0.025},
        ris={"switching": "frame", "patterns": 64},
        localizer={"height_m": 1.0},
    )
    scene = DEFAULT_SCENE.updated(position_m=(3.0, 0.3, 1.0), velocity_mps=(0.0, 0.0, 0.0))
    scene = scene.updated(frames=140, snr_db=25.0, ris_gain_db=5.0, timing_jitter_s=0.004)
    with Receiver(config, SimulatedSource(config, scene)) as receiver:
        events = list(receiver)
    fixes = [event for event in events if isinstance(event, Fix)]
    assert [(fix.frame, fix.status) for fix in fixes] == [(n, "position_only") for n in (63, 127)]
    assert (events[-1].frames, events[-1].measurements, events[-1].faults) == (140, 2, {})
    for fix in fixes:
        error_m = np.linalg.norm(fix.position_m - scene.position_m)
        assert error_m < 3 * np.linalg.norm(fix.position_std_m)
