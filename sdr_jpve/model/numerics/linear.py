"""Small matrices inside kernels, where calling LAPACK would cost more than it saves."""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel

_SMALLEST_PIVOT = 1e-13  # of the diagonal entry, so that units do not matter


@brief_kernel
def solve_in_place(matrix: Reals, sides: Reals) -> bool:
    """Replace each row of `sides` (R, N) by matrix^-1 times it; False if not positive definite.

    The lower triangle of `matrix` (N, N) is read, and overwritten by its Cholesky factor.
    """
    size = len(matrix)
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif rest > _SMALLEST_PIVOT * matrix[i, i] and rest > 0:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    for r in range(len(sides)):
        for i in range(size):
            rest = sides[r, i]
            for k in range(i):
                rest -= matrix[i, k] * sides[r, k]
            sides[r, i] = rest / matrix[i, i]
        for i in range(size - 1, -1, -1):
            rest = sides[r, i]
            for k in range(i + 1, size):
                rest -= matrix[k, i] * sides[r, k]
            sides[r, i] = rest / matrix[i, i]
    return True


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
