"""The colours and marks that the charts of a saved run share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.output.overlays import Truth

FIX, TRUTH, FAINT = "#1668dc", "#1b2430", "#5d6979"
# The base station, and then each panel, as on the live page.
SIGHTS = (
    *("#d95f02", "#0b8f6b", "#a644b8", "#a68500", "#d6336c"),
    *("#1098ad", "#8c564b", "#5c940d", "#5f3dc4"),
)
CROWDED = 200  # from this many marks in a series, they are drawn smaller
STYLE = {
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
    "legend.columnspacing": 1.2,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.handlelength": 1,
    "legend.handletextpad": 0.4,
    "lines.linewidth": 1,
    "lines.markersize": 4,
    "text.parse_math": False,  # names are the user's text
}


def column(records: Sequence[object], name: str, *shape: int) -> Reals:
    """(N, *shape) an attribute of each record, with NaN for None."""
    values = np.full((len(records), *shape), np.nan)
    for row, record in enumerate(records):
        if (value := getattr(record, name)) is not None:
            values[row] = value
    return values


def true_states(truth: Truth | None, times_s: Reals) -> Reals | None:
    """(N, 9), or None if there is no truth or no time."""
    if truth is None or not len(times_s):
        return None
    return np.array([truth(time_s) for time_s in times_s])


def draw_series(
    axes: Axes, across: Reals, values: Reals, colour: str, label: str | None, marker: str = "."
) -> None:
    """Marks, not lines, so that an outage shows as one."""
    if np.isfinite(values).any():
        size, mew = (6, 1.4) if len(values) < CROWDED else (2.5, 1)
        axes.plot(across, values, marker, color=colour, markersize=size, mew=mew, label=label)


def draw_truth(axes: Axes, across: Reals, values: Reals, label: str | None = None) -> None:
    """A thin line, or a cross if it would have no length."""
    still = not (np.ptp(across) or np.ptp(values))
    axes.plot(across, values, "+" if still else "-", color=TRUTH, lw=0.7, ms=9, label=label)


def explain(axes: Axes, marks: dict[str, str]) -> None:
    """Put marks in the legend whose meaning is the same in every colour."""
    for label, mark in marks.items():
        line, marker = (mark, "") if mark == "--" else ("", mark)
        axes.add_line(Line2D([], [], ls=line, marker=marker, color=FAINT, label=label))
