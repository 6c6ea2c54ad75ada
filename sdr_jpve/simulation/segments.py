"""Which segments of time the terminal's radio records."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.simulation.clock import TerminalClock
from sdr_jpve.simulation.link import DIRECT, Link
from sdr_jpve.simulation.sender import Sender

_MARGIN_SAMPLES = (2000, 6000)  # least and most that a segment holds on either side of its frame
_GUARD_SAMPLES = 32  # a frame's segment begins at least this long before it


@dataclass(frozen=True, slots=True)
class StreamSegment:
    """`count` recorded samples, from when `clock` shows `first` sample periods.

    `index` is what the radio takes `first` to be: less, by the samples lost without notice.
    """

    clock: TerminalClock
    first: int
    count: int
    index: int


def segments(link: Link, sender: Sender, rng: np.random.Generator) -> Iterator[StreamSegment]:
    """What is recorded around each frame, in order and without overlap."""
    scene = link.scene
    continuous = scene.layout == "continuous"
    end = None
    for frame, (current, following) in enumerate(pairwise(_arrivals(link, sender, rng))):
        clock, arrival, slipped = current
        _, next_arrival, _ = following
        lead, trail = map(int, rng.integers(*_MARGIN_SAMPLES, size=2))
        start = arrival - lead
        stop = arrival + link.layout.frame_samples + trail
        if end is not None:
            start = end if continuous else max(start, end)
        if frame + 1 < scene.frames:
            handover = next_arrival - _GUARD_SAMPLES
            stop = handover if continuous else min(stop, handover)
        if stop > start and (continuous or frame not in scene.lost_frames):
            yield StreamSegment(clock, start + slipped, stop - start, start)
            end = stop


def _arrivals(
    link: Link, sender: Sender, rng: np.random.Generator
) -> Iterator[tuple[TerminalClock, int, int]]:
    """For each frame and one more: the clock, the radio's index at its start, samples slipped."""
    layout, scene = link.layout, link.scene
    clock = TerminalClock.from_scene(scene)
    for frame in range(scene.frames + 1):
        time_s = sender.send(frame).start / layout.sample_rate_hz
        clock = clock.later(time_s, scene, rng)
        flight_s = math.dist(scene.position_at(time_s), link.anchors_m[DIRECT]) / SPEED_OF_LIGHT_MPS
        slipped = sum(lost for since, lost in scene.slips if since <= frame)
        arrival = round((time_s + flight_s + clock.bias_s) * layout.sample_rate_hz)
        yield clock, arrival - slipped, slipped
