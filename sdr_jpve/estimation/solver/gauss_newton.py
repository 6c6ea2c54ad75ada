"""The maximum-likelihood iteration: Gauss-Newton on all of a model's unknowns at once."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver import symbol_errors
from sdr_jpve.estimation.solver.columns import (
    HELD,
    Rules,
    Slots,
    add_amounts,
    build_columns,
    count_moving,
    count_slots,
    dmc_columns,
    list_terms,
    node_columns,
    normal_equations,
    place_dmc,
    rays_at_nodes,
    whitening_scales,
)
from sdr_jpve.estimation.solver.priors import add_priors, dmc_prior, shorten
from sdr_jpve.estimation.solver.state import GAIN, SLOTS, Fit, Model, Radios, Rays
from sdr_jpve.estimation.solver.subspace import (
    Columns,
    Scales,
    combine,
    correlate,
    likeliest_dmc,
    mode_weights,
    products_in_time,
    reduce_grid,
    subtract,
    unwhitened,
)
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import ZERO, kernel
from sdr_jpve.model.numerics.linear import factor_in_place, invert_tail, solve_factored
from sdr_jpve.model.physics.ray import SHAPE_SIZE, UNCODED, PanelArrays, across_symbols


class _Iteration(NamedTuple):
    """One step. The model (D, G) is updated to first order, which saves a last pass."""

    model: Model
    converged: bool
    solvable: bool
    grid: Complexes  # (G, K) with the radios' errors undone
    basis: Complexes
    scales: Scales
    slots: Slots
    columns: Columns
    reduced: Complexes  # (D, G)
    amounts: Complexes  # (C,)
    change: Complexes  # (D, G) by the step of the symbols' errors
    along: Complexes  # (N R, 4, G)
    factor: Reals  # Cholesky's, of the information
    linear: Reals
    prior: Reals  # of the uncoded DMC
    evidence: Reals


@kernel
def refine(
    values: Complexes, model: Model, panels: PanelArrays, rules: Rules, iterations: int
) -> Fit:
    """Fit a grid (G, K) of complex64 from a start, in at most so many iterations."""
    while True:
        last, iterations = _iterate(values, model, panels, rules), iterations - 1
        model = last.model
        if last.converged or not last.solvable or iterations <= 0:
            return _conclude(last, rules)


@kernel
def _iterate(values: Complexes, model: Model, panels: PanelArrays, rules: Rules) -> _Iteration:
    kinds = 2 if rules.separate_symbols else int(rules.step_variance > 0)
    if kinds or rules.walk_reach:
        values = symbol_errors.without_errors(values, model.radios)
    slots, scales = count_slots(model, rules), whitening_scales(model)
    shapes, carried, varied = rays_at_nodes(model.rays, rules, slots)
    along = across_symbols(shapes, carried, panels, varied)
    basis, columns = build_columns(model, rules, slots, along, scales)
    reduced = reduce_grid(values, basis, scales)
    products = products_in_time(columns.symbols, reduced, model.coded)
    count = len(columns.band_rows)
    gram, known = np.zeros((count, count + 1), np.complex128), count - count_moving(model, rules)
    correlate(columns, products, model.coded, gram, ZERO, known)

    # The gains enter linearly, so they are solved for first, and need no start.
    terms = list_terms(model, rules, slots, count, np.empty(0))
    information, linear = normal_equations(terms, gram, slots.response)
    prior = dmc_prior(model.uncoded, slots.gains)
    for slot in range(slots.gains):
        for other in range(slots.gains):
            information[slot, other] += prior[slot, other]
    solvable = factor_in_place(information)
    solve_factored(information, linear)
    amounts = np.zeros(len(gram), np.complex128)
    add_amounts(amounts, terms, linear)

    if known < count:
        place_dmc(columns, amounts, basis, model, rules, slots)
        correlate(columns, products, model.coded, gram, known, count)
    for row in gram:
        explained = 0j
        for c in range(known):
            explained += row[c] * amounts[c]
        row[-1] -= explained
    terms = list_terms(model, rules, slots, count, linear)
    information, gradient = normal_equations(terms, gram, slots.size)
    for slot in range(slots.gains):
        for other in range(slots.gains):
            information[slot, other] += prior[slot, other]
            gradient[slot] -= prior[slot, other] * linear[other]
    add_priors(information, gradient, model, rules, slots)
    change, errors, progress = np.zeros_like(reduced), model.radios.symbol_errors.copy(), 0.0
    eliminated = symbol_errors.Eliminated(np.empty((0, 0, 0), np.complex128), np.empty((0, 0)))
    if kinds:
        fitted = combine(columns, amounts, ZERO)
        slopes = symbol_errors.error_slopes(fitted, basis, kinds)
        weights = mode_weights(model.coded, ZERO, len(basis))
        coupling, own = symbol_errors.couple(
            slopes, weights, columns, terms, reduced - fitted, slots.size
        )
        solved = symbol_errors.solve_errors(coupling, own, errors, rules)
        progress = symbol_errors.eliminate(information, gradient, coupling, solved)
        eliminated = symbol_errors.Eliminated(slopes, solved)

    solvable &= factor_in_place(information)
    step = gradient.copy() if solvable else np.zeros(slots.size)
    solve_factored(information, step)
    moved, shortened = _take(model, errors, step, slots, rules)
    if kinds:
        symbol_errors.step_errors(errors, change, eliminated, step)
    add_amounts(amounts, terms, step)
    for slot in range(slots.size):
        progress += step[slot] * gradient[slot]
    for slot in range(len(linear)):
        linear[slot] += step[slot]
    evidence = np.zeros(len(slots.nodes))
    for r in range(len(evidence)):
        for c in node_columns(slots, r):
            for other in node_columns(slots, r):
                evidence[r] += abs(amounts[c]) ** 2 * gram[c, other].real
    converged = solvable and not shortened and _settled(model, progress, evidence)
    return _Iteration(
        moved, converged, solvable, values, basis, scales, slots, columns,
        reduced, amounts, change, along, information, linear, prior, evidence,
    )  # fmt: skip


@kernel
def _take(
    model: Model, errors: Reals, step: Reals, slots: Slots, rules: Rules
) -> tuple[Model, bool]:
    """The model after a step, and whether a line of sight's part of it had to be cut back."""
    rays, response = model.rays, model.radios.response.copy()
    shapes = rays.shapes.copy()
    shortened = shorten(step[slots.walk : slots.walk + 1], np.full(1, rules.walk_reach))
    for r, first in enumerate(slots.shapes):
        if first == HELD:
            continue
        kind, own = rays.panels[r] - UNCODED, step[first : first + SHAPE_SIZE]
        shortened |= shorten(own, rules.reach[kind]) and r == rays.sights[kind]
        for entry in range(SHAPE_SIZE):
            shapes[r, entry] += own[entry]
    for n in range(response.size):
        response[n // 2, n % 2] += step[slots.response + n]
    radios = Radios(response, model.radios.walk_rad + step[slots.walk], errors)
    moved = Rays(shapes, rays.panels, rays.sights)
    return Model(moved, radios, model.noise, model.uncoded, model.coded), shortened


@kernel
def _settled(model: Model, progress: float, evidence: Reals) -> bool:
    """A step worth `progress` in chi-square leaves about progress^2 / energy to gain.

    Among diffuse echoes the weakest rays never quite settle, and matter little.
    """
    weakest = np.inf
    for energy in evidence:
        weakest = min(weakest, energy)
    enough = 2.0 if len(model.coded.band_modes) or len(model.uncoded.band_modes) else 1e-3
    return progress * max(progress, 10.0) < 0.02 * weakest or progress < enough


@kernel
def _conclude(last: _Iteration, rules: Rules) -> Fit:
    model, slots, basis = last.model, last.slots, last.basis
    (dimensions, count), rays = last.reduced.shape, len(slots.nodes)
    fitted = combine(last.columns, last.amounts, ZERO) + last.change
    parts = np.zeros((2, count, dimensions), np.complex64)
    cost = log_volume = 0.0
    if slots.gains:
        first = dmc_columns(model, rules, slots, len(last.amounts)).start
        unwhitened(combine(last.columns, last.amounts, first), last.scales.symbols, parts[0])
        for slot in range(slots.gains):
            for other in range(slots.gains):
                cost += last.linear[slot] * last.prior[slot, other] * last.linear[other] / 2
            log_volume += math.log(last.factor[slot, slot])
        # The prior is the identity but for two equal eigenvalues, which its trace gives away.
        log_volume -= math.log(1 + (np.trace(last.prior) - slots.gains) / 2)
    if len(model.coded.weights):
        coded, energy = likeliest_dmc(last.reduced - fitted, model.coded)
        unwhitened(coded, last.scales.symbols, parts[1])
        fitted, cost, edges = fitted + coded, cost + energy, model.coded.edges
        for weights in model.coded.weights:
            for group in range(len(weights)):
                log_volume -= (edges[group + 1] - edges[group]) * math.log(weights[group])

    whole, plain = np.empty((count, dimensions), np.complex64), np.empty(basis.shape, np.complex64)
    unwhitened(fitted, last.scales.symbols, whole)
    for d in range(dimensions):
        for k in range(basis.shape[1]):
            plain[d, k] = basis[d, k] * (1 / last.scales.band[k])
    symbol_weights, subcarrier_weights = model.noise
    residual, energy = subtract(last.grid, whole, plain, symbol_weights, subcarrier_weights)

    gains, energies = np.empty(rays, np.complex128), np.zeros(rays)
    signatures = np.empty((rays, count), np.complex128)
    band_energy = 0.0
    for weight in subcarrier_weights:
        band_energy += weight
    for r in range(rays):
        gains[r] = last.amounts[slots.ray_columns[r]]
        for g in range(count):
            value = signatures[r, g] = gains[r] * last.along[r, 0, g]
            energies[r] += band_energy * symbol_weights[g] * (value.real**2 + value.imag**2)
    return Fit(
        model, last.converged, _covariance(last, rules), gains, signatures, energies,
        last.evidence, residual, plain, parts, cost + energy, log_volume,
    )  # fmt: skip


@kernel
def _covariance(last: _Iteration, rules: Rules) -> Reals:
    """In the order of `Fit.covariance`, with zeros for what is held still."""
    panels, slots = last.model.rays.panels, last.slots
    size = SLOTS * len(panels) + 1
    if not last.solvable:
        return np.full((size, size), np.nan)
    places = np.full(size, HELD)
    for r in range(len(panels)):
        for entry in range(SHAPE_SIZE):
            if slots.shapes[r] != HELD and rules.reach[panels[r] - UNCODED, entry] > 0:
                places[SLOTS * r + entry] = slots.shapes[r] + entry - slots.gains
        places[SLOTS * r + GAIN], places[SLOTS * r + GAIN + 1] = 2 * r, 2 * r + 1
    if rules.walk_reach:
        places[-1] = slots.walk - slots.gains
    inverse, covariance = invert_tail(last.factor, slots.gains), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            if places[i] != HELD and places[j] != HELD:
                covariance[i, j] = inverse[places[i], places[j]]
    return covariance
