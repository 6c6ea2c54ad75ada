"""Matched filters: where, in what a fit leaves, is the next ray?"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.estimation.initializers.direction_table import (
    MAX_TABLE_CELLS,
    DirectionTable,
    Dopplers,
)
from sdr_jpve.estimation.solver.state import Noise, Pilots
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import DELAY, DOPPLER, SHAPE_SIZE, UNCODED, tones, wrapped

# A ray must explain ln(cells searched) + this, in units of the noise. Noise alone then makes a
# ray in about one grid in 3,000.
_PRESENCE_MARGIN = 10.0
COARSE_SHARE = 0.6  # of a ray's energy that a search keeps, at worst, for the solver to recover
_DELAYS_PER_CELL = 2.5
_FULLEST_DELAYS = 64


class Proposal(NamedTuple):
    """A ray's shape (5,), whose code it carries, and the energy that it would explain."""

    shape: Reals
    panel: int
    energy: float


class Profiles(NamedTuple):
    """Each symbol matched to each of L delays. In noise alone, `totals` has the mean G."""

    signatures: Complexes  # (L, G)
    weights: Reals  # (G,)
    totals: Reals  # (L,) weighted energies

    @property
    def symbols(self) -> int:
        """How many can be used."""
        return int(np.count_nonzero(self.weights))


class MatchedFilter:
    """Searches delay and Doppler for an uncoded ray, and direction too for a coded one."""

    def __init__(self, config: Config, panels: Sequence[Panel]) -> None:
        layout, self._symbols = config.layout, config.num_patterns
        self.tables = [DirectionTable(panel) for panel in panels]
        # Which kinds can be detected: no direct path in a short sweep, whose mean was taken off,
        # and no panel whose patterns are all the same.
        self._detectable = [not panels[0].is_centred, *(panel.switches for panel in panels)]
        self.cell_rad = math.tau / layout.num_subcarriers
        delays = fft.next_fast_len(math.ceil(_DELAYS_PER_CELL * layout.num_subcarriers))
        self.delays_rad = math.tau * fft.fftfreq(delays)
        # Sync takes off all but the terminal's own Doppler, and two rays' rates differ by up to
        # twice its speed. An ideal grid may hold any Doppler at all, and a sweep none.
        reach = 2 * config.estimator.max_speed_mps / layout.rate_wrap_mps + 1 / self._symbols
        self._from_samples = Dopplers(0.0, math.tau * reach)
        self._ideal = Dopplers(0.0, 0.0 if config.stepped else math.pi)

    def visible_conjugates(self, panel: int) -> Complexes | None:
        """(D, G) a panel's table, unless that is too large."""
        table = self.tables[panel]
        return None if table.cells > MAX_TABLE_CELLS else table.conjugates

    def dopplers(self, pilots: Pilots) -> Dopplers:
        """Those that a ray may have in this kind of grid."""
        return self._from_samples if pilots.from_samples else self._ideal

    def threshold(self, pilots: Pilots, panel: int, delay_cells: float | None = None) -> float:
        """The energy that shows a ray to be present, by default among all delays."""
        if not self._detectable[panel - UNCODED]:
            return math.inf
        turns = min(self.dopplers(pilots).reach_rad / math.pi, 1.0)
        cells = (delay_cells or math.tau / self.cell_rad) * max(turns * self._symbols, 1.0)
        # A peak can fall anywhere between the table's entries, in several dimensions at once.
        directions = 1 if panel == UNCODED else 4 * self.tables[panel].cells / self._symbols
        return math.log(cells * directions) + _PRESENCE_MARGIN

    def profiles(self, residual: Complexes, noise: Noise) -> Profiles:
        """The delay profiles of a grid (G, K), with the phase of the first subcarrier."""
        weights = noise.subcarrier_weights / math.sqrt(noise.subcarrier_weights.sum())
        signatures = fft.fft(residual * weights.astype(np.float32), len(self.delays_rad))
        parts = signatures.view(np.float32)
        totals = noise.symbol_weights.astype(np.float32) @ (parts * parts)
        return Profiles(signatures.T, noise.symbol_weights, totals[::2] + totals[1::2])

    def gaps_rad(self, delay_rad: float) -> Reals:
        """(L,) how far each of the profiles' delays is from one."""
        return np.asarray(abs(wrapped(self.delays_rad - delay_rad)))

    def uncoded(self, pilots: Pilots, profiles: Profiles, priors: Reals | float = 1.0) -> Proposal:
        """The best uncoded ray, with each delay's energy counted `priors` (L,) times."""
        weights = profiles.weights / math.sqrt(profiles.weights.sum())
        dopplers = self.dopplers(pilots)
        scores, dopplers_rad = dopplers.match(profiles.signatures, weights)
        column = int((scores * priors).argmax())
        # Finely, so that an uncoded ray is not outbid by a code that resembles it.
        nearby_rad = np.linspace(-0.25, 0.25, 7) * min(math.tau / len(weights), dopplers.reach_rad)
        tried_rad = dopplers_rad[column] + nearby_rad
        energies = (
            abs(tones(-tried_rad, len(weights)) @ (weights * profiles.signatures[column])) ** 2
        )
        shape = np.zeros(SHAPE_SIZE)
        shape[DELAY], shape[DOPPLER] = self.delays_rad[column], tried_rad[energies.argmax()]
        return Proposal(shape, UNCODED, float(energies.max()))

    def strongest_tone(self, pilots: Pilots, profiles: Profiles) -> float:
        """The energy of the best uncoded ray, sought only at the delays that hold most in all."""
        count = min(_FULLEST_DELAYS, len(profiles.totals))
        fullest = profiles.signatures[np.argpartition(profiles.totals, -count)[-count:]]
        weights = profiles.weights / math.sqrt(profiles.weights.sum())
        return float(self.dopplers(pilots).match(fullest, weights)[0].max())

    def coded(self, pilots: Pilots, profiles: Profiles, column: int, panel: int) -> Proposal:
        """The best visible ray that carries a panel's code, at one of the delays."""
        signature, dopplers = profiles.signatures[column], self.dopplers(pilots)
        shapes, scores = self.tables[panel].search(signature, profiles.weights, dopplers)
        shape = shapes[scores.argmax()]
        shape[DELAY] = self.delays_rad[column]
        return Proposal(shape, panel, float(scores.max()))
