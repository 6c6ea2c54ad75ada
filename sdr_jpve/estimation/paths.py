"""A start for `ChannelEstimator.refine`: a (2, 5) array, the direct path and then the panel's.

Its columns are a ray's shape, as `model.physics.ray` defines it.
"""

from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, DELAY, DOPPLER, wrapped
from sdr_jpve.model.physics.ray import CURVATURE as BEND
from sdr_jpve.model.physics.ray import SHAPE_SIZE as PATH_SIZE

__all__ = ["BEND", "COSINE_X", "COSINE_Y", "DELAY", "DOPPLER", "PATH_SIZE", "wrapped"]
