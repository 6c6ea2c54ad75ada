"""A user's method, from its name as `module:name`."""

import ast
import hashlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from operator import attrgetter
from pathlib import Path
from types import ModuleType

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError, opening
from sdr_jpve.pipeline.methods import Estimator, Localizer


@dataclass(frozen=True)
class Method:
    """A class or a function that takes a configuration and gives an estimator or a localizer.

    A module that is one file travels as its `source`, so a cluster's workers need no copy of it.
    `digest` changes with that file and with those beside it that it imports, or with its package.
    """

    label: str
    module: str
    name: str
    folder: Path
    source: bytes | None = field(repr=False)
    digest: str

    def make(self, config: Config) -> Estimator | Localizer:
        """A new one."""
        with self.blamed():
            made = attrgetter(self.name)(_imported(self))(config)
        if not isinstance(made, Estimator | Localizer):
            raise InputError(
                f"{self.module}:{self.name} must give an object with a method measure(grid) or "
                f"update(measurement), and gave {type(made).__name__}"
            )
        return made

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an exception into one message that names the method, and its line if it has one."""
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [f for f in frames if Path(f.filename).is_relative_to(self.folder)]
            own = [f for f in own if Path(f.filename).stem == self.module] or own
            place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
            raise InputError(
                f"{self.module}:{self.name} failed{place}: {type(error).__name__}: {error}"
            ) from error


def find_methods(names: Sequence[str]) -> tuple[Method, ...]:
    """Each is `module:name` or `file.py:name`. A module may be in the current folder."""
    if isinstance(names, str):
        raise InputError(f"methods is a list, such as [{names!r}]")
    methods = [_find(name) for name in names]
    if len({method.name for method in methods}) < len(methods):
        methods = [replace(m, label=f"{m.module}:{m.name}") for m in methods]
    if len({method.label for method in methods}) < len(methods):
        raise InputError("two methods have the same module and name")
    return tuple(methods)


def _find(text: str) -> Method:
    module, _, name = str(text).rpartition(":")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"a method is module:name or file.py:name, not {text!r:.80}")
    path = Path(module) if module.endswith(".py") else _top_level(module.partition(".")[0])
    path = path.absolute()
    if path.is_dir():
        return Method(name, module, name, path.parent, None, _digest(path))
    with opening(path):
        return Method(name, path.stem, name, path.parent, path.read_bytes(), _digest(path))


def _top_level(name: str) -> Path:
    """A module's file or a package's folder."""
    if name.isidentifier():
        if local := _beside(Path.cwd(), name):
            return local
        spec = importlib.util.find_spec(name)
        if spec and spec.submodule_search_locations:
            return Path(next(iter(spec.submodule_search_locations)))
        if spec and spec.origin and spec.origin.endswith(".py"):
            return Path(spec.origin)
    raise InputError(f"no Python module {name!r} is in the current folder or installed")


def _beside(folder: Path, name: str) -> Path | None:
    return next((p for p in (folder / f"{name}.py", folder / name) if _sources(p)), None)


def _sources(path: Path) -> list[Path]:
    return [path] if path.suffix == ".py" and path.is_file() else sorted(path.rglob("*.py"))


def _digest(path: Path) -> str:
    found = [path]
    for known in found:  # grows
        if known.is_file():
            beside = (_beside(path.parent, name) for name in _imports(known))
            found += [new for new in dict.fromkeys(beside) if new and new not in found]
    texts = (file.read_bytes() for known in found for file in _sources(known))
    return hashlib.sha256(b"".join(texts)).hexdigest()[:24]


def _imports(file: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # which running it will report
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.partition(".")[0]


@cache
def _imported(method: Method) -> ModuleType:
    if str(method.folder) not in sys.path:
        sys.path.append(str(method.folder))
    if method.source is None:
        return importlib.import_module(method.module)
    # Under a name of its own, since a worker may outlive one version of the file.
    name = f"{method.module}_{method.digest}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(method.folder / f"{method.module}.py")
    exec(compile(method.source, module.__file__, "exec"), vars(module))
    return module
