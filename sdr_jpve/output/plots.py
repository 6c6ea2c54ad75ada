"""A saved run as one picture: its layout, and the charts of its fixes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.style import context

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, VELOCITY, Fix, Measurement, Status
from sdr_jpve.output.overlays import Truth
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
from sdr_jpve.output.site_plots import draw_maps, part_labels
from sdr_jpve.output.words import printable, sight_names, tally

MAX_DRAWN = 10_000
_COLUMNS = 3
_LONGEST_NAME = 16
_OVER_TIME = "status", "speed", "position", "velocity", "paths", "snr", "direction", "multipath"
# The suffix of a fix's keys, the entries of the true state, and the unit.
_ERRORS = {"position": ("m", POSITION, "m"), "velocity": ("mps", VELOCITY, "m/s")}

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
    paths = None
    if measurements is not None:
        measured, _ = _thinned(measurements)
        paths = PathCharts(sites, measured, truth)
    layout = _layout(config, paths)
    with context(["default", STYLE]):
        figure = Figure((13, 0.5 + 3.3 * len(layout)), layout="constrained")
        axes: dict[Any, Axes] = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
        times_s = column(good, "time_s")
        states = true_states(truth, times_s)
        draw_maps(axes["above"], axes["side"], sites, ["base station", *names[1:]], good, states)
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
        ConstrainedLayoutEngine().execute(figure)
        part_labels(axes["above"])
        part_labels(axes["side"])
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
    suffix, entries, unit = _ERRORS[name]
    expected = np.linalg.norm(column(fixes, f"{name}_std_{suffix}", 3), axis=1)
    axes.set(title=f"{name.capitalize()} error", ylabel=unit)
    if states is not None:
        errors = np.linalg.norm(column(fixes, f"{name}_{suffix}", 3) - states[:, entries], axis=1)
        draw_series(axes, times_s, errors, FIX, f"actual rms{_rms(errors, unit)}")
    draw_series(axes, times_s, expected, FAINT, f"reported{_rms(expected, unit)}", "_")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def _rms(values: Reals, unit: str) -> str:
    known = values[np.isfinite(values)]
    return f": {math.sqrt(np.mean(known**2)):.3g} {unit}" if len(known) else ""
