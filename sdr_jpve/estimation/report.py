"""From a fit and its statuses to a measurement."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.lasting import LastingErrors
from sdr_jpve.estimation.sights import EARLIEST_RAD
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, SLOTS, Fit, Pilots
from sdr_jpve.estimation.units import UnitConverter
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site, from_cosines
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, DELAY, UNCODED, across_band, wrapped
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    Echo,
    Measurement,
    PilotGrid,
    Sight,
    Status,
    measurement_size,
    panel_entries,
)

# When no panel can be used, the measurement takes the first of these that any of them has.
_FAULTS = Status.MOVED, Status.POOR_FIT, Status.AMBIGUOUS, Status.NO_PANEL_PATH
_UNSEEN = Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH


class Reporter:
    """Reads fits for one set-up."""

    def __init__(self, config: Config, solver: Solver) -> None:
        self._solver, self._stepped = solver, config.stepped
        self.units = UnitConverter(config, solver.panels)
        self._lasting = LastingErrors(solver, self.units)
        self._wrap_m, self._size = config.layout.range_wrap_m, measurement_size(len(solver.panels))
        self._may_alias = [
            n for n, p in enumerate(solver.panels) if self._wrap_m <= 3 * p.site.baseline_m
        ]

    def nothing(self, grid: PilotGrid, status: Status) -> Measurement:
        """A measurement without values."""
        values, covariance = np.full(self._size, np.nan), np.zeros((self._size,) * 2)
        return Measurement(status, grid.frame, grid.time_s, values, covariance, grid.timebase)

    def measurement(self, pilots: Pilots, fit: Fit, statuses: Sequence[Status]) -> Measurement:
        """A good one has only the lines of sight that are good. A refused one has all it found."""
        grid, rows, statuses = pilots.grid, fit.rays.sights, list(statuses)
        for panel in self._may_alias:
            if statuses[DIRECT] is statuses[1 + panel] is Status.OK:
                values = self.units.vector(grid, fit.rays.shapes, rows)
                if self._has_alias(values, panel, self._solver.panels[panel].site):
                    statuses[1 + panel] = Status.AMBIGUOUS
        status = self._overall(statuses)
        usable = status is Status.OK or status in _UNSEEN
        shown = [s is Status.OK or not (usable or s in _UNSEEN) for s in statuses]
        rows = rows if all(shown) else np.where(shown, rows, ABSENT)

        cells = int(np.count_nonzero(pilots.usable)) * fit.residual.shape[1]
        level = fit.cost / (cells - SLOTS * len(fit.gains) / 2)
        # Weights that stopped at their least variance stand, however little is left.
        level = level if level > 0.5 else 1.0
        reading = self.units.read(grid, fit, rows)
        covariance, lasting = level * reading.covariance, None
        if math.isnan(covariance[0, 0]):
            covariance = np.zeros_like(covariance)
        elif fit.model.has_field:
            thermal, lasting = self._lasting.split(pilots, fit, rows, reading.covariance)
            covariance, lasting = level * (thermal + lasting), level * lasting
        sights = tuple(
            self._sight(fit, sight, row, status, gain * pilots.scale, std_rad, level * cells)
            for sight, (row, status, gain, std_rad) in enumerate(
                zip(
                    rows.tolist(),
                    statuses,
                    reading.gains.tolist(),
                    reading.phase_stds_rad.tolist(),
                    strict=True,
                )
            )
        )
        return Measurement(
            status=status,
            frame=grid.frame,
            time_s=grid.time_s + reading.elapsed_s,
            values=reading.values,
            covariance=covariance,
            timebase=grid.timebase,
            direct_snr_db=sights[DIRECT].snr_db,
            panel_snr_db=sights[DIRECT + 1].snr_db,
            misfit=self._misfit(fit, rows) / level,
            echoes=self._echoes(fit, rows),
            sights=sights,
            lasting=lasting,
        )

    def _overall(self, statuses: Sequence[Status]) -> Status:
        """Good if it can give a position. A sweep is there for its direction, so that will do."""
        panels = statuses[DIRECT + 1 :]
        if not (good := panels.count(Status.OK)):
            return next(fault for fault in _FAULTS if fault in panels)
        enough = good > 1 or statuses[DIRECT] is Status.OK or self._stepped
        return Status.OK if enough else Status.NO_DIRECT_PATH

    def _has_alias(self, values: Reals, panel: int, site: Site) -> bool:
        """Whether the range difference would also be possible one wrap of delay away.

        Along a direction u, d1 - d2 runs from the baseline, at the panel, to -u.base far away.
        """
        own = panel_entries(panel)
        direction = from_cosines(values[own.direction_x], values[own.direction_y]) @ site.axes
        aliases_m = values[DIRECT_RANGE] - values[own.range] + np.array([-1, 1]) * self._wrap_m
        least_m = -direction @ (site.base_m - site.panel_m)
        return bool(np.any((least_m < aliases_m) & (aliases_m < site.baseline_m)))

    @staticmethod
    def _sight(
        fit: Fit, sight: int, row: int, status: Status, gain: complex, std_rad: float, noise: float
    ) -> Sight:
        if row == ABSENT:
            return Sight(status)
        energy, echoes = float(fit.energies[row]), 0.0
        if len(fit.gains) > 2:
            echoes = float(fit.energies[fit.rays.panels == sight + UNCODED].sum()) - energy
        ratio, decay_m, _ = (fit.model.uncoded if sight == DIRECT else fit.model.coded).diffuse
        return Sight(
            status=status,
            gain=gain,
            phase_std_rad=std_rad if sight != DIRECT and std_rad < math.inf else None,
            snr_db=_decibels(energy / noise),
            echoes_db=_decibels(echoes / energy) if echoes > 0 else None,
            diffuse_db=_decibels(ratio) if ratio else None,
            decay_m=decay_m if ratio else None,
        )

    @staticmethod
    def _misfit(fit: Fit, rows: Integers) -> float:
        """The most that the rays leave at the delay of a line of sight, over the noise."""
        noise = fit.model.noise
        return _leftover(fit.unexplained(), fit.rays.shapes, rows, *noise)

    def _echoes(self, fit: Fit, rows: Integers) -> tuple[Echo, ...]:
        seen = [row for row in rows.tolist() if row != ABSENT]
        if len(seen) in (0, len(fit.gains)):
            return ()
        shapes, panels, _ = fit.rays
        early_rad = wrapped(shapes[:, DELAY] - shapes[seen[0], DELAY], EARLIEST_RAD - math.tau)
        return tuple(
            Echo(
                excess_m=float(early_rad[row]) * self.units.metres_per_rad,
                level_db=_decibels(fit.energies[row] / (fit.energies[seen[0]] + 1e-30)),
                panel=None if panel == UNCODED else panel,
                direction=None if panel == UNCODED else (shape[COSINE_X], shape[COSINE_Y]),
            )
            for row, (panel, shape) in enumerate(zip(panels.tolist(), shapes.tolist(), strict=True))
            if row not in seen
        )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio + 1e-30)


@brief_kernel
def _leftover(
    left: Complexes, shapes: Reals, rows: Integers, symbol_weights: Reals, weights: Reals
) -> float:
    ramps, worst = across_band(shapes[:, DELAY].copy(), len(weights)), 0.0
    matched = np.empty(len(weights), np.complex64)
    for row in rows:
        if row == ABSENT:
            continue
        for k in range(len(weights)):
            matched[k] = ramps[row, k].conjugate() * weights[k]
        total, used = 0.0, 0
        for g, match in enumerate(np.dot(left, matched)):
            total += symbol_weights[g] * (match.real**2 + match.imag**2)
            used += symbol_weights[g] > 0
        worst = max(worst, total / used / weights.sum())
    return worst
