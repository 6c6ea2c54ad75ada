"""The analog filters of an AD936x, the transceiver of a Pluto or a B2xx."""

import numpy as np
from scipy import fft

from sdr_jpve.model.numerics.arrays import Complexes, Reals

GUARD_SAMPLES = 256  # the response has died away by then
# Corners over half the bandwidth, receiving and transmitting, from Analog Devices' filter wizard.
_BUTTERWORTH_CORNERS = (1.4, 1.6)
_POLE_CORNERS = (2.5, 5.0)


def filter_response(frequencies_hz: Reals, bandwidth_hz: float) -> Complexes:
    """Through both radios, each with a third-order Butterworth filter and one more pole."""
    s = 2j * frequencies_hz / bandwidth_hz
    response = np.ones(len(s), complex)
    for butterworth, pole in zip(_BUTTERWORTH_CORNERS, _POLE_CORNERS, strict=True):
        x = s / butterworth
        response /= (1 + x) * (1 + x + x * x) * (1 + s / pole)
    return response


class AnalogFilter:
    """Both radios' filters, set to `bandwidth` over the sample rate."""

    def __init__(self, bandwidth: float) -> None:
        self._bandwidth = bandwidth
        self._responses: dict[int, Complexes] = {}

    def apply(self, samples: Complexes) -> Complexes:
        """The filtered samples, less `GUARD_SAMPLES` at either end."""
        size = fft.next_fast_len(len(samples), real=True)
        if size not in self._responses:
            response = filter_response(fft.fftfreq(size), self._bandwidth)
            self._responses[size] = response.astype(np.complex64)
        filtered = fft.ifft(fft.fft(samples, size) * self._responses[size])
        return np.asarray(filtered[GUARD_SAMPLES : len(samples) - GUARD_SAMPLES])
