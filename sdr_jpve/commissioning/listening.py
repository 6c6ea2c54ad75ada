"""Reading a source for a limited time, in limited memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

from sdr_jpve.commissioning.levels import FrontEndMeter
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.estimation.sweep import SweepAssembler
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.pipeline.feeds import GridFeed
from sdr_jpve.pipeline.intake import Intake
from sdr_jpve.pipeline.warm_up import warm_up
from sdr_jpve.radio.protocol import GridSource, Source
from sdr_jpve.sync import Synchronizer

_KEPT_VALUES = 1 << 22
_LEAST_DURATION_S = 3.0
_STEP_S = 0.06  # to set a stepped panel and start a radio: about twice what an OpenSourceRIS needs


def default_duration_s(config: Config) -> float:
    """Long enough for a radio to start, and for a few fixes or one sweep."""
    if config.stepped:
        setting_s = sum(ris.settle_s + _STEP_S for ris in config.panels)
        frame_s = config.waveform.frame_period_s + setting_s
        return _LEAST_DURATION_S + config.num_patterns * frame_s
    return max(_LEAST_DURATION_S, (config.localizer.snapshots + 2) * config.interval_s)


def grids_that_fit(config: Config, wanted: int) -> int:
    """How many of the grids wanted may be kept in memory."""
    values = config.layout.num_subcarriers * config.num_patterns
    return min(wanted, max(_KEPT_VALUES // values, 3))


def measurable(config: Config, frames: Iterable[PilotGrid]) -> Iterator[PilotGrid]:
    """The grids that the estimator takes: the frames themselves, or their sweeps."""
    if not config.stepped:
        yield from frames
        return
    assembler = SweepAssembler(config)
    for frame in frames:
        yield from assembler.feed(frame) if frame.reception else [frame]  # else a sweep already
    yield from assembler.flush()


class Listener:
    """Iterate it once, inside `with`, for a source's frames. Leaving the block closes the source.

    The `configs` are tried side by side, and the first to find a frame becomes `config`. A source
    of grids gives its own, which may be whole sweeps.
    """

    def __init__(
        self, configs: Sequence[Config], source: Source | GridSource, duration_s: float | None
    ) -> None:
        self.config = configs[0]
        self.meter = FrontEndMeter()
        self.frames = 0
        self._rivals: list[tuple[Config, Synchronizer]] = []
        self._intake: Intake | GridFeed
        if isinstance(source, GridSource):
            self._intake = GridFeed(self.config, source, duration_s)
        else:
            self._rivals = [(config, Synchronizer(config)) for config in configs]
            self._intake = Intake(source, self.config.radio.sample_rate_hz, duration_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._intake.close()

    @property
    def faults(self) -> dict[str, int]:
        """Counts of what went wrong, by name."""
        if isinstance(self._intake, GridFeed):
            return {}
        _, sync = self._rivals[0]
        faults = {**self._intake.source.faults, **sync.faults}
        faults["dropped blocks"] = self._intake.dropped_blocks
        return {name: count for name, count in faults.items() if count}

    def __iter__(self) -> Iterator[PilotGrid]:
        if isinstance(self._intake, GridFeed):
            for grid in self._intake:
                self.frames += 1
                yield grid
            return
        if not self._intake.source.can_wait:
            warm_up(self.config, ChannelEstimator(self.config))
        for block in self._intake:
            self.meter.add(block.samples)
            yield from self._first_found([sync.feed(block) for _, sync in self._rivals])
        yield from self._first_found([sync.flush() for _, sync in self._rivals])

    def _first_found(self, found: list[list[PilotGrid]]) -> list[PilotGrid]:
        for (config, sync), grids in zip(self._rivals, found, strict=True):
            if grids:
                self.config = config
                self._rivals = [(config, sync)]
                self.frames += len(grids)
                return grids
        return []
