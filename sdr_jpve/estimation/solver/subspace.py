"""The grid, reduced to the few dimensions across the band that the model occupies.

The model, and each of its derivatives, is a sum of *columns*: a vector across the band times one
across the symbols. One pass over the grid projects it on a basis of the vectors across the
band. Every later product is small, and no column of K G cells is ever formed.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.state import CodedDmc, rotated
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import less_products, project, row_energies

_SPANNED = 1e-11  # of its energy: a vector with less than this outside the basis lies in it


class Columns(NamedTuple):
    """Column c is `band[band_rows[c]]` times `symbols[symbol_rows[c]]`, both whitened by noise."""

    band: Complexes  # (B, D) on the basis
    symbols: Complexes  # (S, G)
    band_rows: Integers  # (C,)
    symbol_rows: Integers


class Scales(NamedTuple):
    """A grid is whitened by the product of these."""

    band: Reals  # (K,)
    symbols: Complexes  # (G,)


@kernel
def span(vectors: Complexes, leading: int) -> tuple[Complexes, Complexes]:
    """An orthonormal basis (D, K) of `vectors` (B, K), and their coordinates (B, D) on it.

    It starts with the first `leading` vectors, and goes on with whichever lies furthest outside
    it: a pivoted Cholesky factorization of their Gram matrix.
    """
    count, size = vectors.shape
    most = min(count, size)
    basis, found = np.empty((most, size), np.complex128), np.zeros((count, most), np.complex128)
    energies, conjugate = np.zeros(count), np.empty(size, np.complex128)
    for n in range(count):
        total = 0.0
        for k in range(size):
            total += vectors[n, k].real ** 2 + vectors[n, k].imag ** 2
        energies[n] = total
    outside, rank = energies.copy(), 0
    while rank < most:
        pivot, share = rank, _SPANNED
        if rank >= leading:
            for n in range(count):
                if outside[n] > share * energies[n]:
                    pivot, share = n, outside[n] / energies[n]
            if share == _SPANNED:
                break
        scale, own = 1 / math.sqrt(outside[pivot]), basis[rank]
        for k in range(size):
            own[k] = vectors[pivot, k] * scale
        for d in range(rank):
            along, earlier = found[pivot, d] * scale, basis[d]
            for k in range(size):
                own[k] -= along * earlier[k]
        for k in range(size):
            conjugate[k] = vectors[pivot, k].conjugate()
        products = np.dot(vectors, conjugate)
        for n in range(count):
            for d in range(rank):
                products[n] -= found[n, d] * found[pivot, d].conjugate()
        for n in range(count):
            found[n, rank] = products[n] * scale
            outside[n] -= found[n, rank].real ** 2 + found[n, rank].imag ** 2
        rank += 1
    return basis[:rank], found[:, :rank].copy()


@kernel
def reduce_grid(values: Complexes, basis: Complexes, scales: Scales) -> Complexes:
    """(D, G) the whitened grid (G, K), on the basis (D, K)."""
    matched = np.empty(basis.shape, np.complex64)
    for d in range(len(basis)):
        for k in range(basis.shape[1]):
            matched[d, k] = basis[d, k] * scales.band[k]
    products = project(values, matched)
    reduced = np.empty(products.shape, np.complex128)
    for d in range(len(basis)):
        for g in range(len(values)):
            reduced[d, g] = products[d, g] * scales.symbols[g]
    return reduced


@kernel
def mode_weights(dmc: CodedDmc, group: int, dimensions: int) -> Reals:
    """(D,) the inverse variance along each vector of a basis that starts with the DMC's modes."""
    weights = np.ones(dimensions)
    for d in range(len(dmc.weights)):
        weights[d] = dmc.weights[d, group]
    return weights


@kernel
def products_in_time(symbols: Complexes, reduced: Complexes, dmc: CodedDmc) -> Complexes:
    """(N, S, S + D) of `symbols` (S, G) with themselves and the grid, in each group."""
    rows, (dimensions, size) = len(symbols), reduced.shape
    stacked = np.empty((rows + dimensions, size), np.complex64)
    for n in range(len(stacked)):
        source = symbols[n] if n < rows else reduced[n - rows]
        for g in range(size):
            stacked[n, g] = source[g]
    stacked = rotated(stacked, dmc.rotation)
    products = np.empty((len(dmc.edges) - 1, rows, len(stacked)), np.complex128)
    for group in range(len(products)):
        first, length = dmc.edges[group], dmc.edges[group + 1] - dmc.edges[group]
        part = np.empty((len(stacked), length), np.complex128)
        conjugate = np.empty((rows, length), np.complex128)
        for n in range(len(stacked)):
            source = stacked[n, first:]
            for g in range(length):
                part[n, g] = source[g]
        for n in range(rows):
            for g in range(length):
                conjugate[n, g] = part[n, g].conjugate()
        np.dot(conjugate, part.T, products[group])
    return products


@kernel
def correlate(
    columns: Columns, products: Complexes, dmc: CodedDmc, gram: Complexes, first: int, last: int
) -> None:
    """Fill in `gram` (C, C + 1), which is A^H C^-1 [A, y], for the columns from `first` to `last`.

    C is the covariance of the noise and the coded DMC, and those before `first` are done.
    """
    band, symbols, band_rows, symbol_rows = columns
    modes, (count, dimensions) = len(dmc.weights), band.shape
    # Only the DMC's own modes weigh differently from group to group.
    near, far = band[:, :modes].copy(), band[:, modes:].copy()
    weighted, far_products = np.empty_like(near), np.dot(far.conj(), far.T)
    for group in range(len(products)):
        for n in range(count):
            for d in range(modes):
                weighted[n, d] = near[n, d].conjugate() * dmc.weights[d, group]
        in_band = np.dot(weighted, near.T) if modes else np.zeros_like(far_products)
        for c in range(first, last):
            own, by_time, row = band_rows[c], products[group, symbol_rows[c]], gram[c]
            by_near, by_far = in_band[own], far_products[own]
            for other in range(c + 1):
                theirs = np.uint64(band_rows[other])
                row[other] += (by_near[theirs] + by_far[theirs]) * by_time[
                    np.uint64(symbol_rows[other])
                ]
            for d in range(dimensions):
                match = weighted[own, d] if d < modes else band[own, d].conjugate()
                row[-1] += match * by_time[len(symbols) + d]
    for c in range(first, last):
        for other in range(c):
            gram[other, c] = gram[c, other].conjugate()


@kernel
def combine(columns: Columns, amounts: Complexes, first: int) -> Complexes:
    """(D, G) the sum of the columns from `first` on, each times its amount."""
    lowest = columns.symbol_rows[first:].min()
    mixture = np.zeros((columns.band.shape[1], len(columns.symbols) - lowest), np.complex128)
    for c in range(first, len(amounts)):
        band, place = columns.band[columns.band_rows[c]], columns.symbol_rows[c] - lowest
        for d in range(len(mixture)):
            mixture[d, place] += amounts[c] * band[d]
    total: Complexes = np.dot(mixture, columns.symbols[lowest:])
    return total


@kernel
def likeliest_dmc(rest: Complexes, dmc: CodedDmc) -> tuple[Complexes, float]:
    """The coded DMC's posterior mean (D, G) in what the columns leave, and its prior's energy."""
    modes, size = len(dmc.weights), rest.shape[1]
    part, energy = np.empty((modes, size), np.complex64), 0.0
    for d in range(modes):
        for g in range(size):
            part[d, g] = rest[d, g]
    part = rotated(part, dmc.rotation)
    for d in range(modes):
        for group in range(len(dmc.edges) - 1):
            weight = dmc.weights[d, group]
            for g in range(dmc.edges[group], dmc.edges[group + 1]):
                energy += weight * (1 - weight) * (part[d, g].real ** 2 + part[d, g].imag ** 2)
                part[d, g] = part[d, g].conjugate() * (1 - weight)
    if len(dmc.rotation):
        part = np.dot(part, dmc.rotation)
    mean = np.zeros_like(rest)
    for d in range(modes):
        for g in range(size):
            mean[d, g] = part[d, g].conjugate()
    return mean, energy


@kernel
def unwhitened(reduced: Complexes, symbol_scales: Complexes, out: Complexes) -> None:
    """Fill `out` (G, D) with `reduced` (D, G) over the scales, or zero where they are."""
    for g in range(len(out)):
        scale = symbol_scales[g]
        inverse = scale.conjugate() / (scale.real**2 + scale.imag**2) if scale else 0j
        for d in range(len(reduced)):
            out[g, d] = reduced[d, g] * inverse


@kernel
def subtract(
    values: Complexes, model: Complexes, basis: Complexes, symbol_weights: Reals, weights: Reals
) -> tuple[Complexes, float]:
    """The residual (G, K) of `model` (G, D) times `basis` (D, K), and its weighted energy."""
    residual = less_products(values, model, basis)
    for g, weight in enumerate(symbol_weights):
        if weight == 0:
            residual[g].fill(0)
    return residual, np.dot(row_energies(residual, weights), symbol_weights)
