"""Stage II of the paper's Algorithm 2: Gauss-Newton on the original measurements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.errors import (
    TAIL_DEGREES,
    Observation,
    among,
    lasting_variances,
    proven_speed_mps,
    scatter_scale,
)
from sdr_jpve.localization.fixes import Belief, ResidualTest
from sdr_jpve.localization.window_errors import WindowErrors
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import BIAS, POSITION, STATE_SIZE, Measurement

_MAX_ITERATIONS = 25
_SETTLED_CHI_SQUARE = 1e-3
_LEAST_SINGULAR_VALUE = 1e-9  # with every column at unit length
_LEAST_OFFSET_SEEN = 1e-3  # of its length: the state takes the rest
_LONGEST_STEP = 0.4  # of the distance from the panel
_WALKING_MPS = 1.0
_HEIGHT_SLOPES = np.eye(STATE_SIZE)[2]


class Solution(NamedTuple):
    """The state (9,) at the last snapshot, its covariance (9, 9), and the residual test."""

    state: Reals
    covariance: Reals
    chi_square: float
    degrees_of_freedom: int
    converged: bool
    residuals: Reals  # (R,) each over its standard deviation
    misfits: Reals  # (S,) the sum of each snapshot's squares of those
    steady_test: ResidualTest  # the part of the test that errors common to all snapshots explain
    scale: float = 1.0  # of the covariance, over what the measurements claim

    def scaled(self, scale: float) -> "Solution":
        """With another `scale`."""
        return self._replace(covariance=self.covariance * (scale / self.scale), scale=scale)

    @property
    def belief(self) -> Belief:
        """The state and its covariance."""
        return Belief(self.state, self.covariance)

    @property
    def test(self) -> ResidualTest:
        """The residual test."""
        return ResidualTest(self.chi_square, self.degrees_of_freedom)


def refine(
    measurements: Sequence[Measurement],
    assumptions: Assumptions,
    start: Reals,
    free_biases: bool = False,
    walking: bool = False,
) -> Solution:
    """The maximum-likelihood state, from position and velocity `start` (6,) at the last snapshot.

    The clock enters linearly, so the first step finds it. Each earlier epoch, or with
    `free_biases` each earlier snapshot, has a bias of its own. One snapshot gives position and
    bias alone. Echoes are taken to change only at a speed that is proven, or if `walking`, at no
    less than that pace. Raises `numpy.linalg.LinAlgError` if the state is not determined.
    """
    usual = np.mean([lasting_variances(measurement) for measurement in measurements], axis=0)
    window = _Window([among(m, usual) for m in measurements], assumptions, free_biases)
    solution = window.solve(np.pad(start[:6], (0, STATE_SIZE - 6)), _WALKING_MPS)
    if not window.errors.lasts:
        return solution
    # How far the errors average out depends on the speed, which is known only now.
    speed_mps = max(proven_speed_mps(*solution.belief), walking * _WALKING_MPS)
    tested = window.solve(solution.state, speed_mps)
    if all(m.lasting is None for m in measurements):
        return tested
    # Echoes have heavy tails. Student's t weighs a value less the more it stands out; the test
    # is taken before that, so that a fault is not weighed away.
    widening = np.maximum((TAIL_DEGREES + tested.residuals**2) / (TAIL_DEGREES + 1), 1.0)
    robust = window.solve(tested.state, speed_mps, widening)
    scale = scatter_scale(*robust.test)
    if len(measurements) == 1:  # too few values to show that the echoes are weak
        scale = max(scale, 1.0)
    return robust.scaled(scale)._replace(
        chi_square=tested.chi_square, misfits=tested.misfits, steady_test=tested.steady_test
    )


class _Window:
    """The values that some snapshots hold, and the unknowns that they depend on."""

    def __init__(
        self, measurements: Sequence[Measurement], assumptions: Assumptions, free_biases: bool
    ) -> None:
        self._assumptions, single = assumptions, len(measurements) == 1
        self._free = (
            [0, 1, 2, BIAS] if single else list(range(STATE_SIZE - assumptions.shared_reference))
        )
        seen = [Observation.of(measurement, assumptions) for measurement in measurements]
        values = np.array([one.values for one in seen])
        self._rows = ~np.isnan(values) & (
            np.append(assumptions.position_entries, True) | (not single)
        )
        self._snapshot, self._observed = np.nonzero(self._rows)[0], values[self._rows]
        ages_s = np.array([measurements[-1].time_s - m.time_s for m in measurements])
        self._backward = np.array([transition(-age_s) for age_s in ages_s])
        self.errors = WindowErrors(seen, self._rows, ages_s, assumptions)
        epochs = np.array(
            [n if free_biases else m.timebase.epoch for n, m in enumerate(measurements)]
        )
        self._earlier_epochs = epochs[self._snapshot, None] == np.unique(
            epochs[epochs != epochs[-1]]
        )

    def solve(self, state: Reals, speed_mps: float, widening: Reals | float = 1.0) -> Solution:
        """Iterate from a state (9,), with each value's variance `widening` times its own."""
        state, free, rows = state.copy(), self._free, self._rows
        measuring = self.errors.measuring(speed_mps, self._assumptions.distance_m(state))
        measuring = measuring + np.diag(measuring.diagonal() * (widening - 1))
        biases_m = np.zeros(self._earlier_epochs.shape[1])
        for _ in range(_MAX_ITERATIONS):
            predicted, slopes = map(
                np.array, zip(*map(self._observe, self._backward @ state), strict=True)
            )
            by_bias = self._earlier_epochs * slopes[rows][:, [BIAS]]
            residual = self._observed - predicted[rows] - by_bias @ biases_m
            total = measuring + self.errors.wandering(slopes[rows])
            design = np.column_stack([(slopes @ self._backward)[rows][:, free], by_bias, residual])
            factor = np.linalg.cholesky(total)
            white = solve_triangular(factor, design, lower=True, check_finite=False)
            lengths = np.linalg.norm(white[:, :-1], axis=0)
            left, singular, right = np.linalg.svd(
                white[:, :-1] / np.maximum(lengths, 1e-300), False
            )
            if len(singular) < len(lengths) or singular[-1] < _LEAST_SINGULAR_VALUE:
                raise np.linalg.LinAlgError("the measurements do not determine the state")
            root = right.T / singular / lengths[:, None]
            explained = left.T @ white[:, -1]
            step = root @ explained
            longest_m = _LONGEST_STEP * self._assumptions.distance_m(state)
            step[: free.index(BIAS)] /= max(np.linalg.norm(step[POSITION]) / longest_m, 1.0)
            state[free] += step[: len(free)]
            biases_m += step[len(free) :]
            if converged := bool(explained @ explained < _SETTLED_CHI_SQUARE):
                break

        covariance = np.zeros((STATE_SIZE, STATE_SIZE))
        covariance[np.ix_(free, free)] = root[: len(free)] @ root[: len(free)].T
        unexplained = white[:, -1] - left @ explained
        test = ResidualTest(float(unexplained @ unexplained), len(residual) - len(step))
        residuals = residual / np.sqrt(total.diagonal())
        misfits = np.bincount(self._snapshot, residuals**2)
        steady = self._steady_test(factor, left, unexplained) if self.errors.lasts else test
        return Solution(state, covariance, *test, converged, residuals, misfits, steady)

    def _steady_test(self, factor: Reals, fitted: Reals, unexplained: Reals) -> ResidualTest:
        """What an offset of each entry, the same in every snapshot, would still explain.

        Rows are whitened by the Cholesky `factor`, and `fitted` spans what the state explains.
        """
        entries = np.nonzero(self._rows)[1]
        offsets = solve_triangular(
            factor, 1.0 * (entries[:, None] == np.unique(entries)), lower=True
        )
        offsets /= np.linalg.norm(offsets, axis=0)
        axes, sizes, _ = np.linalg.svd(offsets - fitted @ (fitted.T @ offsets), False)
        explained = unexplained @ axes[:, sizes > _LEAST_OFFSET_SEEN]
        return ResidualTest(float(explained @ explained), len(explained))

    def _observe(self, state: Reals) -> tuple[Reals, Reals]:
        values, slopes = self._assumptions.observe(state)
        return np.append(values, state[2]), np.vstack([slopes, _HEIGHT_SLOPES])
