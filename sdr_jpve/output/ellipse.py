"""The error ellipse of two coordinates."""

import math

from sdr_jpve.model.numerics.arrays import Reals

# A two-dimensional Gaussian has 95% of its weight within this many standard deviations.
SCALE_95 = math.sqrt(-2 * math.log(0.05))


def principal_axes(covariance: Reals) -> tuple[float, float, float]:
    """Major and minor standard deviation of a (2, 2) covariance, and the major axis's angle.

    The angle is in radians, within a quarter turn of the first coordinate, toward the second.
    """
    (xx, xy), (_, yy) = covariance.tolist()
    mean, radius = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
    major, minor = (math.sqrt(max(mean + sign * radius, 0)) for sign in (1, -1))
    return major, minor, math.atan2(2 * xy, xx - yy) / 2
