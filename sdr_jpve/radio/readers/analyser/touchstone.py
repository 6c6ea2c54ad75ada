"""Touchstone files of versions 1 and 2, with any number of ports."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.radio.readers.analyser.traces import UNITS_HZ, Traces, from_polar, parameter_name

_NOISE_WIDTH = 5
_MOST_PORTS = 1024

_Line = tuple[int, list[float]]  # its number in the file, and its values


@dataclass
class _Options:
    """The option line, with the standard's defaults."""

    unit_hz: float = 1e9
    kind: str = "s"
    form: str = "ma"
    references_ohm: list[float] = field(default_factory=lambda: [50.0])


def has_touchstone_name(path: Path) -> bool:
    """.s1p, .s2p and so on, also with y, z, h or g for the s; .snp; or .ts."""
    return re.fullmatch(r"\.([syzhg]\d+p|snp|ts)", path.suffix.lower()) is not None


def has_option_line(text: str) -> bool:
    """Whether text is Touchstone, whatever its name."""
    word = r"(?:[kmg]?hz|[syzhg]|db|ma|ri|r[ \t]+[\d.,e+]+)"
    return re.search(rf"(?im)^[ \t]*#(?:[ \t]*{word}\b){{2,}}[ \t]*(?:!|$)", text) is not None


def read_touchstone(text: str, suffix: str) -> Traces:
    """Every scattering parameter. `suffix` is the file's, which in version 1 counts the ports."""
    options, keywords, lines = _sections(text)
    if not lines:
        raise InputError("has no rows of data; it may be cut short")
    if "mixed-mode order" in keywords:
        raise InputError("holds mixed-mode parameters; save the single-ended ones")
    ports = _count_ports(keywords, suffix, lines)
    rows, columns = _entries(ports, keywords)
    table = _table(lines, 1 + 2 * len(rows), noise_may_follow=ports == 2)
    if (stated := _whole(keywords, "number of frequencies") or 0) > len(table):
        raise InputError(f"is cut short: it has {len(table)} of its {stated} frequencies")
    first, second = table[:, 1::2], table[:, 2::2]
    if options.form == "ri":
        values = first + 1j * second
    else:
        values = from_polar(first, np.radians(second), in_db=options.form == "db")
    matrices = np.empty((len(table), ports, ports), complex)
    matrices[:, columns, rows] = values  # stays only where the file holds a triangle
    matrices[:, rows, columns] = values
    if options.kind != "s":
        # Version 1 holds these normalized, and version 2 in ohms and siemens.
        stated_ohm = _numbers(keywords.get("reference", ""), 0) or options.references_ohm
        references_ohm = np.resize(stated_ohm if "version" in keywords else 1.0, ports)
        matrices = _scattering(matrices, options.kind, references_ohm)
    by_name = {
        parameter_name(row + 1, column + 1): matrices[:, row, column]
        for row, column in np.ndindex(ports, ports)
    }
    return Traces(table[:, 0] * options.unit_hz, by_name)


def _sections(text: str) -> tuple[_Options, dict[str, str], list[_Line]]:
    """The options, each keyword's text, and the lines of network data."""
    text = re.sub(r"!.*", "", text).lower()
    if not re.search(r"^[^#\[\n]*\.", text, re.MULTILINE) and re.search(r"\d[ \t;]+-?\d+,", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)  # saved with decimal commas
    options, keywords, lines = None, dict[str, str](), list[_Line]()
    section = "network data"
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if keyword := re.match(r"\[(.*?)\](.*)", line):
            name = " ".join(keyword[1].replace("_", " ").split())
            if section != "begin information" or name == "end information":
                section, keywords[name] = name, keyword[2]
        elif not line or section in ("begin information", "noise data", "end"):
            continue
        elif line.startswith("#"):
            options = options or _options(line, number)  # the standard ignores all but the first
        elif section == "network data":
            lines.append((number, _numbers(line, number)))
        else:
            keywords[section] += f" {line}"
    return options or _Options(), keywords, lines


def _options(line: str, number: int) -> _Options:
    options = _Options()
    resistances = re.search(r"\br((?:\s*\d[\d.e+-]*)+)(?:\s*ohms?)?", line)
    if resistances:
        options.references_ohm = _numbers(resistances[1], number)
        line = line.replace(resistances[0], " ")
    for word in line[1:].split():
        if word in UNITS_HZ:
            options.unit_hz = UNITS_HZ[word]
        elif word in ("s", "y", "z", "h", "g"):
            options.kind = word
        elif word in ("db", "ma", "ri"):
            options.form = word
        elif not re.fullmatch(r"r|,\d+", word):
            raise InputError(f"line {number}: {word!r:.40} is not an option of Touchstone")
    return options


def _numbers(line: str, number: int) -> list[float]:
    # Fortran writes its exponents with a d.
    words = line.replace("d", "e").replace(",", " ").replace(";", " ").split()
    try:
        return list(map(float, words))
    except ValueError:
        place = f"line {number}" if number else "[Reference]"
        raise InputError(f"{place}: {line!r:.60} is cut short, or not a row of numbers") from None


def _whole(keywords: dict[str, str], name: str) -> int | None:
    if name not in keywords:
        return None
    if not re.fullmatch(r"\s*[0-9]{1,9}\s*", keywords[name]):
        raise InputError(f"[{name.title()}] is not followed by a whole number")
    return int(keywords[name])


def _count_ports(keywords: dict[str, str], suffix: str, lines: list[_Line]) -> int:
    ports = _whole(keywords, "number of ports")
    if ports is None and (named := re.fullmatch(r"\.\w(\d+)p", suffix.lower())):
        ports = int(named[1])
    if ports is None:
        # Only a row's first line has an odd count, as it starts with the frequency.
        later = (n for n, (_, values) in enumerate(lines) if n and len(values) % 2)
        ports = math.isqrt(sum(len(values) for _, values in lines[: next(later, None)]) // 2)
    if not 0 < ports <= _MOST_PORTS:
        raise InputError(f"has {ports} ports, not 1 to {_MOST_PORTS}")
    return ports


def _entries(ports: int, keywords: dict[str, str]) -> tuple[list[int], list[int]]:
    """The row and the column of each pair of numbers in turn."""
    shape = keywords.get("matrix format", "full").strip()
    full = np.ones((ports, ports), bool)
    kept = {"full": full, "lower": np.tril(full), "upper": np.triu(full)}.get(shape)
    if kept is None:
        raise InputError(f"[Matrix Format] is {shape!r:.40}, and not Full, Lower or Upper")
    rows, columns = (axis.tolist() for axis in np.nonzero(kept))
    by_columns = ports == 2 and keywords.get("two-port data order", "").strip() != "12_21"
    return (columns, rows) if by_columns else (rows, columns)


def _table(lines: list[_Line], width: int, noise_may_follow: bool) -> Reals:
    """(N, width) one row for each frequency, which may run over several lines."""
    rows: list[list[float]] = []
    row: list[float] = []
    start = 0
    for place, (number, values) in enumerate(lines):
        if not row:
            start = number
            # In version 1 only a step back in frequency marks where the noise parameters begin.
            steps_back = rows and len(values) == _NOISE_WIDTH and values[0] <= rows[-1][0]
            if noise_may_follow and steps_back and _are_noise(lines[place:]):
                break
        if len(row) + len(values) > width:
            row = row or values
            break
        row += values
        if len(row) == width:
            rows.append(row)
            row = []
    if row:
        problem = "is cut short" if len(row) < width else "is too long for its number of ports"
        raise InputError(f"line {start}: the row {problem}, with {len(row)} numbers for {width}")
    return np.array(rows)


def _are_noise(lines: list[_Line]) -> bool:
    return all(len(values) == _NOISE_WIDTH for _, values in lines)


def _scattering(matrices: Complexes, kind: str, references_ohm: Reals) -> Complexes:
    """(N, P, P) S from Z, Y, H or G.

    With D = +1 for each port whose voltage the matrix gives, and -1 where it gives the current,
    S = D (M + 1)^-1 (M - 1), once M is normalized by the references to the power of -D / 2.
    """
    ports = len(references_ohm)
    if kind in "hg" and ports != 2:
        raise InputError(f"{kind.upper()} parameters need two ports, and it has {ports}")
    signs = np.resize({"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}[kind], ports)
    scales = references_ohm ** (-signs / 2)
    normalized, one = matrices * np.outer(scales, scales), np.eye(ports)
    return np.asarray(signs[:, None] * np.linalg.solve(normalized + one, normalized - one))
