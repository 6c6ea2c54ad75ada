"""The correlation estimator: the frequency at which a vector best matches its model.

For the model B a(w), with a(w) = exp(j n w), the match |x^H B a|^2 / |B a|^2 is a ratio of two
polynomials in exp(j w). The upper one has the coefficients B^H x. The lower one's are `lags`,
the sums along the diagonals of B^H B from the main one down. For a plain tone B is the identity.
"""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.vectors import fill_phasors

OVERSAMPLING = 4  # points of a scan in each resolution cell
_POLISH_ROUNDS = 4
_POLISH_SHRINK = 6.0
_LEAST_NORM = 1e-12  # of its mean: where every beam has a null, rounding is all that is left of it


@kernel
def match(coefficients: Complexes, lags: Complexes, frequency_rad: float) -> float:
    """The energy that the model explains at one frequency."""
    back = complex(math.cos(frequency_rad), -math.sin(frequency_rad))
    upper = lower = 0j
    for index in range(len(coefficients) - 1, -1, -1):
        upper = upper * back + coefficients[index]
    for index in range(len(lags) - 1, 0, -1):
        lower = (lower + lags[index]) * back
    norm = max(lags[0].real + 2 * lower.real, _LEAST_NORM * lags[0].real)
    return float((upper.real**2 + upper.imag**2) / norm)


@kernel
def best_match(
    coefficients: Complexes, lags: Complexes, first_rad: float, step_rad: float, count: int
) -> tuple[float, float]:
    """The best frequency and its energy: a scan of `count` points, then narrowing parabolas."""
    point = _best_point(coefficients, lags, first_rad, step_rad, count) if count > 1 else 0
    best_rad = first_rad + point * step_rad
    greatest = match(coefficients, lags, best_rad)
    reach_rad = step_rad / 2
    for _ in range(_POLISH_ROUNDS):
        below = match(coefficients, lags, best_rad - reach_rad)
        above = match(coefficients, lags, best_rad + reach_rad)
        concavity = 2 * greatest - below - above
        if concavity > 0:
            best_rad += reach_rad * min(max((above - below) / (2 * concavity), -2.0), 2.0)
            greatest = match(coefficients, lags, best_rad)
        reach_rad /= _POLISH_SHRINK
    return best_rad, greatest


@kernel
def _best_point(
    coefficients: Complexes, lags: Complexes, first_rad: float, step_rad: float, count: int
) -> int:
    """`match` at every point of a scan, side by side, so that the loops can be vectorised."""
    backs = np.empty(count, np.complex128)
    fill_phasors(backs, -first_rad, -step_rad)
    upper, lower = _polynomial(coefficients, backs), _polynomial(lags, backs)
    best, greatest, middle = 0, -1.0, lags[0].real
    for point in range(count):
        norm = max(2 * lower[0, point] - middle, _LEAST_NORM * middle)
        explained = (upper[0, point] ** 2 + upper[1, point] ** 2) / norm
        if explained > greatest:
            best, greatest = point, explained
    return best


@kernel
def _polynomial(coefficients: Complexes, points: Complexes) -> Reals:
    """(2, N) the real and imaginary parts of sum_n coefficients[n] point^n, by Horner's rule."""
    parts = np.zeros((4, len(points)))
    real, imag, x, y = parts[0], parts[1], parts[2], parts[3]
    for n in range(len(points)):
        x[n], y[n] = points[n].real, points[n].imag
    for index in range(len(coefficients) - 1, -1, -1):
        term = coefficients[index]
        for n in range(len(points)):
            a, b = real[n], imag[n]
            real[n], imag[n] = a * x[n] - b * y[n] + term.real, a * y[n] + b * x[n] + term.imag
    return parts[:2]


@kernel
def tone_lags(length: int) -> Complexes:
    """`lags` for a plain tone."""
    lags = np.empty(1, np.complex128)
    lags[0] = length
    return lags


@kernel
def strongest_tone(vector: Complexes) -> tuple[float, float]:
    """Frequency and energy of the best plain tone in a short vector."""
    count = OVERSAMPLING * len(vector)
    return best_match(vector, tone_lags(len(vector)), -math.pi, 2 * math.pi / count, count)
