"""Bringing a source to the configured rate.

Output sample n is the input, band-limited, at the instant n * step. The ratio is exact, since the
nearest small fraction that a polyphase resampler needs would show as a drifting clock.
"""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.protocol import Source
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES

MAX_DECIMATION = 256
_STOP_BAND_DB = 80
_PHASES = 4096  # per output sample; rounding an instant to these stays under -70 dB


class Resampled:
    """A source at `rate_hz`, seen at the configured rate. Gaps keep their place and length."""

    def __init__(self, source: Source, rate_hz: float, config: Config) -> None:
        layout = config.layout
        wanted_hz = layout.sample_rate_hz
        band_hz = len(layout.preamble_bins) * wanted_hz / layout.fft_size
        if not rate_hz >= band_hz:
            raise InputError(
                f"its sample rate, {rate_hz / 1e6:.9g} MS/s, does not cover the signal's "
                f"{band_hz / 1e6:.4g} MHz (radio.sample_rate_hz is {wanted_hz / 1e6:.9g} MS/s)"
            )
        if rate_hz > MAX_DECIMATION * wanted_hz:
            raise InputError(
                f"its sample rate, {rate_hz / 1e6:.9g} MS/s, is over the limit of "
                f"{MAX_DECIMATION} times radio.sample_rate_hz"
            )
        self._source = source
        self._step = Fraction(rate_hz) / Fraction(wanted_hz)
        self._taps = _design(min(1.0, wanted_hz / rate_hz), band_hz / rate_hz)
        self._reach = self._taps.shape[1] // 4  # input samples on either side of an instant
        self.can_wait = source.can_wait
        total = source.total_samples
        self.total_samples = None if total is None else math.ceil(total / self._step)

    @property
    def faults(self) -> Mapping[str, int]:
        return self._source.faults

    def __iter__(self) -> Iterator[IqBlock]:
        margin = np.zeros(self._reach, np.complex64)
        held = margin  # the input that is still needed, which ends at `end`
        end: int | None = None
        index, after_gap, host_time_s = 0, False, None

        def emit(samples: Complexes, end: int) -> Iterator[IqBlock]:
            nonlocal index, after_gap, host_time_s
            stop = math.ceil((end - self._reach) / self._step)
            while index < stop:
                out = np.empty(min(stop - index, BLOCK_SAMPLES), np.complex64)
                first = float(index * self._step - (end - len(samples)))
                _interpolate(samples.view(np.float32), self._taps, first, float(self._step), out)
                yield IqBlock(out, index, after_gap, host_time_s)
                index, after_gap, host_time_s = index + len(out), False, None

        for block in self._source:
            if block.after_gap or (len(block.samples) and block.start_index != end):
                if end is not None:
                    yield from emit(np.concatenate([held, margin]), end + self._reach)
                held, index = margin, math.ceil(block.start_index / self._step)
                after_gap, host_time_s = after_gap or block.after_gap, block.host_time_s
            elif not len(block.samples):
                yield IqBlock(block.samples, index)
                continue
            held, end = np.concatenate([held, block.samples]), block.end_index
            yield from emit(held, end)
            held = held[-2 * self._reach :]
        if end is not None:
            yield from emit(np.concatenate([held, margin]), end + self._reach)

    def close(self) -> None:
        self._source.close()


def _design(width: float, band: float) -> Reals:
    """(phases + 1, 2 L) Kaiser-windowed sinc, with each tap twice: for I and for Q.

    `width` is the lower of the two rates and `band` the signal's, both over the input rate. Half of
    the spare band is left flat, for a frequency offset.
    """
    transition = max((width - band) / 2, 0.02 * width)
    reach = 4 * math.ceil((_STOP_BAND_DB - 8) / (14.36 * transition) / 8)
    phases = math.ceil(_PHASES * width)
    lag = np.arange(1 - reach, reach + 1) - np.arange(phases + 1)[:, None] / phases
    beta = 0.1102 * (_STOP_BAND_DB - 8.7)
    window = np.i0(beta * np.sqrt(1 - (lag / reach) ** 2)) / np.i0(beta)
    return (width * np.sinc(width * lag) * window).astype(np.float32).repeat(2, axis=1)


@kernel
def _interpolate(parts: Reals, taps: Reals, first: float, step: float, out: Complexes) -> None:
    phases, length = taps.shape[0] - 1, taps.shape[1]
    for n in range(len(out)):
        instant = first + n * step
        # Rounding must not carry the last instant's window past the input.
        whole = min(int(instant), (len(parts) - length // 2) // 2 - 1)
        row = taps[int((instant - whole) * phases + 0.5)]
        window = parts[2 * whole + 2 - length // 2 :]
        real = imag = np.float32(0)
        for k in range(length // 2):
            real += row[2 * k] * window[2 * k]
            imag += row[2 * k + 1] * window[2 * k + 1]
        out[n] = complex(real, imag)
