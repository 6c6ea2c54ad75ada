"""A recursive localizer that takes every frame."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from sdr_jpve.localization import integrity
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.fading import SEEN, Fading
from sdr_jpve.localization.fixes import REASONS, make_fix, refusal
from sdr_jpve.localization.integrity import ResidualTest, identify, without_path
from sdr_jpve.localization.localizer import Localizer
from sdr_jpve.localization.motion_model import Modes
from sdr_jpve.localization.snapshots import solve
from sdr_jpve.localization.tracking.kalman import Dynamics
from sdr_jpve.localization.tracking.start import TrackStart
from sdr_jpve.localization.tracking.track import GATE_FALSE_ALARM, Attempt, Step, Track
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Fix, Measurement, Status

# The track is lost when this many whole measurements in a row fail the gate.
_MAX_REJECTED = 5
# Faults that are too small for the gate are looked for this often. However many frames that
# covers, their innovations count for only so many degrees of freedom, since no model is exact.
_CHECK_INTERVAL_S, _MOST_DEGREES = 0.19, 50
_MAX_FAILED_CHECKS = 5  # in a row: the track itself may be at fault, so another is started


class Tracker(Localizer):
    """Starts from a two-stage fix, gates each frame, coasts when blocked, restarts if lost."""

    def __init__(self, config: Config, assumptions: Assumptions | None = None) -> None:
        super().__init__(config, assumptions)
        assumed = self._assumptions
        modes = Modes.of(
            config.localizer.acceleration_mps2, assumed.clocks, assumed.shared_reference
        )
        self._dynamics = Dynamics(modes, assumed.geometry, assumed.correlation)

    def load_kernels(self) -> None:
        """Compile or load now what the first fix would otherwise wait for."""
        super().load_kernels()
        measurement, belief = self._example()
        Track.start(self._assumptions, self._dynamics, belief, measurement).attempt([measurement])

    def update_each(self, measurements: Sequence[Measurement]) -> Iterator[Fix | None]:
        """`update` for each in turn. Those that are alike go through the filter together."""
        done = 0
        while done < len(measurements):
            alike = [self._leveled(m) for m in self._leading(measurements[done:])]
            done += len(alike)
            while alike:
                outcomes = (
                    self._advance(self._track, alike) if self._track else [self._begin(alike[0])]
                )
                del alike[: len(outcomes)]
                yield from map(self._conclude, outcomes)

    def _leading(self, measurements: Sequence[Measurement]) -> Iterator[Measurement]:
        """The first, and those after it that are whole and differ only in their numbers."""
        first = measurements[0]
        yield self._taken_in(first)
        if self._track and first.status is Status.OK:
            for measurement in measurements[1:]:
                if (
                    measurement.status is not Status.OK
                    or measurement.timebase.epoch != first.timebase.epoch
                    or self._starts_anew(measurement.time_s, measurement.timebase.run)
                ):
                    return
                yield self._taken_in(measurement)

    def _leveled(self, measurement: Measurement) -> Measurement:
        if measurement.status in SEEN:
            measurement = self._fading.applied(measurement)
            self._level.follow(measurement)
            return self._level.applied(measurement)
        return _blank(measurement)

    def _restart(self) -> None:
        super()._restart()
        self._fading = Fading(self._assumptions, needs_direct=False)
        self._reported = Status.STARTING
        self._drop_track()

    def _drop_track(self) -> None:
        self._track: Track | None = None
        self._start = TrackStart(self._assumptions, self._snapshots, self._monitor)
        self._rejected, self._failed_checks, self._check_s = 0, 0, -math.inf
        self._innovations: list[ResidualTest] = []  # since the last check
        self._fault = Status.OK, ""

    def _begin(self, measurement: Measurement) -> Step | Fix:
        if not self._can_place(measurement):
            return refusal(measurement)
        if isinstance(found := self._start.offer(measurement), Fix):
            return found
        assert found.solution is not None
        used, test = found.snapshots[-1], found.solution.test
        self._track = Track.start(self._assumptions, self._dynamics, found.solution.belief, used)
        self._check_s = used.time_s + _CHECK_INTERVAL_S
        if self._monitor.doubts:
            self._fault = Status.INCONSISTENT, integrity.WRONG_SURVEY
        return self._checked(Step(used, self._track.belief, test, reason=found.reason))

    def _advance(self, track: Track, measurements: list[Measurement]) -> Sequence[Step | Fix]:
        """The outcomes of the first few."""
        first = measurements[0]
        alike = [first]
        if first.status is Status.OK:
            kind = first.status, first.lasting is None
            alike = list(takewhile(lambda m: (m.status, m.lasting is None) == kind, measurements))
        attempt = track.attempt(alike)
        if attempt.uncertain and not attempt.steps:
            return [self._lose(first, "too uncertain to reach the next frame")]
        if not self._can_place(first):
            attempt = attempt if attempt.steps else track.attempt([_blank(first)])
            return [self._coast(attempt, first, REASONS.get(first.status, ""))]
        if taken := (attempt if attempt.steps else self._excluding_a_fault(track, first, attempt)):
            self._track = taken.track
            outcomes: list[Step | Fix] = []
            for step in taken.steps:
                outcomes.append(self._checked(step))
                if self._failed_checks >= _MAX_FAILED_CHECKS:
                    return [*outcomes[:-1], self._lose(step.measurement, self._fault[1])]
            return outcomes
        self._rejected += 1
        if self._rejected >= _MAX_REJECTED:
            return [self._lose(first, "the measurements left the track")]
        reason = "the frame disagrees with the track"
        return [self._coast(track.attempt([_blank(first)]), first, reason)]

    def _excluding_a_fault(
        self, track: Track, measurement: Measurement, whole: Attempt
    ) -> Attempt | None:
        """The frame without the one fault that is to blame: the clock's, or a line of sight's."""
        if len(paths := self._assumptions.paths_in(measurement)) < 2:
            return None  # a free clock would explain whatever range and rate a lone path has
        nominal, jumped = (whole.excess, whole), track.attempt([measurement], clock_jumped=True)
        if found := identify([nominal, (jumped.excess, jumped)]):
            return found
        if len(paths) == 2:
            return None
        # A frame that agrees with itself speaks against the track, and not against a path.
        trials = [nominal, (solve([measurement], self._assumptions).excess, whole)]
        for path in paths:
            rest = track.attempt([without_path(measurement, self._assumptions, path)])
            reason = f"left out {self._assumptions.path_name(path)}, which disagrees with the rest"
            steps = [step._replace(reason=reason) for step in rest.steps]
            trials.append((rest.excess, rest._replace(steps=steps)))
        found = identify(trials)
        return found if found and found.steps else None

    def _coast(self, attempt: Attempt, measurement: Measurement, reason: str) -> Step | Fix:
        if not attempt.steps:
            return self._lose(measurement, f"coasted too long: {reason}")
        self._track = attempt.track
        return attempt.steps[0]._replace(status=Status.COASTING, reason=reason)

    def _lose(self, measurement: Measurement, reason: str) -> Fix:
        self._drop_track()
        return refusal(measurement, Status.LOST, reason)

    def _checked(self, step: Step) -> Step:
        """A frame that passed the gate, with the verdict of the latest check."""
        self._rejected = 0
        if step.run:
            self._innovations.append(step.test)
        if step.measurement.time_s >= self._check_s:
            self._check_s = step.measurement.time_s + _CHECK_INTERVAL_S
            self._fault = self._check(step)
        status, reason = self._fault
        return step if status is Status.OK else step._replace(status=status, reason=reason)

    def _check(self, step: Step) -> tuple[Status, str]:
        chi_square, freedom = map(sum, zip(*self._innovations, strict=True))
        self._innovations.clear()
        counted = min(freedom, _MOST_DEGREES)
        recent = ResidualTest(chi_square * counted / freedom, counted)
        biased = integrity.bias_test(step.belief, self._assumptions)
        tail = integrity.tail_of(step.measurement, self._assumptions)
        failed = biased.excess(tail, GATE_FALSE_ALARM) > 1
        self._failed_checks = self._failed_checks + 1 if failed else 0
        # Frames that keep scraping through the gate show that a fault has got into the state.
        if corrupted := recent.excess(tail, GATE_FALSE_ALARM) > 1:
            self._failed_checks = _MAX_FAILED_CHECKS
        self._monitor.note([recent, biased], tail, GATE_FALSE_ALARM)
        if self._monitor.doubts:
            return Status.INCONSISTENT, integrity.WRONG_SURVEY
        if self._failed_checks:
            worst = recent if corrupted else biased
            return Status.INCONSISTENT, f"the frames disagree with the track: {worst}"
        reason = integrity.geometry_fault(step.belief, step.measurement, self._assumptions)
        return Status.UNOBSERVABLE if reason else Status.OK, reason

    def _conclude(self, outcome: Step | Fix) -> Fix | None:
        """A fix is due once in each interval, and whenever the track starts or is lost.

        If the frame that fell due was in a passing shadow, the next good one makes up for it.
        """
        if isinstance(outcome, Step):
            time_s, turning_point = outcome.measurement.time_s, not outcome.run
            turning_point |= outcome.status is Status.OK and self._reported is Status.COASTING
        else:
            time_s, turning_point = outcome.time_s, outcome.status is Status.LOST
        if due := turning_point or self._is_due(time_s):
            self._put_off(time_s)
            self._reported = outcome.status
        return self._report(outcome, due)

    def _report(self, outcome: Step | Fix, due: bool) -> Fix | None:
        if not due:
            return None
        return self._fix(outcome) if isinstance(outcome, Step) else outcome

    def _fix(self, step: Step) -> Fix:
        measurement, belief, test, status, reason, *_ = step
        return make_fix(status, measurement, belief, test, reason, self._assumptions)


def _blank(measurement: Measurement) -> Measurement:
    return replace(measurement, values=np.full_like(measurement.values, np.nan))
