"""The shadow of an upright screen, by Fresnel diffraction at its four edges."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals

_TINY_M = 1e-9


def screen_shadows(
    starts_m: Reals, ends_m: Reals, feet_m: Reals, sizes_m: Reals, wavelength_m: float
) -> Complexes:
    """(...) the field at the end of each straight ray (..., 3), over that in free space.

    B absorbing screens stand on `feet_m` (..., B, 3), with widths and heights `sizes_m` (B, 2).
    Each is turned to face the ray, as in blockage model B of 3GPP TR 38.901. That model keeps
    only the loss. This one keeps the phase too, so a ray that passes close is bent and delayed.
    By Babinet's principle, and with F(v) the integral of exp(-j pi t^2 / 2) from 0 to v,

        field = 1 - (j / 2) (F(v_right) - F(v_left)) (F(v_top) - F(v_bottom))

    where each edge has v = +-2 sqrt(detour by that edge / wavelength).
    """
    from scipy.special import fresnel  # slow to import, and few scenes have people

    ray_m = (ends_m - starts_m)[..., None, :]
    to_feet_m = feet_m - starts_m[..., None, :]
    level_m = np.maximum(np.hypot(ray_m[..., 0], ray_m[..., 1]), _TINY_M)
    length_m = np.hypot(level_m, ray_m[..., 2])
    share = (to_feet_m[..., 0] * ray_m[..., 0] + to_feet_m[..., 1] * ray_m[..., 1]) / level_m**2
    aside_m = (to_feet_m[..., 0] * ray_m[..., 1] - to_feet_m[..., 1] * ray_m[..., 0]) / level_m
    bottom_m = to_feet_m[..., 2] - share * ray_m[..., 2]
    half_m, upright = sizes_m[:, 0] / 2, level_m / length_m
    top_m = bottom_m + sizes_m[:, 1]
    edges_m = np.array([aside_m - half_m, aside_m + half_m, upright * bottom_m, upright * top_m])
    before_m, after_m = share * length_m, (1 - share) * length_m
    detours_m = np.sqrt(before_m**2 + edges_m**2) + np.sqrt(after_m**2 + edges_m**2) - length_m
    sines, cosines = fresnel(np.copysign(2 * np.sqrt(abs(detours_m) / wavelength_m), edges_m))
    left, right, bottom, top = cosines - 1j * sines
    # A body is as deep as it is wide, so its shadow fades in as it comes between the two ends.
    between = np.clip(np.minimum(before_m, after_m) / half_m, 0, 1)
    return np.asarray(np.prod(1 - 0.5j * between * (right - left) * (top - bottom), axis=-1))
