"""The reader thread, which keeps a radio served whatever the rest is doing."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from sdr_jpve.model.records import IqBlock
from sdr_jpve.pipeline.blocks import BlockQueue
from sdr_jpve.radio.protocol import Source

# After a stop, how long a source may take to give its last block, and to be released.
_LAST_BLOCK_S, _RELEASE_S = 1.0, 15.0
# However short the duration, a sender that waits for us has this long to begin, and to resume.
_CONNECTING_S, _LONGEST_PAUSE_S = 1.0, 10.0

_log = logging.getLogger(__name__)


class Intake:
    """Reads a source's blocks ahead. A source that cannot wait loses blocks if the queue fills.

    Reading ends after `duration_s` of signal. For a source that cannot wait, it also ends after
    that much time on the host's clock, because a radio may deliver nothing. A source that can wait
    may be as slow as it likes, unless it falls silent. Each of the `taps` gets every block first,
    in the reader's thread.
    """

    def __init__(self, source: Source, sample_rate_hz: float, duration_s: float | None) -> None:
        self.source, self._rate_hz = source, sample_rate_hz
        self._duration_s = math.inf if duration_s is None else duration_s
        self._queue = BlockQueue(source.can_wait)
        self.taps: list[Callable[[IqBlock], None]] = []
        self._waiting_since_s = self._ended_at_s = math.inf
        self.stopped_at_s = math.inf  # on `time.monotonic`

    @property
    def dropped_blocks(self) -> int:
        """How many found the queue full."""
        return self._queue.dropped_blocks

    @property
    def idle_s(self) -> float:
        """How long the source has now kept us waiting for samples, or had when it ended."""
        return max(min(time.monotonic(), self._ended_at_s) - self._waiting_since_s, 0.0)

    def __iter__(self) -> Iterator[IqBlock]:
        self._queue.start("reader", self._read)
        for blocks, _ in self._queue.joined_batches():
            if not blocks and time.monotonic() > self.stopped_at_s + _LAST_BLOCK_S:
                return
            yield from blocks

    def stop(self) -> None:
        """Read no more; what has been read still comes. Safe in a signal handler."""
        self.stopped_at_s = min(self.stopped_at_s, time.monotonic())

    def close(self) -> None:
        """Stop, discard what is queued, and wait until the source is released."""
        self.stop()
        self._queue.abandon()
        self._queue.join(_RELEASE_S)

    def _read(self) -> None:
        source = self.source
        endless = source.total_samples is None
        self._waiting_since_s = time.monotonic()
        patience_s = max(self._duration_s, _CONNECTING_S if source.can_wait else 0.0)
        deadline_s = self._waiting_since_s + (patience_s if endless else math.inf)
        pause_s = max(self._duration_s, _LONGEST_PAUSE_S)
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
                    self._waiting_since_s = math.inf
                    for tap in self.taps:
                        tap(block)
                    self._queue.put_block(block)
                    self._waiting_since_s = time.monotonic()
                    if source.can_wait:
                        deadline_s = math.inf
                elif source.can_wait and self.idle_s > pause_s:
                    _log.warning("no samples for %g s, so the run ends early", pause_s)
                    return
                if remaining <= 0 or time.monotonic() >= min(deadline_s, self.stopped_at_s):
                    return
        finally:
            self._ended_at_s = time.monotonic()
            source.close()
