"""From a fit to a measurement: which path is which, and whether to trust it."""

import math

import numpy as np

from sdr_jpve.estimation.paths import DELAY, SLOTS, Fit, wrapped
from sdr_jpve.estimation.units import ABSENT, Roles, Units
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site, from_cosines
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECTION_X,
    DIRECTION_Y,
    PANEL_RANGE,
    Echo,
    Measurement,
    PilotGrid,
    Status,
)

# A path takes the place of the strongest if it has this share of its energy, more than noise ever
# has, and comes earlier, though not so much earlier that it is more likely a late one wrapped.
_FIRST_PATH_SHARE, _FIRST_PATH_ENERGY = 0.03, 40.0
_EARLIEST_RAD = math.tau / 12
_MISFIT_FALSE_ALARM = 1e-5
# A path's energy must stand this far over whatever the model leaves beside it.
_CLEAR_OF_MISFIT = 25.0


def find_roles(fit: Fit) -> Roles:
    """Of each kind of path, the first to arrive among the strong ones."""
    kinds = fit.guess.coded.tolist()
    if len(kinds) == 2 and kinds[0] != kinds[1]:
        return Roles(kinds.index(False), kinds.index(True))
    rows = []
    for kind in False, True:
        energies = np.where(fit.guess.coded == kind, fit.energies, -1.0)
        strongest, delays = int(energies.argmax()), fit.guess.paths[:, DELAY]
        early_rad = wrapped(delays - delays[strongest])
        least = max(_FIRST_PATH_SHARE * energies[strongest], _FIRST_PATH_ENERGY)
        rivals = (energies >= min(least, energies[strongest])) & (early_rad < _EARLIEST_RAD)
        rows.append(int(np.where(rivals, early_rad, -np.inf).argmax()) if kind in kinds else ABSENT)
    return Roles(*rows)


class Reporter:
    """Reads fits for one set-up."""

    def __init__(self, config: Config, site: Site, units: Units) -> None:
        self._units, self._num_subcarriers = units, config.waveform.pilot_subcarriers
        self._site, self._wrap_m = site, config.layout.range_wrap_m
        self._model_error = 10 ** (config.estimator.model_error_db / 10)

    def measurement(self, grid: PilotGrid, fit: Fit, decisive: bool = True) -> Measurement:
        """The fit as a measurement, with its status."""
        roles, weights = find_roles(fit), fit.noise.symbol_weights
        symbols = int(np.count_nonzero(weights))
        cells = symbols * self._num_subcarriers
        level = fit.cost / (cells - SLOTS * len(fit.energies) / 2)
        # Weights that stopped at their least variance stand, however little is left.
        level = level if level > 0.5 else 1.0
        values, jacobian = self._units.vector(grid, fit.guess, roles)

        # A wrong model leaves its error at the path's own delay, where a test is K times as
        # sensitive as one on the whole residual.
        misfit_limit = chi_square_limit(2 * symbols, _MISFIT_FALSE_ALARM) / (2 * symbols)
        snrs_db: list[float | None] = [None, None]
        worst_misfit, explained = 0.0, fit.converged
        leftovers, energies = fit.leftovers.sum(1).tolist(), fit.energies.tolist()
        for side, row in enumerate(roles):
            if row != ABSENT:
                snrs_db[side] = 10 * math.log10(energies[row] / level / cells + 1e-30)
                misfit = leftovers[row] / level / symbols
                worst_misfit = max(worst_misfit, misfit)
                if not misfit < misfit_limit:
                    widening, tolerable = self._weigh_misfit(fit, row, misfit, level, symbols)
                    jacobian[:, SLOTS * row : SLOTS * (row + 1)] *= math.sqrt(widening)
                    explained &= tolerable

        # The direction belongs to the symbols that hold the panel's energy.
        timing_row = roles.panel if grid.reception and ABSENT not in roles else ABSENT
        elapsed_s, covariance = self._units.finish(values, jacobian, fit, timing_row)
        determined = not math.isnan(fit.covariance[0, 0])

        status = Status.OK
        if not explained:
            status = Status.POOR_FIT
        elif not (decisive and determined) or self._has_alias(values):
            status = Status.AMBIGUOUS
        elif ABSENT in roles:
            status = Status.NO_DIRECT_PATH if roles.direct == ABSENT else Status.NO_PANEL_PATH
        return Measurement(
            status=status,
            frame=grid.frame,
            time_s=grid.time_s + elapsed_s,
            values=values,
            covariance=level * covariance if determined else np.zeros_like(covariance),
            timebase=grid.timebase,
            direct_snr_db=snrs_db[0],
            panel_snr_db=snrs_db[1],
            misfit=worst_misfit,
            echoes=self._echoes(fit, roles),
        )

    def _has_alias(self, values: Reals) -> bool:
        """Whether the range difference would also be possible one wrap of delay away.

        Along a direction u, d1 - d2 runs from the baseline, at the panel, to -u.base far away.
        """
        site = self._site
        if self._wrap_m > 3 * site.baseline_m:
            return False
        x, y = values[DIRECTION_X], values[DIRECTION_Y]
        direction = from_cosines(x, y) @ site.axes
        aliases_m = values[DIRECT_RANGE] - values[PANEL_RANGE] + np.array([-1, 1]) * self._wrap_m
        least_m = -direction @ (site.base_m - site.panel_m)
        return bool(np.any((least_m < aliases_m) & (aliases_m < site.baseline_m)))

    def _weigh_misfit(
        self, fit: Fit, row: int, misfit: float, level: float, symbols: int
    ) -> tuple[float, bool]:
        """How much a path's variance grows with its misfit, and whether that will do.

        An error within `estimator.model_error_db` of the paths at that delay counts as noise of
        the measured size. A larger one refuses the grid.
        """
        gaps_rad = wrapped(fit.guess.paths[:, DELAY] - fit.guess.paths[row, DELAY])
        overlaps = np.sinc(gaps_rad * self._num_subcarriers / math.tau) ** 2
        tolerated = self._model_error * float(overlaps @ fit.energies) / level
        powers = abs(fit.signatures[row]) ** 2
        widening = max(misfit, float(powers @ fit.leftovers[row] / (powers.sum() + 1e-30)) / level)
        clear = fit.energies[row] / level > _CLEAR_OF_MISFIT * widening
        return widening, bool(clear and (misfit - 1) * symbols < tolerated)

    def _echoes(self, fit: Fit, roles: Roles) -> tuple[Echo, ...]:
        others = [p for p in range(len(fit.energies)) if p not in roles]
        if not others or roles.direct == ABSENT:
            return ()
        delays = fit.guess.paths[:, DELAY]
        early_rad = wrapped(delays - delays[roles.direct], _EARLIEST_RAD - math.tau)
        levels_db = 10 * np.log10(fit.energies / (fit.energies[roles.direct] + 1e-30) + 1e-30)
        excess_m = early_rad * self._units.metres_per_rad
        return tuple(Echo(float(excess_m[p]), float(levels_db[p])) for p in others)
