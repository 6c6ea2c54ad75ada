"""What is known of the unknowns beforehand, and how far a step may take them."""

import math

import numpy as np

from sdr_jpve.estimation.solver.columns import HELD, Rules, Slots
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Model, UncodedDmc
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.ray import CURVATURE, DOPPLER, SHAPE_SIZE, UNCODED

_FLAT_REACHES = 3.0  # a wavefront's curvature is within this many of the longest steps
_ECHO_CURVATURE_SHARE = 0.15  # of the line of sight's and the feed's: an echo's standard deviation
_LEAST_DOPPLER_RAD = 0.06  # over a whole frame


@kernel
def dmc_prior(dmc: UncodedDmc, slots: int) -> Reals:
    """(2 m, 2 m) the information of the prior on the uncoded DMC's m modes."""
    means, n = np.empty(slots, np.complex128), 0
    for d in range(len(dmc.variances)):
        in_band = dmc.band_modes[d].mean()
        for mode, variance in enumerate(dmc.variances[d]):
            if variance > 0:
                scale = math.sqrt(variance / dmc.mean_variance)
                means[n] = scale * in_band * dmc.symbol_modes[mode].mean()
                means[n + 1] = 1j * means[n]
                n += 2
    information = np.empty((slots, slots))
    for i in range(slots):
        for j in range(slots):
            information[i, j] = (i == j) + (means[i].conjugate() * means[j]).real
    return information


@kernel
def add_priors(
    information: Reals, gradient: Reals, model: Model, rules: Rules, slots: Slots
) -> None:
    """Add the other priors to the normal equations, and a damping for weak unknowns."""
    for n, value in enumerate(model.radios.response.flat):
        information[slots.response + n, slots.response + n] += 1.0
        gradient[slots.response + n] -= value * rules.free_response
    information[slots.walk, slots.walk] += 1 / rules.walk_reach**2 if rules.walk_reach else 1.0
    for r, first in enumerate(slots.shapes):
        if first == HELD:
            continue
        means, precisions = _shape_prior(model, rules, r)
        for entry in range(SHAPE_SIZE):
            slot = first + entry
            reach = rules.reach[model.rays.panels[r] - UNCODED, entry]
            information[slot, slot] += precisions[entry] + 1 / reach**2 if reach else 1.0
            if reach:
                gradient[slot] -= precisions[entry] * (model.rays.shapes[r, entry] - means[entry])


@kernel
def _shape_prior(model: Model, rules: Rules, row: int) -> tuple[Reals, Reals]:
    """Means (5,) and precisions (5,). A coded echo is too weak to show its curvature and Doppler.

    It comes from further away than its line of sight, or is lit from further away, so it is
    flatter. Its Doppler is within the spread that the terminal's speed gives to every ray.
    """
    shapes, panels, sights = model.rays
    means, precisions = np.zeros(SHAPE_SIZE), np.zeros(SHAPE_SIZE)
    if panels[row] == UNCODED:
        return means, precisions
    sight = sights[panels[row] - UNCODED]
    if row == sight:
        std = _FLAT_REACHES * rules.reach[panels[row] - UNCODED, CURVATURE]
        precisions[CURVATURE] = 1 / std**2 if std else 0.0
        return means, precisions
    curvature = abs(shapes[sight, CURVATURE])
    means[CURVATURE] = min(curvature, 2 * rules.feed_curvatures[panels[row]]) / 2
    precisions[CURVATURE] = (
        _ECHO_CURVATURE_SHARE * (curvature + rules.feed_curvatures[panels[row]])
    ) ** -2
    if len(model.uncoded.band_modes) and sights[DIRECT] != ABSENT:
        apart_rad = abs(shapes[sight, DOPPLER] - shapes[sights[DIRECT], DOPPLER])
        least_rad = _LEAST_DOPPLER_RAD / len(model.noise.symbol_weights)
        means[DOPPLER] = shapes[sight, DOPPLER]
        precisions[DOPPLER] = (2 * model.uncoded.diffuse.breadth + apart_rad + least_rad) ** -2
    return means, precisions


@kernel
def shorten(step: Reals, reach: Reals) -> bool:
    """Scale `step` down in place until it is within `reach`; whether that was needed."""
    excess = 1.0
    for entry in range(len(step)):
        if reach[entry] > 0:
            excess = max(excess, abs(step[entry]) / reach[entry])
    for entry in range(len(step)):
        step[entry] /= excess
    return excess > 1
