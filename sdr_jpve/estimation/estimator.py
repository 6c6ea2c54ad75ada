"""One grid in, one measurement out, in four steps.

1. **Initialize** (`initializers/`): find each line of sight roughly.
2. **Refine** (`refinement.py`, on `solver/`): move them to the maximum of the likelihood, take
   off the leakage between subcarriers, and try each panel's other directions.
3. **Model the multipath** (`multipath/`): if more than noise is left, add echoes and dense
   multipath to the model, and refine that.
4. **Validate** (`validation/`): give each line of sight its status.

Before these, `preparation.py` checks and scales the grid. After them, `measurement/` converts the
fit to SI units. A frame that closely follows another skips most of this, and starts from that one's
fit (`warm_start/`).
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import islice

import numpy as np

from sdr_jpve.estimation.initializers.initializer import Initializer
from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.measurement.reporter import Reporter
from sdr_jpve.estimation.measurement.spectra import compute_spectra
from sdr_jpve.estimation.measurement.units import Offsets, to_vector
from sdr_jpve.estimation.multipath.selection import MultipathModel
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.preparation import prepare
from sdr_jpve.estimation.refinement import Refiner
from sdr_jpve.estimation.solver.leakage import Leakage
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Fit, Model, Pilots, Radios
from sdr_jpve.estimation.validation.validator import Validator
from sdr_jpve.estimation.warm_start.follower import WarmStart
from sdr_jpve.estimation.warm_start.fresh_start import FreshStart
from sdr_jpve.estimation.warm_start.prediction import WITHIN_S, Previous
from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Spectra
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.products import project, row_energies
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import SHAPE_SIZE, UNCODED, across_band
from sdr_jpve.model.records import Measurement, PilotGrid, Status

_FEW_PATTERNS = 32


class ChannelEstimator:
    """Measures the direct path and each panel's in pilot grids, among whatever echoes there are.

    A start, from the matched search or the paper's tensor method (`method`), goes to one
    maximum-likelihood solver. Received frames that follow closely start from the one before.
    """

    @one_blas_thread()
    def __init__(self, config: Config) -> None:
        self._set_up(config, Panel.every(config))
        self._few_patterns = config.stepped and config.num_patterns < _FEW_PATTERNS
        self._short_sweeps: _ChangesOnly | None = None

    def measure(self, grid: PilotGrid) -> Measurement:
        """The channel parameters of a grid. Its `status` says whether they can be used."""
        return self.measure_leading([grid])[0]

    @one_blas_thread()
    def measure_leading(self, grids: Sequence[PilotGrid]) -> list[Measurement]:
        """`measure` for the first grid, and for as many more as are quicker measured with it."""
        warm_start = self._warm_start
        if warm_start.previous and warm_start.previous.frames_followed == self._fresh_start.due:
            warm_start.restart(self._fresh_start.take())
        measurements = warm_start.follow_steadily(grids) or [self._measure(grids[0])]
        if warm_start.previous:
            self._fresh_start.watch(list(islice(grids, len(measurements))), warm_start.previous)
        return measurements

    @one_blas_thread()
    def refine(self, grid: PilotGrid, paths: Reals) -> Measurement:
        """Measure from a start of your own: the direct path and each panel's, as in `paths.py`."""
        if isinstance(pilots := self._prepare(grid), Status):
            return self._nothing(grid, pilots)
        return self._estimate(pilots, self._initializer.from_paths(pilots, paths))

    def _measure(self, grid: PilotGrid) -> Measurement:
        if isinstance(pilots := self._prepare(grid), Status):
            return self._nothing(grid, pilots)
        if self._few_patterns and grid.coherent:
            return self._measure_changes(pilots)
        followed = self._warm_start.follow(pilots)
        return followed or self._estimate(pilots, self._initializer.find(pilots))

    def _estimate(self, raw: Pilots, start: Fit | None) -> Measurement:
        """Steps 2 to 4, which are the same from any start."""
        if start is None:
            return self._nothing(raw.grid, Status.NO_SIGNAL)
        raw, fit = self._refiner.with_squint(raw, self._multipath.converge(raw, start))
        pilots, fit, decisive = self._refiner.refine(raw, fit)

        if self._multipath.is_absent(pilots, fit):
            fit = self._multipath.in_free_space(pilots, fit)
        elif (steady := self._validator.part_with_one_gain(pilots, fit)) is not None:
            return self._estimate_part(raw, fit, steady)
        else:
            fit = self._with_hidden_sights(pilots, self._multipath.explain(pilots, fit))
            pilots, fit, decisive = self._refiner.refine(raw, self._multipath.reweigh(pilots, fit))
        fit = self._multipath.with_element_errors(pilots, fit)

        statuses = self._validator.statuses(pilots, fit, decisive)
        return self._report(pilots, Previous(raw, fit, statuses))

    def _estimate_part(self, raw: Pilots, fit: Fit, symbols: Mask) -> Measurement:
        """Measure a frame whose gain steps from these `symbols` (G,), or refuse it if none."""
        if not symbols.any():
            statuses = self._validator.refusals(raw, fit)
            return self._report(raw, Previous(raw, fit, statuses))
        part = raw._replace(usable=symbols)
        return self._estimate(part, self._solver.fit(part, Model.bare(fit.rays, first_noise(part))))

    def _with_hidden_sights(self, pilots: Pilots, fit: Fit) -> Fit:
        """Search again for missing lines of sight, which the others' echoes may have hidden."""
        found = self._validator.detected(pilots, fit)
        if found.all() or not found[1:].any() or not self._initializer.can_search:
            return fit
        rest = fit.model.with_rays(fit.rays.keeping(found[fit.rays.panels - UNCODED]))
        fit = self._multipath.refresh(pilots, self._solver.fit(pilots, rest, 1))
        grown = self._initializer.search.find(pilots, fit) or fit
        return fit if grown is fit else self._multipath.explain(pilots, grown)

    def _measure_changes(self, pilots: Pilots) -> Measurement:
        """Measure a network analyser's short sweep from what changes between its patterns."""
        short = self._short_sweeps
        if short is None or not np.array_equal(short.usable, pilots.usable):
            short = self._short_sweeps = _ChangesOnly(self._config, pilots.usable)
        measurement = short.measure(pilots.grid)
        self._warm_start.restart(short._warm_start.previous)
        return measurement

    def _prepare(self, grid: PilotGrid) -> Pilots | Status:
        return prepare(grid, self._config)

    def _report(self, pilots: Pilots, frame: Previous) -> Measurement:
        measurement = self._reporter.measurement(pilots, frame.fit, frame.statuses)
        self._warm_start.restart(frame, measurement)
        return measurement

    def _nothing(self, grid: PilotGrid, status: Status) -> Measurement:
        self.reset()
        return self._reporter.nothing(grid, status)

    def interpret(self, grid: PilotGrid, paths: Reals) -> Reals:
        """The measurement vector that `paths`, a start for `refine`, stands for."""
        shapes, _, sights = self._initializer.as_rays(paths)
        return to_vector(shapes, sights, 0.0, Offsets.of(grid), self._reporter.conversion)[0]

    def spectra(self) -> Spectra | None:
        """The delay profile and direction spectrum of the last grid in which a ray was found."""
        if (previous := self._warm_start.previous) is None:
            return None
        return compute_spectra(previous.fit, self._matcher.tables, self._config.layout)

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
            self._multipath.load_kernels(previous.fit)
            if self._config.waveform.frame_period_s <= WITHIN_S:
                self._warm_start.load_kernels(previous.pilots, previous.fit)

    def _set_up(
        self, config: Config, panels: Sequence[Panel], matcher: MatchedFilter | None = None
    ) -> None:
        self._config = config
        self._solver = solver = Solver(config, panels)
        self._matcher = matcher = matcher or MatchedFilter(config, panels)
        unresolved = [UnresolvedEcho(solver, panel) for panel in range(len(panels))]
        leakage = Leakage(config, solver)
        self._multipath = multipath = MultipathModel(config, matcher, solver, unresolved)
        self._initializer = Initializer(config, matcher, solver, multipath.of_direct_path)
        self._refiner = Refiner(matcher, solver, leakage)
        self._validator = Validator(config, matcher, solver, leakage, multipath)
        self._reporter = Reporter(config, solver, unresolved)
        self._warm_start = WarmStart(
            config, solver, multipath, leakage, self._validator, self._reporter
        )
        self._fresh_start = FreshStart(
            self._measure_apart, self._warm_start.search_frames, config.waveform.frame_period_s
        )
        self.method = self._initializer.method

    def _measure_apart(self, grid: PilotGrid, anew: bool) -> Previous | None:
        """Measure with the background estimator, on behalf of `FreshStart`."""
        if anew:
            self._background.reset()
        self._background.measure(grid)
        return self._background._warm_start.previous

    @cached_property
    def _background(self) -> "ChannelEstimator":
        """The background estimator. It shares only the search's tables, which never change."""
        second = copy(self)
        second._set_up(self._config, self._solver.panels, self._matcher)
        return second


class _ChangesOnly(ChannelEstimator):
    """The estimator for a network analyser's short sweep.

    There, a direct path cannot be told from the errors of a real panel. So whatever is the same in
    every `usable` pattern is taken off both the grid and the codes.
    """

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
