"""The likeliest level of a DMC whose form is given.

A mode of variance v, in which the whitened grid has the energy e, adds this to the log-likelihood:

    e v / (1 + v) - log(1 + v)
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.linear import factor_in_place, solve_factored

_RATIOS = 10 ** (np.arange(-90, 4, 1.5) / 10)  # tried for a DMC's power over its sight's
_ROUGH_STEP = 5  # among the ratios of a coded DMC, in a first pass
_LARGEST_PRODUCT = 1e200


class Trial(NamedTuple):
    """One form at its best level."""

    gain: float  # in log-likelihood, over no DMC
    ratio: float
    variant: int


@kernel
def coded_level(
    cells: Complexes,
    edges: Integers,
    counts: Integers,
    by_band: Reals,
    by_symbol: Reals,
    ratios: Reals,
) -> Trial:
    """The best of some ratios and of W variants, for the grid on a form's modes (D, G).

    Row d has `counts[n]` usable cells from `edges[n]` to `edges[n + 1]`. At a ratio of 1, they have
    the variance `by_band[d] * by_symbol[w, n]`.
    """
    energies = np.zeros((len(edges) - 1, len(cells)))
    for d in range(len(cells)):
        for group in range(len(energies)):
            for cell in cells[d, edges[group] : edges[group + 1]]:
                energies[group, d] += cell.real**2 + cell.imag**2
    best, first, last = Trial(-np.inf, ratios[0], 0), 0, len(ratios)
    for step in _ROUGH_STEP, 1:
        for level in range(first, last, step):
            for variant in range(len(by_symbol)):
                gain = 0.0
                for group in range(len(energies)):
                    scale = ratios[level] * by_symbol[variant, group]
                    gain -= counts[group] * _log_volume(scale, by_band)
                    for d in range(len(by_band)):
                        gain += energies[group, d] * scale * by_band[d] / (1 + scale * by_band[d])
                if gain > best.gain:
                    best = Trial(gain, ratios[level], variant)
                    first, last = max(level - step + 1, 0), min(level + step, len(ratios))
    return best


@kernel
def _log_volume(scale: float, variances: Reals) -> float:
    """sum log(1 + scale variances), with few logarithms."""
    total, product = 0.0, 1.0
    for variance in variances:
        product *= 1 + scale * variance
        if product > _LARGEST_PRODUCT:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


class RestrictedLikelihood:
    """The likelihood of a whitened grid y (G, K), whatever the real amounts of M columns J in it.

    Column m is `bands[m]` (K,) times `turns[m]` (G,), and `on_bands` (G, M) is the grid on each of
    the first. With C = 1 + the DMC's covariance,

        -log L = min_x (y - J x)^H C^-1 (y - J x) + log det C + log det Re(J^H C^-1 J) / 2
    """

    def __init__(self, on_bands: Complexes, bands: Complexes, turns: Complexes) -> None:
        self._bands, self._turns = bands, turns
        self._products = np.zeros((len(bands) + 1,) * 2)
        self._products[:-1, :-1] = ((bands.conj() @ bands.T) * (turns.conj() @ turns.T)).real
        self._products[-1, :-1] = self._products[:-1, -1] = (turns.conj() * on_bands.T).real.sum(1)
        self._products[np.diag_indices(len(bands))] *= 1 + 1e-12

    def best(
        self,
        in_band: tuple[Complexes, Reals, Complexes],
        in_time: tuple[Complexes, Reals],
        power: float,
    ) -> Trial:
        """The DMC's greatest likelihood, and the posterior mean of its ratio to `power`.

        A form has modes (D, K) and (N, G), each with its eigenvalues. `in_band` ends with the
        grid on its modes (G, D).
        """
        (band_modes, by_band, grid), (modes, by_symbol) = in_band, in_time
        turns, bands = self._turns @ modes.conj().T, self._bands @ band_modes.conj().T
        columns = turns[:, :, None] * bands[:, None]
        cells = np.vstack([columns.reshape(len(columns), -1), (modes.conj() @ grid).ravel()])
        return _restricted_level(
            self._products, cells, power * np.outer(by_symbol, by_band).ravel()
        )


@kernel
def _restricted_level(products: Reals, cells: Complexes, variances: Reals) -> Trial:
    """Re([J, y]^H [J, y]) is `products`, and `cells` (M + 1, n) has each of those on the modes."""
    size, count = cells.shape
    shares, pairs = np.empty((len(_RATIOS), count)), np.empty((size * (size + 1) // 2, count))
    for level, ratio in enumerate(_RATIOS):
        for n in range(count):
            shares[level, n] = ratio * variances[n] / (1 + ratio * variances[n])
    for i in range(size):
        for j in range(i + 1):
            pair = pairs[i * (i + 1) // 2 + j]
            for n in range(count):
                pair[n] = (cells[i, n].conjugate() * cells[j, n]).real
    absorbed, gains = np.dot(shares, pairs.T), np.empty(len(_RATIOS))
    without, best = _cost(products, np.zeros(len(pairs))), -np.inf
    for level, ratio in enumerate(_RATIOS):
        gains[level] = without - _cost(products, absorbed[level]) - _log_volume(ratio, variances)
        best = max(best, gains[level])
    total = moment = 0.0
    for level, ratio in enumerate(_RATIOS):
        posterior = math.exp(gains[level] - best)
        total, moment = total + posterior, moment + posterior * ratio
    return Trial(best, moment / total, 0)


@kernel
def _cost(products: Reals, absorbed: Reals) -> float:
    """All but log det C, for a DMC that takes `absorbed` off the lower triangle of `products`."""
    size, n = len(products) - 1, 0
    gram, matches = np.empty((size, size)), np.empty(size)
    for i in range(size + 1):
        row = gram[i] if i < size else matches
        for j in range(min(i + 1, size)):
            row[j], n = products[i, j] - absorbed[n], n + 1
    if not factor_in_place(gram):
        return np.inf
    solved, cost = matches.copy(), -absorbed[-1]
    solve_factored(gram, solved)
    for i in range(size):
        cost += math.log(gram[i, i]) - matches[i] * solved[i]
    return float(cost)
