"""The figures of a site: its map, and the places for a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.style import context
from matplotlib.ticker import LogLocator, NullFormatter

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.coverage import Coverage, axes_of, extent_m, landmarks_m
from sdr_jpve.studies.placement import Placement
from sdr_jpve.studies.style import INK, RED, STYLE

_NO_FIGURE, _COLOURS = "#d9d9d9", "viridis_r"
_MAX_DECADES = 3
_NUMBERED = 3  # of the best places
_MARGIN = 0.04  # of a map's width, so that the marks on its walls show whole
_MARKERS = {"Base station": "^", "Panel": "s", "The scene's terminal": "o"}
_MARK_STYLE: dict[str, Any] = {"ls": "", "ms": 8, "mfc": "white", "mec": INK}
_NAME_STYLE: dict[str, Any] = {
    "textcoords": "offset points",
    "parse_math": False,
    "bbox": {"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0},
}


def plot_coverage(bounds: SiteBounds, coverage: Coverage) -> Figure:
    """The maps side by side, with the anchors and the scene's terminal."""
    maps = [("position", "m", coverage.position_m), ("velocity", "m/s", coverage.velocity_mps)]
    maps = maps[:1] if bounds.config.stepped else maps
    with context(STYLE):
        figure = Figure((10 if len(maps) > 1 else 7, 4.9))
        plots = figure.subplots(1, len(maps), squeeze=False)[0]
        for plot, (name, unit, values) in zip(plots, maps, strict=True):
            words = f"Median {name} error" if coverage.predicted else f"{name.title()} bound"
            _draw_map(plot, coverage, values, f"{words} ({unit})")
            _draw_landmarks(plot, bounds, coverage.plane)
        _add_legend(figure, coverage)
        figure.suptitle(_title(bounds, coverage), parse_math=False)
    return figure


def plot_placements(bounds: SiteBounds, ranked: Sequence[Placement], best: Coverage) -> Figure:
    """Every place of a panel by its error, beside the map that the `best` one gives."""
    name, medians_m = _name(bounds, ranked[0].panel), np.array([one.median_m for one in ranked])
    places_m, fixed = np.array([one.position_m[:2] for one in ranked]), np.isfinite(medians_m)
    corners_m = extent_m(bounds)[:, :2]
    with context(STYLE):
        figure = Figure((10, 4.9))
        plan, mapped = figure.subplots(1, 2)
        _set_frame(plan, "xy", corners_m, "Each place's median error over the area (m)")
        plan.add_patch(Rectangle(tuple(corners_m[0]), *np.ptp(corners_m, axis=0), fill=False))
        dots: dict[str, Any] = {"s": 130, "edgecolors": INK, "linewidths": 0.5, "zorder": 2}
        plan.scatter(*places_m[~fixed].T, color=_NO_FIGURE, **dots)
        if fixed.any():
            colours = {"c": medians_m[fixed], "norm": _scale(medians_m[fixed]), "cmap": _COLOURS}
            _add_bar(plan, plan.scatter(*places_m[fixed].T, **colours, **dots))
        for rank, place_m in enumerate(places_m[fixed][:_NUMBERED], 1):
            plan.text(*place_m, str(rank), ha="center", va="center_baseline", weight="bold")
        _draw_landmarks(plan, bounds, "xy", without=ranked[0].panel)
        _draw_map(mapped, best, best.position_m, "Median position error with place 1 (m)")
        _draw_landmarks(mapped, ranked[0].bounds, best.plane)
        _add_legend(figure, best)
        figure.suptitle(f"Places on the walls for {name}, {_conditions(bounds)}", parse_math=False)
    return figure


def _title(bounds: SiteBounds, coverage: Coverage) -> str:
    (held,) = {0, 1, 2} - set(axes_of(coverage.plane))
    moved_m = landmarks_m(bounds)[-1 if coverage.panel is None else 1 + coverage.panel]
    plane = f"{'xyz'[held]} = {moved_m[held]:g} m"
    if coverage.predicted:
        return f"A first fix at {plane}, {_conditions(bounds)}"
    if coverage.panel is None:
        return (
            f"Bounds for a terminal that starts in the plane {plane}, "
            "at the scene's velocity and noise level"
        )
    name = _name(bounds, coverage.panel)
    return f"Bounds for the scene's terminal, with {name} put anywhere in the plane {plane}"


def _conditions(bounds: SiteBounds) -> str:
    config = bounds.config
    stated = config.base_station.position_std_m or any(
        ris.position_std_m or ris.orientation_std_deg for ris in config.panels
    )
    return f"with multipath and {'the stated errors of the' if stated else 'an exact'} survey"


def _name(bounds: SiteBounds, panel: int) -> str:
    name = bounds.config.panels[panel].name
    return f'"{name}"' if name else "the panel"


def _draw_landmarks(plot: Axes, bounds: SiteBounds, plane: str, without: int | None = None) -> None:
    base_m, *panels_m, terminal_m = landmarks_m(bounds)[:, axes_of(plane)]
    base, panel, terminal = _MARKERS.values()
    plot.plot(*base_m, marker=base, **_MARK_STYLE)
    plot.plot(*terminal_m, marker=terminal, **_MARK_STYLE)
    for number, (ris, point_m) in enumerate(zip(bounds.config.panels, panels_m, strict=True)):
        if number != without:
            plot.plot(*point_m, marker=panel, **_MARK_STYLE)
            # The name goes toward the middle, where it stays inside the map.
            right, up = point_m < np.mean([plot.get_xlim(), plot.get_ylim()], axis=1)
            ha, va = "left" if right else "right", "bottom" if up else "top"
            offset = (7 if right else -7, 7 if up else -7)
            plot.annotate(ris.name, tuple(point_m), offset, ha=ha, va=va, **_NAME_STYLE)


def _add_legend(figure: Figure, coverage: Coverage) -> None:
    handles = [
        *(
            Line2D([], [], marker=own, label=label, **_MARK_STYLE)
            for label, own in _MARKERS.items()
        ),
        Patch(facecolor=_NO_FIGURE, label="No fix" if coverage.predicted else "No bound"),
    ]
    if not coverage.predicted:
        handles += [
            Patch(fill=False, hatch="///", edgecolor=RED, label="Out of the receiver's reach")
        ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))


def _draw_map(plot: Axes, coverage: Coverage, values: Reals, title: str) -> None:
    grid_m = coverage.across_m, coverage.down_m
    corners_m = np.transpose([[1.5 * m[0] - 0.5 * m[1], 1.5 * m[-1] - 0.5 * m[-2]] for m in grid_m])
    _set_frame(plot, coverage.plane, corners_m, title)
    sides_m = np.ptp(corners_m, axis=0)
    plot.add_patch(Rectangle(tuple(corners_m[0]), *sides_m, color=_NO_FIGURE, lw=0, zorder=0))
    if coverage.predicted:  # an error that the receiver would refuse is none to expect
        values = np.where(coverage.faint, np.nan, values)
    if np.isnan(values).all():
        return
    mesh = plot.pcolormesh(*grid_m, values, norm=_scale(values), cmap=_COLOURS, rasterized=True)
    _add_bar(plot, mesh)
    if coverage.faint.any() and not coverage.predicted:
        with context({"hatch.color": RED}):
            plot.contourf(*grid_m, coverage.faint, [0.5, 1.5], colors="none", hatches=["///"])


def _set_frame(plot: Axes, plane: str, corners_m: Reals, title: str) -> None:
    margin_m = _MARGIN * np.ptp(corners_m, axis=0).max()
    across_m, down_m = np.transpose(corners_m + margin_m * np.array([[-1], [1]]))
    plot.set(title=title, xlabel=f"{plane[0]} (m)", ylabel=f"{plane[1]} (m)", aspect="equal")
    plot.set(xlim=across_m, ylim=down_m)
    plot.grid(False)


def _scale(values: Reals) -> LogNorm:
    least, high = np.nanpercentile(values, [0, 98])
    return LogNorm(least, np.clip(high, 2 * least, least * 10**_MAX_DECADES))


def _add_bar(plot: Axes, colours: ScalarMappable) -> None:
    low, high = colours.get_clim()
    ticks = LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 7) if high < 10 * low else (1, 2, 5))
    bar = plot.figure.colorbar(
        colours, ax=plot, extend="max", ticks=ticks, format="%g", shrink=0.85
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
