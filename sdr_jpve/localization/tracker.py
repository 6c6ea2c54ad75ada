"""A recursive localizer that takes every frame."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization import kalman
from sdr_jpve.localization.bank import Bank, copied, free_entry, merged
from sdr_jpve.localization.errors import (
    Observation,
    among,
    lasting_variances,
    sights_in,
    steady_covariance,
    without_sight,
)
from sdr_jpve.localization.fixes import REASONS, Belief, ResidualTest, make_fix, refusal
from sdr_jpve.localization.kalman import ACCELERATION, EXCESS, Dynamics, Prediction, Update
from sdr_jpve.localization.localizer import Localizer
from sdr_jpve.localization.manoeuvres import Manoeuvres
from sdr_jpve.localization.phases import carrier_phases
from sdr_jpve.localization.steady_track import Frames, Gates, take_run
from sdr_jpve.localization.track_start import TrackStart
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import (
    BIAS,
    CONVERTER,
    DIRECT_RANGE,
    DRIFT,
    POSITION,
    STATE_SIZE,
    Fix,
    Measurement,
    Status,
    panel_entries,
)

_GATE_FALSE_ALARM = 1e-5
# Among echoes a frame that stands out more than this is weighed less, and gated further out.
_ORDINARY_INNOVATION, _GATE_AMONG_ECHOES = 2.0, 2.0
# The track is lost when this many whole measurements in a row fail the gate, or when its standard
# deviation has grown to a share of the distance from the panel: by coasting, or between two frames.
_MAX_REJECTED = 5
_MAX_COASTING_STD, _MAX_COASTING_GROWTH, _MAX_STD = 0.1, 2.0, 0.5
# Innovations are averaged over about this many frames, to show faults too small for the gate.
_MEMORY_FRAMES, _USUAL_FRAMES = 30, 10
_FORGOTTEN_SHARE = 0.01  # of a frame's variance, below which past echoes no longer count
_MAX_MEAN_INNOVATION = 1.6
_DECISIVE_CHI_SQUARE = 9.0
# A start among echoes counts for little: it shares its errors with the frames to come, and the
# first of several tries to pass tends to be one that is too near.
_START_AMONG_ECHOES = 4.0
_PARTLY_SEEN = (Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH)


class Step(NamedTuple):
    """One frame of a track. `prior` and `forward` are None where it starts, and within a run."""

    measurement: Measurement
    prior: Belief | None
    forward: Reals | None
    posterior: Belief
    test: ResidualTest
    status: Status = Status.OK
    reason: str = ""


class _Taken(NamedTuple):
    """An update that passed the gate, and what of the measurement went into it."""

    measurement: Measurement
    prediction: Prediction
    update: Update
    reason: str = ""


class Tracker(Localizer):
    """Starts from a two-stage fix, gates each frame, coasts when blocked, restarts if lost."""

    # While there is a track:
    _bank: Bank
    _belief: Belief  # its mixture
    _epoch: int

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        assumed, told = self._assumptions, config.localizer.acceleration_mps2
        self._dynamics = Dynamics(
            manoeuvres=Manoeuvres.unknown() if told is None else Manoeuvres.told(told),
            drift_wander=float(assumed.wander[DRIFT]),
            converter_wander=float(assumed.wander[CONVERTER]),
            anchors=assumed.anchors,
            drift_sign=assumed.drift_sign,
            wavelength_m=assumed.wavelength_m,
        )
        self._range_entries = [
            DIRECT_RANGE,
            *(panel_entries(n).range for n in range(len(assumed.sites))),
        ]
        freedoms = range(1, len(assumed.floors) + 1)
        limits = [0.0, *(chi_square_limit(n, _GATE_FALSE_ALARM) for n in freedoms)]
        self._gates = Gates(np.array(limits), _MAX_STD)
        self._takes_runs = not assumed.has_steady_errors

    def reset(self) -> None:
        """Forget the track."""
        super().reset()
        self._restart()

    def load_kernels(self) -> None:
        """Compile or load now what the first fix would otherwise wait for."""
        super().load_kernels()
        measurement, belief = self._example()
        bank = self._new_bank(belief)
        prediction = kalman.predict(bank, merged(bank), 1.0, self._dynamics)
        self._take(self._with_free_bias(prediction, measurement), measurement)
        frames = Frames.of([measurement], -1.0, len(self._assumptions.sites))
        take_run(bank, prediction.belief, frames, self._gates, self._dynamics)
        self._relative_std(belief)

    def update_each(self, measurements: Sequence[Measurement]) -> Iterator[Fix | None]:
        """`update` for each in turn. Those that are routine are taken together."""
        done = 0
        while done < len(measurements):
            fixes = self._take_run(measurements[done:])
            fixes = fixes or [self._check_and_update(measurements[done])]
            done += len(fixes)
            yield from fixes

    def _take_run(self, measurements: Sequence[Measurement]) -> list[Fix | None]:
        """The outcomes of the first few, if they are whole, in free space, and pass the gate."""
        if not (self._takes_runs and self._last and self._usual_lasting is None):
            return []
        routine, before = [], self._last.measurement
        for measurement in measurements:
            if not (
                measurement.status is Status.OK
                and measurement.lasting is None
                and measurement.time_s > before.time_s
                and (measurement.timebase.run, measurement.timebase.epoch)
                == (self._run, self._epoch)
                and len(measurement.values) == len(before.values)
            ):
                break
            routine.append(before := measurement)
        if not routine:
            return []
        frames = Frames.of(routine, self._last.measurement.time_s, len(self._assumptions.sites))
        self._bank, run = take_run(self._bank, self._belief, frames, self._gates, self._dynamics)
        fixes = []
        for measurement, (belief, test, std) in zip(routine, run.frames(), strict=False):
            self._belief, step = belief, Step(measurement, None, None, belief, test)
            fixes.append(self._conclude(measurement, self._judged(step, std)))
        return fixes

    def _restart(self) -> None:
        self._last: Step | None = None
        self._usual_lasting: Reals | None = None  # the lasting variances of recent frames
        self._start = TrackStart(self._assumptions, self._snapshots)
        self._rejected, self._mean_innovation, self._last_good_std = 0, 1.0, 0.0

    def _update(self, measurement: Measurement) -> Fix | None:
        last = self._last
        outcome = self._begin(measurement) if last is None else self._advance(last, measurement)
        return self._conclude(measurement, outcome)

    def _conclude(self, measurement: Measurement, outcome: Step | Fix) -> Fix | None:
        """A fix is due once in each interval, and whenever the track starts or is lost."""
        due, last = measurement.frame >= self._due_frame, self._last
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
        if step.measurement.lasting is not None and step.prior and step.status is Status.OK:
            covariance = belief.covariance.copy()
            covariance[POSITION, POSITION] += steady_covariance(
                step.measurement, belief.state, self._assumptions
            )
            belief = Belief(belief.state, covariance)
        return make_fix(
            step.status, step.measurement, belief, step.test, step.reason, self._assumptions
        )

    def _begin(self, measurement: Measurement) -> Step | Fix:
        if isinstance(found := self._start.offer(measurement), Fix):
            return found
        used, solution, reason = found
        doubt = 1.0 if measurement.lasting is None else _START_AMONG_ECHOES
        self._bank = self._new_bank(Belief(solution.state, doubt * solution.covariance))
        self._belief, self._epoch = merged(self._bank), measurement.timebase.epoch
        self._last_good_std = self._relative_std(solution.belief)
        return Step(used, None, None, self._belief, solution.test, reason=reason)

    def _new_bank(self, belief: Belief) -> Bank:
        modes, size = self._dynamics.manoeuvres, EXCESS + len(self._assumptions.sites)
        states = np.zeros((size, len(modes.priors)))
        covariances = np.zeros((size, size, len(modes.priors)))
        states[:STATE_SIZE] = belief.state[:, None]
        covariances[:STATE_SIZE, :STATE_SIZE] = belief.covariance[..., None]
        unknown = (kalman.FREE_EXCESS_WAVELENGTHS * self._assumptions.wavelength_m) ** 2
        for entry in range(ACCELERATION, size):
            covariances[entry, entry] = (
                modes.lasting_variances[entry - ACCELERATION] if entry < EXCESS else unknown
            )
        return Bank(states, covariances, modes.priors.copy())

    def _make_room_for_errors(self, count: int) -> None:
        """The first measurement that has lasting errors adds them to the state."""
        states, covariances, probabilities = self._bank
        if len(states) == EXCESS + len(self._assumptions.sites):
            covariances = np.pad(covariances, ((0, count), (0, count), (0, 0)))
            covariances[len(states) :, len(states) :] = np.eye(count)[..., None]
            self._bank = Bank(np.pad(states, ((0, count), (0, 0))), covariances, probabilities)
            self._belief = merged(self._bank)

    def _advance(self, last: Step, measurement: Measurement) -> Step | Fix:
        elapsed_s = measurement.time_s - last.measurement.time_s
        if not elapsed_s > 0:
            return refusal(measurement, Status.LOST, "time ran backward")
        measurement = self._with_usual_echoes(measurement)
        if Observation.lasts(measurement, self._assumptions):
            self._make_room_for_errors(2 * (len(measurement.values) + 1))
        prediction = kalman.predict(self._bank, self._belief, elapsed_s, self._dynamics)
        if not self._relative_std(prediction.belief) < _MAX_STD:
            return refusal(measurement, Status.LOST, "too uncertain to reach the next frame")
        whole, taken = measurement.status is Status.OK, None
        usable = whole or measurement.status in _PARTLY_SEEN
        if usable and measurement.timebase.epoch != self._epoch:
            prediction = self._with_free_bias(prediction, measurement)
            self._epoch = measurement.timebase.epoch

        if whole:
            taken = (
                self._take(prediction, measurement)
                or self._take(self._with_free_bias(prediction, measurement), measurement)
                or self._without_a_dissenter(prediction, measurement)
            )
            if taken and (
                not taken.reason or len(sights_in(taken.measurement, self._assumptions)) > 1
            ):
                return self._judged(self._step(taken), self._relative_std(taken.update.belief))
            self._rejected += 1
            if self._rejected >= _MAX_REJECTED:
                return refusal(measurement, Status.LOST, "the measurements left the track")
        elif usable:
            taken = self._take(prediction, measurement)

        unchanged = Update(prediction.bank, prediction.belief, 0.0, 0)
        coasted = self._step(taken or _Taken(measurement, prediction, unchanged))
        reason = (
            "the frame disagrees with the track" if whole else REASONS.get(measurement.status, "")
        )
        limit = max(_MAX_COASTING_STD, _MAX_COASTING_GROWTH * self._last_good_std)
        if not self._relative_std(coasted.posterior) < limit:
            return refusal(measurement, Status.LOST, f"coasted too long: {reason}")
        return coasted._replace(status=Status.COASTING, reason=reason)

    def _with_usual_echoes(self, measurement: Measurement) -> Measurement:
        """With lasting errors not far below those of recent frames, until those have faded."""
        usual = self._usual_lasting
        if measurement.lasting is None and usual is None:
            return measurement
        own = lasting_variances(measurement)
        self._usual_lasting = usual = (
            own if usual is None else usual + (own - usual) / _USUAL_FRAMES
        )
        faded = np.all(usual <= _FORGOTTEN_SHARE * measurement.covariance.diagonal())
        if measurement.lasting is None and faded:
            self._usual_lasting = None
            return measurement
        return among(measurement, usual)

    def _step(self, taken: _Taken) -> Step:
        measurement, prediction, (self._bank, self._belief, chi_square, freedom), reason = taken
        test = ResidualTest(chi_square, freedom)
        return Step(
            measurement,
            prediction.belief,
            prediction.forward,
            self._belief,
            test,
            Status.OK,
            reason,
        )

    def _judged(self, step: Step, relative_std: float) -> Step:
        self._rejected, self._last_good_std = 0, relative_std
        chi_square, freedom = step.test
        tail = 1.0 if step.measurement.lasting is None else _GATE_AMONG_ECHOES
        self._mean_innovation += (
            chi_square / freedom / tail - self._mean_innovation
        ) / _MEMORY_FRAMES
        if self._mean_innovation < _MAX_MEAN_INNOVATION:
            return step
        reason = "the frames keep disagreeing with the track: check the survey"
        return step._replace(status=Status.INCONSISTENT, reason=reason)

    def _take(self, prediction: Prediction, measurement: Measurement) -> _Taken | None:
        """The update from a measurement, if it passes the gate."""
        seen = Observation.of(measurement, self._assumptions)
        phases = np.array(carrier_phases(measurement, len(self._assumptions.sites)))
        update = kalman.update(prediction.bank, prediction.belief, seen, phases, self._dynamics)
        chi_square, freedom = update.chi_square, update.degrees_of_freedom
        tail = 1.0 if measurement.lasting is None else _GATE_AMONG_ECHOES
        if not (freedom and chi_square < tail * chi_square_limit(freedom, _GATE_FALSE_ALARM)):
            return None
        if tail > 1 and (excess := chi_square / freedom / _ORDINARY_INNOVATION) > 1:
            seen = seen._replace(noise=seen.noise * excess**2)
            update = kalman.update(prediction.bank, prediction.belief, seen, phases, self._dynamics)
        # With the distance in great doubt, the iterations can run away from the panel.
        if not (update.chi_square < math.inf and self._relative_std(update.belief) < _MAX_STD):
            return None
        return _Taken(measurement, prediction, update._replace(chi_square=chi_square))

    def _without_a_dissenter(
        self, prediction: Prediction, measurement: Measurement
    ) -> _Taken | None:
        """The update without the one line of sight that is clearly to blame."""
        tried = []
        for sight in sights_in(measurement, self._assumptions):
            if taken := self._take(
                prediction, without_sight(measurement, self._assumptions, sight)
            ):
                name = self._assumptions.sight_name(sight)
                reason = f"left out {name}, which disagrees with the track"
                tried.append(
                    (
                        taken.update.chi_square - taken.update.degrees_of_freedom,
                        taken._replace(reason=reason),
                    )
                )
        tried.sort(key=lambda entry: entry[0])
        clear = len(tried) == 1 or (tried and tried[1][0] - tried[0][0] > _DECISIVE_CHI_SQUARE)
        return tried[0][1] if clear else None

    def _with_free_bias(self, prediction: Prediction, measurement: Measurement) -> Prediction:
        """Let the clock bias jump to wherever this measurement puts it."""
        late_m = measurement.values - self._assumptions.observe(prediction.belief.state)[0]
        bank = copied(prediction.bank)
        jumps_m = (late_m[entry] for entry in self._range_entries if not math.isnan(late_m[entry]))
        free_entry(bank, BIAS, float(next(jumps_m, 0.0)), kalman.FREE_BIAS_M)
        return Prediction(bank, merged(bank), prediction.forward)

    def _relative_std(self, belief: Belief) -> float:
        return kalman.relative_std(belief, self._dynamics.anchors)
