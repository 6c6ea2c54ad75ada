"""What the history of each line of sight's power says about its errors.

A path that `blockage.py` finds blocked is left out. In a clear one, an echo that no frame resolves,
as from a person beside the terminal, moves the phase and the logarithm of the amplitude by like
amounts. The recent variance of that logarithm, the *scintillation* S, therefore shows errors that
the estimator cannot see:

    the multipath's variance = (as reported) (calm share) (1 + factor S)
    a phase's variance       = a weighted sum of the reported one, the direct path's S, its own S^2

A panel's own term grows that fast because a small S is mostly noise, which is reported, and with a
large one the phase slips. Every panel's phase is taken against the direct path's, so they share
that path's term. It is passed on as the direct path's `phase_std_rad`.
"""

import math
from dataclasses import replace

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.blockage import BlockageMonitor
from sdr_jpve.localization.integrity import without_path
from sdr_jpve.model.fitted_errors import DB_PER_NEPER, kinds
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Measurement, Status

SEEN = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH  # the rest have no usable value
_SCINTILLATION_IN_A_SHADOW = 1.0  # in Np2: the line of sight is lost among its echoes


class Fading:
    """Follows the SNR of each line of sight.

    The direct path also fades by itself. So it is kept if the solver `needs_direct`, as a window
    does unless two panels are left.
    """

    def __init__(self, assumptions: Assumptions, needs_direct: bool) -> None:
        self._assumptions, self._needs_direct = assumptions, needs_direct
        self._blockage = BlockageMonitor(assumptions)
        fitted, of_values = assumptions.fitted, kinds(len(assumptions.sites))
        self._calm_shares = np.array([fitted.calm_shares.get(kind, 1.0) for kind in of_values])
        factors = [fitted.scintillation_factors.get(kind, 0.0) for kind in of_values]
        self._factors = assumptions.path_entries * factors

    @property
    def scintillation(self) -> list[float]:
        """(1 + P,) in Np2, the direct path's first. It rises at the edge of a shadow."""
        first_db2, found = self._assumptions.fitted.first_variance_db2, []
        for path in map(self._blockage.paths.get, range(len(self._factors))):
            clear = (path.scatter_db.variance if path else first_db2) / DB_PER_NEPER**2
            # The monitor errs on the side of caution, so a slight belief means little.
            doubt = path.belief**2 if path else 0.0
            found.append(clear + doubt * (_SCINTILLATION_IN_A_SHADOW - clear))
        return found

    def applied(self, measurement: Measurement) -> Measurement:
        """The next measurement, less its blocked paths, and with the errors of those that fade."""
        if measurement.lasting is None or measurement.status not in SEEN:
            return measurement
        if not (seen := self._blockage.follow(measurement)):
            return measurement
        measurement = self._with_scintillation(measurement, measurement.lasting)
        blocked = [n for n in seen if self._blockage.paths[n].blocked]
        if self._needs_direct and 0 in blocked and len(seen) - len(blocked) < 2:
            blocked.remove(0)
        for path in blocked:
            measurement = without_path(measurement, self._assumptions, path)
        if set(seen) - {0, *blocked}:
            return measurement
        return replace(measurement, status=Status.NO_PANEL_PATH)

    def _with_scintillation(self, measurement: Measurement, lasting: Reals) -> Measurement:
        scintillation, sights = self.scintillation, list(measurement.sights)
        weights = self._assumptions.fitted.phase_weights
        shared = weights["direct"] * scintillation[0]
        sights[0] = replace(sights[0], phase_std_rad=math.sqrt(shared))
        for n, sight in enumerate(sights[1:], 1):
            if sight.phase_std_rad:
                variance = weights["reported"] * sight.phase_std_rad**2 + shared
                variance += weights["panel"] * scintillation[n] ** 2
                sights[n] = replace(sight, phase_std_rad=math.sqrt(variance))
        scales = np.sqrt(self._calm_shares * (1 + scintillation @ self._factors))
        scaled = scales[:, None] * lasting * scales
        covariance = measurement.covariance + (scaled - lasting)
        return replace(measurement, covariance=covariance, lasting=scaled, sights=tuple(sights))
