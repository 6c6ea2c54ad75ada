"""Small matrices inside kernels, where calling LAPACK would cost more than it saves."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import ZERO, brief_kernel, kernel

_SMALLEST_PIVOT = 1e-13  # of the diagonal entry, so that units do not matter


@kernel
def factor_in_place(matrix: Reals) -> bool:
    """Overwrite the lower triangle of `matrix` by its Cholesky factor L; False if it has none."""
    known = 0  # of the entries of row i
    for i in range(len(matrix)):
        row = matrix[i]
        if i % 4 == 0:
            known = i if i + 4 <= len(matrix) else 0
            if known:
                _substitute_four(matrix, matrix[i:], ZERO, known)
        for j in range(known, i + 1):
            earlier, rest = matrix[j], 0.0
            for k in range(np.uint64(j)):  # unsigned: no check for negative indexes
                rest += row[k] * earlier[k]
            rest = row[j] - rest
            if j < i:
                row[j] = rest / earlier[j]
            elif rest > _SMALLEST_PIVOT * row[i] and rest > 0:
                row[i] = math.sqrt(rest)
            else:
                for later in range(i, len(matrix)):  # so that solving stays finite
                    matrix[later, :later], matrix[later, later] = 0.0, 1.0
                return False
    return True


@kernel
def _substitute_four(factor: Reals, sides: Reals, first: int, end: int) -> None:
    """Replace four `sides` by L^-1 times them, up to the entry `end`. They are zero before `first`.

    One side alone would spend its time waiting for each entry before it could start the next.
    """
    a, b, c, d = sides[0], sides[1], sides[2], sides[3]
    for j in range(first, end):
        row, of_a, of_b, of_c, of_d = factor[j], 0.0, 0.0, 0.0, 0.0
        for k in range(np.uint64(first), np.uint64(j)):
            of_a, of_b = of_a + a[k] * row[k], of_b + b[k] * row[k]
            of_c, of_d = of_c + c[k] * row[k], of_d + d[k] * row[k]
        scale = 1 / row[j]
        a[j], b[j] = (a[j] - of_a) * scale, (b[j] - of_b) * scale
        c[j], d[j] = (c[j] - of_c) * scale, (d[j] - of_d) * scale


@kernel
def solve_factored(factor: Reals, side: Reals) -> None:
    """Replace `side` (N,) by (L L^T)^-1 times it."""
    for i in range(len(side)):
        row, rest = factor[i], 0.0
        for k in range(np.uint64(i)):
            rest += row[k] * side[k]
        side[i] = (side[i] - rest) / row[i]
    for i in range(len(side) - 1, -1, -1):
        row = factor[i]
        side[i] = solved = side[i] / row[i]
        for k in range(np.uint64(i)):
            side[k] -= row[k] * solved


@kernel
def invert_tail(factor: Reals, first: int) -> Reals:
    """The rows and columns of (L L^T)^-1 from `first` on, which rest on those of L alone."""
    size = len(factor) - first
    tail, root = factor[first:, first:].copy(), np.zeros((size + 3, size))
    for i in range(size):
        root[i, i] = 1.0
    for i in range(0, size, 4):
        _substitute_four(tail, root[i:], i, size)
    inverse: Reals = np.dot(root[:size], root[:size].T)
    return inverse


@brief_kernel
def times_transposed(a: Reals, b: Reals) -> Reals:
    """a @ b.T"""
    product = np.empty((len(a), len(b)))
    for i in range(len(a)):
        for j in range(len(b)):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[j, k]
            product[i, j] = total
    return product
