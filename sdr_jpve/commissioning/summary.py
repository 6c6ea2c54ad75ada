"""A calibration in words: what was found, and the residuals before and after."""

import math

import numpy as np

from sdr_jpve.commissioning.calibration import Outcome
from sdr_jpve.commissioning.survey import Readings
from sdr_jpve.output.words import printable

_COLUMNS = "frames ok", "misfit", "direction", "excess path", "position"


def summarize(outcome: Outcome) -> str:
    """The estimates with one standard deviation each, then a table of residuals."""
    calibration = outcome.calibration
    turns = zip("xyz", calibration.rotation_deg, outcome.rotation_std_deg, strict=True)
    rotation = ", ".join(f"{axis} {deg:+.3f} +- {std:.3f}" for axis, deg, std in turns)
    lines = [
        f"Rotation     {rotation} deg",
        f"Extra delay  {calibration.extra_delay_m:+.4f} +- {outcome.extra_delay_std_m:.4f} m",
        f"Lag          {outcome.lag}",
    ]
    if outcome.free_axis is not None:
        axis = ", ".join(f"{part:.2f}" for part in outcome.free_axis)
        lines += [
            "",
            f"The rotation about ({axis}) is undetermined, so this is the least one that fits.",
            "It holds only near these directions. Add a point in another direction from the panel.",
        ]
    lines += ["", _row("Residuals", *_COLUMNS)]
    for before, after in zip(outcome.before, outcome.after, strict=True):
        lines.append(printable(before.station.name))
        lines += [_row("  before", *_cells(before)), _row("  after", *_cells(after))]
    return "\n".join(lines)


def _cells(readings: Readings) -> list[str]:
    misfits = [m.misfit for m in readings.measurements if m.misfit is not None]
    cells = [
        f"{len(readings.good)} of {len(readings.measurements)}",
        f"{np.median(misfits):.2f}" if misfits else "-",
    ]
    if not readings.good:
        return [*cells, "-", "-", "-"]
    error = readings.view_error()[0]
    # To first order, where the view would put the terminal.
    moved_m = np.linalg.lstsq(readings.view_slopes(), error, rcond=None)[0]
    offset_m = readings.station.point_m - readings.site.panel_m
    angle_rad = np.linalg.norm(np.cross(offset_m, moved_m)) / (offset_m @ offset_m)
    return [
        *cells,
        f"{math.degrees(angle_rad):.3f} deg",
        f"{error[0]:+.4f} m",
        f"{np.linalg.norm(moved_m):.3f} m",
    ]


def _row(name: str, *cells: str) -> str:
    return f"{name:11}" + "".join(f"{cell:>13}" for cell in cells)
