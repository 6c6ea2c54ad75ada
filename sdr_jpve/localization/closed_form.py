"""Stage I of the paper's Algorithm 2: linear equations from differences between two paths.

In a panel's frame, with the base station at q, a snapshot gives the direction u, the range
difference d = d1 - d2 and the rate difference r = r1 - r2. For the position p at that time:

    (q + d u).p = (|q|^2 - d^2) / 2        (q + d u).v - r u.p = d r        f.p = g.p = 0

where f and g are perpendicular to u. The clock drops out. Where the wavefront's curvature is
clear of its noise, u.p = 1 / curvature joins them. Each panel adds its own equations, and a known
height one more.
"""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.config.site import Site, from_cosines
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
    """A panel's five rows of rho = Phi theta in each of S snapshots that have its direction.

    Theta is (p, v) at the age of zero. A row that a snapshot cannot give is all zeros.
    """

    def __init__(
        self, values: Reals, covariances: Reals, ages_s: Reals, site: Site, panel: int, moving: bool
    ) -> None:
        entries = np.eye(values.shape[1])
        differences = entries[list(panel_entries(panel))]
        differences[[_RANGE, _RATE]] *= -1
        differences[[_RANGE, _RATE], [DIRECT_RANGE, DIRECT_RATE]] = 1
        known = np.isnan(values) @ abs(differences.T) == 0
        d, r, x, y, curvature = (known * (np.nan_to_num(values) @ differences.T)).T[..., None]
        self._covariances = differences @ covariances @ differences.T
        base = site.axes @ (site.base_m - site.panel_m)
        u = np.array([from_cosines(a, b, LEAST_NORMAL_COSINE) for a, b in np.hstack([x, y])])
        f = u[:, ::-1] * [1, 0, -1] / np.hypot(u[:, :1], u[:, 2:])
        g = np.cross(u, f)
        clear = _CLEAR_CURVATURE_STDS * np.sqrt(self._covariances[:, _CURVATURE, _CURVATURE:])
        curved = (curvature > clear) & (clear > 0)
        known[:, _RATE] &= moving
        known[:, _CURVATURE:] &= curved
        reach_m = curved / np.where(curved, curvature, 1.0)

        by_position = np.stack([base + d * u, -r * u, f, g, u], 1)
        by_velocity = -ages_s[:, None, None] * by_position
        by_velocity[:, _RATE] += base + d * u
        target = np.stack([(base @ base - d * d) / 2, d * r, 0 * d, 0 * d, reach_m], 1)
        # From the panel's frame to the site's.
        by_position, by_velocity = by_position @ site.axes, by_velocity @ site.axes
        target += by_position @ site.panel_m[:, None]
        self._rows = known[..., None]
        self._system = self._rows * np.dstack([by_position, *[by_velocity] * moving, target])
        turns = np.zeros((len(u), 3, 2))  # of u, by the two cosines
        turns[:, :2], turns[:, 2] = np.eye(2), -u[:, :2] / u[:, 2:]
        across = np.stack([f, g], 1) @ turns
        self._site, self._terms = site, (d[:, 0], r[:, 0], u, turns, across, reach_m[:, 0], ages_s)

    def whitened(self, theta: Reals | None) -> Reals:
        """(5 S, C) rows [Phi, rho] scaled to unit errors at theta; without one, by the inputs'."""
        (d, r, u, turns, across, reach_m, ages_s), site = self._terms, self._site
        slopes = np.zeros_like(self._covariances) + np.eye(5)
        slopes[:, _CURVATURE, _CURVATURE] = np.maximum(reach_m, 1.0)
        if theta is not None:
            velocity = site.axes @ theta[VELOCITY]
            offsets_m = theta[POSITION] - site.panel_m - ages_s[:, None] * theta[VELOCITY]
            distance_m = np.linalg.norm(offsets_m, axis=1)
            # Echoes can make the range difference impossible, and the base station seem close.
            to_base_m = np.maximum(distance_m + d, 0.1 * site.baseline_m)
            slopes[:, _RANGE, _RANGE] = -to_base_m
            slopes[:, _RATE, _RANGE], slopes[:, _RATE, _RATE] = r - u @ velocity, to_base_m
            slopes[:, _RATE, _COSINES] = -d[:, None] * (velocity @ turns)
            slopes[:, _COSINES, _COSINES] = distance_m[:, None, None] * across
            slopes[:, _CURVATURE, _CURVATURE] = -(reach_m**2)
        slopes *= self._rows
        errors = slopes @ self._covariances @ slopes.swapaxes(1, 2) + np.eye(5) * ~self._rows
        return np.concatenate(np.linalg.solve(np.linalg.cholesky(errors), self._system))


def differential_estimate(
    measurements: Sequence[Measurement], assumptions: Assumptions, weigh_at: Reals | None = None
) -> Reals:
    """(6,) position and velocity at the last snapshot, by iterated weighted least squares.

    One snapshot gives the position alone, and zero velocity. The weights depend on the answer;
    `weigh_at`, a state at the last snapshot, fixes them instead, as in the paper's ideal scheme.
    Raises `numpy.linalg.LinAlgError` if no panel gave a direction.
    """
    ages_s = np.array([measurements[-1].time_s - m.time_s for m in measurements])
    values = np.array([measurement.values for measurement in measurements])
    covariances = np.array([m.covariance + np.diag(assumptions.floors) for m in measurements])
    equations, heights, moving = [], [], len(measurements) > 1
    for panel, site in enumerate(assumptions.sites):
        directed = ~np.isnan(values[:, panel_entries(panel)[_COSINES]]).any(1)
        if directed.any():
            snapshots = values[directed], covariances[directed], ages_s[directed]
            equations.append(_Equations(*snapshots, site, panel, moving))
    if (height := assumptions.height_m) is not None:
        rows = [[0, 0, 1, *[0, 0, -age_s] * moving, height.value] for age_s in ages_s]
        heights.append(np.array(rows) / height.std)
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
