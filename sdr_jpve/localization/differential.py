"""Stage I of the paper's Algorithm 2: linear equations from differences between the two paths.

In the panel's frame, with the base station at q, a snapshot gives the direction u, the range
difference d = d1 - d2 and the rate difference r = r1 - r2. For the position p at that time:

    (q + d u).p = (|q|^2 - d^2) / 2        (q + d u).v - r u.p = d r        f.p = g.p = 0

where f and g are perpendicular to u. The clock drops out. Where the wavefront's curvature is
clear of its noise, u.p = 1 / curvature joins them.
"""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.localization.setting import Setting
from sdr_jpve.model import records
from sdr_jpve.model.config.site import from_cosines, unit
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Measurement

_MAX_ROUNDS = 6
_SETTLED_M = 1e-4
_CLEAR_CURVATURE_SPREADS = 5.0
_LEAST_NORMAL_COSINE = 0.01  # the equations divide by it

# From a measurement vector to d, r, the two direction cosines and the curvature.
_DIFFERENCES = np.zeros((5, records.MEASUREMENT_SIZE))
_DIFFERENCES[0, [records.DIRECT_RANGE, records.PANEL_RANGE]] = 1, -1
_DIFFERENCES[1, [records.DIRECT_RATE, records.PANEL_RATE]] = 1, -1
_DIFFERENCES[2:, records.DIRECTION_X : records.CURVATURE + 1] = np.eye(3)


class _Equations:
    """One snapshot's rows of rho = Phi theta, where theta is (p, v) at the reference time."""

    def __init__(self, measurement: Measurement, age_s: float, setting: Setting, moving: bool):
        site = setting.site
        base = site.axes @ (site.base_m - site.panel_m)
        d, r, x, y, curvature = _DIFFERENCES @ np.nan_to_num(measurement.values)
        self._covariance = _DIFFERENCES @ setting.errors(measurement) @ _DIFFERENCES.T
        u = from_cosines(x, y, _LEAST_NORMAL_COSINE)
        f = unit(np.array([u[2], 0.0, -u[0]]))
        g = np.array([u[1] * f[2], u[2] * f[0] - u[0] * f[2], -u[1] * f[0]])
        curved = curvature > _CLEAR_CURVATURE_SPREADS * math.sqrt(self._covariance[4, 4]) > 0
        self._rows = np.array([True, moving, True, True, curved])
        reach_m = 1 / curvature if curved else 0.0

        by_position = np.array([base + d * u, -r * u, f, g, u])
        by_velocity = -age_s * by_position
        by_velocity[1] += base + d * u
        self.matrix = np.hstack([by_position, by_velocity])[self._rows, : 6 if moving else 3]
        self.target = np.array([(base @ base - d * d) / 2, d * r, 0, 0, reach_m])[self._rows]
        self._terms = d, r, u, np.array([f, g]), reach_m, age_s

    def whitened(self, theta: Reals | None) -> Reals:
        """Rows [Phi, rho] scaled to unit errors at theta; without one, by the inputs' errors."""
        slopes = np.eye(5)
        if theta is not None:
            d, r, u, across, reach_m, age_s = self._terms
            distance_m = np.linalg.norm(theta[:3] - age_s * theta[3:])
            turn = np.array([[1, 0], [0, 1], -u[:2] / u[2]])
            slopes[0, 0] = -(distance_m + d)
            slopes[1, :4] = r - u @ theta[3:], distance_m + d, *(-d * theta[3:] @ turn)
            slopes[2:4, 2:4] = distance_m * across @ turn
            slopes[4, 4] = -(reach_m**2)
        slopes = slopes[self._rows]
        root = np.linalg.cholesky(slopes @ self._covariance @ slopes.T)
        return np.linalg.solve(root, np.column_stack([self.matrix, self.target]))


def differential_estimate(
    measurements: Sequence[Measurement], setting: Setting, weigh_at: Reals | None = None
) -> Reals:
    """(6,) position and velocity at the last snapshot, by iterated weighted least squares.

    One snapshot gives the position alone, and zero velocity. The weights depend on the answer;
    `weigh_at`, a state at the last snapshot, fixes them instead, as in the paper's ideal scheme.
    """
    site, now_s = setting.site, measurements[-1].time_s
    equations = [
        _Equations(m, now_s - m.time_s, setting, len(measurements) > 1) for m in measurements
    ]
    theta = None
    if weigh_at is not None:
        theta = np.concatenate(
            [site.axes @ (weigh_at[:3] - site.panel_m), site.axes @ weigh_at[3:6]]
        )
    for _ in range(_MAX_ROUNDS):
        system = np.vstack([rows.whitened(theta) for rows in equations])
        previous, solved = theta, np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=None)[0]
        theta = np.concatenate([solved, np.zeros(6 - len(solved))])
        if previous is not None and (
            weigh_at is not None or abs(theta - previous).max() < _SETTLED_M
        ):
            break
    assert theta is not None
    return np.concatenate([site.panel_m + theta[:3] @ site.axes, theta[3:] @ site.axes])
