"""Records while samples go on and frames have stopped."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sdr_jpve import Fix, IqBlock, Measurement, Receiver, SimulatedSource, locate
from tests.pipeline.test_receiver import Scripted
from tests.scenes import SLOW_CAR, fixes_of, normalized_errors, samples_of
from tests.sites import ROADSIDE

RATE_HZ, PERIOD = 1.92e6, 96_000
WINDOW = ROADSIDE.updated(
    radio={"sample_rate_hz": RATE_HZ, "carrier_hz": 2.4e9},
    waveform={"frame_period_s": 0.05, "fft_size": 64, "cyclic_prefix": 8, "pilot_subcarriers": 48},
    ris={"spacing_m": (0.05, 0.05)},
    localizer={"interval_s": 0.2},
)
TRACK = WINDOW.updated(localizer={"mode": "track"})
SILENT = range(16, 46)
SCENE = SLOW_CAR.updated(
    frames=62, snr_db=45.0, velocity_mps=(-1.0, 1.0, 0.0), lost_frames=SILENT, layout="continuous"
)


@cache
def samples():
    return samples_of(WINDOW, SCENE)


def cut(size):
    return [IqBlock(samples()[n : n + size], n) for n in range(0, len(samples()), size)]


def run(config, blocks):
    with Receiver(config, Scripted(blocks)) as receiver:
        events = list(receiver)
    measurements, fixes = ([e for e in events if isinstance(e, k)] for k in (Measurement, Fix))
    assert np.all(np.diff([m.time_s for m in measurements]) > 0)
    return measurements, fixes, events[-1]


def summary(fixes):
    return [
        (fix.status, fix.time_s, None if fix.position_m is None else fix.position_m.tolist())
        for fix in fixes
    ]


def missed(measurements):
    return [m.frame for m in measurements if m.status == "no_signal"]


@pytest.mark.parametrize("config", [WINDOW, TRACK], ids=["window", "track"])
def test_an_outage_gives_a_record_in_each_interval(config):
    measurements, fixes, health = run(config, cut(1 << 16))
    during = [fix for fix in fixes if fix.frame in SILENT]
    assert [fix.frame for fix in during] == missed(measurements) == list(range(19, 44, 4))
    assert [fix.time_s for fix in during] == pytest.approx(0.05 * np.arange(19, 44, 4), abs=0.005)
    assert during[0].status == ("coasting" if config is TRACK else "no_signal")
    assert not any(fix.good for fix in during)
    assert fixes[-1].good
    assert max(normalized_errors(fixes[-1], SCENE)) < 3
    assert health.measurements == len(measurements) - len(during) <= health.frames
    assert summary(locate(config, measurements)) == summary(fixes)


def test_the_records_are_the_same_for_any_size_of_block():
    whole = summary(run(TRACK, cut(len(samples())))[1])
    for size in 4999, PERIOD:
        assert summary(run(TRACK, cut(size))[1]) == whole


def test_records_come_before_the_outage_ends_and_a_few_a_second_at_most():
    every_frame = WINDOW.updated(localizer={"interval_s": None})

    def blocks():
        yield from cut(PERIOD)[:30]
        assert reported.wait(60)

    with Receiver(every_frame, source := Scripted(blocks())) as receiver:
        reported, frames = source.closed, []
        for event in receiver:
            if isinstance(event, Fix) and event.status == "no_signal":
                frames.append(event.frame)
                reported.set()
    assert frames == [19, 23, 27]


def test_a_gap_in_the_index_is_no_outage():
    blocks = cut(PERIOD // 2)
    measurements, *_ = run(TRACK, blocks[:31] + blocks[91:])
    assert not missed(measurements)
    far = [replace(block, start_index=block.start_index + 10**12) for block in blocks[40:60]]
    assert len(missed(run(TRACK, blocks[:31] + far)[0])) <= 3  # for their half second


def test_single_lost_frames_change_nothing():
    config = TRACK.updated(waveform={"frame_period_s": 0.2})
    scene = SCENE.updated(frames=9, lost_frames=(4, 6))
    _, fixes, _ = run(config, SimulatedSource(config, scene))
    assert summary(fixes) == summary(fixes_of(config, scene))
    assert fixes[-1].good


def test_bursts_of_unknown_spacing_keep_time_by_the_host():
    jitter_s = np.random.default_rng(0).uniform(0, 0.02, SCENE.frames)
    starts = {n: n * PERIOD + PERIOD // 2 for n in range(0, SCENE.frames - 2, 4)}
    bursts = [
        IqBlock(samples()[start:][: PERIOD * 5 // 4], 0, True, start / RATE_HZ + jitter_s[n])
        for n, start in starts.items()
    ]
    measurements, fixes, _ = run(WINDOW, bursts)
    assert 5 <= len(missed(measurements)) <= 8
    assert set(missed(measurements)) <= set(SILENT)
    assert all(fix.good for fix in fixes if fix.frame > SILENT.stop)
