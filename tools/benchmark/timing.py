"""Clocks, the yardstick and tables."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

BLOCK_SAMPLES = 1 << 18


class Result(NamedTuple):
    """A figure that has a target."""

    name: str
    value: float
    limit: float | None = None
    goal: float | None = None

    def row(self) -> tuple[str, ...]:
        """Its cells in the closing table."""
        over = " (over)" if self.limit and not self.value <= self.limit else ""
        return self.name, f"{self.value:.3g}{over}", str(self.limit or ""), str(self.goal or "")


def best_s(
    work: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.thread_time
) -> float:
    """The shortest time that `work` takes; by default, of this thread's processor."""
    times_s = []
    for _ in range(repeats):
        began_s = clock()
        work()
        times_s.append(clock() - began_s)
    return min(times_s)


def plain_fft(samples: np.ndarray) -> None:
    """The yardstick: every sample through single-precision 256-point FFTs, on one thread."""
    rows = samples[: len(samples) // 256 * 256].reshape(-1, 256)
    for start in range(0, len(rows), BLOCK_SAMPLES // 256):
        fft.fft(rows[start : start + BLOCK_SAMPLES // 256], workers=1)


def table(*rows: tuple[object, ...]) -> None:
    """Print a Markdown table whose first row is its heading."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    rule = "|---" + "|--:" * (len(rows[0]) - 1) + "|"
    print(lines[0], rule, *lines[1:], "", sep="\n", flush=True)
