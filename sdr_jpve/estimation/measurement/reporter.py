"""Builds a `Measurement` from a fit and its statuses.

It also decides the overall status, and refuses a panel whose range has a possible alias.
"""

import math
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from sdr_jpve.estimation.measurement.multipath_error import MultipathError
from sdr_jpve.estimation.measurement.readings import Reading, Readings
from sdr_jpve.estimation.measurement.units import Conversion, Offsets, convert
from sdr_jpve.estimation.multipath.first_arrival import EARLIEST_RAD
from sdr_jpve.estimation.multipath.unresolved import UnresolvedEcho
from sdr_jpve.estimation.solver.quality import assess
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Fit, Model, Pilots
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site, from_cosines
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, DELAY, UNCODED, wrapped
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

    def __init__(
        self, config: Config, solver: Solver, unresolved: Sequence[UnresolvedEcho]
    ) -> None:
        self._solver, self._stepped = solver, config.stepped
        self.conversion = Conversion.of(config, solver.panels)
        self._multipath_error = MultipathError(solver, self.conversion, unresolved)
        self._wrap_m, self._size = config.layout.range_wrap_m, measurement_size(len(solver.panels))
        self._feeds = np.array([panel.site.feed for panel in solver.panels])
        self._may_alias = [
            n for n, p in enumerate(solver.panels) if self._wrap_m <= 3 * p.site.baseline_m
        ]

    def nothing(self, grid: PilotGrid, status: Status) -> Measurement:
        """A measurement without values."""
        values, covariance = np.full(self._size, np.nan), np.zeros((self._size,) * 2)
        return Measurement(status, grid.frame, grid.time_s, values, covariance, grid.timebase)

    def measurement(
        self,
        pilots: Pilots,
        fit: Fit,
        statuses: Sequence[Status],
        covariance_from: Measurement | None = None,
    ) -> Measurement:
        """The measurement of a fit. If usable, it has only the good lines of sight.

        A refused one has all that were found. It takes the covariance of `covariance_from`, if both
        have every line of sight.
        """
        grid, offsets = pilots.grid, Offsets.of(pilots.grid)
        found = convert(fit, fit.rays.sights, offsets, self.conversion)
        statuses = self._without_aliases(found.values, statuses)
        status, rows = self._overall(statuses), fit.rays.sights
        usable = status is Status.OK or status in _UNSEEN
        shown = [s is Status.OK or not (usable or s in _UNSEEN) for s in statuses]
        if not all(shown):
            rows = np.where(shown, rows, ABSENT)
            found = convert(fit, rows, offsets, self.conversion)

        quality = assess(fit, rows)
        reading = Reading(found, quality, fit.rays.shapes, fit.energies)
        if covariance_from and _all_good([*statuses, *(s.status for s in covariance_from.sights)]):
            return self.like(covariance_from, fit.model, grid, reading)
        covariance, lasting = quality.noise_level * found.covariance, None
        if np.isnan(covariance).any():
            covariance = np.zeros_like(covariance)
        elif fit.model.has_dmc:
            thermal, lasting = self._multipath_error.split(pilots, fit, rows, found.covariance)
            lasting = quality.noise_level * lasting
            covariance = quality.noise_level * thermal + lasting
        sights = tuple(
            Sight(own) if row == ABSENT else _sight(own, fit.model, row, reading, pilots.scale)
            for own, row in zip(statuses, rows.tolist(), strict=True)
        )
        echoes = self._echoes(fit.rays.panels, rows, reading)
        numbers = found.elapsed_s, found.values, covariance, quality.misfit
        return self._measurement(status, grid, *numbers, sights, echoes, lasting)

    def is_routine(self, fit: Fit, statuses: Sequence[Status]) -> bool:
        """Whether the fit has each line of sight, and `like` or `plain` will do for it."""
        lone_echoes = bool(fit.rays.echoes) and not fit.model.has_dmc
        return _all_good(statuses) and not (self._may_alias or lone_echoes)

    def like(
        self, before: Measurement, model: Model, grid: PilotGrid, reading: Reading
    ) -> Measurement:
        """A good measurement among echoes, which reuses the covariance of `before`."""
        stds_rad = np.array([sight.phase_std_rad or math.inf for sight in before.sights])
        found, (_, panels, rows) = reading.found._replace(phase_stds_rad=stds_rad), model.rays
        reading = reading._replace(found=found)
        sights = tuple(_sight(Status.OK, model, row, reading, 1.0) for row in rows.tolist())
        numbers = found.elapsed_s, found.values, before.covariance, reading.quality.misfit
        echoes = self._echoes(panels, rows, reading)
        return self._measurement(Status.OK, grid, *numbers, sights, echoes, before.lasting)

    def plain(self, grids: Sequence[PilotGrid], run: Readings) -> list[Measurement]:
        """Good measurements in free space, for as many of `grids` as the run covers."""
        stds_rad = ([None, *row] for row in run.phase_stds_rad[:, DIRECT + 1 :].tolist())
        sights = (
            tuple(map(Sight, repeat(Status.OK), gains, stds, map(_decibels, snrs)))
            for gains, stds, snrs in zip(
                run.gains.tolist(), stds_rad, run.snrs.tolist(), strict=True
            )
        )
        covariances = run.noise_levels[:, None, None] * run.covariances
        numbers = run.elapsed_s.tolist(), run.values, covariances, run.misfits.tolist()
        return list(map(self._measurement, repeat(Status.OK), grids, *numbers, sights))

    def _measurement(
        self,
        status: Status,
        grid: PilotGrid,
        elapsed_s: float,
        values: Reals,
        covariance: Reals,
        misfit: float,
        sights: tuple[Sight, ...],
        echoes: tuple[Echo, ...] = (),
        lasting: Reals | None = None,
    ) -> Measurement:
        return Measurement(
            status=status,
            frame=grid.frame,
            time_s=grid.time_s + elapsed_s,
            values=values,
            covariance=covariance,
            timebase=grid.timebase,
            direct_snr_db=sights[DIRECT].snr_db,
            panel_snr_db=sights[DIRECT + 1].snr_db,
            misfit=misfit,
            echoes=echoes,
            sights=sights,
            lasting=lasting,
            feeds=self._feeds,
        )

    def _without_aliases(self, values: Reals, statuses: Sequence[Status]) -> list[Status]:
        statuses = list(statuses)
        for panel in self._may_alias:
            seen = statuses[DIRECT] is statuses[1 + panel] is Status.OK
            if seen and self._has_alias(values, panel, self._solver.panels[panel].site):
                statuses[1 + panel] = Status.AMBIGUOUS
        return statuses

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

    def _echoes(self, panels: Integers, rows: Integers, reading: Reading) -> tuple[Echo, ...]:
        seen = [row for row in rows.tolist() if row != ABSENT]
        if len(seen) in (0, len(panels)):
            return ()
        shapes, energies, echoes = reading.shapes.tolist(), reading.energies.tolist(), []
        for row, (panel, shape) in enumerate(zip(panels.tolist(), shapes, strict=True)):
            if row not in seen:
                early_rad = wrapped(shape[DELAY] - shapes[seen[0]][DELAY], EARLIEST_RAD - math.tau)
                level_db = _decibels(energies[row] / (energies[seen[0]] + 1e-30))
                coded = () if panel == UNCODED else (panel, (shape[COSINE_X], shape[COSINE_Y]))
                echoes.append(Echo(early_rad * self.conversion.metres_per_rad, level_db, *coded))
        return tuple(echoes)


def _all_good(statuses: Sequence[Status]) -> bool:
    return all(status is Status.OK for status in statuses)


def _sight(status: Status, model: Model, row: int, reading: Reading, scale: float) -> Sight:
    (found, quality, _, energies), panel = reading, int(model.rays.panels[row])
    sight = panel - UNCODED
    echoes = energies[model.rays.panels == panel].sum() / energies[row] - 1
    ratio, decay_m, _ = (model.uncoded if sight == DIRECT else model.coded).diffuse
    std_rad = float(found.phase_stds_rad[sight])
    return Sight(
        status=status,
        gain=complex(found.gains[sight]) * scale,
        phase_std_rad=std_rad if sight != DIRECT and std_rad < math.inf else None,
        snr_db=_decibels(quality.snrs[sight]),
        echoes_db=_decibels(echoes) if echoes > 0 else None,
        diffuse_db=_decibels(ratio) if ratio else None,
        decay_m=decay_m if ratio else None,
    )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio + 1e-30)
