"""Where on the walls a panel serves an area best."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdr_jpve.model.config.site import unit
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.simulation.place import Surface
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.coverage import extent_m, landmarks_m, map_coverage

_PLACES = 24  # about so many, around a room
_AREA_POINTS = 6  # along the area's longer side
_STANDOFF_M = 0.05  # from the wall
_FROM_ANTENNAS_M = 0.5  # from the base station, and from the edge of another panel
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Placement:
    """The site with panel number `panel` in one place, and the errors to expect over the area.

    They are percentiles of the map's median errors, and infinite where too little of the area
    has a fix. `served` is the share that has one.
    """

    bounds: SiteBounds
    panel: int
    median_m: float
    p90_m: float
    served: float

    @classmethod
    def scored(cls, bounds: SiteBounds, panel: int, area_m: Reals) -> "Placement":
        """For a terminal at its own height, anywhere between the corners `area_m` (2, 3)."""
        area = map_coverage(bounds, points=_AREA_POINTS, corners_m=area_m)
        return cls(bounds, panel, area.percentile_m(50), area.percentile_m(90), area.served)

    @property
    def position_m(self) -> Reals:
        """(3,) the panel's centre."""
        return np.array(self.bounds.config.panels[self.panel].position_m)

    def report(self) -> dict[str, Any]:
        """As plain data, with the pose in the configuration's keys. An infinite error is None."""
        ris = self.bounds.config.panels[self.panel]
        pose = {"position_m": ris.position_m, "normal": ris.normal, "x_axis": ris.x_axis}
        errors_m = {"median_m": self.median_m, "p90_m": self.p90_m}
        return {
            **{key: (np.round(own, 3) + 0.0).tolist() for key, own in pose.items()},
            **{key: own if math.isfinite(own) else None for key, own in errors_m.items()},
            "served": self.served,
        }


def walls_of(scene: Scene) -> list[Surface]:
    """Its upright surfaces."""
    return [surface for surface in scene.every_surface if not surface.normal[2]]


def rank_placements(bounds: SiteBounds, panel: int, area_m: Reals) -> list[Placement]:
    """Places along the walls at the panel's present height, the least median error first."""
    placements = []
    for position_m, normal in _wall_poses(bounds, panel):
        try:
            moved = bounds.with_panel_at(panel, position_m, normal)
            placements.append(Placement.scored(moved, panel, area_m))
        except InputError:  # its focus is behind it, or the scene shifts it into the wall
            continue
    if not placements:
        raise InputError("--move finds no place on the scene's walls that can take this panel")
    return sorted(placements, key=lambda one: (one.median_m, -one.served))


def _wall_poses(bounds: SiteBounds, panel: int) -> Iterator[tuple[Reals, Reals]]:
    """Evenly spaced positions where the whole panel fits, each with its normal."""
    low_m, high_m = extent_m(bounds)[:, :2]
    middle_m = np.append((low_m + high_m) / 2, bounds.sites[panel].panel_m[2])
    step_m = 2 * np.sum(high_m - low_m) / _PLACES
    steps_m = step_m * (np.arange(-_PLACES // 2, _PLACES // 2) + 0.5)
    half_widths_m = [np.linalg.norm(site.elements_m, axis=1).max() for site in bounds.sites]
    others_m = np.delete(landmarks_m(bounds)[:-1], 1 + panel, axis=0)
    reaches_m = np.delete([0.0, *half_widths_m], 1 + panel) + _FROM_ANTENNAS_M
    for wall in walls_of(bounds.scene):
        normal = unit(np.array(wall.normal))
        along = np.cross(_UP, normal)
        nearest_m = middle_m - normal * ((middle_m - wall.point_m) @ normal - _STANDOFF_M)
        for position_m in nearest_m + np.outer(steps_m, along):
            edges_m = position_m + np.outer([-1, 1], half_widths_m[panel] * along)
            within = np.all((low_m <= position_m[:2]) & (position_m[:2] <= high_m))
            clear = np.all(np.linalg.norm(others_m - position_m, axis=1) > reaches_m)
            if within and clear and bounds.scene.encloses(edges_m).all():
                yield position_m, normal
