"""How strong a fit's rays are, and how well they explain the grid."""

from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.noise import LEAST_WEIGHT
from sdr_jpve.estimation.solver.state import ABSENT, SLOTS, Fit
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.physics.ray import DELAY, across_band

_LEAST_NOISE_LEVEL = 0.5  # below it the weights have stopped at their least variance, and stand


class Quality(NamedTuple):
    """The noise level, misfit and SNRs of one fit."""

    noise_level: float  # the noise's variance, over what the weights assumed
    misfit: float  # the most that the rays leave at the delay of a line of sight, over the noise
    snrs: Reals  # (1 + P,) of the lines of sight


@kernel
def assess(fit: Fit, sights: Integers) -> Quality:
    """With the lines of sight in the rows `sights`."""
    symbol_weights, subcarrier_weights = fit.model.noise
    symbols, subcarriers = int(np.count_nonzero(symbol_weights)), len(subcarrier_weights)
    cells = symbols * int(np.count_nonzero(subcarrier_weights > LEAST_WEIGHT))
    level = fit.cost / (cells - SLOTS * len(fit.gains) / 2)
    level = level if level > _LEAST_NOISE_LEVEL else 1.0

    delays_rad = np.array([fit.model.rays.shapes[row, DELAY] for row in sights if row != ABSENT])
    ramps = across_band(delays_rad, subcarriers)
    matched = np.empty(ramps.shape, np.complex64)
    for r in range(len(ramps)):
        for k in range(subcarriers):
            matched[r, k] = ramps[r, k] * subcarrier_weights[k]
    left, on_basis, worst = project(fit.residual, matched), project(fit.basis, matched), 0.0
    for r in range(len(ramps)):
        total = 0.0
        for g, weight in enumerate(symbol_weights):
            match = left[r, g]
            for d in range(len(fit.basis)):
                match += (fit.dmc_parts[0, g, d] + fit.dmc_parts[1, g, d]) * on_basis[r, d]
            total += weight * (match.real**2 + match.imag**2)
        worst = max(worst, total / symbols / subcarrier_weights.sum())
    snrs = np.zeros(len(sights))
    for sight, row in enumerate(sights):
        if row != ABSENT:
            snrs[sight] = fit.energies[row] / (level * cells)
    return Quality(level, worst / level, snrs)
