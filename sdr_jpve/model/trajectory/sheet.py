"""A text file of rows and columns, as a program wrote it or a spreadsheet saved it."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sdr_jpve.model.config.text import read_text
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals

_MAX_BYTES = 1 << 29
_SAMPLED_ROWS = 200
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MISSING = {"", "nan", "-nan", "null", "na", "n/a", "#n/a", "none"}


class Sheet:
    """Rows count from 0, as lines of the file. `delimiter` is None for runs of spaces."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = read_text(path, _MAX_BYTES).split("\n")
        self.delimiter = _delimiter(self.lines)

    def cells(self, row: int) -> list[str]:
        """Without the empty ones at the end, which a spreadsheet adds. None beyond the file."""
        line = self.lines[row] if 0 <= row < len(self.lines) else ""
        if self.delimiter is None:
            return _bare(line).split()
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=self.delimiter))]
        except csv.Error as error:
            raise self.error(str(error), row) from None
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def is_comment(self, row: int) -> bool:
        """Whether it starts with a #, other than a spreadsheet's mark for a cell in error."""
        line = self.lines[row].lstrip(' "')
        return line.startswith("#") and not re.match(r"#(###|[A-Z/0]+[!?]|N/A)", line)

    def rows_from(self, first: int) -> list[int]:
        """All that are neither blank nor comments."""
        rows = range(first, len(self.lines))
        return [row for row in rows if _bare(self.lines[row]) and not self.is_comment(row)]

    def numbers(self, rows: Sequence[int], columns: Sequence[int], width: int) -> Reals:
        """(R, C) with NaN for an empty cell, from rows of at most `width` cells.

        Between spaces an empty cell leaves no trace, so there a row is whole, or has only a time.
        """
        table = np.full((len(rows), len(columns)), np.nan)
        marks: dict[str, tuple[int, str]] = {}  # the first cell with each kind of mark
        for values, row in zip(table, rows, strict=True):
            cells = self.cells(row)
            if len(cells) > width or (self.delimiter is None and 1 < len(cells) < width):
                raise self.error(f"{len(cells)} columns, where there should be {width}", row)
            for index, column in enumerate(columns):
                cell = cells[column] if column < len(cells) else ""
                if cell.lower() in _MISSING:
                    continue
                if not is_number(cell) or math.isinf(value := float(cell.replace(",", "."))):
                    raise self.error(f"{cell!r:.40} in column {column + 1} is not a number", row)
                values[index] = value
                if "." in cell:
                    marks.setdefault("point", (row, cell))
                elif "," in cell:
                    marks.setdefault(
                        "either" if _THOUSANDS.fullmatch(cell) else "comma", (row, cell)
                    )
        commas = marks.get("comma") or marks.get("either")
        if commas and ("point" in marks or "comma" not in marks):
            raise self.error(
                f"the comma in {commas[1]!r:.40} may mark decimals or thousands; "
                "save the file with one decimal mark, and none for thousands",
                commas[0],
            )
        return table

    def error(self, cause: str, row: int | None = None) -> InputError:
        """One that names the file, and the line."""
        return InputError(f"{self.path}{'' if row is None else f', line {row + 1}'}: {cause}")


def is_number(cell: str) -> bool:
    """Whether a cell is one, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(cell))


def _bare(line: str) -> str:
    """Without what a spreadsheet puts around a line that it took for one cell."""
    return line.strip().rstrip(',;\t" ').lstrip('"')


def _delimiter(lines: list[str]) -> str | None:
    """Chosen by rows from all over the file, since its header may have any of them in names."""
    spread = lines[:: len(lines) // _SAMPLED_ROWS + 1]
    rows = [bare for line in spread if (bare := _bare(line)) and not bare.startswith("#")]
    for mark in ";\t":
        # Between two numbers, or after the time of a row in a gap.
        if any(
            re.search(rf'\d"?\s*{mark}[\s"]*[-+.,\d{mark}]', row)
            for row in rows[-_SAMPLED_ROWS // 2 :]
        ):
            return mark
    spaced = any(len(cells := row.split()) > 2 and all(map(is_number, cells)) for row in rows)
    return None if spaced else ","
