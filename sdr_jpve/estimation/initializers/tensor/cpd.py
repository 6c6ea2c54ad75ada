"""Rank-2 canonical polyadic decomposition of a pilot grid."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.initializers.tensor.smoothing import RANK, TINY, smoothed_factors
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.numerics.jit import kernel

MAX_ALS_SWEEPS = 8
ALS_TOLERANCE = 1e-4  # a sweep that explains less than this much more of the grid is the last
_RIDGE = 1e-9


class Factors(NamedTuple):
    """values[k, g1 G2 + g2] ~ sum over r of subcarriers[r, k] outer[r, g1] inner[r, g2].

    These are the paper's modes 1 to 3, up to a common scale and in no set order of r.
    """

    subcarriers: Complexes
    outer: Complexes
    inner: Complexes


def decompose(values: Complexes, pilot_symbols: tuple[int, int], als: bool = True) -> Factors:
    """Vandermonde-structured CPD of a (K, G) grid, then alternating least squares if `als`."""
    tensor = _normalized(np.ascontiguousarray(values.T)).reshape(*pilot_symbols, -1)
    factors = Factors(*_separate(*smoothed_factors(tensor)))
    if als:
        _alternate(tensor, *factors)
    return factors


@kernel
def energy(vector: Complexes) -> float:
    """The squared norm."""
    total = 0.0
    for index in range(len(vector)):
        real, imag = np.float64(vector[index].real), np.float64(vector[index].imag)
        total += real * real + imag * imag
    return total


@kernel
def dot(left: Complexes, right: Complexes) -> complex:
    """left^H right."""
    total = 0j
    for index in range(len(left)):
        total += left[index].conjugate() * right[index]
    return total


@kernel
def _normalized(by_symbol: Complexes) -> Complexes:
    """Flat complex64 of unit power, so that any scale fits; zeros if a value is not finite."""
    flat = by_symbol.reshape(-1)
    result = np.zeros(len(flat), np.complex64)
    power = energy(flat) / len(flat)
    if 0 < power < math.inf:
        scale = 1 / math.sqrt(power)
        for index in range(len(flat)):
            result[index] = complex(flat[index].real * scale, flat[index].imag * scale)
    return result


@kernel
def _separate(left: Complexes, right: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """The factors from X ~ U V^T, by the shift invariance of U (Sorensen and De Lathauwer).

    U[1:] = U[:-1] M diag(z) M^-1 along the subcarriers. The columns of U M and of V M^-T are
    then each path's powers of z, times its factor in mode 2 and in mode 3.
    """
    num_outer, left_length = left.shape[1:]
    num_inner, right_length = right.shape[1:]
    gram, shift = np.zeros((RANK, RANK), np.complex128), np.zeros((RANK, RANK), np.complex128)
    for row in range(RANK):
        for column in range(RANK):
            for outer in range(num_outer):
                early = left[row, outer, :-1]
                gram[row, column] += dot(early, left[column, outer, :-1])
                shift[row, column] += dot(early, left[column, outer, 1:])
    _solve(gram[0, 0].real, gram[0, 1], gram[1, 1].real, shift)

    # Eigenvectors (lead, c) and (-b, lead) of [[a, b], [c, d]], with the root that cannot cancel.
    half = (shift[0, 0] - shift[1, 1]) / 2
    root = cmath.sqrt(half * half + shift[0, 1] * shift[1, 0])
    lead = half + (root if (half.conjugate() * root).real >= 0 else -root) + TINY
    mixing = ((1 + 0j, shift[1, 0] / lead), (-shift[0, 1] / lead, 1 + 0j))
    determinant = 1 - mixing[0][1] * mixing[1][0] + TINY
    generators = (shift[1, 1] + lead, shift[0, 0] - lead)

    subcarriers = np.empty((RANK, left_length + right_length - 1), np.complex128)
    outers = np.empty((RANK, num_outer), np.complex128)
    inners = np.empty((RANK, num_inner), np.complex128)
    for path in range(RANK):
        other = 1 - path
        turn, power = cmath.rect(1.0, cmath.phase(generators[path])), 1 + 0j
        for index in range(subcarriers.shape[1]):
            subcarriers[path, index] = power
            power *= turn
        for outer in range(num_outer):
            tone = subcarriers[path, :left_length]
            mixed = mixing[path][other] * dot(tone, left[other, outer])
            outers[path, outer] = (dot(tone, left[path, outer]) + mixed) / left_length
        for inner in range(num_inner):
            tone = subcarriers[path, :right_length]
            mixed = mixing[other][path] * dot(tone, right[other, inner])
            unmixed = (dot(tone, right[path, inner]) - mixed) / determinant
            inners[path, inner] = unmixed / right_length
    return subcarriers, outers, inners


@kernel
def _alternate(
    tensor: Complexes, subcarriers: Complexes, outers: Complexes, inners: Complexes
) -> None:
    """Alternating least squares in place, on modes 2, 3 and 1 in turn. Mode 1 keeps the scale."""
    num_outer, num_inner, length = tensor.shape
    single = np.empty((RANK, length), np.complex64)
    folded = np.empty((RANK, num_outer, num_inner), np.complex128)
    explained = 0.0
    for _ in range(MAX_ALS_SWEEPS):
        for path in range(RANK):
            for index in range(length):
                single[path, index] = subcarriers[path, index].conjugate()
            for outer in range(num_outer):
                for inner in range(num_inner):
                    total = np.complex64(0)
                    for index in range(length):
                        total += tensor[outer, inner, index] * single[path, index]
                    folded[path, outer, inner] = total
                outers[path, outer] = dot(inners[path], folded[path, outer])
        _fit_mode(outers, subcarriers, inners)
        _to_unit_rows(outers)

        for path in range(RANK):
            for inner in range(num_inner):
                inners[path, inner] = 0
                for outer in range(num_outer):
                    weight = outers[path, outer].conjugate()
                    inners[path, inner] += weight * folded[path, outer, inner]
        _fit_mode(inners, subcarriers, outers)
        _to_unit_rows(inners)

        for path in range(RANK):
            for index in range(length):
                single[path, index] = 0
            for outer in range(num_outer):
                for inner in range(num_inner):
                    both = np.complex64((outers[path, outer] * inners[path, inner]).conjugate())
                    for index in range(length):
                        single[path, index] += both * tensor[outer, inner, index]
            for index in range(length):
                subcarriers[path, index] = single[path, index]
        _fit_mode(subcarriers, outers, inners)

        previous, explained = explained, 0.0
        for path in range(RANK):
            for index in range(length):
                explained += (subcarriers[path, index].conjugate() * single[path, index]).real
        if not explained - previous > ALS_TOLERANCE * tensor.size:
            break


@kernel
def _fit_mode(products: Complexes, first: Complexes, second: Complexes) -> None:
    """Turn the tensor's products with the two other modes into this mode's least-squares factor."""
    _solve(
        energy(first[0]) * energy(second[0]),
        dot(first[0], first[1]) * dot(second[0], second[1]),
        energy(first[1]) * energy(second[1]),
        products,
    )


@kernel
def _solve(top: float, corner: complex, bottom: float, columns: Complexes) -> None:
    """Replace (2, N) by [[top, corner], [conj(corner), bottom]]^-1 times it."""
    top, bottom = top * (1 + _RIDGE) + TINY, bottom * (1 + _RIDGE) + TINY
    scale = 1 / (top * bottom - corner.real**2 - corner.imag**2)
    for index in range(columns.shape[1]):
        upper, lower = columns[0, index], columns[1, index]
        columns[0, index] = scale * (bottom * upper - corner * lower)
        columns[1, index] = scale * (top * lower - corner.conjugate() * upper)


@kernel
def _to_unit_rows(factor: Complexes) -> None:
    for path in range(RANK):
        scale = 1 / math.sqrt(energy(factor[path]) + TINY)
        for index in range(factor.shape[1]):
            factor[path, index] *= scale
