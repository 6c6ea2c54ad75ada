"""Hundreds of echoes of one signal, as a filter whose taps change with time."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.sinc import kaiser_sinc

_KAISER_BETA = 7.0  # ripple near -70 dB
_TAPS_TIMES_FREE_BAND = 4.8
_MAX_TAPS = 256


def delay_taps(delays: Reals, occupancy: float) -> tuple[Integers, Reals]:
    """Whole delays (T,), and the (P, T) weights that make each of `delays` (P,) out of them.

    Delays are in samples, of a signal that fills this share of the sample rate.
    """
    reach = math.ceil(min(_TAPS_TIMES_FREE_BAND / max(1 - occupancy, 1e-9), _MAX_TAPS) / 2)
    taps = np.unique(np.unique(np.floor(delays))[:, None] + np.arange(1 - reach, reach + 1))
    offsets = (taps - delays[:, None]).astype(np.float32)
    return taps.astype(np.int64), kaiser_sinc(offsets, reach, _KAISER_BETA)


@kernel
def add_taps(
    total: Complexes, signal: Reals, starts: Integers, bounds: Integers, gains: Complexes
) -> None:
    """total[n] += sum over taps t of gain_t(n) signal[starts[t] + n].

    `signal` (2, N) has float32 real and imaginary parts. From `bounds[i]` to `bounds[i + 1]`, the
    gains run straight from `gains[0, i]` to `gains[1, i]`, which are (T,) complex64.
    """
    sums = np.empty((2, np.max(bounds[1:] - bounds[:-1])), np.float32)
    ramp = np.arange(sums.shape[1]).astype(np.float32)
    for piece in range(len(bounds) - 1):
        first, count = bounds[piece], bounds[piece + 1] - bounds[piece]
        sums[:, :count] = 0
        for tap in range(len(starts)):
            gain = gains[0, piece, tap]
            slope = np.complex64((gains[1, piece, tap] - gain) / count)
            real, imag = signal[0, starts[tap] + first :], signal[1, starts[tap] + first :]
            for n in range(count):
                gain_real = gain.real + ramp[n] * slope.real
                gain_imag = gain.imag + ramp[n] * slope.imag
                sums[0, n] += gain_real * real[n] - gain_imag * imag[n]
                sums[1, n] += gain_real * imag[n] + gain_imag * real[n]
        for n in range(count):
            total[first + n] += complex(sums[0, n], sums[1, n])
