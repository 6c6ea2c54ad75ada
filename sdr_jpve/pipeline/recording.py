"""The recorders' threads, which wait for nothing but the disk."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sdr_jpve.model.records import IqBlock, PilotGrid
from sdr_jpve.pipeline.blocks import BlockQueue
from sdr_jpve.pipeline.handover import Handover
from sdr_jpve.pipeline.outages import MissedFrame
from sdr_jpve.radio.grid_files.recorder import GridRecorder
from sdr_jpve.radio.sigmf_writing import Recorder

# Limits on the grids that wait for the disk: from a source that can wait, and from one that cannot.
_AHEAD_CELLS, _BACKLOG_CELLS = 1 << 18, 1 << 23


class _Writing(ABC):
    """A thread that writes what is queued. If writing fails, it calls `stop`."""

    def __init__(self, queue: Handover[Any], stop: Callable[[], None]) -> None:
        self._queue, self._stop = queue, stop
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def finish(self) -> None:
        """Wait until all is written, and raise whatever kept it from that."""
        self._queue.finish()
        self._thread.join()
        if self._error:
            raise self._error

    @abstractmethod
    def _write_all(self) -> None: ...

    def _run(self) -> None:
        try:
            self._write_all()
        except BaseException as error:
            self._error = error
            self._queue.abandon()
            self._stop()


class Recording(_Writing):
    """Writes blocks and annotations in the order given."""

    def __init__(self, recorder: Recorder, can_wait: bool, stop: Callable[[], None]) -> None:
        self._recorder, self._blocks = recorder, BlockQueue(can_wait)
        super().__init__(self._blocks, stop)

    @property
    def faults(self) -> dict[str, int]:
        """Counts of what the recording lacks, by name."""
        return {
            "blocks not recorded": self._blocks.dropped_blocks,
            "samples clipped in the recording": self._recorder.clipped_samples,
        }

    def write(self, block: IqBlock) -> None:
        """As `Recorder.write`."""
        self._blocks.put_block(block)

    def annotate(self, start_index: int, count: int, label: str) -> None:
        """As `Recorder.annotate`."""
        self._blocks.put([(start_index, count, label)], wait=False)

    def _write_all(self) -> None:
        for blocks, annotations in self._blocks.joined_batches():
            for block in blocks:
                self._recorder.write(block)
            for annotation in annotations:
                self._recorder.annotate(*annotation)


class GridRecording(_Writing):
    """Writes grids in the order given. A frame that was missed is all NaN."""

    def __init__(self, recorder: GridRecorder, can_wait: bool, stop: Callable[[], None]) -> None:
        self._recorder, self._can_wait = recorder, can_wait
        self.faults = {"grids not recorded": 0}
        capacity = _AHEAD_CELLS if can_wait else _BACKLOG_CELLS
        super().__init__(Handover[PilotGrid](capacity, lambda grid: np.size(grid.values)), stop)

    def write(self, grids: list[PilotGrid]) -> None:
        """As `GridRecorder.write`, for each."""
        if not self._queue.put(grids, wait=self._can_wait):
            self.faults["grids not recorded"] += len(grids)

    def _write_all(self) -> None:
        for grids in self._queue.batches(_AHEAD_CELLS):
            for grid in grids:
                if isinstance(grid, MissedFrame):
                    grid = replace(grid, values=grid.values * np.nan)
                self._recorder.write(grid)
