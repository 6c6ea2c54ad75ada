"""Where something was at known times, and between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Integers, Mask, Reals

_GAP_INTERVALS = 2.5  # one missing sample is no gap
_GAP_LIMITS_S = (0.1, 1.5)  # nor is a fast camera's flicker; but a slow log's every step may be
_SAME_TIME_S = 1e-6  # as finely as a float holds Unix time
_VELOCITY_REACH_S = 0.03  # either side; over less, a camera's jitter would pass for motion


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`positions_m` (N, 3) at increasing `times_s` (N,), on a clock of its own.

    Samples more than `max_gap_s` apart have a gap between them, in which nothing is known. By
    default that is 2.5 of the usual intervals, within 0.1 to 1.5 s. `description` says what a
    file was taken to hold.
    """

    times_s: Reals
    positions_m: Reals
    max_gap_s: float | None = None
    description: str = ""

    def __post_init__(self) -> None:
        times_s, positions_m = np.asarray(self.times_s, float), np.asarray(self.positions_m, float)
        if times_s.ndim != 1 or not len(times_s) or positions_m.shape != (len(times_s), 3):
            raise InputError("a trajectory needs times_s of shape (N,) and positions_m of (N, 3)")
        if not (np.isfinite(times_s).all() and np.isfinite(positions_m).all()):
            raise InputError("a trajectory's numbers must be finite; leave out the rows of a gap")
        if (np.diff(times_s) <= 0).any():
            raise InputError("a trajectory's times must increase")
        if self.max_gap_s is not None and not 0 < self.max_gap_s < np.inf:
            raise InputError(f"the longest gap to bridge must be above 0 s, not {self.max_gap_s}")
        object.__setattr__(self, "times_s", times_s)
        object.__setattr__(self, "positions_m", positions_m)

    @cached_property
    def bridged_s(self) -> float:
        """The longest interval that is interpolated."""
        usual_s = np.median(np.diff(self.times_s)) if len(self.times_s) > 1 else 0.0
        return self.max_gap_s or float(np.clip(_GAP_INTERVALS * usual_s, *_GAP_LIMITS_S))

    @cached_property
    def spans_s(self) -> Reals:
        """(S, 2) the first and last time of each stretch without a gap."""
        (before,) = np.nonzero(~self._joined)
        return np.column_stack(
            [self.times_s[np.r_[0, before + 1]], self.times_s[np.r_[before, -1]]]
        )

    @property
    def gaps_s(self) -> Reals:
        """(S - 1, 2) the times of the samples on either side of each gap."""
        return self.spans_s.ravel()[1:-1].reshape(-1, 2)

    def covers(self, time_s: float | Reals) -> Mask:
        """(...) whether the position is known then."""
        first_s, last_s = self._span_s(time_s)
        return np.asarray((first_s - _SAME_TIME_S <= time_s) & (time_s <= last_s + _SAME_TIME_S))

    def position_at(self, time_s: float | Reals) -> Reals:
        """(..., 3) by cubic Hermite interpolation; NaN in a gap and beyond the ends."""
        within_s = np.clip(time_s, *self._span_s(time_s))
        before = _last_at_or_before(self.times_s, within_s)
        after = np.minimum(before + 1, len(self.times_s) - 1)
        step_s = np.where(after > before, self.times_s[after] - self.times_s[before], 1.0)[
            ..., None
        ]
        share = (within_s - self.times_s[before])[..., None] / step_s
        chord_m = self.positions_m[after] - self.positions_m[before]
        leaving_m, arriving_m = (self._slopes_mps[n] * step_s - chord_m for n in (before, after))
        bend_m = (1 - share) * ((1 - share) * leaving_m - share * arriving_m)
        positions_m = self.positions_m[before] + share * (chord_m + bend_m)
        return np.where(self.covers(time_s)[..., None], positions_m, np.nan)

    def velocity_at(self, time_s: float | Reals) -> Reals:
        """(..., 3) the mean over 0.06 s, or what a span has of that; NaN where it is not known."""
        span_s = self._span_s(time_s)
        from_s, to_s = (np.clip(time_s + side * _VELOCITY_REACH_S, *span_s) for side in (-1, 1))
        elapsed_s = np.where(self.covers(time_s) & (to_s > from_s), to_s - from_s, np.nan)
        return np.asarray(
            (self.position_at(to_s) - self.position_at(from_s)) / elapsed_s[..., None]
        )

    @cached_property
    def _joined(self) -> Mask:
        """(N - 1,) whether each sample leads on to the next."""
        return np.diff(self.times_s) <= self.bridged_s + _SAME_TIME_S

    @cached_property
    def _slopes_mps(self) -> Reals:
        """(N, 3) from each sample's neighbours, but never from one across a gap."""
        slopes_mps = np.zeros_like(self.positions_m)
        for span in np.split(np.arange(len(self.times_s)), np.flatnonzero(~self._joined) + 1):
            if len(span) > 1:
                times_s = self.times_s[span] - self.times_s[span[0]]
                slopes_mps[span] = np.gradient(
                    self.positions_m[span], times_s, axis=0, edge_order=2 if len(span) > 2 else 1
                )
        return slopes_mps

    def _span_s(self, time_s: float | Reals) -> tuple[Reals, Reals]:
        """The ends of the last span that has begun by each time, or else of the first."""
        spans_s = self.spans_s[_last_at_or_before(self.spans_s[:, 0], time_s + _SAME_TIME_S)]
        return spans_s[..., 0], spans_s[..., 1]


def _last_at_or_before(times_s: Reals, time_s: float | Reals) -> Integers:
    return np.asarray(np.maximum(np.searchsorted(times_s, time_s, side="right") - 1, 0))
