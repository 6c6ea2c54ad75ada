"""WAV, with I and Q as a pair of channels.

The header is read here because the libraries load or map the whole file, and refuse one whose
recorder was stopped before it wrote the length.
"""

import logging
import re
import struct
from dataclasses import replace

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.contents import Contents, Hints, Segment, interleaved, to_the_end
from sdr_jpve.radio.readers.recorder_names import named_centre
from sdr_jpve.radio.readers.streams import Opened
from sdr_jpve.radio.sample_types import SampleType

SIGNATURE = rb"(?:RIFF|RIFX|RF64|BW64).{4}WAVE"

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PARTS = {(_PCM, 1): "u1", (_PCM, 2): "i2", (_PCM, 4): "i4", (_FLOAT, 4): "f4", (_FLOAT, 8): "f8"}
_MAX_CHUNKS = 1000
_KEPT_BYTES = 4096
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_ID3_V1_BYTES = 128
_RIFF_HEADER_BYTES = 12
_UNKNOWN_SIZE = 0xFFFFFFFF
# Where a chunk holds a field.
_DS64_DATA_SIZE, _AUXI_CENTRE_HZ = slice(8, 16), slice(32, 36)

_log = logging.getLogger(__name__)


def read_wav(file: Opened, hints: Hints) -> Contents:
    """RIFF, RIFX or RF64, with 8, 16, 24 or 32-bit integers or with floats."""
    if not re.match(SIGNATURE, file.head, re.DOTALL):
        raise InputError("not a WAV file")
    order = ">" if file.head.startswith(b"RIFX") else "<"
    chunks: dict[bytes, bytes] = {}
    start = _RIFF_HEADER_BYTES
    for _ in range(_MAX_CHUNKS):
        if len(head := file.read_at(start, 8)) < 8:
            break
        name, size = struct.unpack(f"{order}4sI", head)
        start += len(head)
        if name == b"data" and len(chunks.get(b"fmt ", b"")) >= 16:
            sample_type, rate_hz, channels = _describe(chunks[b"fmt "], order)
            if b"ds64" in chunks:
                size = int.from_bytes(chunks[b"ds64"][_DS64_DATA_SIZE], "little")
            segments = _samples(file, start, size, sample_type.size * channels, order, chunks)
            centre_hz = _centre_hz(file, chunks.get(b"auxi", b""))
            return interleaved(file, sample_type, segments, rate_hz or None, centre_hz, channels)
        chunks[name] = file.read_at(start, min(size, _KEPT_BYTES))
        start += size + size % 2
    raise InputError("the WAV header is cut short or damaged")


def _describe(chunk: bytes, order: str) -> tuple[SampleType, int, int]:
    """The type, the rate, and the number of pairs of channels."""
    encoding, channels, rate_hz, _, width = struct.unpack_from(f"{order}HHIIH", chunk)
    if channels % 2 or not channels:
        raise InputError(f"I and Q need two channels, and this WAV file has {channels}")
    if encoding == _EXTENSIBLE and len(chunk) >= 28:
        (encoding,) = struct.unpack_from(f"{order}I", chunk, 24)
    part_bytes, spare = divmod(width, channels)
    if (encoding, part_bytes, spare, order) == (_PCM, 3, 0, "<"):
        sample_type = SampleType(np.dtype("<i4"), full_scale=2.0**31, packed=True)
    elif spare or (encoding, part_bytes) not in _PARTS:
        raise InputError(f"WAV encoding {encoding} at {8 * part_bytes} bits is not supported")
    else:
        sample_type = SampleType.of(np.dtype(order + _PARTS[encoding, part_bytes]))
    return sample_type, rate_hz, channels // 2


def _samples(
    file: Opened, start: int, size: int, width: int, order: str, chunks: dict[bytes, bytes]
) -> list[Segment]:
    """All to the file's end, unless only chunks follow the stated size; `chunks` gains those."""
    if file.size is not None and size and start + size <= file.size:
        later = _later_chunks(file, start + size + size % 2, file.size, order)
        if later is not None:
            chunks.update(later)
            return to_the_end(replace(file, size=start + size), start, width)
    [segment] = to_the_end(file, start, width)
    if segment.count and 0 < size < _UNKNOWN_SIZE:
        stated, held = f"{size // width:,}", f"{segment.count:,}"
        _log.warning("%s: the header counts %s samples; reading all %s", file.path, stated, held)
    return [segment]


def _later_chunks(file: Opened, start: int, end: int, order: str) -> dict[bytes, bytes] | None:
    """The chunks that fill the file from `start`; None if it holds anything else."""
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MAX_CHUNKS):
        head = file.read_at(start, 8)
        if not head or (head.startswith(b"TAG") and end - start == _ID3_V1_BYTES):
            return chunks
        if len(head) < 8 or not _CHUNK_NAME.match(head):
            break
        name, size = struct.unpack(f"{order}4sI", head)
        if start + 8 + size > end:
            break
        chunks[name] = file.read_at(start + 8, min(size, _KEPT_BYTES))
        start += 8 + size + size % 2
    return None


def _centre_hz(file: Opened, auxi: bytes) -> float | None:
    """From the `auxi` chunk: SDR Console's XML, or the record of HDSDR, SDRuno and SpectraVue."""
    if b"<" in auxi[:4]:
        stated = re.search(rb'RadioCenterFreq="(\d+)"', auxi.replace(b"\0", b""))
        return float(stated[1]) if stated else None
    named = named_centre(file.name)
    if named and named.hz >= 1 << 32:  # which the record's four bytes cannot hold
        return None
    return int.from_bytes(auxi[_AUXI_CENTRE_HZ], "little") or None
