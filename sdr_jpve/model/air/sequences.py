"""Pseudo-random sequences that no library's release can change."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals

_PHASE_LEVELS = 256
_CLIPPING_ROUNDS = 12


def uniform_sequence(seed: int, count: int) -> Reals:
    """(count,) numbers in [0, 1): the top 53 bits of SplitMix64 started from `seed`."""
    steps = np.arange(1, count + 1, dtype=np.uint64)
    mixed = np.uint64(seed) + steps * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return (mixed >> np.uint64(11)) * 2.0**-53


def low_peak_spectra(seed: int, count: int, length: int) -> Complexes:
    """(count, length) unit-magnitude spectra whose waveforms peak about 4 dB over their mean.

    Random phases are improved by clipping the waveform and restoring the spectrum's magnitude.
    Rounding the phases at the end hides the last bits in which FFT libraries differ.
    """
    spectra = np.exp(2j * np.pi * uniform_sequence(seed, count * length)).reshape(count, length)
    size = 1 << (5 * length // 2).bit_length()
    ceiling = 1.1 * np.sqrt(length) / size
    for _ in range(_CLIPPING_ROUNDS):
        wave = np.fft.ifft(spectra, size)
        clipped = np.fft.fft(wave * (ceiling / np.maximum(abs(wave), ceiling)))[:, :length]
        # Overshooting the correction halves the number of rounds needed.
        spectra = 3 * clipped / abs(clipped) - 2 * spectra
        spectra /= abs(spectra)
    levels = np.round(np.angle(spectra) * _PHASE_LEVELS / (2 * np.pi))
    return np.asarray(np.exp(2j * np.pi * levels / _PHASE_LEVELS))
