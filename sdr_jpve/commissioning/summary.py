"""A calibration in words: what was found, and the residuals before and after."""

import math

import numpy as np

from sdr_jpve.commissioning.calibration import CalibrationReport
from sdr_jpve.commissioning.readings import COSINES, EXCESS, Readings
from sdr_jpve.commissioning.sight_counts import grid_noun
from sdr_jpve.localization import locate
from sdr_jpve.model.config.site import from_cosines
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.output.words import printable

_COLUMNS = "misfit", "direction", "excess path", "position"


def summarize(report: CalibrationReport) -> str:
    """The estimates with one standard deviation each, then a table of residuals."""
    calibration = report.calibration
    turns = zip("xyz", calibration.rotation_deg, report.rotation_std_deg, strict=True)
    rotation = ", ".join(f"{axis} {deg:+.3f} +- {std:.3f}" for axis, deg, std in turns)
    lines = [
        f"Rotation     {rotation} deg",
        f"Extra delay  {calibration.extra_delay_m:+.4f} +- {report.extra_delay_std_m:.4f} m"
        if report.extra_delay_std_m
        else "Extra delay  part of the clock's bias, since no point has a direct path",
    ]
    if calibration.clock_bias_s is not None and calibration.clock_bias_std_s:
        bias_s, std_s = calibration.clock_bias_s, calibration.clock_bias_std_s
        lines.append(
            f"Clock bias   {1e9 * bias_s:+.3f} +- {1e9 * std_s:.3f} ns, or "
            f"{SPEED_OF_LIGHT_MPS * bias_s:+.3f} m; it replaces localizer.clock_bias_s"
        )
    if report.lag:
        lines.append(f"Lag          {report.lag}")
    if len(report.free_axes):
        axis = ") and (".join(", ".join(f"{p:z.2f}" for p in free) for free in report.free_axes)
        lines += [
            "",
            f"The rotation about ({axis}) is undetermined, so this is the least one that fits.",
            "It holds only near these directions. Add a point in another direction from the panel.",
        ]
    after = report.stages["after"]
    if any(m.lasting is not None for readings in after for m in readings.good):
        lines += ["", "Multipath raises the misfit and limits the accuracy. Only more points help."]
    lines += ["", _row("Residuals", f"{grid_noun(after[0].config)} ok", *_COLUMNS)]
    for index, readings in enumerate(after):
        lines.append(printable(readings.mark.name))
        lines += [_row(f"  {name}", *_cells(stage[index])) for name, stage in report.stages.items()]
    return "\n".join(lines)


def _cells(readings: Readings) -> list[str]:
    misfits = [m.misfit for m in readings.mark.measurements if m.misfit is not None]
    cells = [
        f"{len(readings.good)} of {len(readings.mark.measurements)}",
        f"{np.median(misfits):.2f}" if misfits else "-",
    ]
    if not readings.good:
        return [*cells, "-", "-", "-"]
    error = readings.view_error()
    point_m = readings.mark.point_m
    surveyed = readings.site.direction(point_m)
    x, y = surveyed[:2] + np.nan_to_num(error[COSINES])
    chord = math.dist(surveyed, from_cosines(x, y))
    # The configured height is the terminal's in use, and a surveyed point has its own.
    height_m = None if readings.config.localizer.height_m is None else float(point_m[2])
    single = readings.config.updated(
        localizer={"mode": "window", "snapshots": 1, "interval_s": None, "height_m": height_m}
    )
    fixes_m = [
        fix.position_m for fix in locate(single, readings.good) if fix.position_m is not None
    ]
    return [
        *cells,
        f"{math.degrees(chord):.3f} deg",
        "-" if np.isnan(error[EXCESS]) else f"{error[EXCESS]:+.4f} m",
        f"{math.dist(np.mean(fixes_m, axis=0), point_m):.3f} m" if fixes_m else "-",
    ]


def _row(name: str, *cells: str) -> str:
    return f"{name:11}" + "".join(f"{cell:>13}" for cell in cells)
