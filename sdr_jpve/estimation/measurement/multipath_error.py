"""The part of a measurement's error that multipath causes. It lasts as long as the echoes do.

The solver's covariance already includes the effect of a Gaussian DMC. This adds the errors that no
fit shows: those of an unresolved echo, of the direct path's first echoes, and of a line of sight in
a shadow. `ErrorTerms` holds what a frame shows of each, and `model.fitted_errors` has the fitted
numbers that weigh them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.measurement.units import Conversion, Offsets, convert
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.solver.resolution import REACHES_PER_CELL
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Diffuse, Fit, Pilots
from sdr_jpve.model.fitted_errors import FRAME_ERRORS, FrameErrors, kinds
from sdr_jpve.model.numerics.arrays import Integers, Mask, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, UNCODED
from sdr_jpve.model.records import DIRECT_RANGE, panel_entries

_FIRST_ECHOES_M = 5.0  # echoes that come later than this hardly move the direct path
_DENSE_RATIO = 0.05  # a DMC with less of the direct path's power has no first echoes to speak of
_MOST_CROWDING = 4.0


class ErrorTerms(NamedTuple):
    """What one frame shows of the errors of its N values."""

    thermal: Reals  # (N, N) the covariance that its lines of sight would have in free space
    of_dmc: Reals  # (N, N) what the DMC and the fitted echoes add
    unresolved: Reals  # (N,) the variance for an unresolved echo
    image: Reals  # (N,) the probability that an antenna has an image
    onset_m2: Reals  # (N,) the squared distance by which its DMC moves the direct range
    crowding: Reals  # (N,) patterns for each visible direction, where the DMC was taken as white
    sweep: Mask  # (N,) whether it is a panel's value from a sweep of frames
    cells: Reals  # (N,) the resolution of a panel's direction cosines and curvature
    levels: Reals  # (N,) the power of a panel's multipath, over its line of sight's

    def weighed(self, kinds: Sequence[str], fitted: FrameErrors) -> tuple[Reals, Reals]:
        """(N,) the factors on the variances of `of_dmc`, and the variances to add."""
        factors, images, shadows = (
            np.array([by_kind.get(kind, 0.0) for kind in kinds])
            for by_kind in (fitted.factors, fitted.image_shares, fitted.shadow_cells)
        )
        factors = factors * (1 + self.image * images)
        added = factors * self.unresolved + fitted.onset_share**2 * self.onset_m2
        crowded = np.minimum(1 + fitted.visible_share * self.crowding, _MOST_CROWDING)
        factors = np.where(self.crowding > 0, np.maximum(factors, crowded), factors)
        mistaken = np.exp(-fitted.shadow_threshold / (self.levels + 1e-9))
        added += mistaken * (shadows * self.cells) ** 2
        return factors * fitted.sweep_factor**self.sweep, added


class MultipathError:
    """Splits a covariance into the part from noise and the part from multipath."""

    def __init__(
        self, solver: Solver, conversion: Conversion, unresolved: Sequence[UnresolvedEcho]
    ) -> None:
        self._solver, self._conversion, self._unresolved = solver, conversion, unresolved

    def split(
        self, pilots: Pilots, fit: Fit, rows: Integers, covariance: Reals
    ) -> tuple[Reals, Reals]:
        """The covariance (N, N) of the lines of sight in `rows`: what it would be in free space,
        and what the multipath adds."""
        terms = self.terms(pilots, fit, rows, covariance)
        factors, added = terms.weighed(kinds(len(self._unresolved)), FRAME_ERRORS)
        scaled = terms.of_dmc * np.sqrt(np.outer(factors, factors))
        return terms.thermal, scaled + np.diag(added * (covariance.diagonal() > 0))

    def terms(self, pilots: Pilots, fit: Fit, rows: Integers, covariance: Reals) -> ErrorTerms:
        """For the lines of sight in `rows`, to which the solver gives this `covariance` (N, N)."""
        of_dmc = self._of_dmc(pilots, fit, rows, covariance)
        # Where a ray is hardly placed, the two fits differ by more than their DMCs.
        thermal = _positive_part(covariance - of_dmc, covariance)
        unresolved, image, onset_m2, crowding, sweep, cells, levels = np.zeros((7, len(thermal)))
        if np.sum(fit.rays.panels == UNCODED) == 1:  # else the first echoes are among the rays
            onset_m2[DIRECT_RANGE] = _onset_m2(fit.model.uncoded.diffuse)
        by_panel = _multipath_levels(fit)
        for number in np.flatnonzero(rows[DIRECT + 1 :] != ABSENT).tolist():
            echo, own = self._unresolved[number].allowance(fit), list(panel_entries(number))
            unresolved[own], image[own] = echo.variances, echo.image_probability
            unresolved[DIRECT_RANGE] += echo.direct_m2
            if not len(fit.model.coded.rotation):
                crowding[own] = _patterns_per_direction(self._solver.panels[number])
            sweep[own], levels[own] = not pilots.grid.coherent, by_panel[number]
            cells[own[COSINE_X:]] = REACHES_PER_CELL * self._solver.reach(number)[COSINE_X:]
        parts = unresolved, image, onset_m2, crowding, sweep > 0, cells, levels
        return ErrorTerms(thermal, of_dmc, *parts)

    def _of_dmc(self, pilots: Pilots, fit: Fit, rows: Integers, covariance: Reals) -> Reals:
        """What the covariance has beyond that of the same lines of sight in free space."""
        kept = np.ones(len(fit.gains), bool)
        kept[fit.rays.echoes] = False
        model = fit.model.without_dmc()._replace(rays=fit.rays.keeping(kept))
        alone = self._solver.fit(pilots, model, 1, free_response=False)
        seen = np.where(rows == ABSENT, ABSENT, model.rays.sights)
        thermal = convert(alone, seen, Offsets.of(pilots.grid), self._conversion).covariance
        return _positive_part(np.nan_to_num(covariance - thermal), covariance)


def _positive_part(part: Reals, covariance: Reals) -> Reals:
    """A part (N, N) of a covariance without its negative eigenvalues, on that one's scales."""
    stds = np.sqrt(covariance.diagonal()) + 1e-100
    shares, axes = np.linalg.eigh(part / np.outer(stds, stds))
    root = stds[:, None] * axes * np.sqrt(shares.clip(0))
    return np.asarray(root @ root.T * (covariance != 0))


def _onset_m2(diffuse: Diffuse) -> float:
    """The fit reads the direct range off the start of the DMC, which moves the path this far."""
    moved_m2 = diffuse.ratio * min(diffuse.decay_m, _FIRST_ECHOES_M) ** 2
    return moved_m2 * min(diffuse.ratio / _DENSE_RATIO, 1.0)


def _patterns_per_direction(panel: Panel) -> float:
    """Echoes come from the visible directions, so they crowd into fewer dimensions than noise."""
    sides_rad = np.ptp(panel.elements_rad, axis=0)
    return panel.num_patterns / max(float(sides_rad.prod()) / (4 * math.pi), 1.0)


def _multipath_levels(fit: Fit) -> Reals:
    """(P,) the power of each panel's multipath, over that of its line of sight.

    A shadow weakens the line of sight and leaves its echoes. The panels share one DMC, which fills
    the room, so each is given an equal part of that.
    """
    rows, coded = fit.rays.sights[DIRECT + 1 :], fit.rays.panels != UNCODED
    sights = np.where(rows != ABSENT, fit.energies[rows], 0.0)
    echoes = np.bincount(fit.rays.panels[coded], fit.energies[coded], len(rows)) - sights
    dense = fit.model.coded.diffuse.ratio * sights.mean()
    return np.asarray((echoes.clip(0) + dense) / (sights + 1e-30))
