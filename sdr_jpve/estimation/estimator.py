"""One grid in, one measurement out."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.directions import MAX_TABLE_CELLS
from sdr_jpve.estimation.leakage import Leakage
from sdr_jpve.estimation.noise import LEAST_VARIANCE, measure_noise
from sdr_jpve.estimation.paths import DELAY, DOPPLER, Fit, Guess, Noise
from sdr_jpve.estimation.proposals import Proposer
from sdr_jpve.estimation.report import Reporter, find_roles
from sdr_jpve.estimation.search import PathSearch
from sdr_jpve.estimation.solver import Solver
from sdr_jpve.estimation.spectra import compute_spectra
from sdr_jpve.estimation.units import ABSENT, Roles, Units
from sdr_jpve.model.air.codebook import is_vandermonde
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import Spectra
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import MEASUREMENT_SIZE, Measurement, PilotGrid, Status

# A frame this soon after the last starts from its paths, though every so often the search runs
# anyway. So does it when the residual grows, as it does when a path appears.
_FOLLOW_WITHIN_S = 0.02
_FOLLOW_FRAMES = {Status.OK: 400, Status.NO_DIRECT_PATH: 20, Status.NO_PANEL_PATH: 20}
_FOLLOW_COST_RATIO = 1.06
# The fit is repeated while some weight changes by more than this factor.
_WEIGHT_SLACK = 1.35
_MAX_POLISH_ROUNDS = 5
_LEAST_USABLE_SHARE = 0.25
_LEAST_ENERGY = 10.0
_TRIAL_VARIANCE = 0.01  # for a first fit, before the noise is known


class _Previous(NamedTuple):
    grid: PilotGrid
    fit: Fit
    status: Status
    frames_followed: int


class ChannelEstimator:
    """Measures the direct path and the panel's in pilot grids.

    A start, from the matched search or the paper's tensor method (`method`), goes to one
    maximum-likelihood solver. Received frames that follow closely start from the one before.
    """

    def __init__(self, config: Config) -> None:
        self._layout = config.layout
        panel = Panel(config)
        self._solver = Solver(config, panel)
        self._proposer = Proposer(config, panel)
        self._search = PathSearch(config, self._proposer, self._solver)
        self._leakage, self._units = Leakage(config, panel), Units(config, panel)
        self._reporter = Reporter(config, panel.site, self._units)
        self._all_usable = np.ones(self._layout.num_pilots, bool)
        self._pair_thresholds = {
            received: np.array(
                [self._proposer.threshold(coded, received) for coded in (False, True)]
            )
            for received in (False, True)
        }
        self._previous: _Previous | None = None

        self.method = config.estimator.method
        if self.method == "auto":
            too_large = self._proposer.table.cells > MAX_TABLE_CELLS
            self.method = "tensor" if too_large and is_vandermonde(config) else "search"
        if self.method == "tensor":
            from sdr_jpve.estimation.starts.tensor.start import TensorStart

            self._tensor_start = TensorStart(config)

    def reset(self) -> None:
        """Forget the previous frame."""
        self._previous = None

    def measure(self, grid: PilotGrid) -> Measurement:
        """The channel parameters of a grid. Its `status` says whether they can be used."""
        previous, self._previous = self._previous, None
        values, usable = self._prepare(grid)
        if values is None:
            return _nothing(grid, Status.NO_SIGNAL)
        if np.count_nonzero(usable) < _LEAST_USABLE_SHARE * len(usable):
            return _nothing(grid, Status.CLIPPED)
        if previous and (measurement := self._follow(grid, values, usable, previous)):
            return measurement

        received, decisive = grid.reception is not None, True
        if self.method == "tensor":
            fit = self._fit_pair(values, usable, self._tensor_start(values.T), received)
        else:
            fit = self._search.grow(values, usable, received)
        if fit is None:
            return _nothing(grid, Status.NO_SIGNAL)
        values, fit = self._polish(grid, values, usable, fit)
        if self.method == "search" and (row := find_roles(fit).panel) != ABSENT:
            best, decisive = self._search.challenge(values, fit, row, received)
            if best.cost < fit.cost - 1:
                fit = self._reweigh(values, usable, best, received)
        measurement = self._report(grid, fit, decisive)
        self._previous = _Previous(grid, fit, measurement.status, 0)
        return measurement

    def refine(self, grid: PilotGrid, paths: Reals) -> Measurement:
        """Measure from a start of your own: the direct path and the panel's, as in `paths.py`."""
        values, usable = self._prepare(grid)
        received = grid.reception is not None
        fit = None if values is None else self._fit_pair(values, usable, paths, received)
        if values is None or fit is None:
            return _nothing(grid, Status.NO_SIGNAL)
        return self._report(grid, self._polish(grid, values, usable, fit)[1])

    def interpret(self, grid: PilotGrid, paths: Reals) -> Reals:
        """The measurement vector (8,) that the direct path and the panel's (2, 5) stand for."""
        return self._units.vector(grid, self._pair(paths), Roles(0, 1))[0]

    def spectra(self) -> Spectra | None:
        """The delay profile and direction spectrum of the last grid in which a path was found."""
        if self._previous is None:
            return None
        return compute_spectra(self._previous.fit, self._proposer.table, self._layout)

    def _prepare(self, grid: PilotGrid) -> tuple[Complexes | None, Mask]:
        """The grid as (G, K) complex64 near unit power, or None if it is empty or not finite."""
        values = np.asarray(grid.values)
        shape = self._layout.num_subcarriers, self._layout.num_pilots
        if values.shape != shape:
            raise InputError(
                f"the grid is {values.shape}, but the configuration has K x G = {shape}"
            )
        if grid.reception is not None:
            return np.ascontiguousarray(values.T, np.complex64), grid.reception.usable
        parts = np.ascontiguousarray(values.T, np.result_type(values, np.complex64))
        flat = parts.ravel().view(parts.real.dtype)
        rms = math.sqrt(flat @ flat / parts.size)
        if not 0 < rms < math.inf:
            return None, self._all_usable
        return np.asarray(parts * (1 / rms), np.complex64), self._all_usable

    def _pair(self, paths: Reals) -> Guess:
        phases_rad = np.zeros(self._layout.num_pilots)
        return Guess(np.array(paths, float), np.array([False, True]), 0.0, phases_rad)

    def _fit_pair(
        self, values: Complexes, usable: Mask, paths: Reals, received: bool
    ) -> Fit | None:
        """Refine a start that assumes two paths, and drop any that turns out not to be there."""
        noise = Noise(usable / _TRIAL_VARIANCE, np.ones(self._layout.num_subcarriers))
        fit = self._solver.fit(values, self._pair(paths), noise, received)
        level = max(fit.cost / values.size, LEAST_VARIANCE / _TRIAL_VARIANCE)
        if not math.isfinite(level):
            return None
        present = fit.energies / level > self._pair_thresholds[received]
        # More noise than assumed changes nothing but the units, unless a prior is in play.
        if level > 1 and not fit.guess.phases_rad.any():
            fit = fit.in_units_of(level)
        if not present.any():
            return None
        if not present.all():
            guess = fit.guess._replace(
                paths=fit.guess.paths[present], coded=fit.guess.coded[present]
            )
            fit = self._solver.fit(values, guess, fit.noise, received)
        return fit

    def _follow(
        self, grid: PilotGrid, values: Complexes, usable: Mask, previous: _Previous
    ) -> Measurement | None:
        """Start from the previous frame's paths; None if those do not serve."""
        before, layout = previous.grid, self._layout
        elapsed_s = grid.time_s - before.time_s
        if not (
            grid.reception
            and before.reception
            and 0 < elapsed_s <= _FOLLOW_WITHIN_S
            and grid.timebase == before.timebase
            and previous.frames_followed < _FOLLOW_FRAMES.get(previous.status, 0)
        ):
            return None
        guess, noise = previous.fit.guess, previous.fit.noise
        moved_m = before.range_offset_m - grid.range_offset_m + grid.reception.walk_mps * elapsed_s
        faster_mps = before.rate_offset_mps - grid.rate_offset_mps
        paths = guess.paths.tolist()
        for path in paths:
            path[DOPPLER] += math.tau * faster_mps / layout.rate_wrap_mps
            closed_m = path[DOPPLER] / math.tau * layout.rate_wrap_mps * elapsed_s
            path[DELAY] -= math.tau * (moved_m - closed_m) / layout.range_wrap_m
        if usable.tobytes() != before.reception.usable.tobytes():
            noise = Noise(usable * noise.symbol_weights.max(), noise.subcarrier_weights)
        start = Guess(np.array(paths), guess.coded, 0.0, np.zeros(len(usable)))
        fit = self._polish(grid, values, usable, self._solver.fit(values, start, noise, True))[1]
        growth = fit.cost / previous.fit.cost
        if fit.noise is previous.fit.noise:
            measurement = self._reporter.measurement(grid, fit)
        else:
            measurement = self._report(grid, fit)
            growth *= _mean_variance(fit.noise) / _mean_variance(previous.fit.noise)
        steady = growth < _FOLLOW_COST_RATIO and min(fit.energies.tolist()) > _LEAST_ENERGY
        if measurement.status != previous.status or not steady:
            return None
        self._previous = _Previous(grid, fit, measurement.status, previous.frames_followed + 1)
        return measurement

    def _report(self, grid: PilotGrid, fit: Fit, decisive: bool = True) -> Measurement:
        """The measurement, after the one test that needs the symbols in time."""
        measurement = self._reporter.measurement(grid, fit, decisive)
        has_panel = grid.reception and measurement.status in (Status.OK, Status.NO_DIRECT_PATH)
        if has_panel and self._leakage.panel_is_mistimed(fit, find_roles(fit).panel, grid.frame):
            return replace(measurement, status=Status.POOR_FIT)
        return measurement

    def _polish(
        self, grid: PilotGrid, values: Complexes, usable: Mask, fit: Fit
    ) -> tuple[Complexes, Fit]:
        """Take leakage off the grid and weigh it by its measured noise; return both."""
        if grid.reception is None:
            return values, self._reweigh(values, usable, fit, False)
        cleaned, late_panel = values, self._leakage.switches_in_window
        # A late switch spoils the first fit enough to spoil the leakage predicted from it.
        for _ in range(3 if late_panel else 1):
            if late_panel and (row := find_roles(fit).panel) != ABSENT:
                self._solver.set_panel_delay(self._leakage.delay_samples(fit.guess.paths[row]))
            leakage = self._leakage.predict(fit, grid.frame, grid.reception.walk_mps)
            if leakage is not None:
                cleaned = values - leakage
                fit = self._solver.fit(cleaned, fit.guess, fit.noise, True)
            fit = self._reweigh(cleaned, usable, fit, True)
        return cleaned, fit

    def _reweigh(self, values: Complexes, usable: Mask, fit: Fit, received: bool) -> Fit:
        for _ in range(_MAX_POLISH_ROUNDS):
            noise, change = measure_noise(fit, usable, received)
            if not change > _WEIGHT_SLACK:
                break
            fit = self._solver.fit(values, fit.guess, noise, received)
        return fit


def _mean_variance(noise: Noise) -> float:
    return float(np.mean(1 / noise.symbol_weights[noise.symbol_weights > 0]))


def _nothing(grid: PilotGrid, status: Status) -> Measurement:
    values, covariance = np.full(MEASUREMENT_SIZE, np.nan), np.zeros((MEASUREMENT_SIZE,) * 2)
    return Measurement(status, grid.frame, grid.time_s, values, covariance, grid.timebase)
