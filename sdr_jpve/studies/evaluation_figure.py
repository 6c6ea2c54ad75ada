"""Runs against the truth as one picture: the tracks, the error over time, and the errors' CDFs."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.style import context
from matplotlib.ticker import PercentFormatter

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.output.plot_style import FAINT, FIX, SIGHTS, STYLE, TRUTH, draw_series, draw_truth
from sdr_jpve.output.words import printable
from sdr_jpve.studies.comparison import Comparison

_MOST_DRAWN = 4000  # marks in a series
_LONGEST_NAME = 40
_UNITS = {"position": "m", "velocity": "m/s"}


def plot_evaluations(runs: Mapping[str, Comparison]) -> Figure:
    """Each run, by its name, has one colour throughout."""
    quantities = [
        name
        for name in _UNITS
        if name == "position"
        or any(np.isfinite(r.errors[name].lengths).any() for r in runs.values())
    ]
    colours = dict(zip(runs, cycle((FIX, *SIGHTS))))
    with context(["default", STYLE, {"axes.titlepad": 6}]):
        figure = Figure((10, 7.5), layout="constrained")
        axes = figure.subplot_mosaic([["track", "time"], [quantities[0], quantities[-1]]])
        for name, run in runs.items():
            if len(run.times_s):
                _draw_track(axes["track"], run, colours[name])
                _draw_over_time(axes["time"], run, colours[name])
            for quantity in quantities:
                _draw_cdf(axes[quantity], run.errors[quantity].lengths, colours[name])
        axes["track"].set(title="From above, in the truth's frame", xlabel="x, m", ylabel="y, m")
        axes["track"].set_aspect("equal", adjustable="datalim")
        axes["time"].set(title="Position error", xlabel="time, s", ylabel="m", ylim=(0, None))
        for quantity in quantities:
            axes[quantity].set(
                title=f"Distribution of the {quantity} error",
                xlabel=f"error, {_UNITS[quantity]}",
                ylabel="fixes with at most this error",
                xlim=(0, _cdf_width([run.errors[quantity].lengths for run in runs.values()])),
                ylim=(0, 1.02),
            )
            axes[quantity].yaxis.set_major_formatter(PercentFormatter(1))
        _draw_legend(figure, runs, colours)
    return figure


def _draw_track(axes: Axes, run: Comparison, colour: str) -> None:
    """In the truth's frame, where runs that were each aligned by themselves share one line."""
    alignment = run.alignment
    drawn_m = (_thinned(run.positions_m) - alignment.shift_m) @ alignment.rotation
    draw_series(axes, drawn_m[:, 0], drawn_m[:, 1], colour, None)
    times_s = np.linspace(run.times_s.min(), run.times_s.max(), _MOST_DRAWN)
    true_m = run.truth.position_at(times_s + alignment.time_offset_s)
    draw_truth(axes, true_m[:, 0], true_m[:, 1])


def _draw_over_time(axes: Axes, run: Comparison, colour: str) -> None:
    times_s, errors = _thinned(run.times_s), run.errors["position"]
    draw_series(axes, times_s, _thinned(errors.lengths), colour, None)
    # Broken wherever fixes are missing, so that an outage shows as one.
    steps_s = np.diff(times_s)
    breaks = 1 + np.flatnonzero(abs(steps_s) > 2.5 * (np.median(steps_s) if len(steps_s) else 0))
    line = (np.insert(values, breaks, np.nan) for values in (times_s, _thinned(errors.stds)))
    axes.plot(*line, "--", color=colour, lw=0.9)


def _draw_cdf(axes: Axes, lengths: Reals, colour: str) -> None:
    if len(lengths := np.sort(lengths[np.isfinite(lengths)])):
        ranks = np.linspace(1, len(lengths), min(len(lengths), _MOST_DRAWN)).round().astype(int)
        steps = np.r_[0, lengths[ranks - 1]], np.r_[0, ranks / len(lengths)]
        axes.step(*steps, where="post", color=colour, lw=1.4)


def _cdf_width(of_runs: list[Reals]) -> float | None:
    """All errors, unless a few large ones would squeeze the rest into a corner."""
    known = [own for lengths in of_runs if len(own := lengths[np.isfinite(lengths)])]
    widths = [min(1.03 * own.max(), 2 * np.percentile(own, 95)) for own in known]
    return float(max(widths, default=0.0)) or None


def _draw_legend(figure: Figure, runs: Mapping[str, Comparison], colours: dict[str, str]) -> None:
    marks = [Line2D([], [], ls="", marker="o", ms=6, color=colours[name]) for name in runs]
    names = [name if len(name) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}" for name in runs]
    marks.append(Line2D([], [], color=TRUTH))
    names.append("truth")
    if any(np.isfinite(run.errors["position"].stds).any() for run in runs.values()):
        marks.append(Line2D([], [], ls="--", color=FAINT))
        names.append("reported standard deviation")
    # After a space, since matplotlib drops a label that starts with an underscore.
    labels = [f" {printable(name)}" for name in names]
    columns = 5 if max(map(len, runs)) < 20 else 3
    figure.legend(
        marks, labels, loc="outside lower center", ncols=columns, fontsize=10, handlelength=2
    )


def _thinned(values: Reals) -> Reals:
    return values[:: len(values) // _MOST_DRAWN + 1]
