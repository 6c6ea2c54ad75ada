import itertools
from pathlib import Path

import numpy as np
import pytest

from sdr_jpve import IqBlock, SimulatedSource, load_config, load_scene
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.scenes import BACK_TO_BACK, samples_of, synchronize
from tests.sites import ROADSIDE
from tools.integrity import frames_in_noise

SCENE = DEFAULT_SCENE.updated(frames=8, layout="continuous")
STREAM = samples_of(BACK_TO_BACK, SCENE)
GRIDS, _ = synchronize(BACK_TO_BACK, STREAM)
STARTS = [grid.reception.start_index for grid in GRIDS]


def frames(grids):
    return [grid.frame for grid in grids]


def epochs(grids):
    return [grid.timebase.epoch for grid in grids]


def cut(samples, sizes):
    start = 0
    for size in itertools.cycle(sizes):
        if start >= len(samples):
            return
        yield IqBlock(samples[start : start + size], start)
        start += size


def test_finds_every_frame_and_locks_on_the_second():
    assert frames(GRIDS) == list(range(8))
    assert epochs(GRIDS) == [0] * 8
    assert not synchronize(BACK_TO_BACK, STREAM[: STARTS[1]])[1].locked
    assert synchronize(BACK_TO_BACK, STREAM[: STARTS[2]])[1].locked


@pytest.mark.parametrize("sizes", [[1], [7, 0, 1000], [30720], [99_991]])
def test_output_does_not_depend_on_the_blocks(sizes):
    damaged = np.delete(STREAM[: STARTS[5]], np.s_[STARTS[3] - 900 : STARTS[3] - 100])
    whole, _ = synchronize(BACK_TO_BACK, damaged)
    pieces, _ = synchronize(BACK_TO_BACK, cut(damaged, sizes))
    assert frames(whole) == frames(pieces) == list(range(5))
    for ours, theirs in zip(whole, pieces, strict=True):
        np.testing.assert_array_equal(ours.values, theirs.values)
        assert (ours.range_offset_m, ours.timebase) == (theirs.range_offset_m, theirs.timebase)


def test_frames_cut_together_are_as_those_cut_one_by_one():
    samples = samples_of(
        BACK_TO_BACK, SCENE.updated(frames=60, acceleration_mps2=(-20.0, 0.0, 0.0))
    )
    samples[40 * 30720 : 41 * 30720] *= 3
    whole, _ = synchronize(BACK_TO_BACK, samples)
    singly, _ = synchronize(BACK_TO_BACK, cut(samples, [9000]))
    assert frames(whole) == list(range(60))
    np.testing.assert_array_equal([g.values for g in whole], [g.values for g in singly])


def test_a_run_of_frames_ends_where_one_is_missed_or_comes_early():
    samples = samples_of(BACK_TO_BACK, SCENE.updated(frames=30))
    starts = [grid.reception.start_index for grid in synchronize(BACK_TO_BACK, samples)[0]]
    samples[starts[10] : starts[11] - 500] = 0
    samples = np.delete(samples, np.s_[starts[20] - 800 : starts[20] - 400])
    whole, _ = synchronize(BACK_TO_BACK, samples)
    singly, _ = synchronize(BACK_TO_BACK, cut(samples, [9000]))
    assert frames(whole) == [*range(10), *range(11, 30)]
    assert [grid.timebase.epoch for grid in whole] == [0] * 19 + [1] * 10
    np.testing.assert_array_equal([g.values for g in whole], [g.values for g in singly])


def test_the_caller_may_reuse_its_array():
    def blocks(scratch):
        for block in cut(STREAM, [len(scratch)]):
            scratch[: len(block.samples)] = block.samples
            yield IqBlock(scratch[: len(block.samples)], block.start_index)

    grids, _ = synchronize(BACK_TO_BACK, blocks(np.empty(100_000, np.complex64)))
    np.testing.assert_array_equal([g.values for g in grids], [g.values for g in GRIDS])


@pytest.mark.parametrize("into_frame", [300, 5000, 9000, 20_000])
def test_joins_a_stream_anywhere(into_frame):
    assert frames(synchronize(BACK_TO_BACK, STREAM[STARTS[2] + into_frame :])[0]) == [3, 4, 5, 6, 7]


@pytest.mark.parametrize("ppm", [-50.0, -17.1, 0.0, 1.9, 50.0])
def test_finds_the_frequency_offset(ppm):
    scene = DEFAULT_SCENE.updated(clock_ppm=ppm, velocity_mps=(0.0, 0.0, 0.0), frames=1)
    (grid,), _ = synchronize(ROADSIDE, SimulatedSource(ROADSIDE, scene))
    assert grid.reception.frequency_offset_hz == pytest.approx(
        -28e3 * ppm / (1 + ppm * 1e-6), abs=150
    )


@pytest.mark.parametrize("ris_gain_db", [0.0, 90.0], ids=["direct path", "panel's path"])
def test_reads_frames_far_under_the_noise_from_either_path(ris_gain_db):
    scene = DEFAULT_SCENE.updated(
        snr_db=-7.0,
        ris_gain_db=ris_gain_db,
        frames=30,
        velocity_mps=(0.0, 0.0, 0.0),
        layout="unmarked",
    )
    assert frames(synchronize(ROADSIDE, SimulatedSource(ROADSIDE, scene))[0]) == list(range(30))


@pytest.mark.parametrize("lost", [12, 37, 1400])
def test_lost_samples_start_an_epoch_and_cost_no_frame(lost):
    grids, sync = synchronize(BACK_TO_BACK, np.delete(STREAM, np.s_[STARTS[4] - lost : STARTS[4]]))
    assert frames(grids) == list(range(8))
    assert epochs(grids) == [0] * 4 + [1] * 4
    assert sync.faults == {"sample slips": 1}


@pytest.mark.parametrize("snr_db", [-7.0, 2.0, 25.0])
def test_a_frame_that_comes_far_too_early_is_found_in_the_idle_time(snr_db):
    config = ROADSIDE.updated(waveform={"frame_period_s": 0.01})
    samples = samples_of(config, SCENE.updated(frames=4, snr_db=snr_db))
    for lost in range(150_000, 150_288, 24):
        damaged = np.delete(samples, np.s_[700_000 : 700_000 + lost])
        grids, sync = synchronize(config, damaged)
        assert (frames(grids), epochs(grids)) == ([0, 1, 2, 3], [0, 0, 0, 1])
        assert sync.faults == {"sample slips": 1}
        pieces, _ = synchronize(config, cut(damaged, [5001]))
        np.testing.assert_array_equal(pieces[-1].values, grids[-1].values)


@pytest.mark.parametrize("cyclic_prefix", [32, 256])
def test_finds_a_frequency_offset_of_many_subcarriers(cyclic_prefix):
    config = ROADSIDE.updated(radio={"max_ppm": 500.0}, waveform={"cyclic_prefix": cyclic_prefix})
    # At rest, since the car would drive out of range.
    scene = DEFAULT_SCENE.updated(velocity_mps=(0.0, 0.0, 0.0), snr_db=-7.0, frames=6)
    scene = scene.updated(clock_ppm=-100.0, layout="unmarked")
    assert frames(synchronize(config, SimulatedSource(config, scene))[0]) == list(range(6))


def test_a_gap_of_known_length_keeps_the_epoch():
    blocks = [
        IqBlock(STREAM[: STARTS[3]], 10**17),
        IqBlock(STREAM[STARTS[5] - 99 :], 10**17 + STARTS[5] - 99),
    ]
    grids, sync = synchronize(BACK_TO_BACK, blocks)
    assert (frames(grids), epochs(grids)) == ([0, 1, 2, 5, 6, 7], [0] * 6)
    assert sync.faults == {"lost frames": 2}
    assert grids[-1].range_offset_m == pytest.approx(GRIDS[-1].range_offset_m, abs=1.0)


def test_notices_a_restarted_transmitter():
    grids, sync = synchronize(BACK_TO_BACK, np.concatenate([STREAM[: STARTS[3]], STREAM]))
    assert [grid.timebase.run for grid in grids] == [0] * 3 + [1] * 8
    assert sync.faults["transmitter restarts"] == 1


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0])
def test_damage_costs_only_the_frame_that_it_touches(value):
    samples = STREAM.copy()
    samples[STARTS[0] - 500 : STARTS[0] - 400] = samples[
        STARTS[3] + 15_000 : STARTS[3] + 16_000
    ] = value
    grids, _ = synchronize(BACK_TO_BACK, samples)
    assert (frames(grids), set(epochs(grids))) == ([0, 1, 2, 4, 5, 6, 7], {0})


def test_a_frame_that_lost_its_preamble_is_known_by_its_pilots():
    samples = STREAM.copy()
    samples[STARTS[4] : STARTS[4] + 10_000] = np.nan
    grids, _ = synchronize(BACK_TO_BACK, samples)
    assert (frames(grids), set(epochs(grids))) == (list(range(8)), {0})


def test_keeps_cutting_frames_while_the_direct_path_is_blocked():
    source = SimulatedSource(BACK_TO_BACK, SCENE.updated(blocked_direct=[3, 4], lost_frames=[6]))
    assert frames(synchronize(BACK_TO_BACK, source)[0]) == [0, 1, 2, 3, 4, 5, 7]


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_level_does_not_matter(scale):
    grids, _ = synchronize(BACK_TO_BACK, STREAM * np.float32(scale))
    np.testing.assert_allclose(grids[-1].values, GRIDS[-1].values, atol=1e-3)


def test_a_cyclic_transmitter_is_unwrapped_by_the_hosts_clock():
    config = BACK_TO_BACK.updated(waveform={"frame_cycle": 100})
    waveform = Waveform(config)

    def burst(frame, error_s):
        samples = np.pad(waveform.frame(frame), 500)
        return IqBlock(samples, 0, after_gap=True, host_time_s=frame * 1e-3 + error_s)

    grids, _ = synchronize(
        config, [burst(90, 0), burst(130, 0.01), burst(777, -0.01), burst(890, 0.04)]
    )
    assert [(g.frame, g.timebase.run) for g in grids] == [(90, 0), (130, 0), (777, 0), (90, 1)]


def test_noise_tones_and_other_stations_give_no_frame():
    assert frames_in_noise(0.3, seed=0) == 0
    tone = np.exp(0.3j * np.arange(200_000)).astype(np.complex64)
    assert not synchronize(BACK_TO_BACK, tone)[0]
    assert not synchronize(BACK_TO_BACK.updated(waveform={"station_id": 7}), STREAM)[0]


def test_a_fade_in_a_room_is_no_slip():
    folder = Path(__file__).parents[2] / "hw_configs"
    config, scene = (
        load_config(folder / "usrp_b210.toml"),
        load_scene(folder / "scenes/usrp_b210.toml"),
    )
    grids, synchronizer = synchronize(config, SimulatedSource(config, scene.updated(frames=11)))
    assert (len(grids), synchronizer.faults) == (11, {})
