"""What the window and the tracker have in common: taking measurements in, and when a fix is due."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.error_model import MultipathLevel, outlier_variances, speed_range_mps
from sdr_jpve.localization.fixes import make_fix
from sdr_jpve.localization.integrity import ResidualTest, SurveyMonitor
from sdr_jpve.localization.measurement_model import UNCORRELATED, linearize
from sdr_jpve.localization.observations import in_the_site
from sdr_jpve.localization.schedules import ScheduleMonitor
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import Fix, Measurement, Status


class Localizer(ABC):
    """Takes measurements in order, and gives a fix or a refusal once in each interval."""

    def __init__(self, config: Config, assumptions: Assumptions | None = None) -> None:
        self._assumptions = assumptions or Assumptions.from_config(config)
        self._stepped = config.stepped
        self._snapshots = 1 if config.stepped else config.localizer.snapshots
        period_s = config.waveform.frame_period_s
        frames = 1 if config.stepped else round(config.interval_s / period_s)
        # Half a frame early, since a frame's time is measured.
        self._wait_s = (frames - 0.5) * period_s if frames > 1 else 0.0
        self.reset()

    def reset(self) -> None:
        """Forget every measurement."""
        self._run, self._last_s = 0, -math.inf
        self._restart()

    def load_kernels(self) -> None:
        """Compile or load now what the first fix would otherwise wait for."""
        measurement, belief = self._example()
        linearize(belief.state, UNCORRELATED, self._assumptions.geometry)
        outlier_variances(belief.state, belief.state)
        speed_range_mps(belief.state, transition(0.0))
        make_fix(Status.OK, measurement, belief, ResidualTest(), "", self._assumptions)

    @property
    def wants_every_frame(self) -> bool:
        """Whether it `wants` a frame whatever came of those before it."""
        return True

    def wants(self, time_s: float, run: int) -> bool:
        """Whether a frame is worth measuring."""
        return True

    @one_blas_thread()
    def update(self, measurement: Measurement) -> Fix | None:
        """Take the next measurement. None means that no fix is due."""
        return next(self.update_each([measurement]))

    @abstractmethod
    def update_each(self, measurements: Sequence[Measurement]) -> Iterator[Fix | None]:
        """`update` for each in turn, which a tracker does sooner."""

    def flush(self) -> list[Fix]:
        """Fixes that were held back until the end."""
        return []

    def _restart(self) -> None:
        """Begin another run of the transmitter."""
        self._due_s = -math.inf
        self._level, self._monitor = MultipathLevel(), SurveyMonitor(self._snapshots)
        self._schedules = ScheduleMonitor()

    def _starts_anew(self, time_s: float, run: int) -> bool:
        """Time stands still or runs backward where two runs' measurements were joined."""
        return run != self._run or not time_s > self._last_s

    def _is_due(self, time_s: float) -> bool:
        return time_s >= self._due_s

    def _put_off(self, time_s: float) -> None:
        self._due_s = time_s + self._wait_s

    def _taken_in(self, measurement: Measurement) -> Measurement:
        """The measurement under the configured survey. It may begin another run."""
        if self._starts_anew(measurement.time_s, measurement.timebase.run):
            self._restart()
        self._run, self._last_s = measurement.timebase.run, measurement.time_s
        return self._schedules.checked(in_the_site(measurement, self._assumptions))

    def _can_place(self, measurement: Measurement) -> bool:
        """A panel's path gives a position with another path, a known height or a known clock."""
        if measurement.status is not Status.NO_DIRECT_PATH:
            return measurement.status is Status.OK
        return (self._assumptions.height_m or self._assumptions.clock_bias_m) is not None

    def _example(self) -> tuple[Measurement, Belief]:
        site, size = self._assumptions.site, self._assumptions.site_entries.stop
        state, covariance = np.pad(site.panel_m + site.axes[2], (0, size - 3)), np.eye(size)
        values = self._assumptions.observe(state)[0]
        measurement = Measurement(Status.OK, 0, 0.0, values, np.eye(len(values)))
        return measurement, Belief(state, covariance)
