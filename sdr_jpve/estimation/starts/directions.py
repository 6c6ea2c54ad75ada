"""The matched search over a panel's direction, curvature and Doppler, for any codebook."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, DOPPLER, SHAPE_SIZE, tones

# Directions per beamwidth: four lose at most 10% of a match, two at most 35%.
_FINE, _FOR_ECHOES = 4.0, 2.5
_THINNING = (1 << 19, 3.0), (1 << 22, 2.0)  # for tables of more than so many numbers
MAX_TABLE_CELLS = 1 << 25
# Curvature is searched in to this many panel diagonals, in steps of this phase at the corner.
_NEAREST_DIAGONALS = 2.0
_CURVATURE_STEP_RAD = 2.0
_MAX_CURVATURES = 5
_CHUNK_CELLS = 1 << 18
_MOST_WITHOUT_FFT = 80  # Dopplers


class Dopplers(NamedTuple):
    """Those within `reach_rad` of `centre_rad`, half a resolution cell apart."""

    centre_rad: float
    reach_rad: float

    def steps(self, symbols: int) -> Integers:
        """Each one's distance from the centre, in steps of pi / G."""
        most = round(self.reach_rad * symbols / math.pi)
        return np.arange(-most, most + 1) if most < symbols else np.arange(-symbols, symbols)

    def match(self, models: Complexes, signature: Complexes) -> tuple[Reals, Reals]:
        """(D,) the greatest |sum_g models[d, g] signature[g] exp(-j g Doppler)|^2, and where."""
        size, steps = len(signature), self.steps(len(signature))
        by_fft = len(steps) > _MOST_WITHOUT_FFT
        tried_rad = self.centre_rad + (np.zeros(1) if by_fft else steps * math.pi / size)
        undone = (signature * tones(-tried_rad, size)).astype(np.complex64)
        columns = steps % (2 * size) if by_fft else np.arange(len(steps))
        scores, best = np.empty(len(models)), np.empty(len(models), np.int64)
        rows = max(_CHUNK_CELLS // size, 1)
        for first in range(0, len(models), rows):
            part = slice(first, first + rows)
            matches = (
                fft.fft(models[part] * undone, 2 * size) if by_fft else models[part] @ undone.T
            )
            _peaks(matches, columns, scores[part], best[part])
        return scores, self.centre_rad + steps[best] * math.pi / size


@kernel
def _peaks(matches: Complexes, columns: Integers, scores: Reals, best: Integers) -> None:
    for d in range(len(matches)):
        row = matches[d]
        greatest, place = -1.0, 0
        for n in range(len(columns)):
            value = row[np.uint64(columns[n])]
            power = value.real * value.real + value.imag * value.imag
            if power > greatest:
                greatest = power
                place = n
        scores[d], best[d] = greatest, place


class DirectionTable:
    """A panel's response (D, G) at each of `points` (D, 3): two cosines and a curvature.

    It covers every visible direction. One `for_echoes` goes beyond, since a ray that lights the
    panel from elsewhere than the base station can seem to leave it with a cosine of up to 2.
    """

    def __init__(self, panel: Panel, for_echoes: bool = False) -> None:
        self._panel, self._for_echoes, site = panel, for_echoes, panel.site
        self._offsets_rad = panel.wavenumber * site.element_x_m, panel.wavenumber * site.element_y_m
        corner_m = math.hypot(site.element_x_m[-1], site.element_y_m[-1])
        most = panel.shows_curvature / (2 * corner_m * _NEAREST_DIAGONALS)
        step = 2 * _CURVATURE_STEP_RAD / (panel.wavenumber * corner_m**2)
        self._curvatures = step * np.arange(min(round(most / step) + 1, _MAX_CURVATURES))
        if for_echoes:
            self._curvatures = np.array([panel.spherical / (4 * site.baseline_m)])
        self._sample(_FOR_ECHOES if for_echoes else _FINE)
        for most_cells, per_beamwidth in _THINNING:
            if self.cells > most_cells and not (for_echoes and per_beamwidth > _FOR_ECHOES):
                self._sample(per_beamwidth)
        while self.cells > MAX_TABLE_CELLS and len(self._curvatures) > 1:
            self._curvatures = self._curvatures[:-1]

    def _sample(self, per_beamwidth: float) -> None:
        axes = []
        for offsets in self._offsets_rad:
            period = math.tau / (offsets[1] - offsets[0])  # to the next grating lobe
            most = min(max(period / 2, 1.0), 2.0) if self._for_echoes else 1.0
            count = math.ceil(per_beamwidth * most * len(offsets) / period)
            axes.append(np.linspace(-most, most, 2 * count + 1))
        self.cosines_x, self.cosines_y = axes

    @property
    def cells(self) -> int:
        """Roughly how many numbers the table holds."""
        directions = len(self.cosines_x) * len(self.cosines_y) * len(self._curvatures)
        return directions * self._panel.num_patterns

    def responses(self, curvature_per_m: float) -> Complexes:
        """(X, Y, G) over the whole square of cosines.

        Each axis is steered by itself, which is the ray's model to second order in the curvature.
        """
        along_x, along_y = (
            self._panel.line_steering(offsets, cosines, curvature_per_m).astype(np.complex64)
            for offsets, cosines in zip(
                self._offsets_rad, (self.cosines_x, self.cosines_y), strict=True
            )
        )
        weights = np.ascontiguousarray(self._panel.weights().T, np.complex64)
        by_column = along_x @ weights.reshape(along_x.shape[1], -1)
        return np.asarray(along_y @ by_column.reshape(len(along_x), along_y.shape[1], -1))

    @cached_property
    def _table(self) -> tuple[Reals, Complexes]:
        if self.cells > MAX_TABLE_CELLS:
            raise InputError(
                f"the search over this panel's directions needs {self.cells:,} cells, over the "
                f"limit of {MAX_TABLE_CELLS:,}: use fewer waveform.pilot_symbols, or the scan or "
                f'focus codebook with estimator.method = "tensor"'
            )
        x, y = np.meshgrid(self.cosines_x, self.cosines_y, indexing="ij")
        kept = np.hypot(x, y) <= 1 + math.hypot(x[1, 0] - x[0, 0], y[0, 1] - y[0, 0]) / 2
        kept |= self._for_echoes
        squares = [self.responses(curvature) for curvature in self._curvatures]
        for axis in np.flatnonzero(~self._panel.steers):
            # The cosine along this axis only scales the response, so take the strongest.
            strongest = (abs(squares[0]) ** 2).sum((1 - axis, 2)).argmax()
            kept &= np.indices(kept.shape)[axis] == strongest
        points = [np.stack([x, y, x * 0 + curvature], -1)[kept] for curvature in self._curvatures]
        responses = np.empty((len(squares), kept.sum(), self._panel.num_patterns), np.complex64)
        for square, chosen in zip(squares, responses, strict=True):
            square.reshape(kept.size, -1).take(np.flatnonzero(kept), 0, chosen, "clip")
        return np.vstack(points), np.conjugate(responses, responses).reshape(
            -1, responses.shape[-1]
        )

    @cached_property
    def _powers(self) -> Reals:
        powers: Reals = abs(self.conjugates)
        powers *= powers
        return powers

    @property
    def points(self) -> Reals:
        """(D, 3) two cosines and a curvature."""
        return self._table[0]

    @property
    def conjugates(self) -> Complexes:
        """(D, G) complex64 conjugates of the responses."""
        return self._table[1]

    def search(
        self, signature: Complexes, weights: Reals, dopplers: Dopplers
    ) -> tuple[Reals, Reals]:
        """Each table entry at its best Doppler: shapes (D, 5) with no delay, and scores (D,).

        A score is |sum_g w conj(m) z|^2 / sum_g w |m|^2, the energy of `signature` z (G,) that the
        entry's response with Doppler, m, explains.
        """
        points, conjugates = self._table
        scale = weights.max()
        shapes = np.zeros((len(points), SHAPE_SIZE))
        scores, shapes[:, DOPPLER] = dopplers.match(conjugates, signature * (weights / scale))
        shapes[:, COSINE_X:] = points
        norms = self._powers @ (weights / scale).astype(np.float32)
        return shapes, scores * scale / (norms + 1e-9 * norms.max() + 1e-30)
