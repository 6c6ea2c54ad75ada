"""The matched search over the panel's direction, curvature and Doppler, for any codebook."""

import math
from functools import cached_property

import numpy as np

from sdr_jpve.estimation.paths import PATH_SIZE
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.panel import Panel

# Directions per beamwidth: four lose at most 10% of a match, two at most 35%.
_FINE, _COARSE = 4.0, 2.0
_FINE_TABLE_CELLS = 1 << 22
MAX_TABLE_CELLS = 1 << 25
# Curvature is searched in to this many panel diagonals, in steps of this phase at the corner.
_NEAREST_DIAGONALS = 2.0
_BEND_STEP_RAD = 2.0
_MAX_BENDS = 5
_CHUNK_CELLS = 1 << 21


class DirectionTable:
    """The panel's response (D, G) at each of `points` (D, 3): two cosines and a curvature."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._x_rad = panel.wavenumber * panel.site.element_x_m
        self._y_rad = panel.wavenumber * panel.site.element_y_m
        corner_m = math.hypot(panel.site.element_x_m[-1], panel.site.element_y_m[-1])
        most = panel.spherical / (2 * corner_m * _NEAREST_DIAGONALS)
        step = 2 * _BEND_STEP_RAD / (panel.wavenumber * corner_m**2)
        self._bends = step * np.arange(min(round(most / step) + 1, _MAX_BENDS))
        self._sample(_FINE)
        if self.cells > _FINE_TABLE_CELLS:
            self._sample(_COARSE)
        while self.cells > MAX_TABLE_CELLS and len(self._bends) > 1:
            self._bends = self._bends[:-1]

    def _sample(self, per_beamwidth: float) -> None:
        axes = []
        for offsets in self._x_rad, self._y_rad:
            beamwidth = 2 * np.pi / (len(offsets) * (offsets[1] - offsets[0]))
            axes.append(np.linspace(-1, 1, 2 * math.ceil(per_beamwidth / beamwidth) + 1))
        self.cosines_x, self.cosines_y = axes

    @property
    def cells(self) -> int:
        """Roughly how many numbers the table holds."""
        directions = len(self.cosines_x) * len(self.cosines_y) * len(self._bends)
        return directions * self._panel.layout.num_pilots

    def responses(self, curvature_per_m: float) -> Complexes:
        """(X, Y, G) over the whole square of cosines, with the curvature to second order."""
        along_x, along_y = (
            np.exp(
                1j * np.outer(cosines, offsets)
                - 0.5j * curvature_per_m / self._panel.wavenumber * offsets**2
            ).astype(np.complex64)
            for cosines, offsets in ((self.cosines_x, self._x_rad), (self.cosines_y, self._y_rad))
        )
        weights = self._panel.weights().astype(np.complex64)
        table = along_x @ weights.reshape(-1, len(self._x_rad), len(self._y_rad)) @ along_y.T
        return np.asarray(table.transpose(1, 2, 0))

    @cached_property
    def _table(self) -> tuple[Reals, Complexes, Reals]:
        if self.cells > MAX_TABLE_CELLS:
            raise InputError(
                f"the search over this panel's directions needs {self.cells:,} cells, over the "
                f"limit of {MAX_TABLE_CELLS:,}: use fewer waveform.pilot_symbols, or the scan or "
                f'focus codebook with estimator.method = "tensor"'
            )
        x, y = np.meshgrid(self.cosines_x, self.cosines_y, indexing="ij")
        visible = np.hypot(x, y) <= 1 + math.hypot(x[1, 0] - x[0, 0], y[0, 1] - y[0, 0]) / 2
        points = [np.stack([x, y, x * 0 + bend], -1)[visible] for bend in self._bends]
        responses = np.vstack([self.responses(bend)[visible] for bend in self._bends])
        return np.vstack(points), responses.conj(), abs(responses) ** 2

    def search(
        self, signature: Complexes, weights: Reals, dopplers_rad: Reals
    ) -> tuple[Reals, Reals]:
        """Each table entry at its best Doppler: paths (D, 5) with no delay, and scores (D,).

        A score is |sum_g w conj(m) z|^2 / sum_g w |m|^2, the energy of `signature` z (G,) that the
        entry's response with Doppler, m, explains.
        """
        points, conjugates, powers = self._table
        symbols = np.arange(len(signature)) - (len(signature) - 1) / 2
        scale = weights.max()
        undone = (signature * weights / scale) * np.exp(-1j * np.outer(dopplers_rad, symbols))
        paths, scores = np.zeros((len(points), PATH_SIZE)), np.empty(len(points))
        paths[:, 2:] = points
        rows = max(_CHUNK_CELLS // len(dopplers_rad), 1)
        for first in range(0, len(points), rows):
            part = slice(first, first + rows)
            matches = abs(conjugates[part] @ undone.T.astype(np.complex64))
            best = matches.argmax(1)
            paths[part, 1] = dopplers_rad[best]
            scores[part] = matches[np.arange(len(best)), best]
        norms = powers @ (weights / scale).astype(np.float32)
        return paths, scores**2 * scale / (norms + 1e-9 * norms.max() + 1e-30)
