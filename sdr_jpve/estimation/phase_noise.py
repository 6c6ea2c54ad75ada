"""Each symbol's common phase, as a random walk that is solved for beside the paths."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel


@kernel
def eliminate_phases(
    information: Reals,
    gradient: Reals,
    columns: Complexes,
    bases: Integers,
    slots: Integers,
    gram: Complexes,
    weights: Reals,
    model: Complexes,
    rest: Complexes,
    phases_rad: Reals,
    step_variance: float,
) -> tuple[Reals, float]:
    """Fold the G phases into the normal equations of the N other parameters, in place.

    The phases' own block is tridiagonal, so its Schur complement costs O(G N^2). Returns
    `solved` (N + 1, G) and the phases' own Newton decrement. Once the others' step is known,
    the phases' step is solved[N] - step @ solved[:N].
    """
    count, size = len(phases_rad), len(gradient)
    coupling = np.zeros((size + 1, count))
    diagonal = np.zeros(count)
    overlap = np.empty(len(model), np.complex128)
    for g in range(count):
        # The derivative by this symbol's phase is j times the model.
        for t in range(len(model)):
            overlap[t] = 0.0
            for other in range(len(model)):
                overlap[t] += model[other, g].conjugate() * gram[other, t]
            diagonal[g] += 2 * weights[g] * (overlap[t] * model[t, g]).real
            coupling[size, g] += 2 * weights[g] * (model[t, g].conjugate() * rest[t, g]).imag
        for c in range(len(columns)):
            coupling[slots[c], g] += 2 * weights[g] * (overlap[bases[c]] * columns[c, g]).imag

    stiffness = 1 / step_variance
    for g in range(count):
        pull = stiffness * (phases_rad[g] - (phases_rad[g - 1] if g else 0.0))
        diagonal[g] += stiffness
        coupling[size, g] -= pull
        if g:
            diagonal[g - 1] += stiffness
            coupling[size, g - 1] += pull

    solved = coupling.copy()
    for g in range(1, count):
        ratio = stiffness / diagonal[g - 1]
        diagonal[g] -= ratio * stiffness
        for row in range(size + 1):
            solved[row, g] += ratio * solved[row, g - 1]
    for g in range(count - 1, -1, -1):
        for row in range(size + 1):
            following = solved[row, g + 1] if g + 1 < count else 0.0
            solved[row, g] = (solved[row, g] + stiffness * following) / diagonal[g]

    decrement = 0.0
    for g in range(count):
        decrement += coupling[size, g] * solved[size, g]
        for i in range(size):
            gradient[i] -= coupling[i, g] * solved[size, g]
            for j in range(size):
                information[i, j] -= coupling[i, g] * solved[j, g]
    return solved, decrement
