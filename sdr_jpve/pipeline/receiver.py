"""From a source to fixes."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from typing import Self

from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.model.config import Config
from sdr_jpve.model.health import GAIN_STEPS, Health, Spectra
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.model.records import Fix, Measurement, Status
from sdr_jpve.pipeline.exact_survey import warn_of_exact_survey
from sdr_jpve.pipeline.feeds import make_feed
from sdr_jpve.pipeline.gain_steps import GainWatch
from sdr_jpve.pipeline.grid_stream import GridStream
from sdr_jpve.pipeline.host_time import dated
from sdr_jpve.pipeline.measurement_stream import Measured, MeasurementStream
from sdr_jpve.pipeline.methods import Estimator, Localizer, running_estimator, running_localizer
from sdr_jpve.pipeline.outages import MissedFrame
from sdr_jpve.pipeline.warm_up import warm_up
from sdr_jpve.radio.grid_files.recorder import GridRecorder
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.protocol import GridSource, Source
from sdr_jpve.radio.sigmf_writing import Recorder

_HEALTH_INTERVAL_S = 0.2


class Receiver:
    """Iterate it once, inside `with`, for each `Measurement` and `Fix`, and `Health` now and then.

    The caller's thread localizes, and the earlier stages run ahead of it in their own. If they are
    too slow for a source that cannot wait, frames are skipped and counted. While samples come and
    frames have stopped, measurements say `no_signal`. Leaving the `with` block closes the source.

    An `estimator` or a `localizer` takes the place of the configured one. BLAS has one thread from
    the start of the loop until its end.
    """

    @one_blas_thread()
    def __init__(
        self,
        config: Config,
        source: Source | GridSource,
        *,
        duration_s: float | None = None,
        smooth: bool = False,
        estimator: Estimator | None = None,
        localizer: Localizer | None = None,
    ) -> None:
        self._config, self._feed = config, make_feed(config, source, duration_s)
        self._grids = GridStream(config, self._feed)
        self._estimator = running_estimator(config, estimator)
        self._localizer = running_localizer(config, localizer, smooth)
        self._stream = MeasurementStream(
            self._grids, self._estimator, self._localizer, self._feed.can_wait
        )
        self._running = ExitStack()
        self._undelivered: deque[Fix] = deque()
        self._measurements = self._good_fixes = 0
        self._gain = GainWatch()
        self._refusals: Counter[str] = Counter()
        self._measurement: Measurement | None = None
        self._fix: Fix | None = None
        self._good_fix: Fix | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._running:
            self._stream.close()

    def record(self, recorder: Recorder | GridRecorder) -> None:
        """Write every block that is read to a `Recorder`, or every grid to a `GridRecorder`."""
        if isinstance(recorder, GridRecorder):
            self._grids.record(recorder)
        else:
            self._feed.record(recorder)

    def stop(self) -> None:
        """End the stream soon, as if the source had. Safe from any thread or a signal handler."""
        self._feed.stop()

    def __iter__(self) -> Iterator[Measurement | Fix | Health]:
        with self._running:
            self._running.enter_context(one_blas_thread())
            yield from self._events()
        yield self.health()

    def _events(self) -> Iterator[Measurement | Fix | Health]:
        if self._feed.is_live:
            ours = self._estimator if isinstance(self._estimator, ChannelEstimator) else None
            warm_up(self._config, ours or ChannelEstimator(self._config))
        report_at_s = 0.0
        try:
            for run in self._stream:
                yield from self._localize(run)
                if time.monotonic() >= report_at_s:
                    report_at_s = time.monotonic() + _HEALTH_INTERVAL_S
                    yield self.health()
        except (Exception, KeyboardInterrupt):
            self.stop()
            yield from self.flush()
            raise
        yield from self.flush()
        self._stream.close()

    @one_blas_thread()
    def flush(self) -> Iterator[Fix]:
        """The fixes that a smoother still holds, for a caller that has left the loop early."""
        self._undelivered += self._localizer.flush()
        return self._deliver()

    def health(self) -> Health:
        """How far the signal has got."""
        health = self._grids.health()
        faults = {**health.faults, GAIN_STEPS: self._gain.steps}
        return replace(
            health,
            measurements=self._measurements,
            good_fixes=self._good_fixes,
            faults={name: count for name, count in faults.items() if count},
            refusals=dict(self._refusals),
            measurement=self._measurement,
            fix=self._fix,
            good_fix=self._good_fix,
        )

    def spectra(self) -> Spectra | None:
        """The newest delay profile and direction spectrum."""
        return self._estimator.spectra()

    def _localize(self, run: list[Measured]) -> Iterator[Measurement | Fix]:
        run = [Measured(grid, dated(measurement, grid)) for grid, measurement in run]
        fixes = self._localizer.update_each([measurement for _, measurement in run])
        for (grid, measurement), fix in zip(run, fixes, strict=True):
            if fix:
                self._undelivered.append(dated(fix, measurement))
            if not isinstance(grid, MissedFrame):
                self._measurement, self._measurements = measurement, self._measurements + 1
                refused = bool(fix and not fix.good and fix.status is not Status.STARTING)
                self._gain.look(grid, refused)
            yield measurement
            yield from self._deliver()

    def _deliver(self) -> Iterator[Fix]:
        while self._undelivered:
            self._fix = fix = self._undelivered.popleft()
            if fix.good:
                self._good_fix, self._good_fixes = fix, self._good_fixes + 1
            else:
                self._refusals[fix.status] += 1
            yield fix


def receive(
    config: Config,
    source: Source | GridSource | str | PathLike[str],
    *,
    estimator: Estimator | None = None,
    localizer: Localizer | None = None,
) -> Iterator[Fix]:
    """The fixes, good or not, from a source or from the name of one."""
    opened = open_source(source, config) if isinstance(source, str | PathLike) else source
    with ExitStack() as unless_taken:
        unless_taken.callback(opened.close)
        receiver = Receiver(config, opened, estimator=estimator, localizer=localizer)
        unless_taken.pop_all()
    with receiver:
        if isinstance(source, str):
            warn_of_exact_survey(config, source)
        yield from (event for event in receiver if isinstance(event, Fix))
