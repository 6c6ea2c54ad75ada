"""A measurement's errors, and how long they last.

Noise is new in every frame. The error that echoes cause is not: it changes only as the terminal
moves. Most of it goes with the echoes' phases, within a wavelength. The rest is as steady as the
room's geometry and the panel's elements. Between snapshots a distance d apart, its correlation is

    FAST_SHARE exp(-2 pi d / wavelength) + SLOW_SHARE exp(-d / (4 distances from the panel))

What those two leave is new in every frame, as noise decides which echoes are fitted.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, inner_kernel
from sdr_jpve.model.numerics.linear import factor_in_place, solve_factored
from sdr_jpve.model.records import BIAS, POSITION, VELOCITY, Measurement

FAST_SHARE, SLOW_SHARE = 0.5, 0.4
FAST_WAVELENGTHS, SLOW_DISTANCES = 1 / math.tau, 4.0
_STEADY_OF_SLOW, _LEAST_OF_USUAL = 0.15, 0.5
_PLACING, _HEIGHT_SLOPES = [0, 1, 2, BIAS], np.eye(4)[2]  # what one frame shows of the state
_FRESH_HEIGHT_SHARE = 0.05  # a cart bobs, but most of the height's error is the tape's
_MOVING_CHI_SQUARE = 12.0  # of a velocity against zero, on three degrees of freedom
# Echoes are few and discrete, so their errors follow Student's t, with about this many degrees.
TAIL_DEGREES = 6.0
_LEAST_SCALE = 0.75  # snapshots that agree closely may still share an error


class Observation(NamedTuple):
    """A measurement's N values, then the known height or NaN. Each matrix is (N + 1, N + 1).

    Its error is noise + `fast` a + `slow` b, where a and b have unit variance and last. Both of
    those matrices are empty if nothing lasts.
    """

    values: Reals
    noise: Reals  # a covariance
    fast: Reals
    slow: Reals

    @classmethod
    def of(cls, measurement: Measurement, assumptions: Assumptions) -> "Observation":
        """With the floors, which count both as noise and as errors that stay."""
        height_m, floors = assumptions.height_m, assumptions.floors
        variance = 0.0 if height_m is None else assumptions.height_std_m**2
        fresh = fresh_observation(
            measurement.values,
            measurement.covariance,
            floors,
            math.nan if height_m is None else height_m,
            _FRESH_HEIGHT_SHARE * variance,
        )
        if not cls.lasts(measurement, assumptions):
            return fresh
        lasting = np.zeros_like(fresh.noise)
        if measurement.lasting is not None:
            lasting[:-1, :-1] = measurement.lasting
        return _with_lasting(fresh, lasting, floors, (1 - _FRESH_HEIGHT_SHARE) * variance)

    @staticmethod
    def lasts(measurement: Measurement, assumptions: Assumptions) -> bool:
        """Whether any of its errors will last."""
        return measurement.lasting is not None or assumptions.has_steady_errors

    @property
    def covariance(self) -> Reals:
        """Of the whole error."""
        lasting = self.fast @ self.fast.T + self.slow @ self.slow.T if len(self.fast) else 0.0
        return np.asarray(self.noise + lasting)


@brief_kernel
def fresh_observation(
    values: Reals, covariance: Reals, floors: Reals, height_m: float, height_variance: float
) -> Observation:
    """With errors that are all new in every frame."""
    size = len(values)
    longer, noise = np.empty(size + 1), np.zeros((size + 1, size + 1))
    for i in range(size):
        longer[i] = values[i]
        for j in range(size):
            noise[i, j] = covariance[i, j] + (floors[i] if i == j else 0.0)
    longer[size], noise[size, size] = height_m, height_variance
    return Observation(longer, noise, np.zeros((0, 0)), np.zeros((0, 0)))


@brief_kernel
def _with_lasting(
    fresh: Observation, lasting: Reals, floors: Reals, height_variance: float
) -> Observation:
    """Move the part that lasts out of the noise. The floors and the height's error are slow."""
    size = len(lasting)
    fast, slow = np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            fast[i, j], slow[i, j] = FAST_SHARE * lasting[i, j], SLOW_SHARE * lasting[i, j]
            fresh.noise[i, j] -= fast[i, j] + slow[i, j]
        slow[i, i] += floors[i] if i < len(floors) else height_variance
    return Observation(fresh.values, fresh.noise, _root(fast), _root(slow))


@inner_kernel
def _root(covariance: Reals) -> Reals:
    """The root that keeps each entry's error nearest to one unit error, frame after frame."""
    size = len(covariance)
    stds, correlations = np.empty(size), np.empty((size, size))
    for i in range(size):
        stds[i] = math.sqrt(covariance[i, i])
        for j in range(i + 1):
            correlations[i, j] = covariance[i, j] / (stds[i] * stds[j] + 1e-300)
            correlations[j, i] = correlations[i, j]
    shares, axes = np.linalg.eigh(correlations)
    root = np.zeros((size, size))
    for n, share in enumerate(shares):
        for i in range(size):
            along = stds[i] * axes[i, n] * math.sqrt(max(share, 0.0))
            for j in range(size):
                root[i, j] += along * axes[j, n]
    return root


@brief_kernel
def proven_speed_mps(state: Reals, covariance: Reals) -> float:
    """The speed, less what its own error could fake: at rest, nothing must seem to change."""
    velocity, factor = state[VELOCITY], covariance[VELOCITY, VELOCITY].copy()
    solved, squared, chi_square = velocity.copy(), 0.0, 0.0
    if not factor_in_place(factor):
        return 0.0
    solve_factored(factor, solved)
    for axis in range(3):
        squared += velocity[axis] ** 2
        chi_square += velocity[axis] * solved[axis]
    return math.sqrt(squared * max(1 - _MOVING_CHI_SQUARE / (chi_square + 1e-30), 0.0))


def scatter_scale(chi_square: float, degrees_of_freedom: float) -> float:
    """By Student's law, how values scatter says how strong the echoes are: this many times the
    variance that they claim."""
    return max((TAIL_DEGREES + chi_square) / (TAIL_DEGREES + degrees_of_freedom), _LEAST_SCALE)


def lasting_variances(measurement: Measurement) -> Reals:
    """(N,) the diagonal of `lasting`."""
    lasting = measurement.lasting
    return np.zeros(len(measurement.values)) if lasting is None else lasting.diagonal()


def among(measurement: Measurement, usual_variances: Reals) -> Measurement:
    """The measurement, with lasting errors not far below those (N,) that are usual nearby.

    One frame shows its echoes only roughly, and the frames that underrate them would weigh most.
    """
    short = (_LEAST_OF_USUAL * usual_variances - lasting_variances(measurement)).clip(0)
    if not (short := short * measurement.measured).any():
        return measurement
    lasting = np.diag(short) + (0 if measurement.lasting is None else measurement.lasting)
    return replace(measurement, covariance=measurement.covariance + np.diag(short), lasting=lasting)


def steady_covariance(measurement: Measurement, state: Reals, assumptions: Assumptions) -> Reals:
    """(3, 3) the error of one frame's position that no number of frames takes away.

    A track finds its scale by setting rates and phases against directions. Echoes bias those in
    step with the motion, which no test of the innovations can see.
    """
    seen, slopes = Observation.of(measurement, assumptions), assumptions.observe(state)[1]
    rows = np.append(assumptions.position_entries, True) & ~np.isnan(seen.values)
    design = np.vstack([slopes[:, _PLACING], _HEIGHT_SLOPES])[rows]
    weighted = np.linalg.solve(seen.covariance[rows][:, rows], design).T
    errors = np.linalg.lstsq(weighted @ design, weighted @ seen.slow[rows], rcond=None)[0]
    return np.asarray(_STEADY_OF_SLOW * errors[POSITION] @ errors[POSITION].T)


def without_sight(measurement: Measurement, assumptions: Assumptions, sight: int) -> Measurement:
    """The measurement as if one line of sight had been blocked."""
    values = np.where(assumptions.sight_entries[sight], np.nan, measurement.values)
    return replace(measurement, values=values)


def sights_in(measurement: Measurement, assumptions: Assumptions) -> list[int]:
    """The lines of sight that a measurement has: 0 for the direct path, and panel p as p + 1."""
    return np.flatnonzero(assumptions.sight_entries @ measurement.measured).tolist()
