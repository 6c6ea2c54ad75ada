"""What the radio did to a frame: DC, IQ imbalance, clipping, and lost or damaged samples."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask
from sdr_jpve.model.numerics.jit import kernel

# Subtracting an estimate that is only noise does harm, so each must exceed three standard
# deviations.
_SIGNIFICANCE = 9.0
_CLIPPED_SHARE = 0.02


@kernel
def inspect(
    samples: Complexes, starts: Integers, size: int, num_subcarriers: int
) -> tuple[complex, complex, float, Mask]:
    """DC, image, mean power and which windows are free of clipping, from windows of `size`.

    The radio gave x = s + image conj(s) + DC. A clean signal has mean(s^2) = 0, which leaves
    image = mean(x^2) / (2 mean |x|^2). The power is NaN if a window holds NaN or silence.
    """
    count = len(starts)
    peaks = np.zeros(count)
    weighted_mean, total_weight, impropriety, power = 0j, 0.0, 0j, 0.0
    for g in range(count):
        window = samples[starts[g] : starts[g] + size]
        peaks[g] = _peak(window)
        # Scaled first, so that single precision is enough at any level.
        scale = np.float32(1 / peaks[g])
        sum_i = sum_q = sum_ii = sum_qq = sum_iq = np.float32(0)
        for n in range(size):
            i, q = window[n].real * scale, window[n].imag * scale
            sum_i += i
            sum_q += q
            sum_ii += i * i
            sum_qq += q * q
            sum_iq += i * q
        mean = complex(sum_i, sum_q) / size
        variance = float(sum_ii + sum_qq) / size - (mean.real**2 + mean.imag**2)
        if not variance > 1e-6:
            return 0j, 0j, math.nan, np.zeros(count, np.bool_)
        impropriety += (complex(sum_ii - sum_qq, 2 * sum_iq) / size - mean * mean) / variance
        variance *= peaks[g] ** 2
        weighted_mean += mean * (peaks[g] / variance)
        total_weight += 1 / variance
        power += variance / count

    dc, image = weighted_mean / total_weight, impropriety / (2 * count)
    if abs(dc) ** 2 * total_weight * num_subcarriers < _SIGNIFICANCE:
        dc = 0j
    if abs(image) ** 2 * 2 * count * num_subcarriers < _SIGNIFICANCE:
        image = 0j

    usable = np.ones(count, np.bool_)
    highest = peaks.max()
    for g in range(count):
        if peaks[g] > 0.98 * highest:
            usable[g] = not _is_clipped(samples[starts[g] : starts[g] + size], peaks[g])
    return dc, image, power, usable


@kernel
def _peak(window: Complexes) -> float:
    """The largest |I| or |Q|. Floats order as their bits do, and integer maxima vectorise."""
    bits = window.view(np.int32)
    highest = np.zeros(1, np.int32)
    top = highest[0]
    for n in range(len(bits)):
        top = max(top, np.int32(bits[n] & 0x7FFFFFFF))
    highest[0] = top
    return highest.view(np.float32)[0]  # type: ignore[no-any-return]


@kernel
def _is_clipped(window: Complexes, peak: float) -> bool:
    """Whether values pile up on the two extremes, where an honest signal thins out."""
    parts = window.view(np.float32)
    low = high = parts[0]
    for part in parts:
        low, high = min(low, part), max(high, part)
    at_rail, near_rail, step = 0, 0, peak
    for part in parts:
        at_rail += part in (low, high)
        near_rail += abs(part) > 0.6 * peak
        step = min(step, abs(part)) if part else step
    # A faint signal that spans only a few of the converter's steps piles up too.
    faint = 0 < peak < 16 * step and at_rail < len(parts) / 2
    return at_rail > max(_CLIPPED_SHARE * len(parts), 0.15 * near_rail, 4.0) and not faint
