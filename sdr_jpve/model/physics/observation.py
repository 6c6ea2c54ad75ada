"""From the terminal's state to what a snapshot measures."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.model.config.keys import MAX_PANELS
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel
from sdr_jpve.model.records import (
    BIAS,
    CONVERTER,
    DIRECT_RANGE,
    DIRECT_RATE,
    DRIFT,
    MEASUREMENT_SIZE,
    STATE_SIZE,
    WALK,
    measurement_size,
    panel_entries,
)

# One oscillator drives the sample clock and the mixer, so a fast clock lengthens pseudoranges
# and lowers the received frequency. The paper adds the drift to both.
PHYSICAL_DRIFT_SIGN = -1.0
PAPER_DRIFT_SIGN = 1.0


ROWS_PER_PANEL = 4  # of the anchors: its centre, then its axes
_ENTRIES = np.array([panel_entries(panel) for panel in range(MAX_PANELS)])
_ENTRIES_PER_PANEL = measurement_size(2) - MEASUREMENT_SIZE


def stack_anchors(sites: Sequence[Site]) -> Reals:
    """(1 + 4 P, 3) the base station, then each panel's centre and axes."""
    return np.vstack([sites[0].base_m, *(site.anchors[1:] for site in sites)])


@kernel
def observe(state: Reals, anchors: Reals, drift_sign: float) -> tuple[Reals, Reals]:
    """The measurement vector (N,) of a state (9,), and its Jacobian (N, 9).

    With k the unit vector from the terminal to an anchor of `stack_anchors`, at distance R:

        range = R + B        rate = v.k + drift_sign D + C        walk = D - v.k_base
        direction = -axes k_panel        curvature = 1 / R_panel
    """
    panels = len(anchors) // ROWS_PER_PANEL
    size = MEASUREMENT_SIZE + _ENTRIES_PER_PANEL * (panels - 1)
    values, jacobian = np.zeros(size), np.zeros((size, STATE_SIZE))
    toward = np.empty(3)
    for panel in range(-1, panels):  # the base station comes first
        first, own = max(1 + ROWS_PER_PANEL * panel, 0), _ENTRIES[max(panel, 0)]
        range_row, rate_row = (DIRECT_RANGE, DIRECT_RATE) if panel < 0 else (own[0], own[1])
        distance, closing = direction_to(anchors[first], state, toward), 0.0
        for axis in range(3):
            closing += toward[axis] * state[3 + axis]
        values[range_row] = distance + state[BIAS]
        values[rate_row] = closing + drift_sign * state[DRIFT] + state[CONVERTER]
        for axis in range(3):
            jacobian[range_row, axis] = -toward[axis]
            jacobian[rate_row, axis] = (closing * toward[axis] - state[3 + axis]) / distance
            jacobian[rate_row, 3 + axis] = toward[axis]
        jacobian[range_row, BIAS] = 1.0
        jacobian[rate_row, DRIFT] = drift_sign
        jacobian[rate_row, CONVERTER] = 1.0
        if panel < 0:
            values[WALK], jacobian[WALK, DRIFT] = state[DRIFT] - closing, 1.0
            for entry in range(BIAS):
                jacobian[WALK, entry] = -jacobian[rate_row, entry]
            continue
        for side in range(2):
            row, along = own[2 + side], anchors[first + 1 + side]
            values[row] = -(along[0] * toward[0] + along[1] * toward[1] + along[2] * toward[2])
            for axis in range(3):
                jacobian[row, axis] = (along[axis] + values[row] * toward[axis]) / distance
        values[own[4]] = 1 / distance
        for axis in range(3):
            jacobian[own[4], axis] = toward[axis] / distance**2
    return values, jacobian


@brief_kernel
def direction_to(anchor: Reals, state: Reals, toward: Reals) -> float:
    """Fill `toward` (3,) with the unit vector from the terminal to a point; return its length."""
    for axis in range(3):
        toward[axis] = anchor[axis] - state[axis]
    distance = math.sqrt(toward[0] ** 2 + toward[1] ** 2 + toward[2] ** 2)
    for axis in range(3):
        toward[axis] /= distance
    return distance
