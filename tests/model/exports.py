"""One motion, written as each system exports it, and as spreadsheets save that again."""

import csv
import io
import re

import numpy as np

RATE_HZ, UNIX_S = 100, 1403636580


def motion(seed, count=60):
    """Times from 0, and (N, 3) smooth positions with NaN in one gap of 0.2 s."""
    rng, times_s = np.random.default_rng(seed), np.arange(count) / RATE_HZ
    phases_rad = np.outer(times_s, rng.uniform(0.5, 2, 3)) + rng.uniform(0, 6, 3)
    positions_m = (rng.uniform(-3, 3, 3) + np.sin(phases_rad)).round(6)
    positions_m[(first := rng.integers(5, count - 25)) : first + 20] = np.nan
    return times_s, positions_m


def _cells(point_m, scale=1.0, gap=""):
    return [gap if np.isnan(value) else f"{scale * value:.6f}" for value in point_m]


def _seen(times_s, positions_m):
    return [(t, p) for t, p in zip(times_s, positions_m, strict=True) if np.isfinite(p).all()]


def tum(times_s, positions_m):
    rows = [[f"{UNIX_S + t:.4f}", *_cells(p), *"0001"] for t, p in _seen(times_s, positions_m)]
    return " ", [["# ground truth, of a walk; x y z are in m"], *rows]


def tum_with_nan_and_an_index(times_s, positions_m):
    rows = enumerate(zip(times_s, positions_m, strict=True))
    return "  ", [[str(n), f"{t:.2f}", *_cells(p, gap="nan"), *"0001"] for n, (t, p) in rows]


def euroc(times_s, positions_m):
    header = [
        "#timestamp",
        *(f" p_RS_R_{a} [m]" for a in "xyz"),
        *(f" q_RS_{a} []" for a in "wxyz"),
    ]
    for name, unit in ("v_RS_R", "m s^-1"), ("b_w_RS_S", "rad s^-1"), ("b_a_RS_S", "m s^-2"):
        header += [f" {name}_{axis} [{unit}]" for axis in "xyz"]
    rows = [
        [str(UNIX_S * 10**9 + round(t * 1e9)), *_cells(p), *"1000", *["0.5"] * 9]
        for t, p in _seen(times_s, positions_m)
    ]
    return ",", [header, *rows]


def euroc_without_its_header(times_s, positions_m):
    return ",", [row[:8] for row in euroc(times_s, positions_m)[1][1:]]


def motive(times_s, positions_m):
    rows = [
        ["Format Version", "1.23", "Take Name", "a take", "Length Units", "Millimeters"],
        [],
        ["", "Type", *["Rigid Body"] * 8, *["Rigid Body Marker"] * 3],
        ["", "Name", *["cart"] * 8, *["cart:Marker1"] * 3],
        ["", "ID", *"11111111222"],
        ["", "", *["Rotation"] * 4, *["Position"] * 3, "Mean Marker Error", *["Position"] * 3],
        ["Frame", "Time (Seconds)", *"XYZWXYZ", "", *"XYZ"],
    ]
    for frame, (t, (x, y, z)) in enumerate(zip(times_s, positions_m, strict=True)):
        rows.append([str(frame), f"{t:.6f}", *"0001", *_cells((x, z, -y), 1e3), "0.1", *"789"])
    return ",", rows


def vicon(times_s, positions_m):
    rows = [["Devices"], ["1000"], ["", "", "Plate"], ["Frame", "Sub Frame", "Fx"], ["", "", "N"]]
    rows += [["1", "0", "3.5"], [], ["Objects"], [str(RATE_HZ)], ["", "", "Global Angle cart:cart"]]
    rows += [["Frame", "Sub Frame", "RX", "RY", "RZ", "TX", "TY", "TZ"]]
    rows += [["", "", *["rad"] * 3, *["mm"] * 3]]
    for frame, p in enumerate(positions_m, 1):
        rows.append([str(frame), "0", *([*"000", *_cells(p, 1e3)] if np.isfinite(p[0]) else [])])
    rows += [[], ["Trajectories"], [str(RATE_HZ)], ["", "", "cart:top"]]
    return ",", [*rows, ["Frame", "Sub Frame", *"XYZ"], ["", "", *["mm"] * 3], [*"10789"]]


def qualisys(times_s, positions_m):
    keys = [["NO_OF_FRAMES", str(len(times_s))], ["FREQUENCY", str(RATE_HZ)]]
    keys += [["TIME_STAMP", "2021-06-01, 10:00:00", "12.5"], ["MARKER_NAMES", "top"]]
    return "\t", keys + [_cells(p, 1e3, "0.000") for p in positions_m]


def qualisys_with_times(times_s, positions_m):
    rows = enumerate(zip(times_s, positions_m, strict=True), 1)
    rows = [[str(frame), f"{t:.5f}", *_cells(p, 1e3, "null")] for frame, (t, p) in rows]
    return "\t", [["Frame", "Time", "top X", "top Y", "top Z"], *rows]


def named_columns(times_s, positions_m):
    rows = [
        [str(n), "0.5", *_cells(p[::-1], 100), f"{1e3 * t:.0f}", "a, b"]
        for n, (t, p) in enumerate(zip(times_s, positions_m, strict=True))
    ]
    return ",", [["", "vx", "pos_z_cm", "pos_y_cm", "pos_x_cm", "Time [ms]", "note"], *rows]


ON_UNIX_TIME = [tum, euroc, euroc_without_its_header]
EXPORTS = [
    *ON_UNIX_TIME,
    *(tum_with_nan_and_an_index, motive, vicon, qualisys, qualisys_with_times, named_columns),
]


def as_text(delimiter, rows, quoting=csv.QUOTE_MINIMAL):
    if delimiter.startswith(" "):
        return "".join(delimiter.join(row) + "\n" for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    return text.getvalue()


def with_numbers(rows, change):
    """With each cell that is a number changed."""
    return [[change(c) if re.fullmatch(r"-?\d+\.?\d*", c) else c for c in row] for row in rows]


def padded(rows):
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]
