"""Stage I of the paper's Algorithm 1: coarse channel parameters from a tensor decomposition."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from sdr_jpve.estimation.initializers.tensor.beams import Beams, fit_panel_path
from sdr_jpve.estimation.initializers.tensor.cpd import decompose
from sdr_jpve.estimation.initializers.tensor.smoothing import RANK
from sdr_jpve.estimation.initializers.tensor.tones import (
    OVERSAMPLING,
    best_match,
    match,
    strongest_tone,
    tone_lags,
)
from sdr_jpve.model.air.codebook import beam_steps_rad, is_vandermonde
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, DELAY, DOPPLER, SHAPE_SIZE, wrapped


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
        self._beams = tuple(
            map(Beams.from_steps, beam_steps_rad(config), config.ris.elements, visible_rad)
        )

    def __call__(self, values: Complexes) -> Reals:
        """(2, 5) the direct path and the panel's, from a (K, G) grid. Always finite.

        Each row is a ray's shape, as `model.physics.ray` defines it, with a curvature of 0.
        """
        subcarriers, outers, inners = decompose(values, self._pilot_symbols)
        delays_rad, strengths = zip(*self._delays(subcarriers), strict=True)
        direct_dopplers_rad, direct_shares = zip(*map(fit_direct_path, outers, inners), strict=True)

        # The paper takes the longer path for the panel's, which fails where delay wraps. Keep the
        # pairing whose time signatures explain more energy, trying the likelier one first.
        paths = np.zeros((RANK, SHAPE_SIZE))
        steps_rad = np.zeros(2)
        greatest = 0.0
        for direct in sorted(range(RANK), key=lambda r: -direct_shares[r]):
            panel = 1 - direct
            by_direct = strengths[direct] * direct_shares[direct]
            if by_direct + strengths[panel] <= greatest:
                continue  # even a perfect fit of the panel's path would not win
            doppler_rad, x_rad, y_rad, share = fit_panel_path(
                outers[panel], inners[panel], *self._beams
            )
            explained = by_direct + strengths[panel] * share
            if explained > greatest:
                greatest = explained
                paths[:, DELAY] = delays_rad[direct], delays_rad[panel]
                paths[:, DOPPLER] = direct_dopplers_rad[direct], doppler_rad
                steps_rad[:] = x_rad, y_rad
        paths[:, :COSINE_X] = wrapped(paths[:, :COSINE_X])
        direction = self._cosines(steps_rad)
        paths[1, COSINE_X:CURVATURE] = direction / max(math.hypot(*direction), 1.0)
        return paths

    def _cosines(self, steps_rad: Reals) -> Reals:
        """(2,) the direction of a wave whose phase advances by w (2,) along the panel's axes."""
        return np.asarray(steps_rad / self._scales_rad - self._to_base)

    def _delays(self, subcarriers: Complexes) -> Iterator[tuple[float, float]]:
        """Each component's delay_rad and its energy. Modes 2 and 3 have unit norm."""
        bin_rad = 2 * math.pi / self._delay_bins
        lags = tone_lags(subcarriers.shape[1])
        peaks = abs(fft.fft(subcarriers, self._delay_bins)).argmax(axis=1)
        for factor, peak in zip(subcarriers, peaks.tolist(), strict=True):
            yield best_match(factor, lags, peak * bin_rad, bin_rad, 1)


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
