"""Finding the paths of a grid one at a time, strongest first."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.estimation.directions import DirectionTable
from sdr_jpve.estimation.noise import LEAST_VARIANCE
from sdr_jpve.estimation.paths import (
    BEND,
    COSINE_X,
    DELAY,
    DOPPLER,
    PATH_SIZE,
    Fit,
    Guess,
    Noise,
    wrapped,
)
from sdr_jpve.estimation.solver import Solver
from sdr_jpve.model.arrays import Complexes, Mask, Reals
from sdr_jpve.model.config import Config
from sdr_jpve.model.panel import Panel
from sdr_jpve.model.vectors import interference_weights

# A path must explain ln(cells searched) + this, in units of the noise. Noise alone then makes a
# path in about one grid in 3,000.
_PRESENCE_MARGIN = 10.0
# What a coarse grid may lose of a path's energy before the solver recovers it.
_COARSE_SHARE = 0.65
# Below this share of the strongest path, what is left is our model's own error.
_FAINTEST_ECHO = 3e-5
# Paths of one kind closer than this many resolution cells are one path.
_RESOLVABLE_CELLS = 0.6
# Another direction is a rival if its coarse score has this share of the best, and it is ruled
# out if it leaves this much more energy: odds of e^10 to one.
_RIVAL_SHARE = 0.6
_MAX_RIVALS = 3
_DECISIVE_ENERGY = 10.0


class _Proposal(NamedTuple):
    energy: float
    threshold: float
    path: Reals
    coded: bool


class PathSearch:
    """Proposes paths from what a fit leaves, and has the solver refine them all together."""

    def __init__(self, config: Config, panel: Panel, solver: Solver) -> None:
        self._layout = layout = config.layout
        self._solver, self.table = solver, DirectionTable(panel)
        self._max_paths = 2 + config.estimator.max_echoes
        self._cell_rad = math.tau / layout.num_subcarriers
        self._delays_rad = math.tau * fft.fftfreq(
            fft.next_fast_len(5 * layout.num_subcarriers // 2)
        )
        # Two paths' rates differ by up to twice the terminal's speed.
        self._doppler_reach_rad = math.tau * (
            2 * config.estimator.max_speed_mps / layout.rate_wrap_mps + 1 / layout.num_pilots
        )
        longest_m = 2 * panel.site.baseline_m + abs(panel.site.extra_delay_m)
        self._longest_rad = math.tau * longest_m / layout.range_wrap_m

    def threshold(self, coded: bool, received: bool, delays: float | None = None) -> float:
        """The energy that shows a path to be present, when this many delay cells are searched."""
        cells = (delays or self._layout.num_subcarriers) * len(self._dopplers(received, 1))
        # A peak can fall anywhere between the table's entries, in several dimensions at once.
        directions = 4 * self.table.cells / self._layout.num_pilots if coded else 1
        return math.log(cells * directions) + _PRESENCE_MARGIN

    def grow(self, values: Complexes, usable: Mask, received: bool, fit: Fit | None) -> Fit | None:
        """Add paths to `fit` until what is left is noise. None if there is no path at all."""
        subcarrier_weights = interference_weights(values)
        guess = Guess(np.empty((0, PATH_SIZE)), np.empty(0, bool), 0.0, np.zeros(len(values)))
        while fit is None or len(fit.energies) < self._max_paths:
            if fit is not None:
                guess = fit.guess
            residual = values if fit is None else fit.residual
            profiles = self._delay_profiles(residual, subcarrier_weights, guess.phases_rad)
            noise = Noise(usable / _background(profiles), subcarrier_weights)
            strongest = 0.0
            if fit is not None:
                energies = abs(fit.signatures) ** 2 @ noise.symbol_weights
                strongest = energies.max() * subcarrier_weights.sum()
            for proposal in self._proposals(profiles, noise.symbol_weights, guess, received):
                if proposal.energy < max(
                    _COARSE_SHARE * proposal.threshold, _FAINTEST_ECHO * strongest
                ):
                    continue
                start = guess.with_path(proposal.path, proposal.coded)
                grown = self._solver.fit(values, start, noise, received)
                if grown.energies[-1] > proposal.threshold and self._resolved(grown):
                    fit = grown
                    break
            else:
                break
        return fit

    def challenge(
        self, values: Complexes, fit: Fit, index: int, received: bool
    ) -> tuple[Fit, bool]:
        """Try a coded path in every other direction that matches; is the best one decisive?

        Mirror beams, grating lobes and a Doppler alias of a scanning codebook are all such rivals.
        """
        path, weights = fit.guess.paths[index], fit.noise.subcarrier_weights
        subcarriers = np.arange(len(weights)) - len(weights) // 2
        matched = weights * np.exp(-1j * path[DELAY] * subcarriers) / weights.sum()
        signature = fit.signatures[index] + fit.residual @ matched.astype(np.complex64)
        signature *= np.exp(-1j * fit.guess.phases_rad)
        dopplers_rad = self._dopplers(received, 3)
        paths, scores = self.table.search(signature, fit.noise.symbol_weights, dopplers_rad)
        paths[:, DELAY] = path[DELAY]
        open_ = (scores > _RIVAL_SHARE * scores.max()) & self._apart(paths, path, 1.5)
        fits = [fit]
        while open_.any() and len(fits) <= _MAX_RIVALS:
            rival = paths[np.where(open_, scores, 0).argmax()]
            open_ &= self._apart(paths, rival, 1.5)
            start = fit.guess.with_moved(index, rival)
            fits.append(self._solver.fit(values, start, fit.noise, received))
        best = min(fits, key=lambda other: other.cost)
        level = max(best.leftovers[index].mean(), 1.0)
        close = [
            f.guess.paths[index] for f in fits if f.cost < best.cost + _DECISIVE_ENERGY * level
        ]
        return best, not self._apart(np.array(close), best.guess.paths[index], 1.0).any()

    def _apart(self, paths: Reals, path: Reals, steps: float) -> Mask:
        """Which paths are more than so many of the solver's longest steps from another."""
        gaps = abs(paths - path)
        gaps[:, DOPPLER] = abs(wrapped(gaps[:, DOPPLER]))
        reach = steps * self._solver.reach
        return np.asarray((gaps[:, DOPPLER:BEND] > reach[DOPPLER:BEND]).any(1))

    def _delay_profiles(self, residual: Complexes, weights: Reals, phases_rad: Reals) -> Complexes:
        """(G, D) each symbol matched to each of `_delays_rad`; noise keeps its variance."""
        scaled = residual * (weights / math.sqrt(weights.sum())).astype(np.float32)
        profiles = fft.fft(scaled, len(self._delays_rad))
        if phases_rad.any():
            profiles *= np.exp(-1j * phases_rad)[:, None].astype(np.complex64)
        return np.asarray(profiles)

    def _dopplers(self, received: bool, per_cell: int) -> Reals:
        """Sync has taken off all but the terminal's own Doppler; an ideal grid may hold any."""
        dopplers_rad = math.tau * fft.fftfreq(per_cell * self._layout.num_pilots)
        return np.asarray(
            dopplers_rad[abs(dopplers_rad) <= self._doppler_reach_rad] if received else dopplers_rad
        )

    def _proposals(
        self, profiles: Complexes, weights: Reals, guess: Guess, received: bool
    ) -> list[_Proposal]:
        """The best plain path and the best coded one that the residual holds, best first."""
        proposals = [self._propose_plain(profiles, weights, guess, received)]
        energies = weights.astype(np.float32) @ abs(profiles) ** 2
        for path in guess.paths[guess.coded]:
            energies[self._gaps(path[DELAY]) < self._cell_rad] = 0
        column, symbols = int(energies.argmax()), np.count_nonzero(weights)
        # The table is costly, so it is kept for a delay that holds more than noise would.
        if energies[column] > symbols + 4 * math.sqrt(symbols):
            dopplers_rad = self._dopplers(received, 3)
            paths, scores = self.table.search(profiles[:, column], weights, dopplers_rad)
            path = paths[scores.argmax()]
            path[DELAY] = self._delays_rad[column]
            proposals.append(_Proposal(scores.max(), self.threshold(True, received), path, True))
        return sorted(proposals, key=lambda proposal: -proposal.energy)

    def _propose_plain(
        self, profiles: Complexes, weights: Reals, guess: Guess, received: bool
    ) -> _Proposal:
        thresholds = np.full(len(self._delays_rad), self.threshold(False, received))
        if len(guess.coded) and guess.coded.all():
            # The direct path is still missing, and it comes shortly before the panel's.
            span_rad = self._longest_rad + 2 * self._cell_rad
            near = self._gaps(guess.paths[0, DELAY] + self._longest_rad / 2) < span_rad / 2
            thresholds[near] = self.threshold(False, received, span_rad / self._cell_rad) - 2

        def matches(columns: Complexes, dopplers_rad: Reals) -> Reals:
            undo = weights * np.exp(-1j * np.outer(dopplers_rad, np.arange(len(weights))))
            return np.asarray(
                abs((undo / math.sqrt(weights.sum())).astype(np.complex64) @ columns) ** 2
            )

        dopplers_rad = self._dopplers(received, 2)
        scores = matches(profiles, dopplers_rad) - _COARSE_SHARE * thresholds
        row, column = divmod(int(scores.argmax()), len(thresholds))
        # Finely, so that a plain path is not outbid by a code that resembles it.
        dopplers_rad = dopplers_rad[row] + np.linspace(-0.3, 0.3, 7) * math.tau / len(weights)
        energies = matches(profiles[:, column], dopplers_rad)
        path = np.array([self._delays_rad[column], dopplers_rad[energies.argmax()], 0, 0, 0])
        return _Proposal(energies.max(), thresholds[column], path, False)

    def _gaps(self, delay_rad: float) -> Reals:
        return abs(wrapped(self._delays_rad - delay_rad))

    def _resolved(self, fit: Fit) -> bool:
        """Whether the paths are still distinct. Two that merge share a gain at random."""
        paths, coded = fit.guess.paths, fit.guess.coded
        gaps = wrapped(paths[:, None, :COSINE_X] - paths[:, :COSINE_X]) / math.tau
        delay_cells = gaps[..., DELAY] * self._layout.num_subcarriers
        doppler_cells = gaps[..., DOPPLER] * self._layout.num_pilots * ~coded
        close = (np.hypot(delay_cells, doppler_cells) < _RESOLVABLE_CELLS) & (
            coded[:, None] == coded
        )
        return close.sum() == len(paths) and math.isfinite(fit.cost)


def _background(profiles: Complexes) -> Reals:
    """(G,) each symbol's noise, from the delays where no path is."""
    powers = abs(profiles[:, ::2]) ** 2
    middle = powers.shape[1] // 2
    levels = np.partition(powers, middle)[:, middle].astype(float) / math.log(2)
    typical = max(float(np.median(levels)), LEAST_VARIANCE)
    return np.where(levels > typical * (1 + 5 / math.sqrt(middle)), levels, typical)
