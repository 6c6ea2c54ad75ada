"""The ways in which a terminal may be moving, between which the tracker decides."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals

# The RMS acceleration along one axis, in m/s2: cruising, walking or gentle driving, and cornering.
_LEVELS_MPS2, _LEVEL_PRIORS = np.array([0.02, 0.6, 5.0]), np.array([0.5, 0.3, 0.2])
_LEVEL_MOTION_SHARE = 0.6  # most terminals manoeuvre in the horizontal plane alone
# Further modes between those and beyond: the horizontal axes, then the vertical.
_FURTHER_MPS2 = ((0.12, 0.02), (0.12, 0.12), (1.8, 0.02), (1.8, 1.8), (15.0, 15.0))
_FURTHER_PRIORS = (0.1, 0.03, 0.1, 0.03, 0.003)
ACCELERATION_LASTS_S = 2.0
_CHANGES_PER_S = 1.0
_JITTER_ROOT_S = 0.1  # white acceleration, for each m/s2 of the lasting kind


class Manoeuvres(NamedTuple):
    """M modes. In each, an axis has a lasting acceleration and a white one."""

    lasting_variances: Reals  # (3, M) m2/s4
    white_variances: Reals  # (3, M) m2/s3
    priors: Reals  # (M,)
    changes_per_s: float  # at a change, a mode and an acceleration are drawn afresh

    @classmethod
    def told(cls, acceleration_mps2: float) -> "Manoeuvres":
        """One mode, in which each axis of velocity wanders this much in a second."""
        return cls(np.zeros((3, 1)), np.full((3, 1), acceleration_mps2**2), np.ones(1), 0.0)

    @classmethod
    def unknown(cls) -> "Manoeuvres":
        """Every level on every axis."""
        x, y, z = levels = np.array(list(product(range(len(_LEVELS_MPS2)), repeat=3))).T
        level_motion = (x == y) * (z == 0) * _LEVEL_PRIORS[x]
        priors = (1 - _LEVEL_MOTION_SHARE) * _LEVEL_PRIORS[levels].prod(0)
        priors = np.append(priors + _LEVEL_MOTION_SHARE * level_motion, _FURTHER_PRIORS)
        further_mps2 = np.array(_FURTHER_MPS2).T[[0, 0, 1]]
        variances = np.ascontiguousarray(np.hstack([_LEVELS_MPS2[levels], further_mps2]) ** 2)
        return cls(variances, _JITTER_ROOT_S**2 * variances, priors / priors.sum(), _CHANGES_PER_S)
