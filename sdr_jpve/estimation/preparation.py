"""Checks a grid, marks its unusable symbols and subcarriers, and scales it for the solver."""

import math

import numpy as np

from sdr_jpve.estimation.solver.state import Pilots
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Mask, as_kernels_take
from sdr_jpve.model.records import PilotGrid, Status

_LEAST_USABLE_SHARE = 0.25
_MOST_NULL_SHARE = 0.25  # beyond it, they would set the median that the noise is taken from
_LEAST_POWER = 1e-8  # of a received grid that is left unscaled
_SAFE_POWER = 1e-24  # from here to its inverse, squares can be summed in single precision


def prepare(grid: PilotGrid, config: Config) -> Pilots | Status:
    """The grid at about unit power, or why nothing can be measured in it."""
    values = np.asarray(grid.values)
    shape = config.waveform.pilot_subcarriers, config.num_patterns
    if grid.reception is not None and config.stepped:
        raise InputError("a stepped panel's frames go through a SweepAssembler to be measured")
    if values.shape != shape:
        raise InputError(f"the grid is {values.shape}, but the configuration has K x G = {shape}")
    usable = np.ones(config.num_patterns, bool)
    if grid.reception is not None:
        usable = grid.reception.usable
        if np.count_nonzero(usable) < _LEAST_USABLE_SHARE * len(usable):
            return Status.CLIPPED
        if _LEAST_POWER < abs(np.vdot(values.T, values.T)) / values.size < 1 / _LEAST_POWER:
            return Pilots(grid, as_kernels_take(values.T), usable)  # as sync leaves it

    parts = np.ascontiguousarray(values.T, np.result_type(values, np.complex64))
    null = None
    if grid.reception is None:
        flat = parts.ravel().view(parts.real.dtype)
        if _SAFE_POWER < (power := float(np.vdot(flat, flat)) / parts.size) < 1 / _SAFE_POWER:
            rms = math.sqrt(power)  # so every cell is finite
            return Pilots(grid, np.asarray(parts * (1 / rms), np.complex64), usable, rms)
        usable, null = _measured(np.isfinite(parts))
    if not usable.all() or null is not None:
        parts = np.where(usable[:, None] & (True if null is None else ~null), parts, 0)
    flat = parts.ravel().view(parts.real.dtype)
    peak = max(flat.max(), -flat.min())
    if not 0 < peak < math.inf or usable.mean() < _LEAST_USABLE_SHARE:
        return Status.NO_SIGNAL
    exponent = math.frexp(peak)[1]  # taken off first, or the squares could overflow
    flat = np.ldexp(flat, -exponent)
    rms = math.sqrt(flat @ flat / parts.size)
    scaled = flat.view(parts.dtype).reshape(parts.shape) * (1 / rms)
    return Pilots(
        grid, np.asarray(scaled, np.complex64), usable, math.ldexp(rms, exponent), null=null
    )


def _measured(is_finite: Mask) -> tuple[Mask, Mask | None]:
    """From (G, K) cells, the whole symbols, and any subcarriers that are missing from them all."""
    null = ~np.asarray(is_finite.any(0))
    if not 0 < null.mean() <= _MOST_NULL_SHARE:
        return np.asarray(is_finite.all(1)), None
    return np.asarray(is_finite[:, ~null].all(1)), null
