"""Each element's own delay (beam squint), as a few copies of the panel's path."""

import math
from collections.abc import Callable

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Reals

_NARROW_RAD = 0.1  # a band is narrow if no element's phase can change by more, out to its edge
_TOLERANCE = 1e-4


class ElementDelays:
    """The path by an element is up to `reach_m` longer or shorter than that by the panel's centre.

    Within the band, the response to such an excess d is interpolated between N fixed ones:

        exp(-2j pi f d / c) = sum over n of  l_n(d) exp(-2j pi f offsets_m[n] / c)

    The offsets are Chebyshev nodes, and l_n their Lagrange polynomials. So the panel becomes N
    paths, each of which has one delay. A narrow band has N = 1.
    """

    def __init__(self, reach_m: float, band_hz: float) -> None:
        self._reach_m = reach_m
        count = _node_count(math.pi * band_hz * reach_m / SPEED_OF_LIGHT_MPS)
        angles_rad = np.pi * (np.arange(count) + 0.5) / count
        self.offsets_m: Reals = reach_m * np.cos(angles_rad) * (count > 1)
        # l_n in terms of the Chebyshev polynomials T_k.
        self._lagrange = 2 / count * np.cos(np.outer(angles_rad, np.arange(count)))
        self._lagrange[:, 0] /= 2

    @property
    def matter(self) -> bool:
        """Whether the band is wide enough to show them."""
        return len(self.offsets_m) > 1

    def split(
        self, summed: Callable[[Complexes], Complexes], phasors: Complexes, excess_m: Reals
    ) -> Complexes:
        """(N, ...) each path's share of `summed(phasors)`, which is linear in the phasors.

        `excess_m` has each phasor's d. The phasors themselves hold the carrier's phase over it.
        """
        sums = [summed(phasors)]
        if not self.matter:
            return sums[0][None]
        scaled = (excess_m / self._reach_m).astype(phasors.real.dtype)
        before, term = phasors, scaled * phasors
        for _ in self.offsets_m[1:]:
            sums.append(summed(term))
            before, term = term, 2 * scaled * term - before
        return np.tensordot(self._lagrange.astype(scaled.dtype), np.array(sums), 1)


def _node_count(edge_rad: float) -> int:
    """The error of interpolating exp(j x t) over |t| < 1 is below 2 (x / 2)^N / N!."""
    if edge_rad < _NARROW_RAD:
        return 1
    count = 2
    while count * math.log(edge_rad / 2) - math.lgamma(count + 1) > math.log(_TOLERANCE / 2):
        count += 1
    return count
