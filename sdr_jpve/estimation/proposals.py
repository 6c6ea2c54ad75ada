"""The matched search: where, in what a fit leaves, is the next path?"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.estimation.directions import DirectionTable
from sdr_jpve.estimation.noise import LEAST_VARIANCE
from sdr_jpve.estimation.paths import DELAY, Guess, Noise, wrapped
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.physics.panel import Panel

# A path must explain ln(cells searched) + this, in units of the noise. Noise alone then makes a
# path in about one grid in 3,000.
_PRESENCE_MARGIN = 10.0
# What a coarse grid may lose of a path's energy before the solver recovers it.
_COARSE_SHARE = 0.65
# Below this share of the strongest path, what is left is our model's own error.
_FAINTEST_ECHO = 3e-5
# An echo of the panel's path must explain this share of the energy at its delay.
_ECHO_CODE_SHARE = 0.5


class Proposal(NamedTuple):
    """A path (5,), the energy that it would explain, and the energy that would prove it."""

    energy: float
    threshold: float
    path: Reals
    coded: bool


class Proposer:
    """Searches delay and Doppler for a plain path, and direction too for a coded one."""

    def __init__(self, config: Config, panel: Panel) -> None:
        self._layout = layout = config.layout
        self.table = DirectionTable(panel)
        self._model_error = 10 ** (config.estimator.model_error_db / 10)
        self._cell_rad = math.tau / layout.num_subcarriers
        delays = fft.next_fast_len(5 * layout.num_subcarriers // 2)
        self._delays_rad = math.tau * fft.fftfreq(delays)
        self._longest_rad = math.tau * layout.longest_excess_m / layout.range_wrap_m
        # Sync takes off all but the terminal's own Doppler, and two paths' rates differ by up to
        # twice its speed. An ideal grid may hold any Doppler at all.
        every_rad = math.tau * fft.fftfreq(3 * layout.num_pilots)
        reach = 2 * config.estimator.max_speed_mps / layout.rate_wrap_mps + 1 / layout.num_pilots
        self._dopplers_rad = {False: every_rad, True: every_rad[abs(every_rad) <= math.tau * reach]}

    def threshold(self, coded: bool, received: bool, delays: float | None = None) -> float:
        """The energy that shows a path to be present, when this many delay cells are searched."""
        cells = (delays or self._layout.num_subcarriers) * len(self._dopplers_rad[received]) / 3
        # A peak can fall anywhere between the table's entries, in several dimensions at once.
        directions = 4 * self.table.cells / self._layout.num_pilots if coded else 1
        return math.log(cells * directions) + _PRESENCE_MARGIN

    def directions(
        self, signature: Complexes, weights: Reals, received: bool
    ) -> tuple[Reals, Reals]:
        """`DirectionTable.search` over the Dopplers that are possible."""
        return self.table.search(signature, weights, self._dopplers_rad[received])

    def profiles(
        self, residual: Complexes, usable: Mask, weights: Reals, phases_rad: Reals
    ) -> tuple[Complexes, Noise]:
        """(G, D) each symbol matched to each delay, and the noise where no path is."""
        scaled = residual * (weights / math.sqrt(weights.sum())).astype(np.float32)
        profiles = fft.fft(scaled, len(self._delays_rad))
        if phases_rad.any():
            profiles *= np.exp(-1j * phases_rad)[:, None].astype(np.complex64)
        powers = abs(profiles[:, ::2]) ** 2
        middle = powers.shape[1] // 2
        levels = np.partition(powers, middle)[:, middle].astype(float) / math.log(2)
        typical = max(float(np.median(levels)), LEAST_VARIANCE)
        variances = np.where(levels > typical * (1 + 5 / math.sqrt(middle)), levels, typical)
        return profiles, Noise(usable / variances, weights)

    def propose(
        self, profiles: Complexes, weights: Reals, known: Guess, energies: Reals, received: bool
    ) -> list[Proposal]:
        """The best plain path and the best coded one beyond those `known`, the better first."""
        plain = self._plain(
            profiles, weights, self._thresholds(known, energies, received), received
        )
        proposals = [plain]
        totals = weights.astype(np.float32) @ abs(profiles) ** 2
        for path in known.paths[known.coded]:
            totals[self._gaps(path[DELAY]) < self._cell_rad] = 0
        column, symbols = int(totals.argmax()), np.count_nonzero(weights)
        # The table is costly, so it is kept for a delay that holds more than noise and the plain
        # path would.
        claimed = 1.02 * plain.energy * (plain.path[DELAY] == self._delays_rad[column])
        if totals[column] - claimed > symbols + 4 * math.sqrt(symbols):
            paths, scores = self.directions(profiles[:, column], weights, received)
            path = paths[scores.argmax()]
            path[DELAY] = self._delays_rad[column]
            threshold = self.threshold(True, received)
            if known.coded.any():
                # Among so many directions, one always matches a little of anything.
                threshold = max(threshold, _ECHO_CODE_SHARE * (totals[column] - symbols))
            proposals.append(Proposal(scores.max(), threshold, path, True))
        faintest = _FAINTEST_ECHO * energies.max(initial=0)
        worthy = [p for p in proposals if p.energy > max(_COARSE_SHARE * p.threshold, faintest)]
        return sorted(worthy, key=lambda proposal: -proposal.energy)

    def _thresholds(self, known: Guess, energies: Reals, received: bool) -> Reals:
        """(D,) what a plain path must explain at each delay."""
        thresholds = np.full(len(self._delays_rad), self.threshold(False, received))
        if len(known.coded) and known.coded.all():
            # The direct path is still missing, and it comes shortly before the panel's.
            span_rad = self._longest_rad + 2 * self._cell_rad
            near = self._gaps(known.paths[0, DELAY] + self._longest_rad / 2) < span_rad / 2
            thresholds[near] = self.threshold(False, received, span_rad / self._cell_rad) - 2
        for path, energy in zip(known.paths[~known.coded], energies[~known.coded], strict=True):
            # An echo that cannot be resolved leaves an error whose sidelobes are no path.
            cells = np.maximum(self._gaps(path[DELAY]) / self._cell_rad - 1, 1)
            thresholds = np.maximum(thresholds, self._model_error * energy / cells**2)
        return thresholds

    def _plain(
        self, profiles: Complexes, weights: Reals, thresholds: Reals, received: bool
    ) -> Proposal:
        def matches(columns: Complexes, dopplers_rad: Reals) -> Reals:
            undo = weights * np.exp(-1j * np.outer(dopplers_rad, np.arange(len(weights))))
            undo /= math.sqrt(weights.sum())
            return np.asarray(abs(undo.astype(np.complex64) @ columns) ** 2)

        dopplers_rad = np.sort(self._dopplers_rad[received])[::2]
        scores = matches(profiles, dopplers_rad)
        column = int((scores.max(0) / thresholds).argmax())
        # Finely, so that a plain path is not outbid by a code that resembles it.
        nearby_rad = np.linspace(-0.4, 0.4, 9) * math.tau / len(weights)
        dopplers_rad = dopplers_rad[scores[:, column].argmax()] + nearby_rad
        energies = matches(profiles[:, column], dopplers_rad)
        path = np.array([self._delays_rad[column], dopplers_rad[energies.argmax()], 0, 0, 0])
        return Proposal(energies.max(), thresholds[column], path, False)

    def _gaps(self, delay_rad: float) -> Reals:
        return np.asarray(abs(wrapped(self._delays_rad - delay_rad)))
