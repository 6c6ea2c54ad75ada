"""The radios' response H, which every ray passes through.

log H is a sum of Legendre polynomials across the band. Order 0 belongs to the rays' gains, and the
phase of order 1 to the clock. The others are orthogonal to both, so solving for them costs
accuracy only where a weak path lies close to a strong one.
"""

import math

import numpy as np

from sdr_jpve.estimation.solver.state import RESPONSE_ORDERS
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.vectors import unit_phasor

# The prior for orders 1 to 6, in nepers and radians. A baseband filter is real, so its amplitude
# is even and its phase odd; the other terms come from the wider circuits at the carrier.
RESPONSE_STDS = np.array(
    [[0.02, 0.0], [0.06, 0.01], [0.005, 0.04], [0.02, 0.002], [0.001, 0.008], [0.004, 0.0005]]
)


def legendre_rows(subcarriers: int) -> Reals:
    """(6, K) the polynomials of orders 1 to 6."""
    places = (2 * np.arange(subcarriers) + 1) / subcarriers - 1
    return np.ascontiguousarray(np.polynomial.legendre.legvander(places, RESPONSE_ORDERS).T[1:])


@kernel
def frequency_response(response: Reals, polynomials: Reals) -> Complexes:
    """(K,) H, from `Radios.response` and the `legendre_rows`."""
    size = polynomials.shape[1]
    nepers, radians = np.zeros(size), np.zeros(size)
    for order in range(RESPONSE_ORDERS):
        amplitude = response[order, 0] * RESPONSE_STDS[order, 0]
        phase = response[order, 1] * RESPONSE_STDS[order, 1]
        for k in range(size):
            nepers[k] += amplitude * polynomials[order, k]
            radians[k] += phase * polynomials[order, k]
    values = np.empty(size, np.complex128)
    for k in range(size):
        values[k] = math.exp(nepers[k]) * unit_phasor(radians[k])
    return values


@kernel
def score(
    values: Complexes,
    residual: Complexes,
    symbol_weights: Reals,
    subcarrier_weights: Reals,
    polynomials: Reals,
) -> float:
    """Rao's score test of a flat response, from a grid (G, K) and what its rays leave.

    Each order multiplies the fitted grid by its polynomial. Under a flat response, the residual's
    energy along those is chi-square with two degrees of freedom for each order.
    """
    size = values.shape[1]
    matches, energies = np.zeros(size, np.complex64), np.zeros(size, np.float32)
    for g in range(len(values)):
        weight = np.float32(symbol_weights[g])
        for k in range(size):
            fitted = values[g, k] - residual[g, k]
            matches[k] += weight * (fitted.conjugate() * residual[g, k])
            energies[k] += weight * (fitted.real * fitted.real + fitted.imag * fitted.imag)
    chi_square = 0.0
    for polynomial in polynomials:
        match, information = 0j, 1e-30
        for k in range(size):
            match += subcarrier_weights[k] * polynomial[k] * matches[k]
            information += subcarrier_weights[k] * polynomial[k] ** 2 * energies[k]
        chi_square += 2 * abs(match) ** 2 / information
    return chi_square
