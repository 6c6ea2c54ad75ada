"""When a live source's frames reached this computer, by its own clock."""

import time
from collections import deque
from dataclasses import replace
from typing import NamedTuple, TypeVar

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Fix, IqBlock, Measurement, PilotGrid

_KEPT_BLOCKS = 1 << 16  # more than can wait for sync

_Record = TypeVar("_Record", Measurement, Fix)


def dated(record: _Record, origin: PilotGrid | Measurement) -> _Record:
    """Copy `host_time_s` from the input record, so that a user's own method need not do so."""
    if origin.host_time_s is None or record.host_time_s is not None:
        return record
    return replace(record, host_time_s=origin.host_time_s + (record.time_s - origin.time_s))


class _Arrival(NamedTuple):
    start_index: int
    end_index: int
    start_s: float
    end_s: float


class HostTimes:
    """Gives grids their `host_time_s`. The reader calls `note`, and the sync thread the rest.

    A block's last sample gets the time at which the block was read. Earlier samples are dated back
    at the sample rate, but never to before the previous block was read.
    """

    def __init__(self, config: Config) -> None:
        self._layout = config.layout
        self._arrivals: deque[_Arrival] = deque(maxlen=_KEPT_BLOCKS)
        self._newest_s = 0.0
        # Stepped frames may be sent late, so a sweep's middle needs the frame that was there.
        self._recent: deque[tuple[float, float]]  # transmitter's and host's times
        self._recent = deque(maxlen=2 * config.num_patterns if config.stepped else 1)

    def note(self, block: IqBlock) -> None:
        """Take a block that has just been read."""
        now_s, length_s = time.time(), len(block.samples) / self._layout.sample_rate_hz
        start_s = min(max(now_s - length_s, self._newest_s), now_s)
        self._arrivals.append(_Arrival(block.start_index, block.end_index, start_s, now_s))
        self._newest_s = now_s

    def of_frame(self, grid: PilotGrid) -> PilotGrid:
        """Sync's next grid, with the time at which the samples of its middle came."""
        assert grid.reception is not None
        index = grid.reception.start_index + self._layout.grid_centre_samples
        arrivals = self._arrivals
        while len(arrivals) > 1 and not arrivals[0].start_index <= index < arrivals[0].end_index:
            if arrivals[0].end_index <= index < arrivals[1].start_index:
                break  # it was lost
            arrivals.popleft()
        start_index, end_index, start_s, end_s = arrivals[0]
        share = (index - start_index) / max(end_index - start_index, 1)
        host_time_s = start_s + min(max(share, 0.0), 1.0) * (end_s - start_s)
        if not self._recent or self._recent[-1][0] != grid.time_s:  # else a frame's repeat
            self._recent.append((grid.time_s, host_time_s))
        return replace(grid, host_time_s=host_time_s)

    def of_any(self, grid: PilotGrid) -> PilotGrid:
        """A sweep or a missed frame, timed from the nearest frame. Any other stays as it is."""
        if grid.host_time_s is not None:
            return grid
        time_s, host_s = min(reversed(self._recent), key=lambda pair: abs(pair[0] - grid.time_s))
        return replace(grid, host_time_s=host_s + grid.time_s - time_s)
