"""From a source to fixes."""

import time
from collections import Counter
from collections.abc import Iterator
from os import PathLike
from typing import Self

from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.estimation.sweep import SweepAssembler
from sdr_jpve.localization import make_localizer
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import JpveError
from sdr_jpve.model.health import GAIN_STEPS, Health, Spectra
from sdr_jpve.model.records import Fix, Measurement, PilotGrid, Status
from sdr_jpve.pipeline.gain_steps import has_gain_step
from sdr_jpve.pipeline.handover import Handover
from sdr_jpve.pipeline.intake import Intake
from sdr_jpve.pipeline.level import LevelMeter
from sdr_jpve.pipeline.warm_up import warm_up
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.protocol import Source
from sdr_jpve.radio.sigmf_writing import Recorder
from sdr_jpve.sync import Synchronizer

_HEALTH_INTERVAL_S = 0.2
_BATCH_FRAMES = 16
_QUEUED_CELLS = 1 << 19  # of grids that wait for the estimator


class Receiver:
    """Iterate it once, inside `with`, for each `Measurement` and `Fix`, and `Health` now and then.

    One thread reads the source, a second records and synchronizes, and the caller's own estimates
    and localizes. Leaving the `with` block closes the source.
    """

    def __init__(
        self,
        config: Config,
        source: Source,
        *,
        duration_s: float | None = None,
        smooth: bool = False,
    ) -> None:
        self._config, self._source = config, source
        self._recorder: Recorder | None = None
        self._synchronizer, self._estimator = Synchronizer(config), ChannelEstimator(config)
        self._sweeps = SweepAssembler(config) if config.stepped else None
        self._localizer = make_localizer(config, smooth=smooth)
        self._intake = Intake(source, config.radio.sample_rate_hz, duration_s)
        self._grids: Handover[list[PilotGrid]] = Handover("sync", self._synchronize, _QUEUED_CELLS)
        self._started = False
        self._samples = self._frames = self._measurements = self._good_fixes = 0
        self._gain_steps = 0
        self._refusals: Counter[str] = Counter()
        self._level = LevelMeter(config.layout)
        self._offset_hz: float | None = None
        self._measurement: Measurement | None = None
        self._fix: Fix | None = None
        self._good_fix: Fix | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._grids.abandon()
        self._intake.stop()
        self._grids.join()
        self._intake.close()
        if not self._started:
            self._source.close()

    def record(self, recorder: Recorder) -> None:
        """Write every block that is processed to `recorder`, and annotate the frames."""
        self._recorder = recorder

    def stop(self) -> None:
        """End the stream soon, as if the source had. Safe from any thread or a signal handler."""
        self._intake.stop()

    def __iter__(self) -> Iterator[Measurement | Fix | Health]:
        if self._source.total_samples is None:
            warm_up(self._config)
        self._started = True
        self._grids.start()
        report_at_s, fault = 0.0, None
        try:
            for batch in self._grids.batches(_QUEUED_CELLS // 2):
                yield from self._process([grid for grids in batch for grid in grids])
                if time.monotonic() >= report_at_s:
                    report_at_s = time.monotonic() + _HEALTH_INTERVAL_S
                    yield self.health()
        except JpveError as error:
            fault = error  # a smoother still holds its fixes
        yield from map(self._counted, self._localizer.flush())
        if fault:
            raise fault
        yield self.health()

    def health(self) -> Health:
        """How far the signal has got."""
        faults = {**self._source.faults, **self._synchronizer.faults, GAIN_STEPS: self._gain_steps}
        faults |= self._sweeps.faults if self._sweeps else {}
        faults["dropped blocks"] = self._intake.dropped_blocks
        return Health(
            samples=self._samples,
            total_samples=self._source.total_samples,
            level_dbfs=self._level.dbfs,
            locked=self._synchronizer.locked,
            frequency_offset_hz=self._offset_hz,
            frames=self._frames,
            sweep_progress=self._sweeps.progress if self._sweeps else None,
            measurements=self._measurements,
            good_fixes=self._good_fixes,
            faults={name: count for name, count in faults.items() if count},
            refusals=dict(self._refusals),
            measurement=self._measurement,
            fix=self._fix,
            good_fix=self._good_fix,
            frame_samples=self._config.layout.frame_samples,
            period_samples=self._config.layout.period_samples,
        )

    def spectra(self) -> Spectra | None:
        """The newest delay profile and direction spectrum. Call it from the iterating thread."""
        return self._estimator.spectra()

    def _synchronize(self) -> None:
        try:
            for block in self._intake:
                if self._recorder:
                    self._recorder.write(block)
                self._samples += len(block.samples)
                self._level.feed(block.samples)
                self._hand_on(self._synchronizer.feed(block))
        finally:
            # Even after a fault, what did arrive is worth its fixes.
            self._hand_on(self._synchronizer.flush())
            if self._sweeps:
                self._queue(self._sweeps.flush())

    def _hand_on(self, grids: list[PilotGrid]) -> None:
        for grid in grids:
            assert grid.reception is not None
            self._frames, self._offset_hz = self._frames + 1, grid.reception.frequency_offset_hz
            if self._recorder:
                length = self._config.layout.frame_samples
                self._recorder.annotate(grid.reception.start_index, length, f"frame {grid.frame}")
        if self._sweeps:
            grids = [sweep for grid in grids for sweep in self._sweeps.feed(grid)]
        self._queue(grids)

    def _queue(self, grids: list[PilotGrid]) -> None:
        if grids:
            self._grids.put(grids, len(grids) * grids[0].values.size, wait=True)

    def _process(self, grids: list[PilotGrid]) -> Iterator[Measurement | Fix]:
        # Stage by stage, which keeps each one's code in the cache. In a window, though, whether a
        # frame is wanted depends on the one before.
        size = _BATCH_FRAMES if self._config.localizer.mode == "track" else 1
        for first in range(0, len(grids), size):
            batch = grids[first : first + size]
            wanted = [g for g in batch if self._localizer.wants(g.frame, g.timebase.run)]
            measurements = list(map(self._estimator.measure, wanted))
            fixes = list(map(self._localizer.update, measurements))
            for grid, measurement, fix in zip(wanted, measurements, fixes, strict=True):
                if fix and not fix.good and fix.status is not Status.STARTING and grid.reception:
                    self._gain_steps += has_gain_step(grid)
                self._measurement, self._measurements = measurement, self._measurements + 1
                yield measurement
                if fix:
                    yield self._counted(fix)

    def _counted(self, fix: Fix) -> Fix:
        self._fix = fix
        if fix.good:
            self._good_fix, self._good_fixes = fix, self._good_fixes + 1
        else:
            self._refusals[fix.status] += 1
        return fix


def receive(config: Config, source: Source | str | PathLike[str]) -> Iterator[Fix]:
    """The fixes, good or not, from a source or from the name of one."""
    opened = open_source(source, config) if isinstance(source, str | PathLike) else source
    with Receiver(config, opened) as receiver:
        yield from (event for event in receiver if isinstance(event, Fix))
