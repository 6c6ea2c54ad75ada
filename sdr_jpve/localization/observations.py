"""From measurements to what every solver takes: observables, with their errors in parts."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.error_model import FRESH_SHARE_OF_STATED, Levelled
from sdr_jpve.localization.measurement_model import (
    EXCESS_PATHS,
    KNOWN_BIAS,
    KNOWN_HEIGHT,
    rereferenced,
)
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.records import DIRECT_RANGE, Measurement

_LEAST_PHASE_STD_RAD = 0.05
_EARLIEST_OF_WRAP = 1 / 16  # with a known clock, a distance may seem that far below zero


class Observations(NamedTuple):
    """What F frames show of the E observables of `measurement_model.py`, and their errors."""

    values: Reals  # (F, E) NaN where there is none; an excess path lacks its whole wavelengths
    noise: Reals  # (F, E, E) a covariance
    # (F, N, 2 N) the matrices [fast, slow]; (F, N, 0) if there are none. A height that varies
    # extends them to its own row, and adds a column to each.
    correlated: Reals

    @classmethod
    def of(cls, measurements: Sequence[Measurement], assumptions: Assumptions) -> "Observations":
        """With the height and the clock bias, where the configuration gives them."""
        size, panels = assumptions.size, len(assumptions.sites)
        count = size + EXCESS_PATHS + panels
        values = np.full((len(measurements), count), np.nan)
        noise = np.zeros((len(measurements), count, count))
        values[:, :size] = [m.values for m in measurements]
        noise[:, :size, :size] = [m.covariance for m in measurements]
        variances = noise.reshape(len(noise), -1)[:, :: count + 1]
        if (height := assumptions.height_m) is not None:
            values[:, size + KNOWN_HEIGHT] = height.value
            variances[:, size + KNOWN_HEIGHT] = FRESH_SHARE_OF_STATED * height.std**2
        if (bias := assumptions.clock_bias_m) is not None:
            offsets_s = np.array([m.timebase.offset_s for m in measurements])
            values[:, size + KNOWN_BIAS] = bias.value - SPEED_OF_LIGHT_MPS * offsets_s
            variances[:, size + KNOWN_BIAS] = FRESH_SHARE_OF_STATED * bias.std**2
        phases = np.array([_carrier_phases(m, assumptions) for m in measurements])
        values[:, -panels:], variances[:, -panels:] = phases[..., 0], phases[..., 1]
        if not any(map(assumptions.has_correlated_errors, measurements)):
            return cls(values, noise, np.zeros((len(values), size, 0)))

        noise[:, -panels:, -panels:] += _shared_by_phases(measurements, phases[..., 1], assumptions)
        none = np.zeros((size, size))
        multipath = np.array([none if m.lasting is None else m.lasting for m in measurements])
        usual = [m.usual if isinstance(m, Levelled) else m.lasting for m in measurements]
        fresh, fast, own_slow = assumptions.shares[:, None] * multipath
        slow = assumptions.shares[-1] * [none if level is None else level for level in usual]
        # What a frame has more than is usual does not last.
        fast += np.eye(size) * (own_slow - slow).clip(0)
        noise[:, :size, :size] += fresh - multipath
        roots = _roots(np.array([fast, slow + np.diag(assumptions.floors)]))
        if rise_m2 := assumptions.rise_variance_m2:
            roots = np.pad(roots, ((0, 0), (0, 0), (0, KNOWN_HEIGHT + 1), (0, 1)))
            roots[1, :, -1, -1] = math.sqrt(rise_m2)  # a slow error
        return cls(values, noise, np.concatenate(roots, axis=-1))


def in_the_site(measurement: Measurement, assumptions: Assumptions) -> Measurement:
    """The measurement under the configured survey, and within a known clock's wrap."""
    if len(measurement.values) != assumptions.size:
        raise InputError(
            f"a measurement has {len(measurement.values)} values, but the configuration's "
            f"panels give {assumptions.size}"
        )
    measurement = rereferenced(measurement, assumptions.geometry)
    if assumptions.offsets is not None:
        measurement = replace(measurement, values=measurement.values - assumptions.offsets)
    ranges, bias = assumptions.range_entries, assumptions.clock_bias_m
    if bias is None or not measurement.measured[ranges].any():
        return measurement
    values, late_m = measurement.values.copy(), SPEED_OF_LIGHT_MPS * measurement.timebase.offset_s
    wraps = (np.nanmin(values[ranges]) + late_m - bias.value) / assumptions.range_wrap_m
    values[ranges] -= math.floor(wraps + _EARLIEST_OF_WRAP) * assumptions.range_wrap_m
    return replace(measurement, values=values)


def _carrier_phases(
    measurement: Measurement, assumptions: Assumptions
) -> list[tuple[float, float]]:
    """(P, 2) each excess path in m, and its variance. The oscillator cancels between two paths."""
    rows = [(math.nan, 0.0)] * len(assumptions.sites)
    sights, values, ranges = measurement.sights, measurement.values, assumptions.range_entries[1:]
    if sights and (direct := sights[0].gain) and not math.isnan(values[DIRECT_RANGE]):
        m_per_rad = assumptions.wavelength_m / math.tau
        for panel, (sight, entry) in enumerate(zip(sights[1:], ranges, strict=True)):
            if sight.gain and sight.phase_std_rad and not math.isnan(values[entry]):
                variance = (m_per_rad * max(sight.phase_std_rad, _LEAST_PHASE_STD_RAD)) ** 2
                rows[panel] = -m_per_rad * cmath.phase(sight.gain / direct), variance
    return rows


def _shared_by_phases(
    measurements: Sequence[Measurement], variances_m2: Reals, assumptions: Assumptions
) -> Reals:
    """(F, P, P) the covariances between excess paths, which all have the direct path's error."""
    stds_rad = [[m.sights[0].phase_std_rad or 0.0 if m.sights else 0.0] for m in measurements]
    stds_m = np.multiply(stds_rad, assumptions.wavelength_m / math.tau)
    stds_m = np.minimum(stds_m, np.sqrt(variances_m2))
    return np.asarray(stds_m[:, :, None] * stds_m[:, None] * (1 - np.eye(stds_m.shape[1])))


def _roots(covariances: Reals) -> Reals:
    """The roots (..., N, N) that tie each value's error most closely to one entry of a or b."""
    stds = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1).clip(0))[..., None]
    shares, axes = np.linalg.eigh(covariances / (stds * stds.swapaxes(-2, -1) + 1e-300))
    scaled = stds * axes * np.sqrt(shares.clip(0))[..., None, :]
    return np.asarray(scaled @ axes.swapaxes(-2, -1))
