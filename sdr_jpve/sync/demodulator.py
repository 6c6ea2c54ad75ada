"""One frame from the buffer, given roughly how it arrives."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.sync.arrival import Arrival, stretch_from_offset
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.frame_number import NO_NUMBER
from sdr_jpve.sync.reader import FrameReader, Reading

_PROFILE_OVERSAMPLING = 2
_MOST_STRETCHES, _LEAST_ROWS = 64, 4  # in one round of the search for the stretch


class Frame(NamedTuple):
    """A frame's pilots (G, K), demodulated at `assumed`. Its preamble arrived as `measured`."""

    number: int
    pilots: Complexes
    usable: Mask
    assumed: Arrival
    measured: Arrival


class Demodulator:
    """Refines a frame's arrival, demodulates it there, and checks that it is a real frame."""

    def __init__(self, config: Config, waveform: Waveform) -> None:
        self._radio, self._layout, self._stepped = config.radio, waveform.layout, config.stepped
        self._reader = FrameReader(waveform, keep_scale=config.stepped)

    def acquire(self, buffer: SampleBuffer, start: int, offset_hz: float) -> Frame | None:
        """A frame that the search has just found."""
        if self._radio.shared_reference:
            stretch = stretch_from_offset(offset_hz, self._layout.carrier_hz)
            return self.follow(buffer, Arrival(start, offset_hz, stretch))
        # Without a shared reference, the frequency offset does not give the sampling offset. Try
        # values close enough together that one of them keeps the header aligned.
        lever = (PREAMBLE_SYMBOLS // 2 + HEADER_SYMBOLS) * self._layout.symbol_samples
        for stretch in _around(0.0, self._radio.max_ppm * 1e-6, self._stretch_step(lever)):
            centred = start - stretch * PREAMBLE_SYMBOLS * self._layout.symbol_samples / 2
            if frame := self.follow(buffer, Arrival(centred, offset_hz, stretch)):
                return self._restretch(buffer, frame)
        return None

    def follow(
        self, buffer: SampleBuffer, arrival: Arrival, expected: int | None = None
    ) -> Frame | None:
        """Demodulate the frame near `arrival`, or return None if there is none.

        If its header has a number other than `expected`, the pilots must confirm that number.
        """
        return self._checked(buffer, arrival, expected, self._reader.read(buffer, arrival))

    def follow_each(
        self, buffer: SampleBuffer, arrivals: Sequence[Arrival], expected: Iterable[int]
    ) -> Iterator[Frame | None]:
        """`follow` for each in turn, up to the first that is not where it was due."""
        readings = self._reader.read_each(buffer, arrivals)
        return map(partial(self._checked, buffer), arrivals, expected, readings)

    def _checked(
        self,
        buffer: SampleBuffer,
        arrival: Arrival,
        expected: int | None,
        reading: Reading,
        last_try: bool = False,
    ) -> Frame | None:
        if math.isnan(reading.late_samples):
            return None
        measured = self._corrected(arrival, reading.late_samples, reading.high_hz)
        # A stepped panel's signal is a small change between frames, so each is cut exactly.
        if not last_try and (self._stepped or not reading.in_place):
            return self._checked(
                buffer, measured, expected, self._reader.read(buffer, measured), True
            )
        if reading.number == NO_NUMBER:
            return None
        frame = Frame(reading.number, reading.pilots, reading.usable, arrival, measured)
        return frame if frame.number == expected or _has_path(frame.pilots) else None

    def coast(self, buffer: SampleBuffer, arrival: Arrival, number: int) -> Frame | None:
        """A frame whose preamble has faded or is damaged, if that frame's own pilots are there."""
        reading = self._reader.read(buffer, arrival, number)
        found = reading.power > 0 and _has_path(reading.pilots)
        return Frame(number, reading.pilots, reading.usable, arrival, arrival) if found else None

    def _corrected(self, arrival: Arrival, late_samples: float, high_hz: float) -> Arrival:
        offset_hz, stretch = arrival.offset_hz + high_hz, arrival.stretch
        if self._radio.shared_reference:
            stretch = stretch_from_offset(offset_hz, self._layout.carrier_hz)
        return Arrival(arrival.start + late_samples, offset_hz, stretch)

    def _stretch_step(self, lever_samples: float) -> float:
        """The sampling offset that shifts timing by half a resolution cell over so many samples."""
        return self._layout.fft_size / len(self._layout.preamble_bins) / 2 / lever_samples

    def _restretch(self, buffer: SampleBuffer, frame: Frame) -> Frame | None:
        """Estimate the sampling offset from the drift of the pilots' delay, and demodulate again.

        In a long frame, the first pilots narrow the search, and each round then uses more of them.
        """
        layout, profiles = self._layout, _delay_profiles(frame.pilots)
        delays = np.arange(profiles.shape[1])
        bins_per_second = len(delays) * layout.pilot_spacing_hz

        def sharpness(stretch: float, rows: int) -> float:
            walk_s = (stretch - frame.assumed.stretch) * layout.pilot_times_s[:rows, None]
            columns = (delays + np.rint(walk_s * bins_per_second).astype(int)) % len(delays)
            return float(np.take_along_axis(profiles[:rows], columns, 1).sum(0).max())

        one_row_step = self._stretch_step(layout.pilot_samples)
        best, reach, rows = 0.0, self._radio.max_ppm * 1e-6, 0
        while rows < layout.num_pilots:
            affordable = _MOST_STRETCHES * one_row_step / (2 * reach) if reach else math.inf
            rows = int(min(max(affordable, 2 * rows, _LEAST_ROWS), layout.num_pilots))
            step = one_row_step / rows
            best = max(_around(best, reach, step), key=partial(sharpness, rows=rows))
            reach = 2 * step
        return self.follow(buffer, frame.measured._replace(stretch=best), frame.number)


def _around(centre: float, reach: float, step: float) -> list[float]:
    """Values `step` apart within `reach` of `centre`, the nearest first."""
    count = round(reach / step)
    return [centre + step * n for n in sorted(range(-count, count + 1), key=abs)]


def _delay_profiles(pilots: Complexes) -> Reals:
    """(G, D) each symbol's power against delay, scaled to mean 1."""
    powers = abs(fft.ifft(pilots, _PROFILE_OVERSAMPLING * pilots.shape[1])) ** 2
    return np.asarray(powers / (powers.mean(1, keepdims=True) + 1e-30))


def _has_path(pilots: Complexes) -> bool:
    """Whether some delay stands out; noise or another frame's pilots do so once in 10,000."""
    count = len(pilots)
    threshold = 1 + 5 / math.sqrt(count) + 8 / count
    return bool(_delay_profiles(pilots).mean(0).max() > threshold)
