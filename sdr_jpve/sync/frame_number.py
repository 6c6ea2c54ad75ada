"""Reading the header that `model/air/header.py` writes."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.numerics.vectors import fill_phasors

NO_NUMBER = -1
# If the CRC fails, the second-best value is tried for this many digits. Noise then passes the CRC
# in one header of 8,000.
_DOUBTFUL_DIGITS = 3
_DIGIT_BITS, _CHECK_BITS = 4, 16
_CHECK_START, _CHECK_POLYNOMIAL = 0xFFFF, 0x11021  # CRC-16/CCITT-FALSE


@kernel
def read_number(header: Complexes, digits: Complexes, weights: Reals, delay_rad: float) -> int:
    """The number in `header` (12, K), by the path with this phase step, or `NO_NUMBER`.

    `digits` (16, K) are the symbols that stand for them.
    """
    ramp, flattened = np.empty(len(weights), np.complex64), np.empty_like(header)
    fill_phasors(ramp, 0.0, -delay_rad)
    for k in range(len(ramp)):
        ramp[k] *= weights[k]
    for place in range(len(header)):
        source, target = header[place], flattened[place]
        for k in range(len(ramp)):
            target[k] = source[k] * ramp[k]
    return _likeliest_number(project(flattened, digits))


@kernel
def _likeliest_number(matches: Complexes) -> int:
    """From each digit's match with each place (16, 12)."""
    places = matches.shape[1]
    bests, runners_up = np.zeros(places, np.int64), np.zeros(places, np.int64)
    margins = np.empty(places)
    for place in range(places):
        top = second = 0.0
        for digit in range(len(matches)):
            score = matches[digit, place].real ** 2 + matches[digit, place].imag ** 2
            if score > top:
                top, second, bests[place], runners_up[place] = score, top, digit, bests[place]
            elif score > second:
                second, runners_up[place] = score, digit
        margins[place] = top - second

    doubtful = np.empty(_DOUBTFUL_DIGITS, np.int64)
    for rank in range(_DOUBTFUL_DIGITS):
        doubtful[rank] = margins.argmin()
        margins[doubtful[rank]] = np.inf
    for swaps in range(1 << _DOUBTFUL_DIGITS):
        digits = bests.copy()
        for rank in range(_DOUBTFUL_DIGITS):
            if swaps >> rank & 1:
                digits[doubtful[rank]] = runners_up[doubtful[rank]]
        number = checked_number(digits)
        if number != NO_NUMBER:
            break
    return number


@kernel
def checked_number(digits: Integers) -> int:
    """The number that twelve digits hold, or `NO_NUMBER` if their check fails."""
    word, remainder = 0, _CHECK_START
    for digit in digits:
        word = word << _DIGIT_BITS | digit
        remainder ^= digit << (_CHECK_BITS - _DIGIT_BITS)
        for _ in range(_DIGIT_BITS):
            remainder <<= 1
            if remainder >> _CHECK_BITS:
                remainder ^= _CHECK_POLYNOMIAL
    return NO_NUMBER if remainder else word >> _CHECK_BITS
