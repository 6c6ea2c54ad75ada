"""The most likely track and site for many frames at once.

This is Gauss-Newton on the tracker's own model. Each frame is tied only to the next, so the normal
equations are block tridiagonal, and one Kalman pass forward and one Bryson-Frazier pass backward
solve them in linear time. In that form the site is just part of the state, and errors that do not
change at rest need no infinite weight.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.damping import Damping
from sdr_jpve.localization.error_model import persist
from sdr_jpve.localization.integrity import ResidualTest
from sdr_jpve.localization.measurement_model import PANEL_SHIFT, PANEL_TURN, linearize, panel_errors
from sdr_jpve.localization.motion_model import (
    ACCELERATION,
    MOTION_SIZE,
    RAMP,
    WALKS,
    add_process_noise,
    motion_transition,
)
from sdr_jpve.localization.observations import Observations
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.records import BIAS, CONVERTER, POSITION, STATE_SIZE, VELOCITY

_MAX_ITERATIONS = 12
_SETTLED_SHARE = 2e-3  # of the distance from the panel, as a step of any position or anchor
_SETTLED_STDS = 0.1
_LONGEST_STEP = 0.4  # of that distance
_MOTION = np.r_[POSITION, VELOCITY, ACCELERATION:RAMP]
# How little is known of a track's first state, and of an excess path when a new arc begins.
_UNKNOWN_STDS = np.array([10.0] * 3 + [10.0] * 3 + [100.0] * 3 + [5.0] * 3)
_FREE_EXCESS_M = 1.0


class Segment(NamedTuple):
    """F frames without a break. Faults have been left out, and outliers have more noise."""

    times_s: Reals  # (F,)
    seen: Observations  # whose excess paths have their whole wavelengths
    states: Reals  # (F, 13) to start from
    # Between each frame and the one before:
    intensities: Reals  # (F, 9) of the random walks of `motion_model.py`
    clock_jumps: Reals  # (F, 3) the standard deviation of a jump of bias, drift and converter
    slips: Mask  # (F, P) whether a new arc of carrier phase began

    @classmethod
    def single(cls, seen: Observations, state: Reals) -> "Segment":
        """One frame, and a state (9,) to start from."""
        start, panels = np.pad(state, (0, MOTION_SIZE - len(state)))[None], 0
        nothing = np.zeros((1, WALKS)), np.zeros((1, 3)), np.zeros((1, panels), bool)
        return cls(np.zeros(1), seen, start, *nothing)


class Smoothed(NamedTuple):
    """A segment's most likely states (F, 13), their covariances (F, 9, 9), and its test."""

    states: Reals
    covariances: Reals
    test: ResidualTest


class Batch(NamedTuple):
    """Each segment's track, and the belief about the site's entries (r,)."""

    tracks: list[Smoothed]
    site: Belief
    converged: bool


def solve_batch(
    segments: Sequence[Segment], assumptions: Assumptions, prior: Belief | None = None
) -> Batch:
    """`prior` is what is known of the site's entries, if that is more than the configuration says.

    Raises `numpy.linalg.LinAlgError` if the iterations break down.
    """
    rank = assumptions.site_root.shape[1]
    site = prior = prior or Belief(np.zeros(rank), np.eye(rank))
    about, references = prior.state, [segment.states for segment in segments]
    damping = Damping()
    for _ in range(_MAX_ITERATIONS):
        site, passes = prior, []
        for segment, reference in zip(segments, references, strict=True):
            passes.append(_Pass(segment, reference, about, assumptions))
            site = passes[-1].forward(site)
        tracks: list[Smoothed] = []
        adjoint = (np.zeros(rank), np.zeros((rank, rank)))
        for one in reversed(passes):
            track, adjoint = one.backward(*adjoint)
            tracks.insert(0, track)

        steps_m = np.vstack(
            [(new.states - old)[:, POSITION] for new, old in zip(tracks, references, strict=True)]
        )
        distance_m = min(assumptions.distance_m(track.states.mean(0)) for track in tracks)
        moved = max(
            np.abs(steps_m).max(), np.abs(assumptions.site_root @ (site.state - about)).max()
        )
        if not math.isfinite(moved):
            raise np.linalg.LinAlgError("the iterations ran away")
        stds_m = (
            np.concatenate([t.covariances[:, POSITION, POSITION].trace(0, 1, 2) for t in tracks])
            ** 0.5
        )
        settled = np.linalg.norm(steps_m, axis=1) < np.maximum(
            _SETTLED_SHARE * distance_m, _SETTLED_STDS * stds_m
        )
        if settled.all() and _site_has_settled(site, about, assumptions, distance_m):
            return Batch(tracks, site, True)
        share = damping.share(steps_m, _LONGEST_STEP * distance_m / (np.abs(steps_m).max() or 1.0))
        about = about + share * (site.state - about)
        references = [
            old + share * (new.states - old) for new, old in zip(tracks, references, strict=True)
        ]
    return Batch(tracks, site, False)


def _site_has_settled(
    site: Belief, about: Reals, assumptions: Assumptions, distance_m: float
) -> bool:
    """Whether each error's step was small, in itself or beside its standard deviation."""
    root = assumptions.site_root
    small = np.full(len(root), _SETTLED_SHARE * distance_m)
    for panel in range(len(assumptions.sites)):
        small[panel_errors(panel) + PANEL_TURN :][:3] = _SETTLED_SHARE
    stds = np.sqrt(abs(np.sum(root @ site.covariance * root, axis=1)))
    return bool(np.all(abs(root @ (site.state - about)) <= np.maximum(small, _SETTLED_STDS * stds)))


class _Filtered(NamedTuple):
    """What the backward pass needs of one frame."""

    transition: Reals  # the leading rows of the matrix that led here
    kept: Reals  # the diagonal of the rest
    jacobian: Reals  # (R, S)
    weighted: Reals  # (R, S + 1) the innovation's inverse covariance times [jacobian, innovation]
    gain: Reals  # (S, R)
    state: Reals  # (13,) after the frame
    covariance: Reals  # (13, S)


class _Pass:
    """One segment, linearized about a track (F, 13) and the site's entries (r,)."""

    def __init__(
        self, segment: Segment, track: Reals, site: Reals, assumptions: Assumptions
    ) -> None:
        self._segment, self._assumptions = segment, assumptions
        self._site = entries = assumptions.site_entries
        self._about = np.zeros((len(track), entries.stop + segment.seen.correlated.shape[2]))
        self._about[:, :MOTION_SIZE], self._about[:, entries] = track, site
        self._excess = slice(MOTION_SIZE, entries.start)
        phases = segment.seen.values[:, -len(assumptions.sites) :]
        self._follows_a_phase = (~np.isnan(phases)).sum(1) > segment.slips.sum(1)
        self._frames: list[_Filtered] = []
        self._chi_square, self._rows = 0.0, 0

    def forward(self, site: Belief) -> Belief:
        """Filter the frames, from what earlier segments have shown of the site."""
        seen, panels = self._segment.seen, len(self._assumptions.sites)
        # The state is carried as its difference from the one that it is linearized about.
        state, covariance = self._unknown(site)
        transition, kept, before = np.zeros((0, len(state))), np.ones(len(state)), None
        for n, about in enumerate(self._about):
            predicted, jacobian = linearize(about, seen.correlated[n], self._assumptions.geometry)
            excess = predicted[-panels:].copy(), jacobian[-panels:].copy()
            if before:
                state, covariance, transition, kept = self._predict(
                    n, state, covariance, before, excess
                )
            before = excess
            predicted[-panels:], jacobian[-panels:] = 0.0, 0.0
            jacobian[-panels:, self._excess] = np.eye(panels)
            rows = np.flatnonzero(~np.isnan(seen.values[n]))
            self._begin_arcs(n, state, covariance)

            jacobian = jacobian[rows]
            innovation = (seen.values[n] - predicted)[rows] - jacobian @ state
            cross = covariance @ jacobian.T
            inverse = np.linalg.inv(jacobian @ cross + seen.noise[n][rows][:, rows])
            gain, weighted = cross @ inverse, inverse @ np.column_stack([jacobian, innovation])
            state, covariance = state + gain @ innovation, covariance - gain @ cross.T
            covariance = (covariance + covariance.T) / 2
            self._chi_square += innovation @ weighted[:, -1]
            self._rows += len(rows)
            motion = state[:MOTION_SIZE].copy(), covariance[:MOTION_SIZE].copy()
            self._frames.append(_Filtered(transition, kept, jacobian, weighted, gain, *motion))
        own = self._site
        return Belief(self._about[0, own] + state[own], covariance[own, own])

    def backward(self, pull: Reals, stiffness: Reals) -> tuple[Smoothed, tuple[Reals, Reals]]:
        """Later frames move a filtered state by P `pull`, and take P `stiffness` P off its P.

        Those two come in for the site's entries from later segments, and go on to earlier ones.
        """
        own, (count, size) = self._site, self._about.shape
        pulls, stiffnesses = np.zeros(size), np.zeros((size, size))
        pulls[own], stiffnesses[own, own] = pull, stiffness
        states, covariances = (
            np.empty((count, MOTION_SIZE)),
            np.empty((count, STATE_SIZE, STATE_SIZE)),
        )
        while self._frames:
            frame, n = self._frames.pop(), len(self._frames)
            states[n] = self._about[n, :MOTION_SIZE] + frame.state + frame.covariance @ pulls
            rows = frame.covariance[:STATE_SIZE]
            covariances[n] = rows[:, :STATE_SIZE] - rows @ stiffnesses @ rows.T
            matrix = _matrix(frame.transition, frame.kept)
            seen, through = frame.jacobian @ matrix, matrix - frame.gain @ (frame.jacobian @ matrix)
            pulls = pulls @ through + frame.weighted[:, -1] @ seen
            stiffnesses = through.T @ stiffnesses @ through + seen.T @ (
                frame.weighted[:, :-1] @ matrix
            )
        # Each entry of the first state that the frames determine takes a degree of freedom.
        found = covariances[0].diagonal() / _UNKNOWN_STDS[:STATE_SIZE] ** 2 < 0.5
        found[CONVERTER] &= not self._assumptions.shared_reference
        test = ResidualTest(float(self._chi_square), self._rows - int(found.sum()))
        covariances = (covariances + covariances.swapaxes(1, 2)) / 2
        return Smoothed(states, covariances, test), (pulls[own], stiffnesses[own, own])

    def _unknown(self, site: Belief) -> tuple[Reals, Reals]:
        variances = np.ones(self._about.shape[1])
        variances[:RAMP], variances[RAMP] = (
            _UNKNOWN_STDS**2,
            self._assumptions.clocks[0].ramp_variance,
        )
        # A stated `acceleration_mps2` is white, and leaves no lasting acceleration.
        variances[ACCELERATION:RAMP] *= self._segment.intensities[:, :3].any()
        variances[CONVERTER] *= not self._assumptions.shared_reference
        state, covariance = np.zeros(len(variances)), np.diag(variances)
        state[self._site] = site.state - self._about[0, self._site]
        covariance[self._site, self._site] = site.covariance
        return state, covariance

    def _begin_arcs(self, n: int, state: Reals, covariance: Reals) -> None:
        """An excess path is free at its first phase, and after a slip."""
        measured_m = self._segment.seen.values[n, -len(self._assumptions.sites) :]
        for panel in np.flatnonzero(self._segment.slips[n]):
            entry = MOTION_SIZE + panel
            covariance[entry, entry] += _FREE_EXCESS_M**2
            state[entry] = measured_m[panel]

    def _predict(
        self,
        n: int,
        state: Reals,
        covariance: Reals,
        before: tuple[Reals, Reals],
        after: tuple[Reals, Reals],
    ) -> tuple[Reals, Reals, Reals, Reals]:
        """Move on to frame n. `before` and `after` are the geometric excess paths and Jacobians."""
        segment, old, new = self._segment, self._about[n - 1], self._about[n]
        elapsed_s, size = segment.times_s[n] - segment.times_s[n - 1], len(state)
        motion = np.zeros((MOTION_SIZE, size))
        motion[:, :MOTION_SIZE] = motion_transition(elapsed_s)
        defect = new[:MOTION_SIZE] - motion @ old
        defect[BIAS : CONVERTER + 1] *= segment.clock_jumps[n] == 0
        # A prior on the acceleration prefers a smaller track, and where the scale is weakly
        # measured it would get its way. So the acceleration counts relative to the distance.
        # Along the ray that holds only with carrier phase, since rates do not scale with the track.
        distance_m, by_distance = self._distance(old)
        scaling, outward = defect[_MOTION].reshape(3, 3), by_distance[POSITION]
        if not self._follows_a_phase[n]:
            scaling = scaling - np.outer(scaling @ outward, outward)
        motion[_MOTION] += np.outer(scaling, by_distance / distance_m)
        noise = np.zeros((MOTION_SIZE, MOTION_SIZE, 1))
        add_process_noise(noise, segment.intensities[n, :, None].copy(), elapsed_s)
        noise[[BIAS, BIAS + 1, CONVERTER], [BIAS, BIAS + 1, CONVERTER], 0] += (
            segment.clock_jumps[n] ** 2
        )

        # What moves the terminal moves the excess paths too.
        spread = np.vstack([np.eye(MOTION_SIZE), after[1][:, :MOTION_SIZE]])
        transition = spread @ motion
        transition[self._excess, self._site] += after[1][:, self._site]
        transition[self._excess] += np.eye(size)[self._excess] - before[1]
        moved_m = elapsed_s * math.hypot(*old[VELOCITY])
        of_errors, wander_m2 = persist(moved_m, distance_m, self._assumptions.correlation)
        kept = np.ones(size)
        kept[self._site.stop :] = of_errors[: size - self._site.stop]

        matrix, leading = _matrix(transition, kept), slice(len(transition))
        state, covariance = matrix @ state, matrix @ covariance @ matrix.T
        state[leading] -= spread @ defect
        state[self._excess] += after[0] - before[0]
        covariance[leading, leading] += spread @ noise[..., 0] @ spread.T
        renewed = 1 - kept**2
        renewed[self._excess] = wander_m2
        return state, covariance + np.diag(renewed), transition, kept

    def _distance(self, state: Reals) -> tuple[float, Reals]:
        """From the nearest panel, and its gradient (S,)."""
        offsets_m = [state[POSITION] - site.panel_m for site in self._assumptions.sites]
        distance_m, panel = min((math.hypot(*offset), n) for n, offset in enumerate(offsets_m))
        gradient, shift = np.zeros(len(state)), panel_errors(panel) + PANEL_SHIFT
        gradient[POSITION] = offsets_m[panel] / distance_m
        gradient[self._site] = -gradient[POSITION] @ self._assumptions.site_root[shift : shift + 3]
        return distance_m, gradient


def _matrix(leading_rows: Reals, diagonal: Reals) -> Reals:
    matrix = np.diag(diagonal)
    matrix[: len(leading_rows)] = leading_rows
    return matrix
