"""Fisher information in closed form, and the Cramér-Rao bounds that follow from it.

Information is kept as a root: any R with R^T R equal to it. A weak panel path spreads the
information over more decades than double precision holds, and its root over half as many.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Reals
from sdr_jpve.model.physics.observation import observe, transition
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import (
    BIAS,
    CONVERTER,
    DIRECT_RANGE,
    DIRECT_RATE,
    DIRECTION_X,
    PANEL_RANGE,
    PANEL_RATE,
    WALK,
)

CHANNEL = slice(0, WALK)  # the entries of a measurement vector that an ideal grid depends on
_PATH_OF_ENTRY = [0, 1, 0, 1, 1, 1, 1]

# Below these, what is left is rounding: of an information, of a root, and of a unit vector.
_LEAST_INFORMATION = 1e-12
_LEAST_ROOT = 1e-12
_LEAST_COMPONENT = 1e-6


class ChannelModel:
    """The two paths on the ideal grid, each the outer product of a K-vector and a G-vector."""

    def __init__(self, panel: Panel) -> None:
        self._panel, self._weights = panel, panel.weights()
        layout = panel.layout
        self._by_range = -2j * np.pi * layout.pilot_frequencies_hz / SPEED_OF_LIGHT_MPS
        self._by_rate = 2j * np.pi * layout.pilot_times_s / layout.wavelength_m

    def factors(self, values: Reals) -> tuple[Complexes, Complexes]:
        """(2, K) and (2, G) vectors of the direct path and the panel's, each with a gain of 1."""
        in_frequency, in_time = self._factors(values)
        return in_frequency, in_time[:2]

    def information_root(self, values: Reals, gains: Complexes, noise_variance: float) -> Reals:
        """(7, 7) root of one grid's information on `values[CHANNEL]`, with both gains unknown.

        Each derivative of the grid is an outer product u v^T too, so that

            information[i, j] = 2 Re((u_i^H u_j) (v_i^H v_j)) / noise_variance
        """
        in_frequency, in_time = self._factors(values)
        paths = in_time[:2]
        gain_of_entry = np.asarray(gains)[_PATH_OF_ENTRY, None]
        u = np.vstack([in_frequency * self._by_range, in_frequency[[0, 1, 1, 1, 1, 0, 1]]])
        v = np.vstack(
            [gain_of_entry * np.vstack([paths, paths * self._by_rate, in_time[2:]]), paths]
        )
        gram = (u.conj() @ u.T) * (v.conj() @ v.T)

        norms = np.sqrt(gram.diagonal().real)
        gram /= np.outer(*[np.where(norms > 0, norms, 1.0)] * 2)
        mixed, of_gains = gram[CHANNEL, WALK:], gram[WALK:, WALK:]
        absorbed = mixed @ np.linalg.pinv(of_gains, _LEAST_INFORMATION) @ mixed.conj().T
        strengths, directions = np.linalg.eigh((gram[CHANNEL, CHANNEL] - absorbed).real)
        strengths[strengths < _LEAST_INFORMATION] = 0.0
        return np.asarray((directions * np.sqrt(2 * strengths / noise_variance)).T * norms[CHANNEL])

    def _factors(self, values: Reals) -> tuple[Complexes, Complexes]:
        """As `factors`; the panel's G-vector is followed by its three derivatives by direction."""
        lengths_m = values[DIRECT_RANGE], values[PANEL_RANGE] + self._panel.site.feed_m
        direct, panel = np.exp(np.outer(values[[DIRECT_RATE, PANEL_RATE]], self._by_rate))
        codes = self._panel.steering(*values[DIRECTION_X:WALK]) @ self._weights.T
        return np.exp(np.outer(lengths_m, self._by_range)), np.vstack([direct, panel * codes])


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
        spread = directions[:rank] / strengths[:rank, None]
        spread[:, np.linalg.norm(directions[rank:], axis=0) > _LEAST_COMPONENT] = np.nan
        return cls(spread.T @ spread if rank else np.full((size, size), np.nan), rank)

    def rms(self, entries: int | slice) -> float | None:
        """Root of the summed variance of some entries, or None if any cannot be observed."""
        variance = float(np.sum(self.covariance.diagonal()[entries]))
        return None if np.isnan(variance) else variance**0.5


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The true state (9,) at one time, and the root (7, 7) of that grid's information."""

    time_s: float
    state: Reals
    root: Reals


def state_root(
    snapshots: Sequence[Snapshot], anchors: Reals, at_s: float, drift_sign: float
) -> Reals:
    """(7 N, 8) root of the original model's information on position, velocity, bias and drift."""
    blocks = [
        snapshot.root
        @ observe(snapshot.state, anchors, drift_sign)[1][CHANNEL]
        @ transition(snapshot.time_s - at_s)
        for snapshot in snapshots
    ]
    return np.vstack(blocks)[:, :CONVERTER]


def differential_root(
    snapshots: Sequence[Snapshot], anchors: Reals, at_s: float, drift_sign: float
) -> Reals:
    """(7 N + 2, 8) as `state_root`, for the differential model.

    Differencing the two paths is the same as giving each snapshot a bias and a drift of its own.
    The last two rows are for a clock that is fitted afterwards, at that position and velocity.
    """
    root = state_root(snapshots, anchors, at_s, drift_sign)
    blocks = [
        block - block[:, BIAS:] @ np.linalg.lstsq(block[:, BIAS:], block, rcond=None)[0]
        for block in np.split(root, len(snapshots))
    ]
    return np.vstack([*blocks, np.linalg.qr(root[:, BIAS:])[0].T @ root])
