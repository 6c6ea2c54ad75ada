"""A script that saves a MAT-file's numbers as .npz: `python mat_to_npz.py FROM TO`."""

import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A variable's arrays of numbers. A struct's fields are named as in `capture.iq`."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field])
    elif value.dtype.kind in "cfiu":
        yield name, value
    elif value.dtype.kind == "O":
        # Cells, or one field of an array of structs: buffers in order, or a setting repeated.
        cells: dict[str, list[Any]] = {}
        for cell in value.ravel("F"):
            for inner, array in _arrays(name, cell):
                cells.setdefault(inner, []).append(array)
        for inner, arrays in cells.items():
            if len(arrays) == 1 or all(array.size == 1 for array in arrays):
                yield inner, arrays[0]
            elif all(array.size in array.shape for array in arrays):
                yield inner, np.concatenate([array.ravel() for array in arrays])
            else:
                yield from ((f"{inner}{{{n}}}", array) for n, array in enumerate(arrays, 1))


def _main(source: str, target: str) -> None:
    import scipy.io

    try:
        variables = scipy.io.loadmat(source, appendmat=False)
    except Exception as error:
        sys.exit(str(error))
    with zipfile.ZipFile(target, "w") as archive:
        for name, value in variables.items():
            if name.startswith("__"):  # SciPy's notes on the file
                continue
            for inner, array in _arrays(name, value):
                with archive.open(f"{inner}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)


if __name__ == "__main__":
    _main(*sys.argv[1:])
