"""The error model in a window's form: one covariance of all that its snapshots have measured."""

from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.observations import Observations
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.records import BIAS, CONVERTER, DRIFT, POSITION, STATE_SIZE, VELOCITY

# A window takes the velocity as constant for as long as it was set up to span, and this much
# more. Across a longer gap the terminal may have done anything that a car or a walker does.
_GRACE_S, _ACROSS_GAPS_MPS2 = 1.0, 1.0


class Measuring(NamedTuple):
    """The errors of R measured values."""

    covariance: Reals  # (R, R)
    with_newest: Reals  # (R, 2 N) their covariance with the newest snapshot's a and b


class WindowErrors:
    """For the R values that `rows` (S, E) picks from S snapshots, in that order."""

    def __init__(
        self, seen: Observations, rows: Mask, ages_s: Reals, assumptions: Assumptions
    ) -> None:
        snapshot, entry = np.nonzero(rows)
        self._ages_s, self._assumptions = ages_s[snapshot], assumptions
        same = snapshot[:, None] == snapshot
        self._noise = seen.noise[snapshot[:, None], entry[:, None], entry] * same
        measured = entry < seen.correlated.shape[1]
        self._roots = np.zeros((len(entry), seen.correlated.shape[2]))
        self._roots[measured] = seen.correlated[snapshot[measured], entry[measured]]
        stale = max(1 - (assumptions.window_s + _GRACE_S) / max(ages_s[0], 1e-9), 0.0)
        self._acceleration_mps2 = max(assumptions.acceleration_mps2, stale * _ACROSS_GAPS_MPS2)

    @property
    def are_correlated(self) -> bool:
        """Whether it matters how far the terminal has moved."""
        return bool(self._roots.size)

    def measuring(self, speed_mps: float, distance_m: float) -> Measuring:
        """For a terminal this fast and this far from the nearest panel."""
        if not self.are_correlated:
            return Measuring(self._noise, self._roots)
        lengths_m = self._assumptions.correlation.lengths_m(distance_m)
        covariance, apart_m = self._noise.copy(), speed_mps * self._ages_s
        for length_m in np.unique(lengths_m):
            roots = self._roots[:, lengths_m == length_m]
            covariance += roots @ roots.T * np.exp(-abs(apart_m[:, None] - apart_m) / length_m)
        return Measuring(covariance, self._roots * np.exp(-apart_m[:, None] / lengths_m))

    def wandering(self, jacobian: Reals, clock_intensity: float) -> Reals | float:
        """(R, R) what random walks, run backward from the last snapshot, add to the residuals.

        A rate that wanders by q has covariance q min(a, b) between ages a and b, and the quantity
        that it drives holds its integral. `jacobian` (R, 9) is by the state at each row's own time.
        """
        wander = np.zeros(STATE_SIZE)
        wander[VELOCITY], wander[DRIFT] = self._acceleration_mps2**2, clock_intensity
        wander[CONVERTER] = 0.0 if self._assumptions.shared_reference else clock_intensity
        if not wander.any():
            return 0.0
        a, b = self._ages_s[:, None], self._ages_s
        both = np.minimum(a, b)
        driven = np.zeros_like(jacobian)
        driven[:, VELOCITY], driven[:, DRIFT] = jacobian[:, POSITION], jacobian[:, BIAS]
        cross = (driven * wander) @ jacobian.T * (both**2 / 2 - a * both)
        integrals = (
            (driven * wander) @ driven.T * (a * b * both - (a + b) * both**2 / 2 + both**3 / 3)
        )
        return np.asarray((jacobian * wander) @ jacobian.T * both + cross + cross.T + integrals)
