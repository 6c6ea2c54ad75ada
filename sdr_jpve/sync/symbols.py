"""From samples at a known arrival to symbols on the pilot subcarriers."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS
from sdr_jpve.model.config.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS, FrameLayout
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.vectors import fill_phasors
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.front_end import inspect

# The preamble is folded into two halves before the FFT, leaving out its middle symbol.
HALVES = 2
HALF_SYMBOLS = PREAMBLE_SYMBOLS // 2
HALVES_APART = PREAMBLE_SYMBOLS - HALF_SYMBOLS
_LEADER_ROWS = HALVES + HEADER_SYMBOLS
_FFT_GROUP = 4
_BATCH_CELLS = 1 << 18


class Symbols(NamedTuple):
    """A frame on the pilot subcarriers, valid until the reader is next used."""

    leader: Complexes  # (2 + 12, K) the two halves of the preamble, then the header
    pilots: Complexes  # (G, K)
    usable: Mask  # (G,) False where a pilot is clipped


class SymbolReader:
    """Places the FFT windows, following the walk in timing, and transforms them.

    Symbols come scaled to about unit power over the pilots. The scale holds while it can, so that
    the noise looks the same from frame to frame. A path that arrives exactly as assumed has
    the delay `layout.backoff_samples` in each.
    """

    def __init__(self, layout: FrameLayout, keep_scale: bool = False) -> None:
        self._layout, self._keep_scale = layout, keep_scale
        # Each row's first window, and the middle of all its windows, as the frame was sent.
        firsts = layout.body_starts[
            np.r_[0, HALVES_APART, PREAMBLE_SYMBOLS : len(layout.body_starts)]
        ]
        self._firsts = (firsts - layout.backoff_samples).astype(float)
        self._centres = self._firsts + (layout.fft_size - 1) / 2
        self._centres[:HALVES] += (HALF_SYMBOLS - 1) / 2 * layout.symbol_samples
        # The FFT takes rows in groups. Whole groups make a frame's bits the same in any batch.
        rows = len(firsts) + -len(firsts) % _FFT_GROUP
        self._max_frames = max(_BATCH_CELLS // (rows * layout.fft_size), 1)
        self._windows = np.zeros((self._max_frames, rows, layout.fft_size), np.complex64)
        self._picked = np.empty(
            (self._max_frames, len(firsts), layout.num_subcarriers), np.complex64
        )
        self._power = 0.0
        self._ready: deque[tuple[Arrival, float, Symbols]] = deque()

    def read(
        self, buffer: SampleBuffer, arrival: Arrival, following: Iterable[Arrival] = ()
    ) -> Symbols | None:
        """A frame's symbols; None if a pilot is damaged or not in the buffer.

        Frames `following` it in the buffer are transformed along with it, to be there if they are
        asked for next. Few and long calls leave the GIL to the estimator's thread.
        """
        if not self._ready or self._ready[0][0] != arrival:
            self._transform(buffer, [arrival, *islice(following, self._max_frames - 1)])
        _, power, symbols = self._ready.popleft()
        if not power > 0:
            return None
        self._power = power
        return symbols

    def _transform(self, buffer: SampleBuffer, arrivals: list[Arrival]) -> None:
        layout, windows = self._layout, self._windows[: len(arrivals)]
        powers, usable, fractions = _cut_frames(
            buffer.samples,
            buffer.start,
            np.array(arrivals, float),
            self._firsts,
            self._centres,
            layout.sample_rate_hz,
            layout.symbol_samples,
            layout.num_subcarriers,
            self._power,
            math.inf if self._keep_scale else 2.0,
            windows,
        )
        _pick(fft.fft(windows, overwrite_x=True), fractions, layout.pilot_bins, self._picked)
        self._ready = deque(
            (arrival, power, Symbols(rows[:_LEADER_ROWS], rows[_LEADER_ROWS:], mask))
            for arrival, power, rows, mask in zip(
                arrivals, powers, self._picked, usable, strict=False
            )
        )


@kernel
def _cut_frames(
    samples: Complexes,
    first_index: int,
    arrivals: Reals,
    firsts: Reals,
    centres: Reals,
    sample_rate_hz: float,
    symbol_samples: int,
    num_subcarriers: int,
    last_power: float,
    held_ratio: float,
    windows: Complexes,
) -> tuple[Reals, Mask, Reals]:
    """`_cut` for each row of `arrivals` (F, 3): powers (F,), usable (F, G), fractions (F, R)."""
    powers, fractions = np.empty(len(arrivals)), np.zeros((len(arrivals), len(firsts)))
    usable, exact = (
        np.ones((len(arrivals), len(firsts) - _LEADER_ROWS), np.bool_),
        np.empty(len(firsts)),
    )
    for f in range(len(arrivals)):
        start, offset_hz, stretch = arrivals[f, 0], arrivals[f, 1], arrivals[f, 2]
        # Kept apart from its fraction, so that rounding does not depend on what is buffered.
        whole = math.floor(start)
        for row in range(len(exact)):
            exact[row] = firsts[row] + centres[row] * stretch + (start - whole)
        powers[f], clear = _cut(
            samples, whole - first_index, exact, math.tau * offset_hz / sample_rate_hz,
            symbol_samples, num_subcarriers, last_power, held_ratio, windows[f], fractions[f],
        )  # fmt: skip
        if powers[f] > 0:
            last_power = powers[f]
            for g in range(len(clear)):
                usable[f, g] = clear[g]
    return powers, usable, fractions


@kernel
def _cut(
    samples: Complexes,
    origin: int,
    exact: Reals,
    turn_rad: float,
    symbol_samples: int,
    num_subcarriers: int,
    last_power: float,
    held_ratio: float,
    windows: Complexes,
    fractions: Reals,
) -> tuple[float, Mask]:
    """Fill `windows` from the samples nearest `origin + exact`, and `fractions` with the rest.

    DC, the image and the frequency offset are taken off, in that order. Returns the power that
    was scaled to 1, NaN for a damaged frame, and which pilots are usable.
    """
    size, starts = windows.shape[1], np.empty(len(exact), np.int64)
    for row in range(len(exact)):
        nearest = round(exact[row])
        starts[row], fractions[row] = origin + nearest, exact[row] - nearest
    if starts[0] < 0 or starts[-1] + size > len(samples):
        return math.nan, np.zeros(0, np.bool_)
    dc, image, power, usable = inspect(samples, starts[_LEADER_ROWS:], size, num_subcarriers)
    if not power > 0:
        return math.nan, usable
    if last_power / held_ratio < power < held_ratio * last_power:
        power = last_power

    rotation = np.empty(size, np.complex64)
    fill_phasors(rotation, 0.0, -turn_rad)
    turn, scale = rotation.view(np.float32), 1 / math.sqrt(power * size)
    dc_i, dc_q = np.float32(dc.real), np.float32(dc.imag)
    for row in range(len(starts)):
        target = windows[row].view(np.float32)
        target.fill(0)
        for repeat in range(HALF_SYMBOLS if row < HALVES else 1):
            start = starts[row] + repeat * symbol_samples
            sign = PREAMBLE_SIGNS[row * HALVES_APART + repeat] if row < HALVES else 1.0
            gain = sign * scale * np.exp(-1j * turn_rad * (start - origin))
            # gain (x - image conj(x)), as what each of I and Q contributes
            by_i, by_q = np.complex64(gain * (1 - image)), np.complex64(1j * gain * (1 + image))
            source = samples[start:].view(np.float32)
            for n in range(size):
                raw_i, raw_q = source[2 * n] - dc_i, source[2 * n + 1] - dc_q
                i = by_i.real * raw_i + by_q.real * raw_q
                q = by_i.imag * raw_i + by_q.imag * raw_q
                target[2 * n] += i * turn[2 * n] - q * turn[2 * n + 1]
                target[2 * n + 1] += i * turn[2 * n + 1] + q * turn[2 * n]
    return power, usable


@kernel
def _pick(spectra: Complexes, fractions: Reals, bins: Integers, picked: Complexes) -> None:
    """Fill `picked` with the pilot bins, as if each window had begun its fraction later."""
    size, stride, below = spectra.shape[2], bins[1] - bins[0], len(bins) // 2
    for f, row in np.ndindex(fractions.shape):
        slope, target = 2 * math.pi * fractions[f, row] / size, picked[f, row]
        fill_phasors(target, slope * bins[0], slope * stride)
        for first, count, column in (0, below, size + bins[0]), (below, len(bins) - below, 0):
            part, source = target[first:], spectra[f, row, column:]
            if stride == 1:  # apart, so that it vectorises
                for k in range(count):
                    part[k] *= source[k]
            else:
                for k in range(count):
                    part[k] *= source[k * stride]
