"""The site from a walk, with or without a reference trajectory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sdr_jpve.commissioning.marks import set_positions
from sdr_jpve.commissioning.site_fit import SiteFit, fit_site
from sdr_jpve.commissioning.survey import mistakes
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.batch import Segment
from sdr_jpve.localization.tracking.smoother import Smoother
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, Measurement, Status
from sdr_jpve.model.trajectory import Trajectory
from sdr_jpve.model.trajectory.alignment import find_alignment

# Closer frames add cost but little information, as their errors are correlated.
_LEAST_INTERVAL_S = 0.01
_LEAST_FRAMES = 10  # of a track
_LEAST_TRACKED_SHARE = 0.5
_LEAST_SPAN_DEG = 10.0  # as some panel sees the walk
_FRAMES_OF_A_TRIAL = 250
# A reference trajectory's errors are correlated in time, so only one point in each such interval is
# used.
_REFERENCE_INTERVAL_S = 0.5
_OFFSET_ROUNDS, _OFFSET_STEP_S, _MOST_OFFSET_STEPS = 3, 0.03, 10
_NO_SCALE = (
    "the walk does not determine the site's scale. Use marks (--at) or a reference trajectory "
    "(--truth)"
)


class WalkFit(NamedTuple):
    """`fit` is of the `segments`. `time_offset_s` is the reference's clock less ours."""

    fit: SiteFit
    segments: list[Segment]
    time_offset_s: float | None = None

    @property
    def chi_square(self) -> float:
        """Of every frame; infinite if the fit broke down."""
        return sum(track.test.chi_square for track in self.fit.tracks) or math.inf

    @property
    def times_s(self) -> Reals:
        """(F,) of every frame."""
        return np.concatenate([segment.times_s for segment in self.segments])

    @property
    def positions_m(self) -> Reals:
        """(F, 3) the most likely track."""
        return np.vstack([track.states[:, POSITION] for track in self.fit.tracks])


class UselessWalk(InputError):
    """The walk shows nothing of the site."""


def tracking(config: Config) -> Config:
    """The configuration in `track` mode, which uses every frame."""
    snapshots = max(config.localizer.snapshots, 2)
    return config.updated(localizer={"mode": "track", "snapshots": snapshots})


def survey_walk(
    prior: Config, measurements: Sequence[Measurement], truth: Trajectory | None, error_m: float
) -> WalkFit:
    """Fit the site to a walk. `error_m` is the standard deviation of `truth` in each axis."""
    frames = measurements[:: math.ceil(_LEAST_INTERVAL_S / prior.waveform.frame_period_s - 1e-6)]
    if sum(m.status is Status.OK for m in frames) < _LEAST_FRAMES:
        raise UselessWalk(
            f"the walk determines nothing: fewer than {_LEAST_FRAMES} of its frames have the "
            "direct path and a panel's; `sdr-jpve doctor` may tell why"
        )
    among_echoes = 2 * sum(m.lasting is not None for m in frames) > len(frames)
    if truth is None and len(prior.panels) == 1 and among_echoes:
        # Its delay and bow then leave the scale free, and the most likely track is too small.
        raise UselessWalk(f"with one panel in multipath, {_NO_SCALE}")
    walk = _fit(prior, frames)
    if walk is None or (walk.fit.excess > 1 and not walk.fit.wanders):
        raise InputError(_why_not(prior, frames, tracked=walk is not None))
    if (span_deg := _span_deg(walk.positions_m, prior)) < _LEAST_SPAN_DEG:
        raise UselessWalk(
            f"the walk determines nothing: seen from the panels, the terminal stays within "
            f"{span_deg:.1f} degrees. Carry it all over the area"
        )
    if truth is not None:
        return _with_reference(walk, prior, truth, error_m)
    if walk.fit.wanders:
        raise UselessWalk(_NO_SCALE)
    return walk


def _fit(prior: Config, frames: Sequence[Measurement]) -> WalkFit | None:
    """Track the frames and fit the site, or return None if too few can be tracked."""
    assumptions = Assumptions.from_config(tracking(prior))
    smoother = Smoother(tracking(prior), assumptions, whole=True)
    for _ in smoother.update_each(frames):
        pass
    segments = [one for one in smoother.segments() if len(one.times_s) >= _LEAST_FRAMES]
    needed = _LEAST_TRACKED_SHARE * sum(m.status is Status.OK for m in frames)
    if not segments or sum(len(segment.times_s) for segment in segments) < needed:
        return None
    return WalkFit(fit_site(segments, assumptions), segments)


def _why_not(prior: Config, frames: Sequence[Measurement], tracked: bool) -> str:
    some = [m for m in frames if m.status is Status.OK][:_FRAMES_OF_A_TRIAL]

    def excess(config: Config) -> float:
        return walk.fit.excess if (walk := _fit(config, some)) else math.inf

    if excess(prior) > 1:
        for mistake in mistakes.of_the_site(prior):
            if excess(mistake.config) <= 1:
                return mistake.words
    trouble = "disagrees with the site" if tracked else "cannot be tracked"
    if not tracked and len(prior.panels) == 1:
        trouble += ", which with one panel may only be because its delay is not yet known"
    return (
        f"the walk {trouble}. Add marks, or check the positions and each panel's pose, and the "
        "order of its elements with `sdr-jpve doctor --at`. Or allow for a rougher tape with "
        "position_std_m and orientation_std_deg"
    )


def _span_deg(positions_m: Reals, config: Config) -> float:
    """Twice the angle from the mean direction that a twentieth of the frames exceed."""
    spans_rad = []
    for ris in config.panels:
        rays = positions_m - ris.position_m
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        spans_rad.append(2 * np.percentile(np.linalg.norm(rays - rays.mean(axis=0), axis=1), 95))
    return math.degrees(max(spans_rad))


def _with_reference(walk: WalkFit, prior: Config, truth: Trajectory, error_m: float) -> WalkFit:
    times_s, positions_m = walk.times_s, walk.positions_m
    if walk.fit.wanders:  # then the filter's track is the better one
        positions_m = np.vstack([segment.states[:, POSITION] for segment in walk.segments])
    if np.any(np.diff(times_s) <= 0):
        raise InputError("the transmitter restarted during the walk, so it has no one clock")
    first = find_alignment(times_s, positions_m, truth)
    walk = _at_the_best_offset(walk, prior, truth, first.time_offset_s, error_m)
    offset_s = walk.time_offset_s or 0.0
    true_m = truth.position_at(times_s + offset_s)
    # The walk's many frames would dilute the reference's few points in the test of the whole.
    if walk.fit.excess > 1 or _rms(walk.positions_m - true_m) > 3 * max(error_m, 0.01):
        true_m = truth.position_at(times_s + first.time_offset_s)
        turn_deg = math.degrees(Rotation.from_matrix(first.rotation).magnitude())
        raise InputError(
            f"the reference trajectory is {_rms(positions_m - true_m):.2f} m from the walk, "
            f"and {_rms(positions_m - first.apply(true_m)):.2f} m after a shift and a "
            f"turn of {turn_deg:.0f} degrees. It must be this walk's, in the site's frame: check "
            "--body, --unit and --up, or allow for a rougher one with --survey-error"
        )
    if "time_offset" in find_alignment(times_s, walk.positions_m, truth).undetermined:
        raise InputError(
            "the walk does not tell how the reference trajectory's clock is set: walk with turns "
            "and stops, and not the same way twice"
        )
    return walk


def _at_the_best_offset(
    walk: WalkFit, prior: Config, truth: Trajectory, offset_s: float, error_m: float
) -> WalkFit:
    """Refine the reference's clock offset by Newton's method on chi-square.

    The first offset is only rough, because it comes from a track in the uncorrected site.
    """
    walk = _pinned(walk, prior, truth, offset_s, error_m)
    for _ in range(_OFFSET_ROUNDS):
        if not walk.fit.tracks:
            break
        early, late = (
            _pinned(walk, prior, truth, offset_s + way * _OFFSET_STEP_S, error_m) for way in (-1, 1)
        )
        before, at, after = (one.chi_square for one in (early, walk, late))
        if not 0 < (curvature := before - 2 * at + after) < math.inf:
            break
        steps = np.clip((before - after) / curvature / 2, -_MOST_OFFSET_STEPS, _MOST_OFFSET_STEPS)
        offset_s += float(steps) * _OFFSET_STEP_S
        walk = _pinned(walk, prior, truth, offset_s, error_m)
        if abs(steps) < 2:
            break
    return walk


def _pinned(
    walk: WalkFit, prior: Config, truth: Trajectory, offset_s: float, error_m: float
) -> WalkFit:
    """The fit with the reference's positions as known ones."""
    segments = []
    for segment, track in zip(walk.segments, walk.fit.tracks, strict=True):
        known_m = np.full((len(segment.times_s), 3), np.nan)
        _, due = np.unique(segment.times_s // _REFERENCE_INTERVAL_S, return_index=True)
        known_m[due] = truth.position_at(segment.times_s[due] + offset_s)
        set_positions(segment.seen, known_m, error_m)
        segments.append(segment._replace(states=track.states))
    return WalkFit(fit_site(segments, Assumptions.from_config(tracking(prior))), segments, offset_s)


def _rms(offsets_m: Reals) -> float:
    return math.sqrt(np.nanmean(np.sum(offsets_m**2, axis=1)))
