"""A saved run as one picture: its layout, and the charts of its fixes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.style import context

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, VELOCITY, Fix, Measurement, Status
from sdr_jpve.output.ellipse import SCALE_95, principal_axes
from sdr_jpve.output.overlays import Truth, side_axis
from sdr_jpve.output.path_plots import PathCharts
from sdr_jpve.output.plot_style import (
    FAINT,
    FIX,
    SIGHTS,
    STYLE,
    column,
    draw_series,
    draw_truth,
    true_states,
)
from sdr_jpve.output.words import printable, sight_names, tally

MAX_DRAWN = 10_000
_ELLIPSES = 12
_COLUMNS = 3
_LONGEST_NAME = 16
_OVER_TIME = "status", "speed", "position", "velocity", "paths", "snr", "direction", "multipath"

_Record = TypeVar("_Record", Fix, Measurement)


def plot_run(
    config: Config,
    fixes: Iterable[Fix],
    measurements: Iterable[Measurement] | None = None,
    truth: Truth | None = None,
) -> Figure:
    """The site and track, speed, errors and statuses; and with measurements, the paths.

    A long run is thinned evenly to at most `MAX_DRAWN` records. Counts are of the whole run.
    """
    sites = Site.of_every_panel(config)
    names = [
        n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in sight_names(config)
    ]
    drawn, counts = _thinned(fixes)
    good = [fix for fix in drawn if fix.good]
    paths = None if measurements is None else PathCharts(sites, _thinned(measurements)[0], truth)
    layout = _layout(config, paths)
    with context(["default", STYLE]):
        figure = Figure((13, 0.5 + 3.3 * len(layout)), layout="constrained")
        axes: dict[Any, Axes] = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
        times_s = column(good, "time_s")
        states = true_states(truth, times_s)
        for name, title, plane in (
            ("above", "From above", [0, 1]),
            ("side", "From the side", [side_axis(sites), 2]),
        ):
            _draw_track(axes[name], title, plane, good, states)
            _draw_anchors(axes[name], plane, sites, names, good)
        _draw_statuses(axes["status"], drawn, counts)
        _draw_left_out(axes["status"], good, config, names)
        _draw_error(axes["position"], "position", good, times_s, states)
        if not config.stepped:
            _draw_speed(axes["speed"], good, times_s, states)
            _draw_error(axes["velocity"], "velocity", good, times_s, states)
        if paths:
            paths.draw(axes)
            _name_colours(figure, names)
        for name, chart in axes.items():
            if name in _OVER_TIME:
                chart.set_xlabel("time, s")
                if name != "status":
                    chart.sharex(axes["status"])
            _finish(chart, "no velocity" if good and name in ("speed", "velocity") else "nothing")
        num_good = counts[Status.OK] + counts[Status.POSITION_ONLY]
        title = f"{printable(config.name) or 'sdr-jpve'}: {num_good:,} good"
        title += f" {'fix' if num_good == 1 else 'fixes'} of {counts.total():,}"
        title += f", of which {len(drawn):,} are drawn" if len(drawn) < counts.total() else ""
        figure.suptitle(title, x=0.005, ha="left", size=13, weight="bold")
    return figure


def _layout(config: Config, paths: PathCharts | None) -> list[list[str]]:
    """The names of the charts, row by row. The last one fills its row."""
    names = ["above", "side", "status"]
    names += ["position"] if config.stepped else ["speed", "position", "velocity"]
    if paths:
        names += ["paths", "snr"]
        names += [] if config.stepped and paths.has_multipath else ["direction"]
        names += ["rays", "multipath", "arrivals"] if paths.has_multipath else []
    names += names[-1:] * (-len(names) % _COLUMNS)
    return [names[first : first + _COLUMNS] for first in range(0, len(names), _COLUMNS)]


def _finish(chart: Axes, if_empty: str) -> None:
    if not any(np.size(line.get_xydata()) for line in chart.lines):
        chart.set_yticks([])
        chart.annotate(f"{if_empty} to show", (0.5, 0.5), xycoords="axes fraction", ha="center")
    elif chart.get_legend_handles_labels()[0]:
        legend = chart.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
        legend.set_in_layout(False)  # a long one must not narrow the charts
        for sample in legend.get_lines():
            sample.set_markersize(7)


def _name_colours(figure: Figure, names: Sequence[str]) -> None:
    patches = [Line2D([], [], ls="", marker="s", ms=8, color=c) for c in SIGHTS[: len(names)]]
    # After a space, since matplotlib drops a label that starts with an underscore.
    labels = [f" {name}" for name in names]
    figure.legend(patches, labels, loc="outside lower center", ncols=len(names), fontsize=10)


def _thinned(records: Iterable[_Record]) -> tuple[list[_Record], Counter[str]]:
    """Every nth record, with n doubled as needed; and the count of every status."""
    kept: list[_Record] = []
    counts: Counter[str] = Counter()
    stride = 1
    for index, record in enumerate(records):
        counts[record.status] += 1
        if index % stride == 0:
            kept.append(record)
        if len(kept) > MAX_DRAWN:
            kept, stride = kept[::2], 2 * stride
    return kept, counts


def _draw_track(
    axes: Axes, title: str, plane: list[int], fixes: list[Fix], states: Reals | None
) -> None:
    across, up = plane
    axes.set(title=title, xlabel=f"{'xyz'[across]}, m", ylabel=f"{'xyz'[up]}, m")
    axes.set_aspect("equal", adjustable="datalim")
    label = "fixes, with 95% ellipses" if fixes and up == 1 else None
    axes.plot(*column(fixes, "position_m", 3)[:, plane].T, ".", color=FIX, label=label)
    for fix in fixes[:: -(len(fixes) // _ELLIPSES + 1)]:
        if fix.position_m is not None and fix.covariance is not None:
            major_m, minor_m, angle_rad = principal_axes(fix.covariance[np.ix_(plane, plane)])
            sizes_m = 2 * SCALE_95 * major_m, 2 * SCALE_95 * minor_m
            centre_m = tuple(fix.position_m[plane])
            axes.add_patch(
                Ellipse(centre_m, *sizes_m, angle=math.degrees(angle_rad), color=FIX, alpha=0.15)
            )
    if states is not None:
        draw_truth(axes, states[:, across], states[:, up], "truth" if up == 1 else None)


def _draw_anchors(
    axes: Axes, plane: list[int], sites: Sequence[Site], names: list[str], fixes: list[Fix]
) -> None:
    points_m = np.array([sites[0].base_m, *(site.panel_m for site in sites)])[:, plane]
    # Each label goes on the side away from the track.
    _, middle_m = (column(fixes, "position_m", 3)[:, plane] if fixes else points_m).mean(0)
    for sight, (point_m, name) in enumerate(
        zip(points_m, ["base station", *names[1:]], strict=True)
    ):
        colour, rise = SIGHTS[sight], 11 if point_m[1] >= middle_m else -12
        axes.plot(*point_m, "s" if sight else "^", color=colour, markersize=8)
        # Room for the label. Margins are given up to keep the scales equal.
        axes.update_datalim(point_m + np.outer([-0.2, 0.2], [sites[0].baseline_m] * 2))
        offset: dict[str, Any] = {"xytext": (0, rise), "textcoords": "offset points"}
        axes.annotate(name, tuple(point_m), color=colour, ha="center", va="center", **offset)


def _draw_statuses(axes: Axes, fixes: list[Fix], counts: Counter[str]) -> None:
    axes.set(title="Status of each fix", yticks=[])
    for status in Status:
        if counts[status]:
            having = [fix for fix in fixes if fix.status is status]
            colour = FIX if having and having[0].good else "#96a2b4"
            _add_row(axes, tally({status: counts[status]}), having, colour)


def _draw_left_out(axes: Axes, fixes: list[Fix], config: Config, names: list[str]) -> None:
    for sight, ris in enumerate(config.panels, 1):
        if without := [fix for fix in fixes if ris.name in fix.left_out]:
            _add_row(axes, f"without {names[sight]}", without, SIGHTS[sight])


def _add_row(axes: Axes, label: str, fixes: list[Fix], colour: str) -> None:
    labels = [*(text.get_text() for text in axes.get_yticklabels()), label]
    row = len(labels) - 1
    axes.plot(column(fixes, "time_s"), [row] * len(fixes), "|", color=colour, ms=12, mew=2)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(row + 0.5, -0.5)


def _draw_speed(axes: Axes, fixes: list[Fix], times_s: Reals, states: Reals | None) -> None:
    axes.set(title="Speed", ylabel="m/s")
    speeds_mps = np.linalg.norm(column(fixes, "velocity_mps", 3), axis=1)
    draw_series(axes, times_s, speeds_mps, FIX, "fixes")
    if states is not None:
        draw_truth(axes, times_s, np.linalg.norm(states[:, VELOCITY], axis=1), "truth")


def _draw_error(
    axes: Axes, name: str, fixes: list[Fix], times_s: Reals, states: Reals | None
) -> None:
    key, entries, unit = ("m", POSITION, "m") if name == "position" else ("mps", VELOCITY, "m/s")
    expected = np.linalg.norm(column(fixes, f"{name}_std_{key}", 3), axis=1)
    axes.set(title=f"{name.capitalize()} error", ylabel=unit)
    if states is not None:
        errors = np.linalg.norm(column(fixes, f"{name}_{key}", 3) - states[:, entries], axis=1)
        draw_series(axes, times_s, errors, FIX, f"actual{_rms(errors)}")
    draw_series(axes, times_s, expected, FAINT, f"expected{_rms(expected)}", "_")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _rms(values: Reals) -> str:
    known = values[np.isfinite(values)]
    return f": {math.sqrt(np.mean(known**2)):.3g} rms" if len(known) else ""
