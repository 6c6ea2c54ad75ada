"""Where the grids to measure come from: samples by way of sync, or a source of grids."""

import math
import time
from collections.abc import Callable, Iterator

from sdr_jpve.estimation.sweep import SweepAssembler
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import Health
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.pipeline.host_time import HostTimes
from sdr_jpve.pipeline.intake import Intake
from sdr_jpve.pipeline.level import LevelMeter
from sdr_jpve.pipeline.outages import OutageWatch
from sdr_jpve.pipeline.recording import Recording
from sdr_jpve.radio.protocol import GridSource, Source
from sdr_jpve.radio.sigmf_writing import Recorder
from sdr_jpve.sync import Synchronizer

HandOn = Callable[[list[PilotGrid]], None]

_STALL_S = 2.0  # without samples, beyond the pause between two bursts or frames


class SampleFeed:
    """The frames that sync finds or misses in a source's samples, or stepped panels' sweeps."""

    def __init__(self, config: Config, source: Source, duration_s: float | None) -> None:
        self._layout, self._source = config.layout, source
        self.can_wait = source.can_wait
        self.is_live = source.total_samples is None or not source.can_wait
        self._intake = Intake(source, config.radio.sample_rate_hz, duration_s)
        self._synchronizer, self._level = Synchronizer(config), LevelMeter(self._layout)
        self._sweeps = SweepAssembler(config) if config.stepped else None
        self._outages = OutageWatch(config)
        self._recording: Recording | None = None
        self._host_times: HostTimes | None = None
        if getattr(source, "is_on_air", not source.can_wait):
            self._host_times = HostTimes(config)
            self._intake.taps.append(self._host_times.note)
        pause_s = max(config.receiver.burst_interval_s or 0.0, config.waveform.frame_period_s)
        self._stall_s = pause_s + _STALL_S
        self._started = False
        self._samples = self._frames = 0
        self._offset_hz: float | None = None

    @property
    def stopped_at_s(self) -> float:
        """When `stop` was first called, on `time.monotonic`; infinite until then."""
        return self._intake.stopped_at_s

    def record(self, recorder: Recorder) -> None:
        """Write every block that is read to `recorder`, and annotate the frames."""
        self._recording = Recording(recorder, self.can_wait, self.stop)
        self._intake.taps.append(self._recording.write)

    def run(self, hand_on: HandOn) -> None:
        """Hand on the grids as they come, until the source ends or is stopped."""
        self._started = True
        try:
            for block in self._intake:
                if not len(block.samples):
                    continue
                self._samples += len(block.samples)
                self._level.feed(block.samples)
                if self._outages.is_after_gap(block):
                    hand_on(self._take_frames(self._synchronizer.flush()))
                self._outages.hear(block)
                hand_on(self._take_frames(self._synchronizer.feed(block)))
        finally:
            # Even after a fault, what did arrive is worth its fixes.
            hand_on(self._take_frames(self._synchronizer.flush(), ended=True))
            hand_on(self._timed(self._sweeps.flush()) if self._sweeps else [])

    def stop(self) -> None:
        """Read no more. Safe from any thread or a signal handler."""
        self._intake.stop()

    def close(self) -> None:
        """Release the source and finish the recording, once `run` has returned."""
        try:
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
        idle_s = self._intake.idle_s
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
            stalled_s=idle_s if idle_s > self._stall_s else 0.0,
            host_time_s=time.time() if self._host_times else None,
        )

    def _take_frames(self, grids: list[PilotGrid], ended: bool = False) -> list[PilotGrid]:
        if self._host_times:
            grids = [self._host_times.of_frame(grid) for grid in grids]
        for grid in grids:
            assert grid.reception is not None
            self._frames, self._offset_hz = self._frames + 1, grid.reception.frequency_offset_hz
            if self._recording:
                start, length = grid.reception.start_index, self._layout.frame_samples
                self._recording.annotate(start, length, f"frame {grid.frame}")
        if self._sweeps:
            return self._timed([sweep for grid in grids for sweep in self._sweeps.feed(grid)])
        return self._timed(self._outages.among(grids, ended))

    def _timed(self, grids: list[PilotGrid]) -> list[PilotGrid]:
        return [self._host_times.of_any(grid) for grid in grids] if self._host_times else grids


class GridFeed:
    """A source's own grids, for `duration_s` of their time. It has the methods of `SampleFeed`."""

    can_wait, is_live = True, False

    def __init__(self, config: Config, source: GridSource, duration_s: float | None) -> None:
        self._stepped, self._source = config.stepped, source
        self._duration_s = math.inf if duration_s is None else duration_s
        self._grids = 0
        self.stopped_at_s = math.inf

    def __iter__(self) -> Iterator[PilotGrid]:
        end_s = math.inf
        for grid in self._source.grids():
            if not self._grids:
                end_s = grid.time_s + self._duration_s
            if grid.time_s >= end_s or self.stopped_at_s < math.inf:
                return
            self._grids += 1
            yield grid

    def record(self, recorder: Recorder) -> None:
        raise InputError("a source of sweeps or grids has no samples to record")

    def run(self, hand_on: HandOn) -> None:
        for grid in self:
            hand_on([grid])

    def stop(self) -> None:
        self.stopped_at_s = min(self.stopped_at_s, time.monotonic())

    def close(self) -> None:
        self._source.close()

    def health(self) -> Health:
        return Health(
            locked=self._grids > 0,
            frames=self._grids,
            sweep_progress=1.0 if self._stepped else None,
            has_samples=False,
            total_grids=self._source.total_grids,
        )


def make_feed(
    config: Config, source: Source | GridSource, duration_s: float | None
) -> SampleFeed | GridFeed:
    """The feed for either kind of source."""
    if isinstance(source, GridSource):
        return GridFeed(config, source, duration_s)
    return SampleFeed(config, source, duration_s)
