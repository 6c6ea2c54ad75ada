"""A scene as the samples that the terminal's radio would record."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import IqBlock
from sdr_jpve.simulation.antenna import Antenna
from sdr_jpve.simulation.front_end import FrontEnd
from sdr_jpve.simulation.link import Link
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.timeline import Stretch, stretches

MAX_BLOCK_SAMPLES = 1 << 16
_MAX_FRAMES_TO_COUNT = 20_000


class SimulatedSource:
    """A source of simulated IQ. Every pass gives the same samples, the first with index 0.

    Each `run` of a scene has noise, wander and margins of its own.
    """

    can_wait = True

    def __init__(self, config: Config, scene: Scene, run: int = 0) -> None:
        self._link = Link(config, scene)
        self._antenna = Antenna(config, self._link)
        self._mirrored = config.radio.mirrored
        self._seed = [scene.seed, run]

    @property
    def faults(self) -> Mapping[str, int]:
        """None: what a scene loses, the receiver must notice by itself."""
        return {}

    @cached_property
    def total_samples(self) -> int | None:
        """How many samples there are, unless counting them would delay the start."""
        if self._link.scene.frames > _MAX_FRAMES_TO_COUNT:
            return None
        return sum(stretch.count for stretch in self._stretches())

    @property
    def clock_origin_s(self) -> float:
        """What the terminal's clock shows at index 0, which is a little before the first frame.

        A receiver counts from that sample, so it finds the scene's clock bias less this.
        """
        first = next((stretch.first for stretch in self._stretches()), 0)
        return first / self._link.layout.sample_rate_hz

    def __iter__(self) -> Iterator[IqBlock]:
        front_end = FrontEnd(self._link, self._mirrored, np.random.default_rng([*self._seed, 1]))
        unmarked = self._link.scene.layout == "unmarked"
        origin, delivered = None, 0
        for stretch in self._stretches():
            origin = stretch.index if origin is None else origin
            for offset in range(0, stretch.count, MAX_BLOCK_SAMPLES):
                first, count = (
                    stretch.first + offset,
                    min(stretch.count - offset, MAX_BLOCK_SAMPLES),
                )
                clean = self._antenna.render(stretch.clock, first, count)
                samples = front_end.convert(clean, first, stretch.clock.time_s)
                yield IqBlock(samples, delivered if unmarked else stretch.index - origin + offset)
                delivered += count

    def close(self) -> None:
        """Nothing is held open."""

    def _stretches(self) -> Iterator[Stretch]:
        return stretches(self._link, np.random.default_rng([*self._seed, 0]))
