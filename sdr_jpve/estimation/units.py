"""From the solver's angles to a measurement vector in SI units, and the same for errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, GAIN, SLOTS, Fit
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.numerics.linear import times_transposed
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, DELAY, DOPPLER, SHAPE_SIZE
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECT_RATE,
    WALK,
    PilotGrid,
    measurement_size,
    panel_entries,
)

_UNMEASURED = -1


class _Scales(NamedTuple):
    """Constants of a set-up."""

    metres_per_rad: float  # of DELAY
    mps_per_rad: float  # of DOPPLER
    period_s: float  # of the pilots
    entries: Integers  # (1 + P, 5) where each line of sight's shape goes in the vector
    feeds_m: Reals  # (1 + P,) the part of each path that is no pseudorange
    size: int


class _Offsets(NamedTuple):
    """What was taken off a grid."""

    range_m: float
    rate_mps: float
    walk_mps: float  # NaN with a shared reference
    expected_m: float  # delay wraps, and the first ray is near this


class Reading(NamedTuple):
    """A fit's lines of sight in SI units, `elapsed_s` after the grid's middle."""

    elapsed_s: float
    values: Reals  # (N,)
    covariance: Reals  # (N, N)
    gains: Complexes  # (1 + P,)
    phase_stds_rad: Reals  # (1 + P,) of each one's phase less the direct path's


class UnitConverter:
    """The conversion for one set-up."""

    def __init__(self, config: Config, panels: Sequence[Panel]) -> None:
        self._layout = layout = config.layout
        self._shared = config.radio.shared_reference
        entries = np.full((1 + len(panels), SHAPE_SIZE), _UNMEASURED)
        entries[DIRECT, :COSINE_X] = DIRECT_RANGE, DIRECT_RATE
        for number, panel in enumerate(panels):
            shown: Mask = np.array([True, True, *panel.steers, panel.shows_curvature])
            entries[1 + number, shown] = np.array(panel_entries(number))[shown]
        if config.stepped:
            entries[:, DOPPLER] = _UNMEASURED
        self.metres_per_rad = -layout.range_wrap_m / math.tau
        self._scales = _Scales(
            self.metres_per_rad,
            layout.rate_wrap_mps / math.tau,
            layout.pilot_period_s,
            entries,
            np.array([0.0, *(panel.site.feed_m for panel in panels)]),
            measurement_size(len(panels)),
        )

    def vector(self, grid: PilotGrid, shapes: Reals, sights: Integers) -> Reals:
        """(N,) what the rays in the rows `sights` stand for, at the grid's middle."""
        return _vector(shapes, sights, 0.0, self._scales, self._offsets(grid))[0]

    def read(self, grid: PilotGrid, fit: Fit, sights: Integers) -> Reading:
        """The same with its errors. A received grid's is moved to where the panels' energy is,
        since their directions belong to that time."""
        rays, radios, noise, *_ = fit.model
        values, jacobian = _vector(
            rays.shapes, sights, radios.walk_rad, self._scales, self._offsets(grid)
        )
        elapsed_s = 0.0
        if grid.reception and sights[DIRECT] != ABSENT:
            elapsed_s = (
                _centre(fit.signatures, noise.symbol_weights, sights) * self._scales.period_s
            )
        return Reading(
            elapsed_s,
            values,
            *_finish(
                values,
                jacobian,
                rays.shapes,
                fit.gains,
                fit.covariance,
                sights,
                elapsed_s,
                self._scales,
            ),
        )

    def _offsets(self, grid: PilotGrid) -> _Offsets:
        # Sync has put one path at the backoff; an ideal grid starts near zero.
        layout, reception = self._layout, grid.reception
        expected_m = (
            layout.backoff_samples * layout.sample_length_m
            if reception
            else 7 * layout.range_wrap_m / 16
        )
        walk_mps = reception.walk_mps if reception and not self._shared else math.nan
        return _Offsets(
            float(grid.range_offset_m), float(grid.rate_offset_mps), float(walk_mps), expected_m
        )


@brief_kernel
def _vector(
    shapes: Reals, sights: Integers, walk_rad: float, scales: _Scales, offsets: _Offsets
) -> tuple[Reals, Reals]:
    """The measurement vector (N,), and its Jacobian (N, 7 R + 1)."""
    values, jacobian = (
        np.full(scales.size, np.nan),
        np.zeros((scales.size, SLOTS * len(shapes) + 1)),
    )
    walk_scale, walks = scales.metres_per_rad / scales.period_s, not math.isnan(offsets.walk_mps)
    expected_m, anchored = offsets.expected_m, False
    for sight, row in enumerate(sights):
        if row == ABSENT:
            continue
        # A panel's path is longer than the direct one by its feed, give or take as much.
        turn_rad = shapes[row, DELAY] - (expected_m + scales.feeds_m[sight]) / scales.metres_per_rad
        range_m = expected_m + scales.metres_per_rad * ((turn_rad + math.pi) % math.tau - math.pi)
        if not anchored:
            expected_m, anchored = range_m, True
        rate_mps = scales.mps_per_rad * ((shapes[row, DOPPLER] + math.pi) % math.tau - math.pi)
        for part, entry in enumerate(scales.entries[sight]):
            if entry == _UNMEASURED:
                continue
            value, slope = shapes[row, part], 1.0
            if part == DELAY:
                value, slope = offsets.range_m + range_m, scales.metres_per_rad
            elif part == DOPPLER:
                value, slope = offsets.rate_mps + rate_mps, scales.mps_per_rad
            if part == DOPPLER and walks:
                # Sync counted the rates against the stretch that it assumed, not the true one.
                jacobian[entry, -1] = value / SPEED_OF_LIGHT_MPS * walk_scale
                value += jacobian[entry, -1] * walk_rad
            values[entry], jacobian[entry, SLOTS * row + part] = value, slope
        if sight == DIRECT and walks:
            values[WALK] = offsets.walk_mps + walk_scale * walk_rad - rate_mps
            jacobian[WALK, -1], jacobian[WALK, SLOTS * row + DOPPLER] = (
                walk_scale,
                -scales.mps_per_rad,
            )
    return values, jacobian


@brief_kernel
def _centre(signatures: Complexes, weights: Reals, sights: Integers) -> float:
    """The symbol, from the middle one, on which the panels' energy is centred."""
    total, moment = 1e-30, 0.0
    for row in sights[DIRECT + 1 :]:
        for g in range(0 if row == ABSENT else len(weights)):
            share = weights[g] * (signatures[row, g].real ** 2 + signatures[row, g].imag ** 2)
            total += share
            moment += share * (g - (len(weights) - 1) / 2)
    return moment / total


@brief_kernel
def _finish(
    values: Reals,
    jacobian: Reals,
    shapes: Reals,
    gains: Complexes,
    covariance: Reals,
    sights: Integers,
    elapsed_s: float,
    scales: _Scales,
) -> tuple[Reals, Complexes, Reals]:
    """Advance `values` in place, and return the rest of a `Reading`."""
    if elapsed_s:
        _advance(values.reshape(-1, 1), sights, elapsed_s, scales.entries, math.isnan(values[WALK]))
        _advance(jacobian, sights, elapsed_s, scales.entries, math.isnan(values[WALK]))
    symbols, later = elapsed_s / scales.period_s, np.zeros(len(sights), np.complex128)
    phases = np.zeros((len(sights), jacobian.shape[1]))
    for sight, row in enumerate(sights):
        if row != ABSENT:
            later[sight] = gains[row] * np.exp(1j * shapes[row, DOPPLER] * symbols)
            inverse, own = 1 / gains[row], phases[sight, SLOTS * row :]
            own[DOPPLER], own[GAIN], own[GAIN + 1] = symbols, inverse.imag, inverse.real
    stds_rad = np.zeros(len(sights))
    for sight in range(DIRECT + 1, len(sights)):
        for i in range(phases.shape[1]):
            phases[sight, i] -= phases[DIRECT, i]
        slope = phases[sight : sight + 1]
        stds_rad[sight] = math.sqrt(
            abs(times_transposed(slope, times_transposed(slope, covariance))[0, 0])
        )
    return times_transposed(jacobian, times_transposed(jacobian, covariance)), later, stds_rad


@brief_kernel
def _advance(
    rows: Reals, sights: Integers, elapsed_s: float, entries: Integers, shared: bool
) -> None:
    """With a shared reference a range grows at minus its rate; otherwise the walk was measured."""
    for sight in range(len(sights)):
        for n in range(0 if sights[sight] == ABSENT else rows.shape[1]):
            common = 0.0 if shared else rows[WALK, n] + rows[DIRECT_RATE, n]
            growth = common - rows[entries[sight, DOPPLER], n]
            rows[entries[sight, DELAY], n] += elapsed_s * growth
