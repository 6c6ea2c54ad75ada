"""A version 7.3 MAT-file, the only kind whose arrays can grow: HDF5 after a block for MATLAB."""

import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.files import Claim
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.radio.grid_files.variables import COLUMNS, GRIDS, Rows

_USER_BLOCK_BYTES = 512
_HEADER = b"MATLAB 7.3 MAT-file, Platform: sdr-jpve, HDF5 schema 1.00 .".ljust(116)
_HEADER += bytes(8) + b"\x00\x02IM"  # no subsystem; the version; little-endian
_STORED_AS: dict[str, np.dtype[Any]] = {
    "single": np.dtype([("real", "<f4"), ("imag", "<f4")]),
    "logical": np.dtype(np.uint8),
}
_CLASSES = {"<c8": "single", "<f8": "double", "<i8": "int64", "|b1": "logical", "<u2": "char"}
_DECODINGS = {"logical": 1, "char": 2}
_CHUNK_ROWS = 256
_INDEX_BYTES = 1 << 17  # more than HDF5 adds to a batch


class MatWriter:
    """The file is whole after every `append`. MATLAB's axes are HDF5's in reverse."""

    def __init__(self, claim: Claim, notes: Mapping[str, Any]) -> None:
        self._claim, self._chunk_grids = claim, 0
        self._require_room(sum(np.asarray(note).nbytes for note in notes.values()))
        # The claim holds the lock, and HDF5 would take it for another writer's.
        self._file = h5py.File(claim.path, "w", userblock_size=_USER_BLOCK_BYTES, locking=False)
        claim.file.seek(0)
        claim.write(_HEADER)
        for name, value in notes.items():
            if isinstance(value, str):
                value = np.frombuffer(value.encode("utf-16-le"), "<u2")
            self._extend(name, np.reshape(value, (1, -1)), 1)
        self._file.flush()

    def append(self, values: Complexes, rows: Rows) -> None:
        """Add (N, K, G) grids."""
        self._chunk_grids = self._chunk_grids or len(values)  # only the last batch is shorter
        self._require_room(self._chunk_grids * (values[0].nbytes + rows.itemsize))
        self._extend(GRIDS, values, self._chunk_grids)
        for name in COLUMNS:
            self._extend(name, rows[name][:, None], _CHUNK_ROWS)
        self._file.flush()

    def close(self) -> None:
        """Release the file."""
        self._file.close()

    def _require_room(self, size: int) -> None:
        """Meet a full disk here, since HDF5 then loses the whole file, and can crash."""
        end = self._claim.file.seek(0, os.SEEK_END)
        try:
            self._claim.write(bytes(size + _INDEX_BYTES))
        finally:
            self._claim.file.truncate(end)

    def _extend(self, name: str, array: NDArray[Any], chunk_rows: int) -> None:
        """Along its first axis, as MATLAB sees it."""
        kind, stored = _CLASSES[array.dtype.str], np.ascontiguousarray(array.T)
        stored = stored.view(_STORED_AS.get(kind, stored.dtype))
        if name not in self._file:
            rest = stored.shape[:-1]
            dataset = self._file.create_dataset(
                name, (*rest, 0), stored.dtype, maxshape=(*rest, None), chunks=(*rest, chunk_rows)
            )
            _name_class(dataset, kind)
            if kind in _DECODINGS:
                dataset.attrs["MATLAB_int_decode"] = np.int32(_DECODINGS[kind])
        dataset = self._file[name]
        dataset.resize(dataset.shape[-1] + len(array), dataset.ndim - 1)
        dataset[..., -len(array) :] = stored


def _name_class(dataset: Any, kind: str) -> None:
    """As MATLAB does: a C string with no room for its end. Otherwise matio loses a letter."""
    text = h5py.h5t.C_S1.copy()
    text.set_size(len(kind))
    attribute = h5py.h5a.create(dataset.id, b"MATLAB_class", text, h5py.h5s.create(h5py.h5s.SCALAR))
    attribute.write(np.array(kind, "S"), mtype=text)
