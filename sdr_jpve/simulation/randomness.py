"""A scene's random generators, and the thermal noise and phase noise that they draw."""

import math
from enum import IntEnum

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes


class Purpose(IntEnum):
    """What a generator is for. Each has a seed of its own, so that none disturbs another."""

    SEGMENTS = 0
    FRONT_END = 1
    JITTER = 2
    ELEMENTS = 3
    TAPE = 4
    SWAY = 5
    PEOPLE = 6


def complex_noise(rng: np.random.Generator, count: int, variance: float) -> Complexes:
    """(count,) circular Gaussian noise in complex64."""
    parts = rng.standard_normal(2 * count, np.float32)
    parts *= np.float32(math.sqrt(variance / 2))
    return parts.view(np.complex64)


class Oscillator:
    """A unit tone whose phase takes a random walk. Frequency and width are over the sample rate.

    `width` is the full width of its Lorentzian line at half power.
    """

    def __init__(self, frequency: float, width: float, rng: np.random.Generator) -> None:
        self._frequency, self._rng = frequency, rng
        self._step_cycles = math.sqrt(width / (2 * math.pi))
        self._cycles, self._index = rng.random(), 0

    def samples(self, first: int, count: int) -> Complexes:
        """(count,) complex64 from sample `first`. The phase runs on through any gap."""
        steps = np.full(count, self._frequency)
        if self._step_cycles:
            steps += self._step_cycles * self._rng.standard_normal(count)
        gap = first - self._index
        across_gap = self._rng.normal(self._frequency * gap, self._step_cycles * abs(gap) ** 0.5)
        cycles = self._cycles + across_gap % 1 + np.cumsum(steps)
        self._cycles, self._index = cycles[-1] % 1, first + count
        phases_rad = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        return np.asarray(np.cos(phases_rad) + np.complex64(1j) * np.sin(phases_rad))
