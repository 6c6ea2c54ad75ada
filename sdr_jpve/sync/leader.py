"""Reading the preamble and the header: fine timing, fine frequency and the frame number."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.air.header import DIGIT_VALUES, decode_header
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config.layout import HEADER_SYMBOLS
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.numerics.vectors import fill_phasors, interference_weights, project
from sdr_jpve.sync.symbols import HALVES, HALVES_APART

# Delays tried, half a resolution cell apart, around the expected one.
_DELAYS = 10
# The peak must hold this share of the folded energy; a sidelobe of a far peak holds under 2%.
_PEAK_SHARE = 0.1
# Digits whose runner-up is tried if the check fails. Noise passes it once in 8,000 headers.
_DOUBTFUL_DIGITS = 3


class Leader(NamedTuple):
    """How late and how high the preamble was, and the frame number if its check held."""

    late_samples: float
    high_hz: float
    number: int | None


class LeaderReader:
    """Matches the symbols that lead a frame, close to their expected delay."""

    def __init__(self, waveform: Waveform) -> None:
        self._layout = layout = waveform.layout
        self._preamble = waveform.preamble[:: layout.pilot_stride].astype(np.complex64)
        self._digits = waveform.alphabet[:DIGIT_VALUES].astype(np.complex64)
        self._rad_per_sample = -2 * math.pi * layout.pilot_stride / layout.fft_size

    def read(self, symbols: Complexes) -> Leader | None:
        """From `Symbols.leader`; None if no preamble is within two cells of its place."""
        layout = self._layout
        expected_rad = layout.backoff_samples * self._rad_per_sample
        delay_rad, turn_rad, scores = _match(symbols, self._preamble, self._digits, expected_rad)
        if math.isnan(delay_rad):
            return None
        return Leader(
            late_samples=(delay_rad - expected_rad) / self._rad_per_sample,
            high_hz=turn_rad / (2 * math.pi) * layout.sample_rate_hz / layout.symbol_samples,
            number=_decode(scores),
        )


def _decode(scores: Reals) -> int | None:
    """The frame number from each header symbol's match with each digit (12, 16)."""
    digits = [row.index(max(row)) for row in scores.tolist()]  # argmax would release the GIL
    if (number := decode_header(digits)) is not None:
        return number
    ranked, top = np.argsort(-scores), np.sort(scores)
    doubtful = np.argsort(top[:, -1] - top[:, -2])[:_DOUBTFUL_DIGITS]
    for ranks in product((0, 1), repeat=_DOUBTFUL_DIGITS):
        for place, rank in zip(doubtful, ranks, strict=True):
            digits[place] = int(ranked[place, rank])
        if (number := decode_header(digits)) is not None:
            return number
    return None


@brief_kernel
def _match(
    symbols: Complexes, preamble: Complexes, digits: Complexes, expected_rad: float
) -> tuple[float, float, Reals]:
    """The preamble's phase step per subcarrier (NaN if absent) and per symbol, and digit scores."""
    size = symbols.shape[1]
    weights = interference_weights(symbols[HALVES:])
    scores = np.zeros((HEADER_SYMBOLS, len(digits)))
    halves, energy = np.empty((HALVES, size), np.complex64), 0.0
    for k in range(size):
        for half in range(HALVES):
            halves[half, k] = symbols[half, k] * preamble[k].conjugate() * np.float32(weights[k])
        both = halves[0, k] + halves[1, k]
        energy += both.real**2 + both.imag**2

    spacing_rad = math.pi / size
    first_rad = expected_rad - spacing_rad * (_DELAYS - 1) / 2
    ramps = np.empty((_DELAYS, size), np.complex64)
    for d in range(_DELAYS):
        fill_phasors(ramps[d], 0.0, first_rad + d * spacing_rad)
    sums = project(halves, ramps)
    heights, best = np.empty(_DELAYS), -1
    for d in range(_DELAYS):
        heights[d] = abs(sums[d, 0] + sums[d, 1])
    # The nearest peak that will do, so that two paths of like strength do not take turns.
    for d in range(1, _DELAYS - 1):
        is_peak = heights[d - 1] <= heights[d] > heights[d + 1]
        nearer = abs(2 * d + 1 - _DELAYS) < abs(2 * best + 1 - _DELAYS)
        if is_peak and nearer and heights[d] ** 2 > _PEAK_SHARE * size * energy:
            best = d
    if best < 0:
        return math.nan, 0.0, scores
    before, peak, after = heights[best - 1], heights[best], heights[best + 1]
    delay_rad = first_rad + spacing_rad * (
        best + (after - before) / (4 * peak - 2 * (after + before))
    )
    turn = sums[best, 1] * sums[best, 0].conjugate()

    fill_phasors(ramps[0], 0.0, -delay_rad)
    for k in range(size):
        ramps[0, k] *= weights[k]
    header = np.empty((HEADER_SYMBOLS, size), np.complex64)
    for row in range(HEADER_SYMBOLS):
        source, target, ramp = symbols[HALVES + row], header[row], ramps[0]
        for k in range(size):
            target[k] = source[k] * ramp[k]
    matches = project(header, digits)
    for row in range(HEADER_SYMBOLS):
        for digit in range(len(digits)):
            scores[row, digit] = matches[digit, row].real ** 2 + matches[digit, row].imag ** 2
    return delay_rad, math.atan2(turn.imag, turn.real) / HALVES_APART, scores
