"""Carrying a track's doubt along when the state at which it is linearized moves.

One panel gives a fine direction and a poor distance R, so the doubt is a long line that points at
the panel. A filter that kept its covariance while the estimate moved would see that line from a new
angle in each frame, take that for a measurement of R, and lock onto one that is too near.

So the line turns with the estimate, and is stretched to keep its length in what is measured of R:

    depth = R - R_base - w / R        (the paths' difference, less some of the curvature)

The clock's error changes so as to keep that of the panel's pseudorange, and the rates follow suit.
The doubt across the line is left alone: it is small, and noise in the direction would shear it.
"""

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, inner_kernel
from sdr_jpve.model.physics.observation import direction_to
from sdr_jpve.model.records import BIAS, DRIFT

# w over the baseline squared. Straight behind the base station, only the curvature tells distance.
_CURVATURE_WEIGHT = 0.25
_STEP_S = 1e-6


@brief_kernel
def carrying_matrix(before: Reals, after: Reals, anchors: Reals, drift_sign: float) -> Reals:
    """(8, 8) from a small error about one state, to that about another which looks the same.

    If M takes errors of position across, those of velocity go as d/dt (M error).
    """
    now = _carry_position(before, after, anchors)
    soon = _carry_position(_stepped(before), _stepped(after), anchors)
    matrix = np.eye(DRIFT + 1)
    for j in range(3):
        for i in range(3):
            matrix[i, j] = matrix[3 + i, 3 + j] = now[i, j]
            matrix[3 + i, j] = (soon[i, j] - now[i, j]) / _STEP_S
        matrix[BIAS, j], matrix[DRIFT, 3 + j] = now[3, j], -drift_sign * now[3, j]
        matrix[DRIFT, j] = -drift_sign * (soon[3, j] - now[3, j]) / _STEP_S
    return matrix


@inner_kernel
def _stepped(state: Reals) -> Reals:
    return state[:3] + _STEP_S * state[3:6]


@inner_kernel
def _carry_position(before: Reals, after: Reals, anchors: Reals) -> Reals:
    """(4, 3) the errors of position and clock bias at `after`, for one of position at `before`."""
    old, new, matrix = np.empty(3), np.empty(3), np.empty((4, 3))
    stretch = _depth_slope(before, anchors, old) / _depth_slope(after, anchors, new)
    for j in range(3):
        for i in range(3):
            matrix[i, j] = (i == j) + (stretch * new[i] - old[i]) * old[j]
        matrix[3, j] = (stretch - 1) * old[j]
    return matrix


@inner_kernel
def _depth_slope(state: Reals, anchors: Reals, toward: Reals) -> float:
    """d depth / d R. Fills `toward` (3,) with the unit vector toward the first panel."""
    to_base = np.empty(3)
    baseline_m = direction_to(anchors[0], anchors[1], to_base)
    slope = 1 + _CURVATURE_WEIGHT * (baseline_m / direction_to(anchors[1], state, toward)) ** 2
    direction_to(anchors[0], state, to_base)
    for axis in range(3):
        slope -= toward[axis] * to_base[axis]
    return slope
