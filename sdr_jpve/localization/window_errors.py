"""The covariance of all that a window of snapshots has measured."""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.errors import FAST_WAVELENGTHS, SLOW_DISTANCES, Observation
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.records import BIAS, DRIFT, POSITION, VELOCITY

# A window takes the velocity as constant for as long as it was set up to span, and this much
# more. Across a longer gap the terminal may have done anything that a car or a walker does.
_GRACE_S, _ACROSS_GAPS_MPS2 = 1.0, 1.0


class WindowErrors:
    """For the R values that `rows` (S, N + 1) picks from S snapshots, in that order."""

    def __init__(
        self, seen: Sequence[Observation], rows: Mask, ages_s: Reals, assumptions: Assumptions
    ) -> None:
        snapshot, entry = np.nonzero(rows)
        self._ages_s, self._assumptions = ages_s[snapshot], assumptions
        noises = np.array([one.noise for one in seen])
        self._noise = noises[snapshot[:, None], entry[:, None], entry] * (
            snapshot[:, None] == snapshot
        )
        self.lasts = any(len(one.fast) for one in seen)
        if self.lasts:
            roots = [[one.fast, one.slow] if len(one.fast) else [0 * one.noise] * 2 for one in seen]
            fast, slow = np.swapaxes(roots, 0, 1)[:, snapshot, entry]
            self._fast, self._slow = fast @ fast.T, slow @ slow.T
        stale = max(1 - (assumptions.window_s + _GRACE_S) / max(ages_s[0], 1e-9), 0.0)
        self._wander = assumptions.wander.copy()
        self._wander[VELOCITY] = np.maximum(
            self._wander[VELOCITY], (stale * _ACROSS_GAPS_MPS2) ** 2
        )

    def measuring(self, speed_mps: float, distance_m: float) -> Reals:
        """(R, R) of the measurements themselves, for a terminal this fast and this far away."""
        if not self.lasts:
            return np.asarray(self._noise)
        moved_m = speed_mps * abs(self._ages_s[:, None] - self._ages_s)
        fast = self._fast * np.exp(-moved_m / (FAST_WAVELENGTHS * self._assumptions.wavelength_m))
        return np.asarray(
            self._noise + fast + self._slow * np.exp(-moved_m / (SLOW_DISTANCES * distance_m))
        )

    def wandering(self, slopes: Reals) -> Reals | float:
        """(R, R) what random walks, run backward from the last snapshot, add to the residuals.

        A rate that wanders by q has covariance q min(a, b) between ages a and b, and the quantity
        that it drives holds its integral. `slopes` (R, 9) are by the state at each row's own time.
        """
        if not (wander := self._wander).any():
            return 0.0
        a, b = self._ages_s[:, None], self._ages_s
        both = np.minimum(a, b)
        driven = np.zeros_like(slopes)
        driven[:, VELOCITY], driven[:, DRIFT] = slopes[:, POSITION], slopes[:, BIAS]
        cross = (driven * wander) @ slopes.T * (both**2 / 2 - a * both)
        integrals = (
            (driven * wander) @ driven.T * (a * b * both - (a + b) * both**2 / 2 + both**3 / 3)
        )
        return np.asarray((slopes * wander) @ slopes.T * both + cross + cross.T + integrals)
