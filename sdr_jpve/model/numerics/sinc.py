"""The filter with which a sampled signal is read between its samples."""

from functools import cache

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals

_WINDOW_AT = np.linspace(0, 1, 8193)  # straight lines between so many err by under -140 dB


def kaiser_sinc(offsets: Reals, reach: float, beta: float, band: float = 1.0) -> Reals:
    """band sinc(band t) I0(beta sqrt(1 - (t / reach)^2)) / I0(beta), and 0 beyond the `reach`.

    `offsets` t, of any shape, are in samples. `band` is the share of the sample rate that passes.
    """
    window = np.interp(abs(offsets) / reach, _WINDOW_AT, _window(beta), right=0.0)
    return np.asarray(band * np.sinc(band * offsets) * window)


@cache
def _window(beta: float) -> Reals:
    """A table, since I0 is slow and a room's echoes need new taps for every frame."""
    return np.asarray(np.i0(beta * np.sqrt(1 - _WINDOW_AT**2)) / np.i0(beta))
