"""What the stand-in radios share: a clock that only they move, and the signal at an antenna."""

from dataclasses import dataclass

import numpy as np

_NOISE = (1e-3 * np.random.default_rng(0).standard_normal(2 * 100_003)).astype("f4").view("c8")


class VirtualClock:
    """Stands in for the `time` module."""

    def __init__(self):
        self.now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        assert seconds >= 0
        self.now_s += seconds


@dataclass
class Emission:
    """Samples that a radio sends over and over, from one time on its clock to another."""

    start_s: float
    stop_s: float
    samples: np.ndarray


class Air:
    """Blocks at their indexes over a faint noise, repeated every `period` samples if given."""

    def __init__(self, blocks=(), period=None):
        self.pieces = [(block.start_index, block.samples) for block in blocks]
        self.period = period

    def read(self, start, count):
        heard = np.resize(_NOISE, count)
        repeats = [0]
        if self.period:
            repeats = range(start - start % self.period, start + count, self.period)
        for shift in repeats:
            for index, samples in self.pieces:
                first = index + shift - start
                low, high = max(first, 0), min(first + len(samples), count)
                if low < high:
                    heard[low:high] += samples[low - first : high - first]
        return heard


class Ramp:
    """A signal whose every sample tells its own index, in steps that 12 bits can hold."""

    @staticmethod
    def read(start, count):
        index = np.arange(start, start + count)
        return ((index % 2000 + 1j * (index // 2000 % 2000)) / 2048).astype(np.complex64)

    @staticmethod
    def index_of(sample):
        """Modulo four million."""
        return round(sample.real * 2048) + 2000 * round(sample.imag * 2048)
