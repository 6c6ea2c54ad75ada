"""A recursive localizer that takes every frame."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization import kalman
from sdr_jpve.localization.integrity import solve
from sdr_jpve.localization.localizer import REASONS, Localizer, refusal
from sdr_jpve.localization.refinement import Solution
from sdr_jpve.model import records
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import BIAS, POSITION, VELOCITY, Fix, Measurement, Status

_GATE_FALSE_ALARM = 1e-5
_MAX_START_SNAPSHOTS = 64
_MAX_START_S = 0.3
# The track is lost when this many whole measurements in a row fail the gate, or when its
# spread has grown to a share of the distance from the panel: by coasting, or between two frames.
_MAX_REJECTED = 5
_MAX_COASTING_SPREAD, _MAX_PREDICTED_SPREAD = 0.1, 0.5
# Innovations are averaged over about this many frames, to show faults too small for the gate.
_MEMORY_FRAMES = 30
_MAX_MEAN_INNOVATION = 1.6
_FREE_BIAS_M = 100.0
# An update is linearized again at its result until it moves by under this share of the distance.
_LINEAR_SHARE, _MAX_ITERATIONS = 5e-4, 12

_BOTH = np.ones(records.MEASUREMENT_SIZE, bool)
_DIRECT = np.isin(np.arange(len(_BOTH)), [records.DIRECT_RANGE, records.DIRECT_RATE, records.WALK])
_ONE_PATH = (Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH)


class Belief(NamedTuple):
    """A state (9,) and its covariance (9, 9)."""

    state: Reals
    covariance: Reals


class Step(NamedTuple):
    """One frame of a track. `prior` is None where the track starts."""

    measurement: Measurement
    prior: Belief | None
    posterior: Belief
    test: tuple[float, int]
    status: Status = Status.OK
    reason: str = ""


class Tracker(Localizer):
    """Starts from a two-stage fix, gates each frame, coasts when blocked, restarts if lost."""

    def reset(self) -> None:
        """Forget the track."""
        super().reset()
        self._restart()

    def load_kernels(self) -> None:
        """Compile or load now what the first fix would otherwise wait for."""
        super().load_kernels()
        state, size = np.ones(records.STATE_SIZE), records.MEASUREMENT_SIZE
        belief = Belief(*kalman.predict(state, np.diag(state), 1.0, state))
        self._correct(belief, Measurement(Status.OK, 0, 0.0, np.ones(size), np.eye(size)), _BOTH)

    def _restart(self) -> None:
        self._last: Step | None = None
        self._gathered: list[Measurement] = []
        self._try_at = self._snapshots
        self._trouble: Fix | None = None
        self._rejected, self._mean_innovation = 0, 1.0
        self._epoch = -1

    def _update(self, measurement: Measurement) -> Fix | None:
        due = measurement.frame >= self._due_frame
        last = self._last
        outcome = self._start(measurement) if last is None else self._advance(last, measurement)
        if isinstance(outcome, Step):
            self._last, due = outcome, due or last is None
        elif last is not None:
            self._restart()
            due = True
        if due:
            self._due_frame = measurement.frame + self._interval_frames
        return self._report(outcome, due)

    def _report(self, outcome: Step | Fix, due: bool) -> Fix | None:
        if not due:
            return None
        return self._fix(outcome, outcome.posterior) if isinstance(outcome, Step) else outcome

    def _fix(self, step: Step, belief: Belief) -> Fix:
        return self._setting.fix(step.status, step.measurement, *belief, step.test, step.reason)

    def _start(self, measurement: Measurement) -> Step | Fix:
        """Gather frames until their two-stage fix is good enough to linearize about."""
        if measurement.status is not Status.OK:
            return refusal(measurement)
        gathered = self._gathered
        gathered.append(measurement)
        if len(gathered) >= self._try_at:
            verdict = solve(gathered, self._setting)
            span_s = measurement.time_s - gathered[0].time_s
            enough = len(gathered) >= _MAX_START_SNAPSHOTS or span_s >= _MAX_START_S
            solution, good = verdict.solution, verdict.status is Status.OK
            if good and solution and (enough or self._is_linear(solution, measurement)):
                self._epoch = measurement.timebase.epoch
                belief = Belief(solution.state, solution.covariance)
                return Step(measurement, None, belief, solution[2:4], reason=verdict.reason)
            self._trouble = None if good else verdict.fix(self._setting, measurement)
            if verdict.status is Status.INCONSISTENT or enough:
                del gathered[: (len(gathered) + 1) // 2]
            self._try_at = max(
                min(3 * len(gathered) // 2 + 1, _MAX_START_SNAPSHOTS), self._snapshots
            )
        if self._trouble:
            return refusal(measurement, self._trouble.status, self._trouble.reason)
        return refusal(measurement, Status.STARTING, f"{len(gathered)} frames gathered")

    def _is_linear(self, solution: Solution, measurement: Measurement) -> bool:
        """A rate is velocity times direction; the product of their errors must be negligible."""
        spreads = solution.covariance.diagonal()
        product = math.sqrt(spreads[POSITION].sum() * spreads[VELOCITY].sum())
        rate_variance = self._setting.errors(measurement)[records.PANEL_RATE, records.PANEL_RATE]
        return product / self._distance_m(solution.state) < 0.3 * math.sqrt(rate_variance)

    def _advance(self, last: Step, measurement: Measurement) -> Step | Fix:
        elapsed_s = measurement.time_s - last.measurement.time_s
        if not elapsed_s > 0:
            return refusal(measurement, Status.LOST, "time ran backward")
        prior = Belief(*kalman.predict(*last.posterior, elapsed_s, self._setting.wander))
        if not self._relative_spread(prior) < _MAX_PREDICTED_SPREAD:
            return refusal(measurement, Status.LOST, "too long has passed since the last frame")
        whole = measurement.status is Status.OK
        if (whole or measurement.status in _ONE_PATH) and measurement.timebase.epoch != self._epoch:
            prior, self._epoch = self._free_bias(prior, measurement), measurement.timebase.epoch

        if whole:
            step = self._correct(prior, measurement, _BOTH) or self._correct(
                self._free_bias(prior, measurement), measurement, _BOTH
            )
            if step:
                return self._judged(step)
            self._rejected += 1
            if self._rejected >= _MAX_REJECTED:
                return refusal(measurement, Status.LOST, "the measurements left the track")

        coasted = None
        if whole or measurement.status in _ONE_PATH:
            coasted = self._correct(prior, measurement, _DIRECT) or self._correct(
                prior, measurement, ~_DIRECT
            )
        coasted = coasted or Step(measurement, prior, prior, (0.0, 0))
        reason = (
            "the frame disagrees with the track" if whole else REASONS.get(measurement.status, "")
        )
        if not self._relative_spread(coasted.posterior) < _MAX_COASTING_SPREAD:
            return refusal(measurement, Status.LOST, f"coasted too long: {reason}")
        return coasted._replace(status=Status.COASTING, reason=reason)

    def _judged(self, step: Step) -> Step:
        self._rejected = 0
        chi_square, freedom = step.test
        self._mean_innovation += (chi_square / freedom - self._mean_innovation) / _MEMORY_FRAMES
        if self._mean_innovation < _MAX_MEAN_INNOVATION:
            return step
        reason = (
            "the frames keep disagreeing with the track: check the survey and acceleration_mps2"
        )
        return step._replace(status=Status.INCONSISTENT, reason=reason)

    def _correct(self, prior: Belief, measurement: Measurement, rows: Mask) -> Step | None:
        """The update from some rows of a measurement, if they pass the gate."""
        setting, about = self._setting, prior.state
        for _ in range(_MAX_ITERATIONS):
            state, covariance, chi_square, freedom = kalman.correct(
                *prior,
                about,
                measurement.values,
                measurement.covariance,
                setting.floors,
                rows,
                setting.site.anchors,
                setting.drift_sign,
            )
            moved_m, about = math.dist(state[POSITION].tolist(), about[POSITION].tolist()), state
            if moved_m < _LINEAR_SHARE * self._distance_m(state):
                break
        else:
            return None
        if not (freedom and chi_square < chi_square_limit(freedom, _GATE_FALSE_ALARM)):
            return None
        return Step(measurement, prior, Belief(state, covariance), (chi_square, freedom))

    def _free_bias(self, prior: Belief, measurement: Measurement) -> Belief:
        """Let the clock bias jump to wherever this measurement puts it."""
        state, covariance = prior.state.copy(), prior.covariance.copy()
        row = (
            records.DIRECT_RANGE
            if measurement.measured[records.DIRECT_RANGE]
            else records.PANEL_RANGE
        )
        state[BIAS] += measurement.values[row] - self._setting.observe(state)[0][row]
        covariance[BIAS, BIAS] += _FREE_BIAS_M**2
        return Belief(state, covariance)

    def _relative_spread(self, belief: Belief) -> float:
        variances = belief.covariance.diagonal().tolist()
        return math.sqrt(max(sum(variances[POSITION]), 0.0)) / self._distance_m(belief.state)

    def _distance_m(self, state: Reals) -> float:
        return math.dist(state[POSITION].tolist(), self._setting.site.panel_m.tolist())
