"""Rays among endless planes, by mirror images."""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.simulation.materials import permittivity, reflection
from sdr_jpve.simulation.place import TOUCHING_M, Surface, TracedRays

_UP = np.array([0.0, 0.0, 1.0])
# Keeps a cross product from vanishing for a ray that is exactly vertical, or square on to a wall.
_ASKEW = np.array([3e-10, 5e-10, 7e-10])


class MirrorTracer:
    """Tries every order of up to `bounces` surfaces, which enclose a convex space."""

    def __init__(self, surfaces: Sequence[Surface], bounces: int, carrier_hz: float) -> None:
        self._normals = _units(np.array([surface.normal for surface in surfaces]))
        self._offsets_m = _dots(self._normals, np.array([surface.point_m for surface in surfaces]))
        self._permittivities = np.array([permittivity(s.material, carrier_hz) for s in surfaces])
        thicknesses_m = np.array(
            [np.inf if s.thickness_m is None else s.thickness_m for s in surfaces]
        )
        self._thicknesses_rad = thicknesses_m * (2 * np.pi * carrier_hz / SPEED_OF_LIGHT_MPS)
        self._steps = _steps(len(surfaces), bounces)

    def trace(self, start_m: Reals, end_m: Reals) -> TracedRays:
        """The rays between two points, those with the fewest bounces first."""
        straight = np.ones(1, complex), start_m[None], end_m[None]
        found = straight, self._follow(start_m, end_m)
        gains, start_images_m, end_images_m = map(np.concatenate, zip(*found, strict=True))
        # A ray through an edge, or from a point on a surface, is found more than once.
        places = np.round(start_images_m / (100 * TOUCHING_M)).astype(np.int64)
        kept = np.sort(np.unique(places, axis=0, return_index=True)[1])
        return TracedRays(gains[kept], start_images_m[kept], end_images_m[kept])

    def _follow(self, start_m: Reals, end_m: Reals) -> tuple[Complexes, Reals, Reals]:
        """Aim at the end's image for each order; keep the rays that bounce in that order."""
        count = len(self._steps[0])
        images_m = np.tile(end_m, (count, 1))
        for surfaces in self._steps[::-1]:
            own_m, normals = images_m[count - len(surfaces) :], self._normals[surfaces]
            own_m -= 2 * (_dots(own_m, normals) - self._offsets_m[surfaces])[:, None] * normals
        lengths_m = np.linalg.norm(images_m - start_m, axis=1)
        headings = _units(images_m - start_m)
        points_m = np.tile(start_m, (count, 1))
        left_m = lengths_m.copy()
        fields = _vertical(headings).astype(complex)
        valid = np.ones(count, bool)
        for every in self._steps:
            # Most orders soon fail, and are followed no further.
            going = valid[count - len(every) :]
            rays, surfaces = count - len(every) + np.flatnonzero(going), every[going]
            closing = -headings[rays] @ self._normals.T
            ahead_m = np.full(closing.shape, np.inf)
            heights_m = points_m[rays] @ self._normals.T - self._offsets_m
            np.divide(heights_m, closing, out=ahead_m, where=closing > 1e-12)
            steps_m = ahead_m[np.arange(len(rays)), surfaces]
            valid[rays] = hit = (
                steps_m <= np.minimum(ahead_m.min(axis=1), left_m[rays]) + TOUCHING_M
            )
            rays, surfaces, steps_m = rays[hit], surfaces[hit], steps_m[hit]
            points_m[rays] += steps_m[:, None] * headings[rays]
            left_m[rays] -= steps_m
            headings[rays], fields[rays] = self._bounce(surfaces, headings[rays], fields[rays])
        headings = headings[valid]
        gains = _dots(fields[valid], _vertical(headings))
        return gains, end_m - lengths_m[valid, None] * headings, images_m[valid]

    def _bounce(
        self, surfaces: Integers, headings: Reals, fields: Complexes
    ) -> tuple[Reals, Complexes]:
        """(N, 3) each ray's heading and electric field after it meets its surface."""
        normals = self._normals[surfaces]
        cosines = -_dots(headings, normals)
        onward = headings + 2 * cosines[:, None] * normals
        across = _units(_crosses(headings, normals + _ASKEW))
        te, tm = reflection(
            abs(cosines), self._permittivities[surfaces], self._thicknesses_rad[surfaces]
        )
        te *= _dots(fields, across)
        tm *= _dots(fields, _crosses(across, headings))
        return onward, te[:, None] * across + tm[:, None] * _crosses(across, onward)


def _steps(surfaces: int, bounces: int) -> list[Integers]:
    """For each bounce, the surface that each order meets there, if it has that many.

    An order is a sequence of surfaces in which none follows itself. The longest come last, so
    each array belongs to the last orders.
    """
    every = (o for count in range(1, bounces + 1) for o in product(range(surfaces), repeat=count))
    orders = [order for order in every if all(a != b for a, b in pairwise(order))]
    return [np.array([o[step] for o in orders if len(o) > step], int) for step in range(bounces)]


def _vertical(headings: Reals) -> Reals:
    """(N, 3) the field of a vertical antenna along each heading."""
    up = _UP + _ASKEW
    return _units(headings * (headings @ up)[:, None] - up)


def _units(vectors: Reals) -> Reals:
    return np.asarray(vectors / np.sqrt(np.maximum(_dots(vectors, vectors), 1e-300))[:, None])


def _dots(a: Complexes | Reals, b: Reals) -> Reals:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def _crosses(a: Reals, b: Reals) -> Reals:
    """As `np.cross`, whose checks would take half of a trace."""
    after, before = [1, 2, 0], [2, 0, 1]
    return np.asarray(a[:, after] * b[:, before] - a[:, before] * b[:, after])
