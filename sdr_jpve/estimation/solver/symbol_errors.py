"""Each symbol's own phase and timing, solved for beside the rays.

Phase noise is a random walk over the symbols. In a sweep every pattern came in a frame of its
own, with a phase and a timing that have nothing to do with the last one's.
"""

from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.columns import Rules, Terms
from sdr_jpve.estimation.solver.state import PHASE, TIMING, Radios
from sdr_jpve.estimation.solver.subspace import Columns
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.vectors import fill_phasors

# The prior of a sweep's errors, in rad at the band's edge. It only settles what they share with
# the rays' gains and delays.
_SWEEP_STD_RAD = 0.3


class Eliminated(NamedTuple):
    """E kinds of error (none, the phase, or both), taken out of the equations of N slots.

    Once the slots' step is known, the errors' is `solved[N] - step @ solved[:N]`.
    """

    slopes: Complexes  # (E, D, G) the Jacobian: the model's derivative by each kind of error
    solved: Reals  # (N + 1, E G)


@kernel
def without_errors(values: Complexes, radios: Radios) -> Complexes:
    """(G, K) the grid times exp(-j (phase_g + k delay_g + k g walk))."""
    count, size = values.shape
    result = np.empty_like(values)
    for g in range(count):
        step = -radios.symbol_errors[TIMING, g] - radios.walk_rad * (g - (count - 1) / 2)
        row, source = result[g], values[g]
        fill_phasors(row, -(size // 2) * step - radios.symbol_errors[PHASE, g], step)
        for k in range(size):
            row[k] *= source[k]
    return result


@kernel
def error_slopes(model: Complexes, basis: Complexes, kinds: int) -> Complexes:
    """(E, D, G) j times the model (D, G), and then j k times it."""
    levered = np.empty_like(basis)
    for d in range(len(basis)):
        for k in range(basis.shape[1]):
            levered[d, k] = basis[d, k].conjugate() * (k - basis.shape[1] // 2)
    tilted = np.dot(np.dot(levered, basis.T), model)
    slopes = np.empty((kinds, *model.shape), np.complex128)
    for kind in range(kinds):
        source = model if kind == PHASE else tilted
        for d in range(len(model)):
            for g in range(model.shape[1]):
                slopes[kind, d, g] = 1j * source[d, g]
    return slopes


@kernel
def couple(
    slopes: Complexes, weights: Reals, columns: Columns, terms: Terms, rest: Complexes, size: int
) -> tuple[Reals, Reals]:
    """The errors' information with the slots, then their gradient (N + 1, E G); and their own.

    That (E, E, G) couples only the errors of one symbol. `weights` (D,) are the coded DMC's.
    """
    kinds, dimensions, count = slopes.shape
    coupling, own = np.zeros((size + 1, kinds * count)), np.zeros((kinds, kinds, count))
    weighted = np.empty((dimensions, count), np.complex128)
    for kind in range(kinds):
        for d in range(dimensions):
            for g in range(count):
                weighted[d, g] = 2 * weights[d] * slopes[kind, d, g].conjugate()
                coupling[size, kind * count + g] += (weighted[d, g] * rest[d, g]).real
                for other in range(kinds):
                    own[kind, other, g] += (weighted[d, g] * slopes[other, d, g]).real
        overlaps = np.dot(columns.band, weighted)
        for n in range(len(terms.slots)):
            by_band = overlaps[columns.band_rows[terms.columns[n]]]
            by_time = columns.symbols[columns.symbol_rows[terms.columns[n]]]
            row = coupling[terms.slots[n], kind * count :]
            for g in range(count):
                row[g] += (terms.factors[n] * by_band[g] * by_time[g]).real
    return coupling, own


@kernel
def solve_errors(coupling: Reals, own: Reals, errors: Reals, rules: Rules) -> Reals:
    """Add the errors' prior to `coupling` and `own`, and solve each row of the one by the other."""
    count, gradient, solved = own.shape[2], coupling[-1], np.empty_like(coupling)
    if rules.separate_symbols:
        by_phase = 1 / _SWEEP_STD_RAD**2
        by_timing = by_phase * (rules.polynomials.shape[1] / 2) ** 2
        for g in range(count):
            gradient[g] -= by_phase * errors[PHASE, g]
            gradient[count + g] -= by_timing * errors[TIMING, g]
            a, d = own[PHASE, PHASE, g] + by_phase, own[TIMING, TIMING, g] + by_timing
            b = own[PHASE, TIMING, g]
            for row in range(len(coupling)):
                phase, timing = coupling[row, g], coupling[row, count + g]
                solved[row, g] = (d * phase - b * timing) / (a * d - b * b)
                solved[row, count + g] = (a * timing - b * phase) / (a * d - b * b)
        return solved

    # A random walk couples only neighbours, so the system is tridiagonal.
    stiffness, diagonal = 1 / rules.step_variance, own[PHASE, PHASE]
    for g in range(count):
        pull = stiffness * (errors[PHASE, g] - (errors[PHASE, g - 1] if g else 0.0))
        diagonal[g] += stiffness
        gradient[g] -= pull
        if g:
            diagonal[g - 1] += stiffness
            gradient[g - 1] += pull
    for g in range(1, count):
        diagonal[g] -= stiffness**2 / diagonal[g - 1]
    for row in range(len(coupling)):
        carried = 0.0
        for g in range(count):
            solved[row, g] = coupling[row, g] + carried
            carried = stiffness / diagonal[g] * solved[row, g]
        following = 0.0
        for g in range(count - 1, -1, -1):
            following = solved[row, g] = (solved[row, g] + stiffness * following) / diagonal[g]
    return solved


@kernel
def eliminate(information: Reals, gradient: Reals, coupling: Reals, solved: Reals) -> float:
    """Take the Schur complement in place. Returns the errors' own Newton decrement."""
    size, products = len(gradient), np.dot(coupling, solved.T)
    for i in range(size):
        gradient[i] -= products[i, size]
        for j in range(size):
            information[i, j] -= products[i, j]
    return float(products[size, size])


@kernel
def step_errors(errors: Reals, change: Complexes, eliminated: Eliminated, step: Reals) -> None:
    """Move `errors` (2, G) along with the slots' step, and add their effect to `change` (D, G)."""
    slopes, solved = eliminated
    kinds, dimensions, count = slopes.shape
    moved = np.dot(step, solved[:-1])
    for kind in range(kinds):
        for g in range(count):
            turn = solved[-1, kind * count + g] - moved[kind * count + g]
            errors[kind, g] += turn
            for d in range(dimensions):
                change[d, g] += turn * slopes[kind, d, g]
