"""What a place makes of each line of sight: how much of it is left, and its echoes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.simulation.mirrors import MirrorTracer
from sdr_jpve.simulation.place import TracedRays, Tracer
from sdr_jpve.simulation.ray_tracing import SionnaTracer
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.true_panel import TruePanel

WEAKEST_ECHO = 0.002  # amplitude over its line of sight's in free space
_GRAZING_COSINE = 0.1
_POINTS_OF_TRACK = 4096


@dataclass(frozen=True, eq=False)
class TrueEchoes:
    """The P echoes of one line of sight, which itself keeps `sight_gain` of its free-space level.

    Echo p runs `feeds_m[p]` to its panel, and then as if straight from `sources_m[hops[p]]` to
    the terminal. `gains` (P,) are over the line of sight in free space, without the carrier's
    phase. A panel's weights times `couplings` (M, P) are its sums over the elements; the direct
    path has M = 0.
    """

    sight_gain: complex
    gains: Complexes
    feeds_m: Reals
    hops: Integers
    sources_m: Reals
    couplings: Complexes

    def hops_m(self, points_m: Reals) -> Reals:
        """(..., Q) distances from each source to these points."""
        return np.asarray(np.linalg.norm(self.sources_m - points_m[..., None, :], axis=-1))

    def lengths_m(self, point_m: Reals) -> Reals:
        """(P,) from the base station to a point near the one that they were traced for."""
        return np.asarray(self.feeds_m + self.hops_m(point_m)[self.hops])

    def sums(self, weights: Complexes) -> Complexes:
        """(R, P) complex64 sums over the elements, for (R, M) weights."""
        return np.asarray(weights.astype(np.complex64) @ self.couplings)


class Multipath:
    """The rays of a scene's place on all three links: direct, feeding a panel, and onward."""

    def __init__(
        self, scene: Scene, layout: FrameLayout, base_m: Reals, panels: Sequence[TruePanel]
    ) -> None:
        self._base_m, self._panels = base_m, panels
        self._tracer = _open_tracer(scene, layout, base_m, panels)
        self._feeds = [self._at_panel(panel, base_m) for panel in panels]
        self._last: tuple[bytes, list[TrueEchoes]] = b"", []

    def at(self, point_m: Reals) -> list[TrueEchoes]:
        """For a terminal there: the direct path's echoes, then each panel's."""
        key, found = self._last
        if key != point_m.tobytes():
            coded = (self._coded(index, point_m) for index in range(len(self._panels)))
            found = [self._uncoded(point_m), *coded]
            self._last = point_m.tobytes(), found
        return found

    def _uncoded(self, point_m: Reals) -> TrueEchoes:
        rays = self._tracer.trace(self._base_m, point_m)
        lengths_m = np.linalg.norm(rays.end_images_m - self._base_m, axis=1)
        gains = rays.gains * lengths_m[0] / lengths_m
        hops = np.arange(1, len(gains))
        feeds_m = np.zeros(len(hops))
        couplings = np.zeros((0, len(hops)), np.complex64)
        return TrueEchoes(gains[0], gains[hops], feeds_m, hops, rays.start_images_m, couplings)

    def _coded(self, index: int, point_m: Reals) -> TrueEchoes:
        """Every ray that feeds the panel goes on along every ray that leaves it."""
        panel = self._panels[index]
        feed, feeds_m, incident = self._feeds[index]
        onward, _, leaving = self._at_panel(panel, point_m)
        gains = np.outer(feed.gains, onward.gains)
        sight_gain = gains[0, 0]
        gains[0, 0] = 0  # straight in and straight out is no echo
        feeds, hops = np.nonzero(abs(gains) > WEAKEST_ECHO)
        return TrueEchoes(
            sight_gain,
            gains[feeds, hops],
            feeds_m[feeds] + panel.keys.ris_extra_delay_m,
            hops,
            onward.start_images_m,
            (incident[feeds] * leaving[hops]).T,
        )

    def _at_panel(self, panel: TruePanel, end_m: Reals) -> tuple[TracedRays, Reals, Complexes]:
        """The rays that a panel sees of a point, their lengths (R,) and their phasors (R, M).

        Gains are over the line of sight's. An element's amplitude follows the root of the cosine
        from the normal, and is 0 behind the panel.
        """
        rays = self._tracer.trace(panel.centre_m, end_m)
        toward_m = rays.end_images_m - panel.centre_m
        lengths_m = np.linalg.norm(toward_m, axis=1)
        cosines = np.maximum(toward_m @ panel.normal / lengths_m, 0)
        patterns = np.sqrt(cosines / max(cosines[0], _GRAZING_COSINE))
        gains = rays.gains * patterns * lengths_m[0] / lengths_m
        kept = np.union1d(0, np.flatnonzero(gains))  # the straight ray stays even if it is blocked
        seen = TracedRays(gains[kept], rays.start_images_m[kept], rays.end_images_m[kept])
        return seen, lengths_m[kept], panel.phasors(seen.end_images_m, single=True)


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
