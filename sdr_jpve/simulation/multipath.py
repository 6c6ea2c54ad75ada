"""What a place and its people make of each line of sight: what is left of it, and its echoes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.simulation.mirrors import MirrorTracer
from sdr_jpve.simulation.people import Crowd
from sdr_jpve.simulation.place import TracedRays, Tracer
from sdr_jpve.simulation.radiation import AntennaPattern, radiated
from sdr_jpve.simulation.ray_tracing import SionnaTracer
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.squint import ElementDelays
from sdr_jpve.simulation.true_panel import TruePanel

WEAKEST_ECHO = 0.002  # amplitude over its line of sight's in free space
_GRAZING_COSINE = 0.1
_POINTS_OF_TRACK = 4096

# Gives an antenna's amplitudes (R,) toward points (R, 3), over that toward the first.
_Pattern = Callable[[Reals], Reals]


class _Rays(NamedTuple):
    """The R rays of one link, the straight one first.

    `gains` are over that ray's in free space. The start sees each come from `origins_m`, and to
    the end it seems to have run straight from `sources_m`. People who move make its length grow.
    """

    gains: Complexes
    lengths_m: Reals
    origins_m: Reals
    sources_m: Reals
    growth_mps: Reals


class Couplings(NamedTuple):
    """How P echoes meet a panel: the carrier's `phasors` (M, P) over each element's `excess_m`."""

    phasors: Complexes
    excess_m: Reals
    delays: ElementDelays

    def sums(self, weights: Complexes) -> Complexes:
        """(N, R, P) complex64 sums over the elements, for N `delays` and (R, M) weights."""
        summed = partial(np.matmul, weights.astype(np.complex64))
        return self.delays.split(summed, self.phasors, self.excess_m)


@dataclass(frozen=True, eq=False)
class TrueEchoes:
    """The P echoes of one line of sight at `time_s`. Walls leave `sight_gain` of that itself.

    Echo p runs `feeds_m[feeds[p]]` to its panel, and then as if straight from `sources_m[hops[p]]`
    to the terminal. Either part grows at its own rate if it meets someone who moves. `gains` (P,)
    are over the line of sight in free space, without the carrier's phase. The direct path's
    echoes have no `couplings`.
    """

    time_s: float
    sight_gain: complex
    gains: Complexes
    feeds: Integers
    feeds_m: Reals
    feed_growth_mps: Reals
    hops: Integers
    sources_m: Reals
    hop_growth_mps: Reals
    couplings: Couplings | None = None

    @property
    def growth_mps(self) -> Reals:
        """(P,) how fast people's motion lengthens each."""
        return np.asarray(self.feed_growth_mps[self.feeds] + self.hop_growth_mps[self.hops])

    @property
    def offsets_m(self) -> Reals:
        """(N,) the further lengths with which each arrives, by the elements' own delays."""
        return self.couplings.delays.offsets_m if self.couplings else np.zeros(1)

    def hops_m(self, points_m: Reals) -> Reals:
        """(..., Q) distances from each source to these points."""
        return np.asarray(np.linalg.norm(self.sources_m - points_m[..., None, :], axis=-1))

    def lengths_m(self, point_m: Reals) -> Reals:
        """(P,) from the base station to a point near the one that they were traced for."""
        return np.asarray(self.feeds_m[self.feeds] + self.hops_m(point_m)[self.hops])


class Multipath:
    """The rays of a scene on all three links: direct, feeding a panel, and onward."""

    def __init__(
        self,
        scene: Scene,
        layout: FrameLayout,
        base_m: Reals,
        panels: Sequence[TruePanel],
        crowd: Crowd | None,
    ) -> None:
        self._scene, self._base_m, self._panels, self._crowd = scene, base_m, panels, crowd
        trace = TracedRays.straight
        if scene.has_place:
            trace = _open_tracer(scene, layout, base_m, panels).trace
        # Walls stand still, so a link is traced again only when one of its ends has moved.
        self._trace = lru_cache(2 * (1 + 2 * len(panels)))(
            lambda start_m, end_m: trace(np.array(start_m), np.array(end_m))
        )
        self._feed = lru_cache(len(panels))(self._feeding)
        self._echoes = lru_cache(1)(self._every_echo)

    def at(self, point_m: Reals, time_s: float) -> list[TrueEchoes]:
        """For a terminal there and then: the direct path's echoes, and each panel's."""
        return self._echoes(tuple(point_m), float(time_s) if self._crowd else 0.0)

    def _every_echo(self, point: tuple[float, ...], time_s: float) -> list[TrueEchoes]:
        point_m = np.array(point)
        coded = (self._coded(index, point_m, time_s) for index in range(len(self._panels)))
        return [self._uncoded(point_m, time_s), *coded]

    def _uncoded(self, point_m: Reals, time_s: float) -> TrueEchoes:
        scene = self._scene
        pattern = partial(_antenna_pattern, scene.base_antenna, self._base_m)
        sight_gain, rays = self._rays(
            self._base_m, pattern, point_m, scene.terminal_antenna, time_s
        )
        hops = np.arange(1, len(rays.gains))
        no_feed = np.zeros_like(hops), np.zeros(1), np.zeros(1)
        onward = hops, rays.sources_m, rays.growth_mps
        return TrueEchoes(time_s, sight_gain, rays.gains[hops], *no_feed, *onward)

    def _coded(self, index: int, point_m: Reals, time_s: float) -> TrueEchoes:
        """Every ray that feeds the panel goes on along every ray that leaves it."""
        panel = self._panels[index]
        feed_gain, feed, incident_m, incident = self._feed(index, time_s)
        onward_gain, onward, leaving_m, leaving = self._at_panel(
            panel, point_m, self._scene.terminal_antenna, time_s
        )
        gains = np.outer(feed.gains, onward.gains)
        gains[0, 0] = 0  # straight in and straight out is no echo
        feeds, hops = np.nonzero(abs(gains) > WEAKEST_ECHO)
        excess_m = (incident_m[feeds] + leaving_m[hops]).T if panel.delays.matter else np.zeros(0)
        return TrueEchoes(
            time_s,
            feed_gain * onward_gain,
            gains[feeds, hops],
            feeds,
            feed.lengths_m + panel.keys.ris_extra_delay_m,
            feed.growth_mps,
            hops,
            onward.sources_m,
            onward.growth_mps,
            Couplings((incident[feeds] * leaving[hops]).T, excess_m, panel.delays),
        )

    def _feeding(self, index: int, time_s: float) -> tuple[complex, _Rays, Reals, Complexes]:
        return self._at_panel(self._panels[index], self._base_m, self._scene.base_antenna, time_s)

    def _at_panel(
        self, panel: TruePanel, end_m: Reals, antenna: AntennaPattern | None, time_s: float
    ) -> tuple[complex, _Rays, Reals, Complexes]:
        """`_rays` from a panel to an antenna, with each element's excess and phasor (R, M)."""
        pattern = partial(_element_pattern, panel)
        sight_gain, rays = self._rays(panel.centre_m, pattern, end_m, antenna, time_s)
        excess_m = panel.excess_m(rays.origins_m)
        return sight_gain, rays, excess_m.astype(np.float32), panel.phasors(excess_m, single=True)

    def _rays(
        self,
        start_m: Reals,
        pattern: _Pattern,
        end_m: Reals,
        antenna: AntennaPattern | None,
        time_s: float,
    ) -> tuple[complex, _Rays]:
        """What walls leave of the straight ray, and the rays from a start to an antenna."""
        traced = self._trace(tuple(start_m), tuple(end_m))
        lengths_m = np.linalg.norm(traced.end_images_m - start_m, axis=1)
        gains = traced.gains * lengths_m[0] / lengths_m
        rays = _Rays(gains, lengths_m, traced.end_images_m, traced.start_images_m, 0 * lengths_m)
        if self._crowd:
            rays = _among_people(rays, start_m, end_m, self._crowd, time_s)
        gains = rays.gains * pattern(rays.origins_m)
        gains *= _antenna_pattern(antenna, end_m, rays.sources_m)
        kept = np.union1d(0, np.flatnonzero(gains))  # the straight ray stays even if it is blocked
        sight_gain = traced.gains[0] * pattern(end_m[None])[0]
        return sight_gain, _Rays(*(part[kept] for part in rays._replace(gains=gains)))


def _among_people(rays: _Rays, start_m: Reals, end_m: Reals, crowd: Crowd, time_s: float) -> _Rays:
    """The walls' rays, shadowed on their first and last legs, and one by each part of a body."""
    feet_m, parts_m, velocities_mps = crowd.bodies(time_s)
    shadows = crowd.shadows(start_m, rays.origins_m, feet_m)
    shadows[1:] *= crowd.shadows(end_m, rays.sources_m[1:], feet_m)
    legs_m = np.array([parts_m - start_m, parts_m - end_m])
    spans_m = np.maximum(np.linalg.norm(legs_m, axis=2), np.finfo(float).eps)
    headings, lengths_m = legs_m / spans_m[..., None], spans_m.sum(axis=0)
    scattered = _Rays(
        crowd.scattered(start_m, end_m, parts_m),
        lengths_m,
        parts_m,
        end_m + lengths_m[:, None] * headings[1],
        np.sum(headings * velocities_mps, axis=(0, 2)),
    )
    shadowed = rays._replace(gains=rays.gains * shadows)
    return _Rays(*map(np.concatenate, zip(shadowed, scattered, strict=True)))


def _antenna_pattern(antenna: AntennaPattern | None, at_m: Reals, points_m: Reals) -> Reals:
    amplitudes = radiated(antenna, at_m, points_m)
    return np.asarray(amplitudes / amplitudes[0])


def _element_pattern(panel: TruePanel, points_m: Reals) -> Reals:
    """The root of the cosine from the normal, and 0 behind the panel."""
    toward_m = points_m - panel.centre_m
    cosines = np.maximum(toward_m @ panel.normal / np.linalg.norm(toward_m, axis=1), 0)
    return np.asarray(np.sqrt(cosines / max(cosines[0], _GRAZING_COSINE)))


def _open_tracer(
    scene: Scene, layout: FrameLayout, base_m: Reals, panels: Sequence[TruePanel]
) -> Tracer:
    if scene.mitsuba_file:
        return SionnaTracer(Path(scene.mitsuba_file), scene.bounces, layout.carrier_hz)
    times_s = np.linspace(0, (scene.frames - 1) * layout.frame_period_s, _POINTS_OF_TRACK)
    points_m = np.vstack([base_m, *(p.centre_m for p in panels), scene.position_at(times_s)])
    outside = np.argwhere(~scene.encloses(points_m))
    if len(outside):
        point, surface = outside[0]
        names = ["the base station", *(f"panel {n + 1}" for n in range(len(panels)))]
        names += [f"after {time_s:.3g} s the terminal" for time_s in times_s]
        where = ", ".join(f"{coordinate:.3g}" for coordinate in points_m[point])
        barrier = f"behind scene.surfaces number {surface + 1}"
        barrier = barrier if surface < len(scene.surfaces) else "outside scene.room"
        raise InputError(f"{names[point]} is at ({where}), {barrier}")
    return MirrorTracer(scene.every_surface, scene.bounces, layout.carrier_hz)
