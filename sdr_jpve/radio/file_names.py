"""What a file's name says of its kind, its companions and its place among others."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

STANDARD_STREAM = Path("-")
META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.zip", ".npz", ".zip", ".iq.tar", ".tar", ".tgz")
UNTYPED = (".raw", ".bin", ".dat", ".iq")
TEXTS = (".csv", ".tsv", ".txt")
# Among recordings, these are as likely to be notes or results.
GENERAL = (*TEXTS, ".npz", ".zip", ".tar", ".tgz", ".h5", ".hdf5")
RAW_TYPES = {
    f".{extension}": name
    for name, extensions in {
        "cf32": "cf32 fc32 cfile complex f32 32fc",
        "cf64": "cf64 fc64",
        "ci32": "ci32 cs32 sc32 c32",
        "ci16": "ci16 cs16 sc16 c16 complex32s s16 16sc",
        "cu16": "cu16 complex32u",
        "ci8": "ci8 cs8 sc8 c8 complex16s s8",
        "cu8": "cu8 uc8 complex16u u8",
    }.items()
    for extension in extensions.split()
}
_CONTAINERS = (".wav", ".sdriq", ".npy", ".mat", ".h5", ".hdf5", *ARCHIVES, *TEXTS)
_EXTENSIONS = (META, DATA, *UNTYPED, *RAW_TYPES, *_CONTAINERS)
# UHD's and numpy's words, which no extension has.
_TYPE_WORDS = {
    word: name
    for name, words in {
        "cf32": "float float32 complex64",
        "cf64": "double float64 complex128",
        "ci16": "short int16",
        "ci8": "int8",
        "cu8": "uint8",
    }.items()
    for word in words.split()
}
_COMPRESSED = re.compile(r"\.(?:gz|xz|bz2|zst)(?:\.\d+)?$|(?<=[a-z\d])\.\d{2,4}$", re.IGNORECASE)


def uncompressed(path: Path) -> Path:
    """The name without a last `.gz`, `.xz`, `.bz2` or `.zst`, or a number such as `.001`."""
    name = _COMPRESSED.sub("", path.name)
    is_known = name.lower().endswith(_EXTENSIONS) or not path.suffix[1:].isdigit()
    return path.with_name(name) if name.strip(".") and is_known else path


def extension(path: Path) -> str:
    """The recording's extension in lower case, before any `.gz`; "" if it is none that we know."""
    name = uncompressed(path).name.lower()
    return next((known for known in _EXTENSIONS if name.endswith(known)), "")


def stem(path: Path) -> str:
    """The name without that extension."""
    known = extension(path)
    return uncompressed(path).name[: -len(known)] if known else path.name


def namesakes(path: Path) -> list[Path]:
    """Recordings' files beside `path` that differ from it in extension at most."""
    found = path.parent.glob(f"{glob.escape(stem(path))}.*")
    return sorted(other for other in found if extension(other) and stem(other) == stem(path))


def companion(path: Path, wanted: str) -> Path:
    """The file with the same stem and another extension: in whichever case it exists."""
    usual = path.parent / (stem(path) + wanted)
    if usual.exists():
        return usual
    return next((o for o in namesakes(path) if o.name.lower().endswith(wanted)), usual)


def type_of_format(sample_format: str | None) -> str | None:
    """The sample type that `--format` names, in SigMF's spelling; None if it names a container."""
    if not sample_format or extension_of_format(sample_format):
        return None
    word, order = re.findall(r"^\.?(.*?)(_[lb]e)?$", _word(sample_format), re.DOTALL)[0]
    return f"{RAW_TYPES.get(f'.{word}') or _TYPE_WORDS.get(word, word)}{order}"


def extension_of_format(sample_format: str | None) -> str:
    """The container that `--format` names, if any."""
    named = "." + _word(sample_format or "").lstrip(".")
    return named if named in _CONTAINERS else ""


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted with numbers by value: `p2` before `p10`, and `az_-10` before `az_-5`."""

    def key(path: Path) -> tuple[list[float | str], str]:
        parts = re.split(r"((?:(?<=[_=\s])-|(?<=/)-|^-)?\d+)", path.as_posix().lower())
        return [int(part) if n % 2 else part for n, part in enumerate(parts)], str(path)

    return sorted(paths, key=key)


def numbers_skipped(one: Path, following: Path) -> int:
    """How many files are missing between two whose names differ in a counter alone."""
    parts = [re.split(r"(\d+)", path.name) for path in (one, following)]
    differing = [(a, b) for a, b in zip(*parts, strict=False) if a != b]
    # Six digits are more likely a time of day.
    if len(differing) != 1 or not all(re.fullmatch(r"\d{1,5}", part) for part in differing[0]):
        return 0
    return max(int(differing[0][1]) - int(differing[0][0]) - 1, 0)


def _word(sample_format: str) -> str:
    return sample_format.strip().lower()
