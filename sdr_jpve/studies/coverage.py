"""A map over a plane: of the bounds, or among surfaces of the errors to expect."""

from dataclasses import dataclass

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.studies.bounds import SiteBounds, median_figures, state_figures
from sdr_jpve.studies.feasibility import Feasibility

# Along the longer side. Rays are traced, or a panel is built anew, at each of the fewer.
_MANY_POINTS, _FEW_POINTS = 60, 30
_CLEARANCE_M = 2e-3


@dataclass(frozen=True, eq=False)
class Coverage:
    """Root bounds (rows, columns) at `down_m` by `across_m`; NaN where there is none.

    If it is `predicted`, they are median errors in the scene's multipath instead. `plane` names
    the two axes, and `faint` marks where the receiver will not reach them. The map moves the panel
    of number `panel`, or else the terminal, and `inside` marks where that can be.
    """

    plane: str
    across_m: Reals
    down_m: Reals
    position_m: Reals
    velocity_mps: Reals
    faint: Mask
    inside: Mask
    panel: int | None
    predicted: bool

    @property
    def served(self) -> float:
        """The share of the area in which a fix can be expected."""
        return float(np.isfinite(self._served_m).mean())

    def percentile_m(self, percent: float) -> float:
        """Of the position's figure over the area. It is infinite where no fix can be expected."""
        return float(np.percentile(self._served_m, percent, method="inverted_cdf"))

    @property
    def _served_m(self) -> Reals:
        figures_m = np.where(np.isnan(self.position_m) | self.faint, np.inf, self.position_m)
        return figures_m[self.inside] if self.inside.any() else np.full(1, np.inf)


def map_coverage(
    bounds: SiteBounds,
    plane: str = "xy",
    corners_m: Reals | None = None,
    points: int | None = None,
    panel: int | None = None,
) -> Coverage:
    """Move the terminal's start, or else one `panel`, over a `plane` through its place.

    The map runs between `corners_m` (2, 3), by default those of `extent_m`. What lies behind the
    scene's surfaces has no figure.
    """
    corners_m = extent_m(bounds) if corners_m is None else corners_m
    axes, marks_m = axes_of(plane), landmarks_m(bounds)
    moved = -1 if panel is None else 1 + panel
    point_m, fixed_m = marks_m[moved].copy(), np.delete(marks_m, moved, axis=0)
    predicted = bounds.has_multipath and panel is None
    points = points or (_FEW_POINTS if predicted or panel is not None else _MANY_POINTS)
    across_m, down_m = _cell_centres_m(corners_m[:, axes], points)
    figures = np.full((2, len(down_m), len(across_m)), np.nan)
    faint, inside = np.zeros((2, *figures.shape[1:]), bool)
    for row, column in np.ndindex(inside.shape):
        point_m[axes] = across_m[column], down_m[row]
        clear = np.linalg.norm(fixed_m - point_m, axis=1).min() > _CLEARANCE_M
        inside[row, column] = clear and bounds.scene.encloses(point_m).all()
        if inside[row, column] and (found := _feasibility_at(bounds, point_m, panel)):
            own = (median_figures if predicted else state_figures)(found.bound)
            figures[:, row, column] = own["position_m"], own["velocity_mps"]
            faint[row, column] = bool(found.warning)
    position_m, velocity_mps = figures
    return Coverage(
        plane, across_m, down_m, position_m, velocity_mps, faint, inside, panel, predicted
    )


def extent_m(bounds: SiteBounds, span_m: float | None = None) -> Reals:
    """(2, 3) the lowest and the highest corner of a map.

    That is a cube of `span_m` about the anchors and the terminal. Without a span it holds them with
    a margin, and reaches to the walls, the floor and the ceiling where the scene has them.
    """
    marks_m = landmarks_m(bounds)
    middle_m = (marks_m.min(axis=0) + marks_m.max(axis=0)) / 2
    half_m = (span_m or 2.5 * float(np.ptp(marks_m, axis=0).max())) / 2
    corners_m = np.array([middle_m - half_m, middle_m + half_m])
    for axis in () if span_m else range(3):
        square = [s for s in bounds.scene.every_surface if not np.delete(s.normal, axis).any()]
        lows_m = [surface.point_m[axis] for surface in square if surface.normal[axis] > 0]
        highs_m = [surface.point_m[axis] for surface in square if surface.normal[axis] < 0]
        low_m, high_m = corners_m[:, axis]
        corners_m[:, axis] = max(lows_m, default=low_m), min(highs_m, default=high_m)
    return corners_m


def landmarks_m(bounds: SiteBounds) -> Reals:
    """(P + 2, 3) the base station, each panel and the terminal."""
    panels_m = (site.panel_m for site in bounds.sites)
    return np.array([bounds.site.base_m, *panels_m, bounds.scene.position_at(0.0)])


def axes_of(plane: str) -> list[int]:
    """The numbers of a plane's two axes."""
    return ["xyz".index(name) for name in plane]


def _cell_centres_m(corners_m: Reals, points: int) -> list[Reals]:
    """Along each side of a rectangle (2, 2), of cells that are about square."""
    sides_m = corners_m[1] - corners_m[0]
    counts = np.maximum(np.rint(points * sides_m / sides_m.max()), 2)
    return [
        low_m + side_m * (np.arange(count) + 0.5) / count
        for low_m, side_m, count in zip(corners_m[0], sides_m, counts, strict=True)
    ]


def _feasibility_at(bounds: SiteBounds, point_m: Reals, panel: int | None) -> Feasibility | None:
    """With the terminal or a panel there. None where the configuration cannot have that panel."""
    if panel is None and bounds.has_multipath:
        return bounds.prediction(point_m)
    if panel is None:
        return bounds.feasibility(bounds.window(point_m))
    try:
        moved = bounds.with_panel_at(panel, point_m)
    except InputError:  # its focus is behind it
        return None
    return moved.feasibility(moved.window())
