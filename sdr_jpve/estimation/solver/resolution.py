"""How far apart rays are, in resolution cells of delay, Doppler and direction."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE

# A step of the solver may turn the phase at the edge of the band, the frame or the panel by this
# much. The length of that step is a ray's *reach*.
MAX_TURN_RAD = 1.2
REACHES_PER_CELL = math.pi / MAX_TURN_RAD


@brief_kernel
def cells_apart(shapes: Reals, shape: Reals, reach: Reals) -> Reals:
    """(R,) the distances of rays (R, 5) from one, in resolution cells, by the solver's `reach`."""
    distances = np.empty(len(shapes))
    for r in range(len(shapes)):
        squares = 0.0
        for entry in range(CURVATURE):
            gap = shapes[r, entry] - shape[entry]
            if entry < COSINE_X:
                gap -= math.tau * np.rint(gap / math.tau)
            if reach[entry] > 0:
                squares += (gap / reach[entry]) ** 2
        distances[r] = math.sqrt(squares) / REACHES_PER_CELL
    return distances
