"""Reading text files as editors and spreadsheets save them."""

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from sdr_jpve.model.errors import InputError, opening

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

_log = logging.getLogger(__name__)


def detect_encoding(data: bytes) -> str:
    """The encoding that a file's first bytes show; Windows-1252 if they are not UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: Path, max_bytes: int, has_names: bool = False) -> str:
    """The file's text with LF line ends, or an `InputError` that names the file.

    A code page can only be guessed, which is told of if the file `has_names` that depend on it.
    """
    with opening(path), path.open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    encoding = detect_encoding(data)
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if encoding == "cp1252" and has_names:
        _log.warning("%s: read as Windows-1252; if names look wrong, save it as UTF-8", path)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def explain_syntax(text: str, error: Exception) -> str:
    """A TOML or JSON parser's complaint, and any character on that line that only looks right."""
    number = re.search(r"line (\d+)", str(error))
    if number is None:
        return str(error)
    lines = text.split("\n")
    for character in lines[min(int(number[1]), len(lines)) - 1]:
        if (meant := _look_alike(character)) is not None:
            name = unicodedata.name(character, "control character").lower()
            change = f"type {meant} in its place" if meant else "delete it"
            return f"{error}. That line has a {name} (U+{ord(character):04X}); {change}"
    return str(error)


def _look_alike(character: str) -> str | None:
    """What was meant by a character that word processors and web pages put in; "" for nothing."""
    if character.isascii():
        return None
    kind, plain = unicodedata.category(character), unicodedata.normalize("NFKC", character)
    if kind == "Cf":
        return ""
    if kind.startswith("Z"):
        return "an ordinary space"
    if kind in ("Pi", "Pf") or "QUOTATION" in unicodedata.name(character, ""):
        return 'a straight quote (")'
    if kind == "Pd" or character == "\N{MINUS SIGN}":
        return "a hyphen (-)"
    return plain if plain.isascii() else None
