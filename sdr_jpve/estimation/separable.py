"""The signal model and its normal equations, without ever forming a KG-long column.

Path p owns two vectors across the subcarriers: basis[2p] = exp(j k DELAY), and basis[2p + 1], which
is k times that. The model, and each of its derivatives, is a few such vectors each times a vector
across the symbols. So one pass over the grid projects it on the basis, and the rest is G-sized.
"""

import numpy as np

from sdr_jpve.estimation.paths import BEND, COSINE_X, COSINE_Y, DELAY, DOPPLER, PATH_SIZE, SLOTS
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.vectors import fill_phasors, project
from sdr_jpve.model.physics.panel import steering


@kernel
def delay_basis(paths: Reals, weights: Reals) -> tuple[Complexes, Complexes, Complexes]:
    """The basis (2P, K), the same times the subcarriers' weights, and its weighted Gram matrix."""
    count, size = len(paths), len(weights)
    basis = np.empty((2 * count, size), np.complex64)
    weighted = np.empty_like(basis)
    for p in range(count):
        fill_phasors(basis[2 * p], -(size // 2) * paths[p, DELAY], paths[p, DELAY])
        for k in range(size):
            index, weight = np.float32(k - size // 2), np.float32(weights[k])
            basis[2 * p + 1, k] = basis[2 * p, k] * index
            weighted[2 * p, k] = basis[2 * p, k] * weight
            weighted[2 * p + 1, k] = basis[2 * p + 1, k] * weight
    return basis, weighted, project(basis, weighted)


@kernel
def time_shapes(
    paths: Reals,
    coded: Mask,
    phases_rad: Reals,
    conjugate_weights: Complexes,
    elements_rad: Reals,
    bend_scale: float,
) -> Complexes:
    """(P, 4, G) each path across the symbols, then its derivatives by direction and curvature.

    `conjugate_weights` (G, M) is conj(`Panel.weights()`), and `bend_scale` is one over the
    wavenumber, or zero for plane waves.
    """
    size = len(phases_rad)
    shapes = np.zeros((len(paths), 4, size), np.complex128)
    phasors = np.empty((4, len(elements_rad)), np.complex64)
    for p in range(len(paths)):
        path, tone = paths[p], shapes[p, 0]
        fill_phasors(tone, -(size - 1) / 2 * path[DOPPLER], path[DOPPLER])
        for g in range(size):
            if phases_rad[g]:
                tone[g] *= np.exp(1j * phases_rad[g])
        if coded[p]:
            exact = steering(elements_rad, path[COSINE_X], path[COSINE_Y], path[BEND] * bend_scale)
            for row in range(4):
                for element in range(len(elements_rad)):
                    phasors[row, element] = exact[row, element]
            responses = project(conjugate_weights, phasors)
            for g in range(size):
                shapes[p, 3, g] = tone[g] * responses[3, g].conjugate() * bend_scale
                for row in range(2, -1, -1):
                    shapes[p, row, g] = tone[g] * responses[row, g].conjugate()
    return shapes


@kernel
def gain_columns(
    paths: Reals, shapes: Complexes, band_ratio: float
) -> tuple[Complexes, Integers, Integers]:
    """The model's derivatives by the gains, in which it is linear, as for `normal_equations`.

    `band_ratio` is the subcarrier spacing over the carrier. It turns a path's Doppler into its
    walk in delay, which is small enough to be taken to first order.
    """
    count, size = len(paths), shapes.shape[2]
    columns = np.empty((4 * count, size), np.complex128)
    bases, slots = np.empty(4 * count, np.int64), np.empty(4 * count, np.int64)
    for p in range(count):
        for g in range(size):
            walk = band_ratio * paths[p, DOPPLER] * (g - (size - 1) / 2)
            columns[4 * p, g] = shapes[p, 0, g]
            columns[4 * p + 1, g] = 1j * shapes[p, 0, g]
            columns[4 * p + 2, g] = 1j * walk * shapes[p, 0, g]
            columns[4 * p + 3, g] = -walk * shapes[p, 0, g]
        for part in range(4):
            bases[4 * p + part], slots[4 * p + part] = 2 * p + part // 2, 2 * p + part % 2
    return columns, bases, slots


@kernel
def slope_columns(
    shapes: Complexes, gains: Reals, coded: Mask, free_bend: bool, free_walk: bool
) -> tuple[Complexes, Integers, Integers]:
    """The model's derivatives by every free parameter, as for `normal_equations`."""
    count, size = len(shapes), shapes.shape[2]
    columns = np.empty(((SLOTS + 1) * count, size), np.complex128)
    bases, slots = np.empty(len(columns), np.int64), np.empty(len(columns), np.int64)
    used = 0
    for p in range(count):
        gain = complex(gains[2 * p], gains[2 * p + 1])
        for slot in range(SLOTS + 1):
            is_walk, of_panel = slot == SLOTS, COSINE_X <= slot <= BEND
            if (is_walk and not free_walk) or (of_panel and not coded[p]):
                continue
            if slot == BEND and not free_bend:
                continue
            shape, factor = shapes[p, 0], 1j * gain
            if of_panel:
                shape, factor = shapes[p, 1 + slot - COSINE_X], gain
            elif PATH_SIZE <= slot < SLOTS:
                factor = 1 + 0j if slot == PATH_SIZE else 1j
            for g in range(size):
                lever = g - (size - 1) / 2 if slot == DOPPLER or is_walk else 1.0
                columns[used, g] = factor * shape[g] * lever
            bases[used] = 2 * p + (slot == DELAY or is_walk)
            slots[used] = SLOTS * count if is_walk else SLOTS * p + slot
            used += 1
    return columns[:used], bases[:used], slots[:used]


@kernel
def normal_equations(
    columns: Complexes,
    bases: Integers,
    slots: Integers,
    gram: Complexes,
    weights: Reals,
    target: Complexes,
    size: int,
) -> tuple[Reals, Reals]:
    """The Fisher information 2 Re(J^H W J) (size, size), and 2 Re(J^H W y) (size,).

    Row c of `columns` (C, G), times basis vector `bases[c]`, adds to the derivative by parameter
    `slots[c]`. `target` (2P, G) is y projected on the weighted basis.
    """
    information, gradient = np.zeros((size, size)), np.zeros(size)
    weighted = np.empty(columns.shape[1], np.complex128)
    for c in range(len(columns)):
        for g in range(len(weighted)):
            weighted[g] = 2 * weights[g] * columns[c, g].conjugate()
        gradient[slots[c]] += _dot(weighted, target[bases[c]]).real
        for other in range(c + 1):
            entry = (gram[bases[c], bases[other]] * _dot(weighted, columns[other])).real
            information[slots[c], slots[other]] += entry
            if other != c:
                information[slots[other], slots[c]] += entry
    return information, gradient


@kernel
def add_columns(
    model: Complexes, columns: Complexes, bases: Integers, slots: Integers, amounts: Reals
) -> None:
    """Add each parameter's amount of its derivative to the basis coefficients `model` (2P, G)."""
    for c in range(len(columns)):
        target, column, amount = model[bases[c]], columns[c], amounts[slots[c]]
        for g in range(len(column)):
            target[g] += amount * column[g]


@kernel
def unexplained(projections: Complexes, gram: Complexes, model: Complexes) -> Complexes:
    """(2P, G) the residual, projected on the weighted basis."""
    rest = projections.copy()
    for t in range(len(model)):
        for other in range(len(model)):
            for g in range(model.shape[1]):
                rest[t, g] -= gram[t, other] * model[other, g]
    return rest


@kernel
def subtract_model(values: Complexes, basis: Complexes, model: Complexes) -> Complexes:
    """(G, K) the residual itself."""
    residual = values.copy()
    flat = basis.view(np.float32)
    turned = np.empty_like(flat)
    for t in range(len(basis)):
        for k in range(basis.shape[1]):
            turned[t, 2 * k], turned[t, 2 * k + 1] = -flat[t, 2 * k + 1], flat[t, 2 * k]
    for g in range(len(values)):
        row = residual[g].view(np.float32)
        for t in range(0, len(basis), 2):
            a, b, c, d = flat[t], turned[t], flat[t + 1], turned[t + 1]
            first, second = np.complex64(model[t, g]), np.complex64(model[t + 1, g])
            for n in range(len(row)):
                row[n] -= (
                    first.real * a[n] + first.imag * b[n] + second.real * c[n] + second.imag * d[n]
                )
    return residual


@kernel
def without_walk(values: Complexes, walk_rad: float) -> Complexes:
    """(G, K) the grid times exp(-j k g walk)."""
    count, size = values.shape
    result = np.empty_like(values)
    for g in range(count):
        step, row, source = -walk_rad * (g - (count - 1) / 2), result[g], values[g]
        fill_phasors(row, -(size // 2) * step, step)
        for k in range(size):
            row[k] *= source[k]
    return result


@kernel
def _dot(a: Complexes, b: Complexes) -> complex:
    real = imag = 0.0
    for n in range(len(a)):
        real += a[n].real * b[n].real - a[n].imag * b[n].imag
        imag += a[n].real * b[n].imag + a[n].imag * b[n].real
    return complex(real, imag)
