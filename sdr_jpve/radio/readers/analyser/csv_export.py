"""An analyser's traces as a table of text: Keysight's CSV, other makers', or a script's own.

No standard covers these, so the columns are told by the words of their headings.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.radio.readers.analyser.traces import (
    UNITS_HZ,
    Traces,
    from_polar,
    parameter_name,
    ports_named,
)

_FREQUENCY = re.compile(r"freq|stimulus|^\W*(f[\W_]*)?(f|[kmg]?hz)\W*$")
_SAMPLES = re.compile(r"(?<![a-z])(t|time|n|index|samples?|i|q)(?![a-z])")
_UNIT = re.compile(r"(?<![a-z])[kmgt]?hz")
# What a column holds. A unit says more than a quantity, and so comes first.
_PARTS = {
    "db": r"db|logmag|mlog|log",
    "degrees": r"deg|degrees?|°",
    "radians": r"rad|radians?",
    "phase": r"phase|phas?|ph|ang|angle|arg",
    "real": r"re|real",
    "imaginary": r"im|imag|imaginary",
    "magnitude": r"mag|magnitude|linmag|mlin|lin|abs|amp|amplitude",
}
_ANY_PART = "|".join(_PARTS.values())
_STARTS_WITH_A_NUMBER = re.compile(r"""[\s"',;]*[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?["']?([\s,;]|$)""")
_FULL_TURN_RAD = 2 * math.pi + 1e-3
_PROBED_ROWS = 32

_Line = tuple[int, str]  # its number in the file, and its text


class _Block(NamedTuple):
    """Rows of numbers, with the lines of words above them."""

    above: list[str]
    rows: list[_Line]


def is_csv_export(head: str, carrier_hz: float) -> bool:
    """Whether a file's first lines are a table over frequency, and not samples or notes."""
    for above, rows in _blocks(head):
        try:
            table, delimiter = _numbers(rows[:-1][:_PROBED_ROWS] or rows)  # the last may be cut
        except InputError:
            continue
        headings = _headings(above, delimiter, table.shape[1])
        steps = np.diff(column := table[:, _frequency_column(headings)].real)
        if (column > 0).all() and abs(np.sign(steps).sum()) > 0.75 * len(steps):
            timed = above and _SAMPLES.search(above[-1])
            return bool(headings) or (not timed and _looks_swept(column, carrier_hz))
    return False


def read_csv_export(text: str, carrier_hz: float) -> Traces:
    """The traces of every block. Frequencies without a unit are taken to be near the carrier."""
    if len(re.findall(r"(?im)^begin\b", text)) > len(re.findall(r"(?im)^end\b", text)):
        raise InputError("is cut short: its last BEGIN has no END")
    blocks = list(_blocks(text))
    parts: list[Traces] = []
    for above, rows in blocks:
        if len(rows) < 2:
            continue  # a date, a serial number or the like
        table, delimiter = _numbers(rows)
        headings = _headings(above, delimiter, table.shape[1])
        if parts and not headings:
            raise InputError(f"the rows of numbers are broken off above line {rows[0][0]}")
        column = _frequency_column(headings)
        frequencies = table[:, column].real
        unit_hz = _unit_hz(headings[column] if headings else "", above, frequencies, carrier_hz)
        parts.append(Traces(frequencies * unit_hz, _traces(table, headings)))
    if not parts:
        raise InputError("has no rows of data; it may be cut short")
    return _joined(parts)


def _blocks(text: str) -> Iterator[_Block]:
    lines = (line for line in enumerate(text.lower().split("\n"), 1) if line[1].strip(" \t,;"))
    above: list[str] = []
    for numeric, run in itertools.groupby(lines, lambda n: bool(_STARTS_WITH_A_NUMBER.match(n[1]))):
        if numeric:
            yield _Block(above, list(run))
        else:
            above = [line for _, line in run]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.sub(r"\s+(?=[(\[][a-z°]*[)\]])", "", line).split()  # a unit stays with its name
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = re.sub(r"(?<=s[(\[]\d),(?=\d)", "_", line).split(delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _numbers(rows: list[_Line]) -> tuple[Complexes, str]:
    """(N, C) the cells, and what parts them."""
    sample = rows[len(rows) // 2][1].strip()
    spaced = re.search(r"\d +[-+.\d]", sample) and "j" not in sample and "i" not in sample
    delimiter = next((mark for mark in ";\t" if mark in sample), " " if spaced else ",")
    table: list[list[complex]] = []
    for number, line in rows:
        try:
            table.append([_number(cell) for cell in _cells(line, delimiter)])
        except ValueError:
            raise InputError(
                f"line {number}: {line.strip()!r:.60} is cut short, or not a row of numbers"
            ) from None
        if len(table[-1]) != len(table[0]):
            raise InputError(
                f"line {number}: the row has {len(table[-1])} numbers, and those above have "
                f"{len(table[0])}; it may be cut short"
            )
    return np.array(table, complex), delimiter


def _number(cell: str) -> complex:
    try:
        return float(cell)
    except ValueError:
        plain = cell.replace(",", ".").replace(" ", "").replace("+-", "-")
        return complex(re.sub(r"i\b", "j", plain))


def _headings(above: list[str], delimiter: str, width: int) -> list[str]:
    """From the nearest line that names each column, and a frequency among them; else none."""
    for line in reversed(above):
        line = re.sub(r"^[\s!#%]*(data\s+(?=freq))?", "", line)
        # A script may part its heading otherwise than its rows.
        for mark in delimiter, *(",\t " if delimiter.isspace() else ""):
            cells = _cells(line, mark)
            is_setting = "=" in line or any(map(_STARTS_WITH_A_NUMBER.match, cells[1:]))
            if len(cells) == width and not is_setting and any(map(_FREQUENCY.search, cells[:2])):
                return cells
    return []


def _frequency_column(headings: list[str]) -> int:
    return next((n for n, heading in enumerate(headings) if _FREQUENCY.search(heading)), 0)


def _looks_swept(column: Reals, carrier_hz: float) -> bool:
    """Whether a column without a heading starts near the carrier, as no time or count does."""
    start_hz = column[0] * _unit_hz("", [], column, carrier_hz)
    return bool(0.5 < start_hz / carrier_hz < 2 and 1e-6 < abs(column[1] / column[0] - 1) < 0.05)


def _unit_hz(heading: str, above: list[str], frequencies: Reals, carrier_hz: float) -> float:
    for text in heading, *(line for line in above if re.search(r"freq\w*\W+unit", line)):
        if stated := _UNIT.search(text):
            return UNITS_HZ[stated[0]]
    highest = max(abs(frequencies).max(), 1e-30)
    return min(UNITS_HZ.values(), key=lambda unit: abs(math.log(highest * unit / carrier_hz)))


def _traces(table: Complexes, headings: list[str]) -> dict[str, Complexes]:
    """Each trace whose columns give both its level and its phase."""
    columns: dict[str, list[tuple[str, Complexes]]] = {}
    first = _frequency_column(headings) + 1
    for heading, column in zip(
        (headings or [""] * len(table.T))[first:], table.T[first:], strict=True
    ):
        if not _FREQUENCY.search(heading):
            name, part = _meaning(heading)
            if part and not name and columns:  # as in "S21 Real, Imag"
                name = next(reversed(columns))
            columns.setdefault(name or "trace", []).append((part, column))
    traces = {name: _trace(own) for name, own in columns.items()}
    if whole := {name: trace for name, trace in traces.items() if trace is not None}:
        return whole
    found = f"the columns {', '.join(headings)!r:.200}" if headings else f"{len(table.T)} columns"
    raise InputError(
        f"has {found}, in which no trace has both level and phase; save them as real and "
        "imaginary parts or as dB and degrees, under headings such as Freq(Hz),S21(DB),S21(DEG)"
    )


def _meaning(heading: str) -> tuple[str, str]:
    """The name of a column's trace, and which of `_PARTS` it holds. Either may be empty."""
    heading = re.sub(rf"^({_ANY_PART})(?=trc|s\d)", r"\1 ", heading)
    heading = re.sub(rf"^s_({_ANY_PART}) (?=\d)", r"\1 s", heading)  # scikit-rf's data frames
    words = re.findall(r"[a-z]+|°", heading)
    held = (part for part, says in _PARTS.items() if any(re.fullmatch(says, w) for w in words))
    if ports := ports_named(heading):
        return parameter_name(*ports), next(held, "")
    number = re.search(r"\d+", heading)
    return f"trace{number[0]}" if number else "", next(held, "")


def _trace(columns: list[tuple[str, Complexes]]) -> Complexes | None:
    if whole := [column for _, column in columns if column.imag.any()]:
        return whole[0]
    parts = {part: column.real for part, column in reversed(columns)}
    if len(columns) == 2 and not columns[1][0]:
        parts = _unnamed(columns[0][1].real, columns[1][1].real)
    if "real" in parts and "imaginary" in parts:
        return np.asarray(parts["real"] + 1j * parts["imaginary"])
    level = parts.get("db", parts.get("magnitude"))
    phase = parts.get("radians", parts.get("degrees", parts.get("phase")))
    if level is None or phase is None:
        return None
    in_radians = "radians" in parts or (
        "degrees" not in parts and abs(phase).max() < _FULL_TURN_RAD
    )
    in_db = "db" in parts or bool((level < 0).any())
    return from_polar(level, phase if in_radians else np.radians(phase), in_db)


def _unnamed(first: Reals, second: Reals) -> dict[str, Reals]:
    """Two columns by their values: a level keeps its sign, and a phase spans more than a radian."""
    if not second.any():
        return {}
    if ((first <= 0).all() or (first >= 0).all()) and np.ptp(second) > 1:
        return {"magnitude": first, "phase": second}
    return {"real": first, "imaginary": second} if abs(first + 1j * second).max() < 10 else {}


def _joined(parts: list[Traces]) -> Traces:
    """Blocks hold further traces at the same frequencies, or further segments of the same ones."""
    first = parts[0]
    if all(np.array_equal(part.frequencies_hz, first.frequencies_hz) for part in parts):
        by_name: dict[str, Complexes] = {}
        for part in parts:
            by_name |= {name: t for name, t in part.by_name.items() if name not in by_name}
        return Traces(first.frequencies_hz, by_name)
    if any(part.by_name.keys() != first.by_name.keys() for part in parts):
        raise InputError("its blocks have different traces at different frequencies; save only one")
    return Traces(
        np.concatenate([part.frequencies_hz for part in parts]),
        {name: np.concatenate([part.by_name[name] for part in parts]) for name in first.by_name},
    )
