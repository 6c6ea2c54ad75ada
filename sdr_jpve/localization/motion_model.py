"""How the terminal and its clock may be moving: the modes between which the signal decides."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.records import BIAS, CONVERTER, DRIFT, STATE_SIZE

# A track's state is that of `records.py`, an acceleration, and the drift's ramp in m/s2.
ACCELERATION = STATE_SIZE
RAMP = ACCELERATION + 3
MOTION_SIZE = RAMP + 1
# The random walks: each axis's acceleration and velocity, the drift, the converter and the ramp.
WALKS = 9
ACCELERATION_LASTS_S = 2.0

# The RMS acceleration along each level axis and along z, in m/s2, and how often a change of
# mode leads to it. Calm has to be proven, whereas a manoeuvre begins without warning.
_MOTIONS = (
    (0.02, 0.02, 0.04),  # perhaps at rest, which must come first
    (0.02, 0.02, 0.04),  # cruising
    (0.15, 0.15, 0.08),
    (0.6, 0.15, 0.08),  # a robot, or gentle driving
    (0.6, 0.6, 0.1),
    (2.0, 2.0, 0.5),  # in the hand
    (6.0, 2.0, 0.1),  # cornering
    (6.0, 6.0, 0.055),
    (18.0, 18.0, 0.005),
)
# A settled crystal and a restless one: the random walks of fractional frequency and of its ramp,
# per root second, and how often each is met. Either may be warming up.
_CLOCKS = ((1e-9, 3e-10, 0.8), (3e-8, 3e-9, 0.2))
_RAMP_STD_PER_S = 3e-8
_CHANGES_PER_S = 1.5
CLOCK_CHANGES = 0.03  # the share of those changes in which the clock changes too
_JITTER_ROOT_S = 0.3  # white acceleration, for each m/s2 of the lasting kind


class Clock(NamedTuple):
    """One way in which the oscillator may wander, and how likely that is."""

    intensity: float  # of the drift's random walk, in m2/s3
    ramp_intensity: float  # m2/s5
    ramp_variance: float  # m2/s4, before anything is known
    prior: float


def clocks(wander: float | None) -> list[Clock]:
    """Those to decide between: only the configuration's `clock_wander`, if it gives one."""
    if wander is not None:
        return [Clock((SPEED_OF_LIGHT_MPS * wander) ** 2, 0.0, 0.0, 1.0)]
    ramp_variance = (SPEED_OF_LIGHT_MPS * _RAMP_STD_PER_S) ** 2
    return [
        Clock(
            (SPEED_OF_LIGHT_MPS * own) ** 2, (SPEED_OF_LIGHT_MPS * ramp) ** 2, ramp_variance, odds
        )
        for own, ramp, odds in _CLOCKS
    ]


class Modes(NamedTuple):
    """M combinations of a motion and a clock."""

    intensities: Reals  # (9, M) of the white noise that drives each of the `WALKS`
    moving: Reals  # (M,) 0 where the multipath is taken to change as little as it may, or 1
    priors: Reals  # (M,)
    clocks: int  # mode m has the clock m mod this
    changes_per_s: float  # at a change, a mode and an acceleration are drawn afresh

    @classmethod
    def of(
        cls, acceleration_mps2: float | None, clocks: list[Clock], shared_reference: bool
    ) -> "Modes":
        """With `acceleration_mps2`, each axis of velocity wanders that much in a second."""
        if acceleration_mps2 is None:
            variances = np.array(_MOTIONS)[:, [0, 0, 1]] ** 2
            lasting, white = 2 / ACCELERATION_LASTS_S * variances, _JITTER_ROOT_S**2 * variances
            priors = [prior for *_, prior in _MOTIONS]
        else:
            lasting, white = np.zeros((2, 3)), np.full((2, 3), acceleration_mps2**2)
            priors = [0.5, 0.5]
        rows = []
        for n, clock in product(range(len(priors)), clocks):
            converter = 0.0 if shared_reference else clock.intensity
            walks = *lasting[n], *white[n], clock.intensity, converter, clock.ramp_intensity
            rows.append((*walks, n > 0, priors[n] * clock.prior))
        table = np.ascontiguousarray(np.transpose(rows))
        return cls(table[:WALKS], table[-2], table[-1], len(clocks), _CHANGES_PER_S)

    @property
    def acceleration_variances(self) -> Reals:
        """(3, M) in m2/s4."""
        return np.asarray(self.intensities[:3] * ACCELERATION_LASTS_S / 2)


@kernel
def motion_transition(elapsed_s: float) -> Reals:
    """(13, 13) moves a track's state on. The acceleration dies away, as in Singer's model."""
    matrix = np.zeros((MOTION_SIZE, MOTION_SIZE))
    for entry in range(STATE_SIZE):
        matrix[entry, entry] = 1.0
    kept = math.exp(-elapsed_s / ACCELERATION_LASTS_S)
    gained_s = ACCELERATION_LASTS_S * -math.expm1(-elapsed_s / ACCELERATION_LASTS_S)
    for axis in range(3):
        acceleration = ACCELERATION + axis
        matrix[axis, 3 + axis], matrix[3 + axis, acceleration] = elapsed_s, gained_s
        matrix[axis, acceleration] = ACCELERATION_LASTS_S * (elapsed_s - gained_s)
        matrix[acceleration, acceleration] = kept
    matrix[BIAS, DRIFT] = matrix[DRIFT, RAMP] = elapsed_s
    matrix[BIAS, RAMP], matrix[RAMP, RAMP] = elapsed_s**2 / 2, 1.0
    return matrix


@kernel
def add_process_noise(covariances: Reals, intensities: Reals, elapsed_s: float) -> None:
    """Add what M modes' random walks (9, M) do in some time to their covariances (S, S, M).

    White noise of intensity q drives the first entry of a chain, and each entry the next. Entries
    i and j of the chain then gain the covariance q t^(i + j + 1) / (i! j! (i + j + 1)).
    """
    for walk, chain in enumerate(_CHAINS):
        for i in range(3):
            for j in range(3):
                if chain[i] >= 0 and chain[j] >= 0:
                    growth = elapsed_s ** (i + j + 1) / (max(i, 1) * max(j, 1) * (i + j + 1))
                    target = covariances[chain[i], chain[j]]
                    for m in range(len(target)):
                        target[m] += growth * intensities[walk, m]


_CHAINS = np.array(
    [
        *((ACCELERATION + axis, 3 + axis, axis) for axis in range(3)),
        *((3 + axis, axis, -1) for axis in range(3)),
        (DRIFT, BIAS, -1),
        (CONVERTER, -1, -1),
        (RAMP, DRIFT, BIAS),
    ]
)
