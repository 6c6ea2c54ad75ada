"""One grid in, one measurement out: a start, then the solver, then the tests."""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.initializers.direction_table import MAX_TABLE_CELLS
from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.initializers.search import MatchedSearch
from sdr_jpve.estimation.measurement.reporter import Reporter
from sdr_jpve.estimation.measurement.spectra import compute_spectra
from sdr_jpve.estimation.measurement.units import Offsets, to_vector
from sdr_jpve.estimation.multipath.selection import MultipathModel
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.preparation import prepare
from sdr_jpve.estimation.solver.leakage import Leakage
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import DIRECT, Fit, Model, Pilots, Radios, Rays
from sdr_jpve.estimation.validation.gain_steps import GainSteps
from sdr_jpve.estimation.validation.validator import Validator
from sdr_jpve.estimation.warm_start.follower import WarmStart
from sdr_jpve.estimation.warm_start.prediction import Previous
from sdr_jpve.model.air.codebook import is_vandermonde
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import Spectra
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.products import project, row_energies
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import SHAPE_SIZE, UNCODED, across_band
from sdr_jpve.model.records import Measurement, PilotGrid, Status

_FEW_PATTERNS = 32
_LEAST_STEADY_SHARE = 0.75  # of a frame, for it to be measured without the rest when its gain steps


class ChannelEstimator:
    """Measures the direct path and each panel's in pilot grids, among whatever echoes there are.

    A start, from the matched search or the paper's tensor method (`method`), goes to one
    maximum-likelihood solver. Received frames that follow closely start from the one before.
    """

    def __init__(self, config: Config) -> None:
        self._set_up(config, Panel.every(config))
        self._few_patterns = config.stepped and config.num_patterns < _FEW_PATTERNS
        self._short_sweeps: _ChangesOnly | None = None

    def _set_up(self, config: Config, panels: Sequence[Panel]) -> None:
        self._config = config
        self._kinds = range(UNCODED, len(panels))
        self._solver, self._matcher = Solver(config, panels), MatchedFilter(config, panels)
        unresolved = [UnresolvedEcho(self._solver, panel) for panel in range(len(panels))]
        self._echoes = MultipathModel(config, self._matcher, self._solver, unresolved)
        self._search = MatchedSearch(
            config, self._matcher, self._solver, self._echoes.of_direct_path
        )
        self._leakage = Leakage(config, self._solver)
        self._gain = GainSteps(self._matcher, self._solver, self._echoes)
        self._reporter = Reporter(config, self._solver, unresolved)
        self._validator = Validator(config, self._matcher, self._solver, self._leakage)
        self._warm_start = WarmStart(
            config, self._solver, self._echoes, self._leakage, self._validator, self._reporter
        )

        self.method = config.estimator.method
        if self.method == "auto":
            too_large = self._matcher.tables[0].cells > MAX_TABLE_CELLS
            self.method = "tensor" if too_large and is_vandermonde(config) else "search"
        if self.method == "tensor":
            from sdr_jpve.estimation.initializers.tensor.start import TensorStart

            self._tensor_start = TensorStart(config)

    def reset(self) -> None:
        """Forget the previous frame."""
        self._warm_start.restart(None)

    def load_kernels(self) -> None:
        """Compile or load now what a live stream would otherwise wait for."""
        shapes = np.zeros((1, SHAPE_SIZE))
        for panel in self._solver.panels:
            panel.steering(0.0, 0.0, 0.0)
            panel.across_symbols(shapes)
        self._solver.response(Radios.ideal(1))
        across_band(shapes[0], 1)
        project(*np.zeros((2, 1, 1), np.complex64))
        row_energies(np.zeros((1, 1), np.complex64), np.ones(1))
        if previous := self._warm_start.previous:
            self._echoes.load_kernels(previous.fit)
            self._warm_start.load_kernels(previous.pilots, previous.fit)

    def measure(self, grid: PilotGrid) -> Measurement:
        """The channel parameters of a grid. Its `status` says whether they can be used."""
        return self.measure_leading([grid])[0]

    def measure_leading(self, grids: Sequence[PilotGrid]) -> list[Measurement]:
        """`measure` for the first grid, and for as many more as are quicker measured with it."""
        return self._warm_start.follow_steadily(grids) or [self._measure(grids[0])]

    def _measure(self, grid: PilotGrid) -> Measurement:
        if isinstance(pilots := self._prepare(grid), Status):
            return self._nothing(grid, pilots)
        if self._few_patterns and grid.coherent:
            return self._measure_changes(pilots)
        if followed := self._warm_start.follow(pilots):
            return followed
        if self.method == "search":
            return self._finish(pilots, self._search.find(pilots))
        return self._finish(pilots, self._fit_start(pilots, self._tensor_start(pilots.values.T)))

    def _measure_changes(self, pilots: Pilots) -> Measurement:
        short = self._short_sweeps
        if short is None or not np.array_equal(short.usable, pilots.usable):
            short = self._short_sweeps = _ChangesOnly(self._config, pilots.usable)
        measurement = short.measure(pilots.grid)
        self._warm_start.restart(short._warm_start.previous)
        return measurement

    def refine(self, grid: PilotGrid, paths: Reals) -> Measurement:
        """Measure from a start of your own: the direct path and each panel's, as in `paths.py`."""
        if isinstance(pilots := self._prepare(grid), Status):
            return self._nothing(grid, pilots)
        return self._finish(pilots, self._fit_start(pilots, paths))

    def interpret(self, grid: PilotGrid, paths: Reals) -> Reals:
        """The measurement vector that such a start stands for."""
        shapes, _, sights = self._as_rays(paths)
        return to_vector(shapes, sights, 0.0, Offsets.of(grid), self._reporter.conversion)[0]

    def spectra(self) -> Spectra | None:
        """The delay profile and direction spectrum of the last grid in which a ray was found."""
        if (previous := self._warm_start.previous) is None:
            return None
        return compute_spectra(previous.fit, self._matcher.tables, self._config.layout)

    def _nothing(self, grid: PilotGrid, status: Status) -> Measurement:
        self.reset()
        return self._reporter.nothing(grid, status)

    def _prepare(self, grid: PilotGrid) -> Pilots | Status:
        return prepare(grid, self._config)

    def _as_rays(self, paths: Reals) -> Rays:
        shapes, count = np.array(paths, float, order="C"), len(self._kinds)
        if shapes.shape != (count, SHAPE_SIZE):
            raise InputError(f"the start is {shapes.shape}, but must be {(count, SHAPE_SIZE)}")
        return Rays(shapes, np.array(self._kinds), np.arange(count))

    def _fit_start(self, pilots: Pilots, paths: Reals) -> Fit | None:
        """Refine a start that assumes every line of sight, and drop those that are not there."""
        model = Model.bare(self._as_rays(paths), first_noise(pilots))
        fit = self._solver.fit(pilots, model, free_response=False)
        present = fit.evidence > [self._matcher.threshold(pilots, kind) for kind in self._kinds]
        if not present.any():
            return None
        if present.all():
            return fit
        return self._solver.fit(pilots, model.with_rays(fit.rays.keeping(present)))

    def _finish(self, raw: Pilots, fit: Fit | None) -> Measurement:
        """All that follows a start, whichever it was."""
        if fit is None:
            return self._nothing(raw.grid, Status.NO_SIGNAL)
        pilots, fit = self._leakage.remove(raw, self._echoes.converge(raw, fit.model))
        fit, decisive = self._validator.settle_directions(pilots, fit)
        gain_is_steady = True
        if not self._echoes.are_absent(pilots, fit):
            steady = self._gain.steady_symbols(pilots, fit) if raw.from_samples else raw.usable
            gain_is_steady = np.array_equal(steady, raw.usable)
            if not gain_is_steady and self._may_keep_only(steady, pilots, fit):
                rest = raw._replace(usable=steady)
                start = Model.bare(fit.rays, first_noise(rest))
                return self._finish(rest, self._solver.fit(rest, start))
            fit = self._seek_again(pilots, self._echoes.explain(pilots, fit))
            pilots, fit = self._leakage.remove(raw, fit)
            fit = self._echoes.reweigh(pilots, fit)
            fit, decisive = self._validator.settle_directions(pilots, fit)
        else:
            fit = self._echoes.flattened(pilots, self._echoes.reweigh(pilots, fit))
        fit = self._echoes.with_element_errors(pilots, fit)
        statuses = self._validator.statuses(pilots, fit, decisive)
        if not gain_is_steady:
            statuses[DIRECT + 1 :] = [Status.POOR_FIT] * len(decisive)
        measurement = self._reporter.measurement(pilots, fit, statuses)
        self._warm_start.restart(Previous(raw, fit, statuses), measurement)
        return measurement

    def _may_keep_only(self, symbols: Mask, pilots: Pilots, fit: Fit) -> bool:
        """A scan that is out of step fits another direction, but for the symbols at one end."""
        return symbols.mean() >= _LEAST_STEADY_SHARE and not any(
            self._validator.is_out_of_step(pilots, fit, panel) for panel in self._kinds[1:]
        )

    def _seek_again(self, pilots: Pilots, fit: Fit) -> Fit:
        """A weak line of sight can be lost among the others' echoes until those are explained."""
        found = np.array([self._validator.stands_out(pilots, fit, kind) for kind in self._kinds])
        if found.all() or not found[1:].any() or self._matcher.tables[0].cells > MAX_TABLE_CELLS:
            return fit
        rest = fit.model.with_rays(fit.rays.keeping(found[fit.rays.panels - UNCODED]))
        fit = self._echoes.refresh(pilots, self._solver.fit(pilots, rest, 1))
        grown = self._search.find(pilots, fit) or fit
        return fit if grown is fit else self._echoes.explain(pilots, grown)


class _ChangesOnly(ChannelEstimator):
    """For a network analyser's short sweep, in which a direct path cannot be told from the errors
    of a real panel. Whatever is the same in every `usable` pattern is taken off grid and codes."""

    def __init__(self, config: Config, usable: Mask) -> None:
        self._set_up(config, Panel.centred(config, usable))
        self.usable, self._few_patterns = usable, False

    def _prepare(self, grid: PilotGrid) -> Pilots | Status:
        if isinstance(pilots := super()._prepare(grid), Status):
            return pilots
        changes = pilots.values - pilots.values[pilots.usable].mean(0)
        # So few patterns cannot show each one's noise, or each subcarrier's. A beam's own echoes
        # would pass for it, and the beam that points at the terminal would count for least.
        return pilots._replace(values=changes * pilots.usable[:, None], even_noise=True)
