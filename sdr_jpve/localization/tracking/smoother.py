"""The tracker, followed by the batch solver, so that each fix also rests on later frames."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.batch import Segment, solve_batch
from sdr_jpve.localization.motion_model import ACCELERATION_LASTS_S, MOTION_SIZE, Modes
from sdr_jpve.localization.observations import Observations
from sdr_jpve.localization.tracking.track import Step
from sdr_jpve.localization.tracking.tracker import Tracker
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.records import Fix

# A fix is given once this much has followed it, in time or in frames.
_LAG_S, _LAG_FRAMES = 5.0, 500


class _Held(NamedTuple):
    """A step without its large covariance, and what the filter decided in it."""

    step: Step
    site: Belief | None  # kept only where a later solve may begin
    probabilities: Reals
    outliers: Reals | float
    excess_paths_m: Reals | float
    slips: Mask | bool
    clock_jumps: Reals


class Smoother(Tracker):
    """Fixes come between one and two lags late, or with `whole` at the end, from `flush`."""

    def __init__(
        self, config: Config, assumptions: Assumptions | None = None, whole: bool = False
    ) -> None:
        super().__init__(config, assumptions)
        frames = min(round(_LAG_S / config.waveform.frame_period_s), _LAG_FRAMES)
        self._lag = math.inf if whole else max(frames, 2 * self._snapshots)

    def reset(self) -> None:
        """Forget every measurement, and the fixes that were still to come."""
        super().reset()
        self._history: list[tuple[_Held | Fix, bool]] = []  # and whether a fix is still due
        self._given = 0  # of those, which only give the later ones their context
        self._ready: deque[Fix] = deque()

    def flush(self) -> list[Fix]:
        """Every fix that has not been given yet, in order."""
        self._release(len(self._history))
        fixes, self._ready = list(self._ready), deque()
        return fixes

    def segments(self) -> list[Segment]:
        """Each unbroken track among the frames that are held."""
        return [self._segment([held for _, held in track]) for track in self._tracks()]

    def _report(self, outcome: Step | Fix, due: bool) -> Fix | None:
        self._history.append((self._held(outcome) if isinstance(outcome, Step) else outcome, due))
        if len(self._history) - self._given >= 2 * self._lag:
            self._release(len(self._history) - int(self._lag))
        return self._ready.popleft() if self._ready else None

    def _held(self, step: Step) -> _Held:
        (state, covariance), run, n = step.belief, step.run, step.place
        motion, own = slice(MOTION_SIZE), self._assumptions.site_entries
        small = Belief(state[motion].copy(), covariance[motion, motion].copy())
        step, jumps = step._replace(belief=small, run=None), step.clock_jumps
        if run is None or jumps is None:
            return _Held(step, None, self._dynamics.modes.priors, 0.0, np.nan, False, np.zeros(3))
        site = Belief(state[own].copy(), covariance[own, own].copy())
        decided = run.probabilities, run.outliers, run.excess_paths_m, run.slips, jumps
        return _Held(step, site, *(part[n].copy() for part in decided))

    def _release(self, count: int) -> None:
        """Smooth all that is held, each track by itself, and give the fixes of the oldest."""
        outcomes = [own if isinstance(own, Fix) else own.step for own, _ in self._history]
        for track in self._tracks():
            indexes, held = zip(*track, strict=True)
            if indexes[-1] >= self._given and indexes[0] < count:
                with suppress(np.linalg.LinAlgError):  # then the filter's beliefs stand
                    batch = solve_batch([self._segment(held)], self._assumptions, held[0].site)
                    beliefs = map(Belief, *batch.tracks[0][:2]) if batch.converged else ()
                    for index, own, belief in zip(indexes, held, beliefs, strict=False):
                        outcomes[index] = own.step._replace(belief=belief)
        for (_, due), outcome in zip(
            self._history[self._given : count], outcomes[self._given :], strict=False
        ):
            if due:
                self._ready.append(outcome if isinstance(outcome, Fix) else self._fix(outcome))
        self._given = int(min(count, self._lag))
        del self._history[: count - self._given]

    def _tracks(self) -> Iterator[list[tuple[int, _Held]]]:
        track: list[tuple[int, _Held]] = []
        for index, (own, _) in enumerate(self._history):
            if track and (isinstance(own, Fix) or own.site is None):
                yield track
                track = []
            if not isinstance(own, Fix):
                track.append((index, own))
        if track:
            yield track

    def _segment(self, held: Sequence[_Held]) -> Segment:
        panels, modes = len(self._assumptions.sites), self._dynamics.modes
        seen = Observations.of([own.step.measurement for own in held], self._assumptions)
        slips = np.zeros((len(held), panels), bool)
        for n, own in enumerate(held):
            seen.values[n, -panels:], slips[n] = own.excess_paths_m, own.slips
            seen.noise[n].flat[:: seen.noise.shape[1] + 1] += own.outliers
        has_phase = ~np.isnan(seen.values[:, -panels:])
        slips |= has_phase & (has_phase.cumsum(0) == 1)
        times_s = np.array([own.step.measurement.time_s for own in held])
        probabilities = _in_hindsight(np.array([own.probabilities for own in held]), times_s, modes)
        intensities = probabilities @ modes.intensities.T
        intensities[:, :3] *= (
            1 + modes.changes_per_s * ACCELERATION_LASTS_S
        )  # for new accelerations
        states = np.array([own.step.belief.state for own in held])
        jumps = np.array([own.clock_jumps for own in held])
        return Segment(times_s, seen, states, intensities, jumps, slips)


def _in_hindsight(filtered: Reals, times_s: Reals, modes: Modes) -> Reals:
    """The modes' probabilities (F, M) given the later frames too, by Kim's backward recursion."""
    smoothed = filtered.copy()
    for n in reversed(range(len(filtered) - 1)):
        changed = -math.expm1(-modes.changes_per_s * (times_s[n + 1] - times_s[n]))
        odds = smoothed[n + 1] / ((1 - changed) * filtered[n] + changed * modes.priors)
        smoothed[n] *= (1 - changed) * odds + changed * modes.priors @ odds
    return smoothed
