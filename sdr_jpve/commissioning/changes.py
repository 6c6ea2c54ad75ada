"""What one panel changes in a grid, found without assuming what that panel did."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import DOPPLER, tones
from sdr_jpve.model.records import DIRECT_RATE, Measurement, PilotGrid, panel_entries

# The direct path's tone is multiplied by a parabola, for errors of its Doppler and phase noise.
STEADY_TERMS = 3
_DELAY_OVERSAMPLING = 8


class Changes:
    """A frame or a sweep, with the direct path and the other measured panels projected out.

    `values` is (G, K). The orthonormal columns of `known` (G, N) span what was removed, and the
    direct path's terms come first. `shape` (5,) is this panel's measured ray, or None if it was not
    found. Its delay is left as a pseudorange.
    """

    def __init__(
        self, grid: PilotGrid, measurement: Measurement, panels: Sequence[Panel], index: int
    ) -> None:
        self.grid = grid
        layout = panels[index].layout
        present = np.asarray(np.isfinite(grid.values).all(0))
        self.usable = grid.reception.usable if grid.reception else present

        def doppler_rad(entry: int) -> float:
            rate_mps = np.nan_to_num(measurement.values[entry] - grid.rate_offset_mps)
            return float(math.tau * rate_mps / layout.rate_wrap_mps)

        shapes: dict[int, Reals] = {}
        for number, entries in enumerate(map(panel_entries, range(len(panels)))):
            if measurement.measured[entries.range]:
                shapes[number] = np.nan_to_num(measurement.values[list(entries)])
                shapes[number][DOPPLER] = doppler_rad(entries.rate)
        self.shape = shapes.pop(index, None)
        self.direct_doppler_rad = doppler_rad(DIRECT_RATE)
        count = len(self.usable)
        tone = tones(np.array([self.direct_doppler_rad]), count)
        steady = np.vander(np.arange(count) / count, STEADY_TERMS).T * tone
        others = [panels[n].across_symbols(shape[None])[0, 0] for n, shape in shapes.items()]
        self.known = np.linalg.qr((np.vstack([steady, *others]) * self.usable).T)[0]
        values = self.without_known(np.nan_to_num(grid.values))
        self.values = np.ascontiguousarray(values.T, np.complex64)

    def without_known(self, series: Complexes) -> Complexes:
        """Project the direct path, its multipath and the other panels out of series (..., G)."""
        series = series * self.usable
        return np.asarray(series - series @ self.known.conj() @ self.known.T)

    def profiles(self, oversampling: int = _DELAY_OVERSAMPLING) -> Complexes:
        """(G, L) each symbol at L delays, evenly spaced over one wrap."""
        return np.asarray(fft.ifft(self.values, oversampling * self.values.shape[1]))
