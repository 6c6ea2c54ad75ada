"""The marks that make a function a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from sdr_jpve.model.numerics.compiler.dispatcher import Kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A literal 0 would have the kernel that it is passed to compiled once more, just for it.
ZERO = cast(int, np.int64(0))


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return _compiled(function, is_brief=False)


def brief_kernel(function: _Function) -> _Function:
    """A kernel of up to 20 microseconds, which keeps the GIL: getting it back takes longer.

    It is inlined into any kernel that calls it, which no other kernel is.
    """
    return _compiled(function, is_brief=True)


def _compiled(function: _Function, is_brief: bool) -> _Function:
    return function if numba.config.DISABLE_JIT else cast(_Function, Kernel(function, is_brief))
