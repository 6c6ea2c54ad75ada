"""Predicts a frame's model from the previous fit, and tests whether that start has served."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.measurement.units import Conversion, Offsets
from sdr_jpve.estimation.solver.state import Fit, Model, Noise, Pilots, Radios, Rays
from sdr_jpve.model.numerics.arrays import Integers
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.ray import DELAY, DOPPLER
from sdr_jpve.model.records import PilotGrid, Status

WITHIN_S = 0.055
# The start has not served if the residual grows, as it does when a ray appears, or if a line of
# sight fades.
_MOST_GROWTH, _MOST_FADING, _LEAST_EVIDENCE = 1.06, 0.2, 10.0
_RESCALED = 1.4  # sync keeps a scale until the power has changed by far more


class Previous(NamedTuple):
    """The last frame, and how many in a row have started from the one before."""

    pilots: Pilots
    fit: Fit
    statuses: list[Status]  # (1 + P,)
    frames_followed: int = 0

    @property
    def is_whole(self) -> bool:
        """Whether every line of sight is good."""
        return self.statuses.count(Status.OK) == len(self.statuses)

    @property
    def good_rows(self) -> Integers:
        """The rows of the good lines of sight."""
        return self.fit.rays.sights[[status is Status.OK for status in self.statuses]]

    def start(self, pilots: Pilots, conversion: Conversion) -> Model:
        """Its model, for a grid that `follows_closely`."""
        offsets = Offsets.of(self.pilots.grid), Offsets.of(pilots.grid)
        model = moved_on(self.fit.model, *offsets, conversion)
        if pilots.usable.tobytes() == self.pilots.usable.tobytes():
            return model
        symbol_weights, subcarrier_weights = model.noise
        return model._replace(noise=Noise(pilots.usable * symbol_weights.max(), subcarrier_weights))


def follows_closely(grid: PilotGrid, before: PilotGrid) -> bool:
    """Whether sync cut both, so soon after one another that the rays have hardly moved."""
    return bool(
        grid.reception
        and before.reception
        and 0 < grid.time_s - before.time_s <= WITHIN_S
        and (grid.timebase is before.timebase or grid.timebase == before.timebase)
    )


@kernel
def moved_on(model: Model, then: Offsets, now: Offsets, conversion: Conversion) -> Model:
    """Each ray's path shortens at its own rate, and sync has taken other offsets off the grid."""
    elapsed_s, shapes = now.time_s - then.time_s, model.rays.shapes.copy()
    for shape in shapes:
        shape[DOPPLER] += (then.rate_mps - now.rate_mps) / conversion.mps_per_rad
        growth_mps = now.walk_mps - conversion.mps_per_rad * shape[DOPPLER]
        moved_m = then.range_m - now.range_m + growth_mps * elapsed_s
        shape[DELAY] += moved_m / conversion.metres_per_rad
    rays = Rays(shapes, model.rays.panels, model.rays.sights)
    radios = Radios(model.radios.response, 0.0, np.zeros_like(model.radios.symbol_errors))
    return Model(rays, radios, model.noise, model.uncoded, model.coded)


@kernel
def is_as_noisy(fit: Fit, before: Fit) -> bool:
    """Whether a fit from that start leaves about as much as the one before."""
    return abs(math.log(fit.cost / before.cost)) < math.log(_RESCALED)


@kernel
def has_served(fit: Fit, before: Fit, good_rows: Integers) -> bool:
    """Whether a fit from that start is as good as the one before."""
    for row in good_rows:
        if not fit.evidence[row] > max(_MOST_FADING * before.evidence[row], _LEAST_EVIDENCE):
            return False
    if len(fit.model.uncoded.band_modes) or len(fit.model.coded.band_modes):
        return fit.cost < _RESCALED * before.cost
    return fit.converged and fit.cost < _MOST_GROWTH * before.cost


def rescaled(model: Model, noise: Noise) -> Model:
    """The model for a grid at another scale, which its noise shows."""
    (weights, band_weights), uncoded = model.noise, model.uncoded
    usable = weights > 0
    power = float(np.median(weights[usable] / noise.symbol_weights[usable]))
    uncoded = uncoded._replace(
        variances=uncoded.variances * power, mean_variance=uncoded.mean_variance * power
    )
    return model._replace(noise=Noise(weights / power, band_weights), uncoded=uncoded)
