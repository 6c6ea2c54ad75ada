"""The base station's signal, version 1. Recordings depend on every number here."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import count

import numpy as np

from sdr_jpve.model.air.header import FRAME_NUMBERS, encode_header
from sdr_jpve.model.air.sequences import low_peak_spectra
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS
from sdr_jpve.model.numerics.arrays import Complexes, Integers
from sdr_jpve.model.records import IqBlock

ALPHABET_SIZE = 64
RMS_AMPLITUDE = 0.45

# Neighbours agree as often as they differ, so a steady tone cancels in the detector; and
# neither the signs nor their products resemble a shifted copy of themselves.
PREAMBLE_SIGNS = np.array([1.0 if sign == "+" else -1.0 for sign in "++-++-+-+----+--++----+++"])

_spectra = lru_cache(8)(low_peak_spectra)


class Waveform:
    """The symbols of a frame.

    `preamble` is one spectrum on `layout.preamble_bins`, sent with `PREAMBLE_SIGNS`. Header and
    pilots are rows of `alphabet` (64, K), on `layout.pilot_bins`: a header digit names its row,
    and pilot g of the frame numbered n takes row (n + g) mod 64. Pilots that change like this keep
    leakage between subcarriers from becoming a range bias.
    """

    def __init__(self, config: Config) -> None:
        self.layout = layout = config.layout
        self.cycle = config.waveform.frame_cycle or FRAME_NUMBERS
        seed = 2 * config.waveform.station_id
        self.preamble = _spectra(seed, 1, len(layout.preamble_bins))[0]
        self.alphabet = _spectra(seed + 1, ALPHABET_SIZE, layout.num_subcarriers)

    def pilot_rows(self, frame: int) -> Integers:
        """(G,) row of `alphabet` for each pilot symbol."""
        return (self.first_pilot_row(frame) + np.arange(self.layout.num_pilots)) % ALPHABET_SIZE

    def first_pilot_row(self, frame: int) -> int:
        """The first of `pilot_rows`."""
        return frame % self.cycle % ALPHABET_SIZE

    def preamble_symbol(self) -> Complexes:
        """One preamble symbol in time, with its prefix."""
        layout = self.layout
        wave = self._modulate(self.preamble[None], layout.preamble_bins)
        return _prefixed(wave, layout.cyclic_prefix).ravel()

    def frame(self, frame: int) -> Complexes:
        """(frame_samples,) complex64 samples of one frame."""
        layout = self.layout
        header = self._alphabet_waves[encode_header(frame % self.cycle)]
        pilots = self._alphabet_waves[self.pilot_rows(frame)]
        parts = (
            np.outer(PREAMBLE_SIGNS, self.preamble_symbol()),
            _prefixed(header, layout.cyclic_prefix),
            _prefixed(pilots, layout.pilot_samples - layout.fft_size),
        )
        return np.concatenate(parts, axis=None, dtype=np.complex64)

    def blocks(self, frames: int | None = None) -> Iterator[IqBlock]:
        """One block for each frame from frame 0, without the idle time; endless by default."""
        for frame in count() if frames is None else range(frames):
            yield IqBlock(self.frame(frame), self.layout.frame_start(frame))

    def pilot_windows(self) -> list[tuple[int, int]]:
        """First sample and length of each pilot's FFT window, from the frame's start."""
        starts = self.layout.body_starts[PREAMBLE_SYMBOLS + HEADER_SYMBOLS :]
        return [(int(start), self.layout.fft_size) for start in starts]

    @cached_property
    def _alphabet_waves(self) -> Complexes:
        return self._modulate(self.alphabet, self.layout.pilot_bins).astype(np.complex64)

    def _modulate(self, spectra: Complexes, bins: Integers) -> Complexes:
        size = self.layout.fft_size
        full = np.zeros((len(spectra), size), complex)
        full[:, bins] = spectra * (RMS_AMPLITUDE * size / np.sqrt(len(bins)))
        return np.fft.ifft(full)


def _prefixed(waves: Complexes, prefix: int) -> Complexes:
    size = waves.shape[1]
    return np.asarray(waves.take(np.arange(-prefix, size) % size, axis=1))
