"""The clock offset, turn and shift that bring a reference trajectory onto a run of fixes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.trajectory.trajectory import Trajectory

FEWEST_FIXES = 3
_STEP_S, _FEWEST_STEPS, _MOST_STEPS = 0.02, 200, 1 << 17  # of the search for the offset
_REFINING_STEPS = np.linspace(-3, 3, 13)
_CHI_SQUARE = 9.0  # a fit that is worse by less than this is as good
# Beyond these, the motion does not count as determining the offset and the turn.
_OFFSET_DOUBT_S, _TURN_STD_RAD = 0.5, math.radians(5)
_TINY_M2 = 1e-12


@dataclass(frozen=True, eq=False)
class Alignment:
    """At our time t, the truth is at `rotation @ truth.position_at(t + time_offset_s) + shift_m`.

    `undetermined` holds "time_offset" and "rotation" if the motion leaves them open. The values
    here are then one choice among many that fit as well.
    """

    time_offset_s: float = 0.0
    rotation: Reals = field(default_factory=lambda: np.eye(3))
    shift_m: Reals = field(default_factory=lambda: np.zeros(3))
    undetermined: tuple[str, ...] = ()

    def apply(self, positions_m: Reals) -> Reals:
        """(..., 3) the truth's positions in our frame."""
        return np.asarray(positions_m @ self.rotation.T + self.shift_m)


def find_alignment(times_s: Reals, positions_m: Reals, truth: Trajectory) -> Alignment:
    """For (N, 3) fixes at increasing times, whatever the truth's clock shows.

    Every offset is tried at which the truth covers at least half as many fixes as it can.
    """
    if len(times_s) < FEWEST_FIXES or not np.ptp(times_s):
        raise InputError(f"aligning needs good fixes at {FEWEST_FIXES} times or more")
    step_s = min(_STEP_S, np.ptp(times_s) / _FEWEST_STEPS)
    step_s = max(step_s, (np.ptp(times_s) + np.ptp(truth.times_s)) / _MOST_STEPS)
    offsets_s, squares_m2, unexplained = _scan(times_s, positions_m, truth, step_s)
    best = unexplained.argmin()
    offset_s = _refined(times_s, positions_m, truth, offsets_s[best], step_s)
    true_m = truth.position_at(times_s + offset_s)
    found = replace(fit_rigid(positions_m, true_m), time_offset_s=offset_s)

    residuals_m = (positions_m - found.apply(true_m))[truth.covers(times_s + offset_s)]
    freedom = max(min(3 * _independent(residuals_m), residuals_m.size - 7), 1)
    # Rounding times to the search's steps adds more to some fits than to others.
    speeds_mps = np.linalg.norm(np.nan_to_num(truth.velocity_at(times_s + offset_s)), axis=1)
    rounding_m2 = np.mean((speeds_mps * step_s / 2) ** 2) + _TINY_M2
    as_good = squares_m2 <= squares_m2[best] * (1 + _CHI_SQUARE / freedom) + rounding_m2
    # Half the overlap has a quarter of the variance. With less than that, the terminal is at rest,
    # and any rest matches any other.
    as_good &= unexplained <= 8 * unexplained[best] * (1 + _CHI_SQUARE / freedom) + 1e-3
    doubt_s = max(min(_OFFSET_DOUBT_S, np.ptp(times_s) / 8), 4 * step_s)
    if abs(offsets_s[as_good] - offsets_s[best]).max() > doubt_s:
        return replace(found, undetermined=("time_offset", *found.undetermined))
    return found


def fit_rigid(positions_m: Reals, true_m: Reals) -> Alignment:
    """The least-squares turn and shift for (N, 3) pairs, by Kabsch's method. NaN is left out."""
    known = np.isfinite(true_m).all(axis=1)
    ours_m, true_m = positions_m[known], true_m[known]
    if len(ours_m) < FEWEST_FIXES:
        raise InputError(f"aligning needs {FEWEST_FIXES} or more good fixes that the truth covers")
    rotation, shift_m = _kabsch(ours_m, true_m)
    residuals_m = ours_m - true_m @ rotation.T - shift_m
    # The turn about the track's longest axis is the weakest: only the spread across it shows it.
    across_m2 = np.linalg.eigvalsh(np.cov(true_m.T, bias=True))[:2].sum()
    variance_m2 = np.mean(residuals_m**2) / _independent(residuals_m) + _TINY_M2
    weak = variance_m2 > _TURN_STD_RAD**2 * across_m2
    return Alignment(0.0, rotation, shift_m, ("rotation",) if weak else ())


def _kabsch(ours_m: Reals, true_m: Reals) -> tuple[Reals, Reals]:
    our_middle_m, true_middle_m = ours_m.mean(axis=0), true_m.mean(axis=0)
    left, _, right = np.linalg.svd((ours_m - our_middle_m).T @ (true_m - true_middle_m))
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return rotation, our_middle_m - rotation @ true_middle_m


def _independent(residuals_m: Reals) -> float:
    """The effective number of independent samples in errors (N, 3), taken as an AR(1) process."""
    power_m2 = np.sum(residuals_m**2) + _TINY_M2
    correlation = max(np.sum(residuals_m[1:] * residuals_m[:-1]) / power_m2, 0.0)
    return float(max(len(residuals_m) * (1 - correlation) / (1 + correlation), 1.0))


def _scan(
    times_s: Reals, positions_m: Reals, truth: Trajectory, step_s: float
) -> tuple[Reals, Reals, Reals]:
    """Offsets, the mean square that each one's best rigid fit leaves, and its share of the spread.

    Kabsch's residual needs only sums over the pairs, and those are correlations over the offset.
    """
    bins = np.rint((times_s - times_s[0]) / step_s).astype(int)
    ours = np.zeros((bins.max() + 1, 5))
    np.add.at(ours, bins, _moments(positions_m))
    grid_s = truth.times_s[0] + step_s * np.arange(np.ptp(truth.times_s) // step_s + 1)
    theirs = _moments(truth.position_at(grid_s))
    count = len(ours) + len(theirs) - 1
    size = 1 << (count - 1).bit_length()
    spectra = np.fft.rfft(ours[::-1].T, size)[:, None] * np.fft.rfft(theirs.T, size)
    sums = np.moveaxis(np.fft.irfft(spectra, size)[..., :count], -1, 0)
    pairs = np.rint(sums[:, 0, 0])
    (lags,) = np.nonzero(pairs >= max(pairs.max() / 2, FEWEST_FIXES))
    if not len(lags):
        raise InputError(f"at no offset does the truth cover {FEWEST_FIXES} good fixes")
    means = sums[lags] / pairs[lags, None, None]
    our_middles_m, true_middles_m = means[:, 1:4, 0], means[:, 0, 1:4]
    cross_m2 = means[:, 1:4, 1:4] - our_middles_m[:, :, None] * true_middles_m[:, None]
    spreads_m2 = means[:, 4, 0] + means[:, 0, 4] + _TINY_M2
    spreads_m2 -= np.sum(our_middles_m**2 + true_middles_m**2, axis=1)
    singular_m2 = np.linalg.svd(cross_m2, compute_uv=False)
    singular_m2[:, 2] *= np.sign(np.linalg.det(cross_m2))
    squares_m2 = np.maximum(spreads_m2 - 2 * singular_m2.sum(axis=1), _TINY_M2)
    offsets_s = truth.times_s[0] - times_s[0] + step_s * (lags - len(ours) + 1)
    return offsets_s, squares_m2, squares_m2 / np.maximum(spreads_m2, _TINY_M2)


def _moments(positions_m: Reals) -> Reals:
    """(N, 5) a 1, the position about the mean, and its square; or zeros where it is NaN."""
    centred_m = positions_m - np.nanmean(positions_m, axis=0)
    moments = np.column_stack([np.ones(len(centred_m)), centred_m, np.sum(centred_m**2, axis=1)])
    return np.where(np.isnan(centred_m[:, :1]), 0.0, moments)


def _refined(
    times_s: Reals, positions_m: Reals, truth: Trajectory, offset_s: float, step_s: float
) -> float:
    """Refine the offset on ever finer grids, each of which uses the same fixes at every offset."""
    for _ in range(8):
        offsets_s = offset_s + step_s * _REFINING_STEPS
        tracks_m = truth.position_at(times_s + offsets_s[:, None])
        known = np.isfinite(tracks_m).all(axis=(0, 2))
        if known.sum() < FEWEST_FIXES:
            break
        squares_m2 = []
        for true_m in tracks_m[:, known]:
            rotation, shift_m = _kabsch(positions_m[known], true_m)
            squares_m2.append(np.sum((positions_m[known] - true_m @ rotation.T - shift_m) ** 2))
        best = int(np.argmin(squares_m2))
        offset_s = offsets_s[best]
        step_s /= 4 if 0 < best < len(offsets_s) - 1 else 1
    return float(offset_s)
