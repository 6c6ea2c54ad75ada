"""Batches of seeded trials, their tallies, and the journal that keeps those that are done."""

import hashlib
import json
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from sdr_jpve.model.errors import opening, writing
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.studies.catalog import Trials
from sdr_jpve.studies.experiment import Conditions

FORMAT_VERSION = 2
_BATCH_TRIALS = 50


@dataclass
class Tally:
    """One method's trials that gave numbers, how many of those were refused, and their errors.

    `counts` has the number of trials that gave each quantity.
    """

    answered: int = 0
    refused: int = 0
    squared_errors: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        """Take in more trials."""
        self.answered += other.answered
        self.refused += other.refused
        for name, total in other.squared_errors.items():
            self.squared_errors[name] = self.squared_errors.get(name, 0.0) + total
            self.counts[name] = self.counts.get(name, 0) + other.counts[name]

    def rmse(self, quantity: str) -> float | None:
        """Over every trial that gave it, refused or not."""
        total = self.squared_errors.get(quantity)
        return None if total is None else math.sqrt(total / self.counts[quantity])


Tallies = dict[str, Tally]


@dataclass(frozen=True)
class Batch:
    """Some trials of one point. Each is seeded by `seed`, the point and its own number."""

    trials: Trials
    conditions: Conditions
    point: str
    seed: int
    numbers: range

    @cached_property
    def key(self) -> str:
        """Differs between batches whose results may differ."""
        text = f"{_source_digest()} {_file_digests(self.conditions)} {self!r}"
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    @one_blas_thread()
    def run(self) -> Tallies:
        """Each method's tally."""
        trials = self.trials(self.conditions)
        point = int.from_bytes(self.point.encode())
        tallies: Tallies = {}
        for number in self.numbers:
            rng = np.random.default_rng(
                np.random.SeedSequence(self.seed, spawn_key=(number, point))
            )
            for method, (squares, refused) in trials.run(rng).items():
                if all(map(math.isfinite, squares.values())):
                    one = Tally(1, int(refused), squares, dict.fromkeys(squares, 1))
                    tallies.setdefault(method, Tally()).add(one)
        return tallies


def split_trials(count: int) -> list[range]:
    """Batches of a fixed size, so that sums round alike on any number of workers."""
    return [range(count)[first : first + _BATCH_TRIALS] for first in range(0, count, _BATCH_TRIALS)]


def total(parts: Iterable[Tallies], method: str) -> Tally:
    """One method's tally over several batches."""
    result = Tally()
    for part in parts:
        result.add(part.get(method, Tally()))
    return result


class Journal:
    """Finished batches by their keys, one JSON line each. A damaged line is simply run again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.done: dict[str, Tallies] = {}
        lines = path.read_bytes().splitlines() if path.is_file() else []
        for line in lines:
            with suppress(ValueError, LookupError, TypeError, AttributeError):
                entry = json.loads(line)
                if entry["format_version"] == FORMAT_VERSION:
                    tallies = entry["tallies"].items()
                    self.done[entry["batch"]] = {name: Tally(**tally) for name, tally in tallies}

    def keep(self, key: str, tallies: Tallies) -> None:
        """Add a batch."""
        self.done[key] = tallies
        plain = {method: asdict(tally) for method, tally in tallies.items()}
        line = json.dumps({"format_version": FORMAT_VERSION, "batch": key, "tallies": plain})
        with writing(self._path), self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            cut_short = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * cut_short + line.encode() + b"\n")


def _file_digests(conditions: Conditions) -> list[str]:
    """Of the schedules, the route and the place that the conditions name."""
    scene = conditions.scene
    names = [*(ris.codebook for ris in conditions.config.panels), scene.route, scene.mitsuba_file]
    paths = [Path(name) for name in names if isinstance(name, str) and Path(name).is_file()]
    return [_file_digest(path, path.stat().st_mtime_ns) for path in paths]


@cache
def _file_digest(path: Path, _changed_ns: int) -> str:
    with opening(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()


@cache
def _source_digest() -> str:
    """Whoever changes an estimator and runs a study again must not get the old trials back."""
    package = Path(__file__).parents[1]
    sources = sorted([*package.rglob("*.py"), *package.rglob("*.toml")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
