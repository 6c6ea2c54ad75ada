"""From the solver's angles to a measurement vector in SI units, and the same for errors."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.paths import BEND, COSINE_X, DELAY, DOPPLER, SLOTS, Fit, Guess
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.numerics.linear import times_transposed
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECT_RATE,
    DIRECTION_X,
    MEASUREMENT_SIZE,
    PANEL_RANGE,
    PANEL_RATE,
    WALK,
    PilotGrid,
)

ABSENT = -1


class Roles(NamedTuple):
    """Which rows of a path array are the direct path and the panel's, or `ABSENT`."""

    direct: int
    panel: int


class Units:
    """The conversion for one set-up."""

    def __init__(self, config: Config, panel: Panel) -> None:
        self._layout = layout = config.layout
        self._shared = config.radio.shared_reference
        self._feed_m, self._spherical = panel.site.feed_m, panel.spherical
        self.metres_per_rad = -layout.range_wrap_m / math.tau

    def vector(self, grid: PilotGrid, guess: Guess, roles: Roles) -> tuple[Reals, Reals]:
        """The measurement vector (8,) at the grid's middle, and its Jacobian (8, 7 P + 1)."""
        layout, walk_mps = self._layout, math.nan
        walk_scale = self.metres_per_rad / layout.pilot_period_s
        # Delay wraps. Sync has put one path at the backoff; an ideal grid starts near zero.
        expected_m = 7 * layout.range_wrap_m / 16
        if grid.reception:
            expected_m = layout.backoff_samples * layout.sample_length_m
            if not self._shared:
                walk_mps = grid.reception.walk_mps
        scales = self.metres_per_rad, layout.rate_wrap_mps / math.tau, walk_scale
        offsets = float(grid.range_offset_m), float(grid.rate_offset_mps), walk_mps
        return _vector(
            guess.paths,
            guess.walk_rad,
            (*roles,),
            scales,
            offsets,
            expected_m,
            self._feed_m,
            self._spherical,
        )

    def finish(self, values: Reals, jacobian: Reals, fit: Fit, row: int) -> tuple[float, Reals]:
        """Move the ranges, in place, to the time that holds a path's energy, unless it is `ABSENT`.

        Returns that time from the grid's middle, and the vector's covariance (8, 8).
        """
        weights, times_s = fit.noise.symbol_weights, self._layout.pilot_times_s
        return _finish(values, jacobian, fit.covariance, fit.signatures, row, weights, times_s)


@brief_kernel
def _vector(
    paths: Reals,
    walk_rad: float,
    roles: tuple[int, int],
    scales: tuple[float, float, float],
    offsets: tuple[float, float, float],
    expected_m: float,
    feed_m: float,
    spherical: bool,
) -> tuple[Reals, Reals]:
    """`scales` and `offsets` are for range, rate and walk; that last offset is NaN if unused."""
    values = np.full(MEASUREMENT_SIZE, np.nan)
    jacobian = np.zeros((MEASUREMENT_SIZE, SLOTS * len(paths) + 1))
    for side in range(2):
        row = roles[side]
        if row == ABSENT:
            continue
        # The panel's path is longer than the direct one by its feed, give or take as much.
        turn_rad = paths[row, DELAY] - (expected_m + side * feed_m) / scales[0]
        expected_m += scales[0] * ((turn_rad + math.pi) % math.tau - math.pi)
        rate_mps = scales[1] * ((paths[row, DOPPLER] + math.pi) % math.tau - math.pi)
        values[DIRECT_RANGE + side] = offsets[0] + expected_m
        values[DIRECT_RATE + side] = offsets[1] + rate_mps
        jacobian[DIRECT_RANGE + side, SLOTS * row + DELAY] = scales[0]
        jacobian[DIRECT_RATE + side, SLOTS * row + DOPPLER] = scales[1]
        if side:
            for column in range(COSINE_X, BEND + spherical):
                values[DIRECTION_X + column - COSINE_X] = paths[row, column]
                jacobian[DIRECTION_X + column - COSINE_X, SLOTS * row + column] = 1.0
        elif not math.isnan(offsets[2]):
            values[WALK] = offsets[2] + scales[2] * walk_rad - rate_mps
            jacobian[WALK, -1], jacobian[WALK, SLOTS * row + DOPPLER] = scales[2], -scales[1]
    # Sync counted the rates against the stretch that it assumed; now the true one is known.
    for side in range(0 if math.isnan(offsets[2]) else 2):
        share = values[DIRECT_RATE + side] / SPEED_OF_LIGHT_MPS
        if roles[side] != ABSENT:
            values[DIRECT_RATE + side] += share * scales[2] * walk_rad
            jacobian[DIRECT_RATE + side, -1] = share * scales[2]
    return values, jacobian


@brief_kernel
def _finish(
    values: Reals,
    jacobian: Reals,
    covariance: Reals,
    signatures: Complexes,
    row: int,
    weights: Reals,
    times_s: Reals,
) -> tuple[float, Reals]:
    elapsed_s = 0.0
    if row != ABSENT:
        elapsed_s = _advance(values, jacobian, signatures[row], weights, times_s)
    return elapsed_s, times_transposed(jacobian, times_transposed(jacobian, covariance))


@brief_kernel
def _advance(
    values: Reals, jacobian: Reals, signature: Complexes, weights: Reals, times_s: Reals
) -> float:
    total, moment = 1e-30, 0.0
    for g in range(len(weights)):
        share = weights[g] * (signature[g].real ** 2 + signature[g].imag ** 2)
        total += share
        moment += share * times_s[g]
    elapsed_s = moment / total
    # With a shared reference a range grows at minus its rate; otherwise the walk was measured.
    walk, sign = (DIRECT_RATE, -1.0) if math.isnan(values[WALK]) else (WALK, 1.0)
    for rows in values.reshape(-1, 1), jacobian:
        for n in range(rows.shape[1]):
            growth = sign * rows[walk, n]
            rows[DIRECT_RANGE, n] += elapsed_s * growth
            rows[PANEL_RANGE, n] += elapsed_s * (
                growth + rows[DIRECT_RATE, n] - rows[PANEL_RATE, n]
            )
    return elapsed_s
