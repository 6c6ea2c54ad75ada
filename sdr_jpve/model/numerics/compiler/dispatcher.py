"""A kernel: a function that is compiled for each set of argument types that it meets.

numba alone copies a callee into every caller, and optimizes it there again, so that a deep tree of
kernels costs many times its size. Here each kernel is an object file that its callers link to. Only
brief ones are copied, and only those that Python calls get the wrapper that this takes.
"""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core import errors, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sdr_jpve.model.numerics.compiler import front_end, progress
from sdr_jpve.model.numerics.compiler.cache import Cache
from sdr_jpve.model.numerics.compiler.fingerprint import fingerprint
from sdr_jpve.model.numerics.compiler.machine_code import MachineCode
from sdr_jpve.model.numerics.compiler.workers import Workers

_Types = tuple[Any, ...]
_SHAPE_THE_CODE = "front_end", "references", "back_end", "machine_code", "dispatcher"


class _Body(NamedTuple):
    """What a caller needs: how to call it, and its IR if it is brief, or else its machine code."""

    descriptor: Any
    code: front_end.Library | MachineCode


class _Build:
    """All that one call from Python sets off. The compiler's lock allows one at a time."""

    current: "_Build | None" = None

    def __init__(self) -> None:
        self.workers = Workers()
        self.unsaved: list[tuple[Cache, str, MachineCode]] = []

    @classmethod
    @contextmanager
    def running(cls) -> Iterator["_Build"]:
        build, was_collecting = cls(), gc.isenabled()
        with progress.compiling(), front_end.collecting(), closing(build.workers):
            try:
                cls.current = build
                gc.disable()  # numba makes millions of objects, and keeps them to the end
                yield build
                build.workers.finish()
            finally:
                cls.current = None
                if was_collecting:
                    gc.enable()
        for place, key, code in build.unsaved:
            place.save(key, code)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Python enters by `compile`, and other kernels by `get_call_template`."""

    def __init__(self, function: Callable[..., Any], is_brief: bool) -> None:
        super().__init__(function, targetoptions=dict(front_end.OPTIONS))
        self.is_brief = is_brief
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._entries: dict[_Types, Any] = {}
        self._bodies: dict[_Types, _Body | errors.TypingError] = {}
        progress.defined(self._name)

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    @global_compiler_lock  # type: ignore[untyped-decorator]
    def compile(self, types: _Types) -> Any:
        """The function that Python calls with arguments of these types."""
        if types not in self._entries:
            key = "wrapper " + self._key(types)
            if code := self._disk.load(key):
                self._cache_hits[types] += 1
            else:
                with _Build.running() as build:
                    wrapper = front_end.wrap(*self._body(types, build), not self.is_brief)
                    symbol = wrapper.descriptor.llvm_cpython_wrapper_name
                    code = MachineCode.start(symbol, wrapper, build.workers)
                    build.unsaved.append((self._disk, key, code))
            self._entries[types] = code.as_function()
            self._insert([t._code for t in types], self._entries[types], False)
            progress.ready(self._name)
        return self._entries[types]

    def get_call_template(self, arguments: _Types, keywords: dict[str, Any]) -> Any:
        """Compile for a caller whose types numba is working out."""
        if not _Build.current:
            return self._ordinary.get_call_template(arguments, keywords)
        parameters, types = self.fold_argument_types(arguments, keywords)
        descriptor = self._body(tuple(types), _Build.current).descriptor
        signature = typing.signature(descriptor.restype, *types)
        template = typing.make_concrete_template(self._name, self._name, [signature])
        return template, parameters, types, {}

    def get_overload(self, types: _Types) -> Any:
        """The name by which numba finds that code again, as it writes the call."""
        if not _Build.current:
            return self._ordinary.get_overload(types)
        return self._body(tuple(types), _Build.current).descriptor.mangled_name

    def _body(self, types: _Types, build: _Build) -> _Body:
        if types not in self._bodies:
            try:
                made = self._bodies[types] = self._make_body(types, build)
                self.targetctx.insert_user_function(
                    made.descriptor.mangled_name, made.descriptor, [made.code]
                )
                progress.ready(self._name)
            except errors.TypingError as error:  # numba would try again, at each level of callers
                self._bodies[types] = error
        if isinstance(body := self._bodies[types], errors.TypingError):
            raise body
        return body

    def _make_body(self, types: _Types, build: _Build) -> _Body:
        key = self._key(types)
        if not self.is_brief and (code := self._disk.load(key)):
            return _Body(code.descriptor, code)
        translation = front_end.translate(self.py_func, types, key, self.is_brief)
        if self.is_brief:
            return _Body(translation.descriptor, translation.library)
        code = MachineCode.start(translation.descriptor.mangled_name, translation, build.workers)
        build.unsaved.append((self._disk, key, code))
        return _Body(code.descriptor, code)

    def _key(self, types: _Types) -> str:
        processor = self.targetctx.codegen().magic_tuple()
        facts = self._stamp, processor, numba.config.BOUNDSCHECK, _described(types)
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]

    @cached_property
    def _stamp(self) -> str:
        """Not known sooner, since a kernel may call one that is defined below it."""
        return fingerprint(self.py_func, self.is_brief, _compiler_version())

    @cached_property
    def _disk(self) -> Cache:
        return Cache(self.py_func, self._stamp)

    @cached_property
    def _ordinary(self) -> Any:
        """For a caller that is a numba function of the user's own."""
        return numba.jit(self.py_func, **front_end.OPTIONS)


def _described(types: _Types) -> list[Any]:
    """With each named tuple's module and fields, which numba leaves out of a type's name."""
    return [
        (str(t), getattr(t, "instance_class", None), getattr(t, "fields", None), _described(t))
        if isinstance(t, numba.types.BaseTuple)
        else str(t)
        for t in types
    ]


@cache
def _compiler_version() -> str:
    sources = b"".join(Path(__file__).with_stem(name).read_bytes() for name in _SHAPE_THE_CODE)
    return f"{llvmlite.__version__} {hashlib.sha256(sources).hexdigest()}"
