"""The one place that sets numba's options."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Everything but `nnan` and `ninf`: streams hold NaN, and kernels must be able to notice it.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel of ours is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].__module__.startswith("sdr_jpve"):
            self.given = True
            logging.getLogger(__name__).warning(
                "compiling the kernels, which takes about a minute; later runs use the cache"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return _compiled(function, release_gil=True)


def brief_kernel(function: _Function) -> _Function:
    """A kernel of up to 20 microseconds, which keeps the GIL: getting it back takes longer."""
    return _compiled(function, release_gil=False)


def _compiled(function: _Function, release_gil: bool) -> _Function:
    # Unless it is inlined, a callee can round differently when it comes from the cache.
    compile_ = numba.njit(
        cache=True, nogil=release_gil, forceinline=True, fastmath=_FAST_MATH, error_model="numpy"
    )
    return cast(_Function, compile_(function))
