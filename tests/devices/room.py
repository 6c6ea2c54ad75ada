"""The air between two stand-in radios, in a simulated room that a stand-in panel shapes.

It knows no frames and no schedule: only the samples that a radio sent, the cells that the panel
latched, and the times of both. The terminal stands still.
"""

import math
from bisect import bisect_left, bisect_right

import numpy as np
from scipy.signal import fftconvolve

from sdr_jpve import GridSimulator
from sdr_jpve.simulation.link import Link

_TAPS, _EARLY_TAPS = 256, 64
_LEVEL = 0.3  # what is received of what is sent
_CARRIERS_APART_HZ = 3e3


class RoomAir:
    """`emissions` are a radio's and `history` a panel's, both on one clock."""

    def __init__(self, config, scene, emissions, history, folder):
        self._rate_hz = rate_hz = config.radio.sample_rate_hz
        self._sent = [
            (round(e.start_s * rate_hz), round(e.stop_s * rate_hz), e.samples) for e in emissions
        ]
        self._latches = [round(max(time_s, -1) * rate_hz) for time_s, _ in history]
        pictures = {cells.tobytes(): cells for _, cells in history}
        responses = _responses(config, scene, list(pictures.values()), folder)
        # The radios' filters end beyond the pilots, which keeps each impulse response short.
        edge = np.clip((abs(np.arange(_TAPS) / _TAPS - 0.5) - 0.35) / 0.15, 0, 1)
        filtered = np.fft.ifftshift(responses * np.cos(np.pi / 2 * edge) ** 2, axes=1)
        taps = np.roll(np.fft.ifft(filtered), _EARLY_TAPS, axis=1).astype(np.complex64)
        by_picture = dict(zip(pictures, taps, strict=True))
        self._taps = [by_picture[cells.tobytes()] for _, cells in history]
        self._rng = np.random.default_rng(scene.seed)
        # The scene's ratio holds within the pilots' band, for a signal with an RMS of 0.225.
        band = config.layout.num_subcarriers / config.layout.fft_size
        link = Link(config, scene)
        deviation = 0.225 * _LEVEL * math.sqrt(link.terminal_noise / link.signal_power / (2 * band))
        self._noise = self._rng.normal(0, deviation, 1 << 21).astype("f4").view("c8")

    def read(self, start, count):
        place = self._rng.integers(len(self._noise) - count)
        heard = self._noise[place : place + count].copy()
        first = bisect_right(self._latches, start) - 1
        edges = [start, *self._latches[first + 1 : bisect_left(self._latches, start + count)]]
        for state, (low, high) in enumerate(zip(edges, [*edges[1:], start + count], strict=True)):
            sent = self._on_air(low - _TAPS + _EARLY_TAPS + 1, high + _EARLY_TAPS)
            if high > low and sent is not None:
                cycles = _CARRIERS_APART_HZ / self._rate_hz * np.arange(low, high)
                turned = np.exp(2j * np.pi * (cycles % 1).astype("f4"))
                arriving = fftconvolve(sent, self._taps[first + state], "valid")
                heard[low - start : high - start] += arriving * turned
        return heard

    def _on_air(self, low, high):
        """What the transmitter sent over these samples; None if it was silent throughout."""
        first = bisect_right(self._sent, low, key=lambda emission: emission[1])
        last = bisect_left(self._sent, high, key=lambda emission: emission[0])
        sent = np.zeros(high - low, np.complex64)
        for start, stop, samples in self._sent[first:last]:
            indexes = np.arange(max(start, low), min(stop, high))
            sent[indexes - low] = samples[(indexes - start) % len(samples)]
        return sent if last > first else None


def _responses(config, scene, pictures, folder):
    """(states, 256) the room across the whole band, with the panel in each state."""
    # The panel stands upright, with its x axis to the right as seen from the front.
    phases_deg = 180 * np.array(pictures)[:, ::-1].transpose(0, 2, 1).reshape(len(pictures), -1)
    path = folder / "latched.csv"
    np.savetxt(path, np.column_stack([np.arange(len(pictures)), phases_deg]), "%d", ",")
    latched = config.updated(
        waveform={"fft_size": _TAPS, "pilot_subcarriers": _TAPS, "frame_cycle": None},
        ris={"codebook": str(path), "switching": "frame", "patterns": len(pictures)},
    )
    scene = scene.updated(frames=len(pictures), clock_bias_s=0.0, velocity_mps=(0, 0, 0))
    responses = GridSimulator(latched, scene, coarse_sync=False).clean[0].values.T
    in_band = abs(np.arange(_TAPS) / _TAPS - 0.5) < 0.3
    return responses * _LEVEL / np.sqrt(np.mean(abs(responses[:, in_band]) ** 2))
