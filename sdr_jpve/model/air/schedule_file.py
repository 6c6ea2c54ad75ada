"""The schedule as CSV: a header row, then a switch sample and each element's phase in degrees."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdr_jpve.model.air.phase_units import hex_pattern_deg, in_degrees, is_hex_pattern
from sdr_jpve.model.config import MAX_SCHEDULE_PHASES, Config
from sdr_jpve.model.config.keys import RisConfig
from sdr_jpve.model.config.text import read_text, tell_once
from sdr_jpve.model.errors import InputError, opening
from sdr_jpve.model.numerics.arrays import Integers, Reals

MAX_SCHEDULE_ROWS = 8192
_MOST_REMARKS = 64
_MAX_BYTES = 32 * MAX_SCHEDULE_PHASES
_UNITS = "(deg|degrees?|rad|radians?|states?|bits?)?"


def format_schedule(
    switch_samples: Integers, phases_deg: Reals, config: Config, panel: int = 0
) -> str:
    """The text of a schedule file. The name of the first column marks the format's version."""
    lines = [",".join(_headings(config, panel))]
    for sample, phases in zip(switch_samples, phases_deg, strict=True):
        lines.append(",".join([str(sample), *(f"{phase:.9g}" for phase in phases)]))
    return "\n".join(lines) + "\n"


def read_schedule_rows(path: Path, config: Config, panel: int = 0) -> tuple[Integers, Reals]:
    """Switch samples (S,) and phases in degrees (S, M), from CSV as spreadsheets save it."""
    table, stated_radians = _read_numbers(path, _headings(config, panel), config.panels[panel])
    samples = table[:, 0]
    with opening(path):
        phases_deg, unit = in_degrees(table[:, 1:], config.panels[panel].phase_bits, stated_radians)
    if unit != "degrees" and not stated_radians:
        tell_once(f"{path}: taking its phases for {unit}, since they cannot be degrees")
    if config.stepped:
        samples = samples - (samples[0] == 1)  # MATLAB counts from 1
        if not np.array_equal(samples, np.arange(config.num_patterns)):
            raise InputError(
                f"{path}: with ris.patterns = {config.num_patterns}, the first column must count "
                f"from 0 to {config.num_patterns - 1}; it has {len(samples)} rows, "
                f"from {table[0, 0]:g} to {table[-1, 0]:g}"
            )
        return samples.astype(np.int64), phases_deg
    if samples[0] != 0:
        raise InputError(f"{path}: the first row must switch at sample 0, not {samples[0]:g}")
    wrong = samples[(samples != np.round(samples)) | (np.diff(samples, prepend=-1) <= 0)]
    if len(wrong):
        raise InputError(
            f"{path}: switch samples must be whole numbers that rise from row to row, without "
            f"thousands separators, and {wrong[0]:g} is not"
        )
    if samples[-1] >= config.layout.period_samples:
        raise InputError(f"{path}: sample {samples[-1]:.0f} is beyond the frame period")
    return samples.astype(np.int64), phases_deg


def _headings(config: Config, panel: int) -> list[str]:
    elements = (f"x{ix}_y{iy}_deg" for ix, iy in np.ndindex(config.panels[panel].elements))
    return ["pattern" if config.stepped else "sample", *elements]


def _read_numbers(path: Path, headings: list[str], ris: RisConfig) -> tuple[Reals, bool]:
    """The columns in the order of `headings`: by name if they have ours, or else as they come.

    And whether their names say that they are in radians.
    """
    rows: list[tuple[int, list[str]]] = []
    named: list[int] | None = None
    stated_radians = False
    for number, cells in _rows(path):
        place = f"{path}, line {number}"
        if not rows and (found := _named_columns(cells, headings, place)):
            named, stated_radians = found, "rad" in cells[found[1]].lower()
        elif not _is_comment(cells):
            with opening(place):
                cells = cells if named else _without_hex(cells, ris)
            if rows or not _is_heading(cells):
                rows.append((number, cells))
    if ris.switching == "frame" and not named and _lack_numbers(rows, len(headings) - 1):
        rows = [(number, [str(pattern), *cells]) for pattern, (number, cells) in enumerate(rows)]
    if not 0 < len(rows) <= MAX_SCHEDULE_ROWS:
        raise InputError(f"{path}: {len(rows)} rows of phases, not 1 to {MAX_SCHEDULE_ROWS}")
    number, widest = max(rows, key=lambda row: len(row[1]))
    if len(widest) > len(headings) + _MOST_REMARKS:
        raise _wrong_width(f"{path}, line {number}", len(widest), headings)
    table = np.full((len(rows), len(widest)), np.nan)
    for values, (_, cells) in zip(table, rows, strict=True):
        values[: len(cells)] = list(map(_number, cells))
    is_remark = ~np.isfinite(table).any(0) & (len(widest) > len(headings))
    columns = named or np.flatnonzero(~is_remark).tolist()
    for values, (number, cells) in zip(table, rows, strict=True):
        present = [column for column in columns if column < len(cells)]
        if len(present) != len(headings):
            raise _wrong_width(f"{path}, line {number}", len(present), headings)
        if wrong := [cells[column] for column in present if not math.isfinite(values[column])]:
            raise InputError(f"{path}, line {number}: {wrong[0]!r:.40} is not a number")
    return table[:, columns], stated_radians


def _without_hex(cells: list[str], ris: RisConfig) -> list[str]:
    """A row with its phases written out, if it has them as one hex string."""
    for column, cell in enumerate(cells[:2]):
        if is_hex_pattern(cell, ris):
            return [*cells[:column], *map(str, hex_pattern_deg(cell, ris))]
    return cells


def _lack_numbers(rows: list[tuple[int, list[str]]], elements: int) -> bool:
    """Whether the rows hold only phases, and are not numbered rows that each miss an element."""
    counted = np.diff([_number(cells[0]) for _, cells in rows]) == 1
    return all(len(cells) == elements for _, cells in rows) and not counted.all()


def _wrong_width(place: str, count: int, headings: list[str]) -> InputError:
    return InputError(
        f"{place}: {count} columns, but a {headings[0]} and {len(headings) - 1} elements make "
        f"{len(headings)}"
    )


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that has any, without empty cells at its end."""
    text = read_text(path, _MAX_BYTES)
    lines = io.StringIO(text).readlines()
    if sum(line != "\n" for line in lines) > 2 * MAX_SCHEDULE_ROWS:
        raise InputError(f"{path}: more than the limit of {MAX_SCHEDULE_ROWS} rows")
    # Commas may be decimal ones, and a remark may hold any mark.
    counts = {mark: text.count(mark) * (1 if mark == "," else 2) for mark in ";\t|,"}
    delimiter = max(counts, key=counts.__getitem__)
    if counts[delimiter] < len(lines):
        delimiter = " "
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _named_columns(cells: list[str], headings: list[str], place: str) -> list[int] | None:
    """Where each of the `headings` is, if this line names the elements as we do."""
    names = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    matches = {
        column: re.fullmatch(rf"x(\d+)y(\d+){_UNITS}", name) for column, name in enumerate(names)
    }
    elements = {column: (int(m[1]), int(m[2])) for column, m in matches.items() if m}
    if len(elements) < 2:
        return None
    origin = min(min(elements.values()))  # MATLAB counts from 1
    columns = sorted(elements, key=elements.__getitem__)
    found = [f"x{ix - origin}_y{iy - origin}_deg" for ix, iy in map(elements.__getitem__, columns)]
    if found != headings[1:]:
        raise InputError(
            f"{place}: names {len(found)} elements, but ris.elements needs each of the "
            f"{len(headings) - 1} from {headings[1]} to {headings[-1]} once"
        )
    others = [column for column, match in matches.items() if not match]
    if not others:
        raise InputError(f"{place}: no column is named {headings[0]}")
    first = min(others, key=lambda c: (names[c] != headings[0], headings[0] not in names[c]))
    return [first, *columns]


def _is_comment(cells: list[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith("# ")


def _is_heading(cells: list[str]) -> bool:
    """Mostly words, or a word and then the elements' numbers."""
    values = list(map(_number, cells))
    if sum(map(math.isfinite, values)) < max(len(list(filter(None, cells))) / 2, 2):
        return True
    return len(values) > 2 and math.isnan(values[0]) and bool((np.diff(values[1:]) == 1).all())


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
