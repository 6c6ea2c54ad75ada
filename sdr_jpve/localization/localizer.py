"""What the window and the tracker have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.errors import Observation, proven_speed_mps
from sdr_jpve.localization.fixes import Belief, ResidualTest, make_fix
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import Fix, Measurement, Status


class Localizer(ABC):
    """Takes measurements in order, and gives a fix or a refusal once in each interval."""

    def __init__(self, config: Config) -> None:
        self._assumptions = Assumptions.from_config(config)
        self._snapshots = 1 if config.stepped else config.localizer.snapshots
        frames = round(config.interval_s / config.waveform.frame_period_s)
        self._interval_frames = 1 if config.stepped else max(frames, 1)
        self._run = 0
        self.reset()

    def reset(self) -> None:
        """Forget every measurement."""
        self._due_frame = 0

    def load_kernels(self) -> None:
        """Compile or load now what the first fix would otherwise wait for."""
        measurement, belief = self._example()
        Observation.of(replace(measurement, lasting=measurement.covariance), self._assumptions)
        proven_speed_mps(*belief)
        make_fix(Status.OK, measurement, belief, ResidualTest(), "", self._assumptions)

    def _example(self) -> tuple[Measurement, Belief]:
        site, covariance = self._assumptions.site, transition(0.0)
        state = np.pad(site.panel_m + site.axes[2], (0, len(covariance) - 3))
        values = self._assumptions.observe(state)[0]
        measurement = Measurement(Status.OK, 0, 0.0, values, np.eye(len(values)))
        return measurement, Belief(state, covariance)

    @property
    def wants_every_frame(self) -> bool:
        """Whether it `wants` a frame whatever came of those before it."""
        return True

    def wants(self, frame: int, run: int) -> bool:
        """Whether a frame is worth measuring."""
        return True

    def update(self, measurement: Measurement) -> Fix | None:
        """Take the next measurement. None means that no fix is due."""
        return next(self.update_each([measurement]))

    def update_each(self, measurements: Sequence[Measurement]) -> Iterator[Fix | None]:
        """`update` for each in turn, which a tracker does sooner."""
        return map(self._check_and_update, measurements)

    def _check_and_update(self, measurement: Measurement) -> Fix | None:
        if len(measurement.values) != len(self._assumptions.floors):
            raise InputError(
                f"a measurement has {len(measurement.values)} values, but the configuration's "
                f"panels give {len(self._assumptions.floors)}"
            )
        if measurement.timebase.run != self._run:
            self._run = measurement.timebase.run
            self.reset()
        return self._update(measurement) if self.wants(measurement.frame, self._run) else None

    def flush(self) -> list[Fix]:
        """Fixes that were held back until the end."""
        return []

    @abstractmethod
    def _update(self, measurement: Measurement) -> Fix | None: ...
