"""The ambiguity test: whether another direction explains a panel's line of sight as well.

If one explains it better, the fit moves there.
"""

from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.initializers.direction_table import MAX_TABLE_CELLS
from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.solver.resolution import cells_apart
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Fit, Pilots
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, CURVATURE, DELAY, DOPPLER

# Another direction is a candidate if its coarse score has this share of the best, and it is ruled
# out if it leaves this much more energy: odds of e^10 to one.
_CANDIDATE_SHARE, _EQUAL_SHARE = 0.6, 0.8
# The best few are always tried. Focused beams look alike from all their sidelobes, so more are
# tried for as long as they score about as well as the best.
_USUAL_CANDIDATES, _MAX_CANDIDATES = 6, 40
DECISIVE_ENERGY = 10.0
_OTHER_CELLS, _SAME_CELLS = 0.65, 0.4
_ITERATIONS = 10


class Contest(NamedTuple):
    """The best fit, and whether no other direction comes close."""

    fit: Fit
    decisive: bool


class AmbiguityTest:
    """Fits each candidate direction with the solver, and compares the likelihoods."""

    def __init__(self, matcher: MatchedFilter, solver: Solver) -> None:
        self._matcher, self._solver = matcher, solver

    def directions(self, pilots: Pilots, fit: Fit, panel: int) -> Contest:
        """Try a panel's line of sight in every other direction that matches.

        Those include mirror beams, grating lobes and the Doppler alias of a scanning codebook.
        """
        row, reach = fit.rays.sight(panel), self._solver.reach(panel)
        shapes, scores = self._candidates(pilots, fit, panel)
        shapes[:, DELAY] = fit.rays.shapes[row, DELAY]
        best_score = scores.max()
        if not pilots.grid.coherent:
            near = cells_apart(shapes, self._mirrored(fit.rays.shapes[row], panel), reach) < 1
            scores[np.where(near, scores, -1).argmax()] += best_score * near.any()
        shapes, scores = (part[scores > _CANDIDATE_SHARE * best_score] for part in (shapes, scores))
        untried = cells_apart(shapes, fit.rays.shapes[row], reach) > _OTHER_CELLS
        if not untried.any():
            return Contest(fit, True)
        fits, equal = [fit], scores > _EQUAL_SHARE * best_score
        for tried in range(_MAX_CANDIDATES):
            if not (untried & equal if tried >= _USUAL_CANDIDATES else untried).any():
                break
            candidate = shapes[np.where(untried, scores, 0).argmax()]
            untried &= cells_apart(shapes, candidate, reach) > _OTHER_CELLS
            start = fit.model.with_rays(fit.rays.moving(row, candidate))
            other = self._solver.fit(pilots, start, _ITERATIONS)
            sine = self._solver.panels[panel].least_sine(other.rays.shapes[row, COSINE_X:CURVATURE])
            if sine < 1 + (reach[COSINE_X] or reach[COSINE_Y]) / 2:
                fits.append(other)  # else it has left the visible directions
        best = min(
            fits,
            key=lambda other: (
                other.neg_log_likelihood if other is fit else other.neg_log_likelihood + 1
            ),
        )
        # A short sweep of a real panel has little evidence in all, so its margin is smaller.
        margin = min(DECISIVE_ENERGY, len(fit.residual) / 2)
        close = [
            f.rays.shapes[row]
            for f in fits
            if f.neg_log_likelihood < best.neg_log_likelihood + margin
        ]
        # Nothing is decided if a direction that scores about as well as the best was left untried.
        overrun = (untried & equal).any()
        gaps = cells_apart(np.reshape(close, (-1, len(reach))), best.rays.shapes[row], reach)
        return Contest(best, not (overrun or (gaps > _SAME_CELLS).any()))

    def _mirrored(self, shape: Reals, panel: int) -> Reals:
        """The conjugate ray's shape. A sweep of frames shows one quadrature, which both share."""
        own = self._solver.panels[panel]
        cosines = -shape[COSINE_X:CURVATURE] - 2 * own.site.direction(own.site.base_m)[:2]
        periods, mirrored = _grating_periods(own), shape.copy()
        mirrored[COSINE_X:CURVATURE] = (cosines + periods / 2) % periods - periods / 2
        return mirrored

    def _candidates(self, pilots: Pilots, fit: Fit, panel: int) -> tuple[Reals, Reals]:
        row, table = fit.rays.sight(panel), self._matcher.tables[panel]
        if table.cells <= MAX_TABLE_CELLS:
            signature = fit.signatures[row] + fit.left_at(row)
            weights, dopplers = fit.model.noise.symbol_weights, self._matcher.dopplers(pilots)
            own_rad = float(fit.rays.shapes[row, DOPPLER])
            return table.search(signature, weights, dopplers, _CANDIDATE_SHARE, own_rad)
        # A panel too large to search still has its grating lobes.
        own, shapes = self._solver.panels[panel], np.repeat(fit.rays.shapes[[row]], 9, axis=0)
        lobes = np.array(list(np.ndindex(3, 3))) - 1
        shapes[:, COSINE_X:CURVATURE] += _grating_periods(own) * lobes
        return shapes, 1.0 * (own.least_sine(shapes[:, COSINE_X:CURVATURE]) <= 1)


def _grating_periods(panel: Panel) -> Reals:
    """(2,) cosines that differ by these give the same response."""
    pitches_m = [
        np.diff(line_m[:2])[0] for line_m in (panel.site.element_x_m, panel.site.element_y_m)
    ]
    return np.asarray(panel.layout.wavelength_m / np.array(pitches_m))
