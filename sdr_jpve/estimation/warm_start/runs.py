"""A run of uneventful frames, measured in one compiled call without the GIL.

For such a frame, Python's overhead would cost nearly as much as the solver. Among echoes, a frame
is uneventful if it can keep their shapes and the covariance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.measurement.readings import Reading, Readings, as_run
from sdr_jpve.estimation.measurement.units import Conversion, Offsets, convert
from sdr_jpve.estimation.solver.columns import Rules
from sdr_jpve.estimation.solver.gauss_newton import refine
from sdr_jpve.estimation.solver.leakage import Leakage, Spill, leaks
from sdr_jpve.estimation.solver.quality import assess
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Fit, Pilots
from sdr_jpve.estimation.warm_start.prediction import (
    Previous,
    follows_closely,
    has_served,
    is_as_noisy,
    moved_on,
)
from sdr_jpve.estimation.warm_start.reuse import Hold, has_faded, has_leapt, has_turned
from sdr_jpve.model.numerics.arrays import Complexes, Reals, as_kernels_take
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.ray import PanelArrays
from sdr_jpve.model.records import PilotGrid

LONGEST_RUN = 32


class _SetUp(NamedTuple):
    panels: PanelArrays
    rules: Rules
    iterations: int
    spill: Spill
    conversion: Conversion


class SteadyRuns:
    """Follows frames for one set-up. A frame's result does not depend on the run that it is in."""

    def __init__(self, solver: Solver, leakage: Leakage, conversion: Conversion) -> None:
        self._solver, self._spill, self._conversion = solver, leakage.spill, conversion

    def follow(
        self, previous: Previous, hold: Hold, grids: Sequence[PilotGrid]
    ) -> tuple[Readings, Previous] | None:
        """Follow up to `LONGEST_RUN` grids, for as long as each is like the one before.

        Returns their readings and the last frame followed, or None if there was none.
        """
        before, usable = previous.pilots.grid, previous.pilots.usable
        run: list[PilotGrid] = []
        values, offsets, unclipped = [], [*Offsets.of(before)], usable.tobytes()
        for grid in grids:
            if not (
                follows_closely(grid, before)
                and grid.values.shape == before.values.shape
                and grid.reception
                and grid.reception.usable.tobytes() == unclipped
            ):
                break
            run.append(before := grid)
            values.append(as_kernels_take(grid.values.T))
            offsets += Offsets.of(grid)
        if not run:
            return None
        # A tuple needs no copy of the grids, but each length would be compiled by itself.
        padded = (*values, *values[:1] * (LONGEST_RUN - len(run)))
        rows = np.array(offsets).reshape(len(run) + 1, -1)
        set_up = self._set_up(previous.pilots, previous.fit)
        found, fit = _follow(padded, rows, previous.fit, hold, set_up)
        if found is None:
            return None
        count = len(found.values)
        pilots = Pilots(run[count - 1], values[count - 1], usable, squint=previous.pilots.squint)
        return found, Previous(pilots, fit, previous.statuses, previous.frames_followed + count)

    def load_kernels(self, pilots: Pilots, fit: Fit) -> None:
        """Compile or load the kernel, with any fit."""
        offsets = np.array([Offsets.of(pilots.grid)])
        _follow(
            (pilots.values,) * LONGEST_RUN, offsets, fit, Hold.none(), self._set_up(pilots, fit)
        )

    def _set_up(self, pilots: Pilots, fit: Fit) -> _SetUp:
        following = self._solver.following(pilots, fit.model, hold_echoes=True)
        return _SetUp(*following, self._spill, self._conversion)


@kernel
def _follow(
    values: tuple[Complexes, ...], offsets: Reals, before: Fit, hold: Hold, set_up: _SetUp
) -> tuple[Readings | None, Fit]:
    """`offsets` (1 + F, 4) are those of the frame before, and then of each grid (G, K)."""
    found, sights = [], before.model.rays.sights
    times = [Offsets(time_s, range_m, rate, walk) for time_s, range_m, rate, walk in offsets]
    for n, now in enumerate(times[1:]):
        if has_turned(before.model.rays, hold, set_up.rules.reach):
            break
        start = moved_on(before.model, times[n], now, set_up.conversion)
        fit = refine(values[n], start, set_up.panels, set_up.rules, set_up.iterations)
        served = is_as_noisy(fit, before) and has_served(fit, before, sights)
        if not served or math.isnan(fit.covariance[0, 0]):
            break
        if len(hold.shapes) and has_leapt(fit.model.rays, start.rays, set_up.rules.reach):
            break
        if has_faded(fit.model.rays, fit.evidence, hold) or leaks(fit, now.walk_mps, set_up.spill):
            break
        converted = convert(fit, sights, now, set_up.conversion)
        found.append(Reading(converted, assess(fit, sights), fit.model.rays.shapes, fit.energies))
        before = fit
    return as_run(found) if found else None, before
