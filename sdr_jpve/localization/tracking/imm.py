"""Interacting multiple models: a bank of Kalman filters on one state, one for each mode.

The modes run along the last axis of every array, so that each operation serves them all at once.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Belief
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel


class Bank(NamedTuple):
    """M beliefs about a state of S entries, and how likely each is."""

    states: Reals  # (S, M)
    covariances: Reals  # (S, S, M)
    probabilities: Reals  # (M,)


class Innovation(NamedTuple):
    """What R values have that each mode did not predict, whitened by its own `factors`."""

    residuals: Reals  # (R, M)
    gains: Reals  # (R, S, M) each residual's covariance with the state
    factors: Reals  # (R, R, M) the Cholesky factors of the residuals' covariances
    chi_squares: Reals  # (M,)
    probabilities: Reals  # (M,) of the modes, once they have seen the values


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


@kernel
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


@kernel
def transform(bank: Bank, matrix: Reals, first: int) -> None:
    """Replace the entries from `first` on by a sparse `matrix` (K, J) times the first J."""
    states, covariances, _ = bank
    (size, modes), (count, width) = states.shape, matrix.shape
    means, rows = np.zeros((count, modes)), np.zeros((count, size, modes))
    flat, flat_rows = covariances.reshape(size, -1), rows.reshape(count, -1)
    for i in range(count):
        for k in range(width):
            if matrix[i, k]:
                _add_multiple(means[i], matrix[i, k], states[k])
                _add_multiple(flat_rows[i], matrix[i, k], flat[k])
    for i in range(count):
        for m in range(modes):
            states[first + i, m] = means[i, m]
        for j in range(size):
            row, column, source = covariances[first + i, j], covariances[j, first + i], rows[i, j]
            for m in range(modes):
                row[m] = column[m] = source[m]
    for i in range(count):
        for j in range(i + 1):
            total, mirror = covariances[first + i, first + j], covariances[first + j, first + i]
            total.fill(0.0)
            for k in range(width):
                if matrix[j, k]:
                    _add_multiple(total, matrix[j, k], rows[i, k])
            for m in range(modes):
                mirror[m] = total[m]


@kernel
def fade(bank: Bank, kept: Reals) -> None:
    """A Gauss-Markov step of the last K entries, of which each mode keeps the shares (K, M)."""
    states, covariances, _ = bank
    size, modes = states.shape
    first = size - len(kept)
    for i in range(first, size):
        own = kept[i - first]
        for j in range(first):
            row, column = covariances[i, j], covariances[j, i]
            for m in range(modes):
                row[m] = column[m] = row[m] * own[m]
        for j in range(first, size):
            row, other = covariances[i, j], kept[j - first]
            for m in range(modes):
                row[m] *= own[m] * other[m]
        for m in range(modes):
            states[i, m] *= own[m]
            covariances[i, i, m] += 1 - own[m] ** 2


@kernel
def free_entry(bank: Bank, entry: int, shift: float, std: float) -> None:
    """Move an entry, and forget what was known of it."""
    for m in range(len(bank.probabilities)):
        bank.states[entry, m] += shift
        bank.covariances[entry, entry, m] += std * std


@kernel
def innovate(
    bank: Bank, about: Reals, jacobian: Reals, residual: Reals, noise: Reals, usual_share: float
) -> Innovation:
    """For R values, with their Jacobian (R, S) and residual at the state `about`, and noise (R, R).

    The errors have the `usual_share` of that noise's variance, and the modes are weighed as if all
    covariances were so much smaller. Otherwise a margin in the noise would favour the calmest mode,
    and leave none in the motion. Chi-square is NaN if the values' covariance is singular.
    """
    states, covariances, priors = bank
    (size, modes), count = states.shape, len(jacobian)
    gains = np.dot(jacobian, covariances.reshape(size, -1)).reshape(count, size, modes)
    residuals, factors = np.empty((count, modes)), np.zeros((count, count, modes))
    chi_squares, volumes, scales = np.zeros(modes), np.ones(modes), np.empty(modes)
    for r in range(count):
        row, own = jacobian[r], residuals[r]
        own.fill(residual[r] + np.dot(row, about))
        for i in range(size):
            if row[i]:
                _add_multiple(own, -row[i], states[i])
                for q in range(r, count):
                    _add_multiple(factors[q, r], row[i], gains[q, i])
    for r in range(count):
        own = residuals[r]
        for q in range(r + 1):
            factor = factors[r, q]
            for m in range(modes):
                factor[m] += noise[r, q]
            for k in range(q):
                _subtract_product(factor, factors[r, k], factors[q, k])
            if q < r:
                for m in range(modes):
                    factor[m] /= factors[q, q, m]
                _subtract_product(own, factor, residuals[q])
                for i in range(size):
                    _subtract_product(gains[r, i], factor, gains[q, i])
        for m in range(modes):
            factors[r, r, m] = math.sqrt(factors[r, r, m])
            scales[m] = 1 / factors[r, r, m]
            own[m] *= scales[m]
            chi_squares[m] += own[m] ** 2
            volumes[m] *= scales[m] * factors[r, r, 0]
        for i in range(size):
            for m in range(modes):
                gains[r, i, m] *= scales[m]
    least, total = chi_squares.min(), 0.0
    for m in range(modes):
        volumes[m] *= priors[m] * math.exp((least - chi_squares[m]) / (2 * usual_share))
        total += volumes[m]
    for m in range(modes):
        volumes[m] /= total
    return Innovation(residuals, gains, factors, chi_squares, volumes)


@kernel
def corrected_states(bank: Bank, innovation: Innovation) -> Reals:
    """(S, M) as `absorb` would leave them."""
    states = bank.states.copy()
    for r, residuals in enumerate(innovation.residuals):
        for i in range(len(states)):
            for m in range(len(residuals)):
                states[i, m] += innovation.gains[r, i, m] * residuals[m]
    return states


@kernel
def absorb(bank: Bank, innovation: Innovation) -> Bank:
    """The bank after the values. It takes over the covariances of the one before."""
    covariances, gains = bank.covariances, innovation.gains
    for i in range(len(covariances)):
        for j in range(i + 1):
            row, column = covariances[i, j], covariances[j, i]
            for r in range(len(gains)):
                _subtract_product(row, gains[r, i], gains[r, j])
            for m in range(len(row)):
                column[m] = row[m]
    return Bank(corrected_states(bank, innovation), covariances, innovation.probabilities)


@brief_kernel
def _add_multiple(target: Reals, factor: float, source: Reals) -> None:
    for n in range(len(target)):
        target[n] += factor * source[n]


@brief_kernel
def _subtract_product(target: Reals, a: Reals, b: Reals) -> None:
    for n in range(len(target)):
        target[n] -= a[n] * b[n]
