"""LLVM's part: from the text that numba writes to an object file.

As a script it serves jobs on standard input and output. It imports only llvmlite, to start fast.
"""

import pickle
import sys
from contextlib import suppress
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm

ADDRESSES = "numba.dynamic.globals"  # constants that point into the process that wrote the IR
_KEPT_NAMES = ADDRESSES, "NRT_", "nrt_"  # numba prunes its reference counting by these


def object_file(sources: list[str], exports: list[str], target: dict[str, Any]) -> bytes:
    """Link and optimize modules of LLVM IR. Only `exports` can be seen from outside."""
    machine = _machine(**target)
    module = _simplified(sources[0], machine).clone()
    for source in sources[1:]:
        module.link_in(_simplified(source, machine), preserve=True)
    for value in (*module.functions, *module.global_variables):
        if not (value.is_declaration or value.name.startswith((*exports, *_KEPT_NAMES))):
            value.linkage = "internal"

    # As in numba: inline first, so that reference counts are pruned before loops are vectorised.
    builder = _builder(machine, 0)
    passes = builder.getModulePassManager()
    passes.add_loop_rotate_pass()
    passes.add_instruction_combine_pass()
    passes.add_jump_threading_pass()
    passes.add_refprune_pass()
    passes.run(module, builder)
    builder = _builder(machine, 3)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)
    return bytes(machine.emit_object(module))


@lru_cache(256)  # numba's own functions, such as `np.zeros`, come with most kernels
def _simplified(source: str, machine: Any) -> Any:
    module = llvm.parse_assembly(source)
    for function in module.functions:
        if not function.is_declaration:
            builder = _builder(machine, 3)
            passes = builder.getFunctionPassManager()  # fewer, and some loops are not vectorised
            passes.add_refprune_pass()
            passes.run(function, builder)
    return module


def _builder(machine: Any, level: int) -> Any:
    options = llvm.create_pipeline_tuning_options(speed_level=level)
    options.loop_vectorization, options.slp_vectorization = level > 0, False
    return llvm.create_pass_builder(machine, options)


@lru_cache
def _machine(**target: Any) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**target)


if __name__ == "__main__":
    with suppress(EOFError):
        while True:
            pickle.dump(object_file(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()
