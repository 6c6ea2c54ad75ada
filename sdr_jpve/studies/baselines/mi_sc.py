"""MI+SC, reconstructed: multiple iterations and successive cancellation.

The paper credits it to Keykhosravi et al., whose code for a moving terminal is not public. This
is built on the steps of their static estimator, and is not the authors' own algorithm.
"""

import math

import numpy as np
from scipy import fft

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import (
    COSINE_X,
    COSINE_Y,
    DELAY,
    DOPPLER,
    SHAPE_SIZE,
    across_band,
    tones,
    wrapped,
)

_DELAY_BINS, _DOPPLER_BINS, _DIRECTION_BINS = 4096, 256, 256
_PASSES = 2
_NEWTON_STEPS = 4
# The search first tries every fourth direction and Doppler bin. That costs the true peak at most
# a quarter of its power, so only the neighbours of what comes near the best need the full grid.
_THINNING, _NEAR_BEST = 4, 0.6


def paired_schedule(config: Config) -> Schedule:
    """Random phases in the even pilots, and their negatives in the odd ones."""
    random = Schedule.from_config(config.updated(ris={"codebook": "random"}))
    phases_deg = random.phases_deg.copy()
    pilots = phases_deg[1 : 1 + config.layout.num_pilots]
    pilots[1::2] = (pilots[::2] + 180) % 360
    return Schedule(random.switch_samples, phases_deg)


class SuccessiveCancellation:
    """Finds the direct path, takes it off, finds the panel's, and repeats. G must be even."""

    def __init__(self, config: Config) -> None:
        self._panel = panel = Panel(config, paired_schedule(config))
        site, wavelength_m = panel.site, config.layout.wavelength_m

        # The visible directions of a zero-padded DFT over the elements.
        bins = np.arange(_DIRECTION_BINS) - _DIRECTION_BINS // 2
        cosines, phasors = [], []
        for axis, offsets_m in enumerate((site.element_x_m, site.element_y_m)):
            period = wavelength_m / config.ris.spacing_m[axis]
            shifted = period * bins / _DIRECTION_BINS - site.direction(site.base_m)[axis]
            along = np.sort((shifted + period / 2) % period - period / 2)
            cosines.append(along[abs(along) <= 1])
            phasors.append(np.exp(1j * panel.wavenumber * np.outer(cosines[-1], offsets_m)))
        codes = phasors[0] @ panel.weights()[::2].reshape(-1, *config.ris.elements) @ phasors[1].T
        rows, columns = np.nonzero(np.hypot(cosines[0][:, None], cosines[1]) <= 1)
        self._directions = np.column_stack([cosines[0][rows], cosines[1][columns]])
        matched = (codes / np.linalg.norm(codes, axis=0)).conj().astype(np.complex64)
        self._matched = matched[:, rows, columns].T.copy()
        thinned = matched[:, ::_THINNING, ::_THINNING]
        self._thinned = thinned.reshape(len(thinned), -1).T.copy()
        nearest = np.rint(np.array([rows, columns]) / _THINNING).astype(int)
        self._nearest = np.ravel_multi_index(tuple(nearest), thinned.shape[1:], mode="clip")

    def __call__(self, values: Complexes, refined: bool) -> Reals:
        """(2, 5) the direct path and the panel's, from a (K, G) grid. Coarse ones are DFT bins."""
        values = (values / np.linalg.norm(values)).astype(np.complex64)
        paths = np.zeros((2, SHAPE_SIZE))
        direct, panel = paths
        direct_part = _find_direct(values, direct, refined)
        for _ in range(_PASSES if refined else 1):
            panel_part = self._find_panel(values - direct_part, panel, direct[DOPPLER], refined)
            direct_part = _find_direct(values - panel_part, direct, refined)
        return paths

    def _find_panel(
        self, values: Complexes, path: Reals, direct_doppler_rad: float, refined: bool
    ) -> Complexes:
        """Fill in `path`, and return its part of the grid."""
        # Without the direct path's Doppler, the difference of a pair cancels what is left of it.
        still = values * _along(-direct_doppler_rad, values)
        pairs = still[:, ::2] - still[:, 1::2]
        path[DELAY] = _strongest_frequency(pairs, _DELAY_BINS, refined)
        across = _across(path[DELAY], values)
        by_pair = across.conj() @ pairs
        found = self._search(by_pair)
        if refined:
            found = self._polish(by_pair, found)
        pair_turn_rad, path[COSINE_X], path[COSINE_Y] = found
        path[DOPPLER] = direct_doppler_rad + pair_turn_rad / 2
        return _fitted(values, across, self._panel.across_symbols(path[None])[0, 0])

    def _search(self, by_pair: Complexes) -> Reals:
        """The best bins: the Doppler phase from pair to pair, and two direction cosines."""
        rough = abs(fft.fft(self._thinned * by_pair, _DOPPLER_BINS // _THINNING)).max(axis=1)
        rough = rough[self._nearest] ** 2
        tried = np.flatnonzero(rough >= _NEAR_BEST * rough.max())
        spectra = abs(fft.fft(self._matched[tried] * by_pair, _DOPPLER_BINS))
        row, doppler_bin = np.unravel_index(spectra.argmax(), spectra.shape)
        turn_rad = wrapped(math.tau * int(doppler_bin) / _DOPPLER_BINS)
        return np.array([turn_rad, *self._directions[tried[row]]])

    def _polish(self, by_pair: Complexes, found: Reals) -> Reals:
        """Maximize |m^H z|^2 / |m|^2 over the same three, by Gauss-Newton."""
        pair = np.arange(len(by_pair))
        shape = np.zeros((1, SHAPE_SIZE))
        for _ in range(_NEWTON_STEPS):
            pair_turn_rad, *direction = found
            shape[0, [DOPPLER, COSINE_X, COSINE_Y]] = pair_turn_rad / 2, *direction
            model, by_x, by_y, _ = self._panel.across_symbols(shape)[0, :, ::2]
            fit = model.conj() / np.vdot(model, model)
            slopes = (fit @ by_pair) * np.array([1j * pair * model, by_x, by_y])
            slopes -= np.outer(slopes @ fit, model)
            found = found + np.linalg.solve(
                (slopes.conj() @ slopes.T).real, (slopes.conj() @ by_pair).real
            )
        return found


def _find_direct(values: Complexes, path: Reals, refined: bool) -> Complexes:
    """Fill in `path`, and return its part of the grid."""
    path[DOPPLER] = _strongest_frequency(values.T, _DOPPLER_BINS, refined)
    along = _along(path[DOPPLER], values)
    path[DELAY] = _strongest_frequency((values @ along.conj())[:, None], _DELAY_BINS, refined)
    return _fitted(values, _across(path[DELAY], values), along)


def _strongest_frequency(columns: Complexes, bins: int, refined: bool) -> float:
    """Where the columns' summed power spectrum peaks: on a DFT of `bins`, or between its bins."""
    length = len(columns)
    powers = (abs(fft.fft(columns, 2 * length, axis=0)) ** 2).sum(axis=1, dtype=float)
    # The spectrum at any w is the real part of the sum of lags[n] exp(-j n w), and a constant.
    lags = fft.ifft(powers)[:length]
    n = np.arange(length)
    frequency_rad = math.tau * int(fft.fft(lags, bins).real.argmax()) / bins
    if refined:
        for _ in range(_NEWTON_STEPS):
            terms = n * lags * np.exp(-1j * n * frequency_rad)
            frequency_rad += float(terms.imag.sum() / (n @ terms.real))
    return wrapped(frequency_rad)


def _across(delay_rad: float, grid: Complexes) -> Complexes:
    return np.asarray(across_band(np.array([delay_rad]), grid.shape[0])[0], grid.dtype)


def _along(doppler_rad: float, grid: Complexes) -> Complexes:
    return np.asarray(tones(np.array([doppler_rad]), grid.shape[1])[0], grid.dtype)


def _fitted(values: Complexes, across: Complexes, along: Complexes) -> Complexes:
    gain = across.conj() @ values @ along.conj() / (len(across) * np.vdot(along, along))
    return np.outer(across, (gain * along).astype(np.complex64))
