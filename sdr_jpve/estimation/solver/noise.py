"""The noise's weights by symbol and by subcarrier, from a raw grid or from a fit's residual."""

import math
import statistics
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from sdr_jpve.estimation.solver.state import Fit, Model, Noise, Pilots
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.numerics.products import row_energies
from sdr_jpve.model.numerics.vectors import interference_weights

# Grids have unit power. Single precision cannot show less noise than the first figure, and our
# model of a received grid, which takes leakage to first order, is no better than the second.
_LEAST_VARIANCE, _LEAST_SAMPLED_VARIANCE = 1e-10, 1e-5
_OUTLIER_SPREADS = 5.0
_SLOPE_SPREADS = 2.5
LEAST_WEIGHT, _MOST_WEIGHT = 1e-12, 4.0  # over the upper quartile
# A fit is repeated while some weight changes by more than this factor.
_WEIGHT_SLACK, _MAX_ROUNDS = 1.35, 5


def first_noise(pilots: Pilots) -> Noise:
    """The noise before any fit: the median over delay, since rays occupy few delays."""
    weights, size = interference_weights(pilots.values), pilots.values.shape[1]
    weights = _without_null(pilots, weights)
    window = _hann(size) * weights
    window /= math.sqrt(window @ (window / weights))
    spectra = fft.fft(pilots.values * window.astype(np.float32), overwrite_x=True)
    powers = spectra.real**2 + spectra.imag**2
    powers.partition(size // 2)
    levels = powers[:, size // 2].astype(float) / math.log(2)
    typical = max(statistics.median(levels[pilots.usable].tolist()), _least_variance(pilots))
    variances = np.where(levels > typical * (1 + 8 / math.sqrt(size)), levels, typical)
    return Noise(pilots.usable / (typical if pilots.even_noise else variances), weights)


@lru_cache(maxsize=8)
def _hann(size: int) -> Reals:
    return np.asarray(np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2)


def _without_null(pilots: Pilots, subcarrier_weights: Reals) -> Reals:
    if pilots.null is None:
        return subcarrier_weights
    return np.where(pilots.null, LEAST_WEIGHT, subcarrier_weights).astype(subcarrier_weights.dtype)


def _least_variance(pilots: Pilots) -> float:
    return _LEAST_SAMPLED_VARIANCE if pilots.from_samples else _LEAST_VARIANCE


def reweigh(pilots: Pilots, fit: Fit, refit: Callable[[Fit, Model], Fit]) -> Fit:
    """Repeat a fit until the noise in its residual matches the noise that it assumed."""
    for _ in range(_MAX_ROUNDS):
        noise, change = measure_noise(pilots, fit)
        if not change > _WEIGHT_SLACK:
            break
        fit = refit(fit, fit.model._replace(noise=noise))
    return fit


def measure_noise(pilots: Pilots, fit: Fit) -> tuple[Noise, float]:
    """The noise in a fit's residual, and the most that any weight differs from the fit's own.

    It is white unless the residual shows otherwise. Distortion grows with a symbol's power, a
    burst spoils single symbols, and an interferer single subcarriers.
    """
    if pilots.null is not None:
        return _measure_between_nulls(pilots, fit, ~pilots.null)
    if pilots.even_noise:
        band_weights = fit.model.noise.subcarrier_weights
        level = row_energies(fit.residual, band_weights)[pilots.usable].mean() / len(band_weights)
        weights = pilots.usable / max(level, _least_variance(pilots))
        return _with_change(Noise(weights, band_weights), fit.model.noise)
    by_symbol, by_subcarrier, change = _measure(
        fit.residual, fit.signatures, pilots.usable, _least_variance(pilots), *fit.model.noise
    )
    of_usable = by_symbol[pilots.usable]
    in_time, in_band = _bounded(of_usable), _bounded(by_subcarrier)
    if in_time is of_usable and in_band is by_subcarrier:
        return Noise(by_symbol, by_subcarrier), change
    by_symbol[pilots.usable] = in_time * in_band.max()
    return _with_change(Noise(by_symbol, in_band / in_band.max()), fit.model.noise)


def _measure_between_nulls(pilots: Pilots, fit: Fit, kept: Mask) -> tuple[Noise, float]:
    """The same from the subcarriers (K,) that were measured. The others stay without weight."""
    symbol_weights, band_weights = fit.model.noise
    model = fit.model._replace(noise=Noise(symbol_weights, band_weights[kept]))
    part = fit._replace(model=model, residual=np.ascontiguousarray(fit.residual[:, kept]))
    noise, change = measure_noise(pilots._replace(null=None), part)
    band_weights = band_weights.copy()
    band_weights[kept] = noise.subcarrier_weights
    return noise._replace(subcarrier_weights=band_weights), change


def _bounded(weights: Reals) -> Reals:
    """The weights clipped to a range around their upper quartile; the same array if within it.

    A fit can explain a few symbols or subcarriers exactly. With the weight that their residual then
    asks for, it would explain nothing else.
    """
    ordered = np.sort(weights)
    quartile = ordered[3 * len(weights) // 4] or 1.0
    least, most = LEAST_WEIGHT * quartile, _MOST_WEIGHT * quartile
    return weights if least <= ordered[0] and ordered[-1] <= most else weights.clip(least, most)


def _with_change(noise: Noise, before: Noise) -> tuple[Noise, float]:
    new, old = np.hstack(noise), np.hstack(before)
    return noise, math.exp(abs(np.log(new[old > 0] / old[old > 0])).max())


@brief_kernel
def _measure(
    residual: Complexes,
    signatures: Complexes,
    usable: Mask,
    least_variance: float,
    symbol_weights: Reals,
    subcarrier_weights: Reals,
) -> tuple[Reals, Reals, float]:
    count, size = residual.shape
    flat, squares, used = residual.view(np.float32), np.zeros(2 * size, np.float32), 0
    for g in range(count):
        row, weight = flat[g], np.float32(symbol_weights[g])
        used += usable[g]
        for n in range(len(row)):
            squares[n] += weight * row[n] * row[n]
    columns = np.empty(size)
    for k in range(size):
        columns[k] = squares[2 * k] + squares[2 * k + 1]
    variances, typical = _variances(columns, np.zeros(size), np.ones(size, np.bool_), used)
    new_subcarriers, change = np.ones(size), 1.0
    for k in range(size):
        if variances[k] > typical:
            new_subcarriers[k] = typical / variances[k]
        ratio = new_subcarriers[k] / subcarrier_weights[k]
        change = max(change, ratio, 1 / ratio)
        squares[2 * k] = squares[2 * k + 1] = new_subcarriers[k]

    rows, powers = np.empty(count), np.zeros(count)
    for g in range(count):
        row, total = flat[g], np.float32(0)
        for n in range(len(row)):
            total += squares[n] * row[n] * row[n]
        rows[g] = total / size
        for signature in signatures[:, g]:
            powers[g] += signature.real**2 + signature.imag**2
    variances, _ = _variances(rows, powers, usable, size)
    new_symbols = np.zeros(count)
    for g in range(count):
        if usable[g]:
            new_symbols[g] = 1 / max(variances[g], least_variance)
            ratio = new_symbols[g] / symbol_weights[g]
            change = max(change, ratio, 1 / ratio)
    return new_symbols, new_subcarriers, change


@brief_kernel
def _variances(observed: Reals, powers: Reals, usable: Mask, cells: int) -> tuple[Reals, float]:
    """Fit level + slope * power to mean squares of `cells` cells each; outliers keep their own."""
    spread = 1 / math.sqrt(cells)
    ceiling = 1 + _OUTLIER_SPREADS * spread + 8 / cells
    variances, level = np.full(len(observed), np.inf), 0.0
    for round_ in range(6):
        # Weighted least squares: a mean square is as uncertain as it is large.
        sum_w = sum_p = sum_pp = sum_o = sum_po = 0.0
        for n in range(len(observed)):
            if usable[n] and observed[n] <= ceiling * variances[n]:
                weight = 1 / ((variances[n] if round_ else observed[n]) + 1e-30) ** 2
                sum_w += weight
                sum_p += weight * powers[n]
                sum_pp += weight * powers[n] ** 2
                sum_o += weight * observed[n]
                sum_po += weight * powers[n] * observed[n]
        scatter, slope = sum_pp - sum_p**2 / sum_w, 0.0
        if scatter > 1e-6 * sum_pp:
            slope = (sum_po - sum_p * sum_o / sum_w) / scatter
        if slope * math.sqrt(max(scatter, 0.0)) < _SLOPE_SPREADS * spread or slope * sum_p >= sum_o:
            slope = 0.0
        level = (sum_o - slope * sum_p) / sum_w
        for n in range(len(observed)):
            variances[n] = level + slope * powers[n]
    for n in range(len(observed)):
        if observed[n] > ceiling * variances[n]:
            variances[n] = observed[n]
    return variances, level
