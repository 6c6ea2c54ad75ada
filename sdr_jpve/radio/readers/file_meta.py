"""GNU Radio's File Meta Sink: a header before each segment, or all of them in NAME.hdr."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.gnuradio_format import read_dictionary
from sdr_jpve.radio.readers.contents import Contents, Hints, Segment, interleaved
from sdr_jpve.radio.readers.streams import Opened
from sdr_jpve.radio.sample_types import SampleType

SIGNATURE = rb"[\x07\x09]\x07\x02\0.(?:strt|bytes|rx_rate|rx_time|cplx|type|size|version)"
SIGNATURE_BYTES = 16

_FIXED_BYTES = 149  # of a header; a dictionary of the stream's other tags follows
_MAX_HEADER_BYTES = 1 << 24
# By GNU Radio's code: byte, short, int, long, float, double.
_TYPES = {0: "ci8", 1: "ci16", 2: "ci32", 3: "ci32", 5: "cf32", 6: "cf64"}
_TIME_SLACK_SAMPLES = 0.05
_TO_THE_END = -1  # the length of an unfinished segment in a pipe


class _Header(NamedTuple):
    length: int
    data_bytes: int  # or `_TO_THE_END`
    type_code: int
    is_complex: bool
    item_bytes: int
    item_rate_hz: float
    time_ns: int
    centre_hz: float | None


def read_file_meta(file: Opened, hints: Hints, detached: Opened | None = None) -> Contents:
    """The segments, with a gap wherever `rx_time` jumps."""
    found = _headers(file, detached)
    if (first := next(found, None)) is None:
        raise InputError("holds no samples")
    _, header = first
    if header.type_code not in _TYPES:
        raise InputError(f"its GNU Radio type, number {header.type_code}, is not supported")
    if not header.is_complex and not hints.sample_format:
        raise InputError("its header says that it is real; if I and Q alternate, give --format")
    sample_type = SampleType.named(_TYPES[header.type_code])
    segments = _segments(itertools.chain([first], found), header, sample_type.size)
    # A flowgraph that was told no rate writes 1, and half a sample's rate could mean either.
    has_rate = header.item_rate_hz > 1 and header.item_bytes >= sample_type.size
    return interleaved(
        file,
        sample_type,
        segments if file.size is None else list(segments),
        header.item_rate_hz if has_rate else None,
        header.centre_hz,
    )


def _headers(file: Opened, detached: Opened | None) -> Iterator[tuple[int, _Header]]:
    """Each header that has samples, after their byte offset."""
    position = offset = 0  # of the next header, and of the next samples
    source = detached or file
    while len(fixed := source.read_at(position, _FIXED_BYTES)) == _FIXED_BYTES:
        header = _parse(source, position, fixed)
        # `is_open`: a sink that was killed has not filled in its last header.
        if detached:
            position += header.length
            is_open = len(detached.read_at(position, _FIXED_BYTES)) < _FIXED_BYTES
        else:
            offset = position + header.length
            position = offset + header.data_bytes
            is_open = not header.data_bytes and not is_header(file.peek_at(offset, SIGNATURE_BYTES))
        if file.size is not None:
            left = max(file.size - offset, 0)
            header = header._replace(data_bytes=left if is_open else min(header.data_bytes, left))
        elif is_open:
            header = header._replace(data_bytes=_TO_THE_END)
        if header.data_bytes:
            yield offset, header
        if is_open:
            return
        offset += header.data_bytes


def is_header(data: bytes) -> bool:
    """Whether these `SIGNATURE_BYTES` begin a header."""
    return re.match(SIGNATURE, data, re.DOTALL) is not None


def _parse(source: Opened, position: int, fixed: bytes) -> _Header:
    try:
        entries = read_dictionary(fixed)
        if not _FIXED_BYTES <= (length := int(entries["strt"][0])) <= _MAX_HEADER_BYTES:
            raise ValueError
        tags = read_dictionary(source.read_at(position + _FIXED_BYTES, length - _FIXED_BYTES))
        seconds, fraction = entries["rx_time"]
        header = _Header(
            length,
            data_bytes=int(entries["bytes"][0]),
            type_code=int(entries["type"][0]),
            is_complex=bool(entries["cplx"][0]),
            item_bytes=int(entries["size"][0]),
            item_rate_hz=entries["rx_rate"][0],
            time_ns=int(seconds) * 10**9 + round(fraction * 1e9),
            centre_hz=next(filter(math.isfinite, tags.get("rx_freq", ())), None),
        )
        if header.item_bytes > 0 and header.data_bytes >= 0 and 0 <= header.item_rate_hz < 1e12:
            return header
    except (ValueError, LookupError, OverflowError):
        pass
    raise InputError(f"the GNU Radio header at byte {position:,} is damaged")


def _segments(found: Iterator[tuple[int, _Header]], first: _Header, size: int) -> Iterator[Segment]:
    index, last = 0, None
    for offset, header in found:
        if header.item_rate_hz != first.item_rate_hz:
            raise InputError(
                f"its rate changes from {first.item_rate_hz:.9g} to {header.item_rate_hz:.9g} S/s "
                f"at byte {offset:,}"
            )
        count = None if header.data_bytes == _TO_THE_END else header.data_bytes // size
        segment = Segment(offset, count, index, centre_hz=header.centre_hz)
        if last is None:
            segment = replace(segment, time_ns=header.time_ns)
        elif (lost := _lost_samples(last, header, size)) is None:
            segment = replace(segment, after_gap=True)
        else:
            index += lost
            segment = replace(segment, index=index)
        if count != 0:
            yield segment
        index, last = index + (count or 0), header


def _lost_samples(last: _Header, header: _Header, size: int) -> int | None:
    """Between two segments; None unless their times are a whole number of samples apart."""
    elapsed = (header.time_ns - last.time_ns) * 1e-9 * header.item_rate_hz
    lost = elapsed - last.data_bytes / header.item_bytes
    slack = _TIME_SLACK_SAMPLES + 1e-9 * header.item_rate_hz
    if abs(lost - round(lost)) > slack or round(lost) < 0:
        return None
    return round(lost) if header.item_bytes == size or not round(lost) else None
