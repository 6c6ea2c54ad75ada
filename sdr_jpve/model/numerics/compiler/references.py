"""Counting fewer references to arrays.

Kernels pass named tuples that hold dozens of arrays. numba takes such a tuple apart, and counts a
reference to each array, whenever a name is bound to it or dropped. That is half of all the IR, and
what LLVM cannot prune of it costs time in every call.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numba
from numba.core import ir, lowering
from numba.core.compiler_machinery import register_pass
from numba.core.runtime.context import NRTContext
from numba.core.typed_passes import NativeLowering

_Path = tuple[int, ...]  # indexes into nested tuples
_numbas_meminfos = NRTContext.get_meminfos


def meminfos(runtime: Any, builder: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
    """`NRTContext.get_meminfos`, in one instruction for each array."""

    def reach(kind: Any, path: _Path) -> Iterator[tuple[Any, Any]]:
        model = runtime._context.data_model_manager[kind]
        if isinstance(kind, numba.types.BaseTuple):
            for index, member in enumerate(kind):
                yield from reach(member, (*path, index))
        elif isinstance(kind, numba.types.Array):
            place = *path, model.get_field_position("meminfo")
            yield model.get_type("meminfo"), builder.extract_value(value, place)
        elif model.contains_nrt_meminfo():
            part = builder.extract_value(value, path) if path else value
            yield from _numbas_meminfos(runtime, builder, kind, part)

    return list(reach(kind, ()))


class _BorrowingLower(lowering.Lower):  # type: ignore[misc]
    """A name that only ever stands for an argument, or for a member of one, counts no reference.

    The caller holds the argument until the call ends, and a tuple never lets go of its members.
    """

    def init(self) -> None:
        super().init()
        self._borrowed: dict[str, _Path] = {}  # from the tuple of all arguments
        bindings = [b for block in self.blocks.values() for b in block.find_insts(ir.Assign)]
        counts = Counter(binding.target.name for binding in bindings)
        for binding in [] if self.generator_info else bindings:
            name, found = binding.target.name, self._origin(binding.value)
            if found and counts[name] == 1 and found[1] == self.typeof(name):
                self._borrowed[name] = found[0]

    def _origin(self, value: Any) -> tuple[_Path, Any] | None:
        """Where among the arguments a value is, and its type there."""
        if isinstance(value, ir.Arg):
            kind = self.fndesc.argtypes[value.index]
            is_counted = isinstance(kind, numba.types.BaseTuple | numba.types.Array)
            return ((value.index,), kind) if is_counted else None
        operation = value.op if isinstance(value, ir.Expr) else None
        taken_apart = operation in ("getattr", "static_getitem", "exhaust_iter")
        whole = value.value if taken_apart else value
        if not (isinstance(whole, ir.Var) and whole.name in self._borrowed):
            return None
        path, kind = self._borrowed[whole.name], self.typeof(whole.name)
        if not taken_apart:
            return path, kind
        if not isinstance(kind, numba.types.BaseTuple):
            return None
        if operation == "exhaust_iter":
            return path, kind
        keys = getattr(kind, "fields", ()) if operation == "getattr" else range(len(kind))
        if (key := value.attr if operation == "getattr" else value.index) not in keys:
            return None
        return (*path, keys.index(key)), kind[keys.index(key)]

    def lower_inst(self, statement: Any) -> None:
        is_bound = isinstance(statement, ir.Assign) and statement.target.name in self._borrowed
        is_dropped = isinstance(statement, ir.Del) and statement.value in self._borrowed
        if not (is_bound or is_dropped):
            super().lower_inst(statement)

    def loadvar(self, name: str) -> Any:
        if name not in self._borrowed:
            return super().loadvar(name)
        argument, *path = self._borrowed[name]
        value = self.fnargs[argument]
        return self.builder.extract_value(value, path) if path else value


@register_pass(mutates_CFG=True, analysis_only=False)
class BorrowingLowering(NativeLowering):  # type: ignore[misc]
    """The pass that takes the place of numba's own."""

    _name = "sdr_jpve_lowering"
    lowering_class = _BorrowingLower
