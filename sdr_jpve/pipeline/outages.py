"""Reporting the frames that fail to come, so that an outage still gives records."""

import math
from collections import deque

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.model.records import IqBlock, PilotGrid

_LEAST_INTERVAL_S = 0.2
# A frame counts as missed only after a silence of this many periods (or bursts), and of this many
# seconds. One lost frame is therefore not an outage, and the next frame that is found has a later
# time than the missed ones, even by a rough host clock.
_SILENT_PERIODS, _SILENT_S = 1.5, 0.1
# Sync delivers a frame's grid within this many frame lengths of the frame's start.
_SYNC_LAG_FRAMES = 4


class MissedFrame(PilotGrid):
    """Zeros in place of a frame that was due in the samples. They measure as `no_signal`."""


class OutageWatch:
    """Inserts a `MissedFrame` among sync's grids in each interval with samples but no frame.

    Only sample indexes are used, so the result does not depend on the size of the blocks. No frame
    is due before the first is found. Stepped panels do not use this, since their frames keep no
    schedule.

    A *place* is a sample's index on one continuous axis through the whole stream. On that axis, a
    gap of unknown length is as long as the host's clock says, or zero if there is no such clock.
    """

    def __init__(self, config: Config) -> None:
        self._layout = layout = config.layout
        period_s = layout.frame_period_s
        self._stride = max(round(max(config.interval_s, _LEAST_INTERVAL_S) / period_s), 1)
        spacing_s = max(period_s, config.receiver.burst_interval_s or 0.0)
        self._silence = max(_SILENT_PERIODS * spacing_s, _SILENT_S) * layout.sample_rate_hz
        shape = layout.num_subcarriers, config.num_patterns
        self._zeros = np.broadcast_to(np.complex64(0), shape)
        self._heard: deque[tuple[int, int]] = deque()  # from place to place, without a gap
        self._end = self._shift = 0  # the place after the last sample; a place less its index
        self._host_time: tuple[int, float] | None = None  # a place, and the time it was taken
        self._last: PilotGrid | None = None
        self._last_place = 0
        self._ahead = self._stride  # frames from the last that was found to the next to report

    def is_after_gap(self, block: IqBlock) -> bool:
        """Whether a gap precedes the block. If so, pass earlier grids to `among` before `hear`."""
        return block.after_gap or block.start_index + self._shift != self._end

    def hear(self, block: IqBlock) -> None:
        """Take the next block, before the grids that it completes."""
        start = block.start_index + self._shift
        if self._heard and not self.is_after_gap(block):
            start = self._heard.pop()[0]
        elif block.after_gap or start < self._end or not self._heard:
            start = self._place_at(block.host_time_s)
            self._shift = start - block.start_index
        self._end = block.end_index + self._shift
        if self._last is None and self._heard:
            self._heard.clear()
        self._heard.append((start, self._end))

    def among(self, grids: list[PilotGrid], ended: bool = False) -> list[PilotGrid]:
        """Sync's next grids, and the frames that are by now known to be missed, in order."""
        filled = []
        for grid in grids:
            assert grid.reception is not None
            place = grid.reception.start_index + self._shift
            if place - self._last_place > self._silence:
                filled += self._missed_before(place)
            self._last, self._last_place, self._ahead = grid, place, self._stride
            filled.append(grid)
        lag = 0 if ended else _SYNC_LAG_FRAMES * self._layout.frame_samples
        return filled + self._missed_before(self._end - lag)

    def _place_at(self, host_time_s: float | None) -> int:
        """The place of the first sample after a gap of unknown length."""
        if host_time_s is None:
            return self._end
        place, time_s = self._host_time = self._host_time or (self._end, host_time_s)
        return max(self._end, place + round((host_time_s - time_s) * self._layout.sample_rate_hz))

    def _missed_before(self, place: int) -> list[PilotGrid]:
        """The missed frames not yet reported, given that no frame starts before `place`."""
        last, layout, missed = self._last, self._layout, list[PilotGrid]()
        if last is None or last.reception is None:
            return missed
        period = layout.period_samples * (1 + last.reception.walk_mps / SPEED_OF_LIGHT_MPS)
        while True:
            start, end = (edge - self._last_place for edge in self._heard[0])
            ahead = max(self._ahead, math.ceil(start / period))
            if len(self._heard) > 1 and ahead * period + layout.frame_samples > end:
                self._heard.popleft()
            elif ahead * period + self._silence < place - self._last_place:
                time_s, frame = last.time_s + ahead * layout.frame_period_s, last.frame + ahead
                missed.append(MissedFrame(self._zeros, time_s, frame, timebase=last.timebase))
                self._ahead = ahead + self._stride
            else:
                return missed
