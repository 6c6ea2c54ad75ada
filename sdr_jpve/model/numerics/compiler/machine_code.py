"""Object files, and loading them into this process."""

from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
from numba import _dynfunc
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from sdr_jpve.model.numerics.compiler.back_end import ADDRESSES
from sdr_jpve.model.numerics.compiler.front_end import Translation, gather
from sdr_jpve.model.numerics.compiler.workers import Job, Workers

_loaded: dict[str, Any] = {}  # each symbol's environment, to which its code holds a bare pointer


@dataclass(eq=False)
class MachineCode:
    """One function. Every caller runs this one copy, so it rounds alike for all of them."""

    symbol: str
    descriptor: Any  # numba's, of its arguments and result
    environment: Any
    callees: list["MachineCode"]
    object_file: bytes | Job

    @classmethod
    def start(cls, symbol: str, translation: Translation, workers: Workers) -> "MachineCode":
        """Hand the IR to a worker."""
        descriptor, environment, library = translation
        sources, callees = gather(library)
        target = {"opt": 3}
        cpu_target.target_context.codegen()._customize_tm_options(target)
        workers.submit(job := Job(sources, [symbol, environment.env_name], target))
        return cls(symbol, descriptor, environment, callees, job)

    @property
    def is_portable(self) -> bool:
        """Whether another process could run it."""
        return ADDRESSES.encode() not in self._bytes() and all(c.is_portable for c in self.callees)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"object_file": self._bytes()}

    def as_function(self) -> Any:
        """Load a wrapper and all that it calls, and return it as a Python function."""
        context = cpu_target.target_context
        rtsys.initialize(context)
        self._load(generator := context.codegen())
        address = generator._engine.get_function_address(self.symbol)
        module, name = self.descriptor.lookup_module(), self.descriptor.qualname
        return _dynfunc.make_function(module, name, "", address, self.environment, None)

    def _load(self, generator: Any) -> None:
        if self.symbol not in _loaded:
            for callee in self.callees:
                callee._load(generator)
            generator._engine._ee.add_object_file(llvm.ObjectFileRef.from_data(self._bytes()))
            generator._engine.finalize_object()
            generator.set_env(self.environment.env_name, self.environment)
            _loaded[self.symbol] = self.environment

    def _bytes(self) -> bytes:
        made = self.object_file
        return made.result() if isinstance(made, Job) else made
