"""Whether an echo lies too near a panel's line of sight to be resolved, and the error it leaves.

Each hypothesis of `unresolved_table.py` is weighed by how well it explains the residual near that
ray, and near the direct path. The likeliest gives a start for splitting the ray in two. The
weighted mean of their squared shifts is the variance to add to the measurement.
"""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.multipath.unresolved_table import Hypotheses, direct_shifts_m2, tabulate
from sdr_jpve.estimation.solver.resolution import cells_apart
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, SLOTS, Fit, Rays
from sdr_jpve.estimation.solver.whitening import whitened_products
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.physics.ray import COSINE_X, DELAY, DOPPLER, across_band, tones

_CLEAR_PROBABILITY = 0.2  # that there is no such echo: below this, the likeliest is worth a fit
_NEIGHBOUR_CELLS = 1.5  # a fitted echo this near may have taken part of what it leaves
_IMAGE_CELLS = 0.8  # and one this near is most likely an image, which the direct path has too
_COARSENESS = 0.02  # of the echo's energy, in each dimension: how far the table is from the truth
_FILTER_TILT_M = 0.1  # the standard deviation of the radios' own tilt, as the echo's Im(c) D
_DIRECT_TAIL_DEGREES = 4.0  # without an image, the direct path may still have such an echo
_DAMPING = 1e-6  # few patterns or subcarriers leave some columns alike

_Column = tuple[Complexes, Complexes]  # across the band, and across the symbols


class Allowance(NamedTuple):
    """Variances for what an unresolved echo may have done."""

    variances: Reals  # (5,) of the panel's values, in the order of `PanelEntries`
    direct_m2: float  # of the direct range
    image_probability: float  # that an antenna has an image, which gives every ray such an echo


class UnresolvedEcho:
    """Weighs the hypotheses of an unresolved echo beside one panel's line of sight."""

    def __init__(self, solver: Solver, panel: int) -> None:
        self._solver, self._number = solver, panel
        self._metres_per_rad = solver.panels[panel].layout.metres_per_rad

    @cached_property
    def _table(self) -> Hypotheses:
        panel, reach = self._solver.panels[self._number], self._solver.reach(self._number)
        return tabulate(panel, reach, self._metres_per_rad)

    def likeliest(self, fit: Fit) -> Rays | None:
        """The fit's rays with the line of sight split in two, if the grid clearly asks for that."""
        weights, row = self._weights(fit), fit.rays.sight(self._number)
        if not weights[-1] < _CLEAR_PROBABILITY:
            return None
        sight, echo = fit.rays.shapes[row] + self._table.places[weights[:-1].argmax()]
        return fit.rays.moving(row, sight).adding(echo, self._number)

    def allowance(self, fit: Fit) -> Allowance:
        """The variances to add for this line of sight, in a fit among echoes."""
        table, weights = self._table, self._weights(fit)
        shapes, row = fit.rays.shapes, fit.rays.sight(self._number)
        fitted = self._gaps(fit) < _IMAGE_CELLS
        excesses_m = (shapes[fitted, DELAY] - shapes[row, DELAY]) * self._metres_per_rad
        amplitudes = np.sqrt(fit.energies[fitted] / fit.energies[row])
        direct_m2 = weights @ table.direct_m2 + direct_shifts_m2(amplitudes, excesses_m).sum()
        probability = 1.0 if fitted.any() else weights @ (table.direct_m2 > 0)
        return Allowance(table.squares @ weights, float(direct_m2), float(probability))

    def _gaps(self, fit: Fit) -> Reals:
        """(R,) resolution cells from the line of sight to its echoes, and infinite for others."""
        (shapes, panels, _), row = fit.rays, fit.rays.sight(self._number)
        gaps = cells_apart(shapes, shapes[row], self._solver.reach(self._number))
        gaps[row] = gaps[panels != self._number] = np.inf
        return gaps

    def _weights(self, fit: Fit) -> Reals:
        """(T + 1,) how likely each of the table's cases is."""
        table, neighbours = self._table, np.flatnonzero(self._gaps(fit) < _NEIGHBOUR_CELLS)
        shown, information, matches = self._evidence(fit, neighbours)
        costs = _costs(table.terms[shown], information, matches)
        if fit.rays.sights[DIRECT] != ABSENT:
            costs += self._direct_costs(fit, table.direct_m2)
        weights = table.priors * np.exp((costs.min() - costs) / 2)
        return np.asarray(weights / weights.sum())

    def _direct_costs(self, fit: Fit, of_echoes_m2: Reals) -> Reals:
        """-2 log likelihood of the tilt of the direct path's amplitude across the band.

        An image tilts it by about as much as it moves it, at a phase of its own.
        """
        row, (symbol_weights, band_weights) = fit.rays.sights[DIRECT], fit.model.noise
        own, size = fit.signatures[row], len(band_weights)
        matched = own.conj() * symbol_weights / (abs(own) ** 2 @ symbol_weights)
        left = matched.astype(np.complex64) @ fit.unexplained()
        spectrum = left * across_band(-fit.rays.shapes[[row], DELAY], size)[0]
        spectrum += self._solver.response(fit.model.radios)
        levers = np.arange(size) - (size - 1) / 2
        tilt_m = (
            (spectrum @ levers / spectrum.mean()).real / (levers @ levers) * self._metres_per_rad
        )
        # The DMC's variance counts half, since the DMC may be the very echo in question.
        delay_m2 = fit.covariance[SLOTS * row, SLOTS * row] * self._metres_per_rad**2
        variances_m2 = _FILTER_TILT_M**2 + delay_m2 / 2 + of_echoes_m2
        squares, degrees = tilt_m**2 / variances_m2, _DIRECT_TAIL_DEGREES
        heavy = (degrees + 1) * np.log1p(squares / degrees)
        return np.asarray(np.where(of_echoes_m2 > 0, squares, heavy) + np.log(variances_m2))

    def _evidence(self, fit: Fit, neighbours: Integers) -> tuple[Integers, Reals, Reals]:
        """Which N of the table's terms would show in the grid; the information (N, N) on them, and
        their matches (N,) with it, beyond what the other columns explain."""
        terms, others = self._columns(fit, neighbours)
        gram, matches = whitened_products(fit, *map(np.array, zip(*terms, *others, strict=True)))
        gram[len(terms), len(terms)] += (self._metres_per_rad / _FILTER_TILT_M) ** 2
        gram[np.diag_indices(len(gram))] *= 1 + _DAMPING
        shown = np.flatnonzero(gram.diagonal() > 0)
        own, rest = shown[shown < len(terms)], shown[shown >= len(terms)]
        across = gram[np.ix_(rest, own)]
        taken = np.linalg.solve(gram[np.ix_(rest, rest)], across)
        information = gram[np.ix_(own, own)] - across.T @ taken
        return own, information, matches[own] - matches[rest] @ taken

    def _columns(self, fit: Fit, neighbours: Integers) -> tuple[list[_Column], list[_Column]]:
        """The line of sight times each of `Hypotheses.terms`; and the others, which begin with the
        tilt of the radios' response."""
        shapes, panel = fit.rays.shapes, self._solver.panels[self._number]
        row, (symbols, subcarriers) = fit.rays.sight(self._number), fit.residual.shape
        k, g = np.arange(subcarriers) - subcarriers // 2, np.arange(symbols) - (symbols - 1) / 2
        # Along an axis that is not steered, a taper or a turn only scales a ray.
        x, y = self._solver.arrays.elements_rad[self._number] * panel.steers[:, None]
        phasors = np.resize(fit.gains[row] * panel.steering(*shapes[row, COSINE_X:])[0], len(x))
        tapers = (np.array([x**0, x, y, x * x, x * y, y * y]) * phasors).astype(np.complex64)
        sums = project(self._solver.arrays.codes[self._number], tapers.conj())
        one, by_x, by_y, xx, xy, yy = sums * tones(shapes[[row], DOPPLER], symbols)
        f, *ramps = across_band(shapes[[row, *neighbours], DELAY], subcarriers)

        linear = [(k * f, one), (f, by_x), (f, by_y)]
        quadratic = [(k * f, by_x), (k * f, by_y), (f, xx), (f, xy), (f, yy)]
        terms = linear + quadratic + [(band, 1j * along) for band, along in quadratic]
        # The radios' response, and then whatever the fit was free to move.
        free = [(k * f, one), (k * k * f, one), (k * k * f, 1j * one), (f, one), (f, 1j * one)]
        free += [(band, 1j * along) for band, along in (*linear, (f, g * one), (f, xx + yy))]
        if len(neighbours):
            echoes = fit.gains[neighbours, None, None] * panel.across_symbols(shapes[neighbours])
            for ramp, (echo, *derivatives) in zip(ramps, echoes[:, :3], strict=True):
                turns = compress(derivatives, panel.steers)
                free += [(ramp, along) for along in (echo, 1j * echo, *turns)]
                free.append((k * ramp, 1j * echo))
        return terms, free


def _costs(terms: Reals, information: Reals, matches: Reals) -> Reals:
    """-2 log likelihood (T,) of each column of `terms`."""
    energies = np.sum(terms * (information @ terms), axis=0)
    misfits = matches @ np.linalg.solve(information, matches) - 2 * matches @ terms + energies
    widening = 1 + _COARSENESS * energies
    return np.asarray(misfits / widening + len(terms) * np.log(widening))
