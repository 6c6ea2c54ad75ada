"""How building materials reflect, after Recommendation ITU-R P.2040."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals

_VACUUM_F_PER_M = 8.8541878128e-12


class _Material(NamedTuple):
    """At f GHz the relative permittivity is a f^b, and the conductivity c f^d in S/m."""

    lowest_ghz: float
    highest_ghz: float
    a: float
    b: float
    c: float
    d: float


# The Recommendation's Table 3, up to 100 GHz.
MATERIALS = {
    "concrete": _Material(1, 100, 5.24, 0, 0.0462, 0.7822),
    "brick": _Material(1, 40, 3.91, 0, 0.0238, 0.16),
    "plasterboard": _Material(1, 100, 2.73, 0, 0.0085, 0.9395),
    "wood": _Material(0.001, 100, 1.99, 0, 0.0047, 1.0718),
    "glass": _Material(0.1, 100, 6.31, 0, 0.0036, 1.3394),
    "ceiling_board": _Material(1, 100, 1.48, 0, 0.0011, 1.075),
    "chipboard": _Material(1, 100, 2.58, 0, 0.0217, 0.78),
    "plywood": _Material(1, 40, 2.71, 0, 0.33, 0),
    "marble": _Material(1, 60, 7.074, 0, 0.0055, 0.9262),
    "floorboard": _Material(50, 100, 3.66, 0, 0.0044, 1.3515),
    "vinyl_tile": _Material(1, 40, 3.62, 0, 0.0051, 0.8422),
    "carpet_tile": _Material(1, 40, 2.08, 0, 0.0009, 0.82),
    "asphalt_concrete": _Material(1, 40, 4.83, 0, 0.0108, 1.3969),
    "metal": _Material(1, 100, 1, 0, 1e7, 0),
    "very_dry_ground": _Material(1, 10, 3, 0, 0.00015, 2.52),
    "medium_dry_ground": _Material(1, 10, 15, -0.1, 0.035, 1.63),
    "wet_ground": _Material(1, 10, 30, -0.4, 0.15, 1.3),
}


def permittivity(name: str, carrier_hz: float) -> complex:
    """A material's complex relative permittivity."""
    material, ghz = MATERIALS[name], carrier_hz / 1e9
    if not material.lowest_ghz <= ghz <= material.highest_ghz:
        raise InputError(
            f"ITU-R P.2040 describes the scene's {name} from {material.lowest_ghz:g} to "
            f"{material.highest_ghz:g} GHz, and radio.carrier_hz is {ghz:g} GHz"
        )
    loss = material.c * ghz**material.d / (2 * math.pi * carrier_hz * _VACUUM_F_PER_M)
    return complex(material.a * ghz**material.b, -loss)


def reflection(cosines: Reals, permittivities: Complexes, thicknesses_rad: Reals) -> Complexes:
    """(2, N) coefficients of the field across the plane of incidence (TE), and within it (TM).

    `cosines` are of the angle from the normal. A thickness is times the wavenumber in air, and
    infinite for a half-space. With Fresnel's r, and q the phase of one crossing, a slab gives

        r (1 - exp(-2j q)) / (1 - r^2 exp(-2j q))
    """
    inside = np.sqrt(permittivities - 1 + cosines**2)
    outside = np.array([cosines, permittivities * cosines])
    face = (outside - inside) / (outside + inside)
    slab = np.isfinite(thicknesses_rad)
    round_trip = slab * np.exp(-2j * np.where(slab, thicknesses_rad, 0) * inside)
    return np.asarray(face * (1 - round_trip) / (1 - face**2 * round_trip))
