"""An .npz file whose largest array is written as it grows."""

import io
import tempfile
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sdr_jpve.model.files import Claim
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.radio.grid_files.variables import BATCH_BYTES, COLUMNS, GRIDS, ROW, Rows

_NPY_HEADER_BYTES = 128  # padded, so that it has one length for any count
_DIRECTORY_BYTES = 1 << 16  # more than the archive's own records take
_CRC_POLYNOMIAL = 0xEDB88320


class _Progress(NamedTuple):
    grids: int
    data_bytes: int
    crc: int


class NpzWriter:
    """The grids go straight to their place in the archive, and its headers follow at the end.

    A zip file's members lie one after another, so the other arrays wait in a temporary file.
    """

    def __init__(self, claim: Claim, shape: tuple[int, ...], notes: Mapping[str, Any]) -> None:
        self._claim, self._shape, self._notes = claim, shape, notes
        self._rows = tempfile.TemporaryFile()  # noqa: SIM115
        self._progress = [_Progress(0, 0, 0)]  # after each batch
        self._start = len(self._member(0, 0).FileHeader(zip64=True)) + _NPY_HEADER_BYTES
        claim.file.seek(self._start)

    def append(self, values: Complexes, rows: Rows) -> None:
        """Add (N, K, G) grids. If the disk is full, the last few go, to make room for `close`."""
        data, (count, size, crc) = values.tobytes(), self._progress[-1]
        try:
            self._claim.write(data)
            self._rows.write(rows.tobytes())
        except OSError:
            notes_bytes = sum(np.asarray(note).nbytes for note in self._notes.values())
            room = size - count * ROW.itemsize - notes_bytes - _DIRECTORY_BYTES
            self._progress = [done for done in self._progress if done.data_bytes <= max(room, 0)]
            raise
        self._progress.append(_Progress(count + len(rows), size + len(data), zlib.crc32(data, crc)))

    def close(self) -> None:
        """Write the headers, the other arrays and the archive's directory."""
        file, (count, size, crc) = self._claim.file, self._progress[-1]
        header = _npy_header(np.dtype("<c8"), (count, *self._shape))
        member = self._member(len(header) + size, _joined_crc(zlib.crc32(header), crc, size))
        file.seek(0)
        self._claim.write(member.FileHeader(zip64=True) + header)
        file.seek(file.truncate(self._start + size))
        with self._rows, io.BufferedWriter(file) as rest, zipfile.ZipFile(rest, "w") as archive:
            archive.filelist.append(member)
            for name in COLUMNS:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as column:
                    column.write(_npy_header(ROW[name], (count,)))
                    self._rows.seek(0)
                    for first in range(0, count, most := BATCH_BYTES // ROW.itemsize):
                        data = self._rows.read(min(most, count - first) * ROW.itemsize)
                        column.write(np.frombuffer(data, ROW)[name].tobytes())
            for name, value in self._notes.items():
                with archive.open(f"{name}.npy", "w") as note:
                    np.save(note, value)

    @staticmethod
    def _member(size: int, crc: int) -> zipfile.ZipInfo:
        member = zipfile.ZipInfo(f"{GRIDS}.npy")
        member.file_size = member.compress_size = size
        member.header_offset, member.CRC, member.external_attr = 0, crc, 0o644 << 16
        return member


def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    fields = repr({"descr": dtype.str, "fortran_order": False, "shape": shape})
    start = b"\x93NUMPY\x01\x00" + (_NPY_HEADER_BYTES - 10).to_bytes(2, "little")
    return (start + fields.encode()).ljust(_NPY_HEADER_BYTES - 1) + b"\n"


def _joined_crc(first: int, second: int, second_bytes: int) -> int:
    """The CRC-32 of two pieces end to end: first x^(8 second_bytes) + second, over GF(2)."""
    power = 1 << 23  # x^8, since the top bit is x^0
    for bit in range(second_bytes.bit_length()):
        if second_bytes >> bit & 1:
            first = _product(first, power)
        power = _product(power, power)
    return first ^ second


def _product(a: int, b: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _CRC_POLYNOMIAL * (b & 1)
    return product
