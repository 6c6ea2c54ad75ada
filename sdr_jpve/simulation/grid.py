"""The paper's signal model: pilot grids with no radio in between."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN
from sdr_jpve.model.records import BIAS, CONVERTER, DRIFT, PilotGrid
from sdr_jpve.simulation.link import DIRECT, PANEL, Link
from sdr_jpve.simulation.noise import complex_noise
from sdr_jpve.simulation.scene import Scene


@dataclass(frozen=True, eq=False)
class LinkBudget:
    """Levels of N snapshots, in the units of a grid's cells.

    `gains` (N, 2) are the direct path's and the panel's, as in `PilotGrid`. The panel's includes
    `amplification` and both hops, and multiplies the plain sum over the elements.
    """

    times_s: Reals
    gains: Complexes
    noise_variances: Reals
    amplification: float


class GridSimulator:
    """The ideal grids of a scene: `clean`, their `budget`, and noisy copies from `draw`.

    Frame n is a snapshot at n frame periods; `frames` defaults to all that the scene does not
    lose. Path phases are drawn from `phase_rng`, or are 0. With `coarse_sync`, the direct path's
    pseudorange and rate are taken off to the nearest resolution cell and stated in the grid, as
    sync would do; without it, the clock's drift may wrap both.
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
        link = Link(config, scene, plane_waves=config.ris.wavefront == "plane")
        if frames is None:
            frames = (frame for frame in range(scene.frames) if frame not in scene.lost_frames)
        numbers = list(frames)
        times_s = config.waveform.frame_period_s * np.array(numbers, float)
        gains = link.paths(times_s)[1].astype(complex)
        if phase_rng is not None:
            gains *= np.exp(2j * np.pi * phase_rng.random(gains.shape))
        for frame, row in zip(numbers, gains, strict=True):
            row *= np.isin(np.arange(len(row)), link.open_paths(frame))
        variances = np.array([link.noise_variance(time_s) for time_s in times_s])
        self.budget = LinkBudget(times_s, gains[:, : PANEL + 1], variances, link.amplification)
        self.clean = [
            _snapshot(link, frame, row, drift_sign, coarse_sync)
            for frame, row in zip(numbers, gains, strict=True)
        ]

    def draw(self, rng: np.random.Generator) -> list[PilotGrid]:
        """One trial: every snapshot with fresh noise, in complex64 and laid out as sync does."""
        grids = []
        for grid, variance in zip(self.clean, self.budget.noise_variances, strict=True):
            by_symbol = grid.values.T
            values = complex_noise(rng, by_symbol.size, variance).reshape(by_symbol.shape)
            values += by_symbol
            grids.append(replace(grid, values=values.T))
        return grids


def _snapshot(
    link: Link, frame: int, gains: Complexes, drift_sign: float, coarse_sync: bool
) -> PilotGrid:
    layout = link.layout
    time_s = frame * layout.frame_period_s
    state = link.scene.state(time_s, layout.wavelength_m)
    ranges_m = link.paths(time_s)[0] + state[BIAS]
    rates_mps = link.closing_speeds_mps(time_s) + drift_sign * state[DRIFT] + state[CONVERTER]
    range_offset_m = rate_offset_mps = 0.0
    if coarse_sync:
        range_offset_m = _nearest(ranges_m[DIRECT], layout.range_wrap_m / layout.num_subcarriers)
        rate_offset_mps = _nearest(rates_mps[DIRECT], layout.rate_wrap_mps / layout.num_pilots)
    values = link.grid(time_s, gains, ranges_m - range_offset_m, rates_mps - rate_offset_mps)
    return PilotGrid(values, time_s, frame, range_offset_m, rate_offset_mps)


def _nearest(value: float, step: float) -> float:
    return round(value / step) * step
