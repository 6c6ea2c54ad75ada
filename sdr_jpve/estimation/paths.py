"""The signal model's parameters.

With k counted from the carrier's subcarrier and g from the middle symbol, a path adds

    gain exp(j k DELAY) exp(j g DOPPLER) s_g(direction, curvature) exp(j k g walk) exp(j phase_g)

to the grid. s_g is the panel's response for a *coded* path and 1 for any other. The walk is the
path's own Doppler seen across the band, plus a part common to all paths that is unknown only
without a shared reference. `phase_g` is the oscillators' phase noise.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals

# Columns of a path array.
DELAY = 0  # rad from one pilot subcarrier to the next
DOPPLER = 1  # rad from one pilot symbol to the next
COSINE_X = 2
COSINE_Y = 3
BEND = 4  # the wavefront's curvature, 1/m
PATH_SIZE = 5
# In the solver, each path's columns are followed by the two parts of its gain.
SLOTS = PATH_SIZE + 2


class Guess(NamedTuple):
    """Where a fit starts: paths (P, 5), which are coded (P,), the walk and the phases (G,)."""

    paths: Reals
    coded: Mask
    walk_rad: float
    phases_rad: Reals

    def with_path(self, path: Reals, coded: bool) -> "Guess":
        """The same with one more path."""
        return self._replace(
            paths=np.vstack([self.paths, path]), coded=np.append(self.coded, coded)
        )

    def with_moved(self, index: int, path: Reals) -> "Guess":
        """The same with one path somewhere else."""
        paths = self.paths.copy()
        paths[index] = path
        return self._replace(paths=paths)


class Noise(NamedTuple):
    """The inverse variance of cell (g, k) is `symbol_weights[g] * subcarrier_weights[k]`."""

    symbol_weights: Reals
    subcarrier_weights: Reals


class Fit(NamedTuple):
    """The solver's answer. Energies are in units of the `noise` that it was given."""

    guess: Guess
    noise: Noise
    converged: bool
    covariance: Reals  # (7 P + 1, 7 P + 1), the walk last; NaN if the fit has no unique answer
    signatures: Complexes  # (P, G) each path's gain, Doppler and code together
    energies: Reals  # (P,)
    leftovers: Reals  # (P, G) residual energy at each path's delay; near 1 in plain noise
    residual: Complexes  # (G, K)
    cost: float  # the residual's energy

    def in_units_of(self, level: float) -> "Fit":
        """The same fit, had the noise been given as `level` times as strong."""
        return self._replace(
            noise=Noise(self.noise.symbol_weights / level, self.noise.subcarrier_weights),
            covariance=self.covariance * level,
            energies=self.energies / level,
            leftovers=self.leftovers / level,
            cost=self.cost / level,
        )


_Angle = TypeVar("_Angle", float, Reals)


def wrapped(angle_rad: _Angle, lowest_rad: float = -math.pi) -> _Angle:
    """The same angle, within one turn above `lowest_rad`."""
    return (angle_rad - lowest_rad) % math.tau + lowest_rad
