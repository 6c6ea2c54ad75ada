"""From samples at a known arrival to symbols on the pilot subcarriers.

A frame is transformed as R rows: the two halves of the preamble, each folded into one symbol, then
the header's symbols, then the pilots.
"""

import math
from typing import NamedTuple

import numpy as np
import rocket_fft

from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS
from sdr_jpve.model.config.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS, FrameLayout
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel
from sdr_jpve.model.numerics.vectors import fill_phasors, unit_phasor
from sdr_jpve.sync.arrival import Arrival

# The halves leave out the preamble's middle symbol.
HALVES = 2
HALF_SYMBOLS = PREAMBLE_SYMBOLS // 2
HALVES_APART = PREAMBLE_SYMBOLS - HALF_SYMBOLS
FIRST_PILOT_ROW = HALVES + HEADER_SYMBOLS
# Rows go through the FFT in groups that stay in the cache, and that fill its vector lanes.
_GROUP_SAMPLES, _LANES = 1 << 13, 8
_SAME_FRACTION = 1e-7  # of a sample


class WindowPlan(NamedTuple):
    """The FFT windows of a frame as it was sent, and the bins that are kept."""

    firsts: Reals  # (R,) the first sample of each row's first window
    centres: Reals  # (R,) the middle of all its windows
    pilot_bins: Integers  # (K,)
    fft_size: int
    symbol_samples: int
    pilot_samples: int
    sample_rate_hz: float

    @classmethod
    def of(cls, layout: FrameLayout) -> "WindowPlan":
        """A path that arrives as assumed has the delay `layout.backoff_samples` in every window."""
        symbols = np.r_[0, HALVES_APART, PREAMBLE_SYMBOLS : len(layout.body_starts)]
        firsts = (layout.body_starts[symbols] - layout.backoff_samples).astype(float)
        centres = firsts + (layout.fft_size - 1) / 2
        centres[:HALVES] += (HALF_SYMBOLS - 1) / 2 * layout.symbol_samples
        sizes = layout.fft_size, layout.symbol_samples, layout.pilot_samples
        return cls(firsts, centres, layout.pilot_bins, *sizes, float(layout.sample_rate_hz))


class Windows(NamedTuple):
    """The FFT windows of a frame in an array of samples."""

    starts: Integers  # (R,)
    fractions: Reals  # (R,) of a sample, by which each should have started later
    stretch: float
    origin: int  # the sample at which the frequency offset's phase is zero
    turn_rad: float  # that phase's growth in a sample


class Correction(NamedTuple):
    """A sample x becomes scale ((x - dc) - image conj(x - dc))."""

    dc: complex
    image: complex
    scale: float


@kernel
def place_windows(plan: WindowPlan, arrival: Arrival, first_index: int) -> Windows:
    """Follow the walk in timing, in an array whose first sample has `first_index`."""
    # Kept apart from its fraction, so that rounding does not depend on what is buffered.
    whole = math.floor(arrival.start)
    starts, fractions = np.empty(len(plan.firsts), np.int64), np.empty(len(plan.firsts))
    for row in range(len(starts)):
        exact = plan.firsts[row] + plan.centres[row] * arrival.stretch + (arrival.start - whole)
        nearest = round(exact)
        starts[row], fractions[row] = whole - first_index + nearest, exact - nearest
    turn_rad = math.tau * arrival.offset_hz / plan.sample_rate_hz
    return Windows(starts, fractions, arrival.stretch, whole - first_index, turn_rad)


@kernel
def transform(
    samples: Complexes,
    plan: WindowPlan,
    windows: Windows,
    correction: Correction,
    rows: range,
    sent: Complexes,
    first_sent: int,
) -> Complexes:
    """(N, K) consecutive rows on the pilot subcarriers, without their frequency offset.

    Row n is divided by row `first_sent` + n of `sent` (A, K), which has unit magnitude and repeats.
    """
    size, symbols = plan.fft_size, np.empty((len(rows), len(plan.pilot_bins)), np.complex64)
    rotation = np.empty(size, np.complex64)
    fill_phasors(rotation, 0.0, -windows.turn_rad)
    rotation *= np.float32(correction.scale)
    group = min(max(_GROUP_SAMPLES // size // _LANES, 1) * _LANES, len(symbols))
    waves = np.empty((group, size), np.complex64)
    ramp, step = np.empty_like(symbols[0]), np.empty_like(symbols[0])
    last_axis = np.ones(1, np.int64)
    starts, fractions = windows.starts[rows.start :], windows.fractions[rows.start :]
    walk = plan.pilot_samples * windows.stretch  # from one pilot's fraction to the next
    _fill_ramp(step, plan, windows, plan.pilot_samples, walk)
    for done in range(0, len(symbols), group):
        count = min(group, len(symbols) - done)
        for n in range(count):
            _cut(samples, plan, windows, correction, rows.start + done + n, rotation, waves[n])
        rocket_fft.c2c(waves[:count], waves[:count], last_axis, True, 1.0, 1)
        for row in range(done, done + count):
            if (
                row == done
                or starts[row] - starts[row - 1] != plan.pilot_samples
                or abs(fractions[row] - fractions[row - 1] - walk) > _SAME_FRACTION
            ):
                _fill_ramp(ramp, plan, windows, starts[row] - windows.origin, fractions[row])
            divisor = sent[(first_sent + row) % len(sent)]
            _pick(waves[row - done], plan.pilot_bins, ramp, step, divisor, symbols[row])
    return symbols


@brief_kernel
def _fill_ramp(
    ramp: Complexes, plan: WindowPlan, windows: Windows, elapsed: int, fraction: float
) -> None:
    """What each pilot bin is multiplied by if its window began `elapsed` samples after the origin,
    and should have begun `fraction` of a sample later."""
    bins, slope = plan.pilot_bins, math.tau * fraction / plan.fft_size
    fill_phasors(ramp, slope * bins[0] - windows.turn_rad * elapsed, slope * (bins[1] - bins[0]))


@brief_kernel
def _cut(
    samples: Complexes,
    plan: WindowPlan,
    windows: Windows,
    correction: Correction,
    row: int,
    rotation: Complexes,
    wave: Complexes,
) -> None:
    """Fill `wave` with a row's window, corrected, times `rotation`. A half sums its windows."""
    dc, image = np.complex64(correction.dc), np.complex64(correction.image)
    window = samples[windows.starts[row] :]
    if row >= HALVES:
        for n in range(len(wave)):
            x = window[n] - dc
            wave[n] = (x - image * x.conjugate()) * rotation[n]
        return
    wave.fill(0)
    for repeat in range(HALF_SYMBOLS):
        elapsed = repeat * plan.symbol_samples
        gain = PREAMBLE_SIGNS[row * HALVES_APART + repeat] * unit_phasor(
            -windows.turn_rad * elapsed
        )
        direct, mirrored = np.complex64(gain), np.complex64(-gain * correction.image)
        later = window[elapsed:]
        for n in range(len(wave)):
            x = later[n] - dc
            wave[n] += direct * x + mirrored * x.conjugate()
    for n in range(len(wave)):
        wave[n] *= rotation[n]


@brief_kernel
def _pick(
    spectrum: Complexes,
    bins: Integers,
    ramp: Complexes,
    step: Complexes,
    sent: Complexes,
    symbol: Complexes,
) -> None:
    """Fill `symbol` with the pilot bins times `ramp` over `sent`, and move `ramp` on by `step`."""
    stride, below = bins[1] - bins[0], len(bins) // 2
    for first, count, column in (0, below, len(spectrum) + bins[0]), (below, len(bins) - below, 0):
        part, source = symbol[first:], spectrum[column:]
        if stride == 1:  # apart, so that it vectorises
            for k in range(count):
                part[k] = source[k]
        else:
            for k in range(count):
                part[k] = source[k * stride]
    for k in range(len(symbol)):
        symbol[k] *= ramp[k] * sent[k].conjugate()
        ramp[k] *= step[k]
