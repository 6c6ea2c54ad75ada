"""Reading a trajectory from whichever file a motion-capture system or a data set has it in."""

from os import PathLike
from pathlib import Path

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Integers, Mask, Reals
from sdr_jpve.model.trajectory.layouts import METRES, Body, Layout, plain_table
from sdr_jpve.model.trajectory.motion_capture import motive, qualisys, vicon
from sdr_jpve.model.trajectory.sheet import Sheet
from sdr_jpve.model.trajectory.trajectory import Trajectory

# Each turns (x, y, z) so that this axis becomes z.
_UPRIGHT = {"z": np.eye(3), "y": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])}
_UNIX_TIMES = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3), (-np.inf, 1.0))  # from what size, the step
_REPEATED_SHARE = 0.01  # of the times; a logger stalls now and then, but rounding repeats many
_FASTEST_MPS, _FARTHEST_GLITCH_M = 150.0, 10.0
_LISTED_BODIES = 12


def read_trajectory(
    path: str | PathLike[str],
    *,
    body: str | None = None,
    unit: str | None = None,
    up: str | None = None,
    max_gap_s: float | None = None,
) -> Trajectory:
    """A TUM, EuRoC, Motive, Vicon or Qualisys file, or CSV with named columns; in metres, z up.

    `body` names one of several. `unit` (m, cm or mm) and `up` (y or z) take the place of what the
    file says or its format implies.
    """
    for name, given, choices in ("unit", unit, METRES), ("up", up, _UPRIGHT):
        if given is not None and given not in choices:
            raise InputError(f"{name} is one of {', '.join(choices)}, not {given!r:.40}")
    sheet = Sheet(Path(path))
    layout = motive(sheet) or vicon(sheet) or qualisys(sheet) or plain_table(sheet)
    chosen = _chosen(sheet, layout, body)
    rows, times_s, positions = _samples(sheet, layout, chosen)
    advancing = _advancing(sheet, rows, times_s)
    rows, times_s, positions = rows[advancing], times_s[advancing], positions[advancing]
    read_as, up = unit or chosen.unit or "m", up or layout.up
    positions_m = METRES[read_as] * positions @ _UPRIGHT[up].T
    _check_speeds(sheet, rows, times_s, positions_m, read_as)
    facts = [
        layout.name,
        f"body {chosen.name!r}" if len(layout.bodies) > 1 else "",
        f"in {read_as}" if unit or chosen.unit else "no unit stated, so taken as m",
        "turned from y up to z up" if up == "y" else "",
        f"{len(times_s):,} samples over {np.ptp(times_s):.4g} s",
        f"{np.sum(~advancing)} more that repeat a time" if not advancing.all() else "",
    ]
    return Trajectory(times_s, positions_m, max_gap_s, ", ".join(filter(None, facts)))


def _chosen(sheet: Sheet, layout: Layout, name: str | None) -> Body:
    bodies = sorted(layout.bodies, key=lambda body: body.marker)
    if not bodies:
        raise sheet.error(f"this {layout.name} file has no positions; export them too")
    if name is None:
        fitting = [body for body in bodies if body.marker == bodies[0].marker]
    else:
        # Vicon names them subject:segment, and either part will do.
        fitting = [body for body in bodies if body.name.lower() == name.lower()]
        fitting = fitting or [body for body in bodies if name in body.name.split(":")]
        fitting = [body for body in fitting if body.marker == fitting[0].marker]
    # Motive has a rigid body's markers twice, as solved and as seen.
    if len({body.name for body in fitting}) == 1 and (len(fitting) == 1 or name is not None):
        return fitting[0]
    names = list(dict.fromkeys(repr(body.name) for body in fitting or bodies))
    found = ", ".join(names[:_LISTED_BODIES]) + ", ..." * (len(names) > _LISTED_BODIES)
    lack = "several bodies" if fitting else f"no body named {name!r:.40}"
    raise sheet.error(f"{lack}; choose with --body from {found}")


def _samples(sheet: Sheet, layout: Layout, body: Body) -> tuple[Integers, Reals, Reals]:
    """The rows in which the body was seen, their times in s, and (N, 3) in the file's unit."""
    columns = [*body.axes] if body.time is None else [*body.axes, body.time]
    table = sheet.numbers(body.rows, columns, body.width)
    positions = table[:, :3]
    times = np.arange(len(table), dtype=float) if body.time is None else table[:, 3]
    seen = np.isfinite(positions).all(axis=1)
    if (timeless := seen & np.isnan(times)).any():
        raise sheet.error("a position without a time", body.rows[int(timeless.argmax())])
    if layout.zeros_are_gaps or _jumps_to_zero(positions[seen]):
        seen &= positions.any(axis=1)
    if not seen.any():
        raise sheet.error(f"no row has a position{f' of {body.name!r}' if body.name else ''}")
    size = np.median(times[seen])
    step_s = body.time_step_s or next(step_s for least, step_s in _UNIX_TIMES if size >= least)
    return np.array(body.rows)[seen], (times[seen] - body.time_zero) * step_s, positions[seen]


def _jumps_to_zero(positions: Reals) -> bool:
    """Whether rows of zeros stand for a lost body: the others never come within a step of them."""
    elsewhere = np.linalg.norm(positions, axis=1) > 0
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=1)[elsewhere[1:] & elsewhere[:-1]]
    nearest = np.linalg.norm(positions[elsewhere], axis=1).min(initial=np.inf)
    return bool(len(steps) and nearest > 3 * np.percentile(steps, 95))


def _advancing(sheet: Sheet, rows: Integers, times_s: Reals) -> Mask:
    """(N,) which samples are later than the one before."""
    steps_s = np.diff(times_s, prepend=-np.inf)
    if (steps_s < 0).any():
        cause = "the time goes back; were the rows sorted, or two recordings joined?"
        raise sheet.error(cause, rows[(steps_s < 0).argmax()])
    if (repeats := np.sum(steps_s == 0)) > max(_REPEATED_SHARE * len(rows), len(rows) > 20):
        cause = f"{repeats} rows repeat a time; a spreadsheet may have rounded them"
        raise sheet.error(f"{cause}, so use the file as it was exported", rows[steps_s.argmin()])
    return steps_s > 0


def _check_speeds(
    sheet: Sheet, rows: Integers, times_s: Reals, positions_m: Reals, unit: str
) -> None:
    steps_m = np.linalg.norm(np.diff(positions_m, axis=0), axis=1)
    speeds_mps = steps_m / np.diff(times_s)
    too_fast = speeds_mps > _FASTEST_MPS
    if np.sum(too_fast) > len(too_fast) / 4:
        raise sheet.error(
            f"read in {unit}, it moves at {np.median(speeds_mps[too_fast]):.3g} m/s; "
            "give the right --unit, or see whether its decimal marks were lost"
        )
    if (jumps := too_fast & (steps_m > _FARTHEST_GLITCH_M)).any():
        at = jumps.argmax()
        raise sheet.error(
            f"it jumps by {steps_m[at]:.3g} m; was a decimal mark lost?", rows[at + 1]
        )
