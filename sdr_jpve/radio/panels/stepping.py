"""From `--drive KIND:ADDRESS` to panels that hold each frame's pattern."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.keys import RisConfig
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.radio.device import ATTEMPTS
from sdr_jpve.radio.panels.driver import PanelDriver
from sdr_jpve.radio.panels.openris import OpenRis
from sdr_jpve.radio.panels.opensourceris import OpenSourceRis


class SteppedPanels:
    """Every panel of a configuration, each behind its driver."""

    def __init__(self, config: Config, drivers: Sequence[PanelDriver]) -> None:
        self._config, self._drivers = config, drivers
        self._patterns_deg = [
            schedule.phases_deg.reshape(-1, *ris.elements)
            for schedule, ris in zip(Schedule.of_every_panel(config), config.panels, strict=True)
        ]
        self._settle_s = max(ris.settle_s for ris in config.panels)
        self._pattern: int | None = None

    def prepare(self, frame: int) -> None:
        """Return when every panel has settled on the pattern that this frame's number names."""
        pattern = frame % self._config.num_patterns
        pending = [] if pattern == self._pattern else list(range(len(self._drivers)))
        self._pattern = None
        for _ in range(ATTEMPTS):
            for panel in pending:
                self._drivers[panel].set_pattern(self._patterns_deg[panel][pattern].copy())
            time.sleep(self._settle_s)
            # One panel may have rebooted while another was being set.
            pending = [n for n, driver in enumerate(self._drivers) if not driver.holds_pattern()]
            if not pending:
                self._pattern = pattern
                return
        label = self._config.panels[pending[0]].name or "the panel"
        raise DeviceError(f"{label} keeps losing its pattern; check its power")


@contextmanager
def open_panels(drive: Sequence[str | PanelDriver], config: Config) -> Iterator[list[PanelDriver]]:
    """A driver for each of `config.panels`. Those given by name are opened, and closed again."""
    if not config.stepped:
        raise InputError('--drive sets one pattern a frame, so it needs ris.switching = "frame"')
    if len(drive) != len(config.panels):
        raise InputError(
            f"give --drive once for each panel, in order: the configuration has "
            f"{len(config.panels)}, not {len(drive)}"
        )
    if twice := [spec for spec in drive if drive.count(spec) > 1]:
        raise InputError(f"--drive names {twice[0]} twice, but each panel needs its own")
    with ExitStack() as opened:
        yield [
            _open(spec, ris, opened) if isinstance(spec, str) else spec
            for spec, ris in zip(drive, config.panels, strict=True)
        ]


def _open(spec: str, ris: RisConfig, opened: ExitStack) -> PanelDriver:
    kind, _, address = spec.partition(":")
    if kind not in ("opensourceris", "openris") or "\0" in address:
        raise InputError(f"--drive is opensourceris:PORT or openris:HOST:PORT, not {spec!r}")
    if ris.phase_bits != 1:
        raise InputError(f"{spec} has two states, so it needs ris.phase_bits = 1")
    if kind == "openris":
        return OpenRis(address, ris)
    return opened.enter_context(closing(OpenSourceRis(address, ris)))
