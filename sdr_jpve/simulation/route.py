"""The terminal's way along waypoints or a recorded trajectory, and a hand's sway."""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field

from sdr_jpve.model.config.tables import Number, Table, Vector
from sdr_jpve.model.errors import InputError, opening
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.trajectory import read_trajectory

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

_STEP_S = 0.01
_LONGEST_S = 1e4
# Standard deviations of Gaussian kernels. The first takes a motion-capture system's jitter out.
_RECORDED_SMOOTHING_S = 0.04
_SWAY_SMOOTHING_S = 0.12
_KERNEL_REACH = 4  # standard deviations
_SWAY_PERIOD_S = 120.0


class Waypoint(Table):
    """`[[scene.route]]`: go straight to a point of the site, and wait there."""

    to_m: Vector
    speed_mps: Number = Field(1.0, gt=0, le=1e4)
    stop_s: Number = Field(0.0, ge=0, le=_LONGEST_S)


@dataclass(frozen=True, eq=False)
class Route:
    """Offsets from the scene's `position_m`, with a continuous acceleration, from time 0.

    After `duration_s` it stands still. `gaps_s` (G, 2) are the spans that a recording lacks.
    """

    spline: "CubicSpline"
    duration_s: float
    gaps_s: Reals

    @classmethod
    def through(cls, offsets_m: Reals, gaps_s: Reals | None = None) -> Self:
        """Through (N, 3) points that are `_STEP_S` apart."""
        times_s = _STEP_S * np.arange(len(offsets_m))
        gaps_s = np.zeros((0, 2)) if gaps_s is None else gaps_s
        return cls(_spline(times_s, offsets_m, "not-a-knot"), float(times_s[-1]), gaps_s)

    def offset_at(self, time_s: Reals) -> Reals:
        """(..., 3) in m. The first frame's margin, before time 0, continues the first piece."""
        return np.asarray(self.spline(np.clip(time_s, -_STEP_S, self.duration_s)))

    def velocity_at(self, time_s: Reals) -> Reals:
        """(..., 3) in m/s."""
        within_s = np.clip(time_s, -_STEP_S, self.duration_s)
        return np.asarray(self.spline(within_s, 1) * (within_s == time_s)[..., None])


@lru_cache(64)
def along_waypoints(start_m: Vector, waypoints: tuple[Waypoint, ...], turn_s: float) -> Route:
    """Straight legs, already under way at time 0. Each change of velocity takes about `turn_s`."""
    times_s, points_m = [0.0], [start_m]
    for waypoint in waypoints:
        arrival_s = times_s[-1] + math.dist(points_m[-1], waypoint.to_m) / waypoint.speed_mps
        times_s += [arrival_s, arrival_s + waypoint.stop_s]
        points_m += [waypoint.to_m] * 2
    # 95% of a change falls within two standard deviations either side of the corner.
    smoothing_s = turn_s / 4
    duration_s = times_s[-1] + _KERNEL_REACH * smoothing_s + _STEP_S
    offsets_m = _resampled(np.array(times_s), np.subtract(points_m, start_m), duration_s)
    # Mirrored through the start, so that smoothing leaves the start where it is.
    mirrored_m = np.vstack([-offsets_m[:0:-1], offsets_m])
    return Route.through(_smoothed(mirrored_m, smoothing_s, "nearest")[len(offsets_m) - 1 :])


def along_recording(name: str) -> Route:
    """A trajectory file from its first instant, about the middle of the box that holds it."""
    path = Path(name)
    with opening(path):
        status = path.stat()
    return _along_recording(path, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(8)
def sway(seed: tuple[int, ...]) -> "CubicSpline":
    """Smooth random offsets (..., 3) at any time, with an RMS of 1 along each axis."""
    count = round(_SWAY_PERIOD_S / _STEP_S)
    noise = np.random.default_rng(seed).standard_normal((count, 3))
    offsets = _smoothed(noise, _SWAY_SMOOTHING_S, "wrap")
    offsets = (offsets - offsets.mean(axis=0)) / offsets.std(axis=0)
    return _spline(_STEP_S * np.arange(count + 1), np.vstack([offsets, offsets[0]]), "periodic")


@lru_cache(8)
def _along_recording(path: Path, _version: object) -> Route:
    trajectory = read_trajectory(path)
    first_s = trajectory.times_s[0]
    times_s = trajectory.times_s - first_s
    points_m = _resampled(times_s, trajectory.positions_m, times_s[-1])
    points_m = _smoothed(points_m, _RECORDED_SMOOTHING_S, "nearest")
    middle_m = (points_m.min(axis=0) + points_m.max(axis=0)) / 2
    return Route.through(points_m - middle_m, trajectory.gaps_s - first_s)


def _resampled(times_s: Reals, points_m: Reals, duration_s: float) -> Reals:
    if not _STEP_S <= duration_s <= _LONGEST_S:
        raise InputError(
            f"scene.route lasts {duration_s:.3g} s; it must last {_STEP_S:g} to {_LONGEST_S:g} s"
        )
    even_s = _STEP_S * np.arange(math.floor(duration_s / _STEP_S + 1e-6) + 1)
    return np.column_stack([np.interp(even_s, times_s, axis_m) for axis_m in points_m.T])


def _smoothed(points: Reals, std_s: float, ends: str) -> Reals:
    from scipy.ndimage import gaussian_filter1d  # slow to import, and few scenes have a route

    smooth = gaussian_filter1d(points, std_s / _STEP_S, 0, mode=ends, truncate=_KERNEL_REACH)
    return np.asarray(smooth)


def _spline(times_s: Reals, points: Reals, ends: str) -> "CubicSpline":
    from scipy.interpolate import CubicSpline

    return CubicSpline(times_s, points, bc_type=ends)
