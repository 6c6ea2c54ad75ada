"""What the history of each line of sight's power says about its errors.

A path that suddenly loses its power has been blocked. Among echoes the strongest one then takes its
place, and can pass every test of a single frame, so the path is left out.

An echo that no frame resolves, as from a person beside the terminal, moves a path's phase and the
logarithm of its amplitude by like amounts. The recent variance of that logarithm, the
*scintillation* S, therefore shows errors that the estimator cannot see:

    the multipath's variance = (as reported) (calm share) (1 + factor S)
    a phase's variance       = a weighted sum of the reported one, the direct path's S and its own

Every panel's phase is taken against the direct path's, so they share that path's term. It is passed
on as the direct path's `phase_std_rad`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.integrity import without_path
from sdr_jpve.model.fitted_errors import kinds
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Measurement, Status

# A path is shadowed from when it falls this far below its recent level until it is this near again.
_SHADOWED_DB, _CLEAR_DB = 6.0, 3.0
_MEMORY_S, _STALE_S = 0.4, 3.0
# A shadowed path's level gives way, so that a lasting change is accepted in the end. That also lets
# in an echo, so it happens slowly while two other paths can make the fix.
_NEEDED_DB_PER_S, _SPARE_DB_PER_S = 1.0, 0.2
_DB_PER_NEPER = 20 / math.log(10)
_DEEP_FADE_NP = 1.0  # the line of sight is lost among its echoes, so a deeper one says no more
SEEN = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH  # the rest have no usable value


@dataclass(slots=True)
class _History:
    """Of one line of sight."""

    level_db: float
    scintillation: float  # in Np2
    drop_db: float = 0.0  # of the last frame below the level
    shadowed: bool = False

    def follow(
        self, snr_db: float | None, common_drop_db: float, elapsed_s: float, is_spare: bool
    ) -> None:
        weight, fade_np = -math.expm1(-elapsed_s / _MEMORY_S), _DEEP_FADE_NP
        if snr_db is not None:
            drop_db = self.drop_db = self.level_db - snr_db
            fade_np = min(abs(drop_db) / _DB_PER_NEPER, fade_np)
            # Other paths that fade do not show that this one has come back.
            limit_db = _CLEAR_DB if self.shadowed else _SHADOWED_DB + common_drop_db
            self.shadowed = drop_db > limit_db
            accepted_db = elapsed_s * (_SPARE_DB_PER_S if is_spare else _NEEDED_DB_PER_S)
            self.level_db -= accepted_db if self.shadowed else weight * drop_db
        self.scintillation += weight * (fade_np**2 - self.scintillation)


class Fading:
    """Follows the SNR of each line of sight.

    The direct path also fades by itself. So it is kept if the solver `needs_direct`, as a window
    does unless two panels are left.
    """

    def __init__(self, assumptions: Assumptions, needs_direct: bool) -> None:
        self._assumptions, self._needs_direct, self._time_s = assumptions, needs_direct, 0.0
        self._paths: dict[int, _History] = {}  # 0 for the direct path, and p + 1 for panel p
        fitted, of_values = assumptions.fitted, kinds(len(assumptions.sites))
        self._calm_shares = np.array([fitted.calm_shares.get(kind, 1.0) for kind in of_values])
        factors = [fitted.scintillation_factors.get(kind, 0.0) for kind in of_values]
        self._factors = assumptions.path_entries * factors
        # Until a path has a history, its directions keep the variance that they came with.
        lacking = max(1 / fitted.calm_shares["direction"] - 1, 0.0)
        self._at_first = lacking / fitted.scintillation_factors["direction"]

    @property
    def scintillation(self) -> list[float]:
        """(1 + P,) as it stands, the direct path's first."""
        paths = map(self._paths.get, range(len(self._factors)))
        return [path.scintillation if path else self._at_first for path in paths]

    def applied(self, measurement: Measurement) -> Measurement:
        """The next measurement, less its shadowed paths, and with the errors of those that fade."""
        if measurement.lasting is None or measurement.status not in SEEN:
            return measurement
        given_db = enumerate(sight.snr_db for sight in measurement.sights)
        if not (snrs_db := {n: db for n, db in given_db if db is not None and math.isfinite(db)}):
            return measurement
        self._follow(measurement.time_s, snrs_db)
        measurement = self._with_scintillation(measurement, measurement.lasting)
        shadowed = [n for n in snrs_db if self._paths[n].shadowed]
        if self._needs_direct and 0 in shadowed and len(snrs_db) - len(shadowed) < 2:
            shadowed.remove(0)
        # Nothing can contradict a panel's path that is left alone, so it must have kept its power.
        if len(left := [n for n in snrs_db if n not in shadowed]) == 1:
            shadowed += [n for n in left if n and self._paths[n].drop_db > _CLEAR_DB]
        for path in shadowed:
            measurement = without_path(measurement, self._assumptions, path)
        if snrs_db.keys() - {0, *shadowed}:
            return measurement
        return replace(measurement, status=Status.NO_PANEL_PATH)

    def _follow(self, time_s: float, snrs_db: dict[int, float]) -> None:
        elapsed_s, self._time_s = time_s - self._time_s, time_s
        paths = self._paths = self._paths if elapsed_s < _STALE_S else {}
        # What several clear paths lose at once, and none keeps, is a rise of the noise.
        known, common_drop_db = [n for n in snrs_db if n in paths], 0.0
        if several_clear := sum(not paths[n].shadowed for n in known) > 1:
            common_drop_db = max(min(paths[n].level_db - snrs_db[n] for n in known), 0.0)
        for n, path in paths.items():
            path.follow(snrs_db.get(n), common_drop_db, elapsed_s, several_clear)
        for n in snrs_db.keys() - known:
            paths[n] = _History(snrs_db[n], self._at_first)

    def _with_scintillation(self, measurement: Measurement, lasting: Reals) -> Measurement:
        scintillation, sights = self.scintillation, list(measurement.sights)
        weights = self._assumptions.fitted.phase_weights
        shared = weights["direct"] * scintillation[0]
        sights[0] = replace(sights[0], phase_std_rad=math.sqrt(shared))
        for n, sight in enumerate(sights[1:], 1):
            if sight.phase_std_rad:
                variance = weights["reported"] * sight.phase_std_rad**2 + shared
                variance += weights["panel"] * scintillation[n]
                sights[n] = replace(sight, phase_std_rad=math.sqrt(variance))
        scales = np.sqrt(self._calm_shares * (1 + scintillation @ self._factors))
        scaled = scales[:, None] * lasting * scales
        covariance = measurement.covariance + (scaled - lasting)
        return replace(measurement, covariance=covariance, lasting=scaled, sights=tuple(sights))
