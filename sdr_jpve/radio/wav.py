"""Two-channel WAV, with I on the left.

The header is read here because the libraries load or map the whole file, and refuse one whose
recorder was stopped before it wrote the length.
"""

import os
import struct
from io import BufferedIOBase

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.file_source import Contents, Segment
from sdr_jpve.radio.sample_types import SampleType

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PARTS = {(_PCM, 1): "u1", (_PCM, 2): "i2", (_PCM, 4): "i4", (_FLOAT, 4): "f4", (_FLOAT, 8): "f8"}
_MAX_CHUNKS = 1000
_SIZE_LIMIT = 0xFFFFFFFF


def read_wav(stream: BufferedIOBase) -> Contents:
    """RIFF, RIFX or RF64, with 8, 16, 24 or 32-bit integers or with floats."""
    file_size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    riff = stream.read(12)
    if riff[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or riff[8:] != b"WAVE":
        raise InputError("not a WAV file")
    order = ">" if riff.startswith(b"RIFX") else "<"
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MAX_CHUNKS):
        if len(head := stream.read(8)) < 8:
            break
        name, size = struct.unpack(f"{order}4sI", head)
        start = stream.tell()
        if name == b"data" and len(chunks.get(b"fmt ", b"")) >= 16:
            sample_type, rate_hz = _describe(chunks[b"fmt "], order)
            if b"ds64" in chunks:
                size = int.from_bytes(chunks[b"ds64"][8:16], "little")
            elif size == _SIZE_LIMIT or file_size > _SIZE_LIMIT:
                size = 0
            count = min(size or file_size, file_size - start) // sample_type.size
            return Contents(stream, sample_type, [Segment(start, count)], rate_hz or None)
        chunks[name] = stream.read(min(size, 40))
        stream.seek(start + size + size % 2)
    raise InputError("the WAV header is cut short or damaged")


def _describe(chunk: bytes, order: str) -> tuple[SampleType, int]:
    encoding, channels, rate_hz, _, sample_bytes = struct.unpack_from(f"{order}HHIIH", chunk)
    if channels != 2:
        raise InputError(f"I and Q need two channels, and this WAV file has {channels}")
    if encoding == _EXTENSIBLE and len(chunk) >= 28:
        (encoding,) = struct.unpack_from(f"{order}I", chunk, 24)
    if (encoding, sample_bytes, order) == (_PCM, 6, "<"):
        return SampleType(np.dtype("<i4"), full_scale=2.0**31, packed=True), rate_hz
    if sample_bytes % 2 or (encoding, sample_bytes // 2) not in _PARTS:
        raise InputError(f"WAV encoding {encoding} at {4 * sample_bytes} bits is not supported")
    return SampleType.of(np.dtype(order + _PARTS[encoding, sample_bytes // 2])), rate_hz
