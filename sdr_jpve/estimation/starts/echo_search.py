"""Where the next echo is, among the fields and the rays that are known."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sdr_jpve.estimation.sights import cells_apart
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Fit, Pilots
from sdr_jpve.estimation.starts.directions import MAX_TABLE_CELLS, DirectionTable, Dopplers
from sdr_jpve.estimation.starts.matching import Matcher, Proposal
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.products import project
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
_MOST_DOPPLER_CELLS = 3.0


class EchoSearch:
    """Matched filters for one set-up."""

    def __init__(self, matcher: Matcher, solver: Solver) -> None:
        self._matcher, self._solver = matcher, solver
        self._known_powers: dict[int, tuple[bytes, Reals]] = {}

    @cached_property
    def _tables(self) -> list[DirectionTable]:
        return [DirectionTable(panel, for_echoes=True) for panel in self._solver.panels]

    def visible_responses(self, panel: int) -> Complexes:
        """(D, G) a panel's response to directions all over its front."""
        table = self._matcher.tables[panel]
        if table.cells > MAX_TABLE_CELLS:
            return self._solver.panels[panel].weights().T
        return np.asarray(table.conjugates.conj())

    def coded(self, pilots: Pilots, fit: Fit, kinds: Sequence[int]) -> Proposal:
        """The best echo that carries the code of one of these panels."""
        totals = self._matcher.profiles(fit.unexplained(uncoded=False), fit.model.noise).totals
        proposals = (self._coded(pilots, fit, panel, totals) for panel in kinds)
        return max(proposals, key=lambda proposal: proposal.energy)

    def uncoded(self, pilots: Pilots, fit: Fit) -> Proposal:
        """The best uncoded echo. The field can hold one whole, so that is put back first."""
        left = fit.residual + fit.field_parts[0] @ fit.basis
        return self._matcher.uncoded(pilots, self._matcher.profiles(left, fit.model.noise))

    def _coded(self, pilots: Pilots, fit: Fit, panel: int, totals: Reals) -> Proposal:
        """The residual, times the noise's weights, is C^-1 times what the rays leave."""
        (rays, _, noise, _, field), matcher, table = fit.model, self._matcher, self._tables[panel]
        symbols, subcarriers = fit.residual.shape
        own, best = rays.shapes[rays.sight(panel)], Proposal(np.zeros(SHAPE_SIZE), panel, 0.0)
        if table.cells > MAX_TABLE_CELLS:
            return best
        delays_rad = own[DELAY] - matcher.cell_rad * _NEAR_CELLS
        elsewhere = matcher.gaps_rad(delays_rad.mean()) > 1.1 * matcher.cell_rad
        delays_rad = np.append(delays_rad, matcher.delays_rad[(totals * elsewhere).argmax()])
        bands = across_band(delays_rad, subcarriers) * np.sqrt(noise.subcarrier_weights)
        bands /= np.linalg.norm(bands[0])
        matched = (bands.conj() * np.sqrt(noise.subcarrier_weights)).astype(np.complex64)
        signatures = (matched @ fit.residual.T) * noise.symbol_weights

        anchor = across_band(rays.shapes[rays.sights[[field.anchor]], DELAY], subcarriers)
        overlaps = abs(bands.conj() @ (field.band_modes * anchor).T) ** 2
        passed = np.maximum(1 - overlaps @ (1 - field.weights), 1e-9)
        norms = passed @ self._powers(fit, panel)
        dopplers = self._dopplers(pilots, fit, panel)
        dopplers_rad = dopplers.centre_rad + dopplers.steps(symbols) * math.pi / symbols
        undone = (signatures[:, None] * tones(-dopplers_rad, symbols)).reshape(-1, symbols)
        matches = abs(project(table.conjugates, undone.astype(np.complex64).conj())) ** 2
        scores = matches.reshape(len(bands), len(dopplers_rad), -1) / (
            norms[:, None] + 1e-6 * norms.max()
        )

        known, reach = rays.shapes[rays.panels == panel], self._solver.reach(panel)
        count = min(_CANDIDATES, scores.size)
        top = np.argpartition(scores, -count, axis=None)[-count:]
        for flat in top[np.argsort(-scores.flat[top])]:
            delay, doppler, direction = np.unravel_index(flat, scores.shape)
            shape = np.empty(SHAPE_SIZE)
            shape[DELAY], shape[DOPPLER] = delays_rad[delay], dopplers_rad[doppler]
            shape[COSINE_X:] = table.points[direction]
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

    def _powers(self, fit: Fit, panel: int) -> Reals:
        """(N, D) each direction's energy in each group of the coded field's modes."""
        field, weights = fit.model.coded, fit.model.noise.symbol_weights
        key = field.rotation[:1].tobytes() + (weights > 0).tobytes()
        if self._known_powers.get(panel, (None,))[0] != key:
            conjugates = self._tables[panel].conjugates
            if len(field.rotation):
                on_modes = project(conjugates, field.rotation * (weights > 0))
            else:
                on_modes = (conjugates * (weights > 0)).T
            self._known_powers[panel] = key, np.add.reduceat(abs(on_modes) ** 2, field.edges[:-1])
        return np.asarray(self._known_powers[panel][1] * weights[weights > 0].mean())
