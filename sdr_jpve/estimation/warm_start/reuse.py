"""Tests of whether a frame may keep an earlier frame's echo shapes and covariance."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.resolution import REACHES_PER_CELL
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Fit, Rays
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel
from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y

# Echoes turn no faster than their line of sight. While that has moved by less than this, they keep
# their shapes.
_HELD_CELLS = 0.1
# One step of the solver is as good as many, unless it is longer than this.
_ONE_STEP_CELLS = 0.15
# The covariance rests on the DMCs, so it is kept unless a line of sight fades to this share.
_KEPT_SHARE = 0.6


class Hold(NamedTuple):
    """The earlier lines of sight that `has_turned` and `has_faded` compare a frame with."""

    shapes: Reals  # (1 + P, 5) when the echoes' shapes were last fitted
    evidence: Reals  # (1 + P,) when the covariance was last worked out

    @classmethod
    def of(cls, fitted: Fit, reported: Fit) -> "Hold":
        """From the fits of those two frames."""
        return cls(fitted.rays.shapes[fitted.rays.sights], reported.evidence[reported.rays.sights])

    @classmethod
    def none(cls) -> "Hold":
        """For free space, where nothing is kept, so no frame has turned or faded."""
        return cls(np.empty((0, 0)), np.empty(0))


@brief_kernel
def has_turned(rays: Rays, hold: Hold, reach: Reals) -> bool:
    """Whether the echoes must be fitted again. `reach` (1 + P, 5) is the solver's."""
    return _cells_turned(rays, hold.shapes, reach) > _HELD_CELLS


@brief_kernel
def has_leapt(rays: Rays, start: Rays, reach: Reals) -> bool:
    """Whether the step from `start` must be followed by another."""
    return _cells_turned(rays, start.shapes[start.sights], reach) > _ONE_STEP_CELLS


@kernel
def _cells_turned(rays: Rays, sight_shapes: Reals, reach: Reals) -> float:
    """The furthest that a panel's line of sight is from its direction in `sight_shapes`."""
    most = 0.0
    for sight in range(DIRECT + 1, len(sight_shapes)):
        row, squares = rays.sights[sight], 0.0
        for entry in COSINE_X, COSINE_Y:
            if row != ABSENT and reach[sight, entry] > 0:
                turn = rays.shapes[row, entry] - sight_shapes[sight, entry]
                squares += (turn / reach[sight, entry]) ** 2
        most = max(most, squares)
    return math.sqrt(most) / REACHES_PER_CELL


@brief_kernel
def has_faded(rays: Rays, evidence: Reals, hold: Hold) -> bool:
    """Whether the covariance must be worked out again, for rays with this `evidence` (R,)."""
    for sight, before in enumerate(hold.evidence):
        if not evidence[rays.sights[sight]] > _KEPT_SHARE * before:
            return True
    return False
