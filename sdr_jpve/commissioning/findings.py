"""What a check found, and how that is shown."""

import textwrap
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from sdr_jpve.output.words import printable

_WIDTH = 100


class Verdict(StrEnum):
    """Only a problem makes a set-up unhealthy."""

    OK = "ok"
    NOTE = "note"
    PROBLEM = "PROBLEM"


class Finding(NamedTuple):
    """What was seen of one topic, and what to change."""

    verdict: Verdict
    topic: str
    seen: str
    change: str = ""


def check(topic: str, seen: str, wrong: object, change: str) -> Finding:
    """A problem if `wrong` is true, and otherwise ok."""
    return (
        Finding(Verdict.PROBLEM, topic, seen, change) if wrong else Finding(Verdict.OK, topic, seen)
    )


def describe(findings: Iterable[Finding]) -> str:
    """One row for each finding, with its advice beneath."""
    lines = []
    for verdict, topic, seen, change in findings:
        head = f"{verdict:9}{topic:14}"
        indent = " " * len(head)
        for start, text in (head, seen), (indent, change):
            lines += textwrap.wrap(
                printable(text), _WIDTH, initial_indent=start, subsequent_indent=indent
            )
    return "\n".join(lines)
