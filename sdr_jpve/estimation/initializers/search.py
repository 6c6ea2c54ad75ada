"""Finding each line of sight by matched search, the strongest first."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.initializers.matched_filter import COARSE_SHARE, MatchedFilter, Profiles
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, Fit, Model, Pilots, Rays
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.ray import DELAY, UNCODED

_ROUGH_ITERATIONS = 8
# The direct path comes shortly before a panel's, where less energy will show it.
_NEARBY_RELIEF = 2.0
_FOCUSED_SHARE = 0.3  # of a code, that is the same in every symbol
_DELAYS_TRIED = 3  # for a panel, when others' echoes may be stronger


class _Candidate(NamedTuple):
    """A `Proposal`, the energy that would prove it, and the level of all else at its delay."""

    shape: Reals
    panel: int
    energy: float
    threshold: float
    clutter: float

    @property
    def is_clear(self) -> bool:
        """Whether it is there even if everything else at its delay counts as noise."""
        return self.energy > COARSE_SHARE * self.threshold * self.clutter


def _along_with(best: _Candidate, others: list[_Candidate]) -> list[_Candidate]:
    """The best, and each other panel that needs no search once the best is out of the way."""
    chosen = {best.panel: best}
    for other in sorted(others, key=lambda candidate: -candidate.energy):
        if other.is_clear and best.panel != UNCODED:
            chosen.setdefault(other.panel, other)
    return list(chosen.values())


class MatchedSearch:
    """Takes proposals one by one, and has the solver refine all the rays together.

    `clear` explains the direct path's echoes, which can be far stronger than a passive panel.
    """

    def __init__(
        self,
        config: Config,
        matcher: MatchedFilter,
        solver: Solver,
        clear: Callable[[Pilots, Fit], Fit],
    ) -> None:
        self._matcher, self._solver, self._clear = matcher, solver, clear
        self._panels, layout = len(config.panels), config.layout
        self._focused = [panel.steady_share > _FOCUSED_SHARE for panel in solver.panels]
        self._longest_rad = math.tau * layout.longest_excess_m / layout.range_wrap_m

    def find(self, pilots: Pilots, fit: Fit | None = None) -> Fit | None:
        """Add the lines of sight that `fit` lacks. None if the grid has no ray at all."""
        model = fit.model if fit else Model.bare(Rays.none(self._panels), first_noise(pilots))
        missing = [int(kind) + UNCODED for kind in np.flatnonzero(model.rays.sights == ABSENT)]
        cleared = model.has_dmc
        while missing:
            profiles = self._matcher.profiles(fit.residual if fit else pilots.values, model.noise)
            proposals = self._propose(pilots, profiles, model.rays, missing, cleared)
            if not proposals:
                break
            proposal = max(proposals, key=lambda candidate: candidate.energy)
            proposal = self._coded_instead(pilots, model, proposal, proposals) or proposal
            if fit and proposal.panel not in missing:
                fit, cleared = self._clear(pilots, fit), True
            else:
                fit = self._adding(pilots, model, _along_with(proposal, proposals), missing) or fit
            model = fit.model if fit else model
        return fit

    def _coded_instead(
        self, pilots: Pilots, model: Model, best: _Candidate, proposals: list[_Candidate]
    ) -> _Candidate | None:
        """The best-fitting of an uncoded `best` and its coded look-alikes; None if it has none.

        Tightly focused beams hardly differ, so the panel's path looks uncoded, and the direction
        table is too coarse to tell.
        """
        close = [best] + [
            other
            for other in proposals
            if best.panel == UNCODED != other.panel
            and self._focused[other.panel]
            and other.energy > COARSE_SHARE * best.energy
        ]

        def cost(candidate: _Candidate) -> float:
            start = model.with_rays(model.rays.adding(candidate.shape, candidate.panel))
            return self._solver.fit(pilots, start, _ROUGH_ITERATIONS, free_response=False).cost

        return min(close, key=cost) if len(close) > 1 else None

    def _adding(
        self, pilots: Pilots, model: Model, proposals: list[_Candidate], missing: list[int]
    ) -> Fit | None:
        """Fit these rays too, and take them off `missing`. None if the first is not detected."""
        rays = model.rays
        for proposal in proposals:
            missing.remove(proposal.panel)
            rays = rays.adding(proposal.shape, proposal.panel)
        grown = self._solver.fit(
            pilots, model.with_rays(rays), _ROUGH_ITERATIONS, free_response=model.has_dmc
        )
        there = grown.evidence[-len(proposals)] > proposals[0].threshold and math.isfinite(
            grown.cost
        )
        return grown if there else None

    def _propose(
        self, pilots: Pilots, profiles: Profiles, rays: Rays, missing: list[int], cleared: bool
    ) -> list[_Candidate]:
        """The rays that are worth a fit."""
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
        found = [_Candidate(*plain, thresholds[own], math.inf)] * competes

        # A table is costly, so it is kept for a delay that holds more than noise and the uncoded
        # ray would.
        totals, symbols = profiles.totals.copy(), profiles.symbols
        for _ in range(_DELAYS_TRIED if rays.panels.max(initial=UNCODED) > UNCODED else 1):
            column = int(totals.argmax())
            claimed = (
                1.02 * plain.energy * (column == own and bool(found) and not any(self._focused))
            )
            if totals[column] - claimed > symbols + 4 * math.sqrt(symbols):
                for panel in (kind for kind in missing if kind != UNCODED):
                    coded = matcher.coded(pilots, profiles, column, panel)
                    clutter = max((totals[column] - coded.energy) / symbols, 1.0)
                    found.append(_Candidate(*coded, matcher.threshold(pilots, panel), clutter))
            if any(candidate.is_clear for candidate in found):
                break
            totals[matcher.gaps_rad(matcher.delays_rad[column]) < matcher.cell_rad] = 0
        return [one for one in found if one.energy > COARSE_SHARE * one.threshold]
