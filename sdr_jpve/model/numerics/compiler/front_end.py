"""numba's part: from a Python function to LLVM IR, as text."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import cgutils, codegen, compiler
from numba.core.environment import Environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.runtime.context import NRTContext
from numba.core.typed_passes import NativeLowering

from sdr_jpve.model.numerics.compiler.references import BorrowingLowering, meminfos

OPTIONS = {
    "nopython": True,
    # Everything but `nnan` and `ninf`: streams hold NaN, and kernels must be able to notice it.
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
    "error_model": "numpy",
    "no_cpython_wrapper": True,
}


class Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Collects IR. numba's own would optimize it and make machine code, again in every caller.

    It still does so on demand, for a program's own numba functions share `np.zeros` and the like.
    """

    def __init__(self, generator: Any, name: str) -> None:
        super().__init__(generator, name)
        self.sources: list[str] = []
        self._python_may_call = False

    def add_ir_module(self, module: Any) -> None:
        self._python_may_call |= module.name == "wrapper"
        if self._python_may_call or module.name != "cfunc_wrapper":
            self.sources.append(cgutils.normalize_ir_text(str(module)))

    def add_linking_library(self, library: Any) -> None:
        self._linking_libraries.append(library)

    def finalize(self) -> None:
        for source in self.sources:
            self.add_llvm_module(llvm.parse_assembly(source))
        super().finalize()

    def get_pointer_to_function(self, name: str) -> Any:
        return super().get_pointer_to_function(name) if self._python_may_call else 0

    @property
    def codegen(self) -> Any:
        """Until there is machine code, there is nowhere to put its environment."""
        return self._codegen if self._finalized else SimpleNamespace(set_env=lambda *_: None)


class Translation(NamedTuple):
    """A function's IR, with what it takes to call it."""

    descriptor: Any
    environment: Any
    library: Library


@contextmanager
def collecting() -> Iterator[None]:
    """Meanwhile, all that numba compiles goes into a `Library`. Needs the compiler's lock."""
    cpu_target.target_context.refresh()
    generator = cpu_target.target_context.codegen()
    generator._library_class = Library
    numbas_meminfos, NRTContext.get_meminfos = NRTContext.get_meminfos, meminfos
    try:
        yield
    finally:
        del generator._library_class
        NRTContext.get_meminfos = numbas_meminfos


def translate(
    function: Callable[..., Any], types: tuple[Any, ...], tag: str, inline: bool
) -> Translation:
    """For arguments of these types. The `tag` makes its symbol the same in every process."""

    class Pipeline(compiler.Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> Any:
            # numba compiles its own functions anew for each set of flags that it finds a caller
            # to have. It has noted ours by now, so these make no further set.
            flags = self.state.flags
            flags.no_compile, flags.no_cfunc_wrapper, flags.forceinline = True, True, inline
            self.state.func_id.unique_id = tag
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [
                (BorrowingLowering if step is NativeLowering else step, words)
                for step, words in pipeline.passes
            ]
            pipeline.finalize()
            return [pipeline]

    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, OPTIONS)
    contexts = cpu_target.typing_context, cpu_target.target_context
    result = Pipeline(*contexts, None, types, None, flags, {}).compile_extra(function)
    result.fndesc.typemap = result.fndesc.calltypes = None  # large, and not for pickling
    return Translation(result.fndesc, result.environment, result.library)


def wrap(descriptor: Any, callee: object, release_gil: bool) -> Translation:
    """The function through which Python calls a kernel."""
    descriptor = copy.copy(descriptor)
    descriptor.env_name += ".wrapper"
    environment = Environment.from_fndesc(descriptor)
    context = cpu_target.target_context.subtarget(
        enable_nrt=True, environment=environment, fndesc=descriptor
    )
    library = Library(context.codegen(), descriptor.qualname)
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, descriptor, environment, None, release_gil)
        context.add_linking_libs([callee, rtsys.library])
    return Translation(descriptor, environment, library)


def gather(library: Library) -> tuple[list[str], list[Any]]:
    """The IR of a library and of all that is to be inlined in it; and what else it calls."""
    sources: list[str] = []
    callees: list[Any] = []
    reached: list[Any] = [library]
    for part in reached:
        if isinstance(part, Library):
            sources += part.sources
            reached += [p for p in dict.fromkeys(part._linking_libraries) if p not in reached]
        elif isinstance(part, codegen.CodeLibrary):
            sources.append(str(part._get_module_for_linking()))
        else:
            callees.append(part)
    return sources, callees
