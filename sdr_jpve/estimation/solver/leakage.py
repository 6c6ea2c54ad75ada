"""Leakage between subcarriers, predicted from a fit so that it can be taken off the grid.

A ray whose gain changes inside an FFT window spills into the other subcarriers. Its Doppler
against the frequency that sync removed does that, as do the stretch of the samples and a panel
that switches late. At 50 m/s and 28 GHz the spill is only 23 dB under the ray.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, PHASE, Fit, Model, Pilots
from sdr_jpve.estimation.solver.switched_ray import SwitchedRay
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.panel import Panel, panel_arrays
from sdr_jpve.model.physics.ray import DELAY, DOPPLER, across_band

# Over the noise: in the worst symbol for the work to be worth doing, and in each that then gets it.
_WORTHWHILE, _NOTICEABLE = 0.08, 0.01
_TIMING_SYMBOLS = 8  # those with the largest steps are searched for a mistimed switch


class Spill(NamedTuple):
    """A ray leaks this share of its power for each squared unit of what changes in a window."""

    by_doppler: float  # in rad a symbol
    by_stretch: float
    stretch_per_rad: float  # of the solver's walk


class Leakage:
    """Synthesizes the symbols of a fit in time, applies what varies, and transforms back."""

    def __init__(self, config: Config, solver: Solver) -> None:
        self._layout = layout = config.layout
        self._solver, self._waveform = solver, Waveform(config)
        self._ramp = (np.arange(layout.fft_size) - (layout.fft_size - 1) / 2).astype(np.float32)
        self._band_rad = math.tau * layout.pilot_bins / layout.fft_size
        spread = layout.fft_size**2 / 12
        self.spill = Spill(
            spread / layout.pilot_samples**2,
            spread * float(np.mean(self._band_rad**2)),
            -layout.metres_per_rad / layout.pilot_period_s / SPEED_OF_LIGHT_MPS,
        )
        self._late = [n for n, panel in enumerate(solver.panels) if _switches_in_window(panel)]

    def remove(
        self, raw: Pilots, fit: Fit, refit: Callable[[Pilots, Model], Fit] | None = None
    ) -> tuple[Pilots, Fit]:
        """A received grid without its leakage, and the fit to that: by default a full one."""
        if not raw.from_samples:
            return raw, fit
        pilots = raw
        # A late switch spoils the first fit enough to spoil the leakage predicted from it.
        for _ in range(3 if self._late else 1):
            if self._late:
                self._place_windows(fit)
            if (leakage := self._predict(raw, fit)) is not None:
                pilots = raw._replace(values=raw.values - leakage)
                fit = (refit or self._solver.fit)(pilots, fit.model)
        return pilots, fit

    def is_mistimed(self, pilots: Pilots, fit: Fit, row: int) -> bool:
        """Whether the residual holds the leakage of a panel that does not switch when it should."""
        steps = abs(np.diff(fit.signatures[row], prepend=0, append=0))
        weights, subcarrier_weights = fit.model.noise
        symbols = np.argsort(-(steps[1:] + steps[:-1]) * (weights > 0))[:_TIMING_SYMBOLS]
        sent = self._sent(pilots, symbols) * np.sqrt(self._layout.fft_size * weights[symbols, None])
        left = self._in_time(sent * fit.residual[symbols] * subcarrier_weights)
        waves = self._in_time(sent * self._spectra(fit)[row])
        return self._switched(fit, row, symbols).is_mistimed(waves, left)

    def _place_windows(self, fit: Fit) -> None:
        """Tell the solver where the FFT windows lie on each panel's path."""
        weights = [
            panel.weights(None if row == ABSENT else self._delay_samples(fit, row))
            for panel, row in zip(self._solver.panels, fit.rays.sights[1:], strict=True)
        ]
        self._solver.use_arrays(panel_arrays(self._solver.panels, weights))

    def _predict(self, pilots: Pilots, fit: Fit) -> Complexes | None:
        """(G, K) the leakage, or None if it is lost in the noise."""
        layout, rays, radios = self._layout, fit.rays, fit.model.radios
        assert pilots.grid.reception is not None
        levels, stretch = _levels(fit, float(pilots.grid.reception.walk_mps), self.spill)
        if levels.max() < _WORTHWHILE and not self._late:
            return None
        turns_rad = rays.shapes[:, DOPPLER] / layout.pilot_samples
        symbols = np.flatnonzero((levels > _NOTICEABLE) | bool(self._late))
        sent, spectra = self._sent(pilots, symbols), self._spectra(fit)
        derivatives = 1j * (turns_rad[:, None] - stretch * self._band_rad) * spectra
        drifting = fit.signatures[:, symbols].T.astype(np.complex64) @ derivatives.astype(
            np.complex64
        )
        waves = self._ramp * self._in_time(sent * drifting)
        for row, panel in enumerate(rays.panels.tolist()):
            if panel in self._late:
                departures = self._switched(fit, row, symbols).departures()
                waves += departures * self._in_time(sent * spectra[row])
        leakage = np.zeros_like(fit.residual)
        turned = np.exp(1j * radios.symbol_errors[PHASE, symbols, None])
        spilled = fft.fft(waves, overwrite_x=True)[:, layout.pilot_bins]
        leakage[symbols] = spilled * sent.conj() * turned
        return leakage

    def _spectra(self, fit: Fit) -> Complexes:
        ramps = across_band(fit.rays.shapes[:, DELAY].copy(), self._layout.num_subcarriers)
        return np.asarray(ramps * self._solver.response(fit.model.radios))

    def _delay_samples(self, fit: Fit, row: int) -> float:
        """How far the FFT windows open into a ray's prefix."""
        wrap = self._layout.fft_size / self._layout.pilot_stride
        return float(-fit.rays.shapes[row, DELAY] / math.tau * wrap % wrap)

    def _in_time(self, symbols: Complexes) -> Complexes:
        full = np.zeros((len(symbols), self._layout.fft_size), np.complex64)
        full[:, self._layout.pilot_bins] = symbols
        return np.asarray(fft.ifft(full, overwrite_x=True))

    def _sent(self, pilots: Pilots, symbols: Integers) -> Complexes:
        rows = self._waveform.pilot_rows(pilots.grid.frame)[symbols]
        return self._waveform.alphabet[rows].astype(np.complex64)

    def _switched(self, fit: Fit, row: int, symbols: Integers) -> SwitchedRay:
        panel, shape = self._solver.panels[fit.rays.panels[row]], fit.rays.shapes[row]
        return SwitchedRay(panel, shape, fit.gains[row], self._delay_samples(fit, row), symbols)


def _switches_in_window(panel: Panel) -> bool:
    if panel.stepped:
        return False
    early, late = panel.shares(0.0), panel.shares(panel.layout.cyclic_prefix)
    return not np.allclose(early, late) or bool(early.max(1).min() < 1)


@kernel
def leaks(fit: Fit, walk_mps: float, spill: Spill) -> bool:
    """Whether leakage is worth taking off a grid whose windows followed this walk."""
    return not _levels(fit, walk_mps, spill)[0].max() < _WORTHWHILE


@kernel
def _levels(fit: Fit, walk_mps: float, spill: Spill) -> tuple[Reals, float]:
    """Each symbol's leakage over its noise (G,), and the stretch of the samples."""
    stretch = walk_mps / SPEED_OF_LIGHT_MPS - fit.model.radios.walk_rad * spill.stretch_per_rad
    weights = fit.model.noise.symbol_weights
    levels = np.zeros(len(weights))
    for r, shape in enumerate(fit.model.rays.shapes):
        share = spill.by_doppler * shape[DOPPLER] ** 2 + spill.by_stretch * stretch**2
        for g, value in enumerate(fit.signatures[r]):
            levels[g] += weights[g] * share * (value.real**2 + value.imag**2)
    return levels, stretch
