"""The schedule as CSV: a header row, then a switch sample and each element's phase in degrees."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdr_jpve.model.config import MAX_SCHEDULE_PHASES, Config
from sdr_jpve.model.config.text import read_text
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Integers, Reals

MAX_SCHEDULE_ROWS = 8192
_MOST_REMARKS = 64
_MAX_BYTES = 32 * MAX_SCHEDULE_PHASES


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
    table = _read_numbers(path, _headings(config, panel))
    samples = table[:, 0]
    if config.stepped:
        if not np.array_equal(samples, np.arange(config.num_patterns)):
            raise InputError(
                f"{path}: with ris.patterns = {config.num_patterns}, the first column must count "
                f"from 0 to {config.num_patterns - 1}; it has {len(samples)} rows, "
                f"from {samples[0]:g} to {samples[-1]:g}"
            )
        return samples.astype(np.int64), table[:, 1:]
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
    return samples.astype(np.int64), table[:, 1:]


def _headings(config: Config, panel: int) -> list[str]:
    elements = (f"x{ix}_y{iy}_deg" for ix, iy in np.ndindex(config.panels[panel].elements))
    return ["pattern" if config.stepped else "sample", *elements]


def _read_numbers(path: Path, headings: list[str]) -> Reals:
    """The columns in the order of `headings`: by name if they have ours, or else as they come."""
    rows: list[tuple[int, list[str]]] = []
    named: list[int] | None = None
    for number, cells in _rows(path):
        if not rows and (found := _named_columns(cells, headings, f"{path}, line {number}")):
            named = found
        elif not _is_comment(cells) and (rows or not _is_heading(cells)):
            rows.append((number, cells))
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
    return table[:, columns]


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
    names = [re.sub(r"[\W_]", "", cell.lower()).removesuffix("deg") for cell in cells]
    matches = {column: re.fullmatch(r"x(\d+)y(\d+)", name) for column, name in enumerate(names)}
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
