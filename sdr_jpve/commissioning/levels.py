"""Level, clipping and DC of a stream, whether or not it holds frames."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes

_PIECE_SAMPLES = 1024
_KEPT_PIECES = 16
_DC_STRIDE = 7


class Levels(NamedTuple):
    """Of the loudest stretches, since frames may fill little of the time. 0 dBFS is amplitude 1."""

    rms_dbfs: float  # without DC
    peak_dbfs: float  # of I or Q
    dc_db: float  # over the RMS
    clipped_share: float  # of I and Q values
    distinct_values: int


class FrontEndMeter:
    """Keeps the mean of a stream, and its loudest pieces."""

    def __init__(self) -> None:
        self.samples = 0
        self.damaged = False  # whether a sample was NaN or infinite
        self._sum, self._summed = 0j, 0
        self._loudest: list[tuple[float, Complexes]] = []

    def add(self, samples: Complexes) -> None:
        """Take in a block of complex64 samples."""
        self.samples += len(samples)
        if not len(samples):
            return
        size = min(len(samples), _PIECE_SAMPLES)
        whole = len(samples) // size * size
        self.damaged |= not np.isfinite(samples[whole:]).all()
        pieces = np.ascontiguousarray(samples[:whole]).reshape(-1, size)
        parts = pieces.view(np.float32)
        energies = np.einsum("ij,ij->i", parts, parts)
        if not (finite := np.isfinite(energies)).all():
            self.damaged = True
            pieces, energies = pieces[finite], energies[finite]
        thinned = pieces[:, ::_DC_STRIDE]
        self._sum += complex(thinned.sum())
        self._summed += thinned.size
        louder = [(energies[i], pieces[i].copy()) for i in energies.argsort()[-_KEPT_PIECES:]]
        self._loudest = heapq.nlargest(_KEPT_PIECES, self._loudest + louder, lambda kept: kept[0])

    def levels(self) -> Levels | None:
        """None if the samples never change."""
        if not self._loudest:
            return None
        samples = np.concatenate([piece for _, piece in self._loudest]).astype(complex)
        if (samples == samples[0]).all():
            return None
        dc, parts = self._sum / self._summed, samples.view(float)
        rms = math.sqrt(np.mean(abs(samples - dc) ** 2))
        counts = np.unique(parts, return_counts=True)[1]
        # An unclipped signal has fewer samples toward its extremes, however coarsely it is
        # quantized.
        piled = np.maximum(counts[[0, -1]] - counts[[1, -2]], 0).sum() if len(counts) > 1 else 0
        return Levels(
            rms_dbfs=20 * math.log10(rms),
            peak_dbfs=20 * math.log10(abs(parts).max()),
            dc_db=20 * math.log10(max(abs(dc) / rms, 1e-5)),
            clipped_share=float(piled / len(parts)),
            distinct_values=len(counts),
        )
