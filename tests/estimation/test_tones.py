import numpy as np
import pytest

from sdr_jpve.estimation.initializers.tensor.beams import (
    Beams,
    beam_direction,
    search_doppler,
    ts_esprit,
)
from sdr_jpve.estimation.initializers.tensor.tones import match, strongest_tone

ELEMENTS = 15
STEPS_RAD = np.linspace(-0.2, 2.0, 8)
BEAMS = Beams.from_steps(STEPS_RAD, ELEMENTS, np.array([-0.4, 2.2]))


def noise(seed, count):
    return np.random.default_rng(seed).normal(size=2 * count).view(complex)


def beam_factor(direction_rad, turn_rad=0.0):
    offsets = np.arange(ELEMENTS) - 7
    sums = np.exp(1j * np.outer(direction_rad - STEPS_RAD, offsets)).sum(axis=1)
    return sums * np.exp(1j * turn_rad * np.arange(8))


def correlation(vector, model):
    return abs(np.vdot(model, vector)) ** 2 / np.vdot(model, model).real


def test_match_is_the_normalised_correlation():
    vector = noise(0, 8)
    for frequency in np.linspace(-3, 3, 13):
        ours = match(BEAMS.weights.conj().T @ vector, BEAMS.lags, frequency)
        assert ours == pytest.approx(correlation(vector, beam_factor(frequency)))


@pytest.mark.parametrize("seed", range(5))
def test_strongest_tone_is_the_periodograms_peak(seed):
    vector = 2 * np.exp(1j * (seed - 2.2) * np.arange(11)) + noise(seed, 11)
    periodogram = abs(np.fft.fft(vector, 1 << 17)) ** 2 / 11
    frequency, energy = strongest_tone(vector)
    peak = 2 * np.pi * np.fft.fftfreq(1 << 17)[periodogram.argmax()]
    assert frequency == pytest.approx(peak, abs=5e-5)
    assert energy == pytest.approx(periodogram.max())


@pytest.mark.parametrize("seed", range(5))
def test_beam_direction_is_the_peak_of_a_dense_scan(seed):
    vector = beam_factor(0.45 * seed, 0.7) + noise(seed, 8)
    scan = np.linspace(-0.4, 2.2, 2601)
    peak = scan[np.argmax([correlation(vector, beam_factor(w, 0.7)) for w in scan])]
    assert beam_direction(vector, 0.7, BEAMS)[0] == pytest.approx(peak, abs=1e-3)


@pytest.mark.parametrize("direction_rad", np.linspace(-0.3, 2.1, 7))
def test_ts_esprit_is_exact_and_the_search_finds_the_doppler(direction_rad):
    assert ts_esprit((2 - 1j) * beam_factor(direction_rad), BEAMS) == pytest.approx(direction_rad)
    for turn_rad in 0.3, 2.9, 5.0:
        found = search_doppler(beam_factor(direction_rad, turn_rad), BEAMS)
        assert found == pytest.approx(turn_rad, abs=2 * np.pi / 64)
