"""When and how a frame reaches the receiver.

Throughout `sync`, the *stretch* is the sampling frequency offset as a fraction, and to *cut* a
frame is to place its FFT windows and transform them.
"""

from typing import NamedTuple


class Arrival(NamedTuple):
    """Sample s of the frame arrives at index `start + s (1 + stretch)`, shifted by `offset_hz`."""

    start: float
    offset_hz: float
    stretch: float


def stretch_from_offset(offset_hz: float, carrier_hz: float) -> float:
    """The sampling clock's fractional error, if one oscillator also causes the frequency offset.

    A receiver that runs fast by e takes 1 + e samples for each one sent, and on its own clock sees
    the carrier at carrier / (1 + e). Motion acts in the same way.
    """
    return -offset_hz / (carrier_hz + offset_hz)
