"""A digest of everything that numba compiles into a kernel."""

import hashlib
from collections.abc import Iterator
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: FunctionType, *settings: object) -> str:
    """Changes with the function's code, and with any kernel, constant or named tuple that it uses.

    Comments, the function's place in its file, and whatever it does not use make no difference.
    """
    package = function.__module__.partition(".")[0]
    parts = _describe((function, *settings), package, set())
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()


def _describe(value: Any, package: str, seen: set[FunctionType]) -> Iterator[object]:
    """Values whose `repr` is the same in every process. Other packages count by name."""
    if hasattr(value, "py_func"):
        yield getattr(value, "is_brief", None)
        value = value.py_func
    if isinstance(value, FunctionType) and value.__module__.partition(".")[0] == package:
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            used = value.__code__, value.__defaults__, *_values_used(value, package)
            yield from _describe(used, package, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _describe(value.co_consts, package, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _describe(item, package, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, type) and issubclass(value, Enum):
        yield list(value)
    elif isinstance(value, type) and issubclass(value, tuple):
        yield value.__module__, value.__name__
        yield getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
    elif isinstance(value, int | float | complex | str | slice | np.generic | np.dtype | Enum):
        yield value
    elif isinstance(value, ModuleType) and value is not np and hasattr(value, "__version__"):
        yield value.__name__, value.__version__  # numba links to it, whereas it imitates numpy
    else:
        yield getattr(value, "__name__", type(value).__name__)


def _values_used(function: FunctionType, package: str) -> Iterator[object]:
    """Its globals and closure, and what it takes by name from a module of the same package."""
    names, spaces = sorted(_names(function.__code__)), [function.__globals__]
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            ours = isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package
            if ours and not any(vars(value) is known for known in spaces):
                spaces.append(vars(value))
            yield value


def _names(code: CodeType) -> set[str]:
    nested = (_names(const) for const in code.co_consts if isinstance(const, CodeType))
    return set(code.co_names).union(*nested)
