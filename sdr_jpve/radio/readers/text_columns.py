"""Samples as decimal text: columns of I and Q, or of complex numbers."""

import io
import itertools
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdr_jpve.model.config.text import detect_encoding
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.radio.file_names import type_of_format
from sdr_jpve.radio.readers.arrays import PART_NAMES
from sdr_jpve.radio.readers.contents import Contents, Hints, interleaved, to_the_end
from sdr_jpve.radio.readers.recorder_names import stated_in_text
from sdr_jpve.radio.readers.streams import Opened, open_bytes
from sdr_jpve.radio.sample_types import SampleType

_FIRST_LINES, _BATCH_LINES = 1000, 1 << 16
_LONGEST_LINE = 1 << 12
_REAL = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf"
_ROW = re.compile(rf"(?:[+-]?(?>{_REAL})j?|[\s,;|])++")
_REMARK = re.compile(r"[,;|\t] *(?!nan\b|inf\b)[^\W\d_].*")
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\xa0": " ", "\x1a": " "} | dict.fromkeys('"()[]', " ")
)
_LOWEST_RATE_HZ, _HIGHEST_RATE_HZ = 1e4, 1e10

_log = logging.getLogger(__name__)


def is_text(head: bytes) -> bool:
    """Whether a file starts with lines of text, as no binary samples do."""
    text = head.decode(detect_encoding(head), errors="replace")
    plain = len(re.findall(r"[ -~\t\r\n\N{MINUS SIGN}]", text))
    controls = set(re.findall(r"[\0-\x1f]", text)) - set("\t\f\x1a")
    return plain > 0.9 * len(text) and bool(controls) and controls <= set("\r\n")


@dataclass(frozen=True)
class _Dialect:
    decimal_comma: bool
    is_complex: bool

    def table(self, text: str) -> Reals:
        """(N, C) numbers, with I and Q of a complex one side by side."""
        text = re.sub("[,;|]", " ", text.replace(",", ".") if self.decimal_comma else text)
        if not text.strip():
            return np.empty((0, 0))
        kind = complex if self.is_complex else float
        return np.loadtxt(io.StringIO(text), kind, ndmin=2).view(float)


def read_text_columns(file: Opened, hints: Hints) -> Contents:
    """The numbers are parsed once, into a temporary file.

    Lines before them may name the columns, the rate and the centre.
    """
    with file.on_disk.open(encoding=detect_encoding(file.head), errors="replace") as text:
        lines = iter(lambda: text.readline(_LONGEST_LINE), "")
        leading = list(itertools.islice(lines, _FIRST_LINES))
        if any(len(line) == _LONGEST_LINE for line in leading):
            raise InputError("is text with very long lines; write one sample a line")
        start = _first_row(leading)
        if start and re.search(r"\d", skipped := leading[start - 1].partition("#")[0].strip()):
            _log.warning("%s: taking line %d, %.60r, for a heading", file.path, start, skipped)
        rows = _normal("".join(leading[start:]))
        dialect = _Dialect(_has_decimal_commas(rows), "j" in rows)
        tables = _tables(itertools.chain(leading[start:], lines), dialect, start + 1, file)
        first = next(tables)
        heading = leading[start - 1] if start else ""
        columns, clock = _columns(first, heading, dialect, hints)
        stored = SampleType.raw(type_of_format(hints.sample_format) or "cf32")
        count, ticks = 0, []
        with (path := file.scratch()).open("wb") as parsed:
            for table in itertools.chain([first], tables):
                ((table[:, columns] - stored.zero) / stored.full_scale).tofile(parsed)
                if clock is not None and len(table) > 1:
                    timed = np.c_[count + np.arange(len(table)), table[:, clock]]
                    ticks += [half.mean(0) for half in np.array_split(timed, 2)]
                count += len(table)
    rate_hz, centre_hz = stated_in_text("".join(leading[:start]))
    rate_hz = rate_hz or (_rate_hz(ticks[0], ticks[-1]) if ticks else None)
    samples, doubles = open_bytes([path], file.resources), SampleType.named("cf64")
    channels = max(len(columns) // 2, 1)
    segments = to_the_end(replace(samples, path=file.path), 0, channels * doubles.size)
    return interleaved(samples, doubles, segments, rate_hz, centre_hz, channels)


def _normal(text: str) -> str:
    """In lower case, without quotes, brackets or remarks, and a complex number as one word."""
    text = re.sub(r"\(([\d.]+(?:e[+-]?\d+)?)\)", r"-\1", text.lower())  # as accountants write it
    text = _REMARK.sub("", text.translate(_PLAIN))
    if "i" in text or "j" in text:
        text = re.sub(rf" *([+-]) *-?(?<=[ +-])(?=(?:{_REAL})[ij]\b)", _one_sign, text)
        text = re.sub(r"(?<=[\d.])i\b", "j", text)
    return text


def _one_sign(signs: re.Match[str]) -> str:
    return "+-"[signs[0].count("-") % 2]


def _first_row(lines: list[str]) -> int:
    """The first line of numbers that the next is like; what comes before is a heading."""
    rows = [_ROW.fullmatch(line) and re.search(r"\d", line) for line in map(_normal, lines)]
    filled = [number for number, line in enumerate(lines) if line.strip()]
    for place, number in enumerate(filled):
        if all(rows[n] for n in filled[place : place + 2]):
            return number
    raise InputError(f"is text without columns of numbers; it starts {''.join(lines[:1])!r:.60}")


def _has_decimal_commas(rows: str) -> bool:
    """Whether something other than a comma parts the columns."""
    return "." not in rows and re.search(r"[\dj] *[;|\t] *[-+\d]|\d +[-+]?\d+,\d", rows) is not None


def _tables(lines: Iterator[str], dialect: _Dialect, number: int, file: Opened) -> Iterator[Reals]:
    """Batches of rows, all as wide as the first row, which is line `number`."""
    width = 0
    while batch := list(itertools.islice(lines, _BATCH_LINES)):
        width = width or _row(batch[0], dialect).size
        is_unfinished = len(batch) > 1 and not batch[-1].endswith("\n")
        if is_unfinished and _row(batch[-1], dialect).size != width:
            _log.warning("%s: the last line is cut short, and is left out", file.path)
            batch.pop()
        try:
            table = dialect.table(_normal("".join(batch)))
            if table.size and table.shape[1] != width:
                raise ValueError
        except ValueError:
            for place, line in enumerate(batch, number):
                if line.partition("#")[0].strip(" ,;\t\n") and _row(line, dialect).size != width:
                    raise InputError(
                        f"line {place}: {line.strip()!r:.60} is not a row of {width} numbers"
                    ) from None
            raise InputError(f"the lines from {number} are not rows of numbers") from None
        if table.size:
            yield table
        number += len(batch)


def _row(line: str, dialect: _Dialect) -> Reals:
    try:
        return dialect.table(_normal(line))
    except ValueError:
        return np.empty(0)


def _columns(
    table: Reals, heading: str, dialect: _Dialect, hints: Hints
) -> tuple[list[int], int | None]:
    """The columns of I and Q for each channel in turn, and any that counts samples or seconds."""
    width = table.shape[1]
    step = 2 if dialect.is_complex else 1  # columns of the table for each one of the text
    rising = [n for n in range(width) if len(table) > 2 and (np.diff(table[:, n]) > 0).all()]
    clock = rising[-1] if rising and width > 2 else None
    cells = re.split(
        r"[,;|\t]" if re.search(r"[,;|\t]", heading) else r"\s+", heading.strip("#%\n ")
    )
    names = [next(iter(re.findall("[a-z]+", cell.lower())), "") for cell in cells][:width]
    for i, q in [*PART_NAMES.items(), ("real", "imaginary")]:
        if len(names) == width and names.count(i) == 1 == names.count(q):
            return [names.index(i), names.index(q)], clock
    columns = [n for n in range(width) if clock is None or n - n % step not in rising]
    if len(columns) == 1 and not hints.sample_format:
        raise InputError("has one column of real numbers; if I and Q alternate, give --format")
    if len(columns) != 1 and (len(columns) % 2 or not columns):
        raise InputError(f"has {width} columns; name two of them I and Q in a line above")
    return columns, clock


def _rate_hz(early: Reals, late: Reals) -> float | None:
    """To six digits, from two means of row and time, in which the times' rounding averages out.

    A column that counts anything but seconds gives none.
    """
    rows, span_s = late - early
    rate_hz = rows / span_s if span_s > 0 else 0.0
    return float(f"{rate_hz:.6g}") if _LOWEST_RATE_HZ <= rate_hz <= _HIGHEST_RATE_HZ else None
