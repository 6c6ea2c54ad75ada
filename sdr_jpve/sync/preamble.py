"""Fine timing and frequency, from a preamble that is close to its expected place."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.numerics.vectors import fill_phasors
from sdr_jpve.sync.symbols import HALVES, HALVES_APART

# Delays tried, half a resolution cell apart, around the expected one.
_DELAYS = 10
# The peak must hold this share of the folded energy; a sidelobe of a far peak holds under 2%.
_PEAK_SHARE = 0.1


@kernel
def match_preamble(
    halves: Complexes, preamble: Complexes, weights: Reals, expected_rad: float
) -> tuple[float, float]:
    """The phase step of `halves` (2, K) against `preamble` (K,), per subcarrier and per symbol.

    They are NaN if no path lies within two resolution cells of the step that is expected.
    """
    size = len(preamble)
    channels, energy = np.empty((HALVES, size), np.complex64), 0.0
    for k in range(size):
        for half in range(HALVES):
            channels[half, k] = halves[half, k] * preamble[k].conjugate() * np.float32(weights[k])
        both = channels[0, k] + channels[1, k]
        energy += both.real**2 + both.imag**2

    spacing_rad = math.pi / size
    first_rad = expected_rad - spacing_rad * (_DELAYS - 1) / 2
    ramps = np.empty((_DELAYS, size), np.complex64)
    for d in range(_DELAYS):
        fill_phasors(ramps[d], 0.0, first_rad + d * spacing_rad)
    sums = project(channels, ramps)
    heights, best = np.empty(_DELAYS), -1
    for d in range(_DELAYS):
        heights[d] = abs(sums[d, 0] + sums[d, 1])
    # The nearest peak that will do, so that two paths of like strength do not take turns.
    for d in range(1, _DELAYS - 1):
        is_peak = heights[d - 1] <= heights[d] > heights[d + 1]
        nearer = abs(2 * d + 1 - _DELAYS) < abs(2 * best + 1 - _DELAYS)
        if is_peak and nearer and heights[d] ** 2 > _PEAK_SHARE * size * energy:
            best = d
    if best < 0:
        return math.nan, math.nan
    before, peak, after = heights[best - 1], heights[best], heights[best + 1]
    vertex = best + (after - before) / (4 * peak - 2 * (after + before))
    turn = sums[best, 1] * sums[best, 0].conjugate()
    return first_rad + spacing_rad * vertex, math.atan2(turn.imag, turn.real) / HALVES_APART
