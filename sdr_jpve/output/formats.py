"""The two formats that are read back: JSON Lines, and CSV for fixes."""

import contextlib
import json
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Fix
from sdr_jpve.output.schema import dump, fix_object, provenance

Record = TypeVar("Record", contravariant=True)

_VECTORS = {
    "position_m": ("x_m", "y_m", "z_m"),
    "velocity_mps": ("vx_mps", "vy_mps", "vz_mps"),
    "position_std_m": ("x_std_m", "y_std_m", "z_std_m"),
    "velocity_std_mps": ("vx_std_mps", "vy_std_mps", "vz_std_mps"),
}
_SCALARS = ("clock_bias_s", "clock_drift_ppm", "chi_square", "degrees_of_freedom")
_STATE = ("x", "y", "z", "vx", "vy", "vz", "bias", "drift")
_UPPER = np.triu_indices(len(_STATE))
_COVARIANCES = tuple(f"cov_{_STATE[i]}_{_STATE[j]}" for i, j in zip(*_UPPER, strict=True))
_NUMBERS = (
    "time_s",
    "frame",
    *(column for columns in _VECTORS.values() for column in columns),
    *_SCALARS,
    *_COVARIANCES,
)
_PROVENANCE = ("format_version", "software_version", "configuration")
_COLUMNS = ("status", *_NUMBERS, "reason", "left_out", "host_time_s", *_PROVENANCE)
# A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first. One that
# splits at semicolons starts a cell after each of those too.
_FORMULA = re.compile(r"^(?=[-=+@'\t\r\n ])|(?<=;)(?=\s*[-=+@'])")
_APOSTROPHE = re.compile(r"^'|(?<=;)'(?=\s*[-=+@'])")


class Format(Protocol[Record]):
    """A document: `head`, the text of each record in turn, and `tail`."""

    head: str
    tail: str

    def encode(self, record: Record) -> str:
        """The text of the next record; empty if the format has no place for it."""


class JsonLines(Generic[Record]):
    """One object a line. The first also says what made it, and so does one every `repeat_s`."""

    head = tail = ""

    def __init__(
        self, config: Config, as_object: Callable[[Record], dict[str, Any]], repeat_s: float
    ) -> None:
        self._as_object = as_object
        self._provenance = provenance(config)
        self._repeat_s, self._due_s = repeat_s, time.monotonic()

    def encode(self, record: Record) -> str:
        """The record's line."""
        data = self._as_object(record)
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + self._repeat_s
            data |= self._provenance
        return dump(data) + "\n"


class Csv:
    """One fix a row. The last three columns say what made the file, on the first row only."""

    head = ",".join(_COLUMNS) + "\n"
    tail = ""

    def __init__(self, config: Config) -> None:
        version, software, configuration = provenance(config).values()
        self._provenance = f"{version},{software},{_json_cell(configuration)}"

    def encode(self, record: Fix) -> str:
        """The fix's row."""
        data = fix_object(record)
        numbers: list[float | None] = [record.time_s, record.frame]
        for key in _VECTORS:
            numbers += data[key] or [None] * 3
        numbers += [data[key] for key in _SCALARS]
        covariance = record.covariance
        numbers += [None] * len(_COVARIANCES) if covariance is None else covariance[_UPPER].tolist()
        cells = dump(numbers)[1:-1].replace("null", "")
        left_out = _json_cell(record.left_out) if record.left_out else ""
        host_time = dump(record.host_time_s).replace("null", "")
        reason = _text_cell(record.reason)
        row = f"{record.status},{cells},{reason},{left_out},{host_time},{self._provenance}\n"
        self._provenance = ",,"
        return row


def csv_object(row: Mapping[str, str]) -> dict[str, Any]:
    """The JSON object that a CSV row stands for. Raises `ValueError` at a damaged cell."""
    data: dict[str, Any] = {column: cell for column, cell in row.items() if cell}
    data.update(_numbers(data))
    for key, columns in _VECTORS.items():
        if any(column in data for column in columns):
            data[key] = [data.get(column) for column in columns]
    if any(column in data for column in _COVARIANCES):
        matrix = np.empty((len(_STATE), len(_STATE)), object)
        matrix[_UPPER] = matrix.T[_UPPER] = [data.get(column) for column in _COVARIANCES]
        data["covariance"] = matrix.tolist()
    data["reason"] = _APOSTROPHE.sub("", data.get("reason", ""))
    for column in data.keys() & {"left_out", "configuration"}:
        # What does not parse is left as text, which validation then refuses by name.
        with contextlib.suppress(ValueError, RecursionError):
            data[column] = json.loads(data[column])
    return data


def _numbers(cells: Mapping[str, str]) -> Iterator[tuple[str, float]]:
    for column in (*_NUMBERS, "host_time_s", "format_version"):
        if column in cells:
            try:
                number = float(cells[column].replace(",", ".").replace("\N{MINUS SIGN}", "-"))
            except ValueError:
                raise ValueError(f"{column} = {cells[column]!r:.60}: should be a number") from None
            counts = column in ("frame", "degrees_of_freedom", "format_version")
            yield column, int(number) if counts and number.is_integer() else number


def _json_cell(value: object) -> str:
    # Without semicolons, no apostrophe is needed, and the cell stays plain JSON.
    return _text_cell(json.dumps(value, separators=(",", ":")).replace(";", "\\u003b"))


def as_text(text: str) -> str:
    """With an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA.sub("'", text)


def _text_cell(text: str) -> str:
    return '"' + as_text(text).replace('"', '""') + '"' if text else ""
