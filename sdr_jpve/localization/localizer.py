"""What the window and the tracker have in common."""

from abc import ABC, abstractmethod

from sdr_jpve.localization.setting import Setting
from sdr_jpve.model.config import Config
from sdr_jpve.model.physics.observation import transition
from sdr_jpve.model.records import Fix, Measurement, Status

REASONS = {
    Status.NO_SIGNAL: "the pilots hold no path",
    Status.NO_DIRECT_PATH: "the direct path is blocked or too weak",
    Status.NO_PANEL_PATH: "the panel's path is blocked or too weak, or the panel is off",
    Status.CLIPPED: "most pilots are clipped: lower the gain",
    Status.POOR_FIT: "the paths do not explain the pilots: is the panel in step with its schedule?",
    Status.AMBIGUOUS: "more than one direction or delay explains the panel's path",
}


class Localizer(ABC):
    """Takes measurements in order, and gives a fix or a refusal once in each interval."""

    def __init__(self, config: Config) -> None:
        self._setting = Setting.from_config(config)
        self._snapshots = config.localizer.snapshots
        self._interval_frames = max(round(config.interval_s / config.waveform.frame_period_s), 1)
        self._run = 0
        self.reset()

    def reset(self) -> None:
        """Forget every measurement."""
        self._due_frame = 0

    def load_kernels(self) -> None:
        """Compile or load now what the first fix would otherwise wait for."""
        self._setting.observe(transition(1.0)[0])

    def wants(self, frame: int, run: int) -> bool:
        """Whether a frame is worth measuring."""
        return True

    def update(self, measurement: Measurement) -> Fix | None:
        """Take the next measurement. None means that no fix is due."""
        if measurement.timebase.run != self._run:
            self._run = measurement.timebase.run
            self.reset()
        return self._update(measurement) if self.wants(measurement.frame, self._run) else None

    def flush(self) -> list[Fix]:
        """Fixes that were held back until the end."""
        return []

    @abstractmethod
    def _update(self, measurement: Measurement) -> Fix | None: ...


def refusal(measurement: Measurement, status: Status | None = None, reason: str = "") -> Fix:
    """A fix with no state; by default, for the measurement's own fault."""
    status = status or measurement.status
    return Fix(
        status, measurement.frame, measurement.time_s, reason=reason or REASONS.get(status, "")
    )
