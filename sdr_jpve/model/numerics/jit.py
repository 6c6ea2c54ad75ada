"""The one place that sets numba's options."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, codegen, compiler, event

from sdr_jpve.model.numerics.fingerprint import fingerprint

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Everything but `nnan` and `ninf`: streams hold NaN, and kernels must be able to notice it.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
# A literal 0 would have the kernel that it is passed to compiled once more, just for it.
ZERO = cast(int, np.int64(0))
_OWN_SOURCE = Path(__file__).read_text(encoding="utf-8")


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel of ours is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].__module__.startswith("sdr_jpve"):
            self.given = True
            logging.getLogger(__name__).warning(
                "compiling the kernels, which takes a minute or two; later runs use the cache"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Fresh while a kernel's fingerprint holds. numba's own looks only at the kernel's file."""

    def __init__(self, function: Callable[..., Any], options: dict[str, bool]) -> None:
        super().__init__(function)
        self._options = tuple(options.items())
        # Named without its line number, so that an edit above it costs no compiling.
        name = self._impl.filename_base.replace(f"-{function.__code__.co_firstlineno}.", ".")
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, source_stamp=None)

    def _index_key(self, signature: Any, generator: Any) -> Any:
        # Not known sooner, since a kernel may call one that is defined below it.
        if self._cache_file._source_stamp is None:
            self._cache_file._source_stamp = fingerprint(self._py_func, self._options, _OWN_SOURCE)
        return super()._index_key(signature, generator), _field_names(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (AttributeError, ImportError, TypeError):
            self.flush()  # the index holds a named tuple that has since moved or changed
            return None


def _field_names(types: Any) -> tuple[Any, ...]:
    """Of the named tuples among a kernel's arguments, which numba knows by their class alone."""
    tuples = (t for t in types if isinstance(t, numba.types.BaseTuple))
    return tuple((getattr(t, "fields", None), _field_names(t)) for t in tuples)


class _SelfContainedLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Machine code that calls its own copies of other kernels.

    numba would call whichever copy was loaded first. Copies can round differently, so the results
    would depend on what was in the cache.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = "internal"
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = _SelfContainedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return _compiled(function, nogil=True)


def brief_kernel(function: _Function) -> _Function:
    """A kernel of up to 20 microseconds, which keeps the GIL: getting it back takes longer.

    It is inlined into any kernel that calls it.
    """
    return _compiled(function, forceinline=True)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that only other kernels may call, which makes it quicker to compile."""
    return _compiled(function, no_cpython_wrapper=True)


def _compiled(function: _Function, **options: bool) -> _Function:
    compiled = numba.njit(
        function,
        fastmath=_FAST_MATH,
        error_model="numpy",
        no_cfunc_wrapper=True,
        pipeline_class=_Compiler,
        **options,
    )
    if compiled is not function:  # as it is with NUMBA_DISABLE_JIT
        compiled._cache = _Cache(function, options)
    return cast(_Function, compiled)
