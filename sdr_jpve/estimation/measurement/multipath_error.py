"""The part of a measurement's error that echoes cause, and that lasts as long as they do."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.measurement.units import Conversion, Offsets, convert
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.solver.resolution import REACHES_PER_CELL
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Diffuse, Fit, Pilots
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, UNCODED
from sdr_jpve.model.records import DIRECT_RANGE, DIRECT_RATE, panel_entries

# A Gaussian DMC stands for echoes that are few and discrete, and whose first few follow no smooth
# curve. Over random rooms and streets, what shows distance has this many times the variance that
# the DMC gives it. Directions and rates have just that.
_DIRECT_RANGE_FACTOR, _DISTANCE_FACTOR = 2.0, 1.6
# An antenna's image gives every echo an unresolved echo, which adds this share to each of those
# variances.
_IMAGE_ON_DISTANCE, _IMAGE_ON_DIRECTION = 0.3, 2.0
# A sweep of frames shows one quadrature of each echo, in which it is the same as its mirror image.
# So its DMCs count for more, and the direction has a further error of so many resolution cells.
_SWEEP_FACTOR, _SWEEP_CELLS = 1.3, 0.013
_ONSET_SHARE, _FIRST_ECHOES_M, _DENSE_RATIO = 0.3, 5.0, 0.05
_NEAR_SHARE, _MOST_CROWDING = 0.4, 4.0


class MultipathError:
    """Splits covariances for one set-up."""

    def __init__(
        self, solver: Solver, conversion: Conversion, unresolved: Sequence[UnresolvedEcho]
    ) -> None:
        self._solver, self._conversion, self._unresolved = solver, conversion, unresolved

    def split(
        self, pilots: Pilots, fit: Fit, rows: Integers, covariance: Reals
    ) -> tuple[Reals, Reals]:
        """The covariance (N, N) of the lines of sight in `rows`: what it would be in free space,
        and what the echoes add."""
        of_dmc = self._of_dmc(pilots, fit, rows, covariance)
        factors, unseen = np.ones(len(covariance)), np.zeros(len(covariance))
        factors[DIRECT_RANGE] = _DIRECT_RANGE_FACTOR
        if np.sum(fit.rays.panels == UNCODED) == 1:  # else the first echoes are among the rays
            unseen[DIRECT_RANGE] = _onset_variance(fit.model.uncoded.diffuse)
        for number in np.flatnonzero(rows[DIRECT + 1 :] != ABSENT).tolist():
            echo, own = self._unresolved[number].allowance(fit), list(panel_entries(number))
            sideways = 1 + _IMAGE_ON_DIRECTION * echo.image_probability
            onward = 1 + _IMAGE_ON_DISTANCE * echo.image_probability
            distance = _DISTANCE_FACTOR * onward
            factors[own] = distance, sideways, sideways, sideways, distance
            factors[DIRECT_RATE] = max(factors[DIRECT_RATE], sideways)
            unseen[own] = factors[own] * echo.variances
            unseen[DIRECT_RANGE] += onward * echo.direct_m2
            if not len(fit.model.coded.rotation):
                factors[own] = np.maximum(factors[own], _crowding(self._solver.panels[number]))
            if not pilots.grid.coherent:
                cells = REACHES_PER_CELL * self._solver.reach(number)[COSINE_X:CURVATURE]
                factors[own] *= _SWEEP_FACTOR
                unseen[own[COSINE_X:CURVATURE]] += (_SWEEP_CELLS * cells) ** 2
        lasting = of_dmc * np.sqrt(np.outer(factors, factors))
        # Where a ray is hardly placed, the two fits differ by more than their DMCs.
        thermal = _positive_part(covariance - of_dmc, covariance)
        return thermal, lasting + np.diag(unseen * (covariance.diagonal() > 0))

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


def _onset_variance(diffuse: Diffuse) -> float:
    """In m2, for the direct range, which the fit reads off the start of the DMC.

    A room's first few echoes follow no smooth curve, so a DMC puts that start off by a
    share of the distance by which it moves the whole path.
    """
    moved_m = math.sqrt(diffuse.ratio) * min(diffuse.decay_m, _FIRST_ECHOES_M)
    return (_ONSET_SHARE * moved_m) ** 2 * min(diffuse.ratio / _DENSE_RATIO, 1.0)


def _crowding(panel: Panel) -> float:
    """By how much a DMC that was taken as white is stronger along a ray.

    Echoes come from the visible directions, which are fewer than the patterns.
    """
    sides_rad = np.ptp(panel.elements_rad, axis=0)
    directions = max(float(sides_rad.prod()) / (4 * math.pi), 1.0)
    return min(1 + _NEAR_SHARE * panel.num_patterns / directions, _MOST_CROWDING)
