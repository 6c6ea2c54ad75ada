"""A study's rows as a figure: markers for RMSE, and lines for bounds."""

import math
import textwrap
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.style import context
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from sdr_jpve.output.words import printable
from sdr_jpve.studies import channel_trials as channel
from sdr_jpve.studies import state_trials as state
from sdr_jpve.studies.catalog import Study
from sdr_jpve.studies.receiver_trials import RECEIVER
from sdr_jpve.studies.style import BLUE, GREEN, INK, ORANGE, PURPLE, RED, SKY, STYLE

_Rows = list[dict[str, Any]]
_Places = dict[float | str, float]

_X_LABELS = {
    "snr_db": "SNR (dB)",
    "snapshots": "Snapshots",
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
    RECEIVER: _Look(BLUE, "o", "Bound"),
    state.STAGE_1: _Look(ORANGE, "s", "Bound, differential model", "--"),
    state.STAGE_1_IDEAL: _Look(ORANGE, "x"),
    state.STAGE_2: _Look(BLUE, "o", "Bound, original model"),
    state.STAGE_2_IDEAL: _Look(BLUE, "+"),
    state.SINGLE: _Look(GREEN, "D", "Bound, single snapshot", "-."),
    **dict(zip(state.SEARCHES, map(_Look, (PURPLE, SKY, INK), "^v1"), strict=True)),
}
_LEAST_RATIO, _GREATEST_RATIO = 0.85, (1.15, 1.5)
_BY_PILOTS = ((ORANGE, "s"), (BLUE, "o"), (GREEN, "^"), (PURPLE, "D"))
_OWN_COLOURS, _OWN_MARKERS = (ORANGE, GREEN, PURPLE, SKY, INK), "s^Dv+x*"
_LINEAR_RATIO = 3.0  # the greatest that a linear strip shows
_MOST_TICKS, _LONGEST_TICK = 6, 24
_WIDE_SWEEP = 30  # the ratio of its ends, from which the axis is logarithmic


def plot_study(study: Study, rows: _Rows) -> Figure:
    """A plot for each quantity, one legend, and a count of the trials that went wrong."""
    x_name = next(iter(rows[0]))
    places = _places([row[x_name] for row in rows])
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
            _draw([row for row in rows if row["quantity"] == quantity], x_name, places, *plots)
            handles, labels = plots[0].get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        for plot in grid[-1]:
            _label_x(plot, x_name, places)
        labels = sorted(entries, key=lambda label: label.startswith("Bound"))
        legend = figure.legend(
            [entries[label] for label in labels],
            labels,
            loc="outside lower center",
            ncols=4 if x_name != "snr_db" or across > 2 else 3,
            columnspacing=1.2,
            title=_literal(textwrap.fill(_mishaps(rows, x_name), round(16 * width))),
        )
        legend.get_title().set(fontsize=8, color=RED, multialignment="center")
        trials = "" if study.bounds_only else f"{rows[0]['trials']} trials a point, "
        sign = {"paper": "the paper's", "physical": "physical"}[rows[0]["drift_sign"]]
        figure.suptitle(f"{study.title}: {trials}{sign} drift sign")
    return figure


def _places(values: list[float | str]) -> _Places:
    """Where each point lies along the x axis. Words are set out evenly, in their order."""
    if any(isinstance(value, str) for value in values):
        return {value: place for place, value in enumerate(dict.fromkeys(values))}
    return {value: float(value) for value in values}


def _label_x(plot: Axes, x_name: str, places: _Places) -> None:
    plot.set_xlabel(_X_LABELS.get(x_name) or _literal(x_name))
    if any(isinstance(value, str) for value in places):
        labels = [_literal(str(value)[-_LONGEST_TICK:]) for value in places]
        crowded = len(labels) * max(map(len, labels)) > 40
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
        plot.set_xticks(list(places.values()), labels, **slant)
        plot.set_xlim(-0.3, len(labels) - 0.7)
    elif 0 < _WIDE_SWEEP * min(places.values()) <= max(places.values()) and "_db" not in x_name:
        plot.set_xscale("log")
        if len(places) <= _MOST_TICKS:
            plot.set_xticks(list(places.values()), [f"{x:g}" for x in places.values()])
            plot.xaxis.set_minor_formatter(NullFormatter())
    elif all(isinstance(value, int) for value in places):
        plot.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _literal(text: str) -> str:
    """A user's words, which matplotlib must not take for mathematics."""
    return "\n".join(printable(line).replace("$", r"\$") for line in text.split("\n"))


def _draw(rows: _Rows, x_name: str, places: _Places, plot: Axes, strip: Axes | None = None) -> None:
    """Bounds; and with a `strip` for their ratio to the bounds, errors too."""
    in_decibels = rows[0]["quantity"] == channel.CHANNEL_MATRIX
    for label, look, curve in _curves(rows):
        curve = sorted(curve, key=lambda row: places[row[x_name]])
        x = np.array([places[row[x_name]] for row in curve])
        keys = "rmse", "bound", "failed"
        rmse, bound, failed = np.array([[row[key] for row in curve] for key in keys], float)
        ratio = rmse / bound
        if in_decibels:
            rmse, bound = 20 * np.log10([rmse, bound])
        if look.bound:
            alone = "_" if np.isfinite(bound).sum() == 1 else ""
            plot.plot(x, bound, look.dashes + alone, ms=20, color=look.colour, label=look.bound)
        if strip is None:
            continue
        for axes, y in (plot, rmse), (strip, ratio):
            axes.plot(
                x,
                y,
                f":{look.marker}",
                color=look.colour,
                mfc="none",
                lw=0.7,
                label=f" {_literal(label)}",
            )
            axes.plot(x[failed > 0], y[failed > 0], "o", ms=11, mfc="none", mec=RED)
    if strip:
        _scale_ratios(strip, rows)
    if in_decibels:
        plot.set_ylabel("NMSE (dB)")
        return
    title, unit = _TITLES_AND_UNITS[rows[0]["quantity"]]
    plot.set(title=title, ylabel=f"{'RMSE' if strip else 'Bound'} ({unit})")
    if any(row["rmse"] or row["bound"] for row in rows):
        _make_logarithmic(plot)
    else:
        plot.set_yticks([])
    plot.dataLim.update_from_data_x(np.array(list(places.values()), float), ignore=False)
    for place, note in {places[row[x_name]]: row["note"] for row in rows if row["note"]}.items():
        plot.text(place, 0.5, note, transform=plot.get_xaxis_transform(), rotation=90, va="center")


def _make_logarithmic(plot: Axes) -> None:
    plot.set_yscale("log")
    if (decades := math.log10(plot.get_ylim()[1] / plot.get_ylim()[0])) < 2:
        locator = LogLocator(subs=(1, 2, 5) if decades > 1 else range(1, 10))
        plot.yaxis.set_major_locator(
            locator if decades > 0.5 else MaxNLocator(6, steps=[1, 2, 5, 10])
        )
        plot.yaxis.set_major_formatter("{x:g}")
        plot.yaxis.set_minor_formatter(NullFormatter())


def _scale_ratios(strip: Axes, rows: _Rows) -> None:
    """Close around 1, unless the receiver or a user's method is far from it."""
    ratios = [(r["rmse"] / r["bound"], r["method"]) for r in rows if r["rmse"] and r["bound"]]
    least = min((ratio for ratio, _ in ratios), default=1.0)
    most = max((r for r, name in ratios if name == RECEIVER or name not in _LOOKS), default=1.0)
    top = np.clip(strip.get_ylim()[1], *_GREATEST_RATIO)
    strip.axhline(1.0, color=INK, lw=0.7, zorder=1.6)
    strip.set_ylabel("RMSE / bound")
    if most > _LINEAR_RATIO:
        strip.set_ylim(min(least, 1.0) / 1.3, most * 1.3)
        strip.set_yscale("log")
        strip.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if most < 30 else (1,), numticks=6))
        strip.yaxis.set_major_formatter("{x:g}")
        strip.yaxis.set_minor_formatter(NullFormatter())
    else:
        strip.set_ylim(min(_LEAST_RATIO, least - 0.05), max(top, most + 0.05))


def _curves(rows: _Rows) -> list[tuple[str, _Look, _Rows]]:
    """One for each method; and where the number of pilots varies, for each number and panel."""
    groups = defaultdict(list)
    for row in rows:
        groups[row["method"], _pilots(row), row.get("panel")].append(row)
    methods, counts, _ = (list(dict.fromkeys(column)) for column in zip(*groups, strict=True))
    curves = []
    for (method, pilots, panel), curve in groups.items():
        place = methods.index(method)  # ours comes first, and users' after it
        own = _Look(*(looks[(place - 1) % len(looks)] for looks in (_OWN_COLOURS, _OWN_MARKERS)))
        look = own if place and RECEIVER in methods else _LOOKS[method]
        if pilots:
            colour, marker = _BY_PILOTS[counts.index(pilots)]
            bound = "" if place else f"{(panel or 'bound').capitalize()}, {pilots}"
            marker = _OWN_MARKERS[-place % len(_OWN_MARKERS)] if place else marker
            look = _Look(colour, marker, bound, "--" if panel == "passive" else "-")
        curves.append((_curve_name(curve[0], len(methods) > 1), look, curve))
    return curves


def _pilots(row: dict[str, Any]) -> str:
    return f"K = {row['subcarriers']}, G = {row['symbols']}" if "symbols" in row else ""


def _curve_name(row: dict[str, Any], among_methods: bool) -> str:
    pilots = _pilots(row)
    return ", ".join(filter(None, [row["method"] * (among_methods or not pilots), pilots]))


def _mishaps(rows: _Rows, x_name: str) -> str:
    """The trials that the RMSE lacks, point by point, and the refused ones that it includes."""
    several = len({row["method"] for row in rows}) > 1
    most: dict[tuple[str, float | str], int] = {}
    for row in rows:
        point = _curve_name(row, several), row[x_name]
        most[point] = max(most.get(point, 0), row["failed"])
    failures = defaultdict(list)
    for (name, x), failed in most.items():
        if failed:
            failures[f"{failed} at {x}{' dB' * (x_name == 'snr_db')}"].append(name)
    listed = "; ".join(f"{count} ({', '.join(names)})" for count, names in failures.items())
    listed = textwrap.shorten(listed, 600, placeholder=" and more in the table")
    text = f"Ringed points lack the trials that gave no estimate: {listed}. " if listed else ""
    if refused := max(row["refused"] for row in rows):
        text += (
            f"Trials that the integrity tests refused are in the RMSE: at most {refused} a point."
        )
    return text
