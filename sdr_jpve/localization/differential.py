"""Stage I of the paper's Algorithm 2: linear equations from differences between two paths.

In a panel's frame, with the base station at q, a snapshot gives the direction u, the range
difference d = d1 - d2 and the rate difference r = r1 - r2. For the position p at that time:

    (q + d u).p = (|q|^2 - d^2) / 2        (q + d u).v - r u.p = d r        f.p = g.p = 0

where f and g are perpendicular to u. The clock drops out. Where the wavefront's curvature is
clear of its noise, u.p = 1 / curvature joins them. Each panel adds its own equations, and a known
height one more.
"""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.errors import Observation
from sdr_jpve.model.config.site import from_cosines, unit
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECT_RATE,
    POSITION,
    VELOCITY,
    Measurement,
    panel_entries,
)

# A panel's values, and the equation that each one's error goes to. The third is the two cosines.
_RANGE, _RATE, _COSINES, _CURVATURE = 0, 1, slice(2, 4), 4
_MAX_ROUNDS = 6
_SETTLED_M = 1e-4
_CLEAR_CURVATURE_STDS = 3.0
LEAST_NORMAL_COSINE = 0.01  # the equations divide by it


class _Equations:
    """A panel's rows of rho = Phi theta in one snapshot; theta is (p, v) at the newest one."""

    def __init__(
        self, seen: Observation, age_s: float, assumptions: Assumptions, panel: int, moving: bool
    ) -> None:
        site, own = assumptions.sites[panel], panel_entries(panel)
        differences = np.eye(len(seen.values))[list(own)]
        direct = np.eye(len(seen.values))[[DIRECT_RANGE, DIRECT_RATE]]
        differences[[_RANGE, _RATE]] = direct - differences[[_RANGE, _RATE]]
        known = ~(abs(differences) @ np.isnan(seen.values) > 0)
        d, r, x, y, curvature = known * (differences @ np.nan_to_num(seen.values))
        self._covariance = differences @ seen.covariance @ differences.T
        base = site.axes @ (site.base_m - site.panel_m)
        u = from_cosines(x, y, LEAST_NORMAL_COSINE)
        f = unit(np.array([u[2], 0.0, -u[0]]))
        g = np.array([u[1] * f[2], u[2] * f[0] - u[0] * f[2], -u[1] * f[0]])
        curvature_std = math.sqrt(self._covariance[_CURVATURE, _CURVATURE])
        curved = curvature > _CLEAR_CURVATURE_STDS * curvature_std > 0
        self._rows = known & [True, moving, True, True, curved]
        reach_m = 1 / curvature if curved else 0.0

        by_position = np.array([base + d * u, -r * u, f, g, u])
        by_velocity = -age_s * by_position
        by_velocity[_RATE] += base + d * u
        target = np.array([(base @ base - d * d) / 2, d * r, 0, 0, reach_m])
        # From the panel's frame to the site's.
        by_position, by_velocity = by_position @ site.axes, by_velocity @ site.axes
        columns = [by_position, *[by_velocity] * moving, target + by_position @ site.panel_m]
        self._system = np.column_stack(columns)[self._rows]
        self._site, self._terms = site, (d, r, u, np.array([f, g]), reach_m, age_s)

    def whitened(self, theta: Reals | None) -> Reals:
        """Rows [Phi, rho] scaled to unit errors at theta; without one, by the inputs' errors."""
        d, r, u, across, reach_m, age_s = self._terms
        slopes = np.diag([1, 1, 1, 1, max(reach_m, 1.0)])
        if theta is not None:
            velocity = self._site.axes @ theta[VELOCITY]
            distance_m = np.linalg.norm(
                theta[POSITION] - age_s * theta[VELOCITY] - self._site.panel_m
            )
            turn = np.array([[1, 0], [0, 1], -u[:2] / u[2]])
            # Echoes can make the range difference impossible, and the base station seem close.
            to_base_m = max(distance_m + d, 0.1 * self._site.baseline_m)
            slopes[_RANGE, _RANGE] = -to_base_m
            slopes[_RATE, :_CURVATURE] = r - u @ velocity, to_base_m, *(-d * velocity @ turn)
            slopes[_COSINES, _COSINES] = distance_m * across @ turn
            slopes[_CURVATURE, _CURVATURE] = -(reach_m**2)
        slopes = slopes[self._rows]
        return np.linalg.solve(
            np.linalg.cholesky(slopes @ self._covariance @ slopes.T), self._system
        )


def differential_estimate(
    measurements: Sequence[Measurement], assumptions: Assumptions, weigh_at: Reals | None = None
) -> Reals:
    """(6,) position and velocity at the last snapshot, by iterated weighted least squares.

    One snapshot gives the position alone, and zero velocity. The weights depend on the answer;
    `weigh_at`, a state at the last snapshot, fixes them instead, as in the paper's ideal scheme.
    Raises `numpy.linalg.LinAlgError` if no panel gave a direction.
    """
    now_s, moving = measurements[-1].time_s, len(measurements) > 1
    equations, heights = [], []
    for measurement in measurements:
        seen, age_s = Observation.of(measurement, assumptions), now_s - measurement.time_s
        for panel in range(len(assumptions.sites)):
            own = panel_entries(panel)
            if measurement.measured[[own.direction_x, own.direction_y]].all():
                equations.append(_Equations(seen, age_s, assumptions, panel, moving))
        if assumptions.height_m is not None:
            row = [0, 0, 1, *[0, 0, -age_s] * moving, assumptions.height_m]
            heights.append(np.array([row]) / assumptions.height_std_m)
    if not equations:
        raise np.linalg.LinAlgError("no panel gave a direction")

    theta = None if weigh_at is None else weigh_at[:6]
    for _ in range(_MAX_ROUNDS):
        system = np.vstack([rows.whitened(theta) for rows in equations] + heights)
        previous, solved = theta, np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=None)[0]
        theta = np.concatenate([solved, np.zeros(6 - len(solved))])
        if previous is not None and (
            weigh_at is not None or abs(theta - previous).max() < _SETTLED_M
        ):
            break
    assert theta is not None
    return theta
