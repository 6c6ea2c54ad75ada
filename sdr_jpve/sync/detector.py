"""The cheap search: is there a preamble here, at any frequency?

Each symbol is correlated with the next, and the products are summed with the signs that the
preamble gives them. A frequency offset only turns the sum, and a steady tone cancels out of it.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS
from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.numerics.arrays import Complexes, Integers
from sdr_jpve.model.numerics.jit import kernel

# In noise the metric is exponential with mean 1, so about one symbol's worth of positions in
# 10,000 becomes a candidate. Acquisition and the header's check then reject it.
THRESHOLD = 10.0
# A sparse detector's metric is a quarter of the full one's, or a sixteenth at worst.
_STRONG = 40 * THRESHOLD
_PIECES_PER_SYMBOL = 4
_SIGNS = PREAMBLE_SIGNS[1:] * PREAMBLE_SIGNS[:-1]


class Candidate(NamedTuple):
    """A likely preamble: its approximate first sample, and its phase step per symbol."""

    offset: int
    turn_rad: float
    strong: bool  # enough for a sparse detector, wherever its pieces fall


class _Pieces(NamedTuple):
    """Which samples are correlated: `length` of them in every `hop`, with those `lag` later."""

    length: int
    hop: int
    lag: int
    taps: Integers  # (24, N) the pieces in each of the preamble's symbols, counted from its start


class PreambleDetector:
    """Tries positions `hop` samples apart, each of which needs `span` samples.

    A `sparse` one reads only a quarter of each symbol.
    """

    def __init__(self, layout: FrameLayout, sparse: bool = False) -> None:
        lag = layout.symbol_samples
        length = lag // _PIECES_PER_SYMBOL
        self.hop = lag if sparse else length
        firsts = np.round(np.arange(len(_SIGNS)) * lag / self.hop).astype(np.int64)
        taps = firsts[:, None] + np.arange(1 if sparse else _PIECES_PER_SYMBOL)
        self._pieces = _Pieces(length, self.hop, lag, taps)
        self.span = int(taps.max()) * self.hop + length + lag

    def metrics(self, samples: Complexes) -> Complexes:
        """One value for each position that fits; its squared magnitude is the metric."""
        return _metrics(samples, self._pieces)

    def first_crossing(self, samples: Complexes) -> tuple[int, bool]:
        """Offset of the first position over the threshold, or else of the first one not tried."""
        return _first_crossing(samples, self._pieces) if len(samples) >= self.span else (0, False)

    def peak(self, samples: Complexes) -> Candidate:
        """The best position within a preamble's length, since strong ones cross early."""
        metrics = self.metrics(samples[: 2 * self.span])
        best = int(abs(metrics).argmax())
        strong = bool(abs(metrics[best]) ** 2 > _STRONG)
        return Candidate(best * self.hop, float(np.angle(metrics[best])), strong)


@kernel
def _first_crossing(samples: Complexes, pieces: _Pieces) -> tuple[int, bool]:
    metrics = _metrics(samples, pieces)
    for position, metric in enumerate(metrics):
        if metric.real**2 + metric.imag**2 > THRESHOLD:
            return position * pieces.hop, True
    return len(metrics) * pieces.hop, False


@kernel
def _metrics(samples: Complexes, pieces: _Pieces) -> Complexes:
    length, hop, lag, taps = pieces
    count = max((len(samples) - lag - length) // hop + 1, 0)
    products, variances = np.zeros(count, np.complex128), np.zeros(count)
    for piece in range(count):
        early, late = samples[piece * hop :], samples[piece * hop + lag :]
        dc, real, imag, variance = 0j, 0.0, 0.0, 0.0
        for n in range(length):
            dc += early[n]
        dc *= 1 / length
        for n in range(length):
            # In double precision, so that a recording at any scale neither under- nor overflows.
            product = (late[n] - dc) * (early[n] - dc).conjugate()
            real += product.real
            imag += product.imag
            variance += product.real**2 + product.imag**2
        if math.isfinite(variance):
            products[piece], variances[piece] = complex(real, imag), variance

    per_symbol = taps.shape[1]
    for piece in range(count - per_symbol + 1):
        for ahead in range(1, per_symbol):
            products[piece] += products[piece + ahead]
            variances[piece] += variances[piece + ahead]
    metrics = np.zeros(max(count - taps[-1, -1], 0), np.complex128)
    totals = np.zeros(len(metrics))
    for symbol in range(len(taps)):
        its_products, its_variances = products[taps[symbol, 0] :], variances[taps[symbol, 0] :]
        for position in range(len(metrics)):
            metrics[position] += _SIGNS[symbol] * its_products[position]
            totals[position] += its_variances[position]
    for position in range(len(metrics)):
        metrics[position] *= 1 / math.sqrt(totals[position]) if totals[position] > 0 else 0.0
    return metrics
