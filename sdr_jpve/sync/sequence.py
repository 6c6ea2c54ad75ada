"""Relating each frame to the one before: lost frames, lost samples and restarts."""

import math
from collections import Counter
from typing import NamedTuple

from sdr_jpve.model.air.header import FRAME_NUMBERS
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Timebase
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.demodulator import Frame

# A frame is on time within the sum of three terms: this many samples, the drift from an error in
# the sampling offset, and the paths' delay spread. The last is needed because sync follows the
# stronger path, and in a fade multipath shifts that by a resolution cell. A smaller loss of samples
# is left for the localizer to notice.
_TIMING_TOLERANCE_SAMPLES = 1.0
_STRETCH_TOLERANCE = 3e-7
# Frames are still expected this long after the last preamble.
_COAST_S = 5.0


class _Sighting(NamedTuple):
    frame: int
    arrival: Arrival
    guide: Arrival  # what the next frames are predicted from
    host_time_s: float | None


class FrameSequence:
    """Numbers frames without wrapping, predicts the next, and says which share a clock bias.

    With stepped panels a frame is sent whenever its pattern is latched, and may be repeated. Then
    nothing is predicted, and each frame has a bias of its own.
    """

    def __init__(self, config: Config, faults: Counter[str]) -> None:
        self._layout, self._radio, self._faults = config.layout, config.radio, faults
        self._cycle, self._stepped = config.waveform.frame_cycle, config.stepped
        cell_samples = self._layout.sample_rate_hz / self._layout.band_hz
        self._spread_samples = max(self._layout.path_spread_samples, cell_samples)
        self._in_bursts = config.receiver.burst_interval_s is not None
        self._last: _Sighting | None = None
        self._anchor: _Sighting | None = None  # where the stretch is measured from
        self._newest_frame = 0
        self._broken = False
        self._bias_samples = 0
        self.timebase = Timebase()
        # Whether the last two frames came at the predicted spacing.
        self.on_time = False

    def note_gap(self) -> None:
        """An unknown number of samples is missing."""
        self._broken, self.on_time = True, False

    def number(self, frame: int) -> int:
        """What the header of `frame` holds."""
        return frame % (self._cycle or FRAME_NUMBERS)

    def predict(self, after_index: float) -> tuple[int, Arrival] | None:
        """The number and arrival of the first frame after an index; None if that is unknown."""
        last, layout = self._last, self._layout
        if last is None or self._broken or self._stepped:
            return None
        ahead = max(math.floor(self._frames_until(last, after_index)) + 1, 1)
        if ahead > 2 and ahead * layout.frame_period_s > _COAST_S:
            return None
        return last.frame + ahead, self.later(last.guide, last.frame, ahead)

    def later(self, arrival: Arrival, frame: int, ahead: int = 1) -> Arrival:
        """Predict the arrival `ahead` frames after this one, at the same offsets."""
        sent = self._layout.frame_start(frame + ahead) - self._layout.frame_start(frame)
        return Arrival(
            arrival.start + sent * (1 + arrival.stretch), arrival.offset_hz, arrival.stretch
        )

    def place(self, found: Frame, host_time_s: float | None, origin: int) -> int:
        """Take in a frame whose header was read. `origin` is the stream's index of our index 0."""
        number, arrival = found.number, found.measured
        last, run, epoch = self._last, self.timebase.run, self.timebase.epoch
        step = None if last is None else self._frames_since(last, number, arrival, host_time_s)
        self.on_time = False
        if last is None or step is None:
            frame = number
            if last is not None:
                run += 1
                self._faults["transmitter restarts"] += 1
        else:
            frame = last.frame + step
            if self._stepped:
                self.note_frame(frame)
            elif not self._broken:
                self.note_frame(frame)
                arrival = self._check_spacing(last, frame, arrival)
        if not self.on_time:
            self._anchor = None
            self._bias_samples = round(arrival.start) - self._layout.frame_start(frame)
            offset_s = (origin + self._bias_samples) / self._layout.sample_rate_hz
            self.timebase = Timebase(run, epoch + (last is not None), offset_s)
        # Keep a prediction that proved right, so that the next frames can be read in one run.
        keep = self.on_time and self._radio.shared_reference
        self._last = _Sighting(frame, arrival, found.assumed if keep else arrival, host_time_s)
        self._newest_frame, self._broken = frame, False
        return frame

    def note_frame(self, frame: int) -> None:
        """Count the frames that never came before this one."""
        if frame > self._newest_frame + 1 and not self._in_bursts:
            self._faults["lost frames"] += frame - self._newest_frame - 1
        self._newest_frame = frame

    def lateness_samples(self, frame: int, arrival: Arrival) -> float:
        """Arrival minus departure of the frame's first sample, less the timebase's offset."""
        return arrival.start - (self._layout.frame_start(frame) + self._bias_samples)

    def _frames_since(
        self, last: _Sighting, number: int, arrival: Arrival, host_time_s: float | None
    ) -> int | None:
        """Frames since the last one, or None if the transmitter must have started again."""
        if self._stepped:
            step = (number - last.frame) % self._cycle if self._cycle else number - last.frame
            return step if step >= 0 else None
        elapsed = self._frames_until(last, arrival.start)
        if self._cycle is None:
            # Lost samples make frames come early, but nothing makes them come late.
            step = number - last.frame
            return step if step > 0 and step > elapsed * (1 - 1e-3) - 0.5 else None
        if self._broken:
            if host_time_s is None or last.host_time_s is None:
                return None
            elapsed = (host_time_s - last.host_time_s) / self._layout.frame_period_s
        step = (number - last.frame) % self._cycle
        step += self._cycle * round((elapsed - step) / self._cycle)
        return step if step > 0 and abs(step - elapsed) <= self._cycle / 4 else None

    def _check_spacing(self, last: _Sighting, frame: int, arrival: Arrival) -> Arrival:
        """Set `on_time`. Without a shared reference, the spacing also gives the stretch."""
        shared, anchor = self._radio.shared_reference, self._anchor or last
        known = shared or self._anchor is not None
        stretch = last.arrival.stretch if known else 0.0
        sent = self._sent_between(last, frame)
        slack = sent * (_STRETCH_TOLERANCE if known else self._radio.max_ppm * 1e-6)
        error = abs(arrival.start - last.arrival.start - sent * (1 + stretch)) - slack
        self.on_time = error < _TIMING_TOLERANCE_SAMPLES + self._spread_samples
        if not self.on_time:
            self._faults["sample slips"] += 1
        if shared or not self.on_time:
            return arrival
        if error > _TIMING_TOLERANCE_SAMPLES:
            # Sync moved to another path, whose delay would be mistaken for a sampling offset.
            self._anchor = None
            return arrival._replace(stretch=stretch)
        self._anchor = anchor
        received = arrival.start - anchor.arrival.start
        return arrival._replace(stretch=received / self._sent_between(anchor, frame) - 1)

    def _frames_until(self, last: _Sighting, index: float) -> float:
        period = self._layout.period_samples * (1 + last.arrival.stretch)
        return (index - last.arrival.start) / period

    def _sent_between(self, last: _Sighting, frame: int) -> int:
        return self._layout.frame_start(frame) - self._layout.frame_start(last.frame)
