"""A study's rows as a figure: markers for RMSE, and lines for bounds."""

import math
import textwrap
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.style import context
from matplotlib.ticker import LogLocator, NullFormatter

from sdr_jpve.studies import channel_trials as channel
from sdr_jpve.studies import state_trials as state
from sdr_jpve.studies.catalog import Study
from sdr_jpve.studies.style import BLUE, GREEN, INK, ORANGE, PURPLE, RED, SKY, STYLE

_Rows = list[dict[str, Any]]

_X_LABELS = {
    "snr_db": "SNR (dB)",
    "snapshots": "Snapshots, 0.2 s apart",
    "r": "$r$ (15$r$ m from the panel, at 5$r$ m/s)",
    "added_power_dbm": "Added power (dBm)",
}
_TITLES_AND_UNITS = {
    "direct_range_m": ("Direct pseudorange $d_1$", "m"),
    "panel_range_m": ("Panel pseudorange $d_2$", "m"),
    "direct_rate_mps": ("Direct rate $r_1$", "m/s"),
    "panel_rate_mps": ("Panel rate $r_2$", "m/s"),
    "azimuth_rad": ("Azimuth", "rad"),
    "elevation_rad": ("Elevation", "rad"),
    "position_m": ("Position", "m"),
    "velocity_mps": ("Velocity", "m/s"),
    "clock_bias_s": ("Clock bias", "s"),
    "clock_drift_ppm": ("Clock drift", "ppm"),
}


class _Look(NamedTuple):
    colour: str
    marker: str
    bound: str = ""  # one method of each model draws its bound, under this name
    dashes: str = "-"


_LOOKS = {
    channel.TENSOR_COARSE: _Look(SKY, "v"),
    channel.TENSOR_REFINED: _Look(BLUE, "o", "Bound, scan codebook"),
    channel.SEARCH_REFINED: _Look(INK, "+"),
    channel.MODE_WISE: _Look(GREEN, "^"),
    channel.MI_SC_COARSE: _Look(PURPLE, "D"),
    channel.MI_SC_REFINED: _Look(ORANGE, "s", "Bound, MI+SC's own profile", "--"),
    state.STAGE_1: _Look(ORANGE, "s", "Bound, differential model", "--"),
    state.STAGE_1_IDEAL: _Look(ORANGE, "x"),
    state.STAGE_2: _Look(BLUE, "o", "Bound, original model"),
    state.STAGE_2_IDEAL: _Look(BLUE, "+"),
    state.SINGLE: _Look(GREEN, "D", "Bound, single snapshot", "-."),
    **dict(zip(state.SEARCHES, map(_Look, (PURPLE, SKY, INK), "^v1"), strict=True)),
}
_LEAST_RATIO, _GREATEST_RATIO = 0.85, (1.15, 1.5)
_BY_PILOTS = ((ORANGE, "s"), (BLUE, "o"), (GREEN, "^"), (PURPLE, "D"))


def plot_study(study: Study, rows: _Rows) -> Figure:
    """A plot for each quantity, one legend, and a count of the trials that went wrong."""
    x_name = next(iter(rows[0]))
    count = len(study.quantities)
    down = 1 if count <= 2 else 2
    across = count // down
    width = max(3.7 * across, 9.0)
    # Most methods lie on their bounds and so on each other. A strip below tells them apart.
    heights = [3.0] if study.bounds_only else [2.6, 1.1]
    with context(STYLE):
        figure = Figure((width, sum(heights) * down + 1.8))
        grid = figure.subplots(
            down * len(heights), across, sharex=True, squeeze=False, height_ratios=heights * down
        )
        entries: dict[str, Any] = {}
        for plots, quantity in zip(grid.T.reshape(count, -1), study.quantities, strict=True):
            _draw([row for row in rows if row["quantity"] == quantity], x_name, *plots)
            handles, labels = plots[0].get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        for plot in grid[-1]:
            plot.set_xlabel(_X_LABELS[x_name])
        labels = sorted(entries, key=lambda label: label.startswith("Bound"))
        legend = figure.legend(
            [entries[label] for label in labels],
            labels,
            loc="outside lower center",
            ncols=4 if x_name != "snr_db" or across > 2 else 3,
            columnspacing=1.2,
            title=textwrap.fill(_mishaps(rows, x_name), round(16 * width)),
        )
        legend.get_title().set(fontsize=8, color=RED, multialignment="center")
        trials = "" if study.bounds_only else f"{rows[0]['trials']} trials a point, "
        sign = {"paper": "the paper's", "physical": "physical"}[rows[0]["drift_sign"]]
        figure.suptitle(f"{study.title}: {trials}{sign} drift sign")
    return figure


def _draw(rows: _Rows, x_name: str, plot: Axes, strip: Axes | None = None) -> None:
    """Bounds; and with a `strip` for their ratio to the bounds, errors too."""
    in_decibels = rows[0]["quantity"] == channel.CHANNEL_MATRIX
    for label, look, curve in _curves(rows):
        keys = x_name, "rmse", "bound", "failed"
        x, rmse, bound, failed = np.array([[row[key] for row in curve] for key in keys], float)
        ratio = rmse / bound
        if in_decibels:
            rmse, bound = 20 * np.log10([rmse, bound])
        if look.bound:
            plot.plot(x, bound, look.dashes, color=look.colour, label=look.bound)
        if strip is None:
            continue
        for axes, y in (plot, rmse), (strip, ratio):
            axes.plot(x, y, f":{look.marker}", color=look.colour, mfc="none", lw=0.7, label=label)
            axes.plot(x[failed > 0], y[failed > 0], "o", ms=11, mfc="none", mec=RED)
    if strip:
        top = np.clip(strip.get_ylim()[1], *_GREATEST_RATIO)
        strip.axhline(1.0, color=INK, lw=0.7, zorder=1.6)
        strip.set(ylabel="RMSE / bound", ylim=(_LEAST_RATIO, top))
    if in_decibels:
        plot.set_ylabel("NMSE (dB)")
        return
    title, unit = _TITLES_AND_UNITS[rows[0]["quantity"]]
    plot.set(title=title, ylabel=f"{'RMSE' if strip else 'Bound'} ({unit})", yscale="log")
    if (decades := math.log10(plot.get_ylim()[1] / plot.get_ylim()[0])) < 2:
        plot.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades > 1 else range(1, 10)))
        plot.yaxis.set_major_formatter("{x:g}")
        plot.yaxis.set_minor_formatter(NullFormatter())
    for x, note in {row[x_name]: row["note"] for row in rows if row["note"]}.items():
        plot.text(x, 0.5, note, transform=plot.get_xaxis_transform(), rotation=90, va="center")


def _curves(rows: _Rows) -> list[tuple[str, _Look, _Rows]]:
    """One for each method; or, where the number of pilots varies, for each number and panel."""
    groups = defaultdict(list)
    for row in rows:
        groups[_curve_name(row), row.get("panel")].append(row)
    names = list(dict.fromkeys(name for name, _ in groups))
    curves = []
    for (name, panel), curve in groups.items():
        dashes = "--" if panel == "passive" else "-"
        bound = (panel or "bound").capitalize()
        look = _LOOKS.get(name) or _Look(*_BY_PILOTS[names.index(name)], f"{bound}, {name}", dashes)
        curves.append((name, look, curve))
    return curves


def _curve_name(row: dict[str, Any]) -> str:
    return f"K = {row['subcarriers']}, G = {row['symbols']}" if "symbols" in row else row["method"]


def _mishaps(rows: _Rows, x_name: str) -> str:
    """The trials that the RMSE lacks, point by point, and the refused ones that it includes."""
    points = {(_curve_name(row), row[x_name]): row for row in rows}
    failures = defaultdict(list)
    for (name, x), row in points.items():
        if row["failed"]:
            failures[f"{row['failed']} at {x:g}{' dB' * (x_name == 'snr_db')}"].append(name)
    listed = "; ".join(f"{count} ({', '.join(names)})" for count, names in failures.items())
    text = f"Ringed points lack the trials that gave no estimate: {listed}. " if listed else ""
    if refused := max(row["refused"] for row in rows):
        text += (
            f"Trials that the integrity tests refused are in the RMSE: at most {refused} a point."
        )
    return text
