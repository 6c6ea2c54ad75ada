"""The model as columns, and its real unknowns as sums of them.

Each ray has seven columns: itself, its derivatives by its shape, and its walk in delay. Each line
of sight then has one for each order of the response, and the uncoded field one for each mode.
That field moves with the direct path, so its derivatives come last: for each of its modes across
the symbols, one by the delay, one by the Doppler, and one for each order of the response.

The unknowns, or *slots*, are in this order, so that the linear ones lead:

    | the field's modes, 2 each | gains, 2 R | response, 12 | walk, 1 | shapes, 5 R |
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.response import RESPONSE_STDS, frequency_response
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, RESPONSE_ORDERS, Model
from sdr_jpve.estimation.solver.subspace import Columns, span
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import ZERO, inner_kernel
from sdr_jpve.model.physics.ray import (
    DELAY,
    DOPPLER,
    SHAPE_SIZE,
    UNCODED,
    across_band,
    tones,
)

PER_RAY = SHAPE_SIZE + 2
_WALK_COLUMN = PER_RAY - 1
# A ray has two vectors across the band, f and k f, and five across the symbols: t, g t and the
# derivatives of t by the cosines and the curvature. These are the ones in each of its columns.
_BAND_OF_COLUMN = np.array([0, 1, 0, 0, 0, 0, 1])
_SYMBOLS_OF_COLUMN = np.array([0, 0, 1, 2, 3, 4, 1])
_PER_FIELD_MODE = 2 + RESPONSE_ORDERS


class Rules(NamedTuple):
    """What the solver may vary, and how far."""

    # (1 + P, 5) the longest step of a ray's shape, by its kind. Zero holds the entry still.
    reach: Reals
    walk_reach: float
    free_response: bool
    polynomials: Reals  # (6, K) of the response
    band_ratio: float  # subcarrier spacing over carrier: turns a Doppler into a walk in delay
    step_variance: float  # of the phase from one symbol to the next
    separate_symbols: bool  # each has a phase and a timing of its own
    feed_curvatures: Reals  # (P,) of the wave that lights each panel


class Slots(NamedTuple):
    """Where each kind of unknown starts."""

    gains: int
    response: int
    walk: int
    shapes: int
    size: int


class Terms(NamedTuple):
    """Slot `slots[n]` moves the model by `factors[n]` times column `columns[n]`."""

    slots: Integers
    columns: Integers
    factors: Complexes


@inner_kernel
def count_slots(model: Model) -> Slots:
    """The layout of a model's unknowns."""
    modes, rays = 0, len(model.rays.panels)
    for variance in model.uncoded.variances.flat:
        modes += variance > 0
    response = 2 * (modes + rays)
    walk = response + 2 * RESPONSE_ORDERS
    return Slots(2 * modes, response, walk, walk + 1, walk + 1 + SHAPE_SIZE * rays)


@inner_kernel
def count_moving(model: Model) -> int:
    """How many columns hold the uncoded field's derivatives."""
    return _PER_FIELD_MODE * len(model.uncoded.symbol_modes)


@inner_kernel
def _responding(model: Model, rules: Rules) -> list[int]:
    """The rays that show the response. Echoes would add little to what the lines of sight show."""
    return [row for row in model.rays.sights if row != ABSENT and rules.free_response]


@inner_kernel
def whitening_scales(model: Model) -> tuple[Reals, Complexes]:
    """(K,) and (G,) factors that whiten the noise, and take off the coded field's Doppler."""
    symbol_weights, subcarrier_weights = model.noise
    doppler_rad = np.zeros(1)
    if model.coded.anchor != ABSENT:
        doppler_rad[0] = -model.rays.shapes[model.rays.sights[model.coded.anchor], DOPPLER]
    by_symbol = tones(doppler_rad, len(symbol_weights))[0]
    for g in range(len(by_symbol)):
        by_symbol[g] *= math.sqrt(symbol_weights[g])
    return np.sqrt(subcarrier_weights), by_symbol


@inner_kernel
def _band_vectors(model: Model, rules: Rules, scales: Reals) -> Complexes:
    """(B, K) the coded field's modes, each ray's two, the response's, and the uncoded field's."""
    rays, size, responding = model.rays, len(scales), _responding(model, rules)
    coded, uncoded = model.coded.band_modes, model.uncoded.band_modes
    count = len(coded) + 2 * len(rays.panels) + RESPONSE_ORDERS * len(responding) + len(uncoded)
    vectors = np.empty((count, size), np.complex128)
    ramps = across_band(rays.shapes[:, DELAY].copy(), size)
    response, n = frequency_response(model.radios.response, rules.polynomials), 0
    for mode in coded:
        anchor = ramps[rays.sights[model.coded.anchor]]
        for k in range(size):
            vectors[n, k] = mode[k] * anchor[k]
        n += 1
    for ramp in ramps:
        for k in range(size):
            ramp[k] *= response[k] * scales[k]
            vectors[n, k], vectors[n + 1, k] = ramp[k], ramp[k] * (k - size // 2)
        n += 2
    for row in responding:
        for polynomial in rules.polynomials:
            for k in range(size):
                vectors[n, k] = ramps[row, k] * polynomial[k]
            n += 1
    for mode in uncoded:
        anchor = ramps[rays.sights[DIRECT]]
        for k in range(size):
            vectors[n, k] = mode[k] * anchor[k]
        n += 1
    return vectors


@inner_kernel
def _symbol_vectors(model: Model, along: Complexes, scales: Complexes) -> Complexes:
    """(S, G) each ray's five, from `across_symbols`; then t and g t for the uncoded field."""
    size, modes = len(scales), model.uncoded.symbol_modes
    vectors = np.empty((SHAPE_SIZE * len(along) + 2 * len(modes), size), np.complex128)
    for r in range(len(along)):
        for part in range(SHAPE_SIZE):
            source, target = along[r, max(part - 1, 0)], vectors[SHAPE_SIZE * r + part]
            for g in range(size):
                target[g] = source[g] * scales[g] * (g - (size - 1) / 2 if part == 1 else 1.0)
    for n in range(len(modes)):
        anchor = vectors[SHAPE_SIZE * model.rays.sights[DIRECT]]
        for g in range(size):
            value = vectors[SHAPE_SIZE * len(along) + 2 * n, g] = modes[n, g] * anchor[g]
            vectors[SHAPE_SIZE * len(along) + 2 * n + 1, g] = value * (g - (size - 1) / 2)
    return vectors


@inner_kernel
def build_columns(
    model: Model, rules: Rules, along: Complexes, band_scales: Reals, symbol_scales: Complexes
) -> tuple[Complexes, Columns]:
    """The basis (D, K) across the band, and the model's columns on it."""
    rays, first, responding = len(along), len(model.coded.band_modes), _responding(model, rules)
    basis, band = span(_band_vectors(model, rules, band_scales), first)
    count = PER_RAY * rays + RESPONSE_ORDERS * len(responding)
    moving = count_moving(model)
    count += count_slots(model).gains // 2 + moving
    band_rows, symbol_rows = np.empty(count, np.int64), np.empty(count, np.int64)
    for c in range(PER_RAY * rays):
        band_rows[c] = first + 2 * (c // PER_RAY) + _BAND_OF_COLUMN[c % PER_RAY]
        symbol_rows[c] = SHAPE_SIZE * (c // PER_RAY) + _SYMBOLS_OF_COLUMN[c % PER_RAY]
    c, band_row = PER_RAY * rays, first + 2 * rays
    for row in responding:
        for _ in range(RESPONSE_ORDERS):
            band_rows[c], symbol_rows[c] = band_row, SHAPE_SIZE * row
            c, band_row = c + 1, band_row + 1
    for d in range(model.uncoded.variances.shape[0]):
        for n in range(model.uncoded.variances.shape[1]):
            if model.uncoded.variances[d, n] > 0:
                band_rows[c], symbol_rows[c] = band_row + d, SHAPE_SIZE * rays + 2 * n
                c += 1
    longer = np.zeros((len(band) + moving, band.shape[1]), np.complex128)
    for n in range(band.size):
        longer.flat[n] = band.flat[n]
    for n in range(moving):
        band_rows[c + n] = len(band) + n
        symbol_rows[c + n] = (
            SHAPE_SIZE * rays + 2 * (n // _PER_FIELD_MODE) + (n % _PER_FIELD_MODE == DOPPLER)
        )
    band = longer
    return basis, Columns(
        band, _symbol_vectors(model, along, symbol_scales), band_rows, symbol_rows
    )


@inner_kernel
def place_field(
    columns: Columns, amounts: Complexes, basis: Complexes, model: Model, rules: Rules
) -> None:
    """Fill in the uncoded field's derivatives, now that the `amounts` of its modes are known."""
    band, symbols, band_rows, symbol_rows = columns
    moving, modes, size = count_moving(model), len(model.uncoded.symbol_modes), basis.shape[1]
    spectra = np.zeros((modes, len(basis)), np.complex128)
    for c in range(len(amounts) - moving - count_slots(model).gains // 2, len(amounts) - moving):
        mode = (symbol_rows[c] - len(symbols)) // 2 + modes
        for d in range(len(basis)):
            spectra[mode, d] += amounts[c] * band[band_rows[c], d]
    spectra, slopes = np.dot(spectra, basis), np.empty((moving, size), np.complex128)
    for n in range(moving):
        mode, kind = divmod(n, _PER_FIELD_MODE)
        for k in range(size):
            lever = k - size // 2 if kind == DELAY else 1.0
            lever = rules.polynomials[kind - 2, k] if kind > DOPPLER else lever
            slopes[n, k] = spectra[mode, k].conjugate() * lever
    placed = np.dot(slopes, basis.T)
    for n in range(moving):
        for d in range(len(basis)):
            band[len(band) - moving + n, d] = placed[n, d].conjugate()


@inner_kernel
def _put(terms: Terms, n: int, slot: int, column: int, factor: complex) -> int:
    terms.slots[n], terms.columns[n], terms.factors[n] = slot, column, factor
    return n + 1


@inner_kernel
def _put_response(
    terms: Terms, n: int, slots: Slots, order: int, column: int, gain: complex
) -> int:
    n = _put(terms, n, slots.response + 2 * order, column, gain * RESPONSE_STDS[order, 0])
    return _put(
        terms, n, slots.response + 2 * order + 1, column, 1j * gain * RESPONSE_STDS[order, 1]
    )


@inner_kernel
def list_terms(model: Model, rules: Rules, columns: int, linear: Reals) -> Terms:
    """The derivatives by the linear slots; and, once their values `linear` are known, by all."""
    rays, slots, moving = model.rays, count_slots(model), count_moving(model)
    most, n = 2 * columns + PER_RAY * len(rays.panels), ZERO
    terms = Terms(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.complex128))
    for variance in model.uncoded.variances.flat:
        if variance > 0:
            column, std = columns - moving - slots.gains // 2 + n // 2, math.sqrt(variance / 2)
            n = _put(terms, n, n, column, complex(std, 0.0))
            n = _put(terms, n, n, column, complex(0.0, std))
    for r in range(len(rays.panels)):
        # A ray's own Doppler walks its delay, so little that first order will do.
        walk = complex(0.0, rules.band_ratio * rays.shapes[r, DOPPLER])
        for part in range(2):
            slot, unit = slots.gains + 2 * r + part, complex(1 - part, part)
            n = _put(terms, n, slot, PER_RAY * r, unit)
            n = _put(terms, n, slot, PER_RAY * r + _WALK_COLUMN, unit * walk)
    for r in range(len(rays.panels) if len(linear) else 0):
        gain = complex(linear[slots.gains + 2 * r], linear[slots.gains + 2 * r + 1])
        for entry in range(SHAPE_SIZE):
            if rules.reach[rays.panels[r] - UNCODED, entry] > 0:
                slot, factor = slots.shapes + SHAPE_SIZE * r + entry, gain
                n = _put(
                    terms,
                    n,
                    slot,
                    PER_RAY * r + 1 + entry,
                    factor * (1j if entry <= DOPPLER else 1),
                )
        if rules.walk_reach > 0:
            n = _put(terms, n, slots.walk, PER_RAY * r + _WALK_COLUMN, 1j * gain)
    column = PER_RAY * len(rays.panels)
    for row in _responding(model, rules):
        for order in range(RESPONSE_ORDERS if len(linear) else 0):
            gain = complex(linear[slots.gains + 2 * row], linear[slots.gains + 2 * row + 1])
            n = _put_response(terms, n, slots, order, column, gain)
            column += 1
    for column in range(columns - moving, columns if len(linear) else 0):
        kind = (column - columns + moving) % _PER_FIELD_MODE
        if kind <= DOPPLER and rules.reach[DIRECT, kind] > 0:
            n = _put(terms, n, slots.shapes + SHAPE_SIZE * rays.sights[DIRECT] + kind, column, 1j)
        elif kind > DOPPLER and rules.free_response:
            n = _put_response(terms, n, slots, kind - 2, column, 1 + 0j)
    return Terms(terms.slots[:n], terms.columns[:n], terms.factors[:n])


@inner_kernel
def normal_equations(terms: Terms, gram: Complexes, size: int) -> tuple[Reals, Reals]:
    """The Fisher information 2 Re(J^H C^-1 J) (size, size), and 2 Re(J^H C^-1 y) (size,)."""
    slots, columns, factors = terms
    information, gradient = np.zeros((size, size)), np.zeros(size)
    for n in range(len(slots)):
        factor, row, products = 2 * factors[n].conjugate(), information[slots[n]], gram[columns[n]]
        gradient[slots[n]] += (factor * products[-1]).real
        for other in range(n + 1):
            product = factor * products[np.uint64(columns[other])] * factors[other]
            row[np.uint64(slots[other])] += product.real * (0.5 if other == n else 1.0)
    for i in range(size):
        for j in range(i + 1):
            information[i, j] = information[j, i] = information[i, j] + information[j, i]
    return information, gradient


@inner_kernel
def add_amounts(amounts: Complexes, terms: Terms, values: Reals) -> None:
    """Add to each column's amount (C,) what these values of the slots give it."""
    for n in range(len(terms.slots)):
        amounts[terms.columns[n]] += terms.factors[n] * values[terms.slots[n]]
