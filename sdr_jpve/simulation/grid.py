"""The paper's signal model: pilot grids with no radio in between."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN
from sdr_jpve.model.records import BIAS, CONVERTER, DRIFT, PilotGrid
from sdr_jpve.simulation.analog_filter import filter_response
from sdr_jpve.simulation.link import DIRECT, Link
from sdr_jpve.simulation.randomness import complex_noise
from sdr_jpve.simulation.scene import Scene


@dataclass(frozen=True, eq=False)
class LinkBudget:
    """Levels of N snapshots, in the units of a grid's values.

    `gains` (N, 1 + panels) are the direct path's and each panel's, as in `PilotGrid`. A panel's
    includes its amplification and both hops, and multiplies the plain sum over the elements.
    `amplification` is the first panel's.
    """

    times_s: Reals
    gains: Complexes
    noise_variances: Reals
    amplification: float


class GridSimulator:
    """The ideal grids of a scene: `clean`, their `budget`, and noisy copies from `draw`.

    Frame n is a snapshot at n frame periods; `frames` defaults to all that the scene does not
    lose. With stepped panels a grid is one coherent sweep, at the time of its middle and with the
    number of its last frame. The scene has at least one, and absent frames are NaN.

    Path phases are drawn from `phase_rng`. Without it they follow from the paths' lengths in a
    place or a sweep, and are otherwise 0. With `coarse_sync`, the direct path's pseudorange and
    rate are taken off to the nearest resolution cell and stated in the grid, as sync would do;
    without it, the clock's drift may wrap both.
    """

    def __init__(
        self,
        config: Config,
        scene: Scene,
        *,
        frames: Iterable[int] | None = None,
        drift_sign: float = PHYSICAL_DRIFT_SIGN,
        coarse_sync: bool = True,
        phase_rng: np.random.Generator | None = None,
    ) -> None:
        self._link = link = Link(config, scene, plane_waves=config.ris.wavefront == "plane")
        self._drift_sign, self._coarse_sync = drift_sign, coarse_sync
        per_grid = config.num_patterns if config.stepped else 1
        if frames is None:
            count = max(scene.frames // per_grid, 1) * per_grid
            frames = (frame for frame in range(count) if frame not in scene.lost_frames)
        present = list(frames)
        firsts = sorted({n - n % per_grid for n in present}) if config.stepped else present
        times_s = config.waveform.frame_period_s * (np.array(firsts, float) + (per_grid - 1) / 2)
        lengths_m, amplitudes = link.paths(times_s)
        # Dividing by the carrier takes off the phase that a path's length gives it.
        turns = np.ones(amplitudes.shape, complex)
        if phase_rng is not None:
            turns = np.exp(2j * np.pi * phase_rng.random(turns.shape)) / link.carrier(lengths_m)
        elif not (scene.has_place or scene.has_people or config.stepped):
            turns /= link.carrier(lengths_m)
        gains = amplitudes * link.carrier(lengths_m) * turns
        self.clean: list[PilotGrid] = []
        for first, time_s, turn, row in zip(firsts, times_s, turns, gains, strict=True):
            row *= link.clearances(first + per_grid // 2, time_s)
            if config.stepped:
                own = [frame for frame in present if 0 <= frame - first < per_grid]
                self.clean.append(self._sweep(own, first + per_grid - 1, time_s, turn))
            else:
                self.clean.append(self._snapshot(first, time_s, turn))
        variances = np.array([link.grid_noise_variance(time_s) for time_s in times_s])
        amplification = float(link.amplifications[0])
        self.budget = LinkBudget(times_s, gains[:, : link.num_sights], variances, amplification)

    def draw(self, rng: np.random.Generator) -> list[PilotGrid]:
        """One trial: every snapshot with fresh noise, in complex64 and laid out as sync does."""
        grids = []
        for grid, variance in zip(self.clean, self.budget.noise_variances, strict=True):
            by_symbol = grid.values.T
            values = complex_noise(rng, by_symbol.size, variance).reshape(by_symbol.shape)
            values += by_symbol
            grids.append(replace(grid, values=values.T))
        return grids

    def _snapshot(self, frame: int, time_s: float, turns: Complexes) -> PilotGrid:
        link, layout = self._link, self._link.layout
        state = link.scene.state(time_s, layout.wavelength_m)
        clock_mps = self._drift_sign * state[DRIFT] + state[CONVERTER]
        range_offset_m = self._range_offset_m(time_s, state[BIAS])
        rate_offset_mps = 0.0
        if self._coarse_sync:
            rate_mps = link.closing_speeds_mps(time_s)[DIRECT] + clock_mps
            rate_offset_mps = _nearest(rate_mps, layout.rate_wrap_mps / layout.num_pilots)
        added_m = state[BIAS] - range_offset_m
        added_mps = clock_mps - rate_offset_mps
        values = _channel(link, frame, time_s, turns, added_m, added_mps, slice(None))
        return PilotGrid(values, time_s, frame, range_offset_m, rate_offset_mps)

    def _sweep(self, frames: list[int], last: int, time_s: float, turns: Complexes) -> PilotGrid:
        """As a network analyser takes it: the clock has its bias, and does not drift."""
        link, layout = self._link, self._link.layout
        bias_m = link.scene.state(0.0)[BIAS]
        range_offset_m = self._range_offset_m(time_s, bias_m)
        # Frames in which the terminal stands at one point, with the same paths, share a channel.
        alike: defaultdict[object, list[int]] = defaultdict(list)
        for frame in frames:
            at_s = frame * layout.frame_period_s
            point_m = link.scene.position_at(at_s)
            same = point_m.tobytes(), link.blocked(frame)
            alike[frame if link.scene.has_people else same].append(frame)
        patterns = len(link.column_times_s)
        values = np.full((patterns, layout.num_subcarriers), np.nan, complex).T
        for group in alike.values():
            at_s = group[0] * layout.frame_period_s
            columns = np.array(group) % patterns
            added_m = bias_m - range_offset_m
            values[:, columns] = _channel(link, group[0], at_s, turns, added_m, 0.0, columns)
        return PilotGrid(values, time_s, last, range_offset_m)

    def _range_offset_m(self, time_s: float, bias_m: float) -> float:
        if not self._coarse_sync:
            return 0.0
        layout = self._link.layout
        lengths_m, _ = self._link.paths(time_s)
        return _nearest(lengths_m[DIRECT] + bias_m, layout.range_wrap_m / layout.num_subcarriers)


def _channel(
    link: Link,
    frame: int,
    time_s: float,
    turns: Complexes,
    added_m: float,
    added_mps: float,
    columns: Integers | slice,
) -> Complexes:
    """(K, G) every path and echo. Each path's further phase in `turns` holds for its echoes too."""
    lengths_m, amplitudes = link.paths(time_s)
    gains = amplitudes * turns * link.carrier(lengths_m) * link.clearances(frame, time_s)
    rates_mps = link.closing_speeds_mps(time_s) + added_mps
    values = link.sight_grid(time_s, gains, lengths_m + added_m, rates_mps, columns)
    values += link.echo_grid(time_s, amplitudes * turns, added_m, added_mps, columns)
    if link.scene.filter_hz:
        values *= filter_response(link.layout.pilot_frequencies_hz, link.scene.filter_hz)[:, None]
    return values


def _nearest(value: float, step: float) -> float:
    return round(value / step) * step
