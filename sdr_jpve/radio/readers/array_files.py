"""Arrays as numpy (.npy, .npz), MATLAB and Octave (.mat) and HDF5 store them."""

import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.arrays import Array, read_arrays
from sdr_jpve.radio.readers.contents import Contents, Hints
from sdr_jpve.radio.readers.streams import Opened

NPY_SIGNATURE = rb"\x93NUMPY"
HDF5_SIGNATURE = rb"MATLAB 7\.3|\x89HDF\r\n"
MAT_SIGNATURE = rb"MATLAB 5\.0"

_CONVERTER = Path(__file__).with_name("mat_to_npz.py")


class _Npy:
    """An .npy file that is mapped afresh for each slice, so that it never fills the memory."""

    def __init__(self, file: Opened) -> None:
        self._file = file
        file.stream.seek(0)
        npy: Any = np.lib.format
        is_version_1 = npy.read_magic(file.stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        self.shape, by_columns, self.dtype = read_header(file.stream)
        self._offset = file.stream.tell()
        self._order = "F" if by_columns else "C"

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        mapping: Any = np.memmap
        shape = self.shape or (1,)  # a scalar has none
        try:
            mapped = mapping(self._file.on_disk, self.dtype, "r", self._offset, shape, self._order)
        except ValueError as error:
            raise InputError(f"not a whole .npy file ({error})") from None
        return mapped[index]


def read_npy(file: Opened, hints: Hints) -> Contents:
    """One array. Nothing is unpickled."""
    try:
        array = _Npy(file)
    except ValueError as error:
        raise InputError(f"not an .npy file of numbers ({error})") from None
    if array.dtype.hasobject:
        raise InputError("holds Python objects, not an array of numbers")
    array[()]  # refuses a file that is cut short
    return read_arrays(file, hints, {"an array": array})


def read_npz(file: Opened, hints: Hints, archive: zipfile.ZipFile) -> Contents:
    """Named arrays. Those that are read are unpacked to temporary files."""
    arrays = {
        member.filename.removesuffix(".npy"): _Npy(
            file.part(member.filename, archive.open(member), member.file_size)
        )
        for member in archive.infolist()
    }
    return read_arrays(file, hints, {n: a for n, a in arrays.items() if not a.dtype.hasobject})


def read_mat(file: Opened, hints: Hints) -> Contents:
    """Up to version 7."""
    return read_npz(file, hints, file.resources.enter_context(zipfile.ZipFile(mat_as_npz(file))))


def mat_as_npz(file: Opened) -> Path:
    """A temporary copy. SciPy can crash on a damaged file, so it runs in a process of its own."""
    converted = file.scratch()
    command = [sys.executable, "-P", "-W", "ignore", _CONVERTER, file.on_disk, converted]
    done = subprocess.run(list(map(str, command)), capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-200:] or "it is damaged"
        raise InputError(f"not a readable MAT-file: {cause}")
    return converted


def read_hdf5(file: Opened, hints: Hints) -> Contents:
    """Any HDF5 file, such as a version 7.3 MAT-file. Attributes count as variables."""
    import h5py

    root = file.resources.enter_context(h5py.File(file.on_disk, "r"))
    variables: dict[str, Array] = {}

    def note(name: str, item: Any) -> None:
        if name.startswith("#"):  # where MATLAB keeps cells and objects
            return
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
        if isinstance(item, h5py.Dataset) and item.shape is not None and not is_text:
            variables[name] = item
        for key in item.attrs:
            with suppress(OSError, TypeError):
                if (value := np.asarray(item.attrs[key])).size == 1 and value.dtype.kind in "fiu":
                    variables[f"{name}/{key}"] = value

    note("", root)
    root.visititems(note)
    return read_arrays(file, hints, variables)
