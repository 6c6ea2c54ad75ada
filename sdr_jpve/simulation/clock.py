"""The terminal's oscillator, which drives both its sampling and its mixer."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.simulation.scene import Scene


@dataclass(frozen=True, slots=True)
class TerminalClock:
    """At true time t it shows `t + bias_s + drift (t - time_s)`."""

    time_s: float
    bias_s: float
    drift: float

    @classmethod
    def from_scene(cls, scene: Scene, time_s: float = 0.0) -> Self:
        """As it is then, without wander."""
        drift = scene.clock_ppm * 1e-6
        added_s, added = scene.clock_departure(time_s)
        return cls(time_s, scene.clock_bias_s + drift * time_s + added_s, drift + added)

    def true_time_s(self, reading_s: Reals) -> Reals:
        """When the clock shows these readings."""
        return self.time_s + (reading_s - self.time_s - self.bias_s) / (1 + self.drift)

    def bias_at(self, time_s: Reals) -> Reals:
        """How far it is ahead at these true times, in s."""
        return self.bias_s + self.drift * (time_s - self.time_s)

    def later(self, time_s: float, scene: Scene, rng: np.random.Generator) -> Self:
        """The clock later on. Its drift ramps, steps and takes a random walk; the bias follows."""
        elapsed_s = max(time_s - self.time_s, 0.0)
        shared, own = scene.clock_wander * math.sqrt(elapsed_s) * rng.standard_normal(2)
        # Cholesky factor of [[1/3, 1/2], [1/2, 1]], the covariance of the walk's mean and its end.
        mean_change = shared / math.sqrt(3)
        change = (math.sqrt(3) * shared + own) / 2
        bias_s = self.bias_s + (self.drift + mean_change) * elapsed_s
        (was_s, was), (now_s, now) = map(scene.clock_departure, (self.time_s, time_s))
        bias_s += now_s - was_s - was * (time_s - self.time_s)
        return type(self)(time_s, bias_s, self.drift + change + (now - was))
