"""The radiation patterns of the base station's and the terminal's antennas."""

import math

import numpy as np
from pydantic import Field

from sdr_jpve.model.config.tables import Number, Table, Vector
from sdr_jpve.model.numerics.arrays import Reals

# Gain times beamwidths in degrees: of a round beam, and of a ring about the vertical.
_BEAM_PRODUCT, _RING_PRODUCT = 32400.0, 107.6


class AntennaPattern(Table):
    """`[scene.base_antenna]` or `[scene.terminal_antenna]`: a vertically polarized antenna.

    It stays aimed at the point `toward_m`, as a patch or a horn. Without that it radiates alike
    all round the horizon, as an upright dipole. The shape is the parabola of 3GPP TR 38.901:

        gain in dBi = gain_dbi - min(12 (angle off the peak / beamwidth)^2, front_to_back_db)
    """

    gain_dbi: Number = Field(ge=-30, le=60)
    toward_m: Vector | None = None
    beamwidth_deg: Number | None = Field(None, gt=0, le=360)  # by default, what the gain implies
    front_to_back_db: Number = Field(20.0, ge=0, le=60)

    def amplitudes(self, at_m: Reals, points_m: Reals) -> Reals:
        """(...) the field toward points (..., 3), over an isotropic antenna's in its place."""
        rays_m = points_m - at_m
        gain = 10 ** (self.gain_dbi / 10)
        if self.toward_m is None:
            off_rad = np.arctan2(rays_m[..., 2], np.hypot(rays_m[..., 0], rays_m[..., 1]))
            implied_deg = _RING_PRODUCT / gain
        else:
            aim_m = self.toward_m - at_m
            across = np.linalg.norm(np.cross(rays_m, aim_m), axis=-1)
            off_rad = np.arctan2(across, np.sum(rays_m * aim_m, axis=-1))
            implied_deg = math.sqrt(_BEAM_PRODUCT / gain)
        loss_db = 12 * (np.degrees(off_rad) / (self.beamwidth_deg or implied_deg)) ** 2
        return np.asarray(10 ** ((self.gain_dbi - np.minimum(loss_db, self.front_to_back_db)) / 20))


def radiated(antenna: AntennaPattern | None, at_m: Reals, points_m: Reals) -> Reals:
    """`antenna.amplitudes`, or ones for an isotropic antenna."""
    if antenna is None:
        return np.ones(np.broadcast_shapes(at_m.shape, points_m.shape)[:-1])
    return antenna.amplitudes(at_m, points_m)
