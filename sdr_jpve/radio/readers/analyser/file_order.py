"""The order of an analyser's files, from the numbers in their names.

One name cannot tell whether `el-24` is negative, or `1.10` one number or two. So names of one
form are read together, and each place in them means the same in all.
"""

import itertools
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals

_NUMBER = re.compile(r"(?<!\d[.,])(\d+[.,p]\d+(?![.,]?\d))|(\d+)", re.ASCII)
_SIGN = re.compile(r"(?:minus|plus|neg|pos|[mnp+-])*$")
_MINUS, _PLUS = {"-", "m", "n", "neg", "minus"}, {"", "+", "p", "pos", "plus"}
_ANGLE = re.compile(r"(?<![a-z])(az|el|theta|phi|ang|deg|tilt|pan|yaw|pitch)[a-z]*-$")
_REMEDY = "Number the files in the order of ris.codebook, or give each with its own --from"
_LONGEST_COUNT = 1e5  # a larger number is more likely a time

_Key = tuple[tuple[str, float], ...]  # each number of a name, after the text before it

_log = logging.getLogger(__name__)


class _Reading(NamedTuple):
    """One way to read text that may be a signed decimal, and what is ambiguous about it."""

    signed: bool
    doubts: list[str]

    def decide(self, doubt: str) -> bool:
        self.doubts.append(doubt)
        return self.signed


def form_of(path: Path) -> tuple[str, ...]:
    """What is left of a name without its numbers and their signs."""
    *texts, last = _split(path.stem)[0]
    return *(_SIGN.sub("", text) for text in texts), last


def in_order(paths: list[Path], patterns: int) -> list[Path]:
    """Files by the values of their numbers, as whole sweeps of so many patterns.

    A few files of another form, such as a cable's, are left out if the others are complete.
    """
    root = Path(os.path.commonpath([path.absolute().parent for path in paths]))
    shown = next((up for up in paths[0].parents if up.absolute() == root), root)
    named = {path.absolute().relative_to(root).as_posix(): path for path in paths}
    try:
        names, strangers = _without_strangers(named, patterns)
        if len(names) % patterns and len(named) % patterns == 0:
            with suppress(InputError):  # they may only carry other labels after their numbers
                names, strangers = _sorted(sorted(named), patterns, []), []
        names = _sorted(names, patterns, strangers)
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None
    if strangers:
        _log.warning("%s: leaving out %s, named unlike the others", shown, _some(strangers))
    _log.warning("%s: taking %d files in the order %s", shown, len(names), _some(names))
    return [named[name] for name in names]


def _sorted(names: list[str], patterns: int, strangers: list[str]) -> list[str]:
    """Names that can be read in two ways must give the same order in both."""
    doubts: list[str] = []
    keys, others = (_keys(names, _Reading(signed, doubts)) for signed in (False, True))
    names = _sweep_by_sweep(sorted(names, key=keys.__getitem__), keys, patterns)
    _require_whole(names, keys, patterns, strangers)
    if names != _sweep_by_sweep(sorted(names, key=others.__getitem__), others, patterns):
        raise _in_doubt(doubts[0])
    _require_certain(names, keys, patterns)
    return names


def _some(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:8], "...", *names[-3:]])


def _split(stem: str) -> tuple[list[str], list[str]]:
    """A name's N numbers, and the N + 1 texts around them."""
    pieces = _NUMBER.split(stem.lower().replace("\N{MINUS SIGN}", "-"))
    return pieces[::3], [a or b for a, b in zip(pieces[1::3], pieces[2::3], strict=True)]


def _without_strangers(named: dict[str, Path], patterns: int) -> tuple[list[str], list[str]]:
    forms = {name: form_of(path) for name, path in named.items()}
    counts = Counter(forms.values())
    usual = sorted(name for name in named if 2 * counts[forms[name]] > patterns)
    strangers = sorted(set(named).difference(usual))
    return (usual, strangers) if 2 * len(strangers) < patterns else (sorted(named), [])


def _keys(names: list[str], reading: _Reading) -> dict[str, _Key]:
    families: dict[tuple[str, ...], dict[str, tuple[list[str], list[str]]]] = {}
    for name in names:
        texts, numbers = _split(name.rpartition(".")[0] or name)
        form = tuple(_SIGN.sub("", text) for text in texts[:-1])
        families.setdefault(form, {})[name] = texts, numbers
    keys = {}
    for form, family in families.items():
        texts_by_place = list(zip(*(texts for texts, _ in family.values()), strict=True))
        numbers_by_place = list(zip(*(numbers for _, numbers in family.values()), strict=True))
        minus = any(_signs(texts) for texts in texts_by_place[: len(form)])
        places = [
            _read_place(texts, numbers, minus, next(iter(family)), reading)
            for texts, numbers in zip(texts_by_place, numbers_by_place, strict=False)
        ]
        for name, last, *own in zip(family, texts_by_place[-1], *places, strict=True):
            keys[name] = (*itertools.chain(*own), (last, 0.0))
    return keys


def _shared_start(texts: Sequence[str]) -> str:
    alike = itertools.takewhile(lambda column: len(set(column)) == 1, zip(*texts, strict=False))
    return "".join(column[0] for column in alike)


def _signs(texts: Sequence[str]) -> list[int] | None:
    """The sign of each number at one place, if the texts before them differ in just that."""
    shared = len(_shared_start(texts))
    marks = [text[shared:] for text in texts]
    if len(set(marks) & _MINUS) == 1 and set(marks) <= _MINUS | _PLUS:
        return [-1 if mark in _MINUS else 1 for mark in marks]
    return None


def _read_place(
    texts: Sequence[str], numbers: Sequence[str], has_signs: bool, name: str, reading: _Reading
) -> list[_Key]:
    """What each name of a family has at one place: a signed number, or two counts.

    `has_signs` tells whether some place of the family has both signs, and `name` is an example.
    """
    parts = [re.split("[.,p]", number) for number in numbers]
    values = np.array([float(".".join(part)) for part in parts])
    if signs := _signs(texts):
        texts = [_shared_start(texts)] * len(texts)
    else:
        negative = _all_negative(texts[0], values, has_signs, name)
        if negative is None:
            negative = reading.decide(
                f"the hyphen after {texts[0][:-1]!r} in {name} may or may not be a minus sign"
            )
        signs = [-1 if negative else 1] * len(texts)
    fractions = [part[1] for part in parts if len(part) == 2]
    steps = np.diff(np.unique(values * signs))
    if len(fractions) < len(parts):
        is_decimal = True
    elif len(set(map(len, fractions))) > 1 and any(re.fullmatch(r"\d+0", f) for f in fractions):
        is_decimal = False  # nobody writes the decimal 1.10 beside 1.9
    else:
        is_plain = "." in numbers[0] or np.allclose(steps, steps[:1])
        is_decimal = is_plain or reading.decide(f"{numbers[0]} in {name} may be one number or two")
    if is_decimal:
        return [((t, sign * value),) for t, sign, value in zip(texts, signs, values, strict=True)]
    return [
        ((text, sign * float(whole)), ("", float(count)))
        for text, sign, (whole, count) in zip(texts, signs, parts, strict=True)
    ]


def _all_negative(text: str, values: Reals, has_signs: bool, name: str) -> bool | None:
    """Whether a hyphen that every name has before this number is its sign; None if in doubt."""
    distinct = np.unique(values)
    if not text.endswith("-") or len(distinct) == 1 or distinct[0] == 0:
        return False
    if re.search(r"[_=(,/-]-$|[^\s-]\s-$", text) or (text == "-" and re.match(r"-\d", name)):
        return True
    if text == "-":  # between two numbers, as in a date
        return False
    if _ANGLE.search(text):
        return has_signs or None
    counts = np.median(np.diff(distinct)) == 1 or distinct[0] >= _LONGEST_COUNT
    return False if counts else None


def _sweep_by_sweep(names: list[str], keys: dict[str, _Key], patterns: int) -> list[str]:
    """Where one number counts the patterns and a later one the sweeps, as in `p7_at2`."""
    if len(names) <= patterns or len({len(keys[name]) for name in names}) > 1:
        return names
    sizes = [len(set(place)) for place in zip(*map(keys.__getitem__, names), strict=True)]
    if sizes.count(patterns) != 1:
        return names
    own = sizes.index(patterns)
    rest = {name: keys[name][:own] + keys[name][own + 1 :] for name in names}
    is_product = set(Counter(rest.values()).values()) == {patterns}
    return sorted(names, key=rest.__getitem__) if is_product else names


def _require_whole(
    names: list[str], keys: dict[str, _Key], patterns: int, strangers: list[str]
) -> None:
    if len(names) % patterns == 0:
        return
    found = f"{len(names)} files, not a multiple of ris.patterns = {patterns}"
    if hole := _hole(names, keys, counts_only=False):
        found += f"; one seems to be missing before {hole}"
    elif short := [f for f, n in Counter(Path(n).parent for n in names).items() if n % patterns]:
        found += f"; look in {short[0]}" if short[0].name else ""
    if strangers:
        found += f". That is without {_some(strangers)}, named unlike the others"
    raise InputError(found)


def _require_certain(names: list[str], keys: dict[str, _Key], patterns: int) -> None:
    for one, other in itertools.pairwise(names):
        if keys[one] == keys[other]:
            raise _in_doubt(f"{one} and {other} have the same number")
    for first in range(0, len(names), patterns):
        sweep = names[first : first + patterns]
        for one, other in itertools.pairwise(sweep):
            place = _first_difference(keys[one], keys[other])
            (text, _), (next_text, _) = keys[one][place], keys[other][place]
            # A single letter may count too, as in a1 to h8.
            if len(text) != len(next_text) or sum(map(str.__ne__, text, next_text)) > 1:
                raise _in_doubt(f"{one} and {other} differ in more than their numbers")
        if hole := _hole(sweep, keys, counts_only=True):
            raise InputError(f"a file seems to be missing before {hole}. {_REMEDY}")
        places = np.array(list(zip(*([n for _, n in keys[name]] for name in sweep), strict=False)))
        counts = (np.diff(np.sort(places)) == 1).all(1)
        if counts.any() and not (np.diff(places) == 1).all(1).any():
            raise _in_doubt(f"the numbers in names such as {sweep[0]} give different orders")


def _first_difference(one: _Key, other: _Key) -> int:
    return next((n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), 0)


def _hole(names: list[str], keys: dict[str, _Key], counts_only: bool) -> str:
    """The name after a gap in the usual step from name to name, which `counts_only` holds to 1."""
    steps = {}
    for one, other in itertools.pairwise(names):
        place = _first_difference(keys[one], keys[other])
        (_, before), (_, after) = keys[one][place], keys[other][place]
        if abs(before) < _LONGEST_COUNT:
            steps[other] = place, round(after - before, 9)
    if not steps:
        return ""
    (place, usual), count = Counter(steps.values()).most_common(1)[0]
    is_count = usual == 1 and all(own == place for own, _ in steps.values())
    if 4 * count < 3 * len(steps) or (counts_only and not is_count):
        return ""
    return next((name for name, (own, step) in steps.items() if own == place and step > usual), "")


def _in_doubt(why: str) -> InputError:
    return InputError(f"the files' order is in doubt, as {why}. {_REMEDY}")
