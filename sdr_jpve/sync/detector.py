"""The cheap search: is there a preamble here, at any frequency?

Each symbol is correlated with the next, and the products are summed with the signs that the
preamble gives them. A frequency offset only turns the sum, and a steady tone cancels out of it.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS
from sdr_jpve.model.config.layout import PREAMBLE_SYMBOLS, FrameLayout
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel

# In noise the metric is exponential with mean 1, so about one symbol's worth of positions in
# 10,000 becomes a candidate. Acquisition and the header's check then reject it.
THRESHOLD = 10.0
_HOPS_PER_SYMBOL = 4


class Candidate(NamedTuple):
    """A likely preamble: its first sample, roughly, and its turn in phase per symbol."""

    offset: int
    turn_rad: float


class PreambleDetector:
    """Tries positions `hop` samples apart, each of which needs `span` samples."""

    def __init__(self, layout: FrameLayout) -> None:
        self._lag = layout.symbol_samples
        self.hop = self._lag // _HOPS_PER_SYMBOL
        self._taps = np.round(np.arange(PREAMBLE_SYMBOLS - 1) * self._lag / self.hop).astype(int)
        self._signs = PREAMBLE_SIGNS[1:] * PREAMBLE_SIGNS[:-1]
        self.span = (int(self._taps[-1]) + _HOPS_PER_SYMBOL) * self.hop + self._lag

    def metrics(self, samples: Complexes) -> Complexes:
        """One value for each position that fits; its squared magnitude is the metric."""
        return _metrics(samples, self._lag, self.hop, self._taps, self._signs)

    def first_crossing(self, samples: Complexes) -> tuple[int, bool]:
        """Offset of the first position over the threshold, or else of the first one not tried."""
        over = abs(self.metrics(samples)) > math.sqrt(THRESHOLD)
        found = bool(over.any())
        return self.hop * (int(over.argmax()) if found else len(over)), found

    def peak(self, samples: Complexes) -> Candidate:
        """The best position within a preamble's length, since strong ones cross early."""
        metrics = self.metrics(samples[: 2 * self.span])
        best = int(abs(metrics).argmax())
        return Candidate(best * self.hop, float(np.angle(metrics[best])))


@kernel
def _metrics(samples: Complexes, lag: int, hop: int, taps: Integers, signs: Reals) -> Complexes:
    hops = max((len(samples) - lag) // hop, 0)
    symbols = max(hops - _HOPS_PER_SYMBOL + 1, 0)
    products, variances = np.zeros(hops, np.complex128), np.zeros(hops)
    for h in range(hops):
        early, late = samples[h * hop : (h + 1) * hop], samples[h * hop + lag :]
        dc, real, imag, variance = 0j, 0.0, 0.0, 0.0
        for n in range(hop):
            dc += early[n]
        dc /= hop
        for n in range(hop):
            # In double precision, so that a recording at any scale neither under- nor overflows.
            product = (late[n] - dc) * (early[n] - dc).conjugate()
            real += product.real
            imag += product.imag
            variance += product.real**2 + product.imag**2
        if math.isfinite(variance):
            products[h], variances[h] = complex(real, imag), variance
    for h in range(symbols):
        for ahead in range(1, _HOPS_PER_SYMBOL):
            products[h] += products[h + ahead]
            variances[h] += variances[h + ahead]
    metrics = np.zeros(max(symbols - taps[-1], 0), np.complex128)
    spreads = np.zeros(len(metrics))
    for i in range(len(taps)):
        tap_products, tap_variances = products[taps[i] :], variances[taps[i] :]
        for h in range(len(metrics)):
            metrics[h] += signs[i] * tap_products[h]
            spreads[h] += tap_variances[h]
    for h in range(len(metrics)):
        metrics[h] *= 1 / math.sqrt(spreads[h]) if spreads[h] > 0 else 0.0
    return metrics
