"""Noticing from its power that a line of sight has been blocked.

Among echoes the strongest one then takes its place, and can pass every test of a single frame.
"""

from dataclasses import replace

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.integrity import without_path
from sdr_jpve.model.records import Measurement, Status

# A path is shadowed from when it falls this far below its recent level until it is this near again.
_SHADOWED_DB, _CLEAR_DB = 6.0, 3.0
_MEMORY_S, _STALE_S = 0.4, 3.0
_ACCEPTED_DB_PER_S = 1.0  # the level gives way, so that a lasting change is accepted in the end
SEEN = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH  # the rest have no usable value


class Shadows:
    """Follows the SNR of each line of sight.

    The direct path also fades by itself, so it is kept if the solver `needs_direct`.
    """

    def __init__(self, assumptions: Assumptions, needs_direct: bool) -> None:
        self._assumptions, self._needs_direct, self._time_s = assumptions, needs_direct, 0.0
        self._levels_db = np.full(1 + len(assumptions.sites), np.nan)
        self._shadowed = np.zeros(len(self._levels_db), bool)

    def without_shadowed(self, measurement: Measurement) -> Measurement:
        """The next measurement, less the paths that have lately lost their power."""
        if measurement.lasting is None or not measurement.sights or measurement.status not in SEEN:
            return measurement
        elapsed_s, self._time_s = measurement.time_s - self._time_s, measurement.time_s
        snrs_db = np.array([sight.snr_db for sight in measurement.sights], float)
        levels_db = self._levels_db - _ACCEPTED_DB_PER_S * elapsed_s * self._shadowed
        levels_db = np.where(np.isnan(levels_db) | (elapsed_s > _STALE_S), snrs_db, levels_db)
        drops_db = levels_db - snrs_db
        if not (seen := ~np.isnan(drops_db)).any():
            return measurement
        # What every path has lost is a rise of the noise.
        own_db = drops_db - max(drops_db[seen].min(), 0.0) * (seen.sum() > 1)
        self._shadowed[seen] = (own_db > np.where(self._shadowed, _CLEAR_DB, _SHADOWED_DB))[seen]
        self._shadowed[0] &= not self._needs_direct
        followed_db = levels_db + np.expm1(-elapsed_s / _MEMORY_S) * drops_db
        self._levels_db = np.where(seen & ~self._shadowed, followed_db, levels_db)
        for path in np.flatnonzero(self._shadowed & seen):
            measurement = without_path(measurement, self._assumptions, int(path))
        if (seen & ~self._shadowed)[1:].any():
            return measurement
        return replace(measurement, status=Status.NO_PANEL_PATH)
