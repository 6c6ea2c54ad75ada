"""Step 2: the refinements that the solver cannot reach by small steps.

They choose between the narrowband and wideband models, take off the leakage between subcarriers,
and try each panel's other directions (`validation/ambiguity.py`). The last two run again once
step 3 has modelled the multipath.
"""

from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.solver.leakage import Leakage
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Fit, Pilots
from sdr_jpve.estimation.validation.ambiguity import AmbiguityTest

# Squint that is left out biases a ray by its energy in one symbol. That matters from this share of
# the noise, and it can be seen from this share of all else that the fit leaves at that delay.
_SQUINT_OVER_NOISE, _SQUINT_OVER_MISFIT = 0.15, 0.02


class Refined(NamedTuple):
    """A fit at the global maximum of the likelihood, as far as that can be found."""

    pilots: Pilots  # without the leakage between subcarriers
    fit: Fit
    decisive: list[bool]  # (P,) whether no other direction fits a panel nearly as well


class Refiner:
    """Improves a fit that the solver has already taken to a local maximum."""

    def __init__(self, matcher: MatchedFilter, solver: Solver, leakage: Leakage) -> None:
        self._solver, self._leakage = solver, leakage
        self._ambiguity = AmbiguityTest(matcher, solver)

    def refine(self, raw: Pilots, fit: Fit) -> Refined:
        """Take off the leakage that a fit predicts, and try each panel's other directions."""
        pilots, fit = self._leakage.remove(raw, fit)
        decisive = [True] * len(self._solver.panels)
        for panel in range(len(decisive)):
            if fit.rays.sight(panel) != ABSENT:
                fit, decisive[panel] = self._ambiguity.directions(pilots, fit, panel)
        return Refined(pilots, fit, decisive)

    def with_squint(self, pilots: Pilots, fit: Fit) -> tuple[Pilots, Fit]:
        """The wideband model in place of the narrowband one, if it matters and is likelier."""
        rows = enumerate(fit.rays.sights[DIRECT + 1 :].tolist())
        if not any(self._squint_matters(fit, panel, row) for panel, row in rows if row != ABSENT):
            return pilots, fit
        wideband = pilots._replace(squint=True)
        other = self._solver.fit(wideband, fit.model)
        likelier = other.neg_log_likelihood < fit.neg_log_likelihood
        return (wideband, other) if likelier else (pilots, fit)

    def _squint_matters(self, fit: Fit, panel: int, row: int) -> bool:
        symbol_weights, band_weights = fit.model.noise
        missed = self._solver.squint.energy_share(panel, fit.rays.shapes[row]) * fit.energies[row]
        excess = missed - _SQUINT_OVER_NOISE * np.count_nonzero(symbol_weights)
        if excess < 0:
            return False
        changes = (left := fit.left_at(row)) - left.mean()  # a steady echo hides nothing
        misfit = band_weights.sum() * symbol_weights @ abs(changes) ** 2
        return bool(excess > _SQUINT_OVER_MISFIT * misfit)
