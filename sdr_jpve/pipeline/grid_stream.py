"""The sync thread: from a feed to the grids that are to be measured."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Health
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.pipeline.feeds import GridFeed, SampleFeed
from sdr_jpve.pipeline.handover import Handover
from sdr_jpve.pipeline.recording import GridRecording
from sdr_jpve.radio.grid_files.recorder import GridRecorder

# Limits on the grids that wait for the estimator, and on those that it takes at once. With a live
# source the backlog covers only a short stall, so that fixes stay fresh.
_READ_AHEAD_CELLS, _BACKLOG_CELLS = 1 << 20, 1 << 22
_LIVE_BATCH_GRIDS = 16
_BACKLOG_S, _LEAST_BACKLOG_GRIDS = 0.5, 16
_WINDING_DOWN_S = 2.0  # after a stop, grids are measured for this long


class GridStream:
    """Yields the queue of waiting grids, which may be empty. Take grids from its left.

    If they are not taken fast enough, a source that can wait is made to. With any other source, the
    oldest grids are skipped and counted, while reading, recording and sync carry on.
    """

    def __init__(self, config: Config, feed: SampleFeed | GridFeed) -> None:
        self._feed, self._skipped = feed, "skipped sweeps" if config.stepped else "skipped frames"
        cells = config.waveform.pilot_subcarriers * config.num_patterns
        capacity = self.batch_grids = max(_READ_AHEAD_CELLS // cells, 1)
        if not feed.can_wait:
            capacity, self.batch_grids = _backlog(config, cells), _LIVE_BATCH_GRIDS
        self._queue: Handover[PilotGrid] = Handover(capacity, lambda _: 1)
        self._recording: GridRecording | None = None
        self._closed = False
        self._displaced = self._left_at_stop = 0

    def record(self, recorder: GridRecorder) -> None:
        """Write every grid to `recorder`, whether or not it is then measured."""
        self._recording = GridRecording(recorder, self._feed.can_wait, self._feed.stop)

    def __iter__(self) -> Iterator[deque[PilotGrid]]:
        self._queue.start("sync", lambda: self._feed.run(self._hand_on))
        return self._waiting()

    def _waiting(self) -> Iterator[deque[PilotGrid]]:
        for grids in self._queue.batches(self.batch_grids):
            waiting = deque(grids)
            if not waiting:
                yield waiting
            while waiting and time.monotonic() <= self._feed.stopped_at_s + _WINDING_DOWN_S:
                yield waiting
            self._left_at_stop += len(waiting)

    def close(self) -> None:
        """Release the source, and finish the recordings. Safe to repeat."""
        if self._closed:
            return
        self._closed = True
        with ExitStack() as afterwards:
            if self._recording:
                afterwards.callback(self._recording.finish)
            afterwards.callback(self._feed.close)
            self._queue.abandon()
            self._feed.stop()
            self._queue.join()

    def health(self) -> Health:
        """How far the signal has got, up to its grids. Faults may have a count of zero."""
        health, skipped = self._feed.health(), self._displaced + self._left_at_stop
        unrecorded = self._recording.faults if self._recording else {}
        return replace(health, faults={**health.faults, **unrecorded, self._skipped: skipped})

    def _hand_on(self, grids: list[PilotGrid]) -> None:
        if grids and self._recording:
            self._recording.write(grids)
        if grids and self._feed.can_wait:
            self._queue.put(grids, wait=True)
        elif grids:
            self._displaced += self._queue.displace(grids)


def _backlog(config: Config, cells: int) -> int:
    """How many grids of so many cells may wait, from a source that cannot."""
    spacing_s = config.waveform.frame_period_s * (config.num_patterns if config.stepped else 1)
    wanted = max(round(_BACKLOG_S / spacing_s), _LEAST_BACKLOG_GRIDS)
    return min(wanted, _BACKLOG_CELLS // cells)
