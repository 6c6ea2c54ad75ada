"""Stage II of the paper's Algorithm 2: Gauss-Newton on the original measurements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.setting import POSITION_ENTRIES, POSITION_ROWS, Setting
from sdr_jpve.model import records
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.observation import transition
from sdr_jpve.model.records import BIAS, DRIFT, STATE_SIZE, Measurement

_MAX_ITERATIONS = 20
_SETTLED_CHI_SQUARE = 1e-3
_LEAST_SINGULAR_VALUE = 1e-9  # with every column at unit length


class Solution(NamedTuple):
    """The state (9,) at the last snapshot, its covariance (9, 9), and the residual test."""

    state: Reals
    covariance: Reals
    chi_square: float
    degrees_of_freedom: int
    converged: bool
    misfits: Reals  # (N,) each snapshot's squared residuals, over their variances


def refine(
    measurements: Sequence[Measurement], setting: Setting, start: Reals, free_biases: bool = False
) -> Solution:
    """The maximum-likelihood state, from position and velocity `start` (6,) at the last snapshot.

    The clock enters linearly, so the first step finds it. Each earlier epoch, or with
    `free_biases` each earlier snapshot, has a bias of its own. One snapshot gives position and
    bias alone. Raises `numpy.linalg.LinAlgError` if the measurements do not determine the state.
    """
    single = len(measurements) == 1
    free = POSITION_ENTRIES if single else list(range(STATE_SIZE - setting.shared_reference))
    rows = np.array([m.measured & (POSITION_ROWS | (not single)) for m in measurements])
    snapshot, entry = np.nonzero(rows)
    ages_s = np.array([measurements[-1].time_s - m.time_s for m in measurements])
    backward = np.array([transition(-age_s) for age_s in ages_s])
    observed = np.array([m.values for m in measurements])[rows]

    epochs = np.array([n if free_biases else m.timebase.epoch for n, m in enumerate(measurements)])
    others = np.unique(epochs[epochs != epochs[-1]])
    by_bias = (epochs[snapshot, None] == others) & (entry[:, None] <= records.PANEL_RANGE)
    errors = np.array([setting.errors(m) for m in measurements])
    noise = errors[snapshot[:, None], entry[:, None], entry] * (snapshot[:, None] == snapshot)

    state, biases_m = np.zeros(STATE_SIZE), np.zeros(len(others))
    state[:6] = start[:6]
    for _ in range(_MAX_ITERATIONS):
        predicted, slopes = map(np.array, zip(*map(setting.observe, backward @ state), strict=True))
        residual = observed - predicted[rows] - by_bias @ biases_m
        total = noise + _wander_covariance(slopes[rows], ages_s[snapshot], setting.wander)
        design = np.column_stack([(slopes @ backward)[rows][:, free], by_bias, residual])
        white = np.linalg.solve(np.linalg.cholesky(total), design)
        lengths = np.linalg.norm(white[:, :-1], axis=0)
        left, singular, right = np.linalg.svd(white[:, :-1] / np.maximum(lengths, 1e-300), False)
        if len(singular) < len(lengths) or singular[-1] < _LEAST_SINGULAR_VALUE:
            raise np.linalg.LinAlgError("the measurements do not determine the state")
        root = right.T / singular / lengths[:, None]
        explained = left.T @ white[:, -1]
        step = root @ explained
        state[free] += step[: len(free)]
        biases_m += step[len(free) :]
        if converged := bool(explained @ explained < _SETTLED_CHI_SQUARE):
            break

    covariance = np.zeros((STATE_SIZE, STATE_SIZE))
    covariance[np.ix_(free, free)] = root[: len(free)] @ root[: len(free)].T
    chi_square = float(np.sum((white[:, -1] - left @ explained) ** 2))
    misfits = np.bincount(snapshot, residual**2 / total.diagonal())
    return Solution(state, covariance, chi_square, len(residual) - len(step), converged, misfits)


def _wander_covariance(slopes: Reals, ages_s: Reals, wander: Reals) -> Reals:
    """(R, R) what random walks, run backward from the last snapshot, add to R residuals.

    A rate that wanders by q has covariance q min(a, b) between ages a and b, and the quantity
    that it drives holds its integral. `slopes` (R, 9) are by the state at each row's own time.
    """
    a, b = ages_s[:, None], ages_s
    both = np.minimum(a, b)
    driven = np.zeros_like(slopes)
    driven[:, records.VELOCITY], driven[:, DRIFT] = slopes[:, records.POSITION], slopes[:, BIAS]
    cross = (driven * wander) @ slopes.T * (both**2 / 2 - a * both)
    integrals = (driven * wander) @ driven.T * (a * b * both - (a + b) * both**2 / 2 + both**3 / 3)
    return np.asarray((slopes * wander) @ slopes.T * both + cross + cross.T + integrals)
