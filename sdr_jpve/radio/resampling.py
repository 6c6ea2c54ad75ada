"""Shifting a source in frequency, and bringing it to the configured rate.

Input sample m is first multiplied by exp(2j pi m offset / rate). Output sample n is that,
band-limited, at the instant n * step. The ratio is exact, since a nearby one would show as a
drifting clock: a polyphase filter serves if it is a small fraction, and interpolation if it is not.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals, as_kernels_take
from sdr_jpve.model.numerics.jit import brief_kernel, kernel
from sdr_jpve.model.numerics.sinc import kaiser_sinc
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.protocol import Source

_STOP_BAND_DB = 80
_PHASES = 4096  # per output sample; rounding an instant to these stays under -70 dB
_MOST_ROWS = 1024  # inputs after which a polyphase filter's instants must repeat
_TILE_INPUTS = 1024  # that are shifted at a time, and stay in the nearest cache
_FEWEST_COLUMNS = 128
_TAPS_A_PASS = 8


class _Shift(NamedTuple):
    """Sample n is multiplied by exp(2j pi (first + n step)). `ramp` is that for first = 0."""

    first_turns: float
    step_turns: float
    ramp: Complexes


class Resampled:
    """A source at `rate_hz`, seen at the configured rate. Gaps keep their place and length.

    `offset_hz` gives how far above the signal the source's newest block was tuned.
    """

    def __init__(
        self,
        source: Source,
        rate_hz: float,
        config: Config,
        offset_hz: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self._source, self._rate_hz, self._offset_hz = source, rate_hz, offset_hz
        self._step = Fraction(rate_hz) / Fraction(config.radio.sample_rate_hz)
        self._filter = _Filter(self._step, config.layout.band_hz / rate_hz)
        self.can_wait = source.can_wait
        self.is_on_air = getattr(source, "is_on_air", not source.can_wait)
        total = source.total_samples
        self.total_samples = None if total is None else math.ceil(total / self._step)

    @property
    def faults(self) -> Mapping[str, int]:
        return self._source.faults

    def __iter__(self) -> Iterator[IqBlock]:
        run: _Run | None = None
        after_gap = False
        for block in self._source:
            after_gap |= block.after_gap
            if not len(block.samples):
                yield IqBlock(block.samples, run.index if run else 0)
                continue
            turns = Fraction(self._offset_hz()) / Fraction(self._rate_hz)
            if run is None or after_gap or (block.start_index, turns) != (run.end, run.turns):
                if run:
                    yield from run.finish()
                    after_gap |= run.after_gap
                run, after_gap = _Run(self._filter, block, turns, after_gap), False
            yield from run.feed(block.samples)
        if run:
            yield from run.finish()

    def close(self) -> None:
        self._source.close()


class _Filter:
    """A Kaiser-windowed sinc that takes `reach` inputs on either side of an instant.

    `band` is the signal's over the input rate. Half of the spare band is left flat, for a frequency
    offset.
    """

    def __init__(self, step: Fraction, band: float) -> None:
        self.step = step
        width = min(1.0, float(1 / step))  # the lower of the two rates, over the input's
        self._is_polyphase = step.numerator <= _MOST_ROWS
        transition = max((width - band) / 2, 0.02 * width)
        # Kaiser's formulas give the length here, and `beta` below.
        self.reach = math.ceil((_STOP_BAND_DB - 8) / (14.36 * transition) / 2)
        if self._is_polyphase:
            phases = step.denominator
            self._tile = phases * max(_TILE_INPUTS // step.numerator, _FEWEST_COLUMNS)
        else:
            phases, self._tile = math.ceil(_PHASES * width), _TILE_INPUTS // 2
            self.reach += -self.reach % 8  # whole vectors of taps
        lag = np.arange(1 - self.reach, self.reach + 1) - np.arange(phases + 1)[:, None] / phases
        beta = 0.1102 * (_STOP_BAND_DB - 8.7)
        self._taps = kaiser_sinc(lag, self.reach, beta, width).astype(np.float32)  # (phases + 1, L)
        if self._is_polyphase:
            # At a whole step, every step-th tap is zero: half of them at twice the rate.
            places = np.flatnonzero((abs(self._taps[:-1]) > 1e-12).any(0))
            padding = (0, -len(places) % _TAPS_A_PASS)
            self._places = np.pad(places, padding, "edge")
            self._taps = np.ascontiguousarray(np.pad(self._taps[:-1, places], ((0, 0), padding)))
        self._ramp: tuple[Fraction, Complexes] | None = None

    def apply(
        self, samples: Complexes, start: int, turn: Fraction, index: int, out: Complexes
    ) -> None:
        """Fill `out` from output `index` on, out of `samples` from input `start` on.

        The shift moves by `turn` turns from one input to the next.
        """
        if self._ramp is None or self._ramp[0] != turn:
            inputs = np.arange(math.ceil(self._tile * self.step) + 2 * self.reach + 1)
            self._ramp = turn, np.exp(2j * np.pi * float(turn) * inputs).astype(np.complex64)
        shift = _Shift(float(start * turn % 1), float(turn), self._ramp[1])
        first = index * self.step - start + 1 - self.reach  # where the first output's window opens
        if self._is_polyphase:
            instants = int(first * self.step.denominator), self.step.numerator
            _polyphase(samples, shift, instants, self._places, self._taps, self._tile, out)
        else:
            _interpolate(
                samples, shift, (float(first), float(self.step)), self._taps, self._tile, out
            )


class _Run:
    """Consecutive input at one tuning, with silence on either side."""

    def __init__(self, filter_: _Filter, first: IqBlock, turns: Fraction, after_gap: bool) -> None:
        self._filter, self.turns = filter_, turns  # of the shift, in each input sample
        self.after_gap, self._host_time_s = after_gap, first.host_time_s  # for the next output
        self.end, self.index = first.start_index, math.ceil(first.start_index / filter_.step)
        self._held = np.zeros(filter_.reach, np.complex64)  # the input before `end` still needed

    def feed(self, samples: Complexes) -> Iterator[IqBlock]:
        """The output that these samples complete. Only their start is copied, to bridge blocks."""
        samples = as_kernels_take(samples)
        step, reach, start = self._filter.step, self._filter.reach, self.end
        bridge = np.concatenate([self._held, samples[: 2 * reach]])
        self.end += len(samples)
        # An output is complete once `reach` inputs have followed its instant.
        out = np.empty(max(math.ceil((self.end - reach) / step) - self.index, 0), np.complex64)
        bridged = min(max(math.ceil((start + reach) / step) - self.index, 0), len(out))
        self._filter.apply(bridge, start - len(self._held), self.turns, self.index, out[:bridged])
        self._filter.apply(samples, start, self.turns, self.index + bridged, out[bridged:])
        self._held = (samples if len(samples) > 2 * reach else bridge)[-2 * reach :]
        if len(out):
            yield IqBlock(out, self.index, self.after_gap, self._host_time_s)
            self.index, self.after_gap, self._host_time_s = self.index + len(out), False, None

    def finish(self) -> Iterator[IqBlock]:
        """The output up to the last input."""
        return self.feed(np.zeros(self._filter.reach, np.complex64))


@kernel
def _polyphase(
    samples: Complexes,
    shift: _Shift,
    instants: tuple[int, int],
    places: Integers,
    taps: Reals,
    tile: int,
    out: Complexes,
) -> None:
    """out[n] = sum_k taps[t mod Q, k] shifted[t div Q + places[k]], where t = first + n P.

    Outputs Q apart share their taps, and their inputs lie P apart. So the input is dealt into P
    rows, in which each tap meets consecutive samples.
    """
    (first, step), phases = instants, len(taps)
    shifted = np.zeros(len(shift.ramp) + step, np.complex64)
    rows = np.zeros((step, len(shifted) // step), np.complex64)
    sums, x = np.empty(tile // phases, np.complex64), rows.reshape(-1).view(np.float32)
    inputs = np.arange(step + places[-1] + 1)
    in_rows = (2 * (inputs % step * rows.shape[1] + inputs // step)).astype(np.uint64)
    for done in range(0, len(out), tile):
        origin = (first + done * step) // phases
        end = (first + (min(done + tile, len(out)) - 1) * step) // phases + places[-1] + 1
        _apply_shift(samples, origin, end, shift, shifted)
        _deal(shifted, end - origin, rows)
        for lead in range(done, min(done + phases, len(out))):
            whole, phase = divmod(first + lead * step, phases)
            count = min((len(out) - lead + phases - 1) // phases, len(sums))
            target = sums[:count].view(np.float32)
            target.fill(0)
            for k in range(0, len(places), _TAPS_A_PASS):
                _add_taps(target, x, in_rows, whole - origin, places, taps, phase, k)
            for n in range(count):
                out[np.uint64(lead + n * phases)] = sums[n]


@brief_kernel
def _add_taps(
    sums: Reals,
    x: Reals,
    in_rows: Integers,
    at: int,
    places: Integers,
    taps: Reals,
    phase: int,
    k: int,
) -> None:
    """Add eight taps from the k-th on. Written out, so that the sums stay in registers."""
    w0, w1, w2, w3 = taps[phase, k], taps[phase, k + 1], taps[phase, k + 2], taps[phase, k + 3]
    w4, w5, w6, w7 = taps[phase, k + 4], taps[phase, k + 5], taps[phase, k + 6], taps[phase, k + 7]
    o0, o1 = in_rows[at + places[k]], in_rows[at + places[k + 1]]
    o2, o3 = in_rows[at + places[k + 2]], in_rows[at + places[k + 3]]
    o4, o5 = in_rows[at + places[k + 4]], in_rows[at + places[k + 5]]
    o6, o7 = in_rows[at + places[k + 6]], in_rows[at + places[k + 7]]
    for n in range(np.uint64(len(sums))):  # unsigned: no check for negative indexes
        low = w0 * x[o0 + n] + w1 * x[o1 + n] + w2 * x[o2 + n] + w3 * x[o3 + n]
        sums[n] += low + (w4 * x[o4 + n] + w5 * x[o5 + n] + w6 * x[o6 + n] + w7 * x[o7 + n])


@kernel
def _deal(samples: Complexes, count: int, rows: Complexes) -> None:
    """rows[r, n] = samples[n R + r], for the first `count` samples."""
    words, step = samples.view(np.uint64), len(rows)
    length = (count + step - 1) // step
    if step == 2:  # apart, so that it vectorises
        even, odd = rows[0].view(np.uint64), rows[1].view(np.uint64)
        for n in range(length):
            even[n], odd[n] = words[2 * n], words[2 * n + 1]
        return
    for r in range(step):
        row = rows[r].view(np.uint64)
        for n in range(length):
            row[n] = words[np.uint64(n * step + r)]


@kernel
def _interpolate(
    samples: Complexes,
    shift: _Shift,
    instants: tuple[float, float],
    taps: Reals,
    tile: int,
    out: Complexes,
) -> None:
    """out[n] = the shifted input from first + n step on, times the `taps` for that fraction."""
    first, step = instants
    phases, length = taps.shape[0] - 1, taps.shape[1]
    shifted = np.zeros(len(shift.ramp), np.complex64)
    reals, imags = np.zeros(len(shifted), np.float32), np.zeros(len(shifted), np.float32)
    last = len(samples) - length  # rounding must not carry a window past the input
    for done in range(0, len(out), tile):
        origin = min(int(first + done * step), last)
        end = min(origin + len(shifted), len(samples))
        _apply_shift(samples, origin, end, shift, shifted)
        for n in range(end - origin):
            reals[n], imags[n] = shifted[n].real, shifted[n].imag
        for n in range(done, min(done + tile, len(out))):
            instant = first + n * step
            whole = min(int(instant), last)
            row, at = np.uint64((instant - whole) * phases + 0.5), np.uint64(whole - origin)
            real = imag = np.float32(0)
            for k in range(np.uint64(length)):
                real += taps[row, k] * reals[at + k]
                imag += taps[row, k] * imags[at + k]
            out[n] = complex(real, imag)


@kernel
def _apply_shift(samples: Complexes, start: int, end: int, shift: _Shift, out: Complexes) -> None:
    """Put samples[start:end], shifted, at the start of `out`."""
    phasor = np.complex64(np.exp(2j * np.pi * (shift.first_turns + start * shift.step_turns)))
    source, ramp = samples[start:end], shift.ramp
    for n in range(len(source)):
        out[n] = source[n] * (ramp[n] * phasor)
