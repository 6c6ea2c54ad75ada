"""A run of frames that all agree with the track, taken in one call without the GIL."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.bank import Bank
from sdr_jpve.localization.errors import fresh_observation
from sdr_jpve.localization.fixes import Belief, ResidualTest
from sdr_jpve.localization.kalman import Dynamics, predict, relative_std, update
from sdr_jpve.localization.phases import carrier_phases
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.records import Measurement


class Frames(NamedTuple):
    """F measurements whose errors are new in every frame."""

    elapsed_s: Reals  # (F,) since the one before
    values: Reals  # (F, N)
    covariances: Reals  # (F, N, N)
    phases: Reals  # (F, P, 2) as `kalman.update` takes them

    @classmethod
    def of(cls, measurements: Sequence[Measurement], last_s: float, panels: int) -> "Frames":
        """They follow one at the time `last_s`."""
        times_s = np.array([last_s, *(m.time_s for m in measurements)], float)
        return cls(
            times_s[1:] - times_s[:-1],
            np.array([m.values for m in measurements], float),
            np.array([m.covariance for m in measurements], float),
            np.array([carrier_phases(m, panels) for m in measurements]),
        )


class Gates(NamedTuple):
    """What ends a run."""

    chi_squares: Reals  # the limit for each number of degrees of freedom
    relative_std: float  # before an update, and after it


class Run(NamedTuple):
    """The track after each of the frames that were taken."""

    states: Reals  # (F, S)
    covariances: Reals  # (F, S, S)
    chi_squares: Reals
    degrees_of_freedom: Integers
    relative_stds: Reals

    def frames(self) -> Iterator[tuple[Belief, ResidualTest, float]]:
        """The same, frame by frame."""
        beliefs = map(Belief, self.states, self.covariances)
        tests = map(ResidualTest, self.chi_squares.tolist(), self.degrees_of_freedom.tolist())
        return zip(beliefs, tests, self.relative_stds.tolist(), strict=True)


@kernel
def take_run(
    bank: Bank, belief: Belief, frames: Frames, gates: Gates, dynamics: Dynamics
) -> tuple[Bank, Run]:
    """Go on from a bank, whose mixture is `belief`, up to the first frame that fails a gate."""
    most, size = len(frames.values), len(belief.state)
    states, covariances = np.empty((most, size)), np.empty((most, size, size))
    chi_squares, freedoms, stds = np.empty(most), np.empty(most, np.int64), np.empty(most)
    no_floors, n = np.zeros(frames.values.shape[1]), 0
    while n < most:
        ahead = predict(bank, belief, frames.elapsed_s[n], dynamics)
        seen = fresh_observation(frames.values[n], frames.covariances[n], no_floors, math.nan, 0.0)
        after = update(ahead.bank, ahead.belief, seen, frames.phases[n], dynamics)
        chi_squares[n], freedoms[n] = after.chi_square, after.degrees_of_freedom
        stds[n] = relative_std(after.belief, dynamics.anchors)
        placed = max(relative_std(ahead.belief, dynamics.anchors), stds[n]) < gates.relative_std
        if not (placed and chi_squares[n] < gates.chi_squares[freedoms[n]]):
            break
        bank, belief = after.bank, after.belief
        for i in range(size):
            states[n, i] = belief.state[i]
            for j in range(size):
                covariances[n, i, j] = belief.covariance[i, j]
        n += 1
    return bank, Run(states[:n], covariances[:n], chi_squares[:n], freedoms[:n], stds[:n])
