"""Array types, the form that kernels take, and the one physical constant."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SPEED_OF_LIGHT_MPS = 299_792_458.0

# Precision is stated in docstrings where it matters; numpy 1 and 2 disagree on how to type it.
Reals = NDArray[Any]
Complexes = NDArray[Any]
Integers = NDArray[Any]
Mask = NDArray[np.bool_]


def as_kernels_take(values: Complexes) -> Complexes:
    """A plain, writable complex64 array in C order; copied only if it is not one."""
    fits = type(values) is np.ndarray and values.dtype == np.complex64 and values.flags.carray
    return values if fits else np.array(values, np.complex64, order="C")
