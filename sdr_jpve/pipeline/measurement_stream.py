"""From grids to measurements, ahead of the localizer if it wants them all."""

from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from sdr_jpve.model.records import Measurement, PilotGrid
from sdr_jpve.pipeline.grid_stream import GridStream
from sdr_jpve.pipeline.handover import Handover
from sdr_jpve.pipeline.methods import RunningEstimator, RunningLocalizer

# Measurements that wait for the localizer. None is skipped, even after a stop, so from a live
# source only one run may wait: its fixes must stay fresh.
_MOST_AHEAD = 64


class Measured(NamedTuple):
    """A grid, and what the estimator made of it."""

    grid: PilotGrid
    measurement: Measurement


class MeasurementStream:
    """Yields runs of measured grids in order, some empty. Closing it closes `grids`.

    A localizer that takes only some frames chooses them from its earlier results, so each is then
    measured on demand. Otherwise the estimator runs ahead in a thread of its own.
    """

    def __init__(
        self,
        grids: GridStream,
        estimator: RunningEstimator,
        localizer: RunningLocalizer,
        can_wait: bool,
    ) -> None:
        self._grids, self._estimator, self._localizer = grids, estimator, localizer
        self._ahead = min(grids.batch_grids, _MOST_AHEAD) if can_wait else 1
        self._queue: Handover[list[Measured]] = Handover(self._ahead, len)
        self._closed = False

    def __iter__(self) -> Iterator[list[Measured]]:
        runs = map(self._measure_leading, self._grids)
        if not self._localizer.wants_every_frame:
            return runs
        self._queue.start("estimator", lambda: self._hand_on(runs))
        return (list(chain(*waiting)) for waiting in self._queue.batches(self._ahead))

    def close(self) -> None:
        """Measure no more. Safe to repeat."""
        self._closed = True
        self._queue.abandon()
        try:
            self._grids.close()
        finally:
            self._queue.join()

    def _hand_on(self, runs: Iterator[list[Measured]]) -> None:
        for run in runs:
            if self._closed:
                return
            if run:
                self._queue.put([run], wait=True)

    def _measure_leading(self, waiting: deque[PilotGrid]) -> list[Measured]:
        """Take one or more grids, if there are any."""
        if not waiting:
            return []
        if self._localizer.wants_every_frame:
            measurements = self._estimator.measure_leading(waiting)
            return [Measured(waiting.popleft(), measurement) for measurement in measurements]
        grid = waiting.popleft()
        wanted = self._localizer.wants(grid.time_s, grid.timebase.run)
        return [Measured(grid, self._estimator.measure(grid))] if wanted else []
