"""One run's fixes beside the truth, as it is scored and drawn."""

from collections import Counter
from dataclasses import dataclass

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.trajectory import Trajectory
from sdr_jpve.model.trajectory.alignment import Alignment
from sdr_jpve.simulation.scene import Scene


@dataclass(frozen=True, eq=False)
class Errors:
    """Of a position or a velocity, for each fix compared. What is not known is NaN.

    `lengths` (N,) are those of the error vectors, and `stds` what each covariance predicts for
    them. `chi_squares` are the errors' squared Mahalanobis distances.
    """

    lengths: Reals
    stds: Reals
    chi_squares: Reals


@dataclass(frozen=True, eq=False)
class Comparison:
    """One run against the truth. The arrays have a row for each good fix that the truth covers.

    `statuses` counts the records since start-up; a TUM file has none. `notes` says in words what
    limits the comparison.
    """

    times_s: Reals
    positions_m: Reals
    errors: dict[str, Errors]
    statuses: Counter[str]
    without_truth: int
    truth: Trajectory | Scene
    alignment: Alignment
    notes: tuple[str, ...]
