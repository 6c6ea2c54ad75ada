"""The recordings in a folder, and the pieces that a pattern names."""

import glob
import re
from os import PathLike
from pathlib import Path

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio import file_names
from sdr_jpve.radio.file_names import DATA, GENERAL, META, TEXTS, extension, in_natural_order
from sdr_jpve.radio.readers.contents import reading
from sdr_jpve.radio.readers.sigmf_metadata import datasets_of, describing


def list_recordings(folder: str | PathLike[str]) -> list[Path]:
    """The recordings directly in a folder, by name. A SigMF pair is listed by its metadata.

    Text files count only if there is nothing else, since most are notes or results.
    """
    found = _distinct([path for path in list_files(Path(folder)) if extension(path)])
    return [path for path in found if extension(path) not in TEXTS] or found


def matching(name: str) -> list[Path]:
    """The file with this name, or else those that it matches as a pattern, in natural order."""
    with reading(name):
        if Path(name).exists() or not re.search(r"[*?]|\[.+\]", name):
            return [Path(name)]
    found = [Path(path) for path in glob.glob(name) if not path.endswith(".hdr")]  # noqa: PTH207
    if not found:
        raise InputError(f"{name}: no such file, and none matches it")
    return in_natural_order(_distinct(found))


def recording_name(path: str | PathLike[str]) -> str:
    """A name for a recording's results: its own, without the extension.

    Recordings that differ only in extension keep it, but for a SigMF pair.
    """
    path = Path(path)
    rivals = file_names.namesakes(path)
    if extension(path) not in GENERAL:
        rivals = [other for other in rivals if extension(other) not in GENERAL]
    shared = extension(path) not in (META, DATA) and len(_distinct(rivals)) > 1
    return path.name if shared else file_names.stem(path)


def files_of_recording(path: Path) -> list[Path]:
    """The file, and those that reading it would read. For a folder, those of its recordings."""
    with reading(path):
        if path.is_dir():
            recordings = [each for each in list_recordings(path) if extension(each) not in TEXTS]
            return [file for each in recordings for file in files_of_recording(each)]
        meta = describing(path)
        return [path, meta, *datasets_of(meta)] if meta else [path]


def list_files(folder: Path) -> list[Path]:
    """Those directly in a folder, unless they are hidden."""
    with reading(folder):
        return [p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")]


def _distinct(files: list[Path]) -> list[Path]:
    """Each recording once: its metadata stands for its samples, unless several could be meant."""
    candidates = {path: datasets_of(path) for path in files if extension(path) == META}
    hidden = {meta if len(found) > 1 else found[0] for meta, found in candidates.items() if found}
    return sorted(path for path in files if path not in hidden or candidates.get(path) == [path])
