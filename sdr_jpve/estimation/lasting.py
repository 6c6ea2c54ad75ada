"""The part of a measurement's error that echoes cause, and that lasts as long as they do."""

import math

import numpy as np

from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, SLOTS, Diffuse, Fit, Pilots
from sdr_jpve.estimation.units import Conversion, Offsets, convert
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, DELAY, UNCODED, across_band
from sdr_jpve.model.records import DIRECT_RANGE, panel_entries

# A twin's two effects are the sine and the cosine of one unknown phase. The unseen one is within
# three times this many of the seen one, 19 times in 20.
_UNSEEN_OVER_SEEN = 4.0
_CHANCE_VARIANCES = 10.0  # of the Gaussian field's: a tilt within these is no twin
_ONSET_SHARE, _FIRST_ECHOES_M, _DENSE_RATIO = 0.3, 5.0, 0.05
_NEAR_SHARE, _MOST_CROWDING = 0.4, 4.0
# A Gaussian field stands for echoes that are few and discrete, and its level is itself estimated.
# Over random rooms and streets their errors have this many times the variance that it gives them.
_DISCRETE = 2.0


class LastingErrors:
    """Splits covariances for one set-up."""

    def __init__(self, solver: Solver, conversion: Conversion) -> None:
        self._solver, self._conversion = solver, conversion

    def split(
        self, pilots: Pilots, fit: Fit, rows: Integers, covariance: Reals
    ) -> tuple[Reals, Reals]:
        """The covariance (N, N) of the lines of sight in `rows`: what it would be in free space,
        and what the echoes add."""
        kept = np.zeros(len(fit.gains), bool)
        kept[fit.rays.sights[fit.rays.sights != ABSENT]] = True
        rays = fit.rays.keeping(kept)
        model = fit.model.without_fields()._replace(rays=rays)
        alone = self._solver.fit(pilots, model, 1, free_response=False)
        seen = np.where(rows == ABSENT, ABSENT, rays.sights)
        thermal = convert(alone, seen, Offsets.of(pilots.grid), self._conversion).covariance
        stds = np.sqrt(covariance.diagonal()) + 1e-100
        shares, axes = np.linalg.eigh(np.nan_to_num(covariance - thermal) / np.outer(stds, stds))
        root = stds[:, None] * axes * np.sqrt(shares.clip(0))
        lasting = root @ root.T * (covariance != 0)
        thermal = covariance - lasting

        scales, unseen = np.full(len(stds), math.sqrt(_DISCRETE)), np.zeros(len(stds))
        if np.sum(fit.rays.panels == UNCODED) == 1:  # else the first echoes are among the rays
            unseen[DIRECT_RANGE] = _onset_variance(fit.model.uncoded.diffuse)
        for number, row in enumerate(rows[DIRECT + 1 :].tolist()):
            if row != ABSENT:
                panel, own = self._solver.panels[number], panel_entries(number)
                cosines = self._twin_variances(fit, row, panel)
                unseen[[own.direction_x, own.direction_y]] = cosines
                # Most often it is the base station's mirror image, which moves both ranges too.
                unseen[[DIRECT_RANGE, own.range]] += cosines.sum() * panel.site.baseline_m**2
                if not len(fit.model.coded.rotation):
                    scales[list(own)] = math.sqrt(max(_crowding(panel), _DISCRETE))
        lasting = lasting * np.outer(scales, scales) + np.diag(unseen * (covariance.diagonal() > 0))
        return thermal, lasting

    @staticmethod
    def _twin_variances(fit: Fit, row: int, panel: Panel) -> Reals:
        """(2,) of the direction cosines, for an echo too near a panel's ray to be told from it.

        Such a twin tilts the phase across the panel, which moves the direction unseen. It tilts
        the amplitude by about as much, and that can be measured.
        """
        shape, (weights, band_weights) = fit.rays.shapes[[row]], fit.model.noise
        matched = across_band(-shape[:, DELAY], len(band_weights))[0] * band_weights
        left = weights * (fit.residual @ matched.astype(np.complex64))
        slopes = fit.gains[row] * panel.across_symbols(shape)[0, 1:3]
        variances = fit.covariance.diagonal()[SLOTS * row :][COSINE_X:CURVATURE]
        tilts = 2 * variances * (slopes.conj() @ left).imag
        return np.asarray(_UNSEEN_OVER_SEEN**2 * (tilts**2 - _CHANCE_VARIANCES * variances).clip(0))


def _onset_variance(diffuse: Diffuse) -> float:
    """In m2, for the direct range, which the fit reads off the start of the field.

    A room's first few echoes follow no smooth curve, so a dense field puts that start off by a
    share of the distance by which it moves the whole path.
    """
    moved_m = math.sqrt(diffuse.ratio) * min(diffuse.decay_m, _FIRST_ECHOES_M)
    return (_ONSET_SHARE * moved_m) ** 2 * min(diffuse.ratio / _DENSE_RATIO, 1.0)


def _crowding(panel: Panel) -> float:
    """By how much a field that was taken as white is stronger along a ray.

    Echoes come from the visible directions, which are fewer than the patterns.
    """
    sides_rad = np.ptp(panel.elements_rad, axis=0)
    directions = max(float(sides_rad.prod()) / (4 * math.pi), 1.0)
    return min(1 + _NEAR_SHARE * panel.num_patterns / directions, _MOST_CROWDING)
