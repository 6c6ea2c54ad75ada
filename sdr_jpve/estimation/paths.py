"""A start for `ChannelEstimator.refine`: a (1 + P, 5) array, the direct path and then each panel's.

Its columns are a ray's shape, as `model.physics.ray` defines it: rad a subcarrier, rad a symbol,
two direction cosines, and 1/m. This module only re-exports their indexes under released names.
"""

from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, DELAY, DOPPLER, wrapped
from sdr_jpve.model.physics.ray import CURVATURE as BEND
from sdr_jpve.model.physics.ray import SHAPE_SIZE as PATH_SIZE

__all__ = ["BEND", "COSINE_X", "COSINE_Y", "DELAY", "DOPPLER", "PATH_SIZE", "wrapped"]
