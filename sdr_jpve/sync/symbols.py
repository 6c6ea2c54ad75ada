"""From samples at a known arrival to symbols on the pilot subcarriers."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.model.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.jit import kernel
from sdr_jpve.model.layout import FrameLayout
from sdr_jpve.model.vectors import fill_phasors
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.front_end import inspect


class Symbols(NamedTuple):
    """A frame's symbols (S, K), scaled to unit power, and which pilots (G,) are not clipped.

    A path that arrives exactly as assumed has the delay `layout.backoff_samples` in every row.
    """

    values: Complexes
    usable: Mask


class SymbolReader:
    """Places the FFT windows, following the walk in timing, and transforms them."""

    def __init__(self, layout: FrameLayout) -> None:
        self._layout = layout
        self._half = (layout.fft_size - 1) / 2
        self._centres = layout.body_starts - layout.backoff_samples + self._half
        self._windows = np.empty((len(self._centres), layout.fft_size), np.complex64)
        self._values = np.empty((len(self._centres), layout.num_subcarriers), np.complex64)

    def read(self, buffer: SampleBuffer, arrival: Arrival) -> Symbols | None:
        """The symbols, valid until the next call; None if the pilots are missing or damaged."""
        layout, samples = self._layout, buffer.samples
        # Kept apart from the whole samples, so that rounding does not depend on what is buffered.
        whole = math.floor(arrival.start)
        exact = self._centres * (1 + arrival.stretch) + (arrival.start - whole - self._half)
        rounded = np.rint(exact)
        starts = rounded.astype(np.int64) + (whole - buffer.start)
        if starts[0] < 0 or starts[-1] + layout.fft_size > len(samples):
            return None
        dc, image, power, usable = inspect(
            samples, starts[-layout.num_pilots :], layout.fft_size, layout.num_subcarriers
        )
        if not power > 0:
            return None
        turn_rad = 2 * math.pi * arrival.offset_hz / layout.sample_rate_hz
        scale = 1 / math.sqrt(power * layout.fft_size)
        _cut(samples, starts, dc, image, scale, turn_rad, self._windows)
        spectra = fft.fft(self._windows, overwrite_x=True)
        _align(spectra, layout.pilot_bins, rounded, exact, turn_rad, self._values)
        return Symbols(self._values, usable)


@kernel
def _cut(
    samples: Complexes,
    starts: Integers,
    dc: complex,
    image: complex,
    scale: float,
    turn_rad: float,
    windows: Complexes,
) -> None:
    """Copy out the windows without DC, image or frequency offset, in that order."""
    rotation = np.empty(windows.shape[1], np.complex64)
    fill_phasors(rotation, 0.0, -turn_rad)
    dc_i, dc_q = np.float32(dc.real), np.float32(dc.imag)
    i_gain, q_gain = np.float32(scale * (1 - image.real)), np.float32(scale * (1 + image.real))
    cross = np.float32(-scale * image.imag)
    turn = rotation.view(np.float32)
    for row in range(len(starts)):
        source, target = samples[starts[row] :].view(np.float32), windows[row].view(np.float32)
        for n in range(len(rotation)):
            raw_i, raw_q = source[2 * n] - dc_i, source[2 * n + 1] - dc_q
            i, q = i_gain * raw_i + cross * raw_q, q_gain * raw_q + cross * raw_i
            target[2 * n] = i * turn[2 * n] - q * turn[2 * n + 1]
            target[2 * n + 1] = i * turn[2 * n + 1] + q * turn[2 * n]


@kernel
def _align(
    spectra: Complexes, bins: Integers, starts: Reals, exact: Reals, turn_rad: float, out: Complexes
) -> None:
    """Pick the pilot bins, as if each window had begun at its `exact` fraction of a sample."""
    size = spectra.shape[1]
    columns = np.empty(len(bins), np.uint32)
    for k in range(len(bins)):
        columns[k] = bins[k] % size
    ramp = np.empty(len(bins), np.complex64)
    for row in range(len(out)):
        slope = 2 * math.pi * (exact[row] - starts[row]) / size
        fill_phasors(ramp, slope * bins[0] - turn_rad * starts[row], slope * (bins[1] - bins[0]))
        source, target = spectra[row], out[row]
        for k in range(len(columns)):
            target[k] = source[columns[k]]
        for k in range(len(columns)):
            target[k] *= ramp[k]
