"""What the solver is given, and what it finds. Symbols run along a grid's first axis.

    grid[g, k] = exp(j (phase_g + k delay_g + k g walk)) H_k (rays + DMCs) + noise

The rays are those of `model.physics.ray`. H is the radios' response, and phase_g and delay_g are
each symbol's errors. A DMC is Gaussian, with a covariance that is one matrix across the band
times another across the symbols.
"""

from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.physics.ray import DELAY, SHAPE_SIZE, UNCODED, across_band
from sdr_jpve.model.records import PilotGrid

ABSENT = -1
DIRECT = 0  # among the lines of sight; that of panel p is number p + 1
# In a covariance, each ray's shape is followed by the two parts of its gain. The walk comes last.
GAIN = SHAPE_SIZE
SLOTS = SHAPE_SIZE + 2
RESPONSE_ORDERS = 6
PHASE, TIMING = 0, 1  # rows of `Radios.symbol_errors`


class Pilots(NamedTuple):
    """A grid as the solver takes it."""

    grid: PilotGrid
    values: Complexes  # (G, K) complex64, near unit power
    usable: Mask  # (G,)
    scale: float = 1.0  # the grid's own values over these
    even_noise: bool = False  # if so, only its level is taken from a residual
    squint: bool = False  # whether each element's own delay is modelled
    null: Mask | None = None  # (K,) subcarriers that were not measured, if any; they hold zeros

    @property
    def from_samples(self) -> bool:
        """Whether sync cut it from samples. If not, its delays do not walk and nothing leaks."""
        return self.grid.reception is not None


class Rays(NamedTuple):
    """R rays. `sights` has the row of each line of sight, or `ABSENT`; the rest are echoes."""

    shapes: Reals  # (R, 5)
    panels: Integers  # (R,) whose code each carries, or `UNCODED`
    sights: Integers  # (1 + P,)

    @classmethod
    def none(cls, panels: int) -> "Rays":
        """No ray at all, at a site with this many panels."""
        return cls(np.empty((0, SHAPE_SIZE)), np.empty(0, np.int64), np.full(1 + panels, ABSENT))

    @property
    def has_coded_echo(self) -> bool:
        """Whether any echo carries a panel's code."""
        return bool((self.panels[self.echoes] != UNCODED).any())

    @property
    def echoes(self) -> list[int]:
        """The rows that are not a line of sight."""
        sights = self.sights.tolist()
        return [row for row in range(len(self.panels)) if row not in sights]

    def sight(self, panel: int) -> int:
        """The row of a panel's line of sight, or for `UNCODED` the direct path's."""
        return int(self.sights[panel - UNCODED])

    def adding(self, shape: Reals, panel: int) -> "Rays":
        """With one more ray. The first of its kind is taken for the line of sight."""
        sights = self.sights.copy()
        if self.sight(panel) == ABSENT:
            sights[panel - UNCODED] = len(self.panels)
        return Rays(np.vstack([self.shapes, shape]), np.append(self.panels, panel), sights)

    def moving(self, row: int, shape: Reals) -> "Rays":
        """With one ray somewhere else."""
        shapes = self.shapes.copy()
        shapes[row] = shape
        return self._replace(shapes=shapes)

    def keeping(self, kept: Mask) -> "Rays":
        """With only some rays (R,). Echoes go with their line of sight."""
        kept = kept & kept[self.sights[self.panels - UNCODED]]
        rows = np.append(np.where(kept, np.cumsum(kept) - 1, ABSENT), ABSENT)
        return Rays(self.shapes[kept], self.panels[kept], rows[self.sights])


class Radios(NamedTuple):
    """What the two radios do to every ray alike."""

    response: Reals  # (6, 2) log H, in standard deviations of `response.py`
    walk_rad: float  # unknown only without a shared reference
    symbol_errors: Reals  # (2, G) in rad, and in rad a subcarrier

    @classmethod
    def ideal(cls, symbols: int) -> "Radios":
        """Radios that do nothing."""
        return cls(np.zeros((RESPONSE_ORDERS, 2)), 0.0, np.zeros((2, symbols)))


class Noise(NamedTuple):
    """The inverse variance of cell (g, k) is `symbol_weights[g] * subcarrier_weights[k]`."""

    symbol_weights: Reals
    subcarrier_weights: Reals


class Diffuse(NamedTuple):
    """A DMC's parameters: its power over its line of sight's, its decay and its breadth."""

    ratio: float = 0.0
    decay_m: float = 0.0
    # Uncoded: the spread of Doppler, in rad a symbol. Coded: the share that is white over elements.
    breadth: float = 0.0


class UncodedDmc(NamedTuple):
    """The direct path's diffuse echoes. They change slowly, so a few modes hold them.

    Mode (d, n) is `band_modes[d]` times `symbol_modes[n]`, both times the direct path's own
    vectors, and its gain is solved for, with the prior variance `variances[d, n]`. A further prior
    keeps the DMC from taking the direct path's place: its mean over the grid has `mean_variance`.
    """

    band_modes: Complexes  # (D, K)
    symbol_modes: Complexes  # (N, G)
    variances: Reals  # (D, N); zero for a mode that is left out
    mean_variance: float
    diffuse: Diffuse

    @classmethod
    def none(cls, symbols: int, subcarriers: int) -> "UncodedDmc":
        """No DMC."""
        modes = (np.empty((0, size), complex) for size in (subcarriers, symbols))
        return cls(next(modes), next(modes), np.empty((0, 0)), 1.0, Diffuse())


class CodedDmc(NamedTuple):
    """The panels' diffuse echoes and their elements' errors. These fill every symbol, as noise.

    The grid is whitened, and the delay and Doppler of line of sight number `anchor` taken off. On
    the orthonormal `band_modes` and the rows of `rotation`, its cells are then independent, with
    the inverse variance `weights[d, n]` for the rows from `edges[n]` to `edges[n + 1]`.
    """

    band_modes: Complexes  # (D, K)
    rotation: Complexes  # (G, G) complex64, or (0, 0) if the symbols themselves will do
    edges: Integers  # (N + 1,)
    weights: Reals  # (D, N)
    anchor: int
    diffuse: Diffuse

    @classmethod
    def none(cls, symbols: int, subcarriers: int) -> "CodedDmc":
        """No DMC."""
        modes, rotation = np.empty((0, subcarriers), complex), np.empty((0, 0), np.complex64)
        return cls(modes, rotation, np.array([0, symbols]), np.empty((0, 1)), ABSENT, Diffuse())


@kernel
def rotated(rows: Complexes, rotation: Complexes) -> Complexes:
    """(N, G) complex64 rows across the symbols, on the modes of a `CodedDmc.rotation`."""
    return project(rotation, rows.conj()) if len(rotation) else rows


class Model(NamedTuple):
    """All that is believed of a grid: where a fit starts, or where it ended."""

    rays: Rays
    radios: Radios
    noise: Noise
    uncoded: UncodedDmc
    coded: CodedDmc

    @classmethod
    def bare(cls, rays: Rays, noise: Noise) -> "Model":
        """Rays in free space, between ideal radios."""
        size = len(noise.symbol_weights), len(noise.subcarrier_weights)
        return cls(rays, Radios.ideal(size[0]), noise, UncodedDmc.none(*size), CodedDmc.none(*size))

    @property
    def has_dmc(self) -> bool:
        """Whether either DMC is there."""
        return bool(len(self.uncoded.band_modes) or len(self.coded.band_modes))

    def without_dmc(self) -> "Model":
        """The same rays and radios, in free space."""
        return Model.bare(self.rays, self.noise)._replace(radios=self.radios)

    def with_flat_response(self) -> "Model":
        """With radios that have no filter."""
        return self._replace(radios=self.radios._replace(response=0 * self.radios.response))

    def with_rays(self, rays: Rays) -> "Model":
        """With other rays. A DMC goes with the line of sight that it follows."""
        bare = Model.bare(rays, self.noise)
        uncoded = bare.uncoded if rays.sights[DIRECT] == ABSENT else self.uncoded
        coded = bare.coded if rays.sights[self.coded.anchor] == ABSENT else self.coded
        return Model(rays, self.radios, self.noise, uncoded, coded)


class Fit(NamedTuple):
    """The solver's answer. Energies are in units of the noise, and SLOTS is 7."""

    model: Model
    converged: bool
    covariance: Reals  # (7 R + 1, 7 R + 1); NaN if the equations could not be solved
    gains: Complexes  # (R,)
    signatures: Complexes  # (R, G) each ray's gain, Doppler and code together
    energies: Reals  # (R,)
    evidence: Reals  # (R,) each ray's energy over the noise and the coded DMC together
    residual: Complexes  # (G, K) less the rays and the likeliest DMCs, with symbol errors undone
    basis: Complexes  # (D, K)
    dmc_parts: Complexes  # (2, G, D) those DMCs on the basis: uncoded, then coded
    cost: float  # the residual's energy, and the DMCs' own by their priors
    log_volume: float  # log det of the covariance that the DMCs give, over the noise's

    @property
    def rays(self) -> Rays:
        """The model's rays."""
        return self.model.rays

    @property
    def neg_log_likelihood(self) -> float:
        """Minus the log-likelihood, to compare models that have the same noise."""
        return self.cost + self.log_volume + float(np.sum(self.model.radios.response**2)) / 2

    def unexplained(self, uncoded: bool = True) -> Complexes:
        """(G, K) the residual with the coded DMC put back, and by default the uncoded one."""
        if not self.model.has_dmc:
            return self.residual
        parts = self.dmc_parts[0] + self.dmc_parts[1] if uncoded else self.dmc_parts[1]
        return np.asarray(self.residual + parts @ self.basis)

    def left_at(self, row: int) -> Complexes:
        """(G,) what the rays and the uncoded DMC leave at a ray's delay, as a gain."""
        weights = self.model.noise.subcarrier_weights
        matched = across_band(-self.rays.shapes[[row], DELAY], len(weights))[0] * weights
        return np.asarray(
            self.unexplained(uncoded=False) @ matched.astype(np.complex64) / weights.sum()
        )

    def coded_at(self, row: int, panel: int) -> Complexes:
        """(G,) `left_at`, with all of one panel's rays put back."""
        ramps = across_band(self.rays.shapes[:, DELAY].copy(), self.residual.shape[1])
        overlaps = ramps @ ramps[row].conj() / ramps.shape[1] * (self.rays.panels == panel)
        return np.asarray(self.left_at(row) + overlaps @ self.signatures)
