"""A codebook's phases in degrees, from the units that a lab keeps them in."""

import re

import numpy as np

from sdr_jpve.model.config.keys import RisConfig
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals

# Phases that span less than this steer nothing, so such numbers are not degrees.
_LEAST_SPAN_DEG = 64.0
_MOST_RADIANS = 2 * np.pi + 0.02
_OFF_A_STATE = 0.02  # of a step: what rounding to a few digits leaves


def in_degrees(values: Reals, bits: int, stated_radians: bool) -> tuple[Reals, str]:
    """(S, M) phases in degrees, and the name of the unit that the values were in.

    `bits` is `ris.phase_bits`. State n has the phase 360 n / 2^bits, whether they count from 0 or
    from 1, since a phase that is common to all cannot be seen.
    """
    span, states = float(np.ptp(values)), 2**bits
    if stated_radians:
        return np.degrees(values), "radians"
    if span == 0 or span >= _LEAST_SPAN_DEG or (bits and _are_states(values / 360, states)):
        return values, "degrees"
    if (values == values.round()).all():
        if bits <= 1 and set(np.unique(values)) == {-1, 1}:
            return 90 * (1 - values), "signs"
        if bits and span < states:
            return (values - values.min()) * 360 / states, "states"
        raise InputError(
            f"its phases are whole numbers from {values.min():g} to {values.max():g}, too close "
            "together for degrees; if they are states, set ris.phase_bits to the panel's"
        )
    if span <= 1:
        return 360 * values, "turns"
    if abs(values).max() <= _MOST_RADIANS or (bits and _are_states(values / (2 * np.pi), states)):
        return np.degrees(values), "radians"
    return values, "degrees"


def is_hex_pattern(cell: str, ris: RisConfig) -> bool:
    """Whether a cell is a whole pattern as a board takes it, with or without `0x` or `!0x`."""
    digits = ris.elements[0] * ris.elements[1] // 4
    bare = digits >= 8 and re.fullmatch(rf"[0-9a-f]{{{digits}}}", cell, re.IGNORECASE)
    return bool(bare or re.fullmatch(r"[!#]?0x[0-9a-f]+|(?=.*\d)[0-9a-f]{32,}", cell, re.I))


def hex_pattern_deg(cell: str, ris: RisConfig) -> Reals:
    """(M,) from one bit for each element, which an OpenSourceRIS counts in reading order.

    That starts at the top left as seen from the front, with x to the right and y up.
    """
    digits = cell.lower().rpartition("x")[2]
    count = ris.elements[0] * ris.elements[1]
    if 4 * len(digits) != count or ris.phase_bits > 1:
        raise InputError(
            f"a hex pattern has one bit for each element, but this has {4 * len(digits)} bits, "
            f"ris.elements gives {count} elements, and ris.phase_bits is {ris.phase_bits}"
        )
    bits = np.array(list(f"{int(digits, 16):0{count}b}"), int)
    return 180.0 * bits.reshape(ris.elements[::-1])[::-1].T.ravel()


def _are_states(turns: Reals, states: int) -> bool:
    """Whether these are phases that the panel can set, and not all the same one."""
    steps = (turns - turns.flat[0]) * states
    return bool(abs(steps - steps.round()).max() < _OFF_A_STATE and steps.round().any())
