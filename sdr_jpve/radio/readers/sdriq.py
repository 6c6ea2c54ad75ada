"""SDRangel's .sdriq: a 32-byte header, then 16-bit samples, or 24-bit ones in 32 bits."""

import struct
import zlib

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.contents import Contents, Hints, interleaved, to_the_end
from sdr_jpve.radio.readers.streams import Opened
from sdr_jpve.radio.sample_types import SampleType

_HEADER = struct.Struct("<IQQIII")  # rate, centre, time, bits, filler, CRC of the rest
_TYPES = {16: SampleType.named("ci16"), 24: SampleType(np.dtype("<i4"), full_scale=2.0**23)}


def is_sdriq(head: bytes) -> bool:
    """Whether a file starts with a header whose checksum holds."""
    if len(head) < _HEADER.size:
        return False
    *_, bits, _, crc = _HEADER.unpack_from(head)
    return bits in _TYPES and crc == zlib.crc32(head[: _HEADER.size - 4])


def read_sdriq(file: Opened, hints: Hints) -> Contents:
    """The samples, at the header's rate and centre."""
    if not is_sdriq(file.head):
        raise InputError("the .sdriq header is damaged; SDRangel's rescuesdriq can repair it")
    rate_hz, centre_hz, _, bits, *_ = _HEADER.unpack_from(file.head)
    segments = to_the_end(file, _HEADER.size, _TYPES[bits].size)
    return interleaved(file, _TYPES[bits], segments, rate_hz or None, centre_hz or None)
