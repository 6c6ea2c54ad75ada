"""Fisher information in closed form, and the Cramér-Rao bounds that follow from it.

Information is kept as a root: any R with R^T R equal to it. A weak panel path makes the
information span more decades than double precision holds, and its root only half as many.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics import ray
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.physics.observation import observe
from sdr_jpve.model.physics.panel import Panel, panel_arrays
from sdr_jpve.model.physics.squint import Squint
from sdr_jpve.model.records import (
    BIAS,
    CONVERTER,
    DIRECT_RANGE,
    DIRECT_RATE,
    WALK,
    measurement_size,
    panel_entries,
)

# Below these, what is left is rounding: of an information, of a root, and of a unit vector.
_LEAST_INFORMATION = 1e-12
_LEAST_ROOT = 1e-12
_LEAST_COMPONENT = 1e-6
_SQUINT_TOLERANCE = 0.03  # of a ray: less than this changes no bound by 1%


class ChannelModel:
    """The direct path and each panel's on the ideal grid, each a K-vector times a G-vector.

    Over a wide band a panel's path is a sum of N such products, as in `model.physics.squint`.
    A sweep has no Doppler shift. Unless it is `coherent`, each of its patterns has an unknown
    phase and delay of its own.
    """

    def __init__(self, *panels: Panel, coherent: bool = True) -> None:
        self._panels, self._coherent = panels, coherent
        squint = Squint(panels, _SQUINT_TOLERANCE)
        self._arrays = squint.at_nodes(panel_arrays(panels))
        self._interpolation = squint.interpolation
        self._layout = layout = panels[0].layout
        patterns = self._arrays.codes.shape[1]
        period_s = 0.0 if panels[0].stepped else layout.pilot_period_s
        self._rad_per_m = -2 * np.pi / layout.range_wrap_m
        self._rad_per_mps = 2 * np.pi * period_s / layout.wavelength_m
        self._by_range = 1j * self._rad_per_m * layout.pilot_bins / layout.pilot_stride
        self._by_rate = 1j * self._rad_per_mps * (np.arange(patterns) - (patterns - 1) / 2)
        entries = [panel_entries(index) for index in range(len(panels))]
        self._ranges = [DIRECT_RANGE, *(own.range for own in entries)]
        self._rates = [DIRECT_RATE, *(own.rate for own in entries)]
        self._wavefronts = np.array([(e.direction_x, e.direction_y, e.curvature) for e in entries])

    def factors(self, values: Reals) -> tuple[Complexes, Complexes]:
        """(1 + P, K) and (1 + P, G) vectors of each path at the carrier, with a gain of 1."""
        in_frequency, in_time = self._factors(values, 0)
        return in_frequency, in_time[:, 0]

    def information_root(self, values: Reals, gains: Complexes, noise_variance: float) -> Reals:
        """Root of one grid's information on all of `values` but `WALK`, with every gain unknown.

        Each derivative of the grid is a sum of outer products u v^T too, so that

            information[i, j] = 2 Re(sum (u_i^H u_j) (v_i^H v_j)) / noise_variance
        """
        nodes = range(len(self._interpolation))
        u, v = map(np.array, zip(*(self._jacobian(values, gains, n) for n in nodes), strict=True))
        channel, of_gains = slice(-2 * len(gains)), slice(-2 * len(gains), None)
        pairs = itertools.product(nodes, repeat=2)
        gram = np.sum([(u[n].conj() @ u[m].T) * (v[n].conj() @ v[m].T) for n, m in pairs], 0).real
        norms = np.sqrt(gram.diagonal())
        if not self._coherent:
            paths = slice(-2 * len(gains), -len(gains))
            grid = (u[:, paths].swapaxes(1, 2) * gains @ v[:, paths]).sum(0)
            gram = gram - self._lost_to_frames(u, v, grid)

        scales = np.where(norms > 0, norms, 1.0)  # a path without gain has no derivatives
        gram = gram / np.outer(scales, scales)
        mixed = gram[channel, of_gains]
        absorbed = mixed @ np.linalg.pinv(gram[of_gains, of_gains], _LEAST_INFORMATION) @ mixed.T
        strengths, directions = np.linalg.eigh(gram[channel, channel] - absorbed)
        strengths[strengths < _LEAST_INFORMATION] = 0.0
        return np.asarray((directions * np.sqrt(2 * strengths / noise_variance)).T * norms[channel])

    def _jacobian(self, values: Reals, gains: Complexes, node: int) -> tuple[Complexes, Complexes]:
        """One node's two vectors of the grid's derivative by each value but `WALK`, and then by
        the real and the imaginary part of each gain."""
        in_frequency, in_time = self._factors(values, node)
        in_frequency = in_frequency * self._interpolation[node]
        bare, in_time = in_time[:, 0], np.asarray(gains)[:, None, None] * in_time
        size, paths = measurement_size(len(self._panels)), in_time[:, 0]
        u, v = (np.zeros((size, part.shape[-1]), complex) for part in (in_frequency, in_time))
        u[self._ranges], v[self._ranges] = in_frequency * self._by_range, paths
        u[self._rates], v[self._rates] = in_frequency, paths * self._by_rate
        u[self._wavefronts], v[self._wavefronts] = in_frequency[1:, None], in_time[1:, 1:]
        u, v = np.delete(u, WALK, axis=0), np.delete(v, WALK, axis=0)
        return np.vstack([u, in_frequency, in_frequency]), np.vstack([v, bare, 1j * bare])

    def _lost_to_frames(self, u: Complexes, v: Complexes, grid: Complexes) -> Reals:
        """The part of the derivatives' Gram matrix that each column's phase and delay explain."""
        own = np.array([1j * grid, self._by_range[:, None] * grid])
        among_own = np.einsum("akg,bkg->gab", own.conj(), own).real
        mixed = (u.conj() @ own[:, None] * v.conj()).sum(1).real.T
        return np.asarray(np.sum(mixed @ np.linalg.pinv(among_own) @ mixed.swapaxes(1, 2), axis=0))

    def _factors(self, values: Reals, node: int) -> tuple[Complexes, Complexes]:
        """As `factors`, but (1 + P, 4, G): then come the derivatives by direction and curvature."""
        lengths_m = values[self._ranges] + [0, *(panel.site.feed_m for panel in self._panels)]
        shapes = np.zeros((len(lengths_m), ray.SHAPE_SIZE))
        shapes[:, ray.DELAY] = self._rad_per_m * lengths_m
        shapes[:, ray.DOPPLER] = self._rad_per_mps * values[self._rates]
        shapes[1:, ray.COSINE_X :] = values[self._wavefronts]
        carried = np.append(ray.UNCODED, node * len(self._panels) + np.arange(len(self._panels)))
        return (
            ray.across_band(shapes[:, ray.DELAY].copy(), self._layout.num_subcarriers),
            ray.across_symbols(shapes, carried, self._arrays, np.ones(len(shapes), bool)),
        )


@dataclass(frozen=True, eq=False)
class Bound:
    """The least covariance of an unbiased estimate, and the rank of the information.

    The rows and columns of an entry that cannot be observed are NaN.
    """

    covariance: Reals
    rank: int

    @classmethod
    def from_root(cls, root: Reals) -> "Bound":
        """Invert information on whatever it determines."""
        size = root.shape[1]
        padded = np.vstack([root, np.zeros((size, size))])
        strengths, directions = np.linalg.svd(padded, full_matrices=False)[1:]
        rank = int(np.count_nonzero(strengths > _LEAST_ROOT * strengths[0]))
        scaled = directions[:rank] / strengths[:rank, None]
        scaled[:, np.linalg.norm(directions[rank:], axis=0) > _LEAST_COMPONENT] = np.nan
        return cls(scaled.T @ scaled if rank else np.full((size, size), np.nan), rank)

    @classmethod
    def with_errors(cls, root: Reals, errors: int) -> "Bound":
        """The bound on all but the last `errors` entries, which have unit variance beforehand."""
        size = root.shape[1] - errors
        joint = cls.from_root(np.vstack([root, np.eye(size + errors)[size:]]))
        return cls(joint.covariance[:size, :size], joint.rank - errors)

    def rms(self, entries: int | slice) -> float | None:
        """Root of the summed variance of some entries, or None if any cannot be observed."""
        variance = float(np.sum(self.covariance.diagonal()[entries]))
        return None if np.isnan(variance) else variance**0.5


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The true state (9,) at one time, and the `information_root` of that grid."""

    time_s: float
    state: Reals
    root: Reals


def state_root(
    snapshots: Sequence[Snapshot], anchors: Reals, at_s: float, drift_sign: float
) -> Reals:
    """(rows, 8) root of the original model's information on position, velocity, bias and drift."""
    blocks = [
        snapshot.root
        @ np.delete(observe(snapshot.state, anchors, drift_sign)[1], WALK, axis=0)
        @ transition(snapshot.time_s - at_s)
        for snapshot in snapshots
    ]
    return np.vstack(blocks)[:, :CONVERTER]


def differential_root(
    snapshots: Sequence[Snapshot], anchors: Reals, at_s: float, drift_sign: float
) -> Reals:
    """(rows + 2, 8) as `state_root`, for the differential model."""
    return differenced(state_root(snapshots, anchors, at_s, drift_sign), len(snapshots))


def differenced(root: Reals, snapshots: int) -> Reals:
    """The differential model's root, from the original's with as many rows for each snapshot.

    Differencing the paths is the same as giving each snapshot a bias and a drift of its own.
    The last two rows are for a clock that is fitted afterwards, at that position and velocity.
    """
    clock = slice(BIAS, CONVERTER)
    blocks = [
        block - block[:, clock] @ np.linalg.lstsq(block[:, clock], block, rcond=None)[0]
        for block in np.split(root, snapshots)
    ]
    return np.vstack([*blocks, np.linalg.qr(root[:, clock])[0].T @ root])
