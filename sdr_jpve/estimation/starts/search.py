"""Finding each line of sight by matched search, the strongest first."""

import math
from collections.abc import Callable

import numpy as np

from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, Fit, Model, Pilots, Rays
from sdr_jpve.estimation.starts.matching import COARSE_SHARE, Matcher, Profiles, Proposal
from sdr_jpve.model.config import Config
from sdr_jpve.model.physics.ray import DELAY, UNCODED

_ROUGH_ITERATIONS = 8
# The direct path comes shortly before a panel's, where less energy will show it.
_NEARBY_RELIEF = 2.0
_DELAYS_TRIED = 3  # for a panel, when others' echoes may be stronger


class SightSearch:
    """Takes proposals one by one, and has the solver refine all the rays together.

    `clear` explains the direct path's echoes, which can be far stronger than a passive panel.
    """

    def __init__(
        self, config: Config, matcher: Matcher, solver: Solver, clear: Callable[[Pilots, Fit], Fit]
    ) -> None:
        self._matcher, self._solver, self._clear = matcher, solver, clear
        self._panels, layout = len(config.panels), config.layout
        self._longest_rad = math.tau * layout.longest_excess_m / layout.range_wrap_m

    def find(self, pilots: Pilots, fit: Fit | None = None) -> Fit | None:
        """Add the lines of sight that `fit` lacks. None if the grid has no ray at all."""
        model = fit.model if fit else Model.bare(Rays.none(self._panels), first_noise(pilots))
        missing = [int(kind) + UNCODED for kind in np.flatnonzero(model.rays.sights == ABSENT)]
        cleared = model.has_field
        while missing:
            profiles = self._matcher.profiles(fit.residual if fit else pilots.values, model.noise)
            proposals = self._propose(pilots, profiles, model.rays, missing, cleared)
            if not proposals:
                break
            proposal, threshold = max(proposals, key=lambda pair: pair[0].energy)
            if fit and proposal.panel not in missing:
                fit, cleared = self._clear(pilots, fit), True
            else:
                missing.remove(proposal.panel)
                start = model.with_rays(model.rays.adding(proposal.shape, proposal.panel))
                grown = self._solver.fit(
                    pilots, start, _ROUGH_ITERATIONS, free_response=model.has_field
                )
                if grown.evidence[-1] > threshold and math.isfinite(grown.cost):
                    fit = grown
            model = fit.model if fit else model
        return fit

    def _propose(
        self, pilots: Pilots, profiles: Profiles, rays: Rays, missing: list[int], cleared: bool
    ) -> list[tuple[Proposal, float]]:
        """The rays that are worth a fit, each with the energy that would prove it."""
        matcher = self._matcher
        thresholds = np.full(len(matcher.delays_rad), matcher.threshold(pilots, UNCODED))
        if UNCODED in missing and len(rays.panels):
            span_rad = self._longest_rad + 2 * matcher.cell_rad
            near = matcher.gaps_rad(rays.shapes[0, DELAY] + self._longest_rad / 2) < span_rad / 2
            cells = span_rad / matcher.cell_rad
            thresholds[near] = matcher.threshold(pilots, UNCODED, cells) - _NEARBY_RELIEF
        plain = matcher.uncoded(pilots, profiles, 1 / thresholds)
        own = int(matcher.gaps_rad(plain.shape[DELAY]).argmin())
        competes = UNCODED in missing or (rays.sight(UNCODED) != ABSENT and not cleared)
        found = [(plain, thresholds[own])] * competes

        # A table is costly, so it is kept for a delay that holds more than noise and the uncoded
        # ray would.
        totals, symbols = profiles.totals.copy(), profiles.symbols
        for _ in range(_DELAYS_TRIED if rays.panels.max(initial=UNCODED) > UNCODED else 1):
            column = int(totals.argmax())
            claimed = 1.02 * plain.energy * (column == own and bool(found))
            if totals[column] - claimed > symbols + 4 * math.sqrt(symbols):
                found += [
                    (matcher.coded(pilots, profiles, column, p), matcher.threshold(pilots, p))
                    for p in missing
                    if p != UNCODED
                ]
            totals[matcher.gaps_rad(matcher.delays_rad[column]) < matcher.cell_rad] = 0
        return [pair for pair in found if pair[0].energy > COARSE_SHARE * pair[1]]
