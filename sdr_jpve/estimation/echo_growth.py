"""Adding echoes to a fit one by one, and dropping those that do not hold."""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.sights import cells_apart, with_first_rays
from sdr_jpve.estimation.solver.field_modes import CodeForms
from sdr_jpve.estimation.solver.fields import FieldEstimator
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, Fit, Model, Pilots, Rays, UncodedField
from sdr_jpve.estimation.starts.echo_search import EchoSearch
from sdr_jpve.estimation.starts.matching import COARSE_SHARE, Matcher, Proposal
from sdr_jpve.estimation.twins import Twins
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.ray import DELAY, UNCODED

_ECHO_EVIDENCE = 11.0  # the log-likelihood that an echo must gain, over leaving it in the field
# Uncoded rays need more where they could mimic a dense field, or where there is only noise.
_UNCODED_CAUTION, _MIMICKED_RATIO = 5.0, 0.2
_FADED_EVIDENCE = 5.0
_TWIN_EVIDENCE = 7.0  # less than another echo, since it is sought in one place only
# Two rays of one kind that are closer than this share a gain at random. A coded one may come closer
# as a twin, if it has more of the other's energy than an error of the model would.
_UNCODED_CELLS, _CODED_CELLS, _TWIN_CELLS, _TWIN_SHARE = 0.6, 0.35, 0.17, 0.01
_CLEAR_CELLS, _CLEAR_SHARE = 1.5, 0.02  # such an uncoded ray needs no field to be seen against
_LOOK_AHEAD = 3
_PATTERNS_PER_ECHO = 4  # with fewer, rays would fit anything
# An echo with less evidence, this far from a new ray, hardly moves for it, and is held meanwhile.
_FAINT_EVIDENCE, _UNMOVED_CELLS = 300.0, 1.5
_MOST_ROUNDS = 40
ITERATIONS = 4


class EchoGrowth:
    """Grows a fit for as long as that makes the grid more likely."""

    def __init__(
        self, config: Config, matcher: Matcher, solver: Solver, twins: Sequence[Twins]
    ) -> None:
        self._matcher, self._solver, self._twins = matcher, solver, twins
        self._search = EchoSearch(matcher, solver)
        codes = CodeForms(solver.panels, matcher.visible_conjugates)
        self.fields = FieldEstimator(config, solver, codes)
        self._most_uncoded = config.estimator.max_echoes
        self._most_coded = min(
            2 * config.estimator.max_echoes, config.num_patterns // _PATTERNS_PER_ECHO - 2
        )
        self._faintest = 10 ** (config.estimator.model_error_db / 10)

    def load_kernels(self, fit: Fit) -> None:
        """Compile or load them, with any fit."""
        self.fields.load_kernels()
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

    def with_uncoded_field(self, pilots: Pilots, fit: Fit) -> Fit:
        """The field starts at the direct path, so the rays that stand clear come first: one of
        them may be earlier than the strongest."""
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
        # Nothing may move yet: a strong field lets the panels' echoes drag the direct path away.
        model = fit.model._replace(uncoded=self.fields.uncoded(fit))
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
        """The fit with one more ray, and the field found again; None if that is no likelier."""
        if proposal.energy < COARSE_SHARE * _ECHO_EVIDENCE:
            return None
        gaps = cells_apart(fit.rays.shapes, proposal.shape, self._solver.reach(proposal.panel))
        unmoved = (fit.evidence < _FAINT_EVIDENCE) & (gaps > _UNMOVED_CELLS)
        held = [row for row in fit.rays.echoes if unmoved[row] and fit.model.has_field]
        if not (grown := self._adding(pilots, fit.model, proposal, held)):
            return None
        model = grown.model._replace(coded=self.fields.coded(pilots, grown))
        iterations = 1 if model.has_field else ITERATIONS
        held = held if len(grown.gains) > len(fit.gains) else []  # else the rows have changed
        grown = self._solver.fit(pilots, model, iterations, free_response=False, held_echoes=held)
        least = _ECHO_EVIDENCE
        if fit.model.coded.anchor == ABSENT and not fit.rays.has_coded_echo:
            least = self._matcher.threshold(pilots, proposal.panel)  # nothing suggests an echo yet
        likelier = min(fit.surprise - grown.surprise, grown.evidence[-1]) > least
        return grown if likelier and self._surviving_rays(grown).all() else None

    def with_twins(self, pilots: Pilots, fit: Fit) -> Fit:
        """Split any line of sight that is likelier two rays. No matched filter would find its twin,
        since the one ray has taken most of it."""
        for panel, twins in enumerate(self._twins):
            if self._most_coded <= 0 or not fit.model.has_field or fit.rays.sight(panel) == ABSENT:
                continue
            if rays := twins.likeliest(fit):
                split = self._solver.fit(pilots, fit.model.with_rays(rays), ITERATIONS)
                grown = self._with_last_ray(pilots, split)
                if grown and fit.surprise - grown.surprise > _TWIN_EVIDENCE:
                    fit = grown
        return fit

    def _with_uncoded_echoes(self, pilots: Pilots, fit: Fit) -> Fit | None:
        """The same for the direct path. Its field can hold a few strong rays whole, and shrinks
        only when most of them are out; so they are fitted without it, and several are tried."""
        ratio = fit.model.uncoded.diffuse.ratio
        caution = _UNCODED_CAUTION * (min(ratio / _MIMICKED_RATIO, 1.0) if ratio else 1.0)
        least = self._matcher.threshold(pilots, UNCODED) + caution
        sparse, bare = fit, UncodedField.none(*fit.residual.shape)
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
            sparse, model = grown, grown.model._replace(uncoded=self.fields.uncoded(grown))
            grown = self._solver.fit(pilots, model, ITERATIONS)
            likelier = min((fit.surprise - grown.surprise) / count, grown.evidence[-1]) > least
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
                as_twin = energies[row] > _TWIN_SHARE * energies[other]
                coded = _TWIN_CELLS if as_twin else _CODED_CELLS
                stays &= gap > (_UNCODED_CELLS if panels[row] == UNCODED else coded)
        kept[row] = stays
    return kept
