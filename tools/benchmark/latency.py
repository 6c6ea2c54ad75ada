"""How long a fix takes to follow its frame, beside what the host takes to wake a thread."""

import time
from collections.abc import Iterator
from pathlib import Path
from queue import SimpleQueue
from threading import Thread

import numpy as np

import sdr_jpve as jpve
from tools.benchmark.cases import ROADSIDE
from tools.benchmark.streams import synchronize
from tools.benchmark.timing import Result

_TURNS = 3
_SETTLED_FRAMES = 100


class _PacedSource:
    """Samples from memory in blocks of `size`, each when a radio would deliver it."""

    can_wait, total_samples = True, None

    def __init__(self, samples: np.ndarray, size: int, rate_hz: float) -> None:
        self.faults: dict[str, int] = {}
        self.delivered_s: list[float] = []
        self._samples, self._size, self._rate_hz = samples, size, rate_hz

    def __iter__(self) -> Iterator[jpve.IqBlock]:
        began_s = time.perf_counter()
        for start in range(0, len(self._samples), self._size):
            due_s = began_s + (start + self._size) / self._rate_hz
            time.sleep(max(due_s - time.perf_counter(), 0))
            self.delivered_s.append(time.perf_counter())
            yield jpve.IqBlock(self._samples[start : start + self._size], start)

    def close(self) -> None:
        """Nothing is held open."""


def roadside(folder: Path) -> list[Result]:
    """The receiver and a bare hand-over take turns, so that a busy host shows in both."""
    layout, samples = ROADSIDE.config.layout, np.fromfile(ROADSIDE.recording(folder), np.complex64)
    first = next(synchronize(ROADSIDE.config, samples)).reception.start_index
    # Cut so that each block ends just after a frame does.
    samples = samples[first + layout.frame_samples + 300 :]
    fixes_s, bare_s = [], []
    for _ in range(_TURNS):
        for waits_s, measure in (fixes_s, _to_fixes_s), (bare_s, _to_another_thread_s):
            source = _PacedSource(samples, round(layout.period_samples), layout.sample_rate_hz)
            waits_s += measure(source)
    fixes_ms, bare_ms = (np.percentile(waits_s, [50, 99]) * 1e3 for waits_s in (fixes_s, bare_s))
    return [
        Result("Latency at a frame a millisecond, median, ms", fixes_ms[0], goal=2),
        Result("The same at 99%", fixes_ms[1], goal=5),
        Result("One bare hand-over between threads, median, ms", bare_ms[0]),
        Result("The same at 99%", bare_ms[1]),
    ]


def _to_fixes_s(source: _PacedSource) -> list[float]:
    """From the delivery of the block that holds a frame's last sample."""
    return [
        time.perf_counter() - source.delivered_s[fix.frame - 1]
        for fix in jpve.receive(ROADSIDE.config, source)
        if fix.good and fix.frame > _SETTLED_FRAMES
    ]


def _to_another_thread_s(source: _PacedSource) -> list[float]:
    """With no work done. A frame makes three such crossings on its way to a fix."""
    queue: SimpleQueue[jpve.IqBlock | None] = SimpleQueue()

    def read() -> None:
        for block in source:
            queue.put(block)
        queue.put(None)

    Thread(target=read).start()
    blocks = enumerate(iter(queue.get, None))
    return [time.perf_counter() - source.delivered_s[number] for number, _ in blocks]
