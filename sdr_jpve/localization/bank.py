"""A bank of Kalman filters on one state, one for each mode of motion.

The modes run along the last axis of every array, so that each operation serves them all at once.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.fixes import Belief
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, inner_kernel, kernel
from sdr_jpve.model.numerics.linear import factor_in_place


class Bank(NamedTuple):
    """M beliefs about a state of S entries, and how likely each is."""

    states: Reals  # (S, M)
    covariances: Reals  # (S, S, M)
    probabilities: Reals  # (M,)


@kernel
def copied(bank: Bank) -> Bank:
    """A bank that can be changed."""
    return Bank(bank.states.copy(), bank.covariances.copy(), bank.probabilities.copy())


@kernel
def merged(bank: Bank) -> Belief:
    """The mixture's mean and covariance."""
    states, covariances, probabilities = bank
    size, modes = states.shape
    mean = np.dot(states, probabilities)
    covariance, apart = np.empty((size, size)), np.empty((size, modes))
    for i in range(size):
        for m in range(modes):
            apart[i, m] = states[i, m] - mean[i]
        for j in range(i + 1):
            total = 0.0
            for m in range(modes):
                total += probabilities[m] * (covariances[i, j, m] + apart[i, m] * apart[j, m])
            covariance[i, j] = covariance[j, i] = total
    return Belief(mean, covariance)


@inner_kernel
def blend(bank: Bank, other: Belief, shares: Reals) -> None:
    """Mix its own share (M,) of one belief into each mode."""
    states, covariances, _ = bank
    size, modes = states.shape
    apart, weighted = np.empty((size, modes)), np.empty((size, modes))
    for i in range(size):
        for m in range(modes):
            apart[i, m] = other.state[i] - states[i, m]
            weighted[i, m] = shares[m] * (1 - shares[m]) * apart[i, m]
    for i in range(size):
        for j in range(size):
            theirs = other.covariance[i, j]
            for m in range(modes):
                own = covariances[i, j, m]
                covariances[i, j, m] = (
                    own + shares[m] * (theirs - own) + weighted[i, m] * apart[j, m]
                )
        for m in range(modes):
            states[i, m] += shares[m] * apart[i, m]


@inner_kernel
def add_entry(bank: Bank, forward: Reals, target: int, source: int, factor: float) -> None:
    """state[target] += factor state[source], noted in the transition matrix `forward` (S, S)."""
    states, covariances, _ = bank
    size, modes = states.shape
    to, of = np.uint64(target), np.uint64(source)  # unsigned: no check for negative indexes
    for m in range(modes):
        states[to, m] += factor * states[of, m]
    for i in range(size):
        forward[to, i] += factor * forward[of, i]
    flat = covariances.reshape(size, -1)
    for n in range(flat.shape[1]):
        flat[to, n] += factor * flat[of, n]
    for m in range(modes):
        covariances[to, to, m] += factor * covariances[to, of, m]
    _mirror(covariances, target)


@brief_kernel
def _mirror(covariances: Reals, entry: int) -> None:
    """Copy an entry's row to its column."""
    for i in range(len(covariances)):
        if i != entry:
            row, column = covariances[entry, i], covariances[i, entry]
            for m in range(len(row)):
                column[m] = row[m]


@inner_kernel
def reshape_doubt(bank: Bank, matrix: Reals) -> None:
    """Multiply each mode's error in the first N entries by `matrix` (N, N). The states stay."""
    covariances, (size, modes), count = bank.covariances, bank.states.shape, len(matrix)
    rows, flat = np.zeros((count, size, modes)), covariances.reshape(size, -1)
    for i in range(count):
        target = rows[i].reshape(-1)
        for k in range(count):
            factor, source = matrix[i, k], flat[k]
            if factor:
                for n in range(len(source)):
                    target[n] += factor * source[n]
    for i in range(count):
        for j in range(i + 1):
            total = covariances[i, j]
            total.fill(0.0)
            for k in range(count):
                factor = matrix[j, k]
                if factor:
                    for m in range(modes):
                        total[m] += factor * rows[i, k, m]
            for m in range(modes):
                covariances[j, i, m] = total[m]
        for j in range(count, size):
            for m in range(modes):
                covariances[i, j, m] = covariances[j, i, m] = rows[i, j, m]


@inner_kernel
def fade_entry(bank: Bank, forward: Reals, entry: int, kept: float, variance: float) -> None:
    """One step of a Gauss-Markov process: state[entry] *= kept, with this variance in the end."""
    states, row = bank.states[entry], bank.covariances[entry]
    for i in range(len(row)):
        forward[entry, i] *= kept
        for m in range(len(states)):
            row[i, m] *= kept
    for m in range(len(states)):
        states[m] *= kept
        row[entry, m] = kept * row[entry, m] + variance * (1 - kept * kept)
    _mirror(bank.covariances, entry)


@kernel
def free_entry(bank: Bank, entry: int, shift: float, std: float) -> None:
    """Move an entry, and forget what was known of it."""
    for m in range(len(bank.probabilities)):
        bank.states[entry, m] += shift
        bank.covariances[entry, entry, m] += std * std


@inner_kernel
def correct(bank: Bank, about: Reals, system: Reals, noise: Reals) -> Reals:
    """Take in R values. Returns each mode's chi-square (M,), infinite if `noise` is singular.

    Row r of `system` (R, S + 1) has the slopes at the state `about`, then the residual there. Both
    it and `noise` (R, R) are overwritten: the rows are decorrelated, and taken one at a time.
    """
    states, covariances, probabilities = bank
    size, modes = states.shape
    chi_squares, volumes = np.zeros(modes), np.ones(modes)
    if not factor_in_place(noise):
        return np.full(modes, np.inf)
    cross, gains = np.empty((size, modes)), np.empty(modes)
    variances, innovations = np.empty(modes), np.empty(modes)
    flat_cross, flat = cross.reshape(-1), covariances.reshape(size, -1)
    for r in range(len(system)):
        row = system[r]
        for earlier in range(r):
            for i in range(size + 1):
                row[i] -= noise[r, earlier] * system[earlier, i]
        for i in range(size + 1):
            row[i] /= noise[r, r]
        flat_cross.fill(0.0)
        variances.fill(1.0)
        innovations.fill(row[size])
        for i in range(size):
            slope, source = row[i], flat[i]
            if slope:
                for n in range(len(source)):
                    flat_cross[n] += slope * source[n]
        for i in range(size):
            slope, centre = row[i], about[i]
            for m in range(modes):
                variances[m] += slope * cross[i, m]
                innovations[m] -= slope * (states[i, m] - centre)
        for m in range(modes):
            gains[m] = 1 / math.sqrt(variances[m])
            innovations[m] *= gains[m]
            chi_squares[m] += innovations[m] ** 2
            volumes[m] *= gains[m] / gains[0]
        for i in range(size):
            for m in range(modes):
                cross[i, m] *= gains[m]
                states[i, m] += cross[i, m] * innovations[m]
        for i in range(size):
            for j in range(size):
                for m in range(modes):
                    covariances[i, j, m] -= cross[i, m] * cross[j, m]
    least, total = chi_squares.min(), 0.0
    for m in range(modes):
        probabilities[m] *= volumes[m] * math.exp((least - chi_squares[m]) / 2)
        total += probabilities[m]
    for m in range(modes):
        probabilities[m] /= total
    return chi_squares
