"""What the history of each line of sight's power says about its errors.

A path that suddenly loses its power has been blocked. Among echoes the strongest one then takes its
place, and can pass every test of a single frame, so the path is left out.

An echo that no frame resolves moves a path's phase and the logarithm of its amplitude by equal
amounts, as from a person beside the terminal. The amplitude is measured, so its recent variance,
the *scintillation* S, shows errors that the estimator cannot:

    multipath's variance = (as reported) (calm share) (1 + factor S)
    phase's variance     = a weighted sum of the reported one, S_direct and S_panel
"""

import math
from dataclasses import replace

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.integrity import without_path
from sdr_jpve.model.fitted_errors import kinds
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Measurement, Status

# A path is shadowed from when it falls this far below its recent level until it is this near again.
_SHADOWED_DB, _CLEAR_DB = 6.0, 3.0
_MEMORY_S, _STALE_S = 0.4, 3.0
# A shadow that outlasts any passer-by may be a lasting change, so the level then gives way.
_PASSING_S, _ACCEPTED_DB_PER_S = 2.0, 2.0
_DB_PER_NEPER = 20 / math.log(10)
_DEEP_FADE = 1.0  # in Np2: the line of sight is lost among its echoes, and more says nothing more
SEEN = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH  # the rest have no usable value


class Fading:
    """Follows the SNR of each line of sight.

    The direct path also fades by itself, so it is kept if the solver `needs_direct`.
    """

    def __init__(self, assumptions: Assumptions, needs_direct: bool) -> None:
        self._assumptions, self._needs_direct, self._time_s = assumptions, needs_direct, 0.0
        self._levels_db = np.full(1 + len(assumptions.sites), np.nan)
        self._shadowed = np.zeros(len(self._levels_db), bool)
        self._shadowed_s = np.zeros(len(self._levels_db))
        fitted, of_values = assumptions.fitted, kinds(len(assumptions.sites))
        self._calm_shares = np.array([fitted.calm_shares.get(kind, 1.0) for kind in of_values])
        factors = [fitted.scintillation_factors.get(kind, 0.0) for kind in of_values]
        self._factors = assumptions.path_entries * factors
        # Until a path has a history, its directions keep the variance that they came with.
        lacking = max(1 / fitted.calm_shares["direction"] - 1, 0.0)
        self._unknown = lacking / fitted.scintillation_factors["direction"]
        self.scintillation = np.full(len(self._levels_db), self._unknown)  # (1 + P,) in Np2

    def applied(self, measurement: Measurement) -> Measurement:
        """The next measurement, less its shadowed paths, and with the errors of those that fade."""
        if measurement.lasting is None or not measurement.sights or measurement.status not in SEEN:
            return measurement
        snrs_db = np.array([sight.snr_db for sight in measurement.sights], float)
        if not (seen := ~np.isnan(snrs_db)).any():
            return measurement
        self._follow(measurement.time_s, snrs_db)
        measurement = self._with_scintillation(measurement, measurement.lasting)
        for path in np.flatnonzero(self._shadowed & seen):
            measurement = without_path(measurement, self._assumptions, int(path))
        if (seen & ~self._shadowed)[1:].any():
            return measurement
        return replace(measurement, status=Status.NO_PANEL_PATH)

    def _follow(self, time_s: float, snrs_db: Reals) -> None:
        elapsed_s, self._time_s, seen = time_s - self._time_s, time_s, ~np.isnan(snrs_db)
        self._shadowed_s = (self._shadowed_s + elapsed_s) * self._shadowed
        levels_db = self._levels_db - _ACCEPTED_DB_PER_S * elapsed_s * (self._shadowed_s > _PASSING_S)
        new = np.isnan(levels_db) | (elapsed_s > _STALE_S)
        levels_db = np.where(new, snrs_db, levels_db)
        drops_db, weight = levels_db - snrs_db, -math.expm1(-elapsed_s / _MEMORY_S)
        # What several clear paths lose at once, and none keeps, is a rise of the noise.
        several = np.count_nonzero(seen & ~self._shadowed) > 1
        own_db = drops_db - max(drops_db[seen].min(), 0.0) * several
        self._shadowed[seen] = (own_db > np.where(self._shadowed, _CLEAR_DB, _SHADOWED_DB))[seen]
        self._shadowed[0] &= not self._needs_direct
        self._levels_db = np.where(seen & ~self._shadowed, levels_db - weight * drops_db, levels_db)
        squares = np.fmin((drops_db / _DB_PER_NEPER) ** 2, _DEEP_FADE)  # as is a missing path
        followed = self.scintillation + weight * (squares - self.scintillation)
        self.scintillation = np.where(new, self._unknown, followed)

    def _with_scintillation(self, measurement: Measurement, lasting: Reals) -> Measurement:
        scales = np.sqrt(self._calm_shares * (1 + self.scintillation @ self._factors))
        scaled, weights = scales[:, None] * lasting * scales, self._assumptions.fitted.phase_weights
        (direct, *panels), (of_direct, *of_panels) = measurement.sights, self.scintillation.tolist()
        for n, (sight, own) in enumerate(zip(panels, of_panels, strict=True)):
            if sight.phase_std_rad:
                variance = weights["reported"] * sight.phase_std_rad**2
                variance += weights["direct"] * of_direct + weights["panel"] * own
                panels[n] = replace(sight, phase_std_rad=math.sqrt(variance))
        covariance = measurement.covariance + (scaled - lasting)
        return replace(measurement, covariance=covariance, lasting=scaled, sights=(direct, *panels))
