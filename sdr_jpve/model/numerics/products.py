"""Products of a large complex64 matrix with a few vectors.

BLAS would spend longer packing the matrix than multiplying by it. Here a row is read as
interleaved floats, so that a complex product is two real ones: with a vector, and with j times it.
"""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel

_Four = tuple[np.float32, np.float32, np.float32, np.float32]


@kernel
def project(rows: Complexes, vectors: Complexes) -> Complexes:
    """(V, R) complex64 products sum_n rows[r, n] conj(vectors[v, n]).

    Two rows meet two vectors at a time: AVX2 has the registers for their eight sums, and no more.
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
def add_products(rows: Complexes, amounts: Complexes, vectors: Complexes) -> None:
    """Add `amounts` (R, V) times `vectors` (V, N) to `rows` (R, N) of complex64."""
    flat, parts = rows.view(np.float32), _with_turned(vectors, 4)
    shares = np.zeros((len(parts), 1), np.float32)
    for r in range(len(rows)):
        for v in range(len(vectors)):
            shares[2 * v, 0], shares[2 * v + 1, 0] = amounts[r, v].real, amounts[r, v].imag
        for v in range(0, len(parts), 8):
            _add_eight(flat, r, shares, parts, v)


@kernel
def mix(amounts: Complexes, rows: Complexes) -> Complexes:
    """(V, N) complex64 `amounts` (V, R) times `rows` (R, N).

    The rows are mixed once by the amounts' real parts and once by their imaginary ones.
    """
    flat, whole = rows.view(np.float32), len(rows) // 8 * 8
    shares = amounts.view(np.float32).reshape(len(amounts), -1, 2)
    sums = np.zeros((2 * len(amounts), flat.shape[1]), np.float32)
    for first in range(0, whole, 8):
        for s in range(len(sums)):
            _add_eight(sums, s, shares[s // 2, :, s % 2 :], flat, first)
    mixed = np.empty((len(amounts), rows.shape[1]), np.complex64)
    for v in range(len(mixed)):
        real, imaginary = sums[2 * v], sums[2 * v + 1]
        for n in range(mixed.shape[1]):
            mixed[v, n] = complex(
                real[2 * n] - imaginary[2 * n + 1], real[2 * n + 1] + imaginary[2 * n]
            )
        for r in range(whole, len(rows)):
            for n in range(mixed.shape[1]):
                mixed[v, n] += amounts[v, r] * rows[r, n]
    return mixed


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
def _add_eight(sums: Reals, row: int, shares: Reals, parts: Reals, first: int) -> None:
    """Add eight rows of `parts` to one of `sums`, each times the first entry of its `shares`."""
    early, late = _four(shares, first, 0), _four(shares, first + 4, 0)
    for n in range(sums.shape[1]):
        sums[row, n] += _dot(early, _four(parts, first, n)) + _dot(late, _four(parts, first + 4, n))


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
def _dot(a: _Four, b: _Four) -> np.float32:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@brief_kernel
def _added(sums: _Four, value: np.float32, factors: _Four) -> _Four:
    return (
        sums[0] + value * factors[0],
        sums[1] + value * factors[1],
        sums[2] + value * factors[2],
        sums[3] + value * factors[3],
    )
