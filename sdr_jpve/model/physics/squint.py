"""Beam squint: each element's own delay, which turns a panel's beams with the frequency.

Element m lengthens the path by d_m, so at the wavenumber q of subcarrier k a coded ray has

    s_g(k) = sum_m code[m, g] exp(-j q d_m)

That is no longer one vector across the band times one across the symbols. But it is smooth in k, so
it is computed at a few *nodes* k_n and interpolated, as a sum of N such products:

    s_g(k) = sum_n L_n(k) s_g(k_n)

The first node is the carrier. With that one alone, this is the narrowband model of `ray.py`.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import spherical_jn

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, PanelArrays

_MOST_NODES = 15


class Squint:
    """The nodes for a site's panels. `interpolation` (N, K) holds the Lagrange polynomials L_n.

    They are as many as keep the RMS error of a ray under `tolerance`, in any direction. The paper's
    plane waves have no squint, and get one node.
    """

    def __init__(self, panels: Sequence[Panel], tolerance: float) -> None:
        layout = panels[0].layout
        offsets = layout.pilot_frequencies_hz / layout.carrier_hz
        self._panels, self._band_variance = panels, float(offsets.var())
        self._feeds_rad = [_feed_phases_rad(panel) for panel in panels]
        edge = float(abs(offsets).max())
        count = max(
            _nodes_needed(edge * _widest_phases_rad(panel, feed_rad), tolerance)
            for panel, feed_rad in zip(panels, self._feeds_rad, strict=True)
        )
        nodes = edge * np.polynomial.legendre.leggauss(count)[0]
        self._nodes = nodes = nodes[np.argsort(abs(nodes))]
        self.interpolation = np.ones((count, len(offsets)))
        for n, other in np.argwhere(~np.eye(count, dtype=bool)):
            self.interpolation[n] *= (offsets - nodes[other]) / (nodes[n] - nodes[other])

    def at_nodes(self, arrays: PanelArrays) -> PanelArrays:
        """N P panels from P. Number n P + p is panel p at the frequency of node n."""
        feeds_rad = np.zeros_like(arrays.elements_rad[:, :1])
        for padded, own in zip(feeds_rad, self._feeds_rad, strict=True):
            padded[0, : len(own)] = own
        turns = np.exp(-1j * np.multiply.outer(self._nodes, feeds_rad)).astype(np.complex64)
        return PanelArrays(
            np.concatenate(turns * arrays.codes),
            np.concatenate(np.multiply.outer(1 + self._nodes, arrays.elements_rad)),
            np.concatenate(np.outer(1 / (1 + self._nodes), arrays.metres_per_rad)),
        )

    def energy_share(self, panel: int, shape: Reals) -> float:
        """How much of the energy of a ray with this shape (5,) the narrowband model misses."""
        if len(self._nodes) == 1:
            return 0.0
        toward_rad = self._panels[panel].elements_rad @ shape[COSINE_X:CURVATURE]
        return self._band_variance * float(np.var(self._feeds_rad[panel] - toward_rad))


def _feed_phases_rad(panel: Panel) -> Reals:
    """(M,) how much later the base station's wave reaches each element than the centre."""
    site = panel.site
    base_m = site.axes @ (site.base_m - site.panel_m)
    lengths_m = np.hypot(np.linalg.norm(site.elements_m - base_m[:2], axis=1), base_m[2])
    return np.asarray(panel.wavenumber * (lengths_m - site.baseline_m))


def _widest_phases_rad(panel: Panel, feed_rad: Reals) -> Reals:
    """(M,) the elements' phases in the grazing direction that spreads them most."""
    bearings_rad = np.arange(8) * math.tau / 8
    phases_rad = feed_rad - (panel.elements_rad @ [np.cos(bearings_rad), np.sin(bearings_rad)]).T
    return np.asarray(phases_rad[phases_rad.var(1).argmax()] * panel.spherical)


def _nodes_needed(edge_phases_rad: Reals, tolerance: float) -> int:
    """An odd number, so that the carrier is one.

    Interpolating exp(j a x) at N Gauss nodes misses its Legendre term of order N, whose RMS over
    the band is sqrt(2 N + 1) j_N(a).
    """
    for count in range(1, _MOST_NODES, 2):
        missed = (2 * count + 1) * np.mean(spherical_jn(count, abs(edge_phases_rad)) ** 2)
        if missed < tolerance**2:
            return count
    return _MOST_NODES
