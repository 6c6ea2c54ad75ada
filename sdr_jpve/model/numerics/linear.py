"""Small matrices inside kernels, where calling LAPACK would cost more than it saves."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel

_SMALLEST_PIVOT = 1e-13  # of the diagonal entry, so that units do not matter


@kernel
def factor_in_place(matrix: Reals) -> bool:
    """Overwrite the lower triangle of `matrix` by its Cholesky factor L; False if it has none."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i + 1):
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
    root = np.zeros((size, size))
    for i in range(size):
        row, given = root[i], factor[first + i, first:]
        for j in range(i):
            share, earlier = given[j], root[j]
            for k in range(np.uint64(j + 1)):
                row[k] -= share * earlier[k]
        row[i], scale = 1.0, 1 / given[i]
        for k in range(i + 1):
            row[k] *= scale
    inverse: Reals = np.dot(root.T, root)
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
