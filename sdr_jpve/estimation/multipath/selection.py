"""Model selection: whether a fit needs echoes and DMCs, and the order in which they are tried."""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.multipath.dense import DMC_EVIDENCE
from sdr_jpve.estimation.multipath.first_arrival import with_first_rays
from sdr_jpve.estimation.multipath.specular import ITERATIONS, SpecularEchoes
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.solver.noise import reweigh
from sdr_jpve.estimation.solver.quality import assess
from sdr_jpve.estimation.solver.solver import MAX_ITERATIONS, Solver
from sdr_jpve.estimation.solver.state import ABSENT, Fit, Model, Pilots
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.physics.ray import UNCODED

_FALSE_ALARM = 1e-6  # that noise, at one delay, or an ordinary response, looks like echoes
_FALSE_RESPONSE = 0.01  # that noise makes a flat response look like a filter
_WORTH_A_RESPONSE = 0.1  # that noise makes one seem worth fitting
_FALSE_HINT = 1e-3  # that noise looks like errors of the elements
_TURNS_FOR_UNCODED = 9
_MOST_REFRESHES = 3


class MultipathModel:
    """Decides whether a fit needs echoes and DMCs, and keeps them up to date."""

    def __init__(
        self,
        config: Config,
        matcher: MatchedFilter,
        solver: Solver,
        unresolved: Sequence[UnresolvedEcho],
    ) -> None:
        self._matcher, self._solver = matcher, solver
        self._specular = SpecularEchoes(config, matcher, solver, unresolved)
        self._dense = self._specular.dense

    def load_kernels(self, fit: Fit) -> None:
        """Compile or load the kernels. Any fit will do."""
        self._specular.load_kernels(fit)

    def is_absent(self, pilots: Pilots, fit: Fit) -> bool:
        """Whether there is no multipath: no DMC, an ordinary response, and only noise left."""
        response = fit.model.radios.response
        strange = np.vdot(response, response) > chi_square_limit(response.size, _FALSE_ALARM)
        if fit.model.has_dmc or strange:
            return False
        profiles = self._matcher.profiles(fit.residual, fit.model.noise)
        level = max(fit.cost / profiles.symbols / fit.residual.shape[1], 1.0)
        if 2 * profiles.totals.max() > level * chi_square_limit(2 * profiles.symbols, _FALSE_ALARM):
            return False
        threshold = self._matcher.threshold(pilots, UNCODED)
        return self._matcher.strongest_tone(pilots, profiles) < level * threshold

    def in_free_space(self, pilots: Pilots, fit: Fit) -> Fit:
        """The fit at the noise that it leaves, and with a flat response unless the grid shows one.

        A free response can mimic a weak path that lies a few resolution cells from a strong one.
        """
        if _is_plain(fit := self.reweigh(pilots, fit)):
            return fit
        flat = self._solver.fit(pilots, fit.model.with_flat_response(), free_response=False)
        limit = chi_square_limit(fit.model.radios.response.size, _FALSE_RESPONSE)
        shown = 2 * (flat.cost - fit.cost) > limit
        return fit if shown or not flat.converged else flat

    def with_element_errors(self, pilots: Pilots, fit: Fit) -> Fit:
        """Add a coded DMC for the elements' errors, if a received grid without a DMC hints at them.

        Every real panel has errors. Focused beams show little of them, and yet are turned by them.
        """
        if fit.model.has_dmc or not pilots.from_samples:
            return fit
        freedom = 2 * int(pilots.usable.sum())
        chi_square = assess(fit, fit.rays.sights).misfit * freedom
        if not chi_square > chi_square_limit(freedom, _FALSE_HINT):
            return fit
        dmc = self._dense.coded(pilots, fit, expected=True)
        if dmc.anchor == ABSENT:
            return fit
        return self._solver.fit(pilots, fit.model._replace(coded=dmc), ITERATIONS)

    def converge(self, pilots: Pilots, start: Fit) -> Fit:
        """Refine a start in full, and drop any echo that does not hold.

        One that has converged stands, if it needs neither echoes nor a response. That is not
        tried for a received grid, which has passed through a radio's filters.
        """
        if _is_plain(start) and not pilots.from_samples:
            limit = chi_square_limit(start.model.radios.response.size, _WORTH_A_RESPONSE)
            if self._solver.response_score(pilots, start) < limit:
                return start
        return self._specular.fit(pilots, start.model, MAX_ITERATIONS)

    def of_direct_path(self, pilots: Pilots, fit: Fit) -> Fit:
        """Explain the direct path's echoes alone, before the panels are known."""
        return self._specular.grow(pilots, self._specular.with_uncoded_dmc(pilots, fit), [UNCODED])

    def explain(self, pilots: Pilots, fit: Fit) -> Fit:
        """The likeliest model that has the fit's lines of sight, or earlier ones."""
        if not fit.model.has_dmc:
            # Without a DMC, the response has taken what it could of the echoes.
            model = fit.model.with_flat_response()
            fit = self._solver.fit(pilots, model, ITERATIONS, free_response=False)
            fit = self._specular.with_uncoded_dmc(pilots, fit)
        fit, panels = self.refresh(pilots, fit), range(len(self._solver.panels))
        fit = self._grown(pilots, self._grown(pilots, fit, panels), [UNCODED])
        # The new DMCs may show echoes that the old ones hid.
        fit = self._grown(pilots, fit, panels, self._specular.with_unresolved_echoes(pilots, fit))
        if not fit.model.has_dmc or fit.rays.has_coded_echo:
            return fit
        # A DMC and the response can stand in for each other, so the simpler account is tried.
        plain = self._solver.fit(pilots, fit.model.without_dmc(), ITERATIONS)
        return (
            plain
            if plain.converged and plain.neg_log_likelihood < fit.neg_log_likelihood + DMC_EVIDENCE
            else fit
        )

    def _grown(
        self, pilots: Pilots, fit: Fit, kinds: Sequence[int], start: Fit | None = None
    ) -> Fit:
        """With more echoes of some kinds, from `start` or the fit; and with new DMCs, if any."""
        grown = self._specular.grow(pilots, start or fit, kinds)
        return fit if grown is fit else self.refresh(pilots, grown)

    def refresh(self, pilots: Pilots, fit: Fit, iterations: int = ITERATIONS) -> Fit:
        """Fit again with both DMCs estimated anew, and with the first rays as lines of sight."""
        for _ in range(_MOST_REFRESHES):
            model = fit.model._replace(coded=self._dense.coded(pilots, fit))
            model = model._replace(uncoded=self._dense.uncoded(fit._replace(model=model)))
            fit = self._specular.fit(pilots, model.with_rays(with_first_rays(fit)), iterations)
            # If not, the DMCs must take what a lost echo held, or follow another line of sight.
            same_sights = np.array_equal(with_first_rays(fit).sights, fit.rays.sights)
            if same_sights and len(fit.gains) == len(model.rays.panels):
                break
        return fit

    def reweigh(self, pilots: Pilots, fit: Fit) -> Fit:
        """Fit again for as long as the residual shows another noise than was assumed."""

        def refit(before: Fit, model: Model) -> Fit:
            if not model.has_dmc:
                return self._solver.fit(pilots, model)
            # The DMCs are in units of the noise, so they are found again too.
            gain = model.noise.symbol_weights.sum() / before.model.noise.symbol_weights.sum()
            return self.refresh(
                pilots, before._replace(model=model, energies=before.energies * gain)
            )

        return reweigh(pilots, fit, refit)

    def renew(self, pilots: Pilots, fit: Fit, turn: int) -> Fit:
        """Try one more echo, of each panel in its `turn`. The direct path's change more slowly."""
        kind = turn % len(self._solver.panels) if turn % _TURNS_FOR_UNCODED else UNCODED
        if (grown := self._specular.grow(pilots, fit, [kind], rounds=1)) is fit:
            return fit
        return self._specular.fit(pilots, grown.model, 1)  # with no echo held


def _is_plain(fit: Fit) -> bool:
    """Whether it has converged with only lines of sight, and a flat response."""
    model = fit.model
    return fit.converged and not (model.has_dmc or fit.rays.echoes or model.radios.response.any())
