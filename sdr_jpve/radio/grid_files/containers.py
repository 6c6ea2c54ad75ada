"""The variables of a .npz or .mat file, left on the disk until a slice is wanted."""

import math
import shutil
import struct
import zipfile
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.grid_files.variables import GRIDS
from sdr_jpve.radio.readers.array_files import mat_as_npz
from sdr_jpve.radio.readers.streams import open_bytes

_ZIP, _MAT_5, _MAT_73 = b"PK\x03\x04", b"MATLAB 5.0", b"MATLAB 7.3"
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15
_PEEK_BYTES = 512
_SCATTERED_BYTES = 1 << 24


class Variable(Protocol):
    """An array, with its axes in the order that its maker saw."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def rows(self, first: int, count: int) -> NDArray[Any]:
        """That many along the first axis. Reading them in order is quickest."""


def holds_grids(path: Path) -> bool:
    """Whether a file has a variable of that name, even if it is damaged further on."""
    with suppress(Exception):  # whatever is wrong, the readers of samples will say
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_MAT_HEADER_BYTES)
                if head.startswith(_ZIP):
                    name = f"{GRIDS}.npy"
                    is_first = head[30:].startswith(name.encode())
                    return is_first or name in zipfile.ZipFile(file).namelist()
                if head.startswith(_MAT_5):
                    return _mat_holds_grids(file, "<" if head.endswith(b"IM") else ">")
            if head.startswith(_MAT_73):
                with ExitStack() as files:
                    return GRIDS in _hdf5_variables(path, files)
    return False


def open_variables(path: Path, files: ExitStack) -> dict[str, Variable]:
    """Those that hold numbers or text. Nothing is unpickled."""
    file = open_bytes([path], files)
    if file.head.startswith(_MAT_73):
        return _hdf5_variables(path, files)
    try:
        archive = files.enter_context(
            zipfile.ZipFile(mat_as_npz(file) if file.head.startswith(_MAT_5) else path)
        )
    except zipfile.BadZipFile:
        raise InputError("is cut short, or the run that writes it has not ended") from None
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    found = {
        n.removesuffix(".npy"): _Npy(files.enter_context(archive.open(n)), files) for n in names
    }
    return {name: array for name, array in found.items() if not array.dtype.hasobject}


def whole(variable: Variable) -> NDArray[Any]:
    """A small variable, as a vector."""
    return variable.rows(0, variable.shape[0]).ravel()


def _mat_holds_grids(file: IO[bytes], order: str) -> bool:
    """From the start of each variable in turn, where its name follows its flags and its sizes."""
    name = struct.pack(f"{order}II", 1, len(GRIDS)) + GRIDS.encode()
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end, start = file.tell() + size, file.read(min(size, _PEEK_BYTES))
        if kind == _MAT_COMPRESSED:
            start = zlib.decompressobj().decompress(start, _PEEK_BYTES)
        if name in start[:_MAT_HEADER_BYTES]:
            return True
        file.seek(end)
    return False


def _hdf5_variables(path: Path, files: ExitStack) -> dict[str, Variable]:
    import h5py

    root = files.enter_context(h5py.File(path, "r", locking=False))
    return {name: _Hdf5(item) for name, item in root.items() if isinstance(item, h5py.Dataset)}


class _Npy:
    """A member of an archive."""

    def __init__(self, stream: IO[bytes], files: ExitStack) -> None:
        npy: Any = np.lib.format
        is_version_1 = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, by_columns, dtype = read_header(stream)
        self.shape: tuple[int, ...] = shape or (1,)
        self.dtype: np.dtype[Any] = dtype
        self._stream, self._files, self._start = stream, files, stream.tell()
        self._width = math.prod(self.shape[1:])
        self._is_scattered = by_columns and self._width > 1
        self._held: tuple[int, NDArray[Any]] | None = None

    def rows(self, first: int, count: int) -> NDArray[Any]:
        if not self._is_scattered:
            return self._read(first * self._width, count * self._width).reshape(-1, *self.shape[1:])
        if self._held is None:  # an archive's member cannot be sought in quickly
            copy = self._files.enter_context(TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self._stream, copy)
            self._stream, self._start = copy, 0
        if self._held is None or not 0 <= first - self._held[0] <= len(self._held[1]) - count:
            # Every row has a number in each column, so many rows are gathered in one pass.
            total, most = self.shape[0], _SCATTERED_BYTES // (self._width * self.dtype.itemsize)
            most = min(max(most, count), total - first)
            columns = [self._read(n * total + first, most) for n in range(self._width)]
            self._held = first, np.reshape(columns, (*self.shape[:0:-1], most)).T
        return self._held[1][first - self._held[0] :][:count]

    def _read(self, first: int, count: int) -> NDArray[Any]:
        size = self.dtype.itemsize
        if self._stream.tell() != self._start + first * size:
            self._stream.seek(self._start + first * size)
        if len(data := self._stream.read(count * size)) < count * size:
            raise InputError("is cut short")
        return np.frombuffer(data, self.dtype)


class _Hdf5:
    """A variable of a version 7.3 MAT-file. Text is one string, as it is in an .npz file."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape[::-1] or (1,)
        self.dtype: np.dtype[Any] = dataset.dtype
        if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
            self.shape, self.dtype = (1,), np.dtype(f"U{dataset.size}")
        elif dataset.attrs.get("MATLAB_empty"):
            self.shape = (0,)
        elif dataset.dtype.names == ("real", "imag"):
            self.dtype = np.result_type(dataset.dtype["real"], np.complex64)

    def rows(self, first: int, count: int) -> NDArray[Any]:
        if self.dtype.kind == "U":
            return np.array([self._dataset[()].astype("<u2").tobytes().decode("utf-16-le")])
        stored = self._dataset[..., first : first + count] if self._dataset.ndim else self._dataset
        stored = np.atleast_1d(stored).T
        if stored.dtype.names != ("real", "imag"):
            return stored
        values = np.empty(stored.shape, self.dtype)
        values.real, values.imag = stored["real"], stored["imag"]
        return values
