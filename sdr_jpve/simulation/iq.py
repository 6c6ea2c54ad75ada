"""A scene as the samples that the terminal's radio would record."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.records import IqBlock
from sdr_jpve.simulation.analog_filter import GUARD_SAMPLES, AnalogFilter
from sdr_jpve.simulation.antenna import Antenna
from sdr_jpve.simulation.clock import TerminalClock
from sdr_jpve.simulation.link import Link
from sdr_jpve.simulation.randomness import Purpose
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.segments import StreamSegment, segments
from sdr_jpve.simulation.sender import Sender
from sdr_jpve.simulation.true_front_end import TrueFrontEnd

MAX_BLOCK_SAMPLES = 1 << 16
_RENDERED_SAMPLES = 2 * MAX_BLOCK_SAMPLES  # holds a long frame, whose echoes are then set up once
_MAX_FRAMES_TO_COUNT = 20_000


class SimulatedSource:
    """A source of simulated IQ. Every pass gives the same samples, the first with index 0.

    Each `run` of a scene has noise, wander and margins of its own, and without `site_seed` a
    survey of its own.
    """

    can_wait = True

    def __init__(self, config: Config, scene: Scene, run: int = 0) -> None:
        if run < 0:
            raise InputError(f"run must be 0 or more, not {run}")
        self._config = config
        self._link = Link(config, scene, run=run)
        self._sender = Sender(config.layout, scene, run)
        self._antenna = Antenna(config, self._link, self._sender)
        self._filter = AnalogFilter(scene.filter_hz / config.radio.sample_rate_hz)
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
        return sum(segment.count for segment in self._segments())

    @property
    def clock_origin_s(self) -> float:
        """What the terminal's clock shows at index 0, which is a little before the first frame.

        A receiver counts from that sample, so it finds the scene's clock bias less this.
        """
        first = next((segment.first for segment in self._segments()), 0)
        return first / self._link.layout.sample_rate_hz

    def __iter__(self) -> Iterator[IqBlock]:
        front_end = self._front_end()
        unmarked = self._link.scene.layout == "unmarked"
        origin, delivered = None, 0
        for segment in self._segments():
            origin = segment.index if origin is None else origin
            for offset, clean in self._clean_blocks(segment):
                samples = front_end.convert(clean, segment.first + offset, segment.clock.time_s)
                yield IqBlock(samples, delivered if unmarked else segment.index - origin + offset)
                delivered += len(samples)

    def frame_under(self, frame: int, phases_deg: Sequence[Reals], margin: int = 256) -> Complexes:
        """One frame as it is received while each panel holds its (M,) phases, on schedule or not.

        The samples run from `margin` before the frame is sent to `margin` after its end.
        """
        layout, scene = self._link.layout, self._link.scene
        if not 0 <= frame < scene.frames:
            raise InputError(f"the scene sends frames 0 to {scene.frames - 1}, not {frame}")
        antenna = Antenna(self._config, self._link.holding(phases_deg), self._sender)
        sent_s = self._sender.send(frame).start / layout.sample_rate_hz
        clock = TerminalClock.from_scene(scene, sent_s)
        first = round((sent_s + clock.bias_s) * layout.sample_rate_hz)
        clean = self._filtered(antenna, clock, first - margin, layout.frame_samples + 2 * margin)
        return self._front_end(frame).convert(clean, first - margin, sent_s)

    def close(self) -> None:
        """Nothing is held open."""

    def _segments(self) -> Iterator[StreamSegment]:
        rng = np.random.default_rng([*self._seed, Purpose.SEGMENTS])
        return segments(self._link, self._sender, rng)

    def _clean_blocks(self, segment: StreamSegment) -> Iterator[tuple[int, Complexes]]:
        """Each block's offset in the segment, and its samples before the front end."""
        for start in range(0, segment.count, _RENDERED_SAMPLES):
            count = min(segment.count - start, _RENDERED_SAMPLES)
            clean = self._filtered(self._antenna, segment.clock, segment.first + start, count)
            for offset in range(0, count, MAX_BLOCK_SAMPLES):
                yield start + offset, clean[offset : offset + MAX_BLOCK_SAMPLES]

    def _front_end(self, *further_seed: int) -> TrueFrontEnd:
        rng = np.random.default_rng([*self._seed, Purpose.FRONT_END, *further_seed])
        return TrueFrontEnd(self._link, self._config.radio.mirrored, rng)

    def _filtered(
        self, antenna: Antenna, clock: TerminalClock, first: int, count: int
    ) -> Complexes:
        if not self._link.scene.filter_hz:
            return antenna.render(clock, first, count)
        guarded = antenna.render(clock, first - GUARD_SAMPLES, count + 2 * GUARD_SAMPLES)
        return self._filter.apply(guarded)
