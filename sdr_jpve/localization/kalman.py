"""The tracker's arithmetic: an extended Kalman filter on the state of `records.py`."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.numerics.linear import solve_in_place, times_transposed
from sdr_jpve.model.physics.observation import observe, transition
from sdr_jpve.model.records import BIAS, DRIFT, MEASUREMENT_SIZE, STATE_SIZE


@brief_kernel
def predict(
    state: Reals, covariance: Reals, elapsed_s: float, wander: Reals
) -> tuple[Reals, Reals]:
    """The state (9,) and covariance (9, 9) later, with each rate a random walk of `wander`."""
    forward = transition(elapsed_s)
    later = times_transposed(forward, times_transposed(forward, covariance))
    for rate in range(STATE_SIZE):
        later[rate, rate] += wander[rate] * elapsed_s
        driven = rate - 3 if 3 <= rate < 6 else BIAS if rate == DRIFT else -1
        if driven >= 0:
            later[driven, driven] += wander[rate] * elapsed_s**3 / 3
            later[driven, rate] += wander[rate] * elapsed_s**2 / 2
            later[rate, driven] += wander[rate] * elapsed_s**2 / 2
    return times_transposed(state.reshape(1, -1), forward)[0], later


@brief_kernel
def correct(
    state: Reals,
    covariance: Reals,
    about: Reals,
    values: Reals,
    errors: Reals,
    floors: Reals,
    allowed: Mask,
    anchors: Reals,
    drift_sign: float,
) -> tuple[Reals, Reals, float, int]:
    """State and covariance after a measurement's `allowed` entries, and the innovation's test.

    The model is linearized at the state `about`.
    """
    predicted, jacobian = observe(about, anchors, drift_sign)
    rows, count = np.empty(MEASUREMENT_SIZE, np.int64), 0
    for row in range(MEASUREMENT_SIZE):
        if allowed[row] and not math.isnan(values[row]):
            rows[count], count = row, count + 1
    slopes, noise = np.empty((count, STATE_SIZE)), np.empty((count, count))
    sides = np.empty((STATE_SIZE + 1, count))
    for i in range(count):
        for entry in range(STATE_SIZE):
            slopes[i, entry] = jacobian[rows[i], entry]
        for j in range(count):
            noise[i, j] = errors[rows[i], rows[j]] + (floors[rows[i]] if i == j else 0.0)

    spread = times_transposed(slopes, times_transposed(slopes, covariance))
    cross = times_transposed(covariance, slopes)
    for i in range(count):
        sides[STATE_SIZE, i] = values[rows[i]] - predicted[rows[i]]
        for entry in range(STATE_SIZE):
            sides[entry, i] = cross[entry, i]
            sides[STATE_SIZE, i] -= slopes[i, entry] * (state[entry] - about[entry])
        for j in range(count):
            spread[i, j] += noise[i, j]
    innovation = sides[STATE_SIZE].copy()
    if not solve_in_place(spread, sides):
        return state, covariance, math.inf, count

    gain, updated, chi_square = sides[:STATE_SIZE], state.copy(), 0.0
    kept = transition(0.0)
    for i in range(count):
        chi_square += innovation[i] * sides[STATE_SIZE, i]
        for entry in range(STATE_SIZE):
            updated[entry] += gain[entry, i] * innovation[i]
            for other in range(STATE_SIZE):
                kept[entry, other] -= gain[entry, i] * slopes[i, other]
    # Joseph's form stays positive definite over millions of updates.
    result = times_transposed(kept, times_transposed(kept, covariance))
    added = times_transposed(gain, times_transposed(gain, noise))
    for entry in range(STATE_SIZE):
        for other in range(entry + 1):
            result[entry, other] = result[other, entry] = result[entry, other] + added[entry, other]
    return updated, result, chi_square, count
