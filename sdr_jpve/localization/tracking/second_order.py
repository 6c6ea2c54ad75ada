"""What a linear model leaves out, as variances that the filter adds to its noise.

Each term is a product of two of the state's errors. Where it is far above the noise, a filter
without it would seem to measure what it cannot, and lock onto a wrong place.
"""

import numpy as np

from sdr_jpve.localization.tracking.imm import Bank
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.observation import ROWS_PER_PANEL, direction_to


@kernel
def second_order(bank: Bank, mean: Reals, anchors: Reals) -> tuple[float, float]:
    """The variance of an error of position, in m2, and of the direct path's rate, in m2/s2."""
    covariance = np.zeros((6, 6))
    for m, probability in enumerate(bank.probabilities):
        for i in range(6):
            for j in range(6):
                covariance[i, j] += probability * bank.covariances[i, j, m]
    return _of_position(covariance, mean, anchors), _of_direct_rate(covariance, mean, anchors)


@kernel
def _of_position(covariance: Reals, mean: Reals, anchors: Reals) -> float:
    """An error along the line from a panel, times one across it, over the distance."""
    toward, least_m2 = np.empty(3), np.inf
    for row in range(1, len(anchors), ROWS_PER_PANEL):
        distance_m, total, along = direction_to(anchors[row], mean, toward), 0.0, 0.0
        for i in range(3):
            total += covariance[i, i]
            for j in range(3):
                along += toward[i] * toward[j] * covariance[i, j]
        least_m2 = min(least_m2, total * (total - along) / distance_m**2)
    return least_m2


@kernel
def _of_direct_rate(covariance: Reals, mean: Reals, anchors: Reals) -> float:
    """The errors of position and velocity across the line from the base station, over the distance.

    With the rate's Hessian H and the covariance P, the variance is trace(H P H P) / 2. A panel's
    own rate needs no such term, since the long errors point at the panel.
    """
    toward, product = np.empty(3), np.zeros((6, 6))
    distance_m = direction_to(anchors[0], mean, toward)
    for i in range(3):
        for j in range(3):
            across = ((i == j) - toward[i] * toward[j]) / distance_m
            for k in range(6):
                product[i, k] += across * covariance[3 + j, k]
                product[3 + i, k] += across * covariance[j, k]
    variance = 0.0
    for i in range(6):
        for j in range(6):
            variance += product[i, j] * product[j, i] / 2
    return max(variance, 0.0)
