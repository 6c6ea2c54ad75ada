"""Stage II of the paper's Algorithm 2: Gauss-Newton on the original measurements."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.damping import Damping
from sdr_jpve.localization.error_model import outlier_variances, speed_range_mps
from sdr_jpve.localization.integrity import ResidualTest, bias_test
from sdr_jpve.localization.measurement_model import EXCESS_PATHS, UNCORRELATED, linearize
from sdr_jpve.localization.motion_model import Clock
from sdr_jpve.localization.observations import Observations
from sdr_jpve.localization.window_errors import Measuring, WindowErrors
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import BIAS, CONVERTER, POSITION, STATE_SIZE, Measurement

_MAX_ITERATIONS = 25
_SETTLED_CHI_SQUARE = 1e-3
_LEAST_SINGULAR_VALUE = 1e-9  # with every column at unit length
_LONGEST_STEP = 0.4  # of the distance from the panel
_WALKING_MPS = 1.0
_LEAST_SCALE = 0.6  # snapshots that agree closely may still share an error


class Solution(NamedTuple):
    """The belief at the last snapshot, and how well the snapshots agree with it."""

    belief: Belief
    test: ResidualTest
    bias_test: ResidualTest
    converged: bool
    misfits: Reals  # (S,) the sum of each snapshot's squared, standardized residuals

    @property
    def state(self) -> Reals:
        """(9,) the terminal's."""
        return self.belief.state[:STATE_SIZE]

    @property
    def covariance(self) -> Reals:
        """(9, 9) of that."""
        return self.belief.covariance[:STATE_SIZE, :STATE_SIZE]


def refine(
    measurements: Sequence[Measurement],
    assumptions: Assumptions,
    start: Reals,
    free_clock: bool = False,
) -> Solution:
    """The most likely state, from position and velocity `start` (6,) at the last snapshot.

    The clock enters linearly, so the first step finds it. Each earlier epoch has a bias of its
    own. With `free_clock` each earlier snapshot has, and a drift too if the clock may step. One
    snapshot gives position and bias alone. Raises `numpy.linalg.LinAlgError` if the state is not
    determined.
    """
    window = _Window(measurements, assumptions, free_clock)
    fit = window.most_likely(np.pad(start[:6], (0, STATE_SIZE - 6)))
    tested = window.solution(fit)
    if all(m.lasting is None for m in measurements):
        return tested
    # Multipath has heavy tails. The tests come first, so that a fault is not weighed away.
    return tested._replace(belief=window.solution(window.robust(fit)).belief)


class _Weights(NamedTuple):
    """One choice within the error model."""

    measuring: Measuring
    clock: Clock
    scale: float = 1.0  # of the variance of a and b


class _Fit(NamedTuple):
    """The unknowns after a step, and the whitened system that gave it."""

    state: Reals  # (9,)
    site: Reals  # (r,)
    offsets: Reals  # of the earlier snapshots' clocks
    weights: _Weights
    factor: Reals  # (R, R) the Cholesky factor of the residuals' covariance
    span: Reals  # (R, U) an orthonormal basis of what the unknowns can explain
    root: Reals  # (U, U) of their covariance
    by_site: Reals  # (R, r)
    unexplained: Reals  # (R,)
    cost: float  # -2 log of the restricted likelihood
    converged: bool

    @property
    def test(self) -> ResidualTest:
        rows, unknowns = self.span.shape
        return ResidualTest(float(self.unexplained @ self.unexplained), rows - unknowns)


class _Window:
    """The values that some snapshots hold, and the unknowns that they depend on."""

    def __init__(
        self, measurements: Sequence[Measurement], assumptions: Assumptions, free_clock: bool
    ) -> None:
        self._assumptions, self._single = assumptions, len(measurements) == 1
        moving = list(range(STATE_SIZE - assumptions.shared_reference))
        self._free = [0, 1, 2, BIAS] if self._single else moving
        seen = Observations.of(measurements, assumptions)
        self._rows = rows = ~np.isnan(seen.values)
        rows[:, assumptions.size + EXCESS_PATHS :] = False  # a window does not follow the phase
        if self._single:
            rows[:, : assumptions.size] &= assumptions.position_entries
        self._snapshot, self._observed = np.nonzero(rows)[0], seen.values[rows]
        ages_s = np.array([measurements[-1].time_s - m.time_s for m in measurements])
        self._backward = np.array([transition(-age_s) for age_s in ages_s])
        self._errors = WindowErrors(seen, rows, ages_s, assumptions)
        epochs = np.array(
            [n if free_clock else m.timebase.epoch for n, m in enumerate(measurements)]
        )
        self._earlier = epochs[self._snapshot, None] == np.unique(epochs[epochs != epochs[-1]])
        self._offset_entries = [BIAS, CONVERTER] if free_clock and assumptions.may_step else [BIAS]

    def most_likely(self, state: Reals) -> _Fit:
        """The fit for the clock, and for rest or motion, that explain the snapshots best."""
        errors, clocks = self._errors, self._assumptions.clocks
        first = _Weights(
            errors.measuring(_WALKING_MPS, self._assumptions.distance_m(state)), clocks[0]
        )
        site = np.zeros(self._assumptions.site_root.shape[1])
        offsets = np.zeros(self._earlier.shape[1] * len(self._offset_entries))
        fit = self._iterate(self._step(state, site, offsets, first))
        if self._single or (len(clocks) == 1 and not errors.are_correlated):
            return fit
        # How far the multipath's errors average out depends on the speed, known only now.
        speeds_mps = speed_range_mps(fit.state, fit.root @ fit.root.T)[: 1 + errors.are_correlated]
        distance_m = self._assumptions.distance_m(fit.state)
        choices = product((errors.measuring(speed, distance_m) for speed in speeds_mps), clocks)
        fits = (self._step(*fit[:3], _Weights(*choice)) for choice in choices)
        return self._iterate(min(fits, key=lambda fit: fit.cost))

    def robust(self, fit: _Fit) -> _Fit:
        """With the errors as large as the residuals say, and outliers weighed less."""
        (covariance, with_newest), clock, _ = fit.weights
        scale = max(
            self._assumptions.fitted.scale(*fit.test), 1.0 if self._single else _LEAST_SCALE
        )
        inverse = solve_triangular(fit.factor, np.eye(len(covariance)), lower=True)
        precisions = (inverse**2).sum(0) - ((fit.span.T @ inverse) ** 2).sum(0)
        added = outlier_variances(fit.unexplained @ inverse / scale, precisions / scale)
        measuring = Measuring(scale * covariance + np.diag(added), scale * with_newest)
        return self._iterate(self._step(*fit[:3], _Weights(measuring, clock, scale)))

    def solution(self, fit: _Fit) -> Solution:
        """The state, with what the residuals say of the site's errors and the multipath's."""
        with_newest, first = fit.weights.measuring.with_newest, self._assumptions.site_entries.start
        shown = np.hstack([fit.by_site, solve_triangular(fit.factor, with_newest, lower=True)])
        absorbed, size = fit.span.T @ shown, first + shown.shape[1]
        root = np.zeros((size, len(fit.root)))
        root[self._free], root[first:] = fit.root[: len(self._free)], -absorbed.T
        covariance = root @ root.T
        priors = [1.0] * len(fit.site) + [fit.weights.scale] * with_newest.shape[1]
        covariance[first:, first:] += np.diag(priors) - shown.T @ shown
        state = np.concatenate([fit.state, np.zeros(first - STATE_SIZE), fit.unexplained @ shown])
        belief = Belief(state, covariance)
        residuals = fit.factor @ fit.unexplained / np.linalg.norm(fit.factor, axis=1)
        misfits = np.bincount(self._snapshot, residuals**2)
        biased = bias_test(belief, self._assumptions)
        return Solution(belief, fit.test, biased, fit.converged, misfits)

    def _iterate(self, fit: _Fit) -> _Fit:
        about, damping = list(fit[:3]), Damping()
        for _ in range(_MAX_ITERATIONS):
            if fit.converged:
                break
            state, site, offsets = about
            fit = self._step(state, site, offsets, fit.weights)
            share = damping.share((fit.state - state)[:BIAS])
            about = [old + share * (new - old) for old, new in zip(about, fit[:3], strict=True)]
        return fit

    def _step(self, state: Reals, site: Reals, offsets: Reals, weights: _Weights) -> _Fit:
        """Generalized least squares, in which the site's errors are part of the covariance."""
        free, rows = self._free, self._rows
        entries, geometry = self._assumptions.site_entries, self._assumptions.geometry
        states = np.zeros((len(rows), entries.stop))
        states[:, :STATE_SIZE], states[:, entries] = self._backward @ state, site
        linearized = [linearize(then, UNCORRELATED, geometry) for then in states]
        predicted, jacobians = map(np.array, zip(*linearized, strict=True))
        design = (jacobians[..., :STATE_SIZE] @ self._backward)[rows][:, free]
        by_state, by_site = jacobians[rows, :STATE_SIZE], jacobians[rows, entries]
        by_offsets = np.hstack([self._earlier * by_state[:, [n]] for n in self._offset_entries])
        residual = self._observed - predicted[rows] - by_offsets @ offsets + by_site @ site
        wandering = self._errors.wandering(by_state, weights.clock.intensity)
        factor = np.linalg.cholesky(weights.measuring.covariance + by_site @ by_site.T + wandering)
        system = np.column_stack([design, by_offsets, by_site, residual])
        white = solve_triangular(factor, system, lower=True, check_finite=False)
        unknowns = len(free) + len(offsets)
        design, by_site, residual = white[:, :unknowns], white[:, unknowns:-1], white[:, -1]

        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        span, singular, right = np.linalg.svd(design / lengths, False)
        if len(singular) < unknowns or singular[-1] < _LEAST_SINGULAR_VALUE:
            raise np.linalg.LinAlgError("the measurements do not determine the state")
        root, explained = right.T / singular / lengths[:, None], residual @ span
        step, unexplained = root @ explained, residual - span @ explained
        longest_m = _LONGEST_STEP * self._assumptions.distance_m(state)
        step[: free.index(BIAS)] /= max(np.linalg.norm(step[POSITION]) / longest_m, 1.0)
        state = state.copy()
        state[free] += step[: len(free)]
        site, before = unexplained @ by_site, site
        moved = explained @ explained + (site - before) @ (site - before)
        volume = np.log(factor.diagonal()).sum() + np.log(singular * lengths).sum()
        cost = unexplained @ unexplained + 2 * (volume - math.log(weights.clock.prior))
        system_parts = factor, span, root, by_site, unexplained
        offsets, converged = offsets + step[len(free) :], bool(moved < _SETTLED_CHI_SQUARE)
        return _Fit(state, site, offsets, weights, *system_parts, float(cost), converged)
