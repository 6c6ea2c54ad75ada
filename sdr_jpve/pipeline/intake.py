"""The reader thread, which keeps a radio served whatever the rest is doing."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdr_jpve.model.records import IqBlock
from sdr_jpve.pipeline.handover import Handover
from sdr_jpve.radio.protocol import Source

# A source that can wait only needs to be read a little ahead; a radio gets a third of a second.
_READ_AHEAD_SAMPLES = 1 << 19
_BACKLOG_SAMPLES = 10 << 20
_BATCH_SAMPLES = 1 << 18
_STOP_TIMEOUT_S = 15.0


class Intake:
    """A source's blocks, read ahead. One that cannot wait loses whole blocks when the queue fills.

    It ends after `duration_s` of signal, or, from a source with no known end, of the clock.
    """

    def __init__(self, source: Source, sample_rate_hz: float, duration_s: float | None) -> None:
        self._source, self._rate_hz = source, sample_rate_hz
        self._duration_s = math.inf if duration_s is None else duration_s
        capacity = _READ_AHEAD_SAMPLES if source.can_wait else _BACKLOG_SAMPLES
        self._queue: Handover[IqBlock] = Handover("reader", self._read, capacity)
        self._stopping = False
        self.dropped_blocks = 0

    def __iter__(self) -> Iterator[IqBlock]:
        self._queue.start()
        for blocks in self._queue.batches(_BATCH_SAMPLES):
            if self._stopping:
                return
            yield from _joined(blocks)

    def stop(self) -> None:
        """End the stream soon. Safe in a signal handler."""
        self._stopping = True

    def close(self) -> None:
        """Stop, and wait until the source is released."""
        self.stop()
        self._queue.abandon()
        self._queue.join(_STOP_TIMEOUT_S)

    def _read(self) -> None:
        source, lost_gap = self._source, False
        endless = source.total_samples is None
        deadline_s = time.monotonic() + (self._duration_s if endless else math.inf)
        remaining, end_index = self._duration_s * self._rate_hz, None
        try:
            for block in source:
                if len(block.samples):
                    if end_index is not None and not block.after_gap:
                        remaining -= max(block.start_index - end_index, 0)
                    end_index, count = block.end_index, len(block.samples)
                    if count > remaining:
                        block = replace(block, samples=block.samples[: max(round(remaining), 0)])
                    remaining -= count
                    if lost_gap:
                        block = replace(block, after_gap=True)
                    queued = self._queue.put(block, count, wait=source.can_wait)
                    self.dropped_blocks += not queued
                    lost_gap = block.after_gap and not queued
                if self._stopping or remaining <= 0 or time.monotonic() > deadline_s:
                    return
        finally:
            source.close()


def _joined(blocks: list[IqBlock]) -> Iterator[IqBlock]:
    """One block for each run of consecutive ones."""
    runs: list[list[IqBlock]] = []
    for block in blocks:
        if not runs or block.after_gap or block.start_index != runs[-1][-1].end_index:
            runs.append([])
        runs[-1].append(block)
    for first, *rest in runs:
        pieces = [block.samples for block in (first, *rest)]
        yield replace(first, samples=np.concatenate(pieces)) if rest else first
