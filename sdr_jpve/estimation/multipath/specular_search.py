"""The matched search for the next echo, given the rays and DMCs that are already fitted."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sdr_jpve.estimation.initializers.direction_table import Dopplers
from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter, Proposal
from sdr_jpve.estimation.initializers.steering import CosineSquare
from sdr_jpve.estimation.solver.resolution import cells_apart
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, CodedDmc, Fit, Pilots, rotated
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import (
    COSINE_X,
    DELAY,
    DOPPLER,
    SHAPE_SIZE,
    across_band,
    tones,
)

# Coded echoes are sought at these many resolution cells after their line of sight, and at the
# other delay that holds most.
_NEAR_CELLS = np.array([-0.3, 0.0, 0.3, 0.6, 1.0, 1.5])
_CLEAR_CELLS = 0.5  # from the rays that are known
_CANDIDATES = 64
_PER_BEAMWIDTH = 2.5
_MOST_DOPPLER_CELLS = 3.0


class _Directions:
    """The D directions in which one panel's echoes are sought."""

    def __init__(self, panel: Panel) -> None:
        square = CosineSquare(panel, _PER_BEAMWIDTH, beyond=True)
        curvature_per_m = panel.spherical / (4 * panel.site.baseline_m)
        self._codes, self._lines = square.codes, square.lines(curvature_per_m)
        self._kept = square.distinct(self._lines)
        cosines = np.meshgrid(square.cosines_x, square.cosines_y, curvature_per_m, indexing="ij")
        self.points = np.concatenate(cosines, -1)[self._kept]  # (D, 3) with the curvature
        self._known: tuple[bytes, Reals] | None = None

    def matches(self, signatures: Complexes) -> Reals:
        """(D, N) |sum_g conj(response) signature|^2, for N signatures (N, G)."""
        on_elements = project(self._codes, signatures.astype(np.complex64))
        return np.asarray(abs(self._lines.steer(on_elements.T)[self._kept]) ** 2)

    def powers(self, dmc: CodedDmc, usable: Mask) -> Reals:
        """(N, D) each one's energy in each group of the coded DMC's modes."""
        key = dmc.rotation[:1].tobytes() + usable.tobytes()
        if not self._known or self._known[0] != key:
            groups = np.split(rotated(self._codes * usable, dmc.rotation), dmc.edges[1:-1], axis=1)
            self._known = key, np.array([self._lines.energies(part)[self._kept] for part in groups])
        return self._known[1]


class SpecularSearch:
    """Matched filters for one set-up."""

    def __init__(self, matcher: MatchedFilter, solver: Solver) -> None:
        self._matcher, self._solver = matcher, solver

    @cached_property
    def _directions(self) -> list[_Directions]:
        return [_Directions(panel) for panel in self._solver.panels]

    def coded(self, pilots: Pilots, fit: Fit, kinds: Sequence[int]) -> Proposal:
        """The best echo that carries the code of one of these panels."""
        totals = self._matcher.profiles(fit.unexplained(uncoded=False), fit.model.noise).totals
        proposals = (self._coded(pilots, fit, panel, totals) for panel in kinds)
        return max(proposals, key=lambda proposal: proposal.energy)

    def uncoded(self, pilots: Pilots, fit: Fit) -> Proposal:
        """The best uncoded echo. The DMC can hold one whole, so that is put back first."""
        left = fit.residual + fit.dmc_parts[0] @ fit.basis
        return self._matcher.uncoded(pilots, self._matcher.profiles(left, fit.model.noise))

    def _coded(self, pilots: Pilots, fit: Fit, panel: int, totals: Reals) -> Proposal:
        """The residual, times the noise's weights, is C^-1 times what the rays leave."""
        (rays, _, noise, _, dmc), matcher = fit.model, self._matcher
        (symbols, subcarriers), directions = fit.residual.shape, self._directions[panel]
        own, best = rays.shapes[rays.sight(panel)], Proposal(np.zeros(SHAPE_SIZE), panel, 0.0)
        delays_rad = own[DELAY] - matcher.cell_rad * _NEAR_CELLS
        elsewhere = matcher.gaps_rad(delays_rad.mean()) > 1.1 * matcher.cell_rad
        delays_rad = np.append(delays_rad, matcher.delays_rad[(totals * elsewhere).argmax()])
        bands = across_band(delays_rad, subcarriers) * np.sqrt(noise.subcarrier_weights)
        bands /= np.linalg.norm(bands[0])
        matched = (bands * np.sqrt(noise.subcarrier_weights)).astype(np.complex64)
        signatures = project(fit.residual, matched) * noise.symbol_weights

        anchor = across_band(rays.shapes[rays.sights[[dmc.anchor]], DELAY], subcarriers)
        overlaps = abs(bands.conj() @ (dmc.band_modes * anchor).T) ** 2
        passed = np.maximum(1 - overlaps @ (1 - dmc.weights), 1e-9)
        usable = noise.symbol_weights > 0
        norms = passed @ directions.powers(dmc, usable) * noise.symbol_weights[usable].mean()
        dopplers = self._dopplers(pilots, fit, panel)
        dopplers_rad = dopplers.centre_rad + dopplers.steps(symbols) * math.pi / symbols
        undone = (signatures[:, None] * tones(-dopplers_rad, symbols)).reshape(-1, symbols)
        matches = directions.matches(undone).T.reshape(len(bands), len(dopplers_rad), -1)
        scores = matches / (norms[:, None] + 1e-6 * norms.max())

        known, reach = rays.shapes[rays.panels == panel], self._solver.reach(panel)
        count = min(_CANDIDATES, scores.size)
        top = np.argpartition(scores, -count, axis=None)[-count:]
        for flat in top[np.argsort(-scores.flat[top])]:
            delay, doppler, direction = np.unravel_index(flat, scores.shape)
            shape = np.empty(SHAPE_SIZE)
            shape[DELAY], shape[DOPPLER] = delays_rad[delay], dopplers_rad[doppler]
            shape[COSINE_X:] = directions.points[direction]
            if cells_apart(known, shape, reach).min() > _CLEAR_CELLS:
                return Proposal(shape, panel, float(scores.flat[flat]))
        return best

    def _dopplers(self, pilots: Pilots, fit: Fit, panel: int) -> Dopplers:
        """Those that the terminal's speed allows, as far as the other rays show it."""
        rays, cell_rad = fit.rays, math.tau / len(fit.residual)
        dopplers_rad = rays.shapes[:, DOPPLER]
        reach_rad = np.ptp(dopplers_rad) + 2 * fit.model.uncoded.diffuse.breadth
        if rays.sights[DIRECT] == ABSENT:
            reach_rad += cell_rad
        most_rad = min(self._matcher.dopplers(pilots).reach_rad, _MOST_DOPPLER_CELLS * cell_rad)
        return Dopplers(dopplers_rad[rays.sight(panel)], min(reach_rad, most_rad))
