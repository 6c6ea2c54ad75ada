"""Where a file keeps each body's times and positions: TUM, EuRoC, and named columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.trajectory.sheet import Sheet, is_number

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {
    "m": r"met(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "s": r"secs?|seconds?",
    "ms": r"msecs?|millis(econds?)?",
    "us": r"[µμu]s(ecs?)?|micros(econds?)?",
    "ns": r"nsecs?|nanos(ecs?|econds?)?",
}
_TIMES = ("time", "t", "timestamp", "time stamp", "stamp", "unix time", "elapsed time", "elapsed")
_POSITIONS = {"p", "t", "pos", "position", "translation"}
_NOT_POSITIONS = re.compile(
    r"[qrvwab]|rot\w*|ori\w*|quat\w*|euler|ang\w*|vel\w*|acc\w*|gyr\w*|mag|twist|std|cov|err\w*"
)
_TUM_WIDTH, _EUROC_WIDTH = 8, 17
_HEADER_ROWS = 200


@dataclass(frozen=True)
class Body:
    """One tracked thing, in `rows` of up to `width` cells.

    Its time is (the `time` column - `time_zero`) x `time_step_s`. Without a column, rows are
    counted, and without a step, the numbers' size tells their unit. `unit` is None if the file does
    not say. A `marker` is taken only by name, or if there is nothing else.
    """

    name: str
    rows: Sequence[int]
    width: int
    time: int | None
    axes: Sequence[int]
    unit: str | None
    time_step_s: float | None = None
    time_zero: float = 0.0
    marker: bool = False


@dataclass(frozen=True)
class Layout:
    """What a file holds."""

    name: str
    bodies: Sequence[Body]
    up: str = "z"
    zeros_are_gaps: bool = False


def unit_named(word: str) -> str:
    """The symbol of a unit of length or time, however it is spelt; or else the word."""
    word = word.lower()
    return next((unit for unit, long in _SPELLINGS.items() if re.fullmatch(long, word)), word)


def plain_table(sheet: Sheet) -> Layout:
    """Columns that the last line before the numbers names, or else TUM's or EuRoC's."""
    rows = sheet.rows_from(0)
    first = next((row for row in rows[:_HEADER_ROWS] if _holds_data(sheet.cells(row))), None)
    if first is None:
        raise sheet.error("no rows of numbers; a trajectory has a time, x, y and z in each")
    header = next((row for row in range(first - 1, -1, -1) if sheet.cells(row)), None)
    rows = rows[rows.index(first) :]
    if header is None:
        return _unnamed(sheet, rows)
    names = _column_names(sheet, header)
    if sheet.is_comment(header):
        # Prose may happen to have such words in it, but hardly one to a column, and the time first.
        fits = len(names) == _width(sheet, rows) and " ".join(_parsed(names[0])[0]) in _TIMES
        return (fits and _named(sheet, names, rows)) or _unnamed(sheet, rows)
    if not (layout := _named(sheet, names, rows)):
        raise sheet.error(
            f"no columns named time, x, y and z among {', '.join(names)!r:.200}", header
        )
    return layout


def _holds_data(cells: list[str]) -> bool:
    return any(map(is_number, cells[:2])) and (
        len(cells) == 1
        or sum(is_number(c) or c.lower() in ("nan", "") for c in cells) > len(cells) / 2
    )


def _width(sheet: Sheet, rows: list[int]) -> int:
    """The commonest among rows that have more than a time."""
    widths = [len(sheet.cells(row)) for row in rows[:: len(rows) // _HEADER_ROWS + 1]]
    return int(np.bincount([width for width in widths if width > 1] or [1]).argmax())


def _column_names(sheet: Sheet, row: int) -> list[str]:
    if sheet.delimiter is None:
        names = re.findall(r"[^\s#%]\S*(?: [\[(]\S+[\])])?", " ".join(sheet.cells(row)))
    else:
        names = sheet.cells(row)
    return [name.lstrip("#% ") for name in names]


def _parsed(name: str) -> tuple[list[str], str | None]:
    """A column's words, and its unit: `Time (s)`, `p_RS_R_x [m]`, `x_mm`, `posX`, `tx`."""
    bracketed = re.search(r"[\[(](.*)[\])]\s*$", name)
    stem = re.sub(r"(?<=[a-z])(?=[XYZ]$)", " ", name[: bracketed.start()] if bracketed else name)
    words = re.findall(r"[^\W_]+", stem.lower())
    unit = unit_named(bracketed[1].strip()) if bracketed else None
    if not unit and len(words) > 1 and words[-1] not in "xyz":
        known = unit_named(words[-1]) in (*METRES, *_SECONDS)
        unit = unit_named(words.pop()) if known or words[-2] in ("x", "y", "z") else None
    if words and (joined := re.fullmatch(r"(pos|position|[ptqrvwa])([xyzw])", words[-1])):
        words[-1:] = joined.groups()
    return words, unit or None


def _named(sheet: Sheet, names: list[str], rows: list[int]) -> Layout | None:
    parsed = [_parsed(name) for name in names]
    phrases = [" ".join(words) for words, _ in parsed]
    time = next((phrases.index(name) for name in _TIMES if name in phrases), None)
    groups: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    for column, (words, _) in enumerate(parsed):
        if words and words[-1] in ("x", "y", "z", "w"):
            groups[tuple(words[:-1])].setdefault(words[-1], column)
    if time is None:
        return None
    if (time_unit := parsed[time][1]) and time_unit not in _SECONDS:
        raise sheet.error(f"the unit of {names[time]!r:.40} is none of {', '.join(_SECONDS)}")
    if names[:3] == ["status", "time_s", "frame"]:  # our own fixes: a refused one is no position
        rows = [row for row in rows if sheet.cells(row)[0] in ("ok", "position_only")]
    bodies = []
    for stem, columns in groups.items():
        is_position = bool(_POSITIONS & {*stem[:1], *stem[-1:]})
        if set(columns) != set("xyz") or (
            not is_position and any(map(_NOT_POSITIONS.fullmatch, stem))
        ):
            continue
        axes = [columns[axis] for axis in "xyz"]
        unit, *others = {parsed[column][1] for column in axes}
        if others or (unit and unit not in METRES):
            found = ", ".join(names[column] for column in axes)
            raise sheet.error(f"{found!r:.100} should share one unit out of {', '.join(METRES)}")
        name = " ".join(word for word in stem if word not in _POSITIONS)
        bodies.append(Body(name, rows, len(names), time, axes, unit, _SECONDS.get(time_unit or "")))
    if phrases[-4:] == ["q x", "q y", "q z", "q w"] and len(names) == _TUM_WIDTH:
        return Layout("TUM", [replace(body, unit=body.unit or "m") for body in bodies])
    kind = "EuRoC" if any(body.name == "rs r" for body in bodies) else "named columns"
    return Layout(kind, bodies) if bodies else None


def _unnamed(sheet: Sheet, rows: list[int]) -> Layout:
    """The place of the quaternion shows whether the columns are what their number suggests."""
    width = _width(sheet, rows)
    if width == 4:
        return Layout("time, x, y, z", [Body("", rows, width, 0, (1, 2, 3), None)])
    kinds = {_TUM_WIDTH: "TUM", _TUM_WIDTH + 1: "TUM after an index", _EUROC_WIDTH: "EuRoC"}
    if width in kinds:
        time = int(width == _TUM_WIDTH + 1)
        if _are_quaternions(sheet.numbers(rows, range(time, time + 8), width)[:, 4:]):
            axes = range(time + 1, time + 4)
            return Layout(kinds[width], [Body("", rows, width, time, axes, "m")])
    raise sheet.error(
        f"{width} columns without names, which are not TUM's: time x y z qx qy qz qw. "
        "Export it with its header, or add a first line that names time, x, y and z"
    )


def _are_quaternions(table: Reals) -> bool:
    """Of length 1, or all zero where a program knows no orientation."""
    lengths = np.linalg.norm(table[np.isfinite(table).all(axis=1)], axis=1)
    return bool(np.all((abs(lengths - 1) < 0.02) | (lengths == 0)))
