"""One unbroken track: the filter's state, and the frames that are offered to it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.integrity import ResidualTest, tail_of
from sdr_jpve.localization.motion_model import ACCELERATION, RAMP
from sdr_jpve.localization.observations import Observations
from sdr_jpve.localization.tracking import kalman
from sdr_jpve.localization.tracking.imm import Bank
from sdr_jpve.localization.tracking.kalman import EXCESS, Dynamics, Frames, Run
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import Measurement, Status

GATE_FALSE_ALARM = 1e-5  # a track makes far more tests than a window
# The standard deviation of a jump of the clock's bias, in m, and of its drift, in m/s.
_BIAS_JUMP_M, _DRIFT_JUMP_MPS = 100.0, 1000.0
# What a panel has told of the position and the clock outlasts a passing shadow.
_REMEMBERED_S = 2.0


class Step(NamedTuple):
    """One frame of a track, with the values that went into it. At the start there is no `run`."""

    measurement: Measurement
    belief: Belief
    test: ResidualTest
    status: Status = Status.OK
    reason: str = ""
    run: Run | None = None
    place: int = 0  # in that run
    clock_jumps: Reals | None = None  # (F, 3) as `Frames` has them


class Attempt(NamedTuple):
    """What would become of a track if it took some frames."""

    track: "Track"
    steps: list[Step]
    excess: float  # of the gate's test: at the frame that failed it, or else at the last
    uncertain: bool  # whether the prediction was too poor to try that frame at all


class Track(NamedTuple):
    """The filter after a frame. It never changes: `attempt` gives another."""

    assumptions: Assumptions
    dynamics: Dynamics
    bank: Bank
    belief: Belief  # its mixture
    time_s: float
    epoch: int
    seen_s: Reals  # (P,) when each panel was last measured

    @classmethod
    def start(
        cls, assumptions: Assumptions, dynamics: Dynamics, belief: Belief, newest: Measurement
    ) -> "Track":
        """From a window's belief, which knows nothing of the acceleration or the phases."""
        modes, panels = dynamics.modes, len(assumptions.sites)
        covariances = np.repeat(belief.covariance[..., None], len(modes.priors), axis=2)
        accelerations, excesses = np.arange(ACCELERATION, RAMP), EXCESS + np.arange(panels)
        covariances[accelerations, accelerations] = modes.acceleration_variances
        covariances[RAMP, RAMP] = assumptions.clocks[0].ramp_variance
        unknown_m = kalman.FREE_EXCESS_WAVELENGTHS * assumptions.wavelength_m
        covariances[excesses, excesses] = unknown_m**2
        states = np.repeat(belief.state[:, None], len(modes.priors), axis=1)
        bank = Bank(states, covariances, modes.priors.copy())
        merged = Belief(belief.state, covariances @ modes.priors)
        seen_s = np.where(newest.measured[assumptions.range_entries[1:]], newest.time_s, -np.inf)
        when = newest.time_s, newest.timebase.epoch, seen_s
        return cls(assumptions, dynamics, bank, merged, *when)

    def attempt(self, measurements: Sequence[Measurement], clock_jumped: bool = False) -> Attempt:
        """Take frames of one epoch, in free space or not, up to the first that fails the gate."""
        assumed, first = self.assumptions, measurements[0]
        seen = Observations.of(measurements, assumed)
        times_s = np.array([self.time_s, *(m.time_s for m in measurements)], float)
        jumps, epoch = np.zeros((len(measurements), 3)), self.epoch
        if clock_jumped:
            step_mps = _DRIFT_JUMP_MPS * assumed.may_step
            jumps[0] = _BIAS_JUMP_M, step_mps, step_mps * (not assumed.shared_reference)
        if first.timebase.epoch != epoch and first.measured.any():
            jumps[0, 0], epoch = _BIAS_JUMP_M, first.timebase.epoch
        limits = _limits(seen.values.shape[1], tail_of(first, assumed))
        absent = np.isnan(seen.values[:, assumed.range_entries[1:]])
        seen_s = np.maximum.accumulate(np.where(absent, self.seen_s, times_s[1:, None]))
        lately = (times_s[1:, None] - seen_s < _REMEMBERED_S) & ~absent.all(1, keepdims=True)
        in_multipath = first.lasting is not None
        usual_share = assumed.fitted.usual_share if in_multipath else 1.0
        frames = Frames(np.diff(times_s), seen, lately, jumps, limits, in_multipath, usual_share)
        bank, belief = self._with_errors(seen.correlated.shape[2])
        bank, run, taken = kalman.advance(bank, belief, frames, self.dynamics)

        tests = map(ResidualTest, run.chi_squares.tolist(), run.degrees_of_freedom.tolist())
        beliefs = map(Belief, run.states, run.covariances)
        steps = [
            Step(*parts, Status.OK, "", run, n, jumps)
            for n, parts in enumerate(zip(measurements[:taken], beliefs, tests, strict=False))
        ]
        last, track = min(taken, len(measurements) - 1), self
        excess = float(run.chi_squares[last] / limits[run.degrees_of_freedom[last]])
        if steps:
            newest = steps[-1]
            when = newest.measurement.time_s, epoch, seen_s[taken - 1]
            track = Track(assumed, self.dynamics, bank, newest.belief, *when)
        if taken == last and not excess > 1:  # it ran away from the panel, or its test is NaN
            excess = np.inf
        return Attempt(
            track, steps, excess, not run.relative_stds[last, 0] < kalman.MAX_RELATIVE_STD
        )

    def _with_errors(self, count: int) -> tuple[Bank, Belief]:
        """The first measurement that has correlated errors adds a and b to the state."""
        size = len(self.belief.state)
        if not count or size > self.assumptions.site_entries.stop:
            return self.bank, self.belief
        states, covariances, probabilities = self.bank
        covariances = np.pad(covariances, ((0, count), (0, count), (0, 0)))
        covariance = np.pad(self.belief.covariance, (0, count))
        covariances[size:, size:], covariance[size:, size:] = (
            np.eye(count)[..., None],
            np.eye(count),
        )
        bank = Bank(np.pad(states, ((0, count), (0, 0))), covariances, probabilities)
        return bank, Belief(np.pad(self.belief.state, (0, count)), covariance)


@lru_cache(8)
def _limits(count: int, tail: float) -> Reals:
    return np.array([tail * chi_square_limit(n, GATE_FALSE_ALARM) for n in range(count + 1)])
