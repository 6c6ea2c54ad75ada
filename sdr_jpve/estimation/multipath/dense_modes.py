"""The forms that a DMC may take, each as the modes of its covariance.

A *root* (N, L) stands for the covariance root.T @ root.conj(), whose diagonal has the mean 1.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, eigh
from scipy.special import gammainc

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import across_band, tones

# An echo's path is longer than the line of sight by a distance that decays exponentially. One
# that is much less than a metre longer cannot be told from it.
UNRESOLVED_M, _DECAY_STEP, _LONGEST_DECAY_CELLS = 1.5, 1.5, 8.0
_ELEMENTS_DECAY_CELLS = 1e-3  # errors of the elements have the line of sight's own delay
_WINDOW_CELLS = 20.0  # later echoes are all but orthogonal to the line of sight
# A wide sweep resolves a room into many cells, and is so clean that each must be modelled.
_SWEPT_WINDOW_M, _SWEPT_DECAY_M = 100.0, 20.0
_DOPPLER_CELLS = (0.0, 0.003, 0.008, 0.02, 0.05, 0.12, 0.3, 0.7, 1.6)  # standard deviations
_SAMPLES = 80
_FAINTEST_MODE = 1e-10

# Echoes that bounce after the panel come from visible directions, and so are correlated between
# neighbouring elements. Those that bounce before it are less so, and the elements' errors not.
WHITE_SHARES = np.array([0.03, 0.1, 0.3, 1.0])
_WHITE_IN_MODES = 0.1  # one set of modes serves every share, and is exact near this one
_GROUP_DB, _GROUPS = 4.5, 5
_LEAST_ROTATED_SYMBOLS, _MOST_ROTATED_SYMBOLS = 32, 512


@kernel
def orthonormal(root: Complexes) -> tuple[Complexes, Reals]:
    """A root's eigenvectors (D, L) and eigenvalues (D,), the greatest first."""
    powers, mixtures = np.linalg.eigh(np.dot(root, root.conj().T))
    count = 0
    for power in powers:
        count += power > _FAINTEST_MODE * powers[-1]
    kept, mixing = np.empty(count), np.empty((count, len(root)), np.complex128)
    for d in range(count):
        kept[d] = powers[-1 - d]
        for n in range(len(root)):
            mixing[d, n] = mixtures[n, -1 - d].conjugate() * (1 / math.sqrt(kept[d]))
    return np.dot(mixing, root), kept


def _compact(vectors: Complexes, shares: Reals) -> Complexes:
    modes, powers = orthonormal(vectors * np.sqrt(shares / shares.sum())[:, None])
    return np.asarray(modes * np.sqrt(powers)[:, None])


@lru_cache(64)
def _band_root(subcarriers: int, most_cells: float, decay_cells: float, order: int) -> Complexes:
    window_cells = min(most_cells, 14 * decay_cells)
    samples = max(_SAMPLES, math.ceil(_SAMPLES * window_cells / _WINDOW_CELLS / 2))
    edges = window_cells * np.linspace(0, 1, samples + 1) ** 1.5
    delays_rad = -math.tau / subcarriers * (edges[1:] + edges[:-1]) / 2
    return _compact(
        across_band(delays_rad, subcarriers), np.diff(gammainc(order, order * edges / decay_cells))
    )


@lru_cache(32)
def _doppler_root(symbols: int, std_cells: float) -> Complexes:
    spreads = np.linspace(-3, 3, _SAMPLES // 2 + 1)
    dopplers_rad = math.tau / symbols * std_cells * spreads
    return _compact(tones(dopplers_rad, symbols), np.exp(-(spreads**2) / 2))


class DmcForms:
    """Decays in delay and spreads of Doppler, both counted from the line of sight's."""

    def __init__(self, config: Config) -> None:
        self._subcarriers, self._symbols = config.waveform.pilot_subcarriers, config.num_patterns
        self._cell_m = cell_m = config.layout.range_wrap_m / self._subcarriers
        shortest_m = min(max(UNRESOLVED_M, cell_m / 200), cell_m / 2)
        longest_m = max(_LONGEST_DECAY_CELLS * cell_m, _SWEPT_DECAY_M * config.stepped)
        swept_cells = min(_SWEPT_WINDOW_M / cell_m, self._subcarriers) * config.stepped
        most_cells = max(min(_WINDOW_CELLS, self._subcarriers / 3), swept_cells)
        self._root = partial(_band_root, self._subcarriers, most_cells)
        count = math.log(longest_m / shortest_m, _DECAY_STEP)
        decays_m = shortest_m * _DECAY_STEP ** np.arange(count)
        self.decays_m = np.append(_ELEMENTS_DECAY_CELLS * cell_m, decays_m)  # the first: elements
        cells = [c for c in _DOPPLER_CELLS if c <= (0 if config.stepped else self._symbols / 20)]
        self.spreads_rad = math.tau / self._symbols * np.array(cells)

    def band_root(self, decay: int, rising: bool = False) -> Complexes:
        """(N, K) for one of `decays_m`, the mean excess path. The power falls exponentially.

        If it is `rising`, it first grows from nothing, as the number of a room's images does.
        """
        return self._root(self.decays_m[decay] / self._cell_m, 1 + rising)

    def coded_root(self, decay: int, panel: Panel, squint: bool) -> Complexes:
        """(N, K) the same for the DMC of a panel.

        In a short sweep or a wide band, the panel's own errors are much of it. Those come early
        as well as late, since the elements lie on both sides of the centre. A DMC that only
        followed the line of sight would have the fit trust whatever comes just before it.
        """
        if not (panel.is_centred or squint):
            return self.band_root(decay)
        radius_m = np.linalg.norm(panel.site.elements_m, axis=1).max()
        late = self._root(radius_m / self._cell_m, 1)
        own = np.vstack([late, late.conj()]) / math.sqrt(2)
        return np.asarray(np.vstack([own, self.band_root(decay)]) / math.sqrt(2) if decay else own)

    def doppler_root(self, spread: int) -> Complexes:
        """(N, G) for one of `spreads_rad`."""
        return _doppler_root(self._symbols, _DOPPLER_CELLS[spread])


class CodeModes(NamedTuple):
    """The coded DMC across the symbols, as in `CodedDmc`."""

    rotation: Complexes
    edges: Integers
    variances: Reals  # (W, N) in each group, for each of the `WHITE_SHARES`


class CodeForms:
    """What the panels' codes make of DMCs on their elements.

    `visible(panel)` (D, G) is the conjugate of the panel's response to each of many visible
    directions, or None if there would be too many.
    """

    def __init__(self, panels: Sequence[Panel], visible: Callable[[int], Complexes | None]) -> None:
        self._panels, self._visible = panels, visible
        self._rotated = lru_cache(8)(self._rotate)

    def modes(self, powers: Reals, symbol_weights: Reals, separate: bool) -> CodeModes:
        """For panels of these powers (P,), in a grid whitened by weights (G,) with a mean of 1.

        Symbols that are `separate`, very few or very many are left as they are: the DMC is white.
        """
        size = len(symbol_weights)
        if separate or not _LEAST_ROTATED_SYMBOLS <= size <= _MOST_ROTATED_SYMBOLS:
            return CodeModes(np.empty((0, 0), np.complex64), np.array([0, size]), np.ones((1, 1)))
        # Rounded, so that one frame's eigenvectors serve the next.
        with np.errstate(divide="ignore"):
            shares = 4 ** np.round(np.log(powers / powers.max()) / math.log(4)).clip(-2)
            weights = 2 ** np.round(np.log2(symbol_weights))
        return self._rotated(tuple(shares / shares.sum()), weights.tobytes())

    @cached_property
    def _covariances(self) -> Complexes:
        """(2, P, G, G) of a visible DMC and of a white one, each with a mean diagonal of 1."""
        kinds: tuple[list[Complexes], list[Complexes]] = [], []
        for number, panel in enumerate(self._panels):
            white, visible = _covariance(panel.weights().conj().T), self._visible(number)
            kinds[0].append(white if visible is None else _covariance(visible))
            kinds[1].append(white)
        return np.array(kinds)

    def _rotate(self, shares: tuple[float, ...], weights: bytes) -> CodeModes:
        roots = np.sqrt(np.frombuffer(weights), dtype=np.float32)
        scales = np.outer(roots, roots)
        visible, white = (
            np.tensordot(np.array(shares, np.float32), self._covariances, (0, 1)) * scales
        )
        powers, vectors = eigh(visible + _WHITE_IN_MODES * white, driver="evd", check_finite=False)
        powers, rotation = powers[::-1], np.ascontiguousarray(vectors.T[::-1].conj())
        below_db = -10 * np.log10(np.maximum(powers / powers[0], 1e-30))
        groups = np.minimum(below_db // _GROUP_DB, _GROUPS - 1)
        edges = np.flatnonzero(np.diff(groups, prepend=-1, append=_GROUPS))
        of_white = (project(white, rotation) * rotation).real.sum(1)
        by_mode = powers - _WHITE_IN_MODES * of_white, of_white
        by_group = np.add.reduceat(by_mode, edges[:-1], 1, float).clip(0) / np.diff(edges)
        variances = np.column_stack([1 - WHITE_SHARES, WHITE_SHARES]) @ by_group
        return CodeModes(rotation, edges, variances)


def _covariance(conjugates: Complexes) -> Complexes:
    """(G, G) of the vectors whose `conjugates` (N, G) are given, with a mean diagonal of 1."""
    upper = blas.cherk(1.0, np.asarray(conjugates, np.complex64).T)
    return np.asarray((upper.conj() + np.triu(upper, 1).T) / upper.diagonal().real.mean())
