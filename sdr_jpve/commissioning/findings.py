"""What a check found, and how that is shown."""

import textwrap
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from sdr_jpve.model.config import Config
from sdr_jpve.output.words import printable

_WIDTH = 100


class Verdict(StrEnum):
    """Only a problem makes a set-up unhealthy."""

    OK = "ok"
    NOTE = "note"
    PROBLEM = "PROBLEM"


class Finding(NamedTuple):
    """What was seen of one topic, and what to change. `panel` names one of several."""

    verdict: Verdict
    topic: str
    seen: str
    change: str = ""
    panel: str = ""

    @property
    def title(self) -> str:
        """The topic, with its panel."""
        return printable(f"{self.topic} ({self.panel})") if self.panel else self.topic


def check(topic: str, seen: str, wrong: object, change: str) -> Finding:
    """A problem if `wrong` is true, and otherwise ok."""
    return (
        Finding(Verdict.PROBLEM, topic, seen, change) if wrong else Finding(Verdict.OK, topic, seen)
    )


def of_panel(config: Config, index: int, findings: Iterable[Finding]) -> list[Finding]:
    """The findings, with the panel's name if it is one of several."""
    name = config.panels[index].name if config.further_ris else ""
    return [finding._replace(panel=name) for finding in findings]


def describe(findings: Iterable[Finding]) -> str:
    """One row for each finding, with its advice beneath."""
    lines = []
    for verdict, topic, seen, change, panel in findings:
        head = f"{verdict:9}{topic:14}"
        indent = " " * len(head)
        for start, text in (head, f"{panel}: {seen}" if panel else seen), (indent, change):
            lines += textwrap.wrap(
                printable(text), _WIDTH, initial_indent=start, subsequent_indent=indent
            )
    return "\n".join(lines)
