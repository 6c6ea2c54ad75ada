"""How the terminal's state moves on."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.records import BIAS, DRIFT, STATE_SIZE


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
