"""A run of frames in which nothing happens, measured in one call without the GIL.

In free space a frame costs the solver less than it would cost Python to look after it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.quality import Quality, assess
from sdr_jpve.estimation.solver.columns import Rules
from sdr_jpve.estimation.solver.gauss_newton import refine
from sdr_jpve.estimation.solver.leakage import Leakage, Spill, leaks
from sdr_jpve.estimation.solver.solver import MAX_ITERATIONS, Solver
from sdr_jpve.estimation.solver.state import Fit, Pilots
from sdr_jpve.estimation.starts.previous import (
    Previous,
    follows_closely,
    has_served,
    is_as_noisy,
    moved_on,
)
from sdr_jpve.estimation.units import Conversion, Converted, Offsets, convert
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import ZERO, kernel
from sdr_jpve.model.physics.ray import PanelArrays
from sdr_jpve.model.records import PilotGrid

_LONGEST_RUN = 16


class _SetUp(NamedTuple):
    panels: PanelArrays
    rules: Rules
    spill: Spill
    conversion: Conversion


class SteadyRuns:
    """Follows frames for one set-up. A frame's result does not depend on the run that it is in."""

    def __init__(self, solver: Solver, leakage: Leakage, conversion: Conversion) -> None:
        # The solver's arrays change only for a late panel, which always leaks and is never steady.
        self._set_up = _SetUp(solver.arrays, solver.following_rules, leakage.spill, conversion)

    def follow(
        self, previous: Previous, grids: Iterable[PilotGrid]
    ) -> tuple[list[tuple[Converted, Quality]], Previous]:
        """Of the first grids, for as long as each is like the one before; and the last of those."""
        before, usable = previous.pilots.grid, previous.pilots.usable
        run: list[PilotGrid] = []
        values, offsets, unclipped = [], [*Offsets.of(before)], usable.tobytes()
        for grid in grids:
            if not (
                len(run) < _LONGEST_RUN
                and follows_closely(grid, before)
                and grid.values.shape == before.values.shape
                and grid.reception
                and grid.reception.usable.tobytes() == unclipped
            ):
                break
            run.append(before := grid)
            values.append(np.require(grid.values.T, np.complex64, ["C", "W"]))
            offsets += Offsets.of(grid)
        if not run:
            return [], previous
        # A tuple needs no copy of the grids, but each length would be compiled by itself.
        padded = (*values, *values[:1] * (_LONGEST_RUN - len(run)))
        rows = np.array(offsets).reshape(len(run) + 1, -1)
        found, fit = _follow(padded, rows, previous.fit, self._set_up)
        if count := len(found):
            pilots = Pilots(run[count - 1], values[count - 1], usable)
            previous = Previous(pilots, fit, previous.statuses, previous.frames_followed + count)
        return found, previous

    def load_kernels(self, pilots: Pilots, fit: Fit) -> None:
        """Compile or load the kernel, with any fit."""
        offsets = np.array([Offsets.of(pilots.grid)])
        _follow((pilots.values,) * _LONGEST_RUN, offsets, fit, self._set_up)


@kernel
def _follow(
    values: tuple[Complexes, ...], offsets: Reals, before: Fit, set_up: _SetUp
) -> tuple[list[tuple[Converted, Quality]], Fit]:
    """`offsets` (1 + F, 4) are those of the frame before, and then of each grid (G, K)."""
    found, sights = [], before.model.rays.sights
    times = [Offsets(time_s, range_m, rate, walk) for time_s, range_m, rate, walk in offsets]
    for n, now in enumerate(times[1:]):
        start = moved_on(before.model, times[n], now, set_up.conversion)
        fit = refine(values[n], start, set_up.panels, set_up.rules, ZERO + MAX_ITERATIONS)
        served = is_as_noisy(fit, before) and has_served(fit, before, sights)
        if not served or leaks(fit, now.walk_mps, set_up.spill):
            break
        found.append((convert(fit, sights, now, set_up.conversion), assess(fit, sights)))
        before = fit
    return found, before
