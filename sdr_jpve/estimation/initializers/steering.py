"""Steering a panel toward a whole square of direction cosines, one axis at a time.

Separating the axes matches the ray's model to second order in the curvature, and costs far less.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.physics.panel import Panel

_CHUNK_CELLS = 1 << 16


class Lines(NamedTuple):
    """complex64 phasors of a row of elements (X, Mx) and of a column (Y, My), for each cosine."""

    along_x: Complexes
    along_y: Complexes

    def by_column(self, on_elements: Complexes) -> Complexes:
        """(X, My, N) N sets of values on the elements (M, N), steered along x alone."""
        steered = self.along_x @ on_elements.reshape(self.along_x.shape[1], -1)
        return np.asarray(steered.reshape(len(steered), self.along_y.shape[1], -1))

    def steer(self, on_elements: Complexes) -> Complexes:
        """(X, Y, N) the same along both axes: their sum toward each direction."""
        return np.asarray(self.along_y @ self.by_column(on_elements))

    def energies(self, on_elements: Complexes) -> Reals:
        """(X, Y) the energy of those N sums."""
        total = np.zeros((len(self.along_x), len(self.along_y)))
        count = max(_CHUNK_CELLS // total.size, 1)
        for first in range(0, on_elements.shape[1], count):
            parts = self.steer(on_elements[:, first : first + count]).view(np.float32)
            total += np.einsum("xyn,xyn->xy", parts, parts)
        return total


class CosineSquare:
    """X by Y directions, so many to a beamwidth.

    It covers every visible one. With `beyond` it goes further, since a ray that lights the panel
    from elsewhere than the base station can seem to leave it with a cosine of up to 2.
    """

    def __init__(self, panel: Panel, per_beamwidth: float, beyond: bool = False) -> None:
        self._panel, site, axes = panel, panel.site, []
        self._offsets_rad = panel.wavenumber * site.element_x_m, panel.wavenumber * site.element_y_m
        for offsets in self._offsets_rad:
            period = math.tau / (offsets[1] - offsets[0])  # to the next grating lobe
            most = min(max(period / 2, 1.0), 2.0) if beyond else 1.0
            count = math.ceil(per_beamwidth * most * len(offsets) / period)
            axes.append(np.linspace(-most, most, 2 * count + 1))
        self.cosines_x, self.cosines_y = axes
        self.shape = len(self.cosines_x), len(self.cosines_y)

    @cached_property
    def codes(self) -> Complexes:
        """(M, G) complex64 each element's weight in each symbol."""
        return np.ascontiguousarray(self._panel.weights().T, np.complex64)

    def lines(self, curvature_per_m: float) -> Lines:
        """The phasors of both axes, for one curvature."""
        along_x, along_y = (
            self._panel.line_steering(offsets, cosines, curvature_per_m).astype(np.complex64)
            for offsets, cosines in zip(
                self._offsets_rad, (self.cosines_x, self.cosines_y), strict=True
            )
        )
        return Lines(along_x, along_y)

    def distinct(self, lines: Lines) -> Mask:
        """(X, Y) without the directions whose response is only another's, scaled.

        Those differ along an axis that the patterns do not steer, and the strongest is kept.
        """
        kept = np.ones(self.shape, bool)
        for axis in np.flatnonzero(~self._panel.steers):
            strongest = lines.energies(self.codes).sum(1 - axis).argmax()
            kept &= np.indices(self.shape)[axis] == strongest
        return kept
