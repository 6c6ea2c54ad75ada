"""`survey`: from sources to measurements, and from those to a calibrated configuration."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from sdr_jpve.commissioning.marks import Mark, NothingHeard, Station
from sdr_jpve.commissioning.survey.from_marks import fault_of, survey_marks
from sdr_jpve.commissioning.survey.from_walk import UselessWalk, survey_walk, tracking
from sdr_jpve.commissioning.survey.outlook import places_of
from sdr_jpve.commissioning.survey.prior import (
    TAPE_DEG,
    TAPE_M,
    afresh,
    unstated_errors,
    with_prior,
)
from sdr_jpve.commissioning.survey.result import Evidence, Survey
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import Health
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.model.records import Measurement
from sdr_jpve.model.trajectory import Trajectory
from sdr_jpve.pipeline import Receiver
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.protocol import GridSource, Source

_FEWEST_MARKS, _FEWEST_USABLE = 3, 2
LIVE_WALK_S = 30.0
_WALK = "the walk"

Recording = Source | GridSource | str | PathLike[str] | list[Measurement]
Progress = Callable[[str, float | None], None]


@one_blas_thread()
def survey(
    config: Config,
    marks: Sequence[tuple[ArrayLike, Recording]] = (),
    walk: Recording | None = None,
    truth: Trajectory | None = None,
    *,
    error_m: float = 0.01,
) -> Survey:
    """Find a site from marks, from a walk, or from both.

    A mark is a point (3,) and a recording of the terminal at rest there. A recording is a source,
    the name of one, or a list of its measurements. `truth` is the walk's reference trajectory, in
    the site's frame and on any clock. It and the points are good to `error_m` an axis.
    """
    check_request(config, len(marks), walk is not None, truth is not None, error_m)
    surveyor = Surveyor(config, error_m)

    def opened(recording: Recording) -> Source | GridSource | list[Measurement]:
        return (
            open_source(recording, config) if isinstance(recording, str | PathLike) else recording
        )

    for number, (point, recording) in enumerate(marks, 1):
        surveyor.add_mark(f"mark {number}", point, opened(recording))
    if walk is not None:
        surveyor.add_walk(opened(walk))
    return surveyor.solve(truth)


def check_request(config: Config, marks: int, walk: bool, truth: bool, error_m: float) -> None:
    """Refuse what cannot work, before anything is read."""
    if not walk and marks < _FEWEST_MARKS:
        raise InputError(f"a survey needs {_FEWEST_MARKS} or more marks (--at), or a walk (--from)")
    if truth and not walk:
        raise InputError("a reference trajectory (--truth) needs its walk (--from)")
    if walk and config.stepped:
        raise InputError("stepped panels need the terminal at rest: give marks (--at), not a walk")
    if not 0 < error_m <= 100:
        raise InputError(f"--survey-error must be above 0 and at most 100 metres, not {error_m}")


class Surveyor:
    """Give it each recording in turn, and then `solve`. It closes the sources.

    `progress` is told what is being done, and the share of that which is done, if known.
    """

    def __init__(self, config: Config, error_m: float, progress: Progress | None = None) -> None:
        self._given, self._config, self._error_m = config, afresh(config), error_m
        self._progress = progress or (lambda *_: None)
        self._marks: list[Mark] = []
        self._walk: list[Measurement] | None = None
        self._left_out: dict[str, str] = {}

    def add_mark(
        self, name: str, point: ArrayLike, source: Source | GridSource | list[Measurement]
    ) -> None:
        """Measure a mark. It is left out if it gives no measurement or the terminal moves."""
        point_m, config = np.asarray(point, float), self._config
        if point_m.shape != (3,) or not np.isfinite(point_m).all():
            raise InputError(f"{name}: give three numbers, in metres")
        self._progress(f"Measuring {name}", None)
        try:
            if isinstance(source, list):
                mark = Mark(name, point_m, source)
            else:
                with closing(source):
                    mark = Station.listen(name, point_m, config, source).measure(config)
        except NothingHeard as error:
            self._left_out[name] = error.reason
            return
        if fault := fault_of(mark, config):
            self._left_out[name] = fault
        else:
            self._marks.append(mark)

    def add_walk(
        self, source: Source | GridSource | list[Measurement], duration_s: float | None = None
    ) -> None:
        """Measure a walk: the whole of a recording, or by default half a minute of a radio."""
        if isinstance(source, list):
            self._walk = source
            return
        if duration_s is None and not isinstance(source, GridSource) and not source.can_wait:
            duration_s = LIVE_WALK_S
        self._walk, config = [], tracking(with_prior(self._config))
        samples = duration_s and duration_s * config.radio.sample_rate_hz
        with Receiver(config, source, duration_s=duration_s) as receiver:
            for event in receiver:
                if isinstance(event, Measurement):
                    self._walk.append(event)
                elif isinstance(event, Health):
                    total = samples or event.total_samples
                    self._progress("Measuring the walk", event.samples / total if total else None)

    def solve(self, truth: Trajectory | None = None) -> Survey:
        """The marks correct the tape, and the walk corrects what they leave."""
        self._progress("Solving", None)
        left_out, notes, marks = dict(self._left_out), self._notes(), self._marks
        prior = found = with_prior(self._config)
        places, track_m, offset_s = [], np.zeros((0, 3)), None
        if self._walk is None:
            _require_marks(marks, left_out)
        if marks:
            prior, fit, marks = survey_marks(self._config, marks, self._error_m)
            left_out |= {
                m.name: "it disagrees with the rest" for m in self._marks if m not in marks
            }
            found, assumptions = fit.corrected(prior), Assumptions.from_config(prior)
            used = assumptions.position_entries
            segments = [mark.segment(assumptions, self._error_m, used) for mark in marks]
            places += places_of(segments, fit.tracks, assumptions)
            notes.append(f"Marks used: {len(marks)}; {fit.test}.")
        if self._walk is not None:
            try:
                walk = survey_walk(found, self._walk, truth, self._error_m)
            except UselessWalk as error:
                if len(marks) < _FEWEST_USABLE:
                    raise
                left_out[_WALK] = str(error)
            else:
                places += places_of(walk.segments, walk.fit.tracks, Assumptions.from_config(found))
                found, track_m = walk.fit.corrected(found), walk.positions_m
                offset_s = walk.time_offset_s
                notes.append(f"Frames of the walk used: {len(track_m)} of {len(self._walk)}.")
        if offset_s is not None:
            notes.append(f"The reference trajectory's clock is {offset_s:+.3f} s ahead.")
        elif not marks:
            notes.append(
                "A walk gives the site's shape. Where the whole stands is only as good as the "
                "tape, and the fixes say so."
            )
        names = [mark.name for mark in marks]
        config = found.updated(localizer={"height_m": self._config.localizer.height_m})
        evidence = Evidence(prior, places, names, track_m, self._error_m)
        return Survey(config, left_out, notes, offset_s, evidence)

    def _notes(self) -> list[str]:
        notes = ["The earlier survey was set aside."] * (self._given.calibration is not None)
        if keys := unstated_errors(self._config):
            notes.append(
                f"No error is stated in {', '.join(keys)}, so a tape's were assumed: "
                f"{TAPE_M:g} m and {TAPE_DEG:g} degrees."
            )
        return notes


def _require_marks(marks: Sequence[Mark], left_out: Mapping[str, str]) -> None:
    if len(marks) < _FEWEST_USABLE:
        causes = "".join(f"\n  {name}: {why}" for name, why in left_out.items())
        raise InputError(
            f"too few marks can be used. Check that the site is in metres, and these:{causes}"
        )
