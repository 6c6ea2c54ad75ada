"""Samples saved as an array, by numpy (.npy) or by MATLAB and Octave (.mat)."""

import io
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.file_source import Contents, Segment
from sdr_jpve.radio.sample_types import SampleType

_SAMPLE_NAMES = ("iq", "samples", "data", "rx", "x", "y")
_RATE_NAMES = ("fs", "samplerate", "sampleratehz", "samplingrate", "samprate", "rate")

# SciPy's reader can crash the interpreter on a damaged file, so it runs in a process of its own.
_MAT_TO_NPZ = """
import io, sys, numpy, scipy.io
try:
    variables = scipy.io.loadmat(sys.argv[1], appendmat=False)
except Exception as error:
    sys.exit(str(error))
numpy.savez(packed := io.BytesIO(), **{
    f"_{name}": value for name, value in variables.items()
    if type(value) is numpy.ndarray and value.dtype.kind in "cfiu"
})
sys.stdout.buffer.write(packed.getbuffer())
"""


def read_npy(path: Path, stream: io.BufferedIOBase) -> Contents:
    """A complex vector, or I and Q as two columns or rows. Nothing is unpickled."""
    try:
        array = np.lib.format.open_memmap(path, "r")  # type: ignore[no-untyped-call,unused-ignore]
    except ValueError as error:
        raise InputError(f"not a whole .npy file of numbers ({error})") from None
    pairs = _as_pairs(array)
    if pairs is None:
        raise InputError(
            f"holds {array.dtype} of shape {array.shape}, not a complex vector or I and Q columns"
        )
    if not pairs.flags.c_contiguous:
        return _in_memory(pairs, None)
    return Contents(stream, SampleType.of(pairs.dtype), [Segment(array.offset, len(pairs))])


def read_mat(path: Path, stream: io.BufferedIOBase) -> Contents:
    """The file's one vector of samples, and its rate if a variable such as `fs` gives it."""
    if stream.read(10) == b"MATLAB 7.3":
        raise InputError("a version 7.3 MAT-file is HDF5; save it again with save(..., '-v7')")
    command = [sys.executable, "-P", "-W", "ignore", "-c", _MAT_TO_NPZ, str(path)]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-200:] or "it is damaged"
        raise InputError(f"not a readable MAT-file: {cause}")
    with np.load(io.BytesIO(done.stdout)) as packed:
        variables = {name[1:]: value for name, value in packed.items()}
    scalars = {
        name.lower().replace("_", ""): float(value.item().real)
        for name, value in variables.items()
        if value.size == 1
    }
    rate_hz = next((scalars[name] for name in _RATE_NAMES if name in scalars), None)
    return _in_memory(_choose(variables), rate_hz)


def _choose(variables: dict[str, NDArray[Any]]) -> NDArray[Any]:
    found = {n: p for n, v in variables.items() if v.size > 2 and (p := _as_pairs(v)) is not None}
    by_lower_name = {name.lower(): value.ravel() for name, value in variables.items()}
    if not found and {"i", "q"} <= by_lower_name.keys():
        return np.column_stack([by_lower_name["i"], by_lower_name["q"]]).real
    if not found:
        raise InputError("holds no complex vector, and no I and Q")
    for names in (
        [name for name in found if name.lower() == "iq"],
        [name for name in found if variables[name].dtype.kind == "c"],
        [name for name in found if name.lower() in _SAMPLE_NAMES],
        list(found),
    ):
        if len(names) == 1:
            return found[names[0]]
    raise InputError(f"the samples could be any of {', '.join(found):.200}; name them iq")


def _as_pairs(array: NDArray[Any]) -> NDArray[Any] | None:
    """(N, 2) I and Q, without a copy; None if the array is not one stream of samples."""
    if array.dtype.kind == "c" and array.size in (0, *array.shape):
        return array.reshape(-1).view(array.real.dtype).reshape(-1, 2)
    if array.dtype.kind in "fiu" and array.ndim == 2 and 2 in array.shape:
        return array if array.shape[1] == 2 else array.T
    return None


def _in_memory(pairs: NDArray[Any], rate_hz: float | None) -> Contents:
    stream = io.BytesIO(pairs.tobytes())
    return Contents(stream, SampleType.of(pairs.dtype), [Segment(0, len(pairs))], rate_hz)
