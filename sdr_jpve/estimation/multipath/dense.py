"""Estimates the level and form of each DMC, by maximum likelihood from what the rays leave.

There are two: the direct path's uncoded DMC, and one coded DMC that all the panels share. A *form*
is a decay in delay and a spread across the symbols, and a *level* is the power over that of the
line of sight.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from sdr_jpve.estimation.multipath.dense_levels import RestrictedLikelihood, Trial, coded_level
from sdr_jpve.estimation.multipath.dense_modes import (
    UNRESOLVED_M,
    WHITE_SHARES,
    CodeForms,
    DmcForms,
    orthonormal,
)
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import (
    ABSENT,
    DIRECT,
    CodedDmc,
    Diffuse,
    Fit,
    Pilots,
    UncodedDmc,
    rotated,
)
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.products import project, row_energies
from sdr_jpve.model.physics.ray import DELAY, DOPPLER, UNCODED, across_band, tones

DMC_EVIDENCE = 10.0  # the log-likelihood that a DMC must gain to be there
_EXPECTED_DMC_EVIDENCE = 1.0  # or this, where something else has shown it
_CODED_RATIOS = 10 ** (np.arange(-90, 31, 1.5) / 10)  # a chance match is far under its DMC
_MOST_OF_LEFT = 2.0  # a DMC's energy over all that the rays leave
_FAINTEST_VARIANCE = 0.1  # of the noise: a mode with less is left out
_SHORTEST_DECAY_M = 5.0  # a shorter one would be trusted with more than it can tell
_IN_ONE_CELL = 0.6  # the share of a DMC, at least, that lies along the steady channel
# The direct path outweighs the echoes that run with it: their variance over the power of both.
_ALONG_DIRECT_SHARE = 0.15
_DIFFERENCES = 4  # from symbol to symbol, which leave nothing of the direct path's DMC
_DIFFERENCES_GAIN = math.comb(2 * _DIFFERENCES, _DIFFERENCES)  # in the power of white noise
_UNKNOWNS_PER_RAY = 3.5  # complex ones
# An echo too near the direct path to be seen has about this power, and a Doppler that differs by
# this share of the other rays'. Panels' echoes of this power, this late, prove such a place.
_HIDDEN_RATIO, _HIDDEN_DOPPLER_SHARE = 0.004, 0.12
_HIDDEN_OF_SHOWN, _SPREAD_OF_SHOWN, _MOST_HIDDEN = 0.5, 0.5, 0.3
_CLEAR_PROOF, _LEAST_LAG_M = 0.02, 0.5

_Form = tuple[float, int, int]  # a ratio, and the indexes of a decay and a spread


def _climb(
    trial: Callable[..., Trial], start: tuple[int, ...], limits: list[range]
) -> tuple[int, ...]:
    """The indexes of the nearest form whose neighbours are all less likely."""
    best = start
    while True:
        near = [
            (*best[:axis], index, *best[axis + 1 :])
            for axis, allowed in enumerate(limits)
            for index in (best[axis] - 1, best[axis] + 1)
            if index in allowed
        ]
        before, best = best, max([best, *near], key=lambda form: trial(*form).gain)
        if best == before:
            return best


class DenseMultipath:
    """Finds each DMC of a fit anew, starting from the form that it had."""

    def __init__(self, config: Config, solver: Solver, codes: CodeForms) -> None:
        self._solver, self._forms, self._codes = solver, DmcForms(config), codes
        self._metres_per_rad = config.layout.metres_per_rad

    @staticmethod
    def load_kernels() -> None:
        """Compile or load those that only a grid with a DMC needs."""
        root, cells, one = np.ones((1, 1), complex), np.ones((1, 1), np.complex64), np.ones(1)
        form = orthonormal(root)
        RestrictedLikelihood(root, root, root).best((*form, root), form, 1.0)
        coded_level(rotated(cells, cells), np.arange(2), np.ones(1, np.int64), one, one[None], one)

    def uncoded(self, fit: Fit) -> UncodedDmc:
        """The direct path's DMC: what the grid shows of it, and what it may hide."""
        if fit.rays.sights[DIRECT] == ABSENT:
            return UncodedDmc.none(*fit.residual.shape)
        forms, shown = self._forms, self._shown(fit)
        parts = [shown, self._hidden(fit, shown)]
        power = direct_power(fit) if any(parts) else 0.0
        band_modes, symbol_modes, blocks, diffuse = [], [], [], None
        for ratio, decay, spread in filter(None, parts):
            (in_band, by_band), (in_time, by_symbol) = map(
                orthonormal, (forms.band_root(decay, rising=True), forms.doppler_root(spread))
            )
            variances = ratio * power * np.outer(by_band, by_symbol)
            variances *= variances * fit.model.noise.symbol_weights.max() > _FAINTEST_VARIANCE
            if variances.any():
                band_modes.append(in_band[variances.any(1)])
                symbol_modes.append(in_time[variances.any(0)])
                blocks.append(variances[: len(band_modes[-1]), : len(symbol_modes[-1])])
                found = Diffuse(
                    ratio, float(forms.decays_m[decay]), float(forms.spreads_rad[spread])
                )
                diffuse = diffuse or found
        if diffuse is None:
            return UncodedDmc.none(*fit.residual.shape)
        return UncodedDmc(
            np.vstack(band_modes),
            np.vstack(symbol_modes),
            block_diag(*blocks),
            _ALONG_DIRECT_SHARE * power,
            diffuse,
        )

    def _shown(self, fit: Fit) -> _Form | None:
        """The uncoded DMC that the grid shows, if any.

        The likelihood is the restricted one, because the DMC has so few modes that the rays' own
        unknowns absorb a good part of it.
        """
        (rays, radios, noise, before, coded), forms = fit.model, self._forms
        (symbols, subcarriers), sight = fit.residual.shape, rays.sights[DIRECT]
        rows = np.flatnonzero(rays.panels == UNCODED)
        scales = np.sqrt(noise.subcarrier_weights), np.sqrt(noise.symbol_weights)
        ramps = across_band(rays.shapes[:, DELAY].copy(), subcarriers)
        clear = _dmc_whitener(coded, ramps[rays.sights[coded.anchor]])
        bands = ramps[rows] * self._solver.response(radios)
        band = bands[rows.tolist().index(sight)]
        turns = tones(rays.shapes[rows, DOPPLER] - rays.shapes[sight, DOPPLER], symbols) * scales[1]
        undone = tones(-rays.shapes[[sight], DOPPLER], symbols)[0] * scales[1]
        left = fit.unexplained().astype(complex)

        def whiten(rows: Complexes) -> Complexes:
            return clear(rows * scales[0])

        def grid_on(vectors: Complexes) -> Complexes:
            """(G, N) the whitened grid. Its whitening is moved to the vectors, which are fewer."""
            return np.asarray(left @ (clear(vectors) * scales[0]).conj().T * undone[:, None])

        # Whatever else is white over the symbols counts as noise. Differences leave only that.
        near = orthonormal(whiten(forms.band_root(self._nearest(_SHORTEST_DECAY_M)) * band))[0]
        fast = np.diff(grid_on(near)[scales[1] > 0], _DIFFERENCES, axis=0)
        white = float(np.mean(abs(fast) ** 2, axis=0).max()) if len(fast) else 0.0
        floor = max(white / _DIFFERENCES_GAIN, 1.0)
        undone /= math.sqrt(floor)
        levers = np.linspace(-1, 1, subcarriers), np.linspace(-1, 1, symbols)
        phases = 1j * np.exp(1j * np.angle(fit.gains[rows]))[:, None]
        jacobian = (
            whiten(np.vstack([bands, 1j * bands, phases * levers[0] * bands, phases * bands])),
            np.vstack([turns, turns, turns, levers[1] * turns]),
        )
        likelihood = RestrictedLikelihood(grid_on(jacobian[0]), *jacobian)
        power = direct_power(fit)

        @cache
        def in_band(decay: int) -> tuple[Complexes, Reals, Complexes]:
            modes, powers = orthonormal(whiten(forms.band_root(decay, rising=True) * band))
            return modes, powers, grid_on(modes)

        in_time = cache(lambda spread: orthonormal(forms.doppler_root(spread) * scales[1]))

        @cache
        def trial(decay: int, spread: int) -> Trial:
            return likelihood.best(in_band(decay), in_time(spread), power / floor)

        spreads = range(len(forms.spreads_rad))
        decays = range(self._nearest(_SHORTEST_DECAY_M), len(forms.decays_m))
        start = (
            self._nearest(before.diffuse.decay_m),
            abs(forms.spreads_rad - before.diffuse.breadth).argmin(),
        )
        if not len(before.band_modes):
            some = decays[1::3] or decays  # a wide band has few that are long enough
            tried = [(decay, spread) for decay in some for spread in spreads[::-2]]
            start = max(tried, key=lambda form: trial(*form).gain)
        decay, spread = _climb(trial, (max(start[0], decays[0]), start[1]), [decays, spreads])
        gain, ratio, _ = trial(decay, spread)
        return (ratio, decay, spread) if gain > DMC_EVIDENCE else None

    def _hidden(self, fit: Fit, shown: _Form | None) -> _Form | None:
        """An echo that follows the direct path so closely that no frame can show it.

        The ground makes one. It moves the range all the same, so it is allowed for wherever the
        panels' echoes prove that there are surfaces about. Where many echoes show, more hide.
        """
        (shapes, panels, sights), coded = fit.rays, fit.model.coded.diffuse
        own = sights[panels - UNCODED]
        shares = fit.energies / fit.energies[own]
        lags_m = (shapes[:, DELAY] - shapes[own, DELAY]) * self._metres_per_rad
        proof = shares[(panels != UNCODED) & (abs(lags_m) > _LEAST_LAG_M)].sum()
        proof += coded.ratio * (coded.decay_m > _LEAST_LAG_M)
        if not proof:
            return None
        # The terminal is at least as fast as the differences between its rays' Dopplers.
        turns_rad = shapes[:, DOPPLER] - shapes[sights[DIRECT], DOPPLER]
        weights = np.minimum(shares, 1.0) * (np.arange(len(own)) != sights[DIRECT])
        spread_rad = _HIDDEN_DOPPLER_SHARE * math.sqrt(weights @ turns_rad**2 / weights.sum())
        ratio = _HIDDEN_RATIO * min(proof / _CLEAR_PROOF, 1.0)
        if shown:
            # Their number grows as the square of the excess path, and a wide band hides less of it.
            hidden_m = _SHORTEST_DECAY_M * min(self._forms.decays_m[1] / UNRESOLVED_M, 1.0)
            ratio += _HIDDEN_OF_SHOWN * shown[0] * (hidden_m / self._forms.decays_m[shown[1]]) ** 2
            spread_rad = max(spread_rad, _SPREAD_OF_SHOWN * self._forms.spreads_rad[shown[2]])
        return min(ratio, _MOST_HIDDEN), 1, int(abs(self._forms.spreads_rad - spread_rad).argmin())

    def coded(self, pilots: Pilots, fit: Fit, expected: bool = False) -> CodedDmc:
        """The panels' DMC. Each panel's follows its own line of sight, at one ratio for all."""
        (rays, _, noise, uncoded, before), forms = fit.model, self._forms
        (symbols, subcarriers), rules = fit.residual.shape, self._solver.rules(pilots)
        sights = rays.sights[DIRECT + 1 :]
        if not len(rows := sights[sights != ABSENT]):
            return CodedDmc.none(symbols, subcarriers)
        energies = np.where(sights != ABSENT, fit.energies[sights], 0.0)
        anchor = int(energies.argmax())
        mean_weight = noise.symbol_weights.sum() / pilots.usable.sum()
        own = rays.shapes[sights[anchor]]
        separate = rules.separate_symbols or rules.step_variance > 0
        rotation, edges, by_symbol = self._codes.modes(
            energies, noise.symbol_weights / mean_weight, separate
        )
        counts = np.diff(edges) if len(rotation) else np.array([pilots.usable.sum()])
        band_scales = np.sqrt(noise.subcarrier_weights)
        undone = tones(-own[[DOPPLER]], symbols)[0] * np.sqrt(noise.symbol_weights)
        unmatched = across_band(own[[DELAY]], subcarriers)[0] * band_scales
        left = fit.unexplained(uncoded=False)
        shifts = across_band(rays.shapes[rows, DELAY] - own[DELAY], subcarriers) * band_scales
        shifts *= np.sqrt(fit.energies[rows] / counts.sum() / band_scales.dot(band_scales))[:, None]
        # The level is capped, or a form that misses a strong mode could inflate it to cover that.
        energy = row_energies(left, noise.subcarrier_weights) @ noise.symbol_weights
        most = _MOST_OF_LEFT * energy / energies.sum()
        tried = _CODED_RATIOS[: max(int(np.searchsorted(_CODED_RATIOS, most)), 1)]

        @cache
        def in_band(decay: int) -> tuple[Complexes, Reals]:
            panels = (self._solver.panels[n] for n in rays.panels[rows])
            roots = (forms.coded_root(decay, panel, pilots.squint) for panel in panels)
            return orthonormal(np.vstack(list(map(np.multiply, shifts, roots))))

        @cache
        def trial(decay: int) -> Trial:
            modes, by_band = in_band(decay)
            cells = project(left, (modes * unmatched).astype(np.complex64)) * undone
            cells = rotated(cells.astype(np.complex64), rotation)
            return coded_level(cells, edges, counts, by_band, by_symbol, tried)

        decays = range(len(forms.decays_m))
        start = self._nearest(before.diffuse.decay_m)
        if before.anchor == ABSENT:
            start = max(decays[::3], key=lambda decay: trial(decay).gain)
        (decay,) = _climb(trial, (start,), [decays])
        gain, ratio, share = trial(decay)
        expected = expected or rays.has_coded_echo  # where some are fitted, there are fainter ones
        if gain < (_EXPECTED_DMC_EVIDENCE if expected else DMC_EVIDENCE):
            return CodedDmc.none(symbols, subcarriers)

        modes, by_band = in_band(decay)
        variances = ratio * np.outer(by_band, by_symbol[share])
        # The unknowns have taken their share of the DMC.
        seen = (variances / (1 + variances)) ** 2 @ counts
        taken = _UNKNOWNS_PER_RAY * np.sum(rays.panels != UNCODED) + len(uncoded.symbol_modes)
        allowance = 1 / max(1 - taken / seen.sum(), 0.4)
        if rules.separate_symbols:
            allowance *= min(2.0, _in_phase_ratio(pilots, fit) / ratio)
        kept = max(np.count_nonzero(allowance * variances.max(1) > _FAINTEST_VARIANCE), 1)
        white = WHITE_SHARES[share] if len(rotation) else 1.0
        diffuse = Diffuse(float(allowance * ratio), float(forms.decays_m[decay]), float(white))
        weights = 1 / (1 + allowance * variances[:kept])
        return CodedDmc(modes[:kept], rotation, edges, weights, anchor + 1, diffuse)

    def _nearest(self, decay_m: float) -> int:
        return int(abs(self._forms.decays_m - decay_m).argmin())


def direct_power(fit: Fit) -> float:
    """The power of the direct path and its DMC together, which is surer than either's share."""
    gain, weights = fit.gains[fit.rays.sights[DIRECT]], fit.model.noise.symbol_weights
    if not len(fit.model.uncoded.band_modes):
        return float(abs(gain) ** 2)
    shape = fit.rays.shapes[fit.rays.sights[DIRECT]]
    symbols, subcarriers = fit.residual.shape
    ramp = across_band(shape[[DELAY]], subcarriers)[0]
    along = fit.dmc_parts[0] @ (fit.basis @ ramp.conj()) / subcarriers
    whole = gain * tones(shape[[DOPPLER]], symbols)[0] + along
    return float(abs(whole) ** 2 @ weights / weights.sum())


def _in_phase_ratio(pilots: Pilots, fit: Fit) -> float:
    """The most that a sweep's coded DMC can have of its lines of sight's power.

    Each pattern's own phase takes one quadrature of the DMC, and the fit's guess at that must
    not feed back into the level. The other quadrature, along the steady channel, is plain to see.
    """
    weights, band_weights = fit.model.noise
    steady = pilots.values[pilots.usable].mean(0)
    matched = steady.conj() * band_weights / math.sqrt(abs(steady) ** 2 @ band_weights)
    levels = (fit.unexplained(uncoded=False) @ matched.astype(np.complex64)).real
    sights = fit.rays.sights[DIRECT + 1 :]
    return float(
        2 * weights @ levels**2 / fit.energies[sights[sights != ABSENT]].sum() / _IN_ONE_CELL
    )


def _dmc_whitener(dmc: CodedDmc, ramp: Complexes) -> Callable[[Complexes], Complexes]:
    """Whitens rows (..., K) for the coded DMC's mean over the symbols. It is Hermitian."""
    modes, counts = dmc.band_modes * ramp, np.diff(dmc.edges)
    removed = 1 - np.sqrt(dmc.weights @ counts / counts.sum())

    def whiten(rows: Complexes) -> Complexes:
        return np.asarray(rows - (rows @ modes.conj().T * removed) @ modes) if len(modes) else rows

    return whiten
