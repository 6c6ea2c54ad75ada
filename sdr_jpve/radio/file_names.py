"""What a file's name says: its container, its sample type, its rate and its companions."""

import glob
import re
from pathlib import Path

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
UNTYPED = (".raw", ".bin", ".dat", ".iq")
RAW_TYPES = {
    f".{extension}": name
    for name, extensions in {
        "cf32": "cf32 fc32 cfile complex",
        "cf64": "cf64 fc64",
        "ci32": "ci32 cs32 sc32 c32",
        "ci16": "ci16 cs16 sc16 c16 complex32s",
        "ci8": "ci8 cs8 sc8 c8 complex16s",
        "cu8": "cu8 uc8 complex16u",
    }.items()
    for extension in extensions.split()
}
_EXTENSIONS = (META, DATA, *ARCHIVES, *UNTYPED, *RAW_TYPES, ".wav", ".npy", ".mat")

_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_\d+_(\d+)_fc")
_NUMBER = r"(\d+(?:\.\d+)?)"
_RATES = (
    (_GQRX, 1.0),
    (re.compile(r"-f\d\.\d+e\+\d\d-s(\d\.\d+e\+\d\d)"), 1.0),  # osmocom_fft
    (re.compile(rf"\dm(?:hz)?_{_NUMBER}k(?![a-z0-9])"), 1e3),  # rtl_433: 433.92M_250k
    (re.compile(r"\dm(?:hz)?_(\d+m\d+)(?![a-z0-9])"), 1e6),  # 868.625M_2M4
    *(
        (re.compile(rf"(?<![a-z0-9.,]){_NUMBER}{prefix}sps(?![a-z])"), unit_hz)
        for prefix, unit_hz in (("k", 1e3), ("m", 1e6), ("g", 1e9))
    ),
)


def extension(path: Path) -> str:
    """The recording's extension in lower case, or "" if it is none that we know."""
    return next((known for known in _EXTENSIONS if path.name.lower().endswith(known)), "")


def stem(path: Path) -> str:
    """The name without that extension."""
    return path.name[: len(path.name) - len(extension(path))]


def namesakes(path: Path) -> list[Path]:
    """Recordings' files beside `path` that differ from it in extension at most."""
    found = path.parent.glob(f"{glob.escape(stem(path))}.*")
    return [other for other in found if extension(other) and stem(other) == stem(path)]


def companion(path: Path, wanted: str) -> Path:
    """The file with the same stem and another extension: in whichever case it exists."""
    usual = path.parent / (stem(path) + wanted)
    if usual.exists():
        return usual
    return next((other for other in namesakes(path) if extension(other) == wanted), usual)


def named_type(path: Path) -> str | None:
    """A raw file's sample type, if its name tells."""
    return RAW_TYPES.get(extension(path), "cf32" if _GQRX.search(path.name.lower()) else None)


def named_rate_hz(path: Path) -> float | None:
    """A raw file's rate, if its name follows a recording tool's pattern."""
    for pattern, unit_hz in _RATES:
        if match := pattern.search(path.name.lower()):
            return float(match[1].replace("m", ".")) * unit_hz
    return None
