"""Frames of stepped panels, from samples to a sweep's grid, through a channel written out here."""

import numpy as np
import pytest

from sdr_jpve import InputError, IqBlock, SweepAssembler
from sdr_jpve.model.air.waveform import Waveform
from tests.scenes import synchronize
from tests.sites import ROOM

PATTERNS = 8
CONFIG = ROOM.updated(
    waveform={"pilot_symbols": (4, 4), "frame_period_s": 1e-3},
    ris={"switching": "frame", "patterns": PATTERNS},
)
# Gains of the direct path, a steady echo and the panel's path, for each pattern; levels span 11 dB.
GAINS = np.array(
    [[1, 0.3j, 0.1 * np.exp(2j * np.pi * n / PATTERNS)] for n in range(PATTERNS)]
) * np.linspace(0.4, 1.4, PATTERNS).reshape(-1, 1)
DELAYS_SAMPLES = np.array([0.0, 5.3, 0.4])


def channel(cycles_per_sample):
    return GAINS @ np.exp(-2j * np.pi * np.outer(DELAYS_SAMPLES, cycles_per_sample))


def received(numbers, config=CONFIG, phase_step_rad=0.0):
    """Each frame after any wait, with a phase and a fraction of a sample of its own."""
    rng, waveform, pieces = np.random.default_rng(0), Waveform(config), []
    for number in numbers:
        spectrum = np.fft.fft(np.pad(waveform.frame(number), 60))
        cycles = np.fft.fftfreq(len(spectrum))
        spectrum *= channel(cycles)[number % PATTERNS]
        frame = np.fft.ifft(spectrum * np.exp(2j * np.pi * (rng.random() + rng.random() * cycles)))
        frame *= np.exp(1j * np.cumsum(rng.normal(2e-4, phase_step_rad, len(frame))))
        pieces.append(np.pad(frame, (rng.choice([0, 700, 90_000]), 0)))
    samples = np.concatenate(pieces)
    return (samples + rng.normal(0, 0.003, 2 * len(samples)).view(complex)).astype(np.complex64)


def sweeps_of(blocks, config=CONFIG):
    grids, synchronizer = synchronize(config, blocks)
    assembler = SweepAssembler(config)
    sweeps = [sweep for grid in grids for sweep in assembler.feed(grid)]
    return sweeps + assembler.flush(), synchronizer.faults + assembler.faults


def missing(sweep):
    return np.flatnonzero(np.isnan(sweep.values).any(0)).tolist()


def test_late_repeated_and_lost_frames_are_neither_slips_nor_restarts():
    numbers = [3, 4, 4, 4, 5, 7, 7, 8]
    grids, synchronizer = synchronize(CONFIG, received(numbers))
    assert [grid.frame for grid in grids] == numbers
    assert (synchronizer.faults, synchronizer.locked) == ({"lost frames": 1}, True)
    synchronizer.feed(IqBlock(np.zeros(9, np.complex64), 10**9))
    assert not synchronizer.locked


@pytest.mark.parametrize("phase_step_rad", [0.0, 0.004], ids=["steady", "phase noise"])
def test_a_sweep_is_the_channel_with_every_level_kept(phase_step_rad):
    samples = received([5, 6, 6, 6, 7, 8, 9, 9, 10, 11, 12, 12], phase_step_rad=phase_step_rad)
    (sweep,), faults = sweeps_of(samples)
    assert (sweep.frame, sweep.reception, sweep.coherent, faults) == (12, None, False, {})
    assert sweep.time_s == pytest.approx(8.5e-3, abs=5e-4)
    expected = channel(CONFIG.layout.pilot_bins / 256).T
    ratios = abs(sweep.values).mean(0) / abs(expected).mean(0)
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-3)
    # Aligning takes up the part of the panel's path that looks like a turn or a delay.
    cycles = CONFIG.layout.pilot_bins / 256
    slopes, phases = np.polyfit(cycles, np.angle(sweep.values / expected), 1)
    assert abs(slopes / (2 * np.pi)).max() < 0.1  # samples
    turned = expected * np.exp(1j * (phases + np.outer(cycles, slopes)))
    # Phase noise leaks between subcarriers, and 16 pilots average that down.
    leakage = phase_step_rad * np.sqrt(256 / 6 / 16) * abs(expected).max()
    np.testing.assert_allclose(sweep.values / ratios, turned, atol=0.01 + 3 * leakage)
    mean = sweep.values.mean(1)
    np.testing.assert_allclose(np.angle(mean.conj() @ sweep.values), 0, atol=1e-3)


def test_sweeps_follow_each_other_and_lose_only_the_patterns_of_lost_frames():
    numbers = [n for n in range(23) if n not in (2, 7, 11)]
    sweeps, _ = sweeps_of(received(numbers))
    assert [(s.frame, missing(s)) for s in sweeps] == [(6, [2, 7]), (15, [3]), (22, [7])]


def test_a_sweep_does_not_depend_on_the_blocks():
    samples = received(range(PATTERNS))
    (whole,), _ = sweeps_of(samples)
    (cut,), _ = sweeps_of(IqBlock(samples[n : n + 777], n) for n in range(0, len(samples), 777))
    np.testing.assert_array_equal(cut.values, whole.values)


def test_progress_and_a_sweep_that_is_cut_too_short():
    assembler = SweepAssembler(CONFIG)
    for grid in synchronize(CONFIG, received([2, 3, 5]))[0]:
        assert not assembler.feed(grid)
    assert (assembler.progress, assembler.flush(), assembler.progress) == (0.5, [], 0)


def test_bursts_that_catch_a_repeated_frame_anywhere():
    def burst(number):
        return IqBlock(np.tile(received([number])[-16_000:], 3)[1000 * number : -9000], 0, True)

    (sweep,), faults = sweeps_of(map(burst, range(PATTERNS)))
    assert (missing(sweep), faults) == ([], {})


def test_a_restart_begins_a_new_sweep_but_a_cycle_does_not():
    sweeps, faults = sweeps_of(received([4, 5, 6, *range(8)]))
    assert [(s.timebase.run, missing(s)) for s in sweeps] == [(1, [])]
    assert faults == {"transmitter restarts": 1}
    cyclic = CONFIG.updated(waveform={"frame_cycle": PATTERNS})
    (sweep,), faults = sweeps_of(received(range(4, 12), cyclic), cyclic)
    assert (sweep.frame, missing(sweep), faults) == (11, [], {})
    with pytest.raises(InputError, match="must be a multiple of"):
        CONFIG.updated(waveform={"frame_cycle": 12})


def test_a_clipped_frame_is_left_out_and_counted():
    clipped = (4 * received([3]).view(np.float32)).clip(-0.9, 0.9).view(np.complex64)
    (sweep,), faults = sweeps_of(np.r_[received(range(3)), clipped, received(range(4, 8))])
    assert (missing(sweep), faults) == ([3], {"clipped frames": 1})


@pytest.mark.parametrize("silent_pilots", [1, 8, 15])
def test_a_repeat_that_the_transmitter_cut_short_is_left_out(silent_pilots):
    whole, cut = received(range(PATTERNS)), received([3])
    cut[-60 - silent_pilots * CONFIG.layout.pilot_samples :] *= 1e-3
    samples = np.insert(whole, len(received(range(4))), cut)
    ((sweep,), faults), ((clean,), _) = sweeps_of(samples), sweeps_of(whole)
    assert faults == {"cut frames": 1}
    np.testing.assert_allclose(abs(sweep.values).mean(0), abs(clean.values).mean(0), rtol=1e-3)
