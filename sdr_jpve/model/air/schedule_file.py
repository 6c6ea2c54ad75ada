"""The schedule as CSV: a header row, then a switch sample and each element's phase in degrees."""

import csv
import math
from pathlib import Path

import numpy as np

from sdr_jpve.model.config import MAX_SCHEDULE_CELLS, Config
from sdr_jpve.model.config.text import read_text
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Integers, Reals

MAX_SCHEDULE_ROWS = 8192
_MAX_BYTES = 32 * MAX_SCHEDULE_CELLS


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
    if np.any(samples != np.round(samples)) or np.any(np.diff(samples) <= 0):
        raise InputError(f"{path}: switch samples must be whole numbers that rise from row to row")
    if samples[-1] >= config.layout.period_samples:
        raise InputError(f"{path}: sample {samples[-1]:.0f} is beyond the frame period")
    return samples.astype(np.int64), table[:, 1:]


def _headings(config: Config, panel: int) -> list[str]:
    elements = (f"x{ix}_y{iy}_deg" for ix, iy in np.ndindex(config.panels[panel].elements))
    return ["pattern" if config.stepped else "sample", *elements]


def _read_numbers(path: Path, headings: list[str]) -> Reals:
    lines = read_text(path, _MAX_BYTES).split("\n")
    if sum(map(bool, lines)) > 2 * MAX_SCHEDULE_ROWS:
        raise InputError(f"{path}: more than the limit of {MAX_SCHEDULE_ROWS} rows")
    widest = max(lines, key=len)
    delimiter = next((mark for mark in ";\t|" if widest.count(mark) >= 2), ",")
    rows: list[list[float]] = []
    columns = len(headings)
    for number, line in enumerate(lines, 1):
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        while cells and not cells[-1]:
            cells.pop()
        values = [_number(cell) for cell in cells]
        if len(cells) == columns and cells[-1] in headings and cells[1:] != headings[1:]:
            raise InputError(
                f"{path}, line {number}: the elements must be in the order "
                f"{', '.join(headings[1:3])}, ... {headings[-1]}"
            )
        wordy = sum(map(math.isfinite, values)) < max(len(values) / 2, 2)
        numbered = len(values) > 2 and math.isnan(values[0]) and (np.diff(values[1:]) == 1).all()
        if not cells or (not rows and (wordy or numbered)) or cells[0].startswith("# "):
            continue
        if len(cells) != columns:
            raise InputError(
                f"{path}, line {number}: {len(cells)} columns, but a sample and "
                f"{columns - 1} elements make {columns}"
            )
        for cell, value in zip(cells, values, strict=True):
            if not math.isfinite(value):
                raise InputError(f"{path}, line {number}: {cell!r:.40} is not a number")
        rows.append(values)
    if not 0 < len(rows) <= MAX_SCHEDULE_ROWS:
        raise InputError(f"{path}: {len(rows)} rows of phases, not 1 to {MAX_SCHEDULE_ROWS}")
    return np.array(rows)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
