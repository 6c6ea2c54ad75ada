"""Converts a fit's phase steps to a measurement vector in SI units, with its covariance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, GAIN, SLOTS, Fit
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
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
_IDEAL_SHARE_OF_WRAP = 7 / 16  # so that an ideal grid's delays may start a little before zero


class Conversion(NamedTuple):
    """Constants of a set-up."""

    metres_per_rad: float  # of DELAY
    mps_per_rad: float  # of DOPPLER
    period_s: float  # of the pilots
    backoff_m: float  # sync puts one path at this delay
    shared_reference: bool
    entries: Integers  # (1 + P, 5) where each line of sight's shape goes in the vector
    feeds_m: Reals  # (1 + P,) the part of each path that is no pseudorange
    size: int

    @classmethod
    def of(cls, config: Config, panels: Sequence[Panel]) -> "Conversion":
        """An entry that these panels cannot show is left unmeasured."""
        layout = config.layout
        entries = np.full((1 + len(panels), SHAPE_SIZE), _UNMEASURED)
        entries[DIRECT, :COSINE_X] = DIRECT_RANGE, DIRECT_RATE
        for number, panel in enumerate(panels):
            shown: Mask = np.array([True, True, *panel.steers, panel.shows_curvature])
            entries[1 + number, shown] = np.array(panel_entries(number))[shown]
        if config.stepped:
            entries[:, DOPPLER] = _UNMEASURED
        return cls(
            metres_per_rad=layout.metres_per_rad,
            mps_per_rad=layout.rate_wrap_mps / math.tau,
            period_s=layout.pilot_period_s,
            backoff_m=layout.backoff_samples * layout.sample_length_m,
            shared_reference=config.radio.shared_reference,
            entries=entries,
            feeds_m=np.array([0.0, *(panel.site.feed_m for panel in panels)]),
            size=measurement_size(len(panels)),
        )


class Offsets(NamedTuple):
    """A grid's time, and what was taken off it."""

    time_s: float
    range_m: float
    rate_mps: float
    walk_mps: float  # NaN unless sync cut the grid

    @classmethod
    def of(cls, grid: PilotGrid) -> "Offsets":
        """As plain floats, whatever the grid's maker gave."""
        walk_mps = grid.reception.walk_mps if grid.reception else math.nan
        time_s, range_m, rate_mps = grid.time_s, grid.range_offset_m, grid.rate_offset_mps
        return cls(float(time_s), float(range_m), float(rate_mps), float(walk_mps))


class Converted(NamedTuple):
    """A fit's lines of sight in SI units, `elapsed_s` after the grid's middle."""

    elapsed_s: float
    values: Reals  # (N,)
    covariance: Reals  # (N, N)
    gains: Complexes  # (1 + P,)
    phase_stds_rad: Reals  # (1 + P,) of each one's phase less the direct path's


@kernel
def convert(fit: Fit, sights: Integers, offsets: Offsets, conversion: Conversion) -> Converted:
    """The rays in the rows `sights`. A received grid's are moved to where the panels' energy is,
    since their directions belong to that time."""
    shapes, symbols = fit.model.rays.shapes, 0.0
    values, jacobian = to_vector(shapes, sights, fit.model.radios.walk_rad, offsets, conversion)
    if not math.isnan(offsets.walk_mps) and sights[DIRECT] != ABSENT:
        symbols = _centre(fit.signatures, fit.model.noise.symbol_weights, sights)
        _advance(values.reshape(-1, 1), sights, symbols * conversion.period_s, conversion)
        _advance(jacobian, sights, symbols * conversion.period_s, conversion)

    gains = np.zeros(len(sights), np.complex128)
    phase_slopes = np.zeros((len(sights), jacobian.shape[1]))
    for sight, row in enumerate(sights):
        if row != ABSENT:
            gains[sight] = fit.gains[row] * np.exp(1j * shapes[row, DOPPLER] * symbols)
            inverse, own = 1 / fit.gains[row], phase_slopes[sight, SLOTS * row :]
            own[DOPPLER], own[GAIN], own[GAIN + 1] = symbols, inverse.imag, inverse.real
    for sight in range(len(sights) - 1, DIRECT - 1, -1):
        for slot in range(jacobian.shape[1]):
            phase_slopes[sight, slot] -= phase_slopes[DIRECT, slot]
    of_phases, stds_rad = _carried(fit.covariance, phase_slopes), np.empty(len(sights))
    for sight in range(len(sights)):
        stds_rad[sight] = math.sqrt(abs(of_phases[sight, sight]))
    covariance = _carried(fit.covariance, jacobian)
    return Converted(symbols * conversion.period_s, values, covariance, gains, stds_rad)


@kernel
def to_vector(
    shapes: Reals, sights: Integers, walk_rad: float, offsets: Offsets, conversion: Conversion
) -> tuple[Reals, Reals]:
    """The measurement vector (N,) at the grid's middle, and its Jacobian (N, 7 R + 1)."""
    values = np.full(conversion.size, np.nan)
    jacobian = np.zeros((conversion.size, SLOTS * len(shapes) + 1))
    metres_per_rad, mps_per_rad = conversion.metres_per_rad, conversion.mps_per_rad
    from_samples = not math.isnan(offsets.walk_mps)
    walk_scale = metres_per_rad / conversion.period_s
    walks = from_samples and not conversion.shared_reference
    # Delay wraps. The first ray is near this, and the others near the first.
    wrap_m = -math.tau * metres_per_rad
    expected_m = conversion.backoff_m if from_samples else _IDEAL_SHARE_OF_WRAP * wrap_m
    anchored = False
    for sight, row in enumerate(sights):
        if row == ABSENT:
            continue
        # A panel's path is longer than the direct one by its feed, give or take as much.
        turn_rad = shapes[row, DELAY] - (expected_m + conversion.feeds_m[sight]) / metres_per_rad
        range_m = expected_m + metres_per_rad * ((turn_rad + math.pi) % math.tau - math.pi)
        if not anchored:
            expected_m, anchored = range_m, True
        rate_mps = mps_per_rad * ((shapes[row, DOPPLER] + math.pi) % math.tau - math.pi)
        for part, entry in enumerate(conversion.entries[sight]):
            if entry == _UNMEASURED:
                continue
            value, slope = shapes[row, part], 1.0
            if part == DELAY:
                value, slope = offsets.range_m + range_m, metres_per_rad
            elif part == DOPPLER:
                value, slope = offsets.rate_mps + rate_mps, mps_per_rad
            if part == DOPPLER and walks:
                # Sync counted the rates against the stretch that it assumed, not the true one.
                jacobian[entry, -1] = value / SPEED_OF_LIGHT_MPS * walk_scale
                value += jacobian[entry, -1] * walk_rad
            values[entry], jacobian[entry, SLOTS * row + part] = value, slope
        if sight == DIRECT and walks:
            values[WALK] = offsets.walk_mps + walk_scale * walk_rad - rate_mps
            jacobian[WALK, -1] = walk_scale
            jacobian[WALK, SLOTS * row + DOPPLER] = -mps_per_rad
    return values, jacobian


@kernel
def _carried(covariance: Reals, jacobian: Reals) -> Reals:
    """J C J^T"""
    return times_transposed(jacobian, times_transposed(jacobian, covariance))


@kernel
def _centre(signatures: Complexes, weights: Reals, sights: Integers) -> float:
    """The symbol, from the middle one, on which the panels' energy is centred."""
    total, moment = 1e-30, 0.0
    for row in sights[DIRECT + 1 :]:
        if row != ABSENT:
            for g, value in enumerate(signatures[row]):
                share = weights[g] * (value.real**2 + value.imag**2)
                total += share
                moment += share * (g - (len(weights) - 1) / 2)
    return moment / total


@kernel
def _advance(rows: Reals, sights: Integers, elapsed_s: float, conversion: Conversion) -> None:
    """With a shared reference a range grows at minus its rate; otherwise the walk was measured."""
    for sight, entries in enumerate(conversion.entries):
        if sights[sight] != ABSENT:
            for n in range(rows.shape[1]):
                common = (
                    0.0 if conversion.shared_reference else rows[WALK, n] + rows[DIRECT_RATE, n]
                )
                rows[entries[DELAY], n] += elapsed_s * (common - rows[entries[DOPPLER], n])
