"""A measurement's errors, and how they are correlated in time. Every solver uses this one model.

    error = noise + fast a + slow b + (Jacobian by the site) (site errors)

Noise is new in every frame. The error that multipath causes is not, since it changes only as the
terminal moves. Its fast part follows the echoes' phases, and its slow part the room's geometry.
Each entry of a and b is a Gauss-Markov process of unit variance, whose correlation falls
exponentially with the distance moved. The site's errors never change.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.fitted_errors import TrackErrors
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.records import Measurement

# Of a stated height or clock bias, this share of the variance is new in every frame, as when a
# cart bobs. The rest is an error of the site.
FRESH_SHARE_OF_STATED = 0.05
# A tape leaves no more than this of a height. What is stated beyond it is the terminal's own rise
# and fall, as when it is carried. In walks under motion capture that lasts for a step or two.
TAPED_HEIGHT_STD_M, _RISE_LASTS_M = 0.02, 1.0
# Huber's loss: a value that is further off than this is weighed as if it were just that far off.
OUTLIER_STDS = 2.5
# Antennas and elements turn the carrier phase as the angles change, which the simulator leaves out:
# in cycles, for each root wavelength that the terminal moves.
_PHASE_WANDER_CYCLES = 0.01
_SPEED_STDS = 2.0
_USUAL_FRAMES, _LEAST_OF_USUAL, _MOST_OF_USUAL, _FORGOTTEN_SHARE = 100, 0.5, 5.0, 0.01


class Correlation(NamedTuple):
    """Over what movement each entry of a and b loses its correlation, by a factor of e.

    That length is `fixed_m`, plus `distances` times the distance from the nearest panel.
    """

    wavelength_m: float
    fixed_m: Reals
    distances: Reals

    @classmethod
    def of(cls, fitted: TrackErrors, wavelength_m: float, size: int, rises: bool) -> "Correlation":
        """For N measured values, and a known height that `rises` and falls."""
        fast, slow = (fitted.fast_wavelengths * wavelength_m, 0.0), (0.0, fitted.slow_distances)
        lengths = [fast] * (size + rises) + [slow] * size + [(_RISE_LASTS_M, 0.0)] * rises
        return cls(wavelength_m, *np.transpose(lengths).copy())

    def lengths_m(self, distance_m: float) -> Reals:
        """Each entry's, at this distance from the nearest panel."""
        return self.fixed_m + self.distances * distance_m


@kernel
def persist(moved_m: float, distance_m: float, of: Correlation) -> tuple[Reals, float]:
    """The shares of a and b that outlast a move, and the variance that an excess path gains."""
    kept = np.empty(len(of.fixed_m))
    for entry in range(len(kept)):
        kept[entry] = math.exp(-moved_m / (of.fixed_m[entry] + of.distances[entry] * distance_m))
    return kept, _PHASE_WANDER_CYCLES**2 * moved_m * of.wavelength_m


@kernel
def speed_range_mps(state: Reals, covariance: Reals) -> tuple[float, float]:
    """The least speed that an estimate allows, and the RMS speed that it expects.

    Errors change only on the move, so the solvers weigh both and let the residuals decide.
    """
    squared = variance = 0.0
    for entry in range(3, 6):
        squared, variance = squared + state[entry] ** 2, variance + covariance[entry, entry]
    return math.sqrt(max(squared - _SPEED_STDS**2 * variance, 0.0)), math.sqrt(squared + variance)


@dataclass(frozen=True, slots=True, eq=False)
class Levelled(Measurement):
    """A measurement, and the `usual` covariance (N, N) of the multipath's error around it."""

    usual: Reals | None = None


class MultipathLevel:
    """The running mean of `Measurement.lasting`.

    One frame shows its echoes only roughly. The frames that underrate them would weigh most, and
    a slow error that seemed to grow and shrink with each frame's figure would seem measurable.
    """

    def __init__(self) -> None:
        self._usual: Reals | None = None
        self._frames: Reals | float = 0.0  # that have gone into each variance

    def follow(self, measurement: Measurement) -> None:
        """Take in the next frame."""
        usual, own, measured = self._usual, measurement.lasting, measurement.measured
        if own is None and usual is None:
            return
        own = 0 * measurement.covariance if own is None else own
        usual = 0 * own if usual is None else usual
        self._frames = np.minimum(self._frames + measured, _USUAL_FRAMES)
        weights = measured / np.maximum(self._frames, 1)
        # A deep fade says little of the frames around it.
        over = own.diagonal() / (_MOST_OF_USUAL * usual.diagonal() + 1e-300)
        old, new = np.sqrt([1 - weights, weights / np.where(usual.diagonal(), over.clip(1), 1)])
        self._usual = np.outer(old, old) * usual + np.outer(new, new) * own
        faded = self._usual.diagonal() <= _FORGOTTEN_SHARE * measurement.covariance.diagonal()
        if measurement.lasting is None and measured.any() and faded[measured].all():
            self._usual, self._frames = None, 0.0

    def applied(self, measurement: Measurement) -> Measurement:
        """The measurement with the level as it stands. Its own is raised if it is far below."""
        if (usual := self._usual) is None:
            return measurement
        own = 0 * usual if measurement.lasting is None else measurement.lasting
        lacking = (_LEAST_OF_USUAL * usual - own).diagonal().clip(0) * measurement.measured
        keys = {field.name: getattr(measurement, field.name) for field in fields(Measurement)}
        keys["covariance"] = measurement.covariance + np.diag(lacking)
        return Levelled(**keys | {"lasting": own + np.diag(lacking)}, usual=usual)


@kernel
def outlier_variances(weighted: Reals, precisions: Reals) -> Reals:
    """(R,) the noise to add to each value, so that none stands out by over `OUTLIER_STDS`.

    With residuals r of covariance C, `weighted` is C^-1 r and `precisions` the diagonal of C^-1.
    Baarda's weighted / sqrt(precision) is how far a value lies from what the rest predict.
    """
    added = np.zeros(len(weighted))
    for n, precision in enumerate(precisions):
        if precision > 0:
            stds = abs(weighted[n]) / math.sqrt(precision)
            added[n] = max((stds / OUTLIER_STDS) ** 2 - 1, 0.0) / precision
    return added
