"""Reading a sampled wave between its samples, at a delay and a phase that keep changing."""

import math
from functools import lru_cache

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.sinc import kaiser_sinc

KNOT_SPACING = 64  # output samples over which delay, phase and amplitude are straight lines
_PHASES = 256
_KAISER_BETA = 9.0  # ripple near -90 dB
# The band itself needs 6, but the panel's switches fold what lies beyond it back in.
_TAPS_TIMES_FREE_BAND = 20.0
_MAX_TAPS = 512


@lru_cache(8)
def interpolation_filters(occupancy: float) -> Reals:
    """(phases + 1, taps) Kaiser-windowed sincs for a band of this share of the sample rate."""
    wanted = _TAPS_TIMES_FREE_BAND / max(1 - occupancy, _TAPS_TIMES_FREE_BAND / _MAX_TAPS)
    taps = 16 * math.ceil(wanted / 16)
    offsets = np.arange(1 - taps // 2, taps // 2 + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    return kaiser_sinc(offsets, taps / 2, _KAISER_BETA).astype(np.float32)


def split_wave(samples: Complexes, filters: Reals) -> Reals:
    """(2, N + 2 taps) float32 real and imaginary parts, with silence around them."""
    taps = filters.shape[1]
    parts = np.zeros((2, len(samples) + 2 * taps), np.float32)
    parts[0, taps:-taps], parts[1, taps:-taps] = samples.real, samples.imag
    return parts


@kernel
def interpolate(
    wave: Reals, filters: Reals, positions: Reals, cycles: Reals, amplitudes: Reals
) -> Complexes:
    """amplitude exp(2j pi cycles) wave(position), for a wave from `split_wave`.

    The last three arguments are given at every `KNOT_SPACING`th output sample, up to and including
    the one after the last. Positions count the wave's own samples.
    """
    taps = filters.shape[1]
    result = np.zeros((len(positions) - 1) * KNOT_SPACING, np.complex64)
    for knot in range(len(positions) - 1):
        pace = (positions[knot + 1] - positions[knot]) / KNOT_SPACING
        growth = (amplitudes[knot + 1] - amplitudes[knot]) / KNOT_SPACING
        angle = 2 * math.pi * (cycles[knot] % 1)
        step = 2 * math.pi * (cycles[knot + 1] - cycles[knot]) / KNOT_SPACING
        phasor = complex(math.cos(angle), math.sin(angle))
        turn = complex(math.cos(step), math.sin(step))
        for offset in range(KNOT_SPACING):
            first_tap = positions[knot] + offset * pace + taps // 2 + 1
            if 0 <= first_tap < wave.shape[1] - taps:
                first = int(first_tap)
                fraction = (first_tap - first) * _PHASES
                row = int(fraction)
                blend = np.float32(fraction - row)
                real = imag = np.float32(0)
                for tap in range(taps):
                    weight = filters[row, tap] + blend * (filters[row + 1, tap] - filters[row, tap])
                    # An unsigned index spares the test for wrap-around, so the loop vectorises.
                    real += weight * wave[0, np.uint64(first + tap)]
                    imag += weight * wave[1, np.uint64(first + tap)]
                gain = (amplitudes[knot] + offset * growth) * phasor
                result[knot * KNOT_SPACING + offset] = complex(real, imag) * gain
            phasor *= turn
    return result
