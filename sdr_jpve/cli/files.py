"""The files and folders that a command's arguments name."""

import os
import stat
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sdr_jpve.model.config import BUILT_IN_CODEBOOKS, Config, read_settings
from sdr_jpve.model.errors import InputError, writing
from sdr_jpve.output.writers import FIX_EXTENSIONS

_Name = str | Path
Named = Mapping[str, _Name | Sequence[_Name] | None]  # the files of each argument

SIMULATED = "sim:"
_STANDARD_INPUT, _STANDARD_OUTPUT = 0, 1


def require_distinct(files: Named, inputs: Named | None = None) -> None:
    """Refuse `files` that are the same as each other or as an input, under whatever name.

    Writing one would destroy the other. Among `files`, `-` stands for the file behind standard
    output, and among `inputs` for the file behind standard input.
    """
    read = _identified(inputs or {}, _STANDARD_INPUT)
    seen = {identity: argument for argument, _, identity in read}
    for argument, file, identity in _identified(files, _STANDARD_OUTPUT):
        if seen.get(identity) == argument:
            raise InputError(f"{argument} names the same file twice")
        if identity in seen:
            raise InputError(f"{seen[identity]} and {argument} are the same file: {file}")
        seen[identity] = argument


def _identified(files: Named, stream: int) -> Iterator[tuple[str, _Name, Hashable]]:
    for argument, named in files.items():
        for file in [named] if isinstance(named, _Name) else named or ():
            is_stream = str(file) == "-"
            identity: Hashable = stream if is_stream else os.path.normcase(os.path.realpath(file))
            with suppress(OSError):  # it need not exist yet
                status = os.fstat(stream) if is_stream else Path(file).stat()
                if stat.S_ISCHR(status.st_mode) and not is_stream:
                    continue
                # Some network drives number no files.
                if stat.S_ISREG(status.st_mode) and status.st_ino:
                    identity = status.st_dev, status.st_ino
            yield argument, file, identity


def config_files(path: Path | None, config: Config) -> dict[str, list[Path]]:
    """A configuration's own file, if it has one, and those that it names."""
    schedules = {ris.codebook_name for ris in config.panels}.difference(BUILT_IN_CODEBOOKS)
    is_file = path is not None and path.is_file()  # a pipe can be read only once
    return {
        "CONFIG": [path] if path else [],
        "ris.codebook": list(map(Path, schedules)),
        "ris.calibration": list(read_settings(path)[1].values()) if path and is_file else [],
    }


def source_files(specs: Sequence[str]) -> list[Path]:
    """Every file that these sources may read: both of a pair, a folder's, and a scene's own."""
    from sdr_jpve.radio.opening import files_named
    from sdr_jpve.radio.readers.folders import files_of_recording

    found = []
    for spec in specs:
        if not spec.startswith(SIMULATED):
            found += [file for path in files_named(spec) for file in files_of_recording(path)]
        elif (path := Path(spec.removeprefix(SIMULATED))).is_file():
            from sdr_jpve.simulation.scene import load_scene

            scene = load_scene(path)
            named = scene.route, scene.mitsuba_file
            found += [path, *(Path(name) for name in named if isinstance(name, str))]
    return found


def sink_files(spec: str) -> list[Path]:
    """The files that `--to` or `--record` would write."""
    from sdr_jpve.radio.file_names import DATA, META, companion, extension
    from sdr_jpve.radio.opening import split_scheme
    from sdr_jpve.radio.sigmf_writing import PAIR_EXTENSIONS

    scheme, name = split_scheme(spec)
    if scheme:
        return []
    if name != "-" and extension(Path(name)) in PAIR_EXTENSIONS:
        return [companion(Path(name), part) for part in (META, DATA)]
    return [Path(name)]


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
