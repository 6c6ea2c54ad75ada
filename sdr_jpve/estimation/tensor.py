"""Stage I of the paper's Algorithm 1: coarse channel parameters from a tensor decomposition."""

import math

import numpy as np
from scipy import fft

from sdr_jpve.estimation.beams import Beams, fit_panel_path
from sdr_jpve.estimation.cpd import decompose
from sdr_jpve.estimation.tones import OVERSAMPLING, best_match, match, strongest_tone, tone_lags
from sdr_jpve.model.arrays import Complexes, Integers, Reals
from sdr_jpve.model.codebook import beam_steps_rad, is_vandermonde
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.jit import kernel
from sdr_jpve.model.site import Site


class TensorStart:
    """A start for the maximum-likelihood refinement, for codebooks that form Vandermonde beams."""

    def __init__(self, config: Config) -> None:
        if not is_vandermonde(config):
            raise InputError(
                'the tensor method needs ris.codebook "scan" or "focus", ris.phase_bits = 0, '
                "no lag, and at least 3 x 3 waveform.pilot_symbols"
            )
        site, layout = Site.from_config(config), config.layout
        self._pilot_symbols = config.waveform.pilot_symbols
        self._delay_bins = fft.next_fast_len(OVERSAMPLING * layout.num_subcarriers)
        # A wave toward direction cosine u advances by w = scale (u + to_base) for each element.
        self._scales_rad = 2 * np.pi / layout.wavelength_m * np.array(config.ris.spacing_m)
        self._to_base = site.direction(site.base_m)[:2]
        visible_rad = self._scales_rad[:, None] * (self._to_base[:, None] + [-1, 1])
        self._along_x, self._along_y = map(
            Beams.from_steps, beam_steps_rad(config), config.ris.elements, visible_rad
        )

    def __call__(self, values: Complexes) -> Reals:
        """(2, 5) the direct path and the panel's, from a (K, G) grid. Always finite.

        The columns are delay_rad, doppler_rad, direction_x, direction_y and a curvature of 0, for
        a path proportional to exp(j delay_rad k) exp(j doppler_rad g) s_g.
        """
        factors = decompose(values, self._pilot_symbols)
        peaks = abs(fft.fft(factors.subcarriers, self._delay_bins)).argmax(axis=1)
        bin_rad = 2 * math.pi / self._delay_bins
        paths = _identify(*factors, peaks, bin_rad, self._along_x, self._along_y)
        direction = paths[1, 2:4] / self._scales_rad - self._to_base
        paths[1, 2:4] = direction / max(math.hypot(*direction), 1.0)
        return paths


@kernel
def fit_direct_path(outer: Complexes, inner: Complexes) -> tuple[float, float]:
    """Doppler per symbol, and the energy that it explains. Mode 3 says how often mode 2 wraps."""
    turn_rad, outer_energy = strongest_tone(outer)
    lags = tone_lags(len(inner))
    doppler_rad = inner_energy = 0.0
    for wrap in range(len(inner)):
        candidate_rad = (turn_rad + 2 * math.pi * wrap) / len(inner)
        explained = match(inner, lags, candidate_rad)
        if explained > inner_energy:
            doppler_rad, inner_energy = candidate_rad, explained
    return doppler_rad, outer_energy * inner_energy


@kernel
def _identify(
    subcarriers: Complexes,
    outers: Complexes,
    inners: Complexes,
    delay_peaks: Integers,
    bin_rad: float,
    along_x: Beams,
    along_y: Beams,
) -> Reals:
    """Read each component as either path, and keep the pairing that explains more energy.

    The paper takes the longer path for the panel's, which fails where delay wraps.
    """
    pairings = np.zeros((2, 2, 5))  # by the component that is taken for the direct path
    explained = np.zeros(2)
    lags = tone_lags(subcarriers.shape[1])
    for component in range(2):
        coarse_rad = delay_peaks[component] * bin_rad
        delay_rad, strength = best_match(subcarriers[component], lags, coarse_rad, bin_rad, 1)
        direct, panel = pairings[component, 0], pairings[1 - component, 1]
        direct[0] = panel[0] = _wrapped(delay_rad)
        doppler_rad, as_direct = fit_direct_path(outers[component], inners[component])
        direct[1] = _wrapped(doppler_rad)
        doppler_rad, panel[2], panel[3], as_panel = fit_panel_path(
            outers[component], inners[component], along_x, along_y
        )
        panel[1] = _wrapped(doppler_rad)
        explained[component] += strength * as_direct
        explained[1 - component] += strength * as_panel
    return pairings[1] if explained[1] > explained[0] else pairings[0]


@kernel
def _wrapped(angle_rad: float) -> float:
    return (angle_rad + math.pi) % (2 * math.pi) - math.pi
