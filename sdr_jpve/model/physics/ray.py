"""The one model of a ray.

With k counted from the carrier's subcarrier and g from the middle symbol, a ray adds

    gain  exp(j k DELAY)  exp(j g DOPPLER) s_g

to a grid: one vector across the band, times one across the symbols. A ray that no panel has
reflected has s_g = 1. One that carries a panel's code has

    s_g = sum_m code[m, g] exp(-j wavenumber (|R u - e_m| - R))

for elements at e_m, the direction u of `COSINE_X` and `COSINE_Y`, and R = 1 / `CURVATURE`.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.numerics.vectors import fill_phasors, unit_phasor

# A ray's *shape*: all but its gain.
DELAY = 0  # rad from one pilot subcarrier to the next
DOPPLER = 1  # rad from one pilot symbol to the next
COSINE_X = 2
COSINE_Y = 3
CURVATURE = 4  # of the wavefront, 1/m
SHAPE_SIZE = 5

UNCODED = -1  # in place of the number of the panel whose code a ray carries


class PanelArrays(NamedTuple):
    """Every panel's elements, as kernels take them. Those of no weight make up the same M."""

    codes: Complexes  # (P, G, M) complex64: each element's weight, times the wave that lights it
    elements_rad: Reals  # (P, 2, M) offsets along the panel's axes, times the wavenumber
    metres_per_rad: Reals  # (P,) one over the wavenumber, or zero for plane waves


@kernel
def steering(
    elements_rad: Reals, cosine_x: float, cosine_y: float, curvature: float, out: Complexes
) -> None:
    """Fill `out` (4, M) with each element's phasor, then its derivative by each of the arguments.

    Lengths are times the wavenumber: `elements_rad` (2, M) is k e, and `curvature` c is 1 / (k R).
    The exact excess path to an element, |R u - e| - R, is written as

        (c |e|^2 - 2 u.e) / (1 + sqrt(1 - 2 c u.e + c^2 |e|^2))

    so that it passes smoothly through the plane wave at c = 0.
    """
    # In three loops, since as one it would not be vectorised.
    count, xs, ys = out.shape[1], elements_rad[0], elements_rad[1]
    excesses, inverse_roots = np.empty(count), np.empty(count)
    for m in range(count):
        along, squared = cosine_x * xs[m] + cosine_y * ys[m], xs[m] ** 2 + ys[m] ** 2
        root = math.sqrt(max(1 - 2 * curvature * along + curvature**2 * squared, 1e-12))
        excesses[m], inverse_roots[m] = (curvature * squared - 2 * along) / (1 + root), 1 / root
    for m in range(count):
        out[0, m] = unit_phasor(-excesses[m])
    for m in range(count):
        turned = complex(-out[0, m].imag * inverse_roots[m], out[0, m].real * inverse_roots[m])
        out[1, m], out[2, m] = turned * xs[m], turned * ys[m]
        out[3, m] = turned * ((excesses[m] ** 2 - xs[m] ** 2 - ys[m] ** 2) / 2)


@kernel
def across_band(delays_rad: Reals, size: int) -> Complexes:
    """(R, K) exp(j k DELAY) for each ray."""
    vectors = np.empty((len(delays_rad), size), np.complex128)
    for r in range(len(vectors)):
        fill_phasors(vectors[r], -(size // 2) * delays_rad[r], delays_rad[r])
    return vectors


@kernel
def tones(dopplers_rad: Reals, size: int) -> Complexes:
    """(R, G) exp(j g DOPPLER) for each ray."""
    vectors = np.empty((len(dopplers_rad), size), np.complex128)
    for r in range(len(vectors)):
        fill_phasors(vectors[r], -(size - 1) / 2 * dopplers_rad[r], dopplers_rad[r])
    return vectors


@kernel
def across_symbols(shapes: Reals, panels: Integers, arrays: PanelArrays, sloped: Mask) -> Complexes:
    """(R, 4, G) exp(j g DOPPLER) s_g, then its derivatives by the cosines and the curvature.

    Ray r has the shape `shapes[r]`, and carries the code of `panels[r]`. Its derivatives are left
    at zero unless it is `sloped[r]`.
    """
    _, size, elements = arrays.codes.shape
    vectors = np.zeros((len(shapes), 4, size), np.complex128)
    turns = tones(shapes[:, DOPPLER].copy(), size)
    for r in range(len(shapes)):
        if panels[r] == UNCODED:
            for g in range(size):
                vectors[r, 0, g] = turns[r, g]
    phasors = np.empty((4 * len(shapes), elements), np.complex64)
    for panel, scale in enumerate(arrays.metres_per_rad):
        # The ray and the part in each row of `phasors`. The slice tells numba the list's type.
        wanted = [(0, 0)][:0]
        for r in range(len(shapes)):
            if panels[r] == panel:
                x, y, curvature = shapes[r, COSINE_X], shapes[r, COSINE_Y], shapes[r, CURVATURE]
                steering(
                    arrays.elements_rad[panel], x, y, curvature * scale, phasors[len(wanted) :]
                )
                for part in range(4 if sloped[r] else 1):
                    wanted.append((r, part))
        sums = project(arrays.codes[panel], phasors[: len(wanted)].conj())
        for n, (r, part) in enumerate(wanted):
            factor = scale if part == 3 else 1.0
            for g in range(size):
                vectors[r, part, g] = turns[r, g] * sums[n, g] * factor
    return vectors


_Angle = TypeVar("_Angle", float, Reals)


def wrapped(angle_rad: _Angle, lowest_rad: float = -math.pi) -> _Angle:
    """The same angle, within one turn above `lowest_rad`."""
    return (angle_rad - lowest_rad) % math.tau + lowest_rad
