"""The model and its Jacobian as separable columns, and the normal equations built from them.

The derivative by each real unknown is a weighted sum of the columns that `subspace.py` defines.

Each ray has seven columns: itself, its derivatives by its shape, and its walk in delay. An echo
whose shape is held has only the first. With squint, a coded ray has those for each of the nodes of
`model.physics.squint`. Each line of sight then has one for each order of the response, and the
uncoded DMC one for each mode. That DMC moves with the direct path, so its derivatives come last:
for each of its modes across the symbols, one by the delay, one by the Doppler, and one for each
order of the response.

The unknowns, or *slots*, are in this order, so that the linear ones lead:

    | the DMC's modes, 2 each | gains, 2 R | response, 12 | walk, 1 | shapes, 5 each |
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.response import RESPONSE_STDS, frequency_response
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, RESPONSE_ORDERS, Model, Rays
from sdr_jpve.estimation.solver.subspace import Columns, Scales, span
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import ZERO, brief_kernel, kernel
from sdr_jpve.model.physics.ray import (
    DELAY,
    DOPPLER,
    SHAPE_SIZE,
    UNCODED,
    across_band,
    tones,
)

HELD = -1  # in place of a slot
_PER_RAY = SHAPE_SIZE + 2
_WALK_COLUMN = _PER_RAY - 1
# A ray has two vectors across the band, f and k f, and five across the symbols: t, g t and the
# derivatives of t by the cosines and the curvature. These are the ones in each of its columns.
_BAND_OF_COLUMN = np.array([0, 1, 0, 0, 0, 0, 1])
_SYMBOLS_OF_COLUMN = np.array([0, 0, 1, 2, 3, 4, 1])
_FIRST_ORDER = DOPPLER + 1  # among the derivatives of a mode of the uncoded DMC


class Rules(NamedTuple):
    """What the solver may vary, and how far."""

    # (1 + P, 5) the longest step of a ray's shape, by its kind. Zero holds the entry still.
    reach: Reals
    walk_reach: float
    free_response: bool
    held_echoes: Integers  # the rows of those of which only the gain is solved for
    polynomials: Reals  # (6, K) of the response
    band_ratio: float  # subcarrier spacing over carrier: turns a Doppler into a walk in delay
    step_variance: float  # of the phase from one symbol to the next
    separate_symbols: bool  # each has a phase and a timing of its own
    feed_curvatures: Reals  # (P,) of the wave that lights each panel
    interpolation: Reals  # (N, K) between the nodes of the squint; one row of ones without it


class Slots(NamedTuple):
    """Where each kind of unknown starts, and each ray's columns."""

    gains: int
    response: int
    walk: int
    shapes: Integers  # (R,), or `HELD`
    size: int
    ray_columns: Integers  # (R + 1,)
    nodes: Integers  # (R,) among which each ray's columns are divided equally


class Terms(NamedTuple):
    """Slot `slots[n]` moves the model by `factors[n]` times column `columns[n]`."""

    slots: Integers
    columns: Integers
    factors: Complexes


@kernel
def count_slots(model: Model, rules: Rules) -> Slots:
    """The layout of a model's unknowns."""
    modes, rays = 0, len(model.rays.panels)
    for variance in model.uncoded.variances.flat:
        modes += variance > 0
    response = 2 * (modes + rays)
    walk = response + 2 * RESPONSE_ORDERS
    size, shapes, columns = walk + 1, np.full(rays, HELD), np.zeros(rays + 1, np.int64)
    nodes = np.zeros(rays, np.int64)
    for r in range(rays):
        nodes[r] = 1 if model.rays.panels[r] == UNCODED else len(rules.interpolation)
        columns[r + 1] = columns[r] + nodes[r]
        if r not in rules.held_echoes:
            shapes[r], columns[r + 1] = size, columns[r] + nodes[r] * _PER_RAY
            size += SHAPE_SIZE
    return Slots(2 * modes, response, walk, shapes, size, columns, nodes)


@brief_kernel
def node_columns(slots: Slots, row: int) -> range:
    """A ray's first column at each of its nodes."""
    step = 1 if slots.shapes[row] == HELD else _PER_RAY
    return range(slots.ray_columns[row], slots.ray_columns[row + 1], step)


@kernel
def rays_at_nodes(rays: Rays, rules: Rules, slots: Slots) -> tuple[Reals, Integers, Mask]:
    """The arguments of `across_symbols`, in which ray r at node n is number n R + r."""
    count, total = len(rays.panels), len(rays.panels) * len(rules.interpolation)
    shapes, panels = np.empty((total, SHAPE_SIZE)), np.full(total, UNCODED)
    varied = np.zeros(total, np.bool_)
    for n in range(total):
        node, r = divmod(n, count)
        for entry in range(SHAPE_SIZE):
            shapes[n, entry] = rays.shapes[r, entry]
        if rays.panels[r] != UNCODED:
            panels[n] = rays.panels[r] + node * (len(rays.sights) - 1)
            varied[n] = slots.shapes[r] != HELD
    return shapes, panels, varied


@brief_kernel
def _per_dmc_mode(rules: Rules) -> int:
    return _FIRST_ORDER + RESPONSE_ORDERS * rules.free_response


@brief_kernel
def count_moving(model: Model, rules: Rules) -> int:
    """How many columns hold the uncoded DMC's derivatives."""
    return _per_dmc_mode(rules) * len(model.uncoded.symbol_modes)


@kernel
def _responding(model: Model, rules: Rules) -> list[int]:
    """The rays that show the response. Echoes would add little to what the lines of sight show."""
    return [row for row in model.rays.sights if row != ABSENT and rules.free_response]


@kernel
def whitening_scales(model: Model) -> Scales:
    """Factors that whiten the noise, and take off the coded DMC's Doppler."""
    symbol_weights, subcarrier_weights = model.noise
    doppler_rad = np.zeros(1)
    if model.coded.anchor != ABSENT:
        doppler_rad[0] = -model.rays.shapes[model.rays.sights[model.coded.anchor], DOPPLER]
    by_symbol = tones(doppler_rad, len(symbol_weights))[0]
    for g in range(len(by_symbol)):
        by_symbol[g] *= math.sqrt(symbol_weights[g])
    return Scales(np.sqrt(subcarrier_weights), by_symbol)


@kernel
def _band_vectors(model: Model, rules: Rules, slots: Slots, scales: Reals) -> Complexes:
    """(B, K) the coded DMC's modes, each ray's own, the response's, and the uncoded DMC's."""
    rays, size, responding = model.rays, len(scales), _responding(model, rules)
    coded, uncoded = model.coded.band_modes, model.uncoded.band_modes
    at_each_node = 2 * len(rays.panels) + RESPONSE_ORDERS * len(responding)
    count = len(coded) + len(rules.interpolation) * at_each_node + len(uncoded)
    vectors = np.empty((count, size), np.complex128)
    ramps = across_band(rays.shapes[:, DELAY].copy(), size)
    response, n = frequency_response(model.radios.response, rules.polynomials), 0
    for mode in coded:
        anchor = ramps[rays.sights[model.coded.anchor]]
        for k in range(size):
            vectors[n, k] = mode[k] * anchor[k]
        n += 1
    for r, ramp in enumerate(ramps):
        for k in range(size):
            ramp[k] *= response[k] * scales[k]
        for node in range(slots.nodes[r]):
            for k in range(size):
                value = ramp[k] * (rules.interpolation[node, k] if slots.nodes[r] > 1 else 1.0)
                vectors[n, k], vectors[n + 1, k] = value, value * (k - size // 2)
            n += 1 if slots.shapes[r] == HELD else 2
    for row in responding:
        for node in range(slots.nodes[row]):
            for polynomial in rules.polynomials:
                for k in range(size):
                    share = rules.interpolation[node, k] if slots.nodes[row] > 1 else 1.0
                    vectors[n, k] = ramps[row, k] * (share * polynomial[k])
                n += 1
    for mode in uncoded:
        anchor = ramps[rays.sights[DIRECT]]
        for k in range(size):
            vectors[n, k] = mode[k] * anchor[k]
        n += 1
    return vectors[:n]


@brief_kernel
def _count_symbol_vectors(model: Model, slots: Slots, row: int) -> int:
    """Of one ray. An uncoded one has no direction, and leaves those columns unused."""
    if slots.shapes[row] == HELD:
        return 1
    return 2 if model.rays.panels[row] == UNCODED else SHAPE_SIZE


@kernel
def _symbol_vectors(model: Model, slots: Slots, along: Complexes, scales: Complexes) -> Complexes:
    """(S, G) each ray's own, from `across_symbols`; then t and g t for the uncoded DMC."""
    size, modes, n = len(scales), model.uncoded.symbol_modes, 0
    vectors = np.empty((SHAPE_SIZE * len(along) + 2 * len(modes), size), np.complex128)
    middle, rays = (size - 1) / 2, len(slots.nodes)
    for r in range(rays):
        count = _count_symbol_vectors(model, slots, r)
        for node in range(slots.nodes[r]):
            own = along[node * rays + r]
            for g in range(size):
                vectors[n, g] = own[0, g] * scales[g]
            if count > 1:
                for g in range(size):
                    vectors[n + 1, g] = vectors[n, g] * (g - middle)
            for part in range(2, count):
                for g in range(size):
                    vectors[n + part, g] = own[part - 1, g] * scales[g]
            n += count
    for mode in modes:
        direct = along[model.rays.sights[DIRECT], 0]
        for g in range(size):
            vectors[n, g] = mode[g] * direct[g] * scales[g]
            vectors[n + 1, g] = vectors[n, g] * (g - middle)
        n += 2
    return vectors[:n]


@kernel
def build_columns(
    model: Model, rules: Rules, slots: Slots, along: Complexes, scales: Scales
) -> tuple[Complexes, Columns]:
    """The basis (D, K) across the band, and the model's columns on it."""
    responding, moving = _responding(model, rules), count_moving(model, rules)
    band_row, symbol_row = len(model.coded.band_modes), 0
    basis, known = span(_band_vectors(model, rules, slots, scales.band), band_row)
    count = slots.ray_columns[-1] + slots.gains // 2 + moving
    for row in responding:
        count += RESPONSE_ORDERS * slots.nodes[row]
    band_rows, symbol_rows, c = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for r in range(len(slots.nodes)):
        vectors, held = _count_symbol_vectors(model, slots, r), slots.shapes[r] == HELD
        for _ in range(slots.nodes[r]):
            for part in range(1 if held else _PER_RAY):
                band_rows[c] = band_row + _BAND_OF_COLUMN[part]
                symbol_rows[c] = symbol_row + min(_SYMBOLS_OF_COLUMN[part], vectors - 1)
                c += 1
            band_row, symbol_row = band_row + (1 if held else 2), symbol_row + vectors
    for row in responding:
        for first in node_columns(slots, row):
            for _ in range(RESPONSE_ORDERS):
                band_rows[c], symbol_rows[c] = band_row, symbol_rows[first]
                c, band_row = c + 1, band_row + 1
    for d in range(model.uncoded.variances.shape[0]):
        for n in range(model.uncoded.variances.shape[1]):
            if model.uncoded.variances[d, n] > 0:
                band_rows[c], symbol_rows[c] = band_row + d, symbol_row + 2 * n
                c += 1
    for n in range(moving):  # `place_dmc` fills in their vectors across the band
        mode, kind = divmod(n, _per_dmc_mode(rules))
        band_rows[c + n] = len(known) + n
        symbol_rows[c + n] = symbol_row + 2 * mode + (kind == DOPPLER)
    band = np.zeros((len(known) + moving, len(basis)), np.complex128)
    for n in range(known.size):
        band.flat[n] = known.flat[n]
    symbols = _symbol_vectors(model, slots, along, scales.symbols)
    return basis, Columns(band, symbols, band_rows, symbol_rows)


@brief_kernel
def dmc_columns(model: Model, rules: Rules, slots: Slots, columns: int) -> range:
    """Which of so many columns are the uncoded DMC's modes. Its derivatives follow them."""
    end = columns - count_moving(model, rules)
    return range(end - slots.gains // 2, end)


@kernel
def place_dmc(
    columns: Columns, amounts: Complexes, basis: Complexes, model: Model, rules: Rules, slots: Slots
) -> None:
    """Fill in the uncoded DMC's derivatives, now that the `amounts` of its modes are known."""
    band, symbols, band_rows, symbol_rows = columns
    moving, size = count_moving(model, rules), basis.shape[1]
    modes = len(model.uncoded.symbol_modes)
    spectra = np.zeros((modes, len(basis)), np.complex128)
    for c in dmc_columns(model, rules, slots, len(amounts)):
        mode = (symbol_rows[c] - len(symbols)) // 2 + modes
        for d in range(len(basis)):
            spectra[mode, d] += amounts[c] * band[band_rows[c], d]
    spectra, slopes = np.dot(spectra, basis), np.empty((moving, size), np.complex128)
    for n in range(moving):
        mode, kind = divmod(n, _per_dmc_mode(rules))
        for k in range(size):
            lever = k - size // 2 if kind == DELAY else 1.0
            lever = rules.polynomials[kind - _FIRST_ORDER, k] if kind > DOPPLER else lever
            slopes[n, k] = spectra[mode, k].conjugate() * lever
    placed = np.dot(slopes, basis.T)
    for n in range(moving):
        for d in range(len(basis)):
            band[len(band) - moving + n, d] = placed[n, d].conjugate()


@brief_kernel
def _put(terms: Terms, n: int, slot: int, column: int, factor: complex) -> int:
    terms.slots[n], terms.columns[n], terms.factors[n] = slot, column, factor
    return n + 1


@brief_kernel
def _put_response(
    terms: Terms, n: int, slots: Slots, order: int, column: int, gain: complex
) -> int:
    n = _put(terms, n, slots.response + 2 * order, column, gain * RESPONSE_STDS[order, 0])
    return _put(
        terms, n, slots.response + 2 * order + 1, column, 1j * gain * RESPONSE_STDS[order, 1]
    )


@kernel
def list_terms(model: Model, rules: Rules, slots: Slots, columns: int, linear: Reals) -> Terms:
    """The derivatives by the linear slots; and, once their values `linear` are known, by all."""
    rays, of_dmc = model.rays, dmc_columns(model, rules, slots, columns)
    most, n = 2 * columns + _PER_RAY * len(rays.panels) * len(rules.interpolation), ZERO
    terms = Terms(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.complex128))
    for variance in model.uncoded.variances.flat:
        if variance > 0:
            column, std = of_dmc.start + n // 2, math.sqrt(variance / 2)
            n = _put(terms, n, n, column, complex(std, 0.0))
            n = _put(terms, n, n, column, complex(0.0, std))
    for r in range(len(rays.panels)):
        # A ray's own Doppler walks its delay, so little that first order will do.
        walk = complex(0.0, rules.band_ratio * rays.shapes[r, DOPPLER])
        for part, unit in enumerate((1 + 0j, 1j)):
            slot = slots.gains + 2 * r + part
            for column in node_columns(slots, r):
                n = _put(terms, n, slot, column, unit)
                if slots.shapes[r] != HELD:
                    n = _put(terms, n, slot, column + _WALK_COLUMN, unit * walk)
    if len(linear):
        gains = linear[slots.gains : slots.response].view(np.complex128)
        n = _put_rays(terms, n, model, rules, slots, gains)
        for column in range(of_dmc.stop, columns):
            kind = (column - of_dmc.stop) % _per_dmc_mode(rules)
            if kind <= DOPPLER and rules.reach[DIRECT, kind] > 0:
                n = _put(terms, n, slots.shapes[rays.sights[DIRECT]] + kind, column, 1j)
            elif kind > DOPPLER:
                n = _put_response(terms, n, slots, kind - _FIRST_ORDER, column, 1 + 0j)
    return Terms(terms.slots[:n], terms.columns[:n], terms.factors[:n])


@kernel
def _put_rays(
    terms: Terms, n: int, model: Model, rules: Rules, slots: Slots, gains: Complexes
) -> int:
    """The rays' derivatives by their shapes, by the walk and by the response."""
    for r, gain in enumerate(gains):
        if slots.shapes[r] == HELD:
            continue
        for column in node_columns(slots, r):
            for entry in range(SHAPE_SIZE):
                if rules.reach[model.rays.panels[r] - UNCODED, entry] > 0:
                    factor = 1j * gain if entry <= DOPPLER else gain
                    n = _put(terms, n, slots.shapes[r] + entry, column + 1 + entry, factor)
            if rules.walk_reach > 0:
                n = _put(terms, n, slots.walk, column + _WALK_COLUMN, 1j * gain)
    column = slots.ray_columns[-1]
    for row in _responding(model, rules):
        for order in range(RESPONSE_ORDERS * slots.nodes[row]):
            n = _put_response(terms, n, slots, order % RESPONSE_ORDERS, column, gains[row])
            column += 1
    return n


@kernel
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


@kernel
def add_amounts(amounts: Complexes, terms: Terms, values: Reals) -> None:
    """Add to each column's amount (C,) what these values of the slots give it."""
    for n in range(len(terms.slots)):
        amounts[terms.columns[n]] += terms.factors[n] * values[terms.slots[n]]
