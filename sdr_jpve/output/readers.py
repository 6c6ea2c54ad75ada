"""Saved fixes and measurements, read back one at a time."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic_core import from_json

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.tables import validate
from sdr_jpve.model.config.text import detect_encoding
from sdr_jpve.model.errors import InputError, opening
from sdr_jpve.model.records import Fix, Measurement, measurement_size
from sdr_jpve.output.formats import csv_object
from sdr_jpve.output.schema import FORMAT_VERSION
from sdr_jpve.output.stored import StoredFix, StoredMeasurement

MAX_LINE_CHARACTERS = 1 << 17

_Record = TypeVar("_Record")
# An object, after the words that say where it was found.
_Entries = Iterator[tuple[str, dict[str, Any]]]


class Records(Generic[_Record]):
    """An iterator over a file's records, which raises `InputError` at a damaged one.

    `config` is the configuration that made them, or None if the first record does not hold it.
    """

    def __init__(self, entries: _Entries, parse: Callable[[dict[str, Any], str], _Record]) -> None:
        self._records: Iterator[_Record] = (parse(data, place) for place, data in entries)
        self.config: Config | None = None
        if first := next(entries, None):
            place, data = first
            self._records = itertools.chain([parse(data, place)], self._records)
            if "configuration" in data:
                if not isinstance(data["configuration"], dict):
                    raise InputError(f"{place}: the stored configuration is damaged")
                self.config = validate(
                    Config, _migrated(data["configuration"]), f"{place}: configuration"
                )

    def __iter__(self) -> Iterator[_Record]:
        return self

    def __next__(self) -> _Record:
        return next(self._records)


def read_fixes(path: str | PathLike[str]) -> Records[Fix]:
    """The fixes in a JSON Lines or CSV file."""
    path = Path(path)
    entries = _csv_entries(path) if path.suffix.lower() == ".csv" else _json_entries(path)
    return Records(_checked(entries), lambda *entry: validate(StoredFix, *entry).record())


def read_measurements(path: str | PathLike[str]) -> Records[Measurement]:
    """The measurements in a JSON Lines file, exactly as they were written."""
    entries = _checked(_json_entries(Path(path)))
    return Records(entries, lambda *entry: validate(StoredMeasurement, *entry).record())


def measurements_for(config: Config, saved: Iterable[Measurement]) -> Iterator[Measurement]:
    """The same measurements, up to an `InputError` at one of another number of panels."""
    for measurement in saved:
        if len(measurement.values) != measurement_size(len(config.panels)):
            raise InputError(
                f"the measurement of frame {measurement.frame} is of another number of panels "
                f"than the configuration's {len(config.panels)}"
            )
        yield measurement


def _checked(entries: _Entries) -> _Entries:
    for place, data in entries:
        if (version := data.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{place}: format_version is {version!r:.20}, "
                f"and this release reads versions 1 to {FORMAT_VERSION}"
            )
        yield place, data


def _json_entries(path: Path) -> _Entries:
    for number, line in enumerate(_lines(path), 1):
        if line.isspace():
            continue
        place = f"{path}, line {number}"
        try:
            data = from_json(line, allow_inf_nan=False)
        except ValueError as error:
            cause = str(error).replace("line 1 ", "") if line.endswith("\n") else "it is cut short"
            raise InputError(f"{place}: not a line of JSON: {cause}") from None
        if not isinstance(data, dict):
            raise InputError(f"{place}: not a JSON object")
        yield place, data


def _csv_entries(path: Path) -> _Entries:
    lines = _lines(path)
    header = next(lines, "")
    rows = csv.reader(itertools.chain([header], lines), delimiter=max(",;\t", key=header.count))
    try:
        columns = next(rows)
        for row in filter(any, rows):
            if len(row) != len(columns):
                raise ValueError(f"{len(row)} columns, where the header has {len(columns)}")
            yield f"{path}, line {rows.line_num}", csv_object(dict(zip(columns, row, strict=True)))
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None


def _lines(path: Path) -> Iterator[str]:
    with (
        opening(path),
        Path("/dev/stdin" if str(path) == "-" else path).open("rb") as raw,
        io.TextIOWrapper(raw, detect_encoding(raw.peek()), errors="replace") as file,
    ):
        while 0 < len(line := file.readline(MAX_LINE_CHARACTERS + 1)) <= MAX_LINE_CHARACTERS:
            yield line
    if line:
        raise InputError(f"{path}: a line is over the limit of {MAX_LINE_CHARACTERS:,} characters")


def _migrated(settings: dict[str, Any]) -> dict[str, Any]:
    """Version 1 stored its default `acceleration_mps2` for a window too, which never uses it."""
    keys = settings.get("localizer")
    if settings.get("format_version") != 1 or not isinstance(keys, dict):
        return settings
    unused = keys.get("mode") == "window" and keys.get("acceleration_mps2") == 2.0
    return settings | {"localizer": keys | {"acceleration_mps2": None}} if unused else settings
