"""The terminal's clock, and which stretches of time its radio records."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.simulation.link import DIRECT, Link
from sdr_jpve.simulation.sender import Sender

_MARGIN_SAMPLES = (2000, 6000)  # least and most that a segment holds on either side of its frame
_GUARD_SAMPLES = 32  # a frame's stretch begins at least this long before it


@dataclass(frozen=True, slots=True)
class Clock:
    """The terminal's oscillator: `bias_s` ahead at true time `time_s`, and gaining `drift`."""

    time_s: float
    bias_s: float
    drift: float

    def true_time_s(self, reading_s: Reals) -> Reals:
        """When the clock shows these readings."""
        return self.time_s + (reading_s - self.time_s - self.bias_s) / (1 + self.drift)

    def bias_at(self, time_s: Reals) -> Reals:
        """How far it is ahead at these true times."""
        return self.bias_s + self.drift * (time_s - self.time_s)


@dataclass(frozen=True, slots=True)
class Stretch:
    """`count` recorded samples, from when `clock` shows `first` sample periods.

    `index` is what the radio takes `first` to be: less, by the samples lost without notice.
    """

    clock: Clock
    first: int
    count: int
    index: int


def stretches(link: Link, sender: Sender, rng: np.random.Generator) -> Iterator[Stretch]:
    """What is recorded around each frame, in order and without overlap."""
    scene = link.scene
    continuous = scene.layout == "continuous"
    end = None
    for frame, (current, following) in enumerate(pairwise(_arrivals(link, sender, rng))):
        clock, arrival, slipped = current
        lead, trail = map(int, rng.integers(*_MARGIN_SAMPLES, size=2))
        start, stop = arrival - lead, arrival + link.layout.frame_samples + trail
        if end is not None:
            start = end if continuous else max(start, end)
        if frame + 1 < scene.frames:
            handover = following[1] - _GUARD_SAMPLES
            stop = handover if continuous else min(stop, handover)
        if stop > start and (continuous or frame not in scene.lost_frames):
            yield Stretch(clock, start + slipped, stop - start, start)
            end = stop


def _arrivals(
    link: Link, sender: Sender, rng: np.random.Generator
) -> Iterator[tuple[Clock, int, int]]:
    """For each frame and one more: the clock, the radio's index at its start, samples slipped."""
    layout, scene = link.layout, link.scene
    clock = Clock(0.0, scene.clock_bias_s, scene.clock_ppm * 1e-6)
    for frame in range(scene.frames + 1):
        time_s = sender.send(frame).start / layout.sample_rate_hz
        clock = _wander(clock, time_s, scene.clock_wander, rng)
        flight_s = math.dist(scene.position_at(time_s), link.anchors_m[DIRECT]) / SPEED_OF_LIGHT_MPS
        slipped = sum(lost for since, lost in scene.slips if since <= frame)
        arrival = round((time_s + flight_s + clock.bias_s) * layout.sample_rate_hz)
        yield clock, arrival - slipped, slipped


def _wander(clock: Clock, time_s: float, wander: float, rng: np.random.Generator) -> Clock:
    """The clock later on. Its drift takes a random walk, whose integral joins the bias."""
    elapsed_s = max(time_s - clock.time_s, 0.0)
    shared, own = wander * math.sqrt(elapsed_s) * rng.standard_normal(2)
    # Cholesky factor of [[1/3, 1/2], [1/2, 1]], the covariance of the walk's mean and its end.
    mean_change, change = shared / math.sqrt(3), (math.sqrt(3) * shared + own) / 2
    bias_s = clock.bias_s + (clock.drift + mean_change) * elapsed_s
    return Clock(time_s, bias_s, clock.drift + change)
