"""A map of the position and velocity bounds over a plane."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.style import context
from matplotlib.ticker import LogLocator, NullFormatter

from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.records import POSITION, VELOCITY
from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.style import INK, RED, STYLE

_NO_BOUND = "#d9d9d9"
_MAX_DECADES = 3


@dataclass(frozen=True, eq=False)
class Coverage:
    """Root bounds (rows, columns) at `down_m` by `across_m`; NaN where there is none.

    `plane` names the two axes, and `faint` marks where the receiver will not reach the bound.
    """

    plane: str
    across_m: Reals
    down_m: Reals
    position_m: Reals
    velocity_mps: Reals
    faint: Mask


def map_coverage(
    bounds: SiteBounds, plane: str = "xy", span_m: float | None = None, points: int = 60
) -> Coverage:
    """Move the terminal's start over a square in `plane`, through the scene's position.

    The square is centred on the anchors and the terminal; by default it holds them with a margin.
    """
    axes = _axes_of(plane)
    start_m = np.array(bounds.scene.position_m)
    marks_m = np.array([bounds.site.base_m, bounds.site.panel_m, start_m])
    span_m = span_m or 2.5 * float(np.ptp(marks_m, axis=0).max())
    steps_m = span_m * ((np.arange(points) + 0.5) / points - 0.5)
    across_m, down_m = (marks_m.min(axis=0) + marks_m.max(axis=0))[axes, None] / 2 + steps_m
    figures, faint = np.full((2, points, points), np.nan), np.zeros((points, points), bool)
    for row, column in np.ndindex(points, points):
        start_m[axes] = across_m[column], down_m[row]
        if min(math.dist(start_m, anchor_m) for anchor_m in marks_m[:2]) > 1e-3:
            verdict = bounds.verdict(bounds.window(start_m))
            figures[:, row, column] = verdict.bound.rms(POSITION), verdict.bound.rms(VELOCITY)
            faint[row, column] = bool(verdict.warning)
    return Coverage(plane, across_m, down_m, figures[0], figures[1], faint)


def plot_coverage(bounds: SiteBounds, coverage: Coverage) -> Figure:
    """Both maps side by side, with the anchors and the scene's terminal."""
    site, axes = bounds.site, _axes_of(coverage.plane)
    start_m = np.array(bounds.scene.position_m)
    with context(STYLE):
        figure = Figure((10, 4.9))
        maps = ("Position", "m", coverage.position_m), ("Velocity", "m/s", coverage.velocity_mps)
        for plot, (name, unit, values) in zip(figure.subplots(1, 2), maps, strict=True):
            _draw_map(plot, coverage, values, f"{name} bound ({unit})")
            for label, marker, point_m in (
                ("Base station", "^", site.base_m),
                ("Panel", "s", site.panel_m),
                ("The scene's terminal", "o", start_m),
            ):
                plot.plot(*point_m[axes], marker, ms=8, mfc="white", mec=INK, label=label)
        handles = [
            *plot.get_legend_handles_labels()[0],
            Patch(facecolor=_NO_BOUND, label="Unobservable"),
            Patch(fill=False, hatch="///", edgecolor=RED, label="Out of the receiver's reach"),
        ]
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
        held = 3 - sum(axes)
        figure.suptitle(
            f"Bounds for a terminal that starts in the plane {'xyz'[held]} = {start_m[held]:g} m, "
            "at the scene's velocity and noise level"
        )
    return figure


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
    mesh = plot.pcolormesh(*grid_m, values, norm=scale, cmap="viridis_r")
    ticks = LogLocator(subs=(1, 2, 5))
    bar = plot.figure.colorbar(mesh, ax=plot, extend="max", ticks=ticks, format="%g", shrink=0.85)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    if coverage.faint.any():
        with context({"hatch.color": RED}):
            plot.contourf(*grid_m, coverage.faint, [0.5, 1.5], colors="none", hatches=["///"])


def _axes_of(plane: str) -> list[int]:
    return ["xyz".index(name) for name in plane]
