"""The choice among the initializers, and a rough fit from any of them."""

from collections.abc import Callable

import numpy as np

from sdr_jpve.estimation.initializers.direction_table import MAX_TABLE_CELLS
from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.initializers.search import MatchedSearch
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Fit, Model, Pilots, Rays
from sdr_jpve.model.air.codebook import is_vandermonde
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.ray import SHAPE_SIZE, UNCODED


class Initializer:
    """Finds the lines of sight by the configured `method`, "search" or "tensor".

    `clear` explains the direct path's echoes, as in `MatchedSearch`.
    """

    def __init__(
        self,
        config: Config,
        matcher: MatchedFilter,
        solver: Solver,
        clear: Callable[[Pilots, Fit], Fit],
    ) -> None:
        self._matcher, self._solver = matcher, solver
        self._kinds = range(UNCODED, len(solver.panels))
        self.search = MatchedSearch(config, matcher, solver, clear)
        self.can_search = matcher.tables[0].cells <= MAX_TABLE_CELLS
        self.method = config.estimator.method
        if self.method == "auto":
            self.method = "tensor" if is_vandermonde(config) and not self.can_search else "search"
        if self.method == "tensor":
            from sdr_jpve.estimation.initializers.tensor.start import TensorStart

            self._tensor_start = TensorStart(config)

    def find(self, pilots: Pilots) -> Fit | None:
        """A rough fit of the lines of sight that are there. None if there is none."""
        if self.method == "search":
            return self.search.find(pilots)
        return self.from_paths(pilots, self._tensor_start(pilots.values.T))

    def from_paths(self, pilots: Pilots, paths: Reals) -> Fit | None:
        """The same from a start (1 + P, 5) that assumes every line of sight."""
        model = Model.bare(self.as_rays(paths), first_noise(pilots))
        fit = self._solver.fit(pilots, model, free_response=False)
        present = fit.evidence > [self._matcher.threshold(pilots, kind) for kind in self._kinds]
        if not present.any():
            return None
        if present.all():
            return fit
        return self._solver.fit(pilots, model.with_rays(fit.rays.keeping(present)))

    def as_rays(self, paths: Reals) -> Rays:
        """A start (1 + P, 5) as the solver takes it."""
        shapes, count = np.array(paths, float, order="C"), len(self._kinds)
        if shapes.shape != (count, SHAPE_SIZE):
            raise InputError(f"the start is {shapes.shape}, but must be {(count, SHAPE_SIZE)}")
        return Rays(shapes, np.array(self._kinds), np.arange(count))
