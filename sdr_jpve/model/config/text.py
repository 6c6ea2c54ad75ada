"""Reading text files as editors and spreadsheets save them."""

import codecs
import logging
import os
import re
import unicodedata
from functools import cache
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
_BACKSLASHES = "a backslash between double quotes starts an escape; use single quotes, or / for \\"
# What people type from habit, once a line's strings and comment are taken out, and the remedy.
_HABITS = {
    r"(?<![\w.])\.\d": "a number needs a digit before its decimal point, as in 0.5",
    r"\d\.(?![\d.])": "a number needs a digit after its decimal point, as in 5.0",
    r"= *[+-]?\d+,\d|\[.*\d,\d.*;": "write a decimal point, and no commas within a number",
    r"[\[,;= ][+-]?0\d": "a number cannot start with a spare zero",
    r"\d *(?:\*|\^|/|[x\N{MULTIPLICATION SIGN}] *\d)": "there is no arithmetic; write a number "
    "such as 5.5e9, or a list such as [16, 16]",
    r"=.*\d *(?![eE][+-]?\d)[A-Za-z\N{DEGREE SIGN}\N{MICRO SIGN}]+\b(?![./\\])": "a number takes "
    "no unit; give it in the one that ends the key's name, as in carrier_hz = 5.5e9",
    r"= *(?:[(]|\[?[^][]*\d[ \t;]+[+-]?\d|[^][]*\d,)": "write a list in [ ], with commas between",
    r"= *(?:True|False|TRUE|FALSE)\b": "write true or false, in lower case",
    r"= *(?:None|null)? *$": "a key needs a value; leave the line out for the default",
    r"^ *(?:[%;]|//)|[\d\]\"] *(?:%|//)": "a comment starts with #",
    r"; *$": "a line takes no semicolon at its end",
    r"^ *\w+ *:": "write = between a key and its value",
    r"= *(?!true|false|nan|inf)[A-Za-z./~\\]": "text needs quotes around it",
}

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
        tell_once(f"{path}: read as Windows-1252; if names look wrong, save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@cache
def tell_once(message: str) -> None:
    """Warn of something in a file that several stages read."""
    _log.warning("%s", message)


def file_beside(path: Path, key: str, name: str) -> Path:
    """The file that a key of the TOML file at `path` names, in any system's spelling."""
    if any(character < " " for character in name):
        raise InputError(f"{path}: {key} = {name!r:.80} has a control character: {_BACKSLASHES}")
    if "\\" in name and not os.path.lexists(path.parent / name):
        name = name.replace("\\", "/")
    return path.parent / name


def explain_toml(text: str, error: Exception) -> str:
    """As `explain_syntax`, or else the line, and how TOML wants what it seems to mean."""
    explained, line = explain_syntax(text, error), _line_of(text, error)
    if explained != str(error):
        return explained
    line = line[:200]
    bare = re.sub(r""""[^"]*"|'[^']*'""", '""', line).partition("#")[0]
    remedies = [remedy for habit, remedy in _HABITS.items() if re.search(habit, bare)]
    if re.match(r"""[^#']*"[^"]*\\""", line):
        remedies.insert(0, _BACKSLASHES)
    return (
        f"{error}. In `{line.strip():.80}`, {remedies[0]}"
        if remedies and line.strip().isprintable()
        else explained
    )


def explain_syntax(text: str, error: Exception) -> str:
    """A TOML or JSON parser's complaint, and any character on that line that only looks right."""
    for character in _line_of(text, error):
        if (meant := _look_alike(character)) is not None:
            name = unicodedata.name(character, "control character").lower()
            change = f"type {meant} in its place" if meant else "delete it"
            return f"{error}. That line has a {name} (U+{ord(character):04X}); {change}"
    return str(error)


def _line_of(text: str, error: Exception) -> str:
    """The line that a parser complains of; empty if it names none."""
    lines = text.expandtabs().rstrip("\n").split("\n")
    if number := re.search(r"line (\d+)", str(error)):
        return lines[min(int(number[1]), len(lines)) - 1]
    return lines[-1] if "end of document" in str(error) else ""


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
