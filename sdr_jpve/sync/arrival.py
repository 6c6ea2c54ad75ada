"""When and how a frame reaches the receiver."""

from typing import NamedTuple


class Arrival(NamedTuple):
    """Sample s of the frame arrives at index `start + s (1 + stretch)`, shifted by `offset_hz`."""

    start: float
    offset_hz: float
    stretch: float


def stretch_from_offset(offset_hz: float, carrier_hz: float) -> float:
    """The stretch that goes with a frequency offset when one oscillator causes both.

    A receiver that runs fast by e takes 1 + e samples for each one sent, and on its own clock sees
    the carrier at carrier / (1 + e). Motion acts in the same way.
    """
    return -offset_hz / (carrier_hz + offset_hz)
