"""Finds steps of the receiver's gain within a frame, and the longest run of symbols without one.

No ray makes such a step, but fitted echoes can mimic it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.multipath.selection import MultipathModel
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Fit, Pilots
from sdr_jpve.estimation.solver.whitening import whitened_products
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.physics.ray import DELAY, UNCODED, across_band, across_symbols
from sdr_jpve.model.records import PilotGrid

_SYMBOLS_EITHER_SIDE = 8
_LEAST_STEP_NEPERS = 0.03  # a quarter of a dB
_OVER_TYPICAL_JUMP = 5.0  # in noise, 3.4 standard deviations of a jump and 7 of a step
_TAPER = 4.0
_ITERATIONS, _DAMPING, _MOST_STEPS = 4, 1e-6, 16


class _Equations(NamedTuple):
    """For each symbol's gain in nepers. The information is diag(energies) - taken.T @ taken."""

    energies: Reals  # (G,)
    taken: Reals  # (N, G) by other unknowns
    scores: Reals  # (G,) the log-likelihood's gradient


def has_gain_step(grid: PilotGrid) -> bool:
    """Whether the gain jumps within a received frame."""
    usable = grid.reception.usable if grid.reception else slice(None)
    return len(_steps(grid.values.T[usable])) > 0


class GainSteps:
    """Finds the part of a frame that has one gain."""

    def __init__(self, matcher: MatchedFilter, solver: Solver, multipath: MultipathModel) -> None:
        self._matcher, self._solver, self._multipath = matcher, solver, multipath

    def steady_symbols(self, pilots: Pilots, fit: Fit) -> Mask:
        """(G,) the longest run of usable symbols without a step, for a fit that leaves more than
        noise. Steps either stand out among any echoes, or leave none to be found."""
        rows = np.flatnonzero(pilots.usable)
        steps = _steps(pilots.values[rows])
        if not len(steps):
            steps = np.searchsorted(rows, self._steps_alone(pilots, fit))
        # A symbol next to a step's may hold a little of it.
        firsts, ends = np.r_[0, steps + 2], np.r_[steps - 1, len(rows)]
        longest, steady = (ends - firsts).argmax(), np.zeros_like(pilots.usable)
        steady[rows[firsts[longest] : max(ends[longest], 0)]] = True
        return steady

    def _steps_alone(self, pilots: Pilots, fit: Fit) -> Integers:
        """The symbols at steps, if with those undone the lines of sight leave only noise."""
        if fit.model.has_dmc or fit.rays.echoes:
            sights = fit.rays.keeping(np.isin(np.arange(len(fit.gains)), fit.rays.sights))
            model = fit.model.without_dmc().with_rays(sights)
            fit = self._solver.fit(pilots, model, _ITERATIONS)
        least = self._matcher.threshold(pilots, UNCODED)
        firsts, nepers = _likeliest_steps(self._gain_equations(fit), least)
        if not len(steps := np.union1d(firsts - 1, firsts)):
            return steps
        values = pilots.values * np.exp(-nepers.clip(-5, 5)[:, None], dtype=np.float32)
        usable = pilots.usable.copy()
        usable[steps] = False
        undone, noise = pilots._replace(values=values, usable=usable), fit.model.noise
        noise = noise._replace(symbol_weights=noise.symbol_weights * usable)
        plain = self._solver.fit(undone, fit.model._replace(noise=noise), _ITERATIONS)
        return steps if self._multipath.is_absent(undone, plain) else steps[:0]

    def _gain_equations(self, fit: Fit) -> _Equations:
        """For a fit without DMCs, whose rays are free to follow the gains."""
        (shapes, panels, _), (symbol_weights, band_weights) = fit.rays, fit.model.noise
        symbols, subcarriers = fit.residual.shape
        k, g = np.arange(subcarriers) - subcarriers // 2, np.arange(symbols) - (symbols - 1) / 2
        ramps = across_band(shapes[:, DELAY].copy(), subcarriers)
        ramps *= self._solver.response(fit.model.radios)
        parts = across_symbols(shapes, panels, self._solver.arrays, panels != UNCODED)
        columns = []
        for ramp, (own, *derivatives) in zip(ramps, fit.gains[:, None, None] * parts, strict=True):
            columns += [(ramp, along) for along in (own, 1j * own, 1j * g * own, *derivatives)]
            columns.append((k * ramp, 1j * own))
        bands, alongs = map(np.array, zip(*columns, strict=True))
        gram, matches = whitened_products(fit, bands, alongs)

        def by_symbol(on_ramps: Complexes) -> Reals:
            """(..., G) twice the weighted product with the rays, from that with each ramp."""
            products = (fit.signatures.conj() * on_ramps).real.sum(-2)
            return np.asarray(2 * symbol_weights * products)

        weighted = ramps.conj() * band_weights
        across = by_symbol((bands @ weighted.T)[..., None] * alongs[:, None])
        root = _root(gram, _DAMPING * abs(gram.diagonal()) + (gram.diagonal() == 0))
        taken = np.linalg.solve(root, np.column_stack([across, matches]))
        scores = by_symbol(weighted @ fit.residual.T) - taken[:, -1] @ taken[:, :-1]
        return _Equations(by_symbol(weighted @ ramps.T @ fit.signatures), taken[:, :-1], scores)


def _likeliest_steps(equations: _Equations, least: float) -> tuple[Integers, Reals]:
    """The first symbols after steps that gain `least` log-likelihood each, and the gains (G,).

    There are none if a drift is likelier than the first, since that is what a close echo makes.
    """
    energies, taken, scores = equations
    symbols, firsts = np.arange(len(scores)), np.empty(0, np.int64)
    best, gained = (firsts, np.zeros(len(scores))), 0.0

    def from_each_on(parts: Reals) -> Reals:
        return parts[..., ::-1].cumsum(-1)[..., ::-1]

    def fitted(courses: Reals) -> tuple[Reals, Reals]:
        """The gains (G,) that are a sum of `courses` (N, G), and the root (N, G) that they take."""
        products = courses * energies - courses @ taken.T @ taken
        root = _root(products @ courses.T, np.ones(len(courses)))
        whitened = np.linalg.solve(root, courses)
        return whitened @ scores @ whitened, np.linalg.solve(root, products)

    of_drift = fitted(symbols[None] / len(symbols))[0] @ scores / 2
    all_taken, left = taken, scores
    for count in range(1, min(len(symbols) // _SYMBOLS_EITHER_SIDE, _MOST_STEPS) + 1):
        information = from_each_on(energies) - np.sum(from_each_on(all_taken) ** 2, 0)
        evidence = from_each_on(left) ** 2 / np.maximum(information, 1.0) / 2
        firsts = np.append(firsts, 1 + evidence[1:].argmax())
        if count == 1 and evidence[firsts[0]] < of_drift:
            break
        nepers, by_steps = fitted(1.0 * (symbols >= firsts[:, None]))
        all_taken = np.vstack([taken, by_steps])
        left = scores - nepers * energies + taken @ nepers @ taken
        if (net := nepers @ scores / 2 - least * count) > gained:
            best, gained = (firsts, nepers), net
    return best


def _root(information: Reals, prior: Reals) -> Reals:
    """A root of `information` plus a diagonal `prior`.

    The first is made of single-precision products, so its least eigenvalues can come out negative.
    """
    scales = np.sqrt(prior)
    strengths, axes = np.linalg.eigh(information / np.outer(scales, scales))
    return np.asarray(scales[:, None] * axes * np.sqrt(strengths.clip(0) + 1))


def _steps(values: Complexes) -> Integers:
    """The symbols of a grid (G, K) across which its steadiest path jumps in level but not in phase.

    That path is the direct one. Noise, fading and the panel's code move its phase as much as its
    level, and leave no steady stretch on either side.
    """
    side, count = _SYMBOLS_EITHER_SIDE, len(values)
    if count < side:
        return np.empty(0, np.int64)
    profiles = fft.ifft(values * _taper(values.shape[1]), 2 * values.shape[1]).T  # (2 K, G)
    with np.errstate(all="ignore"):
        scatter = abs(np.diff(np.log(abs(profiles)))).mean(1)
        path = profiles[np.argmin(np.nan_to_num(scatter, nan=np.inf))]
        turns = path[1:] / path[:-1]
        changes = np.log(turns / np.exp(1j * np.angle(turns.sum())))  # without the Doppler shift
        levels = np.r_[0, changes.cumsum()]
        # Medians, since a scanning beam passes over the terminal now and then.
        medians = _medians(levels.real, side) + 1j * _medians(levels.imag, side)
        steps = medians[side + 2 : -1] - medians[1 : -side - 2]
        # Across a symbol, which the step may fall in. Drift and fading add to every such jump.
        jumps = (levels[2:] - levels[:-2]).real
        nearby = _medians(abs(jumps), 2 * side)[side : side + len(jumps)]
        typical = np.maximum(np.median(abs(jumps)), nearby)
        least = np.maximum(_OVER_TYPICAL_JUMP * typical, _LEAST_STEP_NEPERS)
        abrupt = jumps * np.sign(steps.real) > np.maximum(least, abs(steps.real) / 2)
        lasting = abs(steps.real) > np.maximum(least, 2 * abs(steps.imag))
    return 1 + np.flatnonzero(abrupt & lasting)


def _medians(series: Reals, width: int) -> Reals:
    """(N + width + 1,) of the `width` entries before each place, or as many as there are."""
    windows = np.sort(sliding_window_view(np.pad(series, width, constant_values=np.nan), width))
    counts, rows = np.count_nonzero(~np.isnan(windows), 1), np.arange(len(windows))
    return np.asarray((windows[rows, (counts - 1) // 2] + windows[rows, counts // 2]) / 2)


@cache
def _taper(size: int) -> Reals:
    return np.kaiser(size, _TAPER).astype(np.float32)
