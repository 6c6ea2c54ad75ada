"""Products of a large complex64 matrix with a few vectors.

A row is read as interleaved floats, so that a complex product is two real ones: with a vector, and
with j times it.
"""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel

_Four = tuple[np.float32, np.float32, np.float32, np.float32]


@kernel
def project(rows: Complexes, vectors: Complexes) -> Complexes:
    """(V, R) complex64 products sum_n rows[r, n] conj(vectors[v, n]).

    BLAS would spend longer packing the rows than multiplying by them. Here two rows meet two
    vectors at a time: AVX2 has the registers for their eight sums, and no more.
    """
    flat, parts = rows.view(np.float32), _with_turned(vectors, 2)
    products = np.empty((len(parts) // 2, len(rows)), np.complex64)
    last, zero = len(rows) - 1, np.float32(0)
    for r in range(0, len(rows), 2):
        places = r, min(r + 1, last)
        for v in range(0, len(products), 2):
            first = second = zero, zero, zero, zero
            for n in range(flat.shape[1]):
                factors = _four(parts, 2 * v, n)
                first = _added(first, flat[places[0], n], factors)
                second = _added(second, flat[places[1], n], factors)
            for place, sums in zip(places, (first, second)):  # noqa: B905
                products[v, place] = complex(sums[0], sums[1])
                products[v + 1, place] = complex(sums[2], sums[3])
    return products[: len(vectors)]


@kernel
def less_products(rows: Complexes, amounts: Complexes, vectors: Complexes) -> Complexes:
    """(R, N) `rows`, less `amounts` (R, V) times `vectors` (V, N). All are complex64."""
    flat, rest = rows.view(np.float32), np.dot(amounts.view(np.float32), _with_turned(vectors, 1))
    for r in range(len(rest)):
        for n in range(rest.shape[1]):
            rest[r, n] = flat[r, n] - rest[r, n]
    return rest.view(np.complex64)  # type: ignore[no-any-return]


@kernel
def row_energies(rows: Complexes, weights: Reals) -> Reals:
    """(R,) sum_n weights[n] |rows[r, n]|^2, for rows of complex64."""
    paired, energies = np.empty(2 * len(weights), np.float32), np.empty(len(rows))
    for n in range(len(paired)):
        paired[n] = weights[n // 2]
    flat = rows.view(np.float32)
    for r in range(len(flat)):
        total = np.float32(0)
        for n in range(len(paired)):
            total += paired[n] * flat[r, n] * flat[r, n]
        energies[r] = total
    return energies


@brief_kernel
def _with_turned(vectors: Complexes, multiple: int) -> Reals:
    """(2 V, 2 N) float32: each vector, then j times it. Zeros bring V up to a multiple."""
    count = len(vectors) + -len(vectors) % multiple
    parts = np.zeros((2 * count, 2 * vectors.shape[1]), np.float32)
    for v in range(len(vectors)):
        plain, turned = parts[2 * v], parts[2 * v + 1]
        for n in range(vectors.shape[1]):
            value = vectors[v, n]
            plain[2 * n], plain[2 * n + 1] = value.real, value.imag
            turned[2 * n], turned[2 * n + 1] = -value.imag, value.real
    return parts


@brief_kernel
def _four(parts: Reals, first: int, n: int) -> _Four:
    return parts[first, n], parts[first + 1, n], parts[first + 2, n], parts[first + 3, n]


@brief_kernel
def _added(sums: _Four, value: np.float32, factors: _Four) -> _Four:
    return (
        sums[0] + value * factors[0],
        sums[1] + value * factors[1],
        sums[2] + value * factors[2],
        sums[3] + value * factors[3],
    )
