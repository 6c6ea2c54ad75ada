"""Adds specular echoes to a fit one by one, and drops those that fade or merge with another ray."""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.initializers.matched_filter import COARSE_SHARE, MatchedFilter, Proposal
from sdr_jpve.estimation.multipath.dense import DenseMultipath
from sdr_jpve.estimation.multipath.dense_modes import CodeForms
from sdr_jpve.estimation.multipath.first_arrival import with_first_rays
from sdr_jpve.estimation.multipath.specular_search import SpecularSearch
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.solver.resolution import cells_apart
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, Fit, Model, Pilots, Rays, UncodedDmc
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.ray import DELAY, UNCODED

_ECHO_EVIDENCE = 11.0  # the log-likelihood that an echo must gain, over leaving it in the DMC
# Uncoded rays need more where they could mimic a DMC, or where there is only noise.
_UNCODED_CAUTION, _MIMICKED_RATIO = 5.0, 0.2
_FADED_EVIDENCE = 5.0
_UNRESOLVED_EVIDENCE = 7.0  # less than another echo, since it is sought in one place only
# Two rays of one kind that are closer than this divide their gain at random. A coded echo may come
# closer, if it has more of the other ray's energy than an error of the model would.
_UNCODED_CELLS, _CODED_CELLS, _UNRESOLVED_CELLS, _UNRESOLVED_SHARE = 0.6, 0.35, 0.17, 0.01
_CLEAR_CELLS, _CLEAR_SHARE = 1.5, 0.02  # such an uncoded ray needs no DMC to be seen against
_LOOK_AHEAD = 3
_PATTERNS_PER_ECHO = 4  # with fewer, rays would fit anything
# An echo with less evidence, this far from a new ray, hardly moves for it, and is held meanwhile.
_FAINT_EVIDENCE, _UNMOVED_CELLS = 300.0, 1.5
_MOST_ROUNDS = 40
ITERATIONS = 4


class SpecularEchoes:
    """Grows a fit for as long as that makes the grid more likely."""

    def __init__(
        self,
        config: Config,
        matcher: MatchedFilter,
        solver: Solver,
        unresolved: Sequence[UnresolvedEcho],
    ) -> None:
        self._matcher, self._solver, self._unresolved = matcher, solver, unresolved
        self._search = SpecularSearch(matcher, solver)
        codes = CodeForms(solver.panels, matcher.visible_conjugates)
        self.dense = DenseMultipath(config, solver, codes)
        self._most_uncoded = config.estimator.max_echoes
        self._most_coded = min(
            2 * config.estimator.max_echoes, config.num_patterns // _PATTERNS_PER_ECHO - 2
        )
        self._faintest = 10 ** (config.estimator.model_error_db / 10)

    def load_kernels(self, fit: Fit) -> None:
        """Compile or load the kernels. Any fit will do."""
        self.dense.load_kernels()
        self._surviving_rays(fit)
        cells_apart(fit.rays.shapes, fit.rays.shapes[0], self._solver.reach(UNCODED))

    def fit(self, pilots: Pilots, model: Model, iterations: int = ITERATIONS) -> Fit:
        """Refine a model, and drop any echo that fades or runs into another ray."""
        fit = self._solver.fit(pilots, model, iterations)
        while not (kept := self._surviving_rays(fit)).all():
            model = model.with_rays(model.rays.keeping(kept))
            fit = self._solver.fit(pilots, model, iterations)
        return fit

    def _surviving_rays(self, fit: Fit) -> Mask:
        reach = self._solver.reach(fit.rays.panels)
        return _surviving(fit.rays, fit.energies, fit.evidence, reach, self._faintest)

    def with_uncoded_dmc(self, pilots: Pilots, fit: Fit) -> Fit:
        """The fit with the direct path's DMC, after adding the uncoded rays that stand clear.

        Those come first because the DMC starts at the direct path, and one of them may be earlier
        than the strongest.
        """
        matcher = self._matcher
        while fit.rays.sight(UNCODED) != ABSENT and len(fit.rays.echoes) < self._most_uncoded:
            known = fit.rays.panels == UNCODED
            gaps_rad = np.min([matcher.gaps_rad(d) for d in fit.rays.shapes[known, DELAY]], axis=0)
            profiles = matcher.profiles(fit.residual, fit.model.noise)
            found = matcher.uncoded(
                pilots, profiles, 1.0 * (gaps_rad > _CLEAR_CELLS * matcher.cell_rad)
            )
            least = max(
                _CLEAR_SHARE * fit.energies[known].max(), matcher.threshold(pilots, UNCODED)
            )
            # An echo that carries a code spreads over the Dopplers, and holds more than any one.
            total = (
                profiles.totals[matcher.gaps_rad(found.shape[DELAY]).argmin()] - profiles.symbols
            )
            if found.energy < max(least, total / 2):
                break
            model = fit.model.with_rays(fit.rays.adding(found.shape, UNCODED))
            grown = self._solver.fit(pilots, model, ITERATIONS, free_response=False)
            if not self._surviving_rays(grown).all():
                break
            fit = grown._replace(model=grown.model.with_rays(with_first_rays(grown)))
        # Nothing may move yet: a strong DMC lets the panels' echoes drag the direct path away.
        model = fit.model._replace(uncoded=self.dense.uncoded(fit))
        return self._solver.fit(pilots, model, 1)._replace(model=model)

    def grow(
        self, pilots: Pilots, fit: Fit, kinds: Sequence[int], rounds: int = _MOST_ROUNDS
    ) -> Fit:
        """Add echoes of some kinds, the strongest first, until each kind has had one refused."""
        kinds = [kind for kind in kinds if fit.rays.sight(kind) != ABSENT]
        for _ in range(rounds):
            coded = np.sum(fit.rays.panels[fit.rays.echoes] != UNCODED)
            if not kinds or (coded >= self._most_coded and kinds != [UNCODED]):
                break
            if kinds == [UNCODED]:
                kind, grown = UNCODED, self._with_uncoded_echoes(pilots, fit)
            else:
                proposal = self._search.coded(pilots, fit, kinds)
                kind, grown = proposal.panel, self._with_coded_echo(pilots, fit, proposal)
            if grown:
                fit = grown
            else:
                kinds.remove(kind)
        return fit

    def _with_coded_echo(self, pilots: Pilots, fit: Fit, proposal: Proposal) -> Fit | None:
        """The fit with one more ray, and the DMC found again; None if that is no likelier."""
        if proposal.energy < COARSE_SHARE * _ECHO_EVIDENCE:
            return None
        gaps = cells_apart(fit.rays.shapes, proposal.shape, self._solver.reach(proposal.panel))
        unmoved = (fit.evidence < _FAINT_EVIDENCE) & (gaps > _UNMOVED_CELLS)
        held = [row for row in fit.rays.echoes if unmoved[row] and fit.model.has_dmc]
        if not (grown := self._adding(pilots, fit.model, proposal, held)):
            return None
        model = grown.model._replace(coded=self.dense.coded(pilots, grown))
        iterations = 1 if model.has_dmc else ITERATIONS
        held = held if len(grown.gains) > len(fit.gains) else []  # else the rows have changed
        grown = self._solver.fit(pilots, model, iterations, free_response=False, held_echoes=held)
        least = _ECHO_EVIDENCE
        if fit.model.coded.anchor == ABSENT and not fit.rays.has_coded_echo:
            least = self._matcher.threshold(pilots, proposal.panel)  # nothing suggests an echo yet
        likelier = (
            min(fit.neg_log_likelihood - grown.neg_log_likelihood, grown.evidence[-1]) > least
        )
        return grown if likelier and self._surviving_rays(grown).all() else None

    def with_unresolved_echoes(self, pilots: Pilots, fit: Fit) -> Fit:
        """Split any panel's line of sight that is likelier to be two rays.

        No matched filter would find the second, since the single ray has absorbed most of it.
        """
        for panel, unresolved in enumerate(self._unresolved):
            if self._most_coded <= 0 or not fit.model.has_dmc or fit.rays.sight(panel) == ABSENT:
                continue
            if rays := unresolved.likeliest(fit):
                split = self._solver.fit(pilots, fit.model.with_rays(rays), ITERATIONS)
                grown = self._with_last_ray(pilots, split)
                if (
                    grown
                    and fit.neg_log_likelihood - grown.neg_log_likelihood > _UNRESOLVED_EVIDENCE
                ):
                    fit = grown
        return fit

    def _with_uncoded_echoes(self, pilots: Pilots, fit: Fit) -> Fit | None:
        """The fit with a few more uncoded echoes; None if that is no likelier.

        The direct path's DMC can hold a few strong rays whole, and shrinks only when most of them
        are out. So they are fitted without it, and several are tried.
        """
        ratio = fit.model.uncoded.diffuse.ratio
        caution = _UNCODED_CAUTION * (min(ratio / _MIMICKED_RATIO, 1.0) if ratio else 1.0)
        least = self._matcher.threshold(pilots, UNCODED) + caution
        sparse, bare = fit, UncodedDmc.none(*fit.residual.shape)
        for count in range(1, _LOOK_AHEAD + 1):
            proposal = self._search.uncoded(pilots, sparse)
            model = sparse.model._replace(uncoded=bare)
            full = np.sum(model.rays.panels == UNCODED) > self._most_uncoded
            if (
                full
                or proposal.energy < least
                or not (grown := self._adding(pilots, model, proposal))
            ):
                return None
            sparse, model = grown, grown.model._replace(uncoded=self.dense.uncoded(grown))
            grown = self._solver.fit(pilots, model, ITERATIONS)
            likelier = (
                min((fit.neg_log_likelihood - grown.neg_log_likelihood) / count, grown.evidence[-1])
                > least
            )
            if likelier and self._surviving_rays(grown).all():
                return grown
        return None

    def _adding(
        self, pilots: Pilots, model: Model, proposal: Proposal, held: Sequence[int] = ()
    ) -> Fit | None:
        """With one more ray, if it stays a ray of its own."""
        model = model.with_rays(model.rays.adding(proposal.shape, proposal.panel))
        iterations = ITERATIONS if proposal.panel == UNCODED else ITERATIONS // 2
        grown = self._solver.fit(pilots, model, iterations, free_response=False, held_echoes=held)
        return self._with_last_ray(pilots, grown)

    def _with_last_ray(self, pilots: Pilots, fit: Fit) -> Fit | None:
        """The fit without the echoes that stood in for its last ray; None if that one fails."""
        kept = self._surviving_rays(fit)
        if kept[-1] and not kept.all():
            model = fit.model.with_rays(fit.rays.keeping(kept))
            fit = self._solver.fit(pilots, model, ITERATIONS // 2, free_response=False)
            kept = self._surviving_rays(fit)
        return fit._replace(model=fit.model.with_rays(with_first_rays(fit))) if kept.all() else None


@brief_kernel
def _surviving(rays: Rays, energies: Reals, evidence: Reals, reach: Reals, faintest: float) -> Mask:
    """(R,) which rays are strong enough, and apart from those that stay. The newest go first."""
    shapes, panels, sights = rays
    kept = np.ones(len(energies), np.bool_)
    for row in range(len(kept) - 1, -1, -1):
        sight = sights[panels[row] - UNCODED]
        if row == sight:
            continue
        stays = energies[row] > faintest * energies[sight] and evidence[row] > _FADED_EVIDENCE
        for other, gap in enumerate(cells_apart(shapes, shapes[row], reach[row])):
            if other != row and kept[other] and panels[other] == panels[row]:
                comparable = energies[row] > _UNRESOLVED_SHARE * energies[other]
                coded = _UNRESOLVED_CELLS if comparable else _CODED_CELLS
                stays &= gap > (_UNCODED_CELLS if panels[row] == UNCODED else coded)
        kept[row] = stays
    return kept
