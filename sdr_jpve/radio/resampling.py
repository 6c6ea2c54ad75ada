"""Shifting a source in frequency, and bringing it to the configured rate.

Input sample m is first multiplied by exp(2j pi m offset / rate). Output sample n is that,
band-limited, at the instant n * step. The ratio is exact, since the nearest small fraction that a
polyphase resampler needs would show as a drifting clock.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.protocol import Source

_STOP_BAND_DB = 80
_PHASES = 4096  # per output sample; rounding an instant to these stays under -70 dB
_TILE = 512  # outputs whose input is shifted at a time, and stays in the nearest cache
_TAPS_A_PASS = 8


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
        self.step, width = step, min(1.0, float(1 / step))
        transition = max((width - band) / 2, 0.02 * width)
        self.reach = math.ceil((_STOP_BAND_DB - 8) / (14.36 * transition) / 2)
        if step.denominator > 1:
            self.reach += -self.reach % 8  # whole vectors of taps
        phases = 1 if step.denominator == 1 else math.ceil(_PHASES * width)
        lag = np.arange(1 - self.reach, self.reach + 1) - np.arange(phases + 1)[:, None] / phases
        beta = 0.1102 * (_STOP_BAND_DB - 8.7)
        window = np.i0(beta * np.sqrt(1 - (lag / self.reach) ** 2)) / np.i0(beta)
        self._taps = (width * np.sinc(width * lag) * window).astype(np.float32)  # (phases + 1, L)
        # At a whole step, every step-th tap is zero: half of them at twice the rate.
        self._places = np.flatnonzero(abs(self._taps[0]) > 1e-12)
        self._weights = self._taps[0, self._places]
        padding = (0, -len(self._places) % _TAPS_A_PASS)
        self._places = np.pad(self._places, padding, "edge")
        self._weights = np.pad(self._weights, padding)
        self._tile = max(_TILE // math.ceil(step / 2), 64)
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
        first, ramp = index * self.step - start, self._ramp[1]
        turns = np.array([start * turn % 1, turn], float)
        if self.step.denominator == 1:
            start, step = int(first) + 1 - self.reach, int(self.step)
            taps = self._places, self._weights
            _decimate(samples, start, step, taps, turns, ramp, self._tile, out)
        else:
            instants = float(first), float(self.step)
            _interpolate(samples, instants, self._taps, turns, ramp, self._tile, out)


class _Run:
    """Consecutive input at one tuning, with silence on either side."""

    def __init__(self, filter_: _Filter, first: IqBlock, turns: Fraction, after_gap: bool) -> None:
        self._filter, self.turns = filter_, turns  # of the shift, in each input sample
        self.after_gap, self._host_time_s = after_gap, first.host_time_s  # for the next output
        self.end, self.index = first.start_index, math.ceil(first.start_index / filter_.step)
        self._held = np.zeros(filter_.reach, np.complex64)  # the input before `end` still needed

    def feed(self, samples: Complexes) -> Iterator[IqBlock]:
        """The output that these samples complete. Only their start is copied, to bridge blocks."""
        samples = np.require(samples, np.complex64, ["C", "W"])
        step, reach, start = self._filter.step, self._filter.reach, self.end
        bridge = np.concatenate([self._held, samples[: 2 * reach]])
        self.end += len(samples)
        stops = [math.ceil((end - reach) / step) for end in (start + 2 * reach, self.end)]
        out = np.empty(max(stops[1] - self.index, 0), np.complex64)
        bridged = min(max(stops[0] - self.index, 0), len(out))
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
def _decimate(
    samples: Complexes,
    start: int,
    step: int,
    taps: tuple[Integers, Reals],
    turns: Reals,
    ramp: Complexes,
    tile: int,
    out: Complexes,
) -> None:
    """out[n] = sum_k weights[k] shifted[start + n step + places[k]].

    The input is dealt into `step` rows, so that each tap meets consecutive samples.
    """
    places, weights = taps
    shifted = np.zeros(len(ramp) + step, np.complex64)
    rows = np.zeros((step, len(ramp) // step + 1), np.complex64)
    x = rows.reshape(-1).view(np.float32)
    offsets = (2 * (places % step * rows.shape[1] + places // step)).astype(np.uint64)
    for done in range(0, len(out), tile):
        target = out[done : done + tile].view(np.float32)
        first = start + done * step
        source = samples[first : first + (len(target) // 2 - 1) * step + places[-1] + 1]
        _shift(source, turns[0] + first * turns[1], ramp, shifted)
        _deal(shifted, len(source), rows)
        target.fill(0)
        for k in range(0, len(weights), _TAPS_A_PASS):
            w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            w4, w5, w6, w7 = weights[k + 4], weights[k + 5], weights[k + 6], weights[k + 7]
            o0, o1, o2, o3 = offsets[k], offsets[k + 1], offsets[k + 2], offsets[k + 3]
            o4, o5, o6, o7 = offsets[k + 4], offsets[k + 5], offsets[k + 6], offsets[k + 7]
            for n in range(np.uint64(len(target))):  # unsigned: no check for negative indexes
                low = w0 * x[o0 + n] + w1 * x[o1 + n] + w2 * x[o2 + n] + w3 * x[o3 + n]
                high = w4 * x[o4 + n] + w5 * x[o5 + n] + w6 * x[o6 + n] + w7 * x[o7 + n]
                target[n] += low + high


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
    instants: tuple[float, float],
    taps: Reals,
    turns: Reals,
    ramp: Complexes,
    tile: int,
    out: Complexes,
) -> None:
    """out[n] = the shifted input at first + n step, with the row of `taps` for its fraction."""
    first, step = instants
    phases, length = taps.shape[0] - 1, taps.shape[1]
    shifted = np.zeros(len(ramp), np.complex64)
    reals, imags = np.zeros(len(ramp), np.float32), np.zeros(len(ramp), np.float32)
    # Rounding must not carry a window past either end of the input.
    lowest, highest = length // 2 - 1, len(samples) - length // 2 - 1
    for done in range(0, len(out), tile):
        origin = min(max(int(first + done * step), lowest), highest)
        source = samples[origin - lowest :][: len(ramp)]
        _shift(source, turns[0] + (origin - lowest) * turns[1], ramp, shifted)
        for n in range(len(source)):
            reals[n], imags[n] = shifted[n].real, shifted[n].imag
        for n in range(done, min(done + tile, len(out))):
            instant = first + n * step
            whole = min(max(int(instant), lowest), highest)
            row, at = np.uint64((instant - whole) * phases + 0.5), np.uint64(whole - origin)
            real = imag = np.float32(0)
            for k in range(np.uint64(length)):
                real += taps[row, k] * reals[at + k]
                imag += taps[row, k] * imags[at + k]
            out[n] = complex(real, imag)


@kernel
def _shift(samples: Complexes, phase_turns: float, ramp: Complexes, out: Complexes) -> None:
    """out[n] = samples[n] ramp[n] exp(2j pi phase)."""
    phasor = np.complex64(np.exp(2j * np.pi * phase_turns))
    for n in range(len(samples)):
        out[n] = samples[n] * (ramp[n] * phasor)
