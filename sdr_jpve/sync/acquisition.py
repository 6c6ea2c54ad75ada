"""The full search on a candidate: timing, and the integer and fractional frequency offset."""

import math

import numpy as np
from scipy import fft

from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS, Waveform
from sdr_jpve.model.config.layout import PREAMBLE_SYMBOLS
from sdr_jpve.model.numerics.arrays import Complexes, Integers

# Trial corrections to the detector's phase step per symbol, which has a standard deviation of 0.2
# rad at the detection threshold.
_TURN_ERRORS_RAD = np.linspace(-0.6, 0.6, 31)
# The least ratio of the correlation's peak to its mean. Noise reaches it in about one candidate in
# a hundred.
_PEAK_RATIO = 14.0
_MOST_WHOLES = 32


class Acquisition:
    """Sums the preamble into one symbol, and correlates that at each integer frequency offset."""

    def __init__(self, waveform: Waveform, max_ppm: float) -> None:
        layout = waveform.layout
        self._length = length = layout.symbol_samples
        self._symbol_rate_hz = layout.sample_rate_hz / length
        reach = math.ceil(max_ppm * 1e-6 * layout.carrier_hz / self._symbol_rate_hz + 0.6)
        self._wholes = np.arange(-min(reach, length // 2), min(reach, length // 2) + 1)
        self._bins_apart = round(length / layout.fft_size)  # from one subcarrier to the next
        # A long prefix makes a second peak, `fft_size` from the first.
        self._delays = np.arange(-layout.fft_size // 2, layout.fft_size // 2)
        self._template = fft.fft(waveform.preamble_symbol()).conj().astype(np.complex64)
        # A narrow preamble cannot stand out by more than its number of subcarriers.
        self._peak_ratio = min(_PEAK_RATIO, len(layout.preamble_bins) / 3)

    def search(self, samples: Complexes, turn_rad: float) -> tuple[int, float] | None:
        """Return the preamble's timing and its frequency offset in Hz, or None if there is none.

        The timing is in samples from `samples[0]`, and within half a symbol of it.
        """
        length = self._length
        preamble = samples[: PREAMBLE_SYMBOLS * length]
        scale = float(abs(preamble).max())
        if len(preamble) < PREAMBLE_SYMBOLS * length or not 0 < scale < math.inf:
            return None
        symbols = _without_tones(preamble / scale).reshape(PREAMBLE_SYMBOLS, length)

        turns = turn_rad + _TURN_ERRORS_RAD
        undo = PREAMBLE_SIGNS * np.exp(-1j * np.outer(turns, np.arange(PREAMBLE_SYMBOLS)))
        folds = undo.astype(np.complex64) @ symbols
        best = int((abs(folds) ** 2).sum(1).argmax())
        spectrum = fft.fft(folds[best] * np.exp(-1j * turns[best] / length * np.arange(length)))

        # A whole number of cycles per symbol is a shift by that many bins.
        wholes = self._likely_wholes(spectrum)
        shifted = spectrum[(np.arange(length) + wholes[:, None]) % length]
        powers = abs(fft.ifft(shifted * self._template)[:, self._delays]) ** 2
        whole, delay = divmod(int(powers.argmax()), len(self._delays))
        if not powers[whole, delay] > self._peak_ratio * powers.mean():
            return None
        offset_hz = (wholes[whole] + turns[best] / (2 * np.pi)) * self._symbol_rate_hz
        return int(self._delays[delay]), float(offset_hz)

    def _likely_wholes(self, spectrum: Complexes) -> Integers:
        """The integer frequency offsets to try: all if they are few, or else the likeliest.

        They are ranked by the phase differences between neighbouring subcarriers. A delay rotates
        all those differences equally, so one correlation ranks every offset.
        """
        if len(self._wholes) <= _MOST_WHOLES:
            return self._wholes
        seen, sent = (
            x * np.roll(x, self._bins_apart).conj() for x in (spectrum, self._template.conj())
        )
        matches = abs(fft.ifft(fft.fft(seen) * fft.fft(sent).conj()))[self._wholes]
        return self._wholes[np.argsort(-matches, kind="stable")[:_MOST_WHOLES]]


def _without_tones(samples: Complexes) -> Complexes:
    """Clip the spectrum's few highest lines, which are DC or interferers."""
    spectrum = fft.fft(samples)
    magnitudes = abs(spectrum)
    rank = 19 * len(samples) // 20
    ceiling = 2 * np.partition(magnitudes, rank)[rank] + 1e-9
    return np.asarray(fft.ifft(spectrum * (ceiling / np.maximum(magnitudes, ceiling))))
