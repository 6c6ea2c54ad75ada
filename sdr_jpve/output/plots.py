"""A saved run as one picture."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.style import context

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECTION_X,
    DIRECTION_Y,
    MEASUREMENT_SIZE,
    POSITION,
    VELOCITY,
    Fix,
    Measurement,
    Status,
)
from sdr_jpve.output.ellipse import SCALE_95, principal_axes
from sdr_jpve.output.overlays import Truth, panel_excess_m, side_axis
from sdr_jpve.output.words import printable, tally

MAX_DRAWN = 10_000
_ELLIPSES = 12

_FIX, _TRUTH, _BASE, _PANEL, _ECHO = "#1668dc", "#1b2430", "#d95f02", "#0b8f6b", "#a644b8"
_STYLE = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.edgecolor": "#96a2b4",
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlepad": 19,  # room for the legend
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "figure.constrained_layout.h_pad": 0.1,
    "grid.color": "#e4e8ee",
    "legend.borderaxespad": 0,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.handlelength": 1,
    "legend.handletextpad": 0.4,
    "lines.linewidth": 1,
    "lines.markersize": 4,
}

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
    site = Site.from_config(config)
    drawn, counts = _thinned(fixes)
    good = [fix for fix in drawn if fix.good]
    layout = [["above", "side", "status"], ["speed", "position", "velocity"]]
    layout += [] if measurements is None else [["paths", "snr", "direction"]]
    with context(["default", _STYLE]):
        figure = Figure((13, 0.5 + 3.3 * len(layout)), layout="constrained")
        axes: dict[Any, Axes] = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
        times_s = _column(good, "time_s")
        states = _true_states(truth, times_s)
        _draw_site(axes["above"], "From above", [0, 1], site, drawn, states)
        _draw_site(axes["side"], "From the side", [side_axis(site), 2], site, drawn, states)
        _draw_statuses(axes["status"], drawn, counts)
        _draw_motion(axes, good, times_s, states)
        if measurements is not None:
            _draw_measurements(axes, site, _thinned(measurements)[0], truth)
        for name, panel in axes.items():
            if name not in ("above", "side"):
                panel.set_xlabel("time, s")
                if name != "status":
                    panel.sharex(axes["status"])
            if panel.get_legend_handles_labels()[0]:
                legend = panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
                for sample in legend.get_lines():
                    sample.set_markersize(7)
        num_good = counts[Status.OK] + counts[Status.POSITION_ONLY]
        title = f"{printable(config.name) or 'sdr-jpve'}: {num_good:,} good fixes"
        title += f" of {counts.total():,}"
        title += f", of which {len(drawn):,} are drawn" if len(drawn) < counts.total() else ""
        figure.suptitle(title, x=0.005, ha="left", size=13, weight="bold", parse_math=False)
    return figure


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


def _column(records: Sequence[object], name: str, *shape: int) -> Reals:
    """(N, *shape) an attribute of each record, with NaN for None."""
    column = np.full((len(records), *shape), np.nan)
    for row, record in enumerate(records):
        if (value := getattr(record, name)) is not None:
            column[row] = value
    return column


def _true_states(truth: Truth | None, times_s: Reals) -> Reals | None:
    if truth is None or not len(times_s):
        return None
    return np.array([truth(time_s) for time_s in times_s])


def _draw_site(
    axes: Axes, title: str, plane: list[int], site: Site, fixes: list[Fix], states: Reals | None
) -> None:
    across, up = plane
    axes.set(title=title, xlabel=f"{'xyz'[across]}, m", ylabel=f"{'xyz'[up]}, m")
    axes.set_aspect("equal", adjustable="datalim")
    side = 1 if site.base_m[up] >= site.panel_m[up] else -1
    for name, point_m, marker, colour, rise in (
        ("base station", site.base_m, "^", _BASE, 11 * side),
        ("panel", site.panel_m, "s", _PANEL, -12 * side),
    ):
        axes.plot(*point_m[plane], marker, color=colour, markersize=8)
        # Room for the label. Margins are given up to keep the scales equal.
        axes.update_datalim(point_m[plane] + np.outer([-0.2, 0.2], [site.baseline_m] * 2))
        offset: dict[str, Any] = {"xytext": (0, rise), "textcoords": "offset points"}
        axes.annotate(name, tuple(point_m[plane]), color=colour, ha="center", va="center", **offset)
    good = [fix for fix in fixes if fix.good]
    label = "fixes, with 95% ellipses" if good and up == 1 else None
    axes.plot(*_column(good, "position_m", 3)[:, plane].T, ".", color=_FIX, label=label)
    for fix in good[:: -(len(good) // _ELLIPSES + 1)]:
        if fix.position_m is not None and fix.covariance is not None:
            major_m, minor_m, angle_rad = principal_axes(fix.covariance[np.ix_(plane, plane)])
            sizes_m = 2 * SCALE_95 * major_m, 2 * SCALE_95 * minor_m
            centre_m = tuple(fix.position_m[plane])
            axes.add_patch(
                Ellipse(centre_m, *sizes_m, angle=math.degrees(angle_rad), color=_FIX, alpha=0.15)
            )
    if states is not None:
        axes.plot(*states[:, plane].T, color=_TRUTH, lw=0.7, label="truth" if up == 1 else None)


def _draw_statuses(axes: Axes, fixes: list[Fix], counts: Counter[str]) -> None:
    present = [status for status in Status if counts[status]]
    for row, status in enumerate(present):
        having = [fix for fix in fixes if fix.status is status]
        colour = _FIX if having and having[0].good else "#96a2b4"
        axes.plot(_column(having, "time_s"), [row] * len(having), "|", color=colour, ms=12, mew=2)
    axes.set_yticks(range(len(present)), [tally({status: counts[status]}) for status in present])
    axes.set(title="Status of each fix", ylim=(max(len(present), 1) - 0.5, -0.5))


def _draw_motion(
    axes: dict[str, Axes], fixes: list[Fix], times_s: Reals, states: Reals | None
) -> None:
    speeds_mps = np.linalg.norm(_column(fixes, "velocity_mps", 3), axis=1)
    axes["speed"].set(title="Speed", ylabel="m/s")
    _draw_series(axes["speed"], times_s, speeds_mps, _FIX, "fixes")
    if states is not None:
        _draw_truth(axes["speed"], times_s, np.linalg.norm(states[:, VELOCITY], axis=1), "truth")
    for name, key, entries, unit in (
        ("position", "m", POSITION, "m"),
        ("velocity", "mps", VELOCITY, "m/s"),
    ):
        panel = axes[name]
        expected = np.linalg.norm(_column(fixes, f"{name}_std_{key}", 3), axis=1)
        panel.set(title=f"{name.capitalize()} error", ylabel=unit)
        if states is not None:
            errors = np.linalg.norm(_column(fixes, f"{name}_{key}", 3) - states[:, entries], axis=1)
            _draw_series(panel, times_s, errors, _FIX, f"actual{_rms(errors, unit)}")
        _draw_series(panel, times_s, expected, "#5d6979", f"expected{_rms(expected, unit)}", "_")
        panel.set_ylim(bottom=0)
    for name in "speed", "position", "velocity":
        if not axes[name].lines:
            axes[name].set_yticks([])
            words = "no velocity" if fixes else "no good fix"
            axes[name].annotate(words, (0.5, 0.5), xycoords="axes fraction", ha="center")


def _draw_measurements(
    axes: dict[str, Axes], site: Site, measurements: list[Measurement], truth: Truth | None
) -> None:
    times_s = _column(measurements, "time_s")
    values = _column(measurements, "values", MEASUREMENT_SIZE)
    paths, snr, direction = axes["paths"], axes["snr"], axes["direction"]

    paths.set(title="Paths and echoes", ylabel="length beyond the direct path, m")
    excess_m = np.array([panel_excess_m(measurement, site) for measurement in measurements])
    echoes = np.reshape([(m.time_s, e.excess_m) for m in measurements for e in m.echoes], (-1, 2))
    _draw_series(paths, times_s, 0 * values[:, DIRECT_RANGE], _BASE, "direct")
    _draw_series(paths, times_s, excess_m, _PANEL, "panel")
    _draw_series(paths, echoes[:, 0], echoes[:, 1], _ECHO, "echoes", "x")

    snr.set(title="SNR in one grid cell", ylabel="dB")
    _draw_series(snr, times_s, _column(measurements, "direct_snr_db"), _BASE, "direct")
    _draw_series(snr, times_s, _column(measurements, "panel_snr_db"), _PANEL, "panel")

    direction.set(title="Direction from the panel", ylabel="direction cosine", ylim=(-1.05, 1.05))
    _draw_series(direction, times_s, values[:, DIRECTION_X], _PANEL, "along its x")
    _draw_series(direction, times_s, values[:, DIRECTION_Y], "#8ccfb9", "along its y")
    if (states := _true_states(truth, times_s)) is not None:
        directions = np.array([site.direction(state[POSITION]) for state in states])
        _draw_truth(direction, times_s, directions[:, 0], "truth")
        _draw_truth(direction, times_s, directions[:, 1], None)


def _draw_series(
    axes: Axes, times_s: Reals, values: Reals, colour: str, label: str, marker: str = "."
) -> None:
    # Marks, not lines, so that an outage shows as one.
    if np.isfinite(values).any():
        size = 6 if len(values) < 200 else 2.5
        axes.plot(times_s, values, marker, color=colour, markersize=size, label=label)


def _draw_truth(axes: Axes, times_s: Reals, values: Reals, label: str | None) -> None:
    axes.plot(times_s, values, color=_TRUTH, linewidth=0.7, label=label)


def _rms(values: Reals, unit: str) -> str:
    known = values[np.isfinite(values)]
    return f": {math.sqrt(np.mean(known**2)):.3g} {unit} rms" if len(known) else ""
