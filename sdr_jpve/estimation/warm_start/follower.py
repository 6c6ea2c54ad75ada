"""Measures a frame from the previous fit, and decides what to keep, refit or search for anew."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.measurement.reporter import Reporter
from sdr_jpve.estimation.multipath.selection import MultipathModel
from sdr_jpve.estimation.solver.leakage import Leakage
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Fit, Pilots
from sdr_jpve.estimation.validation.validator import Validator
from sdr_jpve.estimation.warm_start.prediction import (
    Previous,
    follows_closely,
    has_served,
    is_as_noisy,
    rescaled,
)
from sdr_jpve.estimation.warm_start.reuse import Hold, has_faded, has_leapt, has_turned
from sdr_jpve.estimation.warm_start.runs import LONGEST_RUN, SteadyRuns
from sdr_jpve.model.config import Config
from sdr_jpve.model.physics.ray import UNCODED
from sdr_jpve.model.records import Measurement, PilotGrid, Status

# Every so often the search runs anyway; and sooner, if there is a line of sight to look for.
_SEARCH_S, _LEAST_FRAMES, _FRAMES_WHILE_BLOCKED = 1.0, 400, 20
# A person's shadow passes quickly, so the pause is at most this share of the blockage so far.
_PAUSE_SHARE = 0.2
_FOLLOWED = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH
# The noise and the DMCs are measured again this often, and an echo is sought.
_REFRESH_S, _LEAST_REFRESH_FRAMES, _MOST_REFRESH_FRAMES = 0.3, 16, 64
_MOST_HELD_FRAMES, _KEPT_FRAMES = 9, 20  # of the echoes' shapes, and of the covariance
_MOST_LEAPS = 2


class _Effort(Enum):
    """What is worked out anew for a frame, beyond the lines of sight and the echoes' gains."""

    NOTHING = auto()
    SHAPES = auto()
    COVARIANCE = auto()  # and the shapes


class _Kept(NamedTuple):
    """The last frames for which the echoes' shapes, and the covariance, were worked out."""

    fitted: Previous
    reported: Previous
    measurement: Measurement  # of `reported`

    @property
    def hold(self) -> Hold:
        """What later frames are held to."""
        return Hold.of(self.fitted.fit, self.reported.fit)

    def describes(self, fit: Fit) -> bool:
        """Whether a later frame has the same noise, and lines of sight as strong."""
        before = self.reported.fit
        return (
            np.array_equal(fit.model.noise.symbol_weights, before.model.noise.symbol_weights)
            and np.array_equal(fit.rays.sights, before.rays.sights)
            and not has_faded(fit.rays, fit.evidence, self.hold)
        )


class WarmStart:
    """Measures a frame from `previous`, or says that the search must."""

    def __init__(
        self,
        config: Config,
        solver: Solver,
        multipath: MultipathModel,
        leakage: Leakage,
        validator: Validator,
        reporter: Reporter,
    ) -> None:
        self._solver, self._multipath, self._leakage = solver, multipath, leakage
        self._validator, self._reporter = validator, reporter
        self._steady = SteadyRuns(solver, leakage, reporter.conversion)
        self._period_s = period_s = config.waveform.frame_period_s
        self.search_frames = max(round(_SEARCH_S / period_s), _LEAST_FRAMES)
        refresh_frames = max(round(_REFRESH_S / period_s), _LEAST_REFRESH_FRAMES)
        self._refresh_frames = min(refresh_frames, _MOST_REFRESH_FRAMES)
        self.previous: Previous | None = None
        self._changed_s = 0.0  # when a line of sight last came or went
        self.restart(None)

    def restart(self, previous: Previous | None, measurement: Measurement | None = None) -> None:
        """Go on from a frame that was measured from nothing, or from none."""
        if previous and not (self.previous and self.previous.statuses == previous.statuses):
            self._changed_s = previous.pilots.grid.time_s
        self.previous = previous
        self._is_steady = False
        self._kept = _Kept(previous, previous, measurement) if previous and measurement else None

    def load_kernels(self, pilots: Pilots, fit: Fit) -> None:
        """Compile or load the kernels. Any fit will do."""
        previous = Previous(pilots, fit, [Status.OK] * len(fit.rays.sights))
        previous.start(pilots, self._reporter.conversion)
        is_as_noisy(fit, fit)
        has_served(fit, fit, previous.good_rows[:0])
        has_turned(fit.rays, Hold.none(), self._solver.rules(pilots).reach)
        has_leapt(fit.rays, fit.rays, self._solver.rules(pilots).reach)
        has_faded(fit.rays, fit.evidence, Hold.none())
        self._steady.load_kernels(pilots, fit)

    def follow_steadily(self, grids: Sequence[PilotGrid]) -> list[Measurement]:
        """Measure the leading uneventful grids in one compiled run. There may be none."""
        previous, kept = self.previous, self._kept
        if not (self._is_steady and previous and kept):
            return []
        count, model = previous.frames_followed, previous.fit.model
        undisturbed = min(-(count + 1) % self._refresh_frames, self.search_frames - count)
        if model.has_dmc:
            undisturbed = min(undisturbed, kept.fitted.frames_followed + _MOST_HELD_FRAMES - count)
        offered = list(islice(grids, min(undisturbed, LONGEST_RUN)))
        hold = kept.hold if model.has_dmc else Hold.none()
        if not (followed := self._steady.follow(previous, hold, offered)):
            self._is_steady = not offered
            return []
        run, self.previous = followed
        self._is_steady = len(run.values) == len(offered)  # else the next frame has had its try
        if not model.has_dmc:
            return self._reporter.plain(offered, run)
        return list(map(partial(self._reporter.like, kept.measurement, model), offered, run.each()))

    def follow(self, raw: Pilots) -> Measurement | None:
        """The measurement, or None if the previous frame does not serve as a start."""
        previous = self.previous
        if not (previous and self._may_follow(previous, raw.grid)):
            return None
        raw = raw._replace(squint=previous.pilots.squint)
        count, statuses = previous.frames_followed + 1, previous.statuses
        refreshing = count % self._refresh_frames == 0
        effort = _Effort.COVARIANCE if refreshing else self._least_effort(previous, raw)
        if not (found := self._fit(raw, previous, effort)):
            return None
        fit, effort = found
        one_step = partial(self._solver.follow, hold_echoes=effort is _Effort.NOTHING)
        pilots, fit = self._leakage.remove(raw, fit, one_step if fit.model.has_dmc else None)
        if not has_served(fit, previous.fit, previous.good_rows):
            return None
        if refreshing:
            fit = self._refreshed(pilots, fit, count // self._refresh_frames)
            if fit.model.has_dmc and not self._has_kept(statuses, pilots, fit):
                return None
        if np.isnan(fit.covariance.trace()):
            return None

        self._is_steady = pilots is raw and self._reporter.is_routine(fit, statuses)
        return self._report(pilots, Previous(raw, fit, statuses, count), effort)

    def _fit(self, raw: Pilots, previous: Previous, effort: _Effort) -> tuple[Fit, _Effort] | None:
        """The fit and the effort that it needed in the end. None if its rays do not settle."""
        solver, model = self._solver, previous.start(raw, self._reporter.conversion)
        fit = solver.follow(raw, model, effort is _Effort.NOTHING)
        if not is_as_noisy(fit, previous.fit):  # sync has changed the scale, or a ray has come
            fit, effort = solver.follow(raw, rescaled(model, first_noise(raw))), _Effort.COVARIANCE
        elif effort is not _Effort.COVARIANCE and self._kept and not self._kept.describes(fit):
            if effort is _Effort.NOTHING:
                model, fit = fit.model, solver.follow(raw, fit.model)
            effort = _Effort.COVARIANCE
        leaps = 0
        while model.has_dmc and has_leapt(fit.rays, model.rays, solver.rules(raw).reach):
            if (leaps := leaps + 1) > _MOST_LEAPS:
                return None
            model, fit, effort = fit.model, solver.follow(raw, fit.model), _Effort.COVARIANCE
        return fit, effort

    def _report(self, pilots: Pilots, frame: Previous, effort: _Effort) -> Measurement:
        self.previous, kept = frame, self._kept
        if effort is _Effort.COVARIANCE or not kept:
            measurement = self._reporter.measurement(pilots, frame.fit, frame.statuses)
            self._kept = _Kept(frame, frame, measurement)
            return measurement
        if effort is _Effort.SHAPES:
            self._kept = kept._replace(fitted=frame)
        return self._reporter.measurement(pilots, frame.fit, frame.statuses, kept.measurement)

    def _may_follow(self, previous: Previous, grid: PilotGrid) -> bool:
        most: float = self.search_frames
        if not previous.is_whole:
            blocked_frames = (grid.time_s - self._changed_s) / self._period_s
            most = min(_PAUSE_SHARE * blocked_frames - 1, _FRAMES_WHILE_BLOCKED)
        return (
            follows_closely(grid, previous.pilots.grid)
            and previous.frames_followed < most
            and all(status in _FOLLOWED for status in previous.statuses)
        )

    def _least_effort(self, previous: Previous, raw: Pilots) -> _Effort:
        """For the next frame, if it turns out much like the last."""
        kept, count = self._kept, previous.frames_followed
        if not (kept and previous.fit.model.has_dmc and previous.is_whole):
            return _Effort.COVARIANCE
        turned = has_turned(previous.fit.rays, kept.hold, self._solver.rules(raw).reach)
        if not turned and count < kept.fitted.frames_followed + _MOST_HELD_FRAMES:
            return _Effort.NOTHING
        stale = count + 1 >= kept.reported.frames_followed + _KEPT_FRAMES
        return _Effort.COVARIANCE if stale else _Effort.SHAPES

    def _refreshed(self, pilots: Pilots, fit: Fit, turn: int) -> Fit:
        fit = self._multipath.reweigh(pilots, fit)
        if fit.model.has_dmc:
            fit = self._multipath.renew(pilots, self._multipath.refresh(pilots, fit, 1), turn)
        return self._multipath.with_element_errors(pilots, fit)

    def _has_kept(self, statuses: list[Status], pilots: Pilots, fit: Fit) -> bool:
        """Whether the same lines of sight are credible."""
        return all(
            self._validator.is_credible(pilots, fit, kind) == (status is Status.OK)
            for kind, status in enumerate(statuses, UNCODED)
        )
