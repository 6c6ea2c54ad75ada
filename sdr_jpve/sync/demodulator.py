"""One frame from the buffer, given roughly how it arrives."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.model.air.waveform import ALPHABET_SIZE, Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.sync.arrival import Arrival, stretch_from_offset
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.leader import LeaderReader
from sdr_jpve.sync.symbols import SymbolReader, Symbols

# A frame is cut again if it was further than this from where it was expected. The frequency, in
# subcarriers, keeps leakage between them 45 dB down.
_TIMING_SLACK_SAMPLES = 0.5
_FREQUENCY_SLACK = 0.003
_PROFILE_OVERSAMPLING = 2


class Frame(NamedTuple):
    """Pilots (G, K) as cut at `assumed`, with the arrival that the preamble then showed."""

    number: int
    pilots: Complexes
    usable: Mask
    assumed: Arrival
    measured: Arrival


class Demodulator:
    """Cuts a frame, checks that it is one, and divides its pilots out."""

    def __init__(self, config: Config, waveform: Waveform) -> None:
        self._radio, self._waveform, self._layout = config.radio, waveform, waveform.layout
        self._symbols = SymbolReader(self._layout, keep_scale=config.stepped)
        self._leader, self._stepped = LeaderReader(waveform), config.stepped
        rows = np.arange(ALPHABET_SIZE + self._layout.num_pilots) % ALPHABET_SIZE
        self._divisors = waveform.alphabet[rows].conj().astype(np.complex64)

    def acquire(self, buffer: SampleBuffer, start: int, offset_hz: float) -> Frame | None:
        """A frame that the search has just found."""
        if self._radio.shared_reference:
            stretch = stretch_from_offset(offset_hz, self._layout.carrier_hz)
            return self.follow(buffer, Arrival(start, offset_hz, stretch))
        # The frequency says nothing of the stretch, so try what would keep the header in place.
        lever = (PREAMBLE_SYMBOLS // 2 + HEADER_SYMBOLS) * self._layout.symbol_samples
        for stretch in self._stretches(lever):
            centred = start - stretch * PREAMBLE_SYMBOLS * self._layout.symbol_samples / 2
            if frame := self.follow(buffer, Arrival(centred, offset_hz, stretch)):
                return self._restretch(buffer, frame)
        return None

    def follow(
        self,
        buffer: SampleBuffer,
        arrival: Arrival,
        expected: int | None = None,
        following: Iterable[Arrival] = (),
        last_try: bool = False,
    ) -> Frame | None:
        """The frame close to `arrival`. Pilots must confirm a number other than `expected`."""
        symbols = self._symbols.read(buffer, arrival, following)
        if symbols is None or not (leader := self._leader.read(symbols.leader)):
            return None
        measured = self._corrected(arrival, leader.late_samples, leader.high_hz)
        high = leader.high_hz / self._layout.sample_rate_hz * self._layout.fft_size
        close = abs(leader.late_samples) < _TIMING_SLACK_SAMPLES and abs(high) < _FREQUENCY_SLACK
        # A stepped panel's signal is a small change between frames, so each is cut exactly.
        if not ((close and not self._stepped) or last_try):
            return self.follow(buffer, measured, expected, last_try=True)
        if leader.number is None:
            return None
        frame = self._frame(symbols, leader.number, arrival, measured)
        return frame if leader.number == expected or _has_path(frame.pilots) else None

    def coast(self, buffer: SampleBuffer, arrival: Arrival, number: int) -> Frame | None:
        """A frame whose preamble has faded or is damaged, if that frame's own pilots are there."""
        symbols = self._symbols.read(buffer, arrival)
        frame = None if symbols is None else self._frame(symbols, number, arrival, arrival)
        return frame if frame and _has_path(frame.pilots) else None

    def _frame(self, symbols: Symbols, number: int, assumed: Arrival, measured: Arrival) -> Frame:
        count, first = self._layout.num_pilots, self._waveform.first_pilot_row(number)
        pilots = _product(symbols.pilots, self._divisors[first : first + count])
        return Frame(number, pilots, symbols.usable, assumed, measured)

    def _corrected(self, arrival: Arrival, late_samples: float, high_hz: float) -> Arrival:
        offset_hz, stretch = arrival.offset_hz + high_hz, arrival.stretch
        if self._radio.shared_reference:
            stretch = stretch_from_offset(offset_hz, self._layout.carrier_hz)
        return Arrival(arrival.start + late_samples, offset_hz, stretch)

    def _stretches(self, lever_samples: float) -> list[float]:
        """Stretches, smallest first, that move timing half a resolution cell over a lever."""
        layout = self._layout
        step = layout.fft_size / len(layout.preamble_bins) / 2 / lever_samples
        reach = round(self._radio.max_ppm * 1e-6 / step)
        return [step * n for n in sorted(range(-reach, reach + 1), key=abs)]

    def _restretch(self, buffer: SampleBuffer, frame: Frame) -> Frame | None:
        """Cut again along the straight line through the pilots' delay profiles."""
        layout = self._layout
        profiles = _delay_profiles(frame.pilots)
        bins_per_second = profiles.shape[1] * layout.pilot_spacing_hz
        rows, delays = np.arange(len(profiles))[:, None], np.arange(profiles.shape[1])

        def sharpness(stretch: float) -> float:
            shifts = (stretch - frame.assumed.stretch) * layout.pilot_times_s * bins_per_second
            columns = (delays + np.rint(shifts).astype(int)[:, None]) % len(delays)
            return float(profiles[rows, columns].sum(0).max())

        best = max(self._stretches(layout.num_pilots * layout.pilot_samples), key=sharpness)
        return self.follow(buffer, frame.measured._replace(stretch=best), frame.number)


@brief_kernel
def _product(a: Complexes, b: Complexes) -> Complexes:
    """a * b, without numpy's release of the GIL."""
    product = np.empty_like(a)
    flat, left, right = product.reshape(-1), a.reshape(-1), b.reshape(-1)
    for n in range(len(flat)):
        flat[n] = left[n] * right[n]
    return product


def _delay_profiles(pilots: Complexes) -> Reals:
    """(G, D) each symbol's power against delay, scaled to mean 1."""
    powers = abs(fft.ifft(pilots, _PROFILE_OVERSAMPLING * pilots.shape[1])) ** 2
    return np.asarray(powers / (powers.mean(1, keepdims=True) + 1e-30))


def _has_path(pilots: Complexes) -> bool:
    """Whether some delay stands out; noise or another frame's pilots do so once in 10,000."""
    count = len(pilots)
    threshold = 1 + 5 / math.sqrt(count) + 8 / count
    return bool(_delay_profiles(pilots).mean(0).max() > threshold)
