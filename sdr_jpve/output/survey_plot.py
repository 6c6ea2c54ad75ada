"""The picture of a survey: the site, how far each anchor moved, and the residuals."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.output.ellipse import SCALE_95, principal_axes
from sdr_jpve.output.figures import save_figure
from sdr_jpve.output.plot_style import FAINT, FIX, SIGHTS, STYLE, TRUTH, explain

_Z = 2


class Stage(NamedTuple):
    """The site before a survey, or after it."""

    sites: Sequence[Site]
    covariances: Reals  # (1 + P, 3, 3) of the base station's position, and of each panel's
    residuals: Reals  # (places, P, 2) in direction cosine; the marks come first

    @property
    def anchors_m(self) -> Reals:
        """(1 + P, 3)."""
        return np.array([self.sites[0].base_m, *(site.panel_m for site in self.sites)])


def save_survey_plot(
    path: Path, names: Sequence[str], before: Stage, after: Stage, marks_m: Reals, track_m: Reals
) -> None:
    """`names` are the base station's and the panels'. The points are (N, 3)."""
    with rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(11, 7), layout="constrained")
        panes = figure.subplot_mosaic("am;ar", width_ratios=[1.3, 1])
        _draw_map(panes["a"], names, after, marks_m, track_m)
        _draw_moves(panes["m"], before, after)
        _draw_residuals(panes["r"], before, after, len(marks_m))
        for axes in panes.values():
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6)
        save_figure(figure, path)


def _draw_map(
    axes: Axes, names: Sequence[str], after: Stage, marks_m: Reals, track_m: Reals
) -> None:
    axes.set(title="The site from above", xlabel="x, m", ylabel="y, m")
    axes.set_aspect("equal", adjustable="datalim")
    for sight, (name, at_m) in enumerate(zip(names, after.anchors_m, strict=True)):
        axes.plot(*at_m[:_Z], "s" if sight else "^", color=SIGHTS[sight], markersize=8, label=name)
    reach_m = 0.15 * after.sites[0].baseline_m
    for sight, site in enumerate(after.sites, 1):
        normal_m = site.panel_m + np.outer([0, reach_m], site.axes[2])
        axes.plot(*normal_m.T[:_Z], color=SIGHTS[sight])
    if len(track_m):
        axes.plot(*track_m.T[:_Z], ".", color=FIX, markersize=2, label="walk")
    if len(marks_m):
        axes.plot(*marks_m.T[:_Z], "x", color=TRUTH, markersize=7, label="marks")
    for number, point_m in enumerate(marks_m, 1):
        axes.annotate(str(number), tuple(point_m[:_Z]), (5, 5), textcoords="offset points")


def _draw_moves(axes: Axes, before: Stage, after: Stage) -> None:
    axes.set(title="From the tape's positions, with 95% ellipses", xlabel="x, m", ylabel="y, m")
    axes.set_aspect("equal", adjustable="datalim")
    for sight, moved_m in enumerate(after.anchors_m - before.anchors_m):
        axes.plot(*moved_m[:_Z], "s" if sight else "^", color=SIGHTS[sight], markersize=6)
        _draw_ellipse(
            axes, np.zeros(3), before.covariances[sight], color=FAINT, fill=False, ls="--"
        )
        _draw_ellipse(axes, moved_m, after.covariances[sight], color=SIGHTS[sight], alpha=0.2)
    explain(axes, {"before": "--", "after": "s"})


def _draw_ellipse(axes: Axes, centre_m: Reals, covariance: Reals, **style: Any) -> None:
    major_m, minor_m, angle_rad = principal_axes(covariance[:_Z, :_Z])
    sizes_m = 2 * SCALE_95 * major_m, 2 * SCALE_95 * minor_m
    axes.add_patch(Ellipse(tuple(centre_m[:_Z]), *sizes_m, angle=math.degrees(angle_rad), **style))


def _draw_residuals(axes: Axes, before: Stage, after: Stage, marks: int) -> None:
    places = len(after.residuals)
    parts = ["marks"] * bool(marks) + ["places along the walk"] * (places > marks)
    axes.set(title="Residuals in direction", xlabel=", then ".join(parts), ylabel="degrees")
    axes.locator_params(axis="x", integer=True)
    for stage, marker in (before, "x"), (after, "o"):
        sizes_deg = np.degrees(np.sqrt(np.nansum(stage.residuals**2, axis=2)))
        for sight, own_deg in enumerate(np.where(sizes_deg > 0, sizes_deg, np.nan).T, 1):
            axes.plot(1 + np.arange(places), own_deg, marker, color=SIGHTS[sight])
    axes.set_ylim(bottom=0)
    explain(axes, {"before": "x", "after": "o"})
