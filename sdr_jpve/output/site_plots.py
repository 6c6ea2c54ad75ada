"""The two maps of a saved run: the site and the track, from above and from the side."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix
from sdr_jpve.output.ellipse import SCALE_95, principal_axes
from sdr_jpve.output.overlays import side_axis
from sdr_jpve.output.plot_style import FIX, SIGHTS, column, draw_truth

_X, _Y, _Z = range(3)
_ELLIPSES = 12
_MARKER_PT = 8
_ROW_PT = 12


def draw_maps(
    above: Axes,
    side: Axes,
    sites: Sequence[Site],
    names: Sequence[str],
    fixes: list[Fix],
    states: Reals | None,
) -> None:
    """Good `fixes`, their true `states` (N, 9) if known, and the anchors with their `names`."""
    for axes, title, plane in (
        (above, "From above", [_X, _Y]),
        (side, "From the side", [side_axis(sites), _Z]),
    ):
        across, up = plane
        axes.set(title=title, xlabel=f"{'xyz'[across]}, m", ylabel=f"{'xyz'[up]}, m")
        axes.set_aspect("equal", adjustable="datalim")
        has_legend = axes is above
        _draw_fixes(
            axes, plane, fixes, "fixes, with 95% ellipses" if has_legend and fixes else None
        )
        if states is not None:
            draw_truth(axes, states[:, across], states[:, up], "truth" if has_legend else None)
        _draw_anchors(axes, plane, sites, names, fixes)


def part_labels(axes: Axes) -> None:
    """Move each anchor's label to the nearest free place. The figure must have its layout."""
    axes.apply_aspect()
    labels = [text for text in axes.texts if isinstance(text, Annotation)]
    marker_px = _MARKER_PT * axes.figure.dpi / 72
    corners_px = axes.transData.transform([label.xy for label in labels]) - marker_px / 2
    taken = [Bbox.from_bounds(x, y, marker_px, marker_px) for x, y in corners_px]
    for label in labels:
        _, rise_pt = label.xyann
        offsets_pt = [
            (0, rise_pt * rows * way) for rows in range(1, len(labels) + 1) for way in (1, -1)
        ]
        clashes = []
        for offset_pt in offsets_pt:
            label.xyann = offset_pt
            box = label.get_window_extent().padded(1)
            is_inside = axes.bbox.containsy(box.y0) and axes.bbox.containsy(box.y1)
            clashes.append(box.count_overlaps(taken) + (not is_inside))
        label.xyann = offsets_pt[np.argmin(clashes)]
        taken.append(label.get_window_extent())


def _draw_fixes(axes: Axes, plane: list[int], fixes: list[Fix], label: str | None) -> None:
    axes.plot(*column(fixes, "position_m", 3)[:, plane].T, ".", color=FIX, label=label)
    stride = len(fixes) // _ELLIPSES + 1
    for fix in fixes[::-stride]:  # from the end, so that the last one has its ellipse
        if fix.position_m is not None and fix.covariance is not None:
            major_m, minor_m, angle_rad = principal_axes(fix.covariance[np.ix_(plane, plane)])
            sizes_m = 2 * SCALE_95 * major_m, 2 * SCALE_95 * minor_m
            centre_m = tuple(fix.position_m[plane])
            axes.add_patch(
                Ellipse(centre_m, *sizes_m, angle=math.degrees(angle_rad), color=FIX, alpha=0.15)
            )


def _draw_anchors(
    axes: Axes, plane: list[int], sites: Sequence[Site], names: Sequence[str], fixes: list[Fix]
) -> None:
    points_m = np.array([sites[0].base_m, *(site.panel_m for site in sites)])[:, plane]
    _, middle_m = (column(fixes, "position_m", 3)[:, plane] if fixes else points_m).mean(0)
    # Room for the labels. Margins are given up to keep the scales equal.
    room_m = 0.15 * np.ptp(points_m, axis=0).max()
    for sight, (name, point_m) in enumerate(zip(names, points_m, strict=True)):
        axes.plot(*point_m, "s" if sight else "^", color=SIGHTS[sight], markersize=_MARKER_PT)
        axes.update_datalim([point_m - room_m, point_m + room_m])
        rise_pt = _ROW_PT if point_m[1] >= middle_m else -_ROW_PT  # away from the track
        label = axes.annotate(name, tuple(point_m), (0, rise_pt), textcoords="offset points")
        label.set(color=SIGHTS[sight], ha="center", va="center", in_layout=False)
