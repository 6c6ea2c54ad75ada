"""A table of a panel's response by direction and curvature, and the matched search over it.

It serves any codebook. Each entry is tried at every Doppler.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.estimation.initializers.steering import CosineSquare
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import row_energies
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, DOPPLER, SHAPE_SIZE, tones, wrapped

# Directions per beamwidth: four lose at most 10% of a match, two at most 35%.
_FINE = 4.0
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

    def nearest(self, doppler_rad: float, symbols: int) -> Reals:
        """(1,) the one that is nearest to any Doppler."""
        most, step_rad = round(self.reach_rad * symbols / math.pi), math.pi / symbols
        step = min(max(round(wrapped(doppler_rad - self.centre_rad) / step_rad), -most), most)
        return np.array([self.centre_rad + step * step_rad])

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

    It covers every visible direction of its `square`.
    """

    def __init__(self, panel: Panel) -> None:
        self._panel, site = panel, panel.site
        corner_m = math.hypot(site.element_x_m[-1], site.element_y_m[-1])
        most = panel.shows_curvature / (2 * corner_m * _NEAREST_DIAGONALS)
        step = 2 * _CURVATURE_STEP_RAD / (panel.wavenumber * corner_m**2)
        self._curvatures = step * np.arange(min(round(most / step) + 1, _MAX_CURVATURES))
        self.square = CosineSquare(panel, _FINE)
        for most_cells, per_beamwidth in _THINNING:
            if self.cells > most_cells:
                self.square = CosineSquare(panel, per_beamwidth)
        while self.cells > MAX_TABLE_CELLS and len(self._curvatures) > 1:
            self._curvatures = self._curvatures[:-1]

    @property
    def cells(self) -> int:
        """Roughly how many numbers the table holds."""
        return math.prod(self.square.shape) * len(self._curvatures) * self._panel.num_patterns

    @cached_property
    def _table(self) -> tuple[Reals, Complexes]:
        if self.cells > MAX_TABLE_CELLS:
            raise InputError(
                f"the search over this panel's directions needs {self.cells:,} cells, over the "
                f"limit of {MAX_TABLE_CELLS:,}: use fewer waveform.pilot_symbols, or the scan or "
                f'focus codebook with estimator.method = "tensor"'
            )
        square = self.square
        x, y = np.meshgrid(square.cosines_x, square.cosines_y, indexing="ij")
        sines = self._panel.least_sine(np.stack([x, y], -1))
        kept = sines <= 1 + math.hypot(x[1, 0] - x[0, 0], y[0, 1] - y[0, 0]) / 2
        lines = [square.lines(curvature) for curvature in self._curvatures]
        kept &= square.distinct(lines[0])
        points = [np.stack([x, y, x * 0 + curvature], -1)[kept] for curvature in self._curvatures]
        table, first = np.empty((len(lines) * kept.sum(), square.codes.shape[1]), np.complex64), 0
        for line in lines:
            for chosen, column in zip(kept, line.by_column(square.codes), strict=True):
                along_y = line.along_y[chosen]
                np.matmul(along_y, column, table[first : first + len(along_y)])
                first += len(along_y)
        return np.vstack(points), np.conjugate(table, table)

    @property
    def points(self) -> Reals:
        """(D, 3) two cosines and a curvature."""
        return self._table[0]

    @property
    def conjugates(self) -> Complexes:
        """(D, G) complex64 conjugates of the responses."""
        return self._table[1]

    def search(
        self,
        signature: Complexes,
        weights: Reals,
        dopplers: Dopplers,
        least_share: float = 0.0,
        likely_rad: float = 0.0,
    ) -> tuple[Reals, Reals]:
        """Each table entry at its best Doppler: shapes (D, 5) with no delay, and scores (D,).

        A score is |sum_g w conj(m) z|^2 / sum_g w |m|^2, the energy of `signature` z (G,) that the
        entry's response with Doppler, m, explains.

        Entries that cannot reach `least_share` of the best score may be given a score of zero. More
        are spared if the best Doppler is near `likely_rad`.
        """
        points, conjugates = self._table
        scale = weights.max()
        weighted = signature * (weights / scale)
        norms = row_energies(conjugates, weights / scale)
        norms += 1e-9 * norms.max() + 1e-30
        rows: Integers | slice = slice(None)
        if least_share and len(dopplers.steps(len(signature))) > _MOST_WITHOUT_FFT:
            # No Doppler shift does better than one that aligns every symbol's phase.
            bounds = (self._magnitudes @ abs(weighted).astype(np.float32)) ** 2 / norms
            undone = weighted * tones(-dopplers.nearest(likely_rad, len(weighted)), len(weighted))
            reached = (abs(conjugates @ undone[0].astype(np.complex64)) ** 2 / norms).max()
            rows = np.flatnonzero(bounds >= least_share * reached)
        shapes, scores = np.zeros((len(points), SHAPE_SIZE)), np.zeros(len(points))
        scores[rows], shapes[rows, DOPPLER] = dopplers.match(conjugates[rows], weighted)
        shapes[:, COSINE_X:] = points
        return shapes, scores * scale / norms

    @cached_property
    def _magnitudes(self) -> Reals:
        return np.asarray(abs(self.conjugates))
