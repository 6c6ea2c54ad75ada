"""The layouts that Motive, Vicon and Qualisys export. Each function gives None for another's."""

import re
from itertools import takewhile

from sdr_jpve.model.trajectory.layouts import METRES, Body, Layout, unit_named
from sdr_jpve.model.trajectory.sheet import Sheet, is_number

_HEADER_ROWS = 12
_VICON_SECTION = re.compile(r'"?(Trajectories|Segments|Objects)[",;\t ]*')
_QUALISYS_KEY = re.compile(r"[A-Z][A-Z_]+")


def motive(sheet: Sheet) -> Layout | None:
    """Settings in pairs; rows for each column's type, name and quantity; and the axes. Y is up."""
    first = sheet.cells(0)
    if first[:1] != ["Format Version"]:
        return None
    rows = [sheet.cells(row) for row in range(_HEADER_ROWS)]
    header = next((row for row, cells in enumerate(rows) if cells[:1] == ["Frame"]), None)
    labelled = {cells[1]: cells for cells in rows[1:header] if len(cells) > 1}
    if header is None or "Name" not in labelled:
        raise sheet.error("Motive's header lacks its row of names, or that of Frame and Time")
    unit = (
        unit_named(_cell(first, first.index("Length Units") + 1))
        if "Length Units" in first
        else None
    )
    if unit is not None and unit not in METRES:
        raise sheet.error(f"Length Units is {unit!r:.40}; export it in meters", 0)
    axes, data = rows[header], sheet.rows_from(header + 1)
    bodies = [
        Body(
            _cell(labelled["Name"], column),
            data,
            len(axes),
            1,
            range(column, column + 3),
            unit,
            time_step_s=1.0,
            marker="Marker" in _cell(labelled.get("Type", []), column),
        )
        for column, quantity in enumerate(rows[header - 1])
        if quantity == "Position" and axes[column : column + 3] == ["X", "Y", "Z"]
    ]
    return Layout("Motive", bodies, up="y")


def vicon(sheet: Sheet) -> Layout | None:
    """Sections that each have a title, a rate, names, axes and units. Frames count from 1."""
    titles = [row for row, line in enumerate(sheet.lines) if _VICON_SECTION.fullmatch(line)]
    bodies = []
    for title in titles:
        rate, names, axes, units = (sheet.cells(title + row) for row in range(1, 5))
        step_s = _interval_s(sheet, _cell(rate, 0), title + 1)
        # A section ends at the next title, which need not be one of ours.
        following = sheet.rows_from(title + 5)
        data = list(takewhile(lambda row: not _is_title(sheet, row), following))
        for column in range(2, len(axes)):
            if (triple := axes[column : column + 3]) in (["TX", "TY", "TZ"], ["X", "Y", "Z"]):
                # A name stands over the first of its body's columns.
                name = next(filter(None, names[column::-1]), "").removeprefix("Global Angle ")
                if (unit := unit_named(_cell(units, column))) not in METRES:
                    raise sheet.error(f"column {column + 1} has no unit of length", title + 4)
                own = range(column, column + 3)
                bodies.append(
                    Body(name, data, len(axes), 0, own, unit, step_s, 1, triple[0] == "X")
                )
    return Layout("Vicon", bodies) if titles else None


def qualisys(sheet: Sheet) -> Layout | None:
    """Lines of a key and its values, and a row of column names; either may be absent."""
    rows = sheet.rows_from(0)
    leading = list(takewhile(lambda row: _QUALISYS_KEY.fullmatch(_cell(sheet.cells(row), 0)), rows))
    keys = {cells[0]: cells[1:] for cells in map(sheet.cells, leading)}
    rows = rows[len(leading) :]
    header = sheet.cells(rows[0]) if rows else []
    named = {name[:-2]: column for column, name in enumerate(header) if name.endswith(" X")}
    if "NO_OF_FRAMES" not in keys and not (header[:2] == ["Frame", "Time"] and named):
        return None
    if named:
        rows, width = rows[1:], len(header)
        time = header.index("Time") if "Time" in header else None
    else:
        markers = keys.get("MARKER_NAMES", [])
        width = max((len(sheet.cells(row)) for row in rows), default=0)
        if not markers or (leads := width - 3 * len(markers)) not in (0, 2):
            raise sheet.error("its columns do not match MARKER_NAMES; export it with column names")
        named = {name: leads + 3 * index for index, name in enumerate(markers)}
        time = 1 if leads else None
    step_s = 1.0
    if time is None:
        step_s = _interval_s(sheet, _cell(keys.get("FREQUENCY", []), 0), None)
        if (stated := _cell(keys["NO_OF_FRAMES"], 0)) != str(len(rows)):
            raise sheet.error(f"no times, and {len(rows)} rows for NO_OF_FRAMES {stated:.20}")
    bodies = [
        Body(name, rows, width, time, range(column, column + 3), "mm", step_s)
        for name, column in named.items()
    ]
    return Layout("Qualisys", bodies, zeros_are_gaps=True)


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _is_title(sheet: Sheet, row: int) -> bool:
    return bool(re.fullmatch(r'"?[A-Za-z][A-Za-z ]*[",;\t ]*', sheet.lines[row]))


def _interval_s(sheet: Sheet, rate: str, row: int | None) -> float:
    if not is_number(rate) or not 0 < (rate_hz := float(rate.replace(",", "."))) < 1e6:
        raise sheet.error(f"it has no times, and {rate!r:.40} is not a frame rate", row)
    return 1 / rate_hz
