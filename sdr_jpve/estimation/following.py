"""Frames that come close together: each starts from the one before, and keeps what it can."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.echoes import Echoes
from sdr_jpve.estimation.integrity import Integrity
from sdr_jpve.estimation.report import Reporter
from sdr_jpve.estimation.sights import cells_apart
from sdr_jpve.estimation.solver.leakage import Leakage
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import DIRECT, Fit, Pilots
from sdr_jpve.estimation.starts.previous import (
    Previous,
    follows_closely,
    has_served,
    is_as_noisy,
    rescaled,
)
from sdr_jpve.estimation.steady_frames import SteadyRuns
from sdr_jpve.model.config import Config
from sdr_jpve.model.physics.ray import COSINE_X, UNCODED
from sdr_jpve.model.records import Measurement, PilotGrid, Status

# Every so often the search runs anyway; and sooner, if there is a line of sight to look for.
_SEARCH_S, _LEAST_FRAMES, _FRAMES_WHILE_BLOCKED = 1.0, 400, 20
_FOLLOWED = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH
# The noise and the fields are measured again this often, and an echo is sought.
_REFRESH_S, _LEAST_REFRESH_FRAMES, _MOST_REFRESH_FRAMES = 0.3, 16, 64
# Echoes turn no faster than their line of sight. While that has moved by less than this, they keep
# their shapes. The covariance rests on the fields, so it is kept for longer, unless a line of sight
# fades to this share.
_HELD_CELLS, _MOST_HELD_FRAMES = 0.1, 9
_KEPT_FRAMES, _KEPT_SHARE = 20, 0.6


class _Reported(NamedTuple):
    """The last frame whose covariance was worked out."""

    frame: Previous
    measurement: Measurement

    def describes(self, fit: Fit) -> bool:
        """Whether a later frame has the same noise, and lines of sight as strong."""
        before, rows = self.frame.fit, fit.rays.sights
        return (
            np.array_equal(fit.model.noise.symbol_weights, before.model.noise.symbol_weights)
            and np.array_equal(rows, before.rays.sights)
            and bool(np.all(fit.evidence[rows] > _KEPT_SHARE * before.evidence[rows]))
        )


class Follower:
    """Measures a frame from `previous`, or says that the search must."""

    def __init__(
        self,
        config: Config,
        solver: Solver,
        echoes: Echoes,
        leakage: Leakage,
        integrity: Integrity,
        reporter: Reporter,
    ) -> None:
        self._solver, self._echoes, self._leakage = solver, echoes, leakage
        self._integrity, self._reporter = integrity, reporter
        self._steady = SteadyRuns(solver, leakage, reporter.conversion)
        period_s = config.waveform.frame_period_s
        self._search_frames = max(round(_SEARCH_S / period_s), _LEAST_FRAMES)
        refresh_frames = max(round(_REFRESH_S / period_s), _LEAST_REFRESH_FRAMES)
        self._refresh_frames = min(refresh_frames, _MOST_REFRESH_FRAMES)
        self.restart(None)

    def restart(self, previous: Previous | None, measurement: Measurement | None = None) -> None:
        """Go on from a frame that was measured from nothing, or from none."""
        self.previous = previous
        self._is_steady = False
        self._last_in_full = previous  # whose echoes were not held
        self._reported = _Reported(previous, measurement) if previous and measurement else None

    def load_kernels(self, pilots: Pilots, fit: Fit) -> None:
        """Compile or load them, with any fit."""
        previous = Previous(pilots, fit, [Status.OK] * len(fit.rays.sights))
        previous.start(pilots, self._reporter.conversion)
        is_as_noisy(fit, fit)
        has_served(fit, fit, previous.good_rows[:0])
        self._steady.load_kernels(pilots, fit)

    def follow_steadily(self, grids: Sequence[PilotGrid]) -> list[Measurement]:
        """The quick way, in free space: as many of the first grids as need no looking after."""
        if not (self._is_steady and self.previous):
            return []
        count = self.previous.frames_followed
        undisturbed = min(-(count + 1) % self._refresh_frames, self._search_frames - count)
        run, self.previous = self._steady.follow(self.previous, islice(grids, undisturbed))
        return [self._reporter.plain(grid, *pair) for grid, pair in zip(grids, run, strict=False)]

    def follow(self, raw: Pilots) -> Measurement | None:
        """The measurement, or None if the previous frame does not serve as a start."""
        previous = self.previous
        if not (previous and self._may_follow(previous, raw.grid)):
            return None
        count, statuses = previous.frames_followed + 1, previous.statuses
        refreshing = count % self._refresh_frames == 0
        reported = self._reported
        if refreshing or not (previous.fit.model.has_field and previous.is_whole):
            reported = None
        held = bool(reported) and self._echoes_stand_still(previous)
        model = previous.start(raw, self._reporter.conversion)
        fit = self._solver.follow(raw, model, hold_echoes=held)
        if not is_as_noisy(fit, previous.fit):  # sync has changed the scale, or a ray has come
            fit, reported = self._solver.follow(raw, rescaled(model, first_noise(raw))), None
        elif reported and not reported.describes(fit):
            fit, reported = self._solver.follow(raw, fit.model) if held else fit, None
        one_step = partial(self._solver.follow, hold_echoes=held and bool(reported))
        pilots, fit = self._leakage.remove(raw, fit, one_step if fit.model.has_field else None)
        if not has_served(fit, previous.fit, previous.good_rows):
            return None
        if refreshing:
            fit = self._refreshed(pilots, fit, count // self._refresh_frames)
            if fit.model.has_field and not self._has_kept(statuses, pilots, fit):
                return None
        if np.isnan(fit.covariance.trace()):
            return None

        self.previous = Previous(raw, fit, statuses, count)
        self._is_steady = pilots is raw and self._reporter.is_plain(fit, statuses)
        if not (held and reported):
            self._last_in_full = self.previous
        if reported and (held or count - reported.frame.frames_followed < _KEPT_FRAMES):
            return self._reporter.measurement(pilots, fit, statuses, reported.measurement)
        self._reported = _Reported(self.previous, self._reporter.measurement(pilots, fit, statuses))
        return self._reported.measurement

    def _may_follow(self, previous: Previous, grid: PilotGrid) -> bool:
        most = self._search_frames if previous.is_whole else _FRAMES_WHILE_BLOCKED
        return (
            follows_closely(grid, previous.pilots.grid)
            and previous.frames_followed < most
            and all(status in _FOLLOWED for status in previous.statuses)
        )

    def _echoes_stand_still(self, previous: Previous) -> bool:
        """Whether they have hardly turned since their shapes were last fitted."""
        full = self._last_in_full
        if not full or previous.frames_followed - full.frames_followed >= _MOST_HELD_FRAMES:
            return False
        rows = previous.fit.rays.sights[DIRECT + 1 :]
        now, then = previous.fit.rays.shapes[rows], full.fit.rays.shapes[rows]
        now[:, :COSINE_X] = then[:, :COSINE_X]  # `moved_on` sees to those
        reach = self._solver.reach(previous.fit.rays.panels[rows])
        return bool(cells_apart(now, then, reach).max() < _HELD_CELLS)

    def _refreshed(self, pilots: Pilots, fit: Fit, turn: int) -> Fit:
        fit = self._echoes.reweigh(pilots, fit)
        if fit.model.has_field:
            fit = self._echoes.renew(pilots, self._echoes.refresh(pilots, fit, 1), turn)
        return self._echoes.with_element_errors(pilots, fit)

    def _has_kept(self, statuses: list[Status], pilots: Pilots, fit: Fit) -> bool:
        """Whether the same lines of sight are credible."""
        return all(
            self._integrity.is_credible(pilots, fit, kind) == (status is Status.OK)
            for kind, status in enumerate(statuses, UNCODED)
        )
