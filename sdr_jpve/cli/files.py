"""The files and folders that a command's arguments name."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from sdr_jpve.model.config import BUILT_IN_CODEBOOKS, Config
from sdr_jpve.model.errors import InputError, writing
from sdr_jpve.output.writers import FIX_EXTENSIONS

_Name = str | Path


def require_distinct(files: Mapping[str, _Name | Sequence[_Name] | None]) -> None:
    """Refuse two arguments that name one file, since writing one would destroy the other."""
    seen: dict[Path, str] = {}
    for argument, named in files.items():
        for file in [named] if isinstance(named, _Name) else named or ():
            if Path(file).is_char_device():
                continue
            path = Path(file).resolve()
            if seen.get(path) == argument:
                raise InputError(f"{argument} names the same file twice")
            if path in seen:
                raise InputError(f"{seen[path]} and {argument} are the same file: {file}")
            seen[path] = argument


def schedule_files(config: Config) -> list[Path]:
    """The user's own schedules, of every panel, each once."""
    names = {ris.codebook_name for ris in config.panels}.difference(BUILT_IN_CODEBOOKS)
    return sorted({Path(name).resolve() for name in names})


def names_a_folder(target: str) -> bool:
    """Whether a target for results is a folder, and not a file, a socket or standard output."""
    path = Path(target)
    if path.exists():
        return path.is_dir()
    is_stream = target == "-" or target.startswith("zmq-")
    return not is_stream and path.suffix.lower() not in FIX_EXTENSIONS


def in_folders(targets: list[str], name: str) -> list[str]:
    """The targets, with NAME.jsonl in place of each that is a folder."""
    return [
        str(make_folder(Path(target)) / f"{name}.jsonl") if names_a_folder(target) else target
        for target in targets
    ]


def make_folder(path: Path) -> Path:
    """The folder, which need not exist yet."""
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
    return path
