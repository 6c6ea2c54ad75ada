"""The objects in a file of results: as we wrote it, or as pandas, a sheet or an editor saved it."""

import ast
import csv
import io
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from sdr_jpve.model.config.text import detect_encoding, explain_syntax
from sdr_jpve.model.errors import InputError, opening
from sdr_jpve.output.formats import csv_object

MAX_LINE_CHARACTERS = 1 << 17
MAX_DOCUMENT_CHARACTERS = 1 << 28  # of JSON that is not one object a line, and is read whole

# An object, after the words that say where it was found.
Entries = Iterator[tuple[str, dict[str, Any]]]
_Lines = Iterator[tuple[int, str]]

# An array, an indented object, or pandas's default: an object of columns.
_DOCUMENT = re.compile(r'\s*(?:\[|\{\s*$|\{"[^"]*":\{"\d+":)')
_MOST_TITLE_LINES = 20
_MISSING = {"", "nan", "na", "<na>", "n/a", "#n/a", "none", "null"}
_TEXT_KEYS = ("status", "reason", "software_version")
# A table gives every record every key.
_ABSENT_IF_NULL = ("format_version", "configuration", "reason", "left_out")
_LENIENT = json.JSONDecoder(parse_constant=lambda _: None)  # NaN is Python's word for null


def read_entries(path: Path) -> Entries:
    """The objects in JSON or CSV. `-` is standard input."""
    with opening(path):
        raw = io.BufferedReader(
            io.FileIO(sys.stdin.fileno(), closefd=False) if str(path) == "-" else io.FileIO(path)
        )
        file = io.TextIOWrapper(raw, detect_encoding(raw.peek()), errors="replace")
    with file:
        for place, data in _entries(path, file):
            for key in _ABSENT_IF_NULL:
                if data.get(key, "") is None:
                    del data[key]
            yield place, data


def _entries(path: Path, file: io.TextIOWrapper) -> Entries:
    # Files that were joined may each have had a byte-order mark.
    lines = (
        (number, line.strip("\N{ZERO WIDTH NO-BREAK SPACE}\x1a"))
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS + 1), ""), 1)
    )
    number, first = next((pair for pair in lines if not _is_remark(pair[1])), (0, ""))
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt") and not first.startswith("{")
    if not is_table and _DOCUMENT.match(first):
        text = "\n" * (number - 1) + first + file.read(MAX_DOCUMENT_CHARACTERS)
        if file.read(1):
            raise InputError(f"{path}: too large to read whole; save it with one object a line")
        return _document_entries(path, text)
    if not first:
        return iter(())
    read: Callable[[Path, _Lines], Entries] = _csv_entries if is_table else _line_entries
    return read(path, _within_limit(path, itertools.chain([(number, first)], lines)))


def _is_remark(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(("# ", "#\n", "//"))


def _within_limit(path: Path, lines: _Lines) -> _Lines:
    for number, line in lines:
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}: a line is over the limit of {MAX_LINE_CHARACTERS:,} characters"
            )
        yield number, line


def _line_entries(path: Path, lines: _Lines) -> Entries:
    for number, line in lines:
        if _is_remark(line):
            continue
        place = f"{path}, line {number}"
        try:
            data = from_json(line, allow_inf_nan=False)  # several times as fast
        except ValueError:
            try:
                data = _LENIENT.decode(line.rstrip().removesuffix(","))
            except (ValueError, RecursionError) as error:
                cause = explain_syntax(line, error).replace("line 1 ", "")
                cause = cause if line.endswith("\n") else "it is cut short"
                raise InputError(f"{place}: not a line of JSON: {cause}") from None
        yield place, _from_json(data, place)


def _document_entries(path: Path, text: str) -> Entries:
    start, records = 0, []
    while found := re.compile(r"[^\s,\x1a]").search(text, start):
        try:
            data, start = _LENIENT.raw_decode(text, found.start())
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not valid JSON: {explain_syntax(text, error)}") from None
        if isinstance(data, dict) and isinstance(data.get("status"), dict):
            columns = {key: cells for key, cells in data.items() if isinstance(cells, dict)}
            data = [{key: columns[key].get(row) for key in columns} for row in data["status"]]
        records += data if isinstance(data, list) else [data]
    for number, data in enumerate(records, 1):
        place = f"{path}, record {number}"
        yield place, _from_json(data, place)


def _from_json(data: object, place: str) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise InputError(f"{place}: not a JSON object")
    if "x_m" not in data:
        return data
    with opening(place):  # it began as our CSV
        return _from_cells({key: str(value) for key, value in data.items()})


def _csv_entries(path: Path, lines: _Lines) -> Entries:
    titles = itertools.islice(lines, _MOST_TITLE_LINES)
    found = next((pair for pair in titles if re.search(r"(?i)\btime_s\b", pair[1])), None)
    if found is None:
        raise InputError(f"{path}: has no header that names the columns status, time_s and frame")
    above, header = found[0] - 1, found[1]
    rows = csv.reader(
        itertools.chain([header], (line for _, line in lines)),
        delimiter=max(",;\t|", key=header.count),
        skipinitialspace=True,
    )
    try:
        columns = [cell.strip().lower() for cell in next(rows)]
        while columns and not columns[-1]:
            columns.pop()
        for row in rows:
            cells = [cell.strip().lower() for cell in row]
            if not any(cells) or _is_remark(row[0] or ",") or cells[: len(columns)] == columns:
                continue
            if len(row) < len(columns) or any(cells[len(columns) :]):
                raise ValueError(f"{len(row)} columns, where the header has {len(columns)}")
            place = f"{path}, line {above + rows.line_num}"
            yield place, _from_cells(dict(zip(columns, row, strict=False)))
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}, line {above + rows.line_num}: {error}") from None


def _from_cells(row: Mapping[str, str]) -> dict[str, Any]:
    """Our own columns, or else the keys of JSON that pandas saved as a table."""
    empty = {key: None for key, cell in row.items() if cell.strip().lower() in _MISSING}
    data = csv_object({key: cell for key, cell in row.items() if key not in empty})
    for key, cell in data.items():
        if isinstance(cell, str) and key not in _TEXT_KEYS:
            data[key] = _value_of(cell.strip())
    if isinstance(data.get("status"), str):
        data["status"] = data["status"].strip().lower()
    return empty | data


def _value_of(cell: str) -> object:
    """A number, or a list or dict as Python prints it. Anything else stays text, to be refused."""
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return (
            ast.literal_eval(cell) if cell.startswith(("[", "{")) else float(cell.replace(",", "."))
        )
    return cell
