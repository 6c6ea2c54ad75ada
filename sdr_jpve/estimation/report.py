"""From a fit to a measurement: which path is which, whether to trust it, and SI units."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.paths import DELAY, DOPPLER, PATH_SIZE, SLOTS, Fit, Guess, wrapped
from sdr_jpve.model import records
from sdr_jpve.model.arrays import Reals
from sdr_jpve.model.config import Config
from sdr_jpve.model.panel import Panel
from sdr_jpve.model.records import MEASUREMENT_SIZE, Echo, Measurement, PilotGrid, Status
from sdr_jpve.model.statistics import chi_square_limit

# An earlier path takes the place of the strongest if it has this share of its energy.
_FIRST_PATH_SHARE = 0.03
_MISFIT_FALSE_ALARM = 1e-5
# A path's energy must stand this far over whatever the model leaves beside it.
_CLEAR_OF_MISFIT = 25.0


class Roles(NamedTuple):
    """Which rows of a path array are the direct path and the panel's, if any."""

    direct: int | None
    panel: int | None


class Reporter:
    """Reads fits for one set-up."""

    def __init__(self, config: Config, panel: Panel) -> None:
        self._layout = layout = config.layout
        self._site, self._spherical = panel.site, panel.spherical
        self._shared = config.radio.shared_reference
        self._model_error = 10 ** (config.estimator.model_error_db / 10)
        self._metres_per_rad = -layout.range_wrap_m / math.tau
        self._mps_per_rad = layout.rate_wrap_mps / math.tau
        self._backoff_m = layout.backoff_samples * layout.sample_length_m

    def roles(self, fit: Fit) -> Roles:
        """Of each kind, the first to arrive among the strong ones."""
        found: list[int | None] = []
        delays, energies = fit.guess.paths[:, DELAY].tolist(), fit.energies.tolist()
        for kind in False, True:
            rows = [p for p, coded in enumerate(fit.guess.coded.tolist()) if coded == kind]
            first = strongest = max(rows, key=energies.__getitem__, default=None)
            earliest_rad = 0.0
            for p in rows:
                assert strongest is not None
                early_rad = wrapped(delays[p] - delays[strongest])
                strong = energies[p] > _FIRST_PATH_SHARE * energies[strongest]
                if strong and earliest_rad < early_rad < math.tau / 12:
                    first, earliest_rad = p, early_rad
            found.append(first)
        return Roles(*found)

    def vector(self, grid: PilotGrid, guess: Guess, roles: Roles) -> tuple[Reals, Reals]:
        """The measurement vector (8,) at the grid's middle, and its Jacobian (8, 7 P + 1)."""
        values = np.full(MEASUREMENT_SIZE, np.nan)
        jacobian = np.zeros((MEASUREMENT_SIZE, SLOTS * len(guess.paths) + 1))
        paths, wrap_m = guess.paths.tolist(), self._layout.range_wrap_m
        # Delay wraps. Sync has put the direct path at the backoff; an ideal grid starts from zero.
        expected_m = self._backoff_m if grid.reception else 7 * wrap_m / 16
        for side, row in enumerate(roles):
            if row is None:
                continue
            if side:
                expected_m += self._site.feed_m if roles.direct is not None or grid.reception else 0
            turns = wrapped(paths[row][DELAY] - expected_m / self._metres_per_rad)
            expected_m += turns * self._metres_per_rad
            rate_mps = wrapped(paths[row][DOPPLER]) * self._mps_per_rad
            values[records.DIRECT_RANGE + side] = grid.range_offset_m + expected_m
            values[records.DIRECT_RATE + side] = grid.rate_offset_mps + rate_mps
            jacobian[records.DIRECT_RANGE + side, SLOTS * row + DELAY] = self._metres_per_rad
            jacobian[records.DIRECT_RATE + side, SLOTS * row + DOPPLER] = self._mps_per_rad
            if not side and grid.reception and not self._shared:
                walk_scale = self._metres_per_rad / self._layout.pilot_period_s
                walk_mps = grid.reception.walk_mps + guess.walk_rad * walk_scale
                values[records.WALK] = walk_mps - rate_mps
                jacobian[records.WALK, -1] = walk_scale
                jacobian[records.WALK] -= jacobian[records.DIRECT_RATE]
        if roles.panel is not None:
            values[records.PANEL_RANGE] -= self._site.feed_m
            for column in range(DOPPLER + 1, PATH_SIZE - (not self._spherical)):
                entry = records.DIRECTION_X + column - DOPPLER - 1
                values[entry] = paths[roles.panel][column]
                jacobian[entry, SLOTS * roles.panel + column] = 1.0
        return values, jacobian

    def measurement(self, grid: PilotGrid, fit: Fit, decisive: bool = True) -> Measurement:
        """The fit as a measurement, with its status."""
        roles, weights = self.roles(fit), fit.noise.symbol_weights
        symbols = np.count_nonzero(weights)
        cells = symbols * self._layout.num_subcarriers
        level = fit.cost / (cells - SLOTS * len(fit.energies) / 2)
        # A grid without noise is as good as single precision allows, and no better.
        level = level if level > 0.5 else 1.0
        values, jacobian = self.vector(grid, fit.guess, roles)

        powers = abs(fit.signatures) ** 2
        snrs_db: list[float | None] = [None, None]
        worst_misfit, explained = 0.0, True
        for side, row in enumerate(roles):
            if row is not None:
                snrs_db[side] = 10 * math.log10(fit.energies[row] / level / cells + 1e-30)
                misfit, widening, fits = self._judge(fit, row, powers[row], level, symbols)
                worst_misfit, explained = max(worst_misfit, misfit), explained and fits
                if widening > 1:
                    jacobian[:, SLOTS * row : SLOTS * (row + 1)] *= math.sqrt(widening)

        elapsed_s = 0.0
        if grid.reception and roles.direct is not None and roles.panel is not None:
            # The direction belongs to the symbols that hold the panel's energy.
            shares = powers[roles.panel] * weights
            elapsed_s = float(shares @ self._layout.pilot_times_s / (shares.sum() + 1e-30))
            self._advance(values, elapsed_s)
            self._advance(jacobian, elapsed_s)
        covariance = level * (jacobian @ fit.covariance @ jacobian.T)

        status = Status.OK
        if not (fit.converged and explained):
            status = Status.POOR_FIT
        elif not decisive or math.isnan(covariance[0, 0]):
            status = Status.AMBIGUOUS
        elif roles.direct is None or roles.panel is None:
            status = Status.NO_DIRECT_PATH if roles.direct is None else Status.NO_PANEL_PATH
        if math.isnan(covariance[0, 0]):
            covariance = np.zeros_like(covariance)
        return Measurement(
            status=status,
            frame=grid.frame,
            time_s=grid.time_s + elapsed_s,
            values=values,
            covariance=covariance,
            timebase=grid.timebase,
            direct_snr_db=snrs_db[0],
            panel_snr_db=snrs_db[1],
            misfit=worst_misfit,
            echoes=self._echoes(fit, roles),
        )

    def _judge(
        self, fit: Fit, row: int, powers: Reals, level: float, symbols: int
    ) -> tuple[float, float, bool]:
        """What is left at a path's delay, over the noise; the variance that implies; is it fit?

        A wrong model leaves its error at the path's own delay, where this test is K times as
        sensitive as one on the whole residual. An error within `estimator.model_error_db` counts
        as noise of the measured size; a larger one refuses the grid.
        """
        leftover = float(fit.leftovers[row].sum()) / level
        misfit = leftover / symbols
        if 2 * leftover < chi_square_limit(2 * symbols, _MISFIT_FALSE_ALARM):
            return misfit, 1.0, True
        gaps = (fit.guess.paths[:, DELAY] - fit.guess.paths[row, DELAY] + np.pi) % math.tau - np.pi
        overlaps = np.sinc(gaps * self._layout.num_subcarriers / math.tau) ** 2
        tolerated = self._model_error * float(overlaps @ fit.energies) / level
        widening = max(misfit, float(powers @ fit.leftovers[row] / (powers.sum() + 1e-30)) / level)
        clear = fit.energies[row] / level > _CLEAR_OF_MISFIT * widening
        return misfit, widening, bool(clear and leftover - symbols < tolerated)

    def _advance(self, rows: Reals, elapsed_s: float) -> None:
        """Move the two pseudoranges of a vector, or of its Jacobian, on in time."""
        direct_rate, panel_rate = rows[records.DIRECT_RATE], rows[records.PANEL_RATE]
        walk = -direct_rate if self._shared else rows[records.WALK]
        rows[records.DIRECT_RANGE] += elapsed_s * walk
        rows[records.PANEL_RANGE] += elapsed_s * (walk + direct_rate - panel_rate)

    def _echoes(self, fit: Fit, roles: Roles) -> tuple[Echo, ...]:
        if roles.direct is None:
            return ()
        delays, energies = fit.guess.paths[:, DELAY], fit.energies
        return tuple(
            Echo(
                excess_m=float(
                    wrapped(delays[p] - delays[roles.direct], -5.5) * self._metres_per_rad
                ),
                level_db=10 * math.log10(energies[p] / (energies[roles.direct] + 1e-30) + 1e-30),
            )
            for p in range(len(delays))
            if p not in roles
        )
