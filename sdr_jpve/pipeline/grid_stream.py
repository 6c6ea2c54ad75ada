"""The sync thread: from a source to the grids that are to be measured."""

import time
from collections import deque
from collections.abc import Iterator

from sdr_jpve.estimation.sweep import SweepAssembler
from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Health
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.pipeline.handover import Handover
from sdr_jpve.pipeline.intake import Intake
from sdr_jpve.pipeline.level import LevelMeter
from sdr_jpve.pipeline.recording import Recording
from sdr_jpve.radio.protocol import Source
from sdr_jpve.radio.sigmf_writing import Recorder
from sdr_jpve.sync import Synchronizer

# What may wait for the estimator, and what it takes at once. From a live source that is enough to
# ride out a hiccup, and no more, so that its fixes stay fresh.
_READ_AHEAD_CELLS, _BACKLOG_CELLS = 1 << 20, 1 << 22
_LIVE_BATCH_GRIDS = 16
_BACKLOG_S, _LEAST_BACKLOG_GRIDS = 0.5, 16
_WINDING_DOWN_S = 2.0  # after a stop, grids are measured for this long


class GridStream:
    """The grids that wait, of frames or of sweeps; now and then none. Take them from the left.

    If they are not taken fast enough, a source that can wait does. From any other the oldest are
    skipped and counted, and reading, recording and sync carry on.
    """

    def __init__(self, config: Config, source: Source, duration_s: float | None) -> None:
        self._layout, self._source = config.layout, source
        self._intake = Intake(source, config.radio.sample_rate_hz, duration_s)
        self._synchronizer, self._level = Synchronizer(config), LevelMeter(self._layout)
        self._sweeps = SweepAssembler(config) if config.stepped else None
        self._recording: Recording | None = None
        cells = config.waveform.pilot_subcarriers * config.num_patterns
        capacity = self.batch_grids = max(_READ_AHEAD_CELLS // cells, 1)
        if not source.can_wait:
            capacity, self.batch_grids = _backlog(config, cells), _LIVE_BATCH_GRIDS
        self._queue: Handover[PilotGrid] = Handover(capacity, lambda _: 1)
        self._started = self._closed = False
        self._samples = self._frames = self._displaced = self._left_at_stop = 0
        self._offset_hz: float | None = None

    def record(self, recorder: Recorder) -> None:
        """Write every block that is read to `recorder`, and annotate the frames."""
        self._recording = Recording(recorder, self._source.can_wait, self.stop)
        self._intake.tap = self._recording.write

    def stop(self) -> None:
        """Read no more. Safe from any thread or a signal handler."""
        self._intake.stop()

    def __iter__(self) -> Iterator[deque[PilotGrid]]:
        self._started = True
        self._queue.start("sync", self._synchronize)
        return self._waiting()

    def _waiting(self) -> Iterator[deque[PilotGrid]]:
        for grids in self._queue.batches(self.batch_grids):
            waiting = deque(grids)
            if not waiting:
                yield waiting
            while waiting and time.monotonic() <= self._intake.stopped_at_s + _WINDING_DOWN_S:
                yield waiting
            self._left_at_stop += len(waiting)

    def close(self) -> None:
        """Release the source, and finish the recording. Safe to repeat."""
        if self._closed:
            return
        self._closed = True
        try:
            self._queue.abandon()
            self._intake.stop()
            self._queue.join()
            self._intake.close()
            if not self._started:
                self._source.close()
        finally:
            if self._recording:
                self._recording.finish()

    def health(self) -> Health:
        """How far the signal has got, up to its grids. Faults may have a count of zero."""
        faults = {**self._source.faults, **self._synchronizer.faults}
        for part in self._sweeps, self._recording:
            faults |= part.faults if part else {}
        faults["dropped blocks"] = self._intake.dropped_blocks
        skipped = "skipped sweeps" if self._sweeps else "skipped frames"
        faults[skipped] = self._displaced + self._left_at_stop
        return Health(
            samples=self._samples,
            total_samples=self._source.total_samples,
            level_dbfs=self._level.dbfs,
            locked=self._synchronizer.locked,
            frequency_offset_hz=self._offset_hz,
            frames=self._frames,
            sweep_progress=self._sweeps.progress if self._sweeps else None,
            faults=faults,
            frame_samples=self._layout.frame_samples,
            period_samples=self._layout.period_samples,
        )

    def _synchronize(self) -> None:
        try:
            for block in self._intake:
                self._samples += len(block.samples)
                self._level.feed(block.samples)
                self._take_frames(self._synchronizer.feed(block))
        finally:
            # Even after a fault, what did arrive is worth its fixes.
            self._take_frames(self._synchronizer.flush())
            self._hand_on(self._sweeps.flush() if self._sweeps else [])

    def _take_frames(self, grids: list[PilotGrid]) -> None:
        for grid in grids:
            assert grid.reception is not None
            self._frames, self._offset_hz = self._frames + 1, grid.reception.frequency_offset_hz
            if self._recording:
                start, length = grid.reception.start_index, self._layout.frame_samples
                self._recording.annotate(start, length, f"frame {grid.frame}")
        if self._sweeps:
            grids = [sweep for grid in grids for sweep in self._sweeps.feed(grid)]
        self._hand_on(grids)

    def _hand_on(self, grids: list[PilotGrid]) -> None:
        if grids and self._source.can_wait:
            self._queue.put(grids, wait=True)
        elif grids:
            self._displaced += self._queue.displace(grids)


def _backlog(config: Config, cells: int) -> int:
    """How many grids of so many cells may wait, from a source that cannot."""
    spacing_s = config.waveform.frame_period_s * (config.num_patterns if config.stepped else 1)
    wanted = max(round(_BACKLOG_S / spacing_s), _LEAST_BACKLOG_GRIDS)
    return min(wanted, _BACKLOG_CELLS // cells)
