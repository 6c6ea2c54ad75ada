"""Reading frames at given arrivals: as many as the buffer holds, in one call without the GIL."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.air.header import DIGIT_VALUES
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.numerics.jit import ZERO, kernel
from sdr_jpve.model.numerics.vectors import interference_weights
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.frame_number import NO_NUMBER, read_number
from sdr_jpve.sync.front_end import inspect
from sdr_jpve.sync.preamble import match_preamble
from sdr_jpve.sync.symbols import (
    FIRST_PILOT_ROW,
    HALVES,
    Correction,
    WindowPlan,
    place_windows,
    transform,
)

# A frame need not be demodulated again if its timing and frequency were this close to the assumed
# ones. The frequency is in subcarriers, and keeps leakage between them 45 dB down.
_TIMING_SLACK_SAMPLES = 0.5
_FREQUENCY_SLACK = 0.003
_HELD_POWER_RATIO = 4.0  # fading in a room changes the power by less than this


class Reading(NamedTuple):
    """What was found at an arrival. Without a preamble there, its errors are NaN."""

    late_samples: float
    high_hz: float
    in_place: bool
    number: int  # NO_NUMBER if the header's check failed, and then the pilots mean nothing
    power: float  # before scaling to 1; NaN if a pilot is damaged or not in the buffer
    pilots: Complexes  # (G, K) divided by what was sent
    usable: Mask  # (G,) False where a pilot is clipped


class _Expected(NamedTuple):
    """What every frame of a waveform has in common."""

    plan: WindowPlan
    preamble: Complexes  # (K,)
    alphabet: Complexes  # (64, K)
    rad_per_sample: float  # the phase step per subcarrier that a delay gives
    backoff_samples: int


class FrameReader:
    """Reads frames at about unit power over the pilots.

    The scale holds until the power has changed by 6 dB, so that the noise looks the same from
    frame to frame; with `keep_scale`, it holds for good.
    """

    def __init__(self, waveform: Waveform, keep_scale: bool = False) -> None:
        layout = waveform.layout
        self._expected = _Expected(
            WindowPlan.of(layout),
            waveform.preamble[:: layout.pilot_stride].astype(np.complex64),
            waveform.alphabet.astype(np.complex64),
            -math.tau * layout.pilot_stride / layout.fft_size,
            layout.backoff_samples,
        )
        self._held_ratio = math.inf if keep_scale else _HELD_POWER_RATIO
        self._power = 0.0

    def read(self, buffer: SampleBuffer, arrival: Arrival, number: int = NO_NUMBER) -> Reading:
        """Read one frame. If a `number` is given, it replaces the one in the header."""
        return next(self.read_each(buffer, [arrival], number))

    def read_each(
        self, buffer: SampleBuffer, arrivals: Sequence[Arrival], number: int = NO_NUMBER
    ) -> Iterator[Reading]:
        """`read` for each in turn, up to the first that is not in place.

        It is one call, which leaves the GIL to the other threads.
        """
        rows = np.fromiter(chain.from_iterable(arrivals), float).reshape(len(arrivals), -1)
        scale = self._power, self._held_ratio
        for reading in _read_frames(
            buffer.samples, buffer.start, self._expected, rows, number, *scale
        ):
            if reading.power > 0:
                self._power = reading.power
            yield reading


@kernel
def _read_frames(
    samples: Complexes,
    first_index: int,
    expected: _Expected,
    arrivals: Reals,
    number: int,
    power: float,
    held_ratio: float,
) -> list[Reading]:
    """Each of `arrivals` (F, 3) in turn, up to the first frame that is not in place."""
    readings = []
    for start, offset_hz, stretch in arrivals:
        arrival = Arrival(start, offset_hz, stretch)
        reading = _read_frame(samples, first_index, expected, arrival, number, power, held_ratio)
        readings.append(reading)
        if not reading.in_place:
            break
        power = reading.power
    return readings


@kernel
def _read_frame(
    samples: Complexes,
    first_index: int,
    expected: _Expected,
    arrival: Arrival,
    number: int,
    held_power: float,
    held_ratio: float,
) -> Reading:
    """One frame. Its header gives the number unless `number` does."""
    plan, width = expected.plan, len(expected.preamble)
    windows = place_windows(plan, arrival, first_index)
    pilot_starts = windows.starts[FIRST_PILOT_ROW:]
    pilots, usable = np.empty((0, width), np.complex64), np.empty(0, np.bool_)
    dc, image, power = 0j, 0j, math.nan
    if windows.starts[0] >= 0 and pilot_starts[-1] + plan.fft_size <= len(samples):
        dc, image, power, usable = inspect(samples, pilot_starts, plan.fft_size, width)
    if not power > 0:
        return Reading(math.nan, math.nan, False, NO_NUMBER, math.nan, pilots, usable)
    if held_power / held_ratio < power < held_ratio * held_power:
        power = held_power
    correction = Correction(dc, image, 1 / math.sqrt(power * plan.fft_size))

    late_samples = high_hz = math.nan
    if number == NO_NUMBER:
        ones = np.ones((1, width), np.complex64)
        rows = transform(samples, plan, windows, correction, range(FIRST_PILOT_ROW), ones, ZERO)
        late_samples, high_hz, number = _read_preamble_and_header(rows, expected)
    if number != NO_NUMBER:
        pilot_rows = range(FIRST_PILOT_ROW, len(windows.starts))
        pilots = transform(
            samples, plan, windows, correction, pilot_rows, expected.alphabet, number
        )
    high = high_hz / plan.sample_rate_hz * plan.fft_size
    in_place = abs(late_samples) < _TIMING_SLACK_SAMPLES and abs(high) < _FREQUENCY_SLACK
    return Reading(late_samples, high_hz, in_place, number, power, pilots, usable)


@kernel
def _read_preamble_and_header(rows: Complexes, expected: _Expected) -> tuple[float, float, int]:
    """How late the frame is in samples, how high in Hz, and its number."""
    halves, header = rows[:HALVES], rows[HALVES:]
    weights = interference_weights(header)
    expected_rad = expected.backoff_samples * expected.rad_per_sample
    delay_rad, turn_rad = match_preamble(halves, expected.preamble, weights, expected_rad)
    if math.isnan(delay_rad):
        return math.nan, math.nan, NO_NUMBER
    return (
        (delay_rad - expected_rad) / expected.rad_per_sample,
        turn_rad / math.tau * expected.plan.sample_rate_hz / expected.plan.symbol_samples,
        read_number(header, expected.alphabet[:DIGIT_VALUES], weights, delay_rad),
    )
