"""Leakage between subcarriers, predicted from a fit so that it can be taken off the grid.

A path whose gain changes inside an FFT window spills into the other subcarriers. Its Doppler
against the frequency that sync removed does that, as do the stretch of the samples and a panel
that switches late. At 50 m/s and 28 GHz the spill is only 23 dB under the path.
"""

import math

import numpy as np
from scipy import fft

from sdr_jpve.estimation.paths import DELAY, DOPPLER, Fit
from sdr_jpve.estimation.switching import SwitchedPath
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.panel import Panel

# Over the noise: in the worst symbol for the work to be worth doing, and in each that then gets it.
_WORTHWHILE, _NOTICEABLE = 0.08, 0.01
_TIMING_SYMBOLS = 8  # those with the largest steps are searched for a mistimed switch


class Leakage:
    """Synthesizes the symbols of a fit in time, applies what varies, and transforms back."""

    def __init__(self, config: Config, panel: Panel) -> None:
        self._layout = layout = config.layout
        self._panel, self._waveform = panel, Waveform(config)
        self._subcarriers = np.arange(layout.num_subcarriers) - layout.num_subcarriers // 2
        self._ramp = (np.arange(layout.fft_size) - (layout.fft_size - 1) / 2).astype(np.float32)
        self._band_rad = math.tau * layout.pilot_bins / layout.fft_size
        self._mean_square_band = float(np.mean(self._band_rad**2))
        extremes = panel.shares(0.0), panel.shares(layout.cyclic_prefix)
        self.switches_in_window = not np.allclose(*extremes) or bool(extremes[0].max(1).min() < 1)

    def delay_samples(self, path: Reals) -> float:
        """How far the FFT windows open into a path's prefix."""
        wrap = self._layout.fft_size / self._layout.pilot_stride
        return float(-path[DELAY] / math.tau * wrap % wrap)

    def predict(self, fit: Fit, frame: int, walk_mps: float) -> Complexes | None:
        """(G, K) the leakage, or None if it is lost in the noise."""
        layout, paths = self._layout, fit.guess.paths
        walk_mps -= fit.guess.walk_rad / math.tau * layout.range_wrap_m / layout.pilot_period_s
        stretch = walk_mps / SPEED_OF_LIGHT_MPS
        spill = layout.fft_size**2 / 12
        levels, worst = _levels(
            paths,
            fit.signatures,
            fit.noise.symbol_weights,
            spill / layout.pilot_samples**2,
            spill * stretch**2 * self._mean_square_band,
        )
        if worst < _WORTHWHILE and not self.switches_in_window:
            return None
        turns_rad = paths[:, DOPPLER] / layout.pilot_samples
        rows = np.flatnonzero((levels > _NOTICEABLE) | self.switches_in_window)
        pilots = self._pilots(frame, rows)
        spectra = np.exp(1j * np.outer(paths[:, DELAY], self._subcarriers))
        slopes = 1j * (turns_rad[:, None] - stretch * self._band_rad) * spectra
        drifting = fit.signatures[:, rows].T.astype(np.complex64) @ slopes.astype(np.complex64)
        waves = self._ramp * self._in_time(pilots * drifting)
        if self.switches_in_window:
            for p in np.flatnonzero(fit.guess.coded):
                waves += self._switched(fit, int(p), rows).departures() * self._in_time(
                    pilots * spectra[p]
                )
        leakage = np.zeros_like(fit.residual)
        leakage[rows] = fft.fft(waves, overwrite_x=True)[:, layout.pilot_bins] * pilots.conj()
        return leakage

    def panel_is_mistimed(self, fit: Fit, index: int, frame: int) -> bool:
        """Whether the residual holds the leakage of a panel that does not switch when it should."""
        steps = abs(np.diff(fit.signatures[index], prepend=0, append=0))
        weights = fit.noise.symbol_weights
        rows = np.argsort(-(steps[1:] + steps[:-1]) * (weights > 0))[:_TIMING_SYMBOLS]
        scales = np.sqrt(self._layout.fft_size * weights[rows, None])
        pilots = self._pilots(frame, rows) * scales
        ramp = np.exp(1j * fit.guess.paths[index, DELAY] * self._subcarriers)
        residual = self._in_time(pilots * fit.residual[rows] * fit.noise.subcarrier_weights)
        return self._switched(fit, index, rows).is_mistimed(self._in_time(pilots * ramp), residual)

    def _in_time(self, symbols: Complexes) -> Complexes:
        full = np.zeros((len(symbols), self._layout.fft_size), np.complex64)
        full[:, self._layout.pilot_bins] = symbols
        return np.asarray(fft.ifft(full, overwrite_x=True))

    def _pilots(self, frame: int, rows: Integers) -> Complexes:
        return self._waveform.alphabet[self._waveform.pilot_rows(frame)[rows]].astype(np.complex64)

    def _switched(self, fit: Fit, index: int, rows: Integers) -> SwitchedPath:
        return SwitchedPath(
            self._panel, fit, index, self.delay_samples(fit.guess.paths[index]), rows
        )


@brief_kernel
def _levels(
    paths: Reals, signatures: Complexes, weights: Reals, by_doppler: float, by_stretch: float
) -> tuple[Reals, float]:
    """Each symbol's leakage over its noise (G,), and the highest."""
    levels, worst = np.zeros(len(weights)), 0.0
    for g in range(len(weights)):
        for p in range(len(paths)):
            power = signatures[p, g].real ** 2 + signatures[p, g].imag ** 2
            levels[g] += weights[g] * power * (by_doppler * paths[p, DOPPLER] ** 2 + by_stretch)
        worst = max(worst, levels[g])
    return levels, worst
