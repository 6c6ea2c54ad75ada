"""What a transmitter asks of a panel's driver, and what the drivers of one-bit boards share."""

import logging
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.numerics.arrays import Mask, Reals

_ATTEMPTS = 8

_log = logging.getLogger(__name__)


class PanelDriver(Protocol):
    """A stepped panel's link to the base station's host. A subclass needs only `set_pattern`."""

    def set_pattern(self, phases_deg: Reals) -> None:
        """Give element (ix, iy) the phase `phases_deg[ix, iy]`, and return once it is latched.

        ix rises along `ris.x_axis`, and iy along `normal` x `x_axis`: from the front, with ix to
        the right, iy goes up. Raise `DeviceError` if the panel cannot be reached.
        """

    def holds_pattern(self) -> bool:
        """Asked just before each frame. False, as after a reboot, has the pattern set again."""
        return True


class NoAnswer(Exception):
    """A failure that another attempt may cure."""


def one_bit(phases_deg: Reals, name: str) -> Mask:
    """True for the phases near 180 degrees, and False for those near 0."""
    cosines = np.cos(np.radians(phases_deg))
    if np.any(unclear := abs(cosines) < np.sqrt(0.5)):
        raise InputError(
            f"{name} can set 0 and 180 degrees, but ris.codebook asks for "
            f"{phases_deg[unclear][0]:g}"
        )
    return np.asarray(cosines < 0)


def persist(attempt: Callable[[], None], name: str, interval_s: float, remedy: str) -> None:
    """Repeat an attempt that raises `NoAnswer` or `OSError` every `interval_s`, then give up."""
    cause = ""
    for _ in range(_ATTEMPTS):
        due_s = time.monotonic() + interval_s
        try:
            attempt()
        except (NoAnswer, OSError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            time.sleep(max(due_s - time.monotonic(), 0.0))
            continue
        if cause:
            _log.warning("%s: %s; the command was sent again", name, cause)
        return
    raise DeviceError(f"{name}: {cause}, after {_ATTEMPTS} attempts; {remedy}")
