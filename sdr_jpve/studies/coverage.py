"""A map of the position and velocity bounds over a plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.style import context
from matplotlib.ticker import LogLocator, NullFormatter

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.records import POSITION, VELOCITY
from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.feasibility import Feasibility
from sdr_jpve.studies.style import INK, RED, STYLE

_NO_BOUND = "#d9d9d9"
_MAX_DECADES = 3
_TERMINAL_POINTS, _PANEL_POINTS = 60, 30  # along a side; a panel is built anew at each
_CLEARANCE_M = 2e-3
_NAME_STYLE: dict[str, Any] = {
    "textcoords": "offset points",
    "parse_math": False,
    "bbox": {"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0},
}


@dataclass(frozen=True, eq=False)
class Coverage:
    """Root bounds (rows, columns) at `down_m` by `across_m`; NaN where there is none.

    `plane` names the two axes, and `faint` marks where the receiver will not reach the bound.
    The map moves the panel of number `panel`, or else the terminal.
    """

    plane: str
    across_m: Reals
    down_m: Reals
    position_m: Reals
    velocity_mps: Reals
    faint: Mask
    panel: int | None


def map_coverage(
    bounds: SiteBounds,
    plane: str = "xy",
    span_m: float | None = None,
    points: int | None = None,
    panel: int | None = None,
) -> Coverage:
    """Move the terminal's start, or else one `panel`, over a square in `plane` through its place.

    The square is centred on the anchors and the terminal; by default it holds them with a margin.
    Whatever lies behind the scene's surfaces has no bound.
    """
    axes, marks_m = _axes_of(plane), _marks_m(bounds)
    moved = _moved_mark(panel)
    point_m = marks_m[moved].copy()
    fixed_m = np.delete(marks_m, moved, axis=0)
    points = points or (_TERMINAL_POINTS if panel is None else _PANEL_POINTS)
    span_m = span_m or 2.5 * float(np.ptp(marks_m, axis=0).max())
    steps_m = span_m * ((np.arange(points) + 0.5) / points - 0.5)
    across_m, down_m = (marks_m.min(axis=0) + marks_m.max(axis=0))[axes, None] / 2 + steps_m
    position_m, velocity_mps = np.full((2, points, points), np.nan)
    faint = np.zeros((points, points), bool)
    for row, column in np.ndindex(points, points):
        point_m[axes] = across_m[column], down_m[row]
        clear = np.linalg.norm(fixed_m - point_m, axis=1).min() > _CLEARANCE_M
        if not (clear and bounds.scene.encloses(point_m).all()):
            continue
        if found := _feasibility_at(bounds, point_m, panel):
            position_m[row, column] = found.bound.rms(POSITION)
            velocity_mps[row, column] = found.bound.rms(VELOCITY)
            faint[row, column] = bool(found.warning)
    return Coverage(plane, across_m, down_m, position_m, velocity_mps, faint, panel)


def plot_coverage(bounds: SiteBounds, coverage: Coverage) -> Figure:
    """The maps side by side, with the anchors and the scene's terminal."""
    axes, marks_m = _axes_of(coverage.plane), _marks_m(bounds)
    maps = [("Position", "m", coverage.position_m), ("Velocity", "m/s", coverage.velocity_mps)]
    maps = maps[:1] if bounds.config.stepped else maps
    with context(STYLE):
        figure = Figure((10, 4.9))
        plots = figure.subplots(1, len(maps), squeeze=False)[0]
        for plot, (name, unit, values) in zip(plots, maps, strict=True):
            _draw_map(plot, coverage, values, f"{name} bound ({unit})")
            for label, marker, points_m in (
                ("Base station", "^", marks_m[:1]),
                ("RIS", "s", marks_m[1:-1]),
                ("The scene's terminal", "o", marks_m[-1:]),
            ):
                plot.plot(*points_m.T[axes], marker, ms=8, mfc="white", mec=INK, label=label)
            for ris, point_m in zip(bounds.config.panels, marks_m[1:-1], strict=True):
                place = tuple(point_m[axes])
                plot.annotate(ris.name, place, (7, 7), **_NAME_STYLE)
        handles = [
            *plot.get_legend_handles_labels()[0],
            Patch(facecolor=_NO_BOUND, label="No bound"),
            Patch(fill=False, hatch="///", edgecolor=RED, label="Out of the receiver's reach"),
        ]
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
        figure.suptitle(_title(bounds, coverage), parse_math=False)
    return figure


def _feasibility_at(bounds: SiteBounds, point_m: Reals, panel: int | None) -> Feasibility | None:
    """With the terminal or a panel there. None where the configuration cannot have that panel."""
    if panel is None:
        return bounds.feasibility(bounds.window(point_m))
    try:
        moved = bounds.with_panel_at(panel, point_m)
    except InputError:  # its focus is behind it
        return None
    return moved.feasibility(moved.window())


def _title(bounds: SiteBounds, coverage: Coverage) -> str:
    (held,) = {0, 1, 2} - set(_axes_of(coverage.plane))
    plane = f"{'xyz'[held]} = {_marks_m(bounds)[_moved_mark(coverage.panel), held]:g} m"
    if coverage.panel is None:
        return (
            f"Bounds for a terminal that starts in the plane {plane}, "
            "at the scene's velocity and noise level"
        )
    name = bounds.config.panels[coverage.panel].name
    ris = f'"{name}"' if name else "the RIS"
    return f"Bounds for the scene's terminal, with {ris} put anywhere in the plane {plane}"


def _marks_m(bounds: SiteBounds) -> Reals:
    """(P + 2, 3) the base station, each panel and the terminal."""
    panels_m = (site.panel_m for site in bounds.sites)
    return np.array([bounds.site.base_m, *panels_m, bounds.scene.position_at(0.0)])


def _moved_mark(panel: int | None) -> int:
    return -1 if panel is None else 1 + panel


def _draw_map(plot: Axes, coverage: Coverage, values: Reals, title: str) -> None:
    grid_m = coverage.across_m, coverage.down_m
    x_name, y_name = coverage.plane[0], coverage.plane[1]
    plot.set(title=title, xlabel=f"{x_name} (m)", ylabel=f"{y_name} (m)", aspect="equal")
    plot.set(facecolor=_NO_BOUND, xlim=grid_m[0][[0, -1]], ylim=grid_m[1][[0, -1]])
    plot.grid(False)
    if np.isnan(values).all():
        return
    least = np.nanmin(values)
    scale = LogNorm(
        least, np.clip(np.nanpercentile(values, 98), 2 * least, least * 10**_MAX_DECADES)
    )
    mesh = plot.pcolormesh(*grid_m, values, norm=scale, cmap="viridis_r", rasterized=True)
    ticks = LogLocator(subs=(1, 2, 5))
    bar = plot.figure.colorbar(mesh, ax=plot, extend="max", ticks=ticks, format="%g", shrink=0.85)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    if coverage.faint.any():
        with context({"hatch.color": RED}):
            plot.contourf(*grid_m, coverage.faint, [0.5, 1.5], colors="none", hatches=["///"])


def _axes_of(plane: str) -> list[int]:
    return ["xyz".index(name) for name in plane]
