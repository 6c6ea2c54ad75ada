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
        self._orders = [_orders(len(surfaces), count) for count in range(1, bounces + 1)]

    def trace(self, start_m: Reals, end_m: Reals) -> TracedRays:
        """The rays between two points, those with the fewest bounces first."""
        straight = np.ones(1, complex), start_m[None], end_m[None]
        found = [straight, *(self._follow(orders, start_m, end_m) for orders in self._orders)]
        gains, start_images_m, end_images_m = map(np.concatenate, zip(*found, strict=True))
        # A ray through an edge, or from a point on a surface, is found more than once.
        places = np.round(start_images_m / (100 * TOUCHING_M)).astype(np.int64)
        kept = np.sort(np.unique(places, axis=0, return_index=True)[1])
        return TracedRays(gains[kept], start_images_m[kept], end_images_m[kept])

    def _follow(
        self, orders: Integers, start_m: Reals, end_m: Reals
    ) -> tuple[Complexes, Reals, Reals]:
        """Aim at the end's image for each of `orders`; keep the rays that bounce in that order."""
        images_m = np.tile(end_m, (len(orders), 1))
        for surfaces in orders.T[::-1]:
            heights_m = _dots(images_m, self._normals[surfaces]) - self._offsets_m[surfaces]
            images_m -= 2 * heights_m[:, None] * self._normals[surfaces]
        lengths_m = np.linalg.norm(images_m - start_m, axis=1)
        headings = _units(images_m - start_m)
        points_m = np.tile(start_m, (len(orders), 1))
        left_m = lengths_m.copy()
        fields = _vertical(headings).astype(complex)
        valid = np.ones(len(orders), bool)
        for surfaces in orders.T:
            closing = -headings @ self._normals.T
            ahead_m = np.full(closing.shape, np.inf)
            heights_m = points_m @ self._normals.T - self._offsets_m
            np.divide(heights_m, closing, out=ahead_m, where=closing > 1e-12)
            steps_m = ahead_m[np.arange(len(orders)), surfaces]
            valid &= steps_m <= np.minimum(ahead_m.min(axis=1), left_m) + TOUCHING_M
            steps_m[~valid] = 0.0
            points_m += steps_m[:, None] * headings
            left_m -= steps_m
            headings, fields = self._bounce(surfaces, headings, fields)
        gains = _dots(fields, _vertical(headings))
        return gains[valid], (end_m - lengths_m[:, None] * headings)[valid], images_m[valid]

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


def _orders(surfaces: int, bounces: int) -> Integers:
    """(N, bounces) every sequence of surfaces in which none follows itself."""
    every = product(range(surfaces), repeat=bounces)
    orders = [order for order in every if all(a != b for a, b in pairwise(order))]
    return np.array(orders, int).reshape(-1, bounces)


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
