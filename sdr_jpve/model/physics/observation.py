"""From the terminal's state to what a snapshot measures."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.records import (
    BIAS,
    CONVERTER,
    CURVATURE,
    DIRECT_RANGE,
    DIRECT_RATE,
    DIRECTION_X,
    DRIFT,
    MEASUREMENT_SIZE,
    STATE_SIZE,
    WALK,
)

# One oscillator drives the sample clock and the mixer, so a fast clock lengthens pseudoranges
# and lowers the received frequency. The paper adds the drift to both.
PHYSICAL_DRIFT_SIGN = -1.0
PAPER_DRIFT_SIGN = 1.0


@brief_kernel
def transition(elapsed_s: float) -> Reals:
    """(9, 9) matrix that moves a state on by `elapsed_s` at constant velocity and drift."""
    matrix = np.zeros((STATE_SIZE, STATE_SIZE))
    for entry in range(STATE_SIZE):
        matrix[entry, entry] = 1.0
    for axis in range(3):
        matrix[axis, 3 + axis] = elapsed_s
    matrix[BIAS, DRIFT] = elapsed_s
    return matrix


@brief_kernel
def observe(state: Reals, anchors: Reals, drift_sign: float) -> tuple[Reals, Reals]:
    """The measurement vector (8,) of a state (9,), and its Jacobian (8, 9).

    With k the unit vector from the terminal to an anchor of `Site.anchors`, at distance R:

        range = R + B        rate = v.k + drift_sign D + C        walk = D - v.k_base
        direction = -axes k_panel        curvature = 1 / R_panel
    """
    values = np.zeros(MEASUREMENT_SIZE)
    jacobian = np.zeros((MEASUREMENT_SIZE, STATE_SIZE))
    toward = np.empty(3)
    distance = 0.0
    for anchor in range(2):
        for axis in range(3):
            toward[axis] = anchors[anchor, axis] - state[axis]
        distance = math.sqrt(toward[0] ** 2 + toward[1] ** 2 + toward[2] ** 2)
        closing = 0.0
        for axis in range(3):
            toward[axis] /= distance
            closing += toward[axis] * state[3 + axis]
        range_row, rate_row = DIRECT_RANGE + anchor, DIRECT_RATE + anchor
        values[range_row] = distance + state[BIAS]
        values[rate_row] = closing + drift_sign * state[DRIFT] + state[CONVERTER]
        for axis in range(3):
            jacobian[range_row, axis] = -toward[axis]
            jacobian[rate_row, axis] = (closing * toward[axis] - state[3 + axis]) / distance
            jacobian[rate_row, 3 + axis] = toward[axis]
        jacobian[range_row, BIAS] = 1.0
        jacobian[rate_row, DRIFT] = drift_sign
        jacobian[rate_row, CONVERTER] = 1.0
        if anchor == 0:
            values[WALK] = state[DRIFT] - closing
            for entry in range(6):
                jacobian[WALK, entry] = -jacobian[rate_row, entry]
            jacobian[WALK, DRIFT] = 1.0

    # `toward` and `distance` are now the panel's.
    for side in range(2):
        row, along = DIRECTION_X + side, anchors[2 + side]
        values[row] = -(along[0] * toward[0] + along[1] * toward[1] + along[2] * toward[2])
        for axis in range(3):
            jacobian[row, axis] = (along[axis] + values[row] * toward[axis]) / distance
    values[CURVATURE] = 1 / distance
    for axis in range(3):
        jacobian[CURVATURE, axis] = toward[axis] / distance**2
    return values, jacobian
