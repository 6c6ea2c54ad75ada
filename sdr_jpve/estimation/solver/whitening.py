"""The normal equations of extra columns, whitened by a finished fit's noise and coded DMC.

They show what a further unknown would explain, without running the solver again.
"""

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, Fit, rotated
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.products import project
from sdr_jpve.model.physics.ray import DELAY, DOPPLER, across_band, tones


def whitened_products(fit: Fit, bands: Complexes, symbols: Complexes) -> tuple[Reals, Reals]:
    """2 Re(A^H C^-1 A) (N, N), and 2 Re(A^H C^-1 y) (N,) for the y that the fit's rays leave.

    Column n of A is `bands[n]` (K,) times `symbols[n]` (G,). C is the covariance of the noise and
    the coded DMC, so the residual times the noise's weights is already C^-1 y.
    """
    (symbol_weights, band_weights), dmc = fit.model.noise, fit.model.coded
    left = project(fit.residual, (bands * band_weights).astype(np.complex64))
    matches = (left * symbols.conj()) @ symbol_weights
    bands, symbols = bands * np.sqrt(band_weights), symbols * np.sqrt(symbol_weights)
    on_modes = np.empty((len(bands), 0))
    if dmc.anchor != ABSENT:
        anchor = fit.rays.shapes[fit.rays.sights[[dmc.anchor]]]
        modes = dmc.band_modes * across_band(anchor[:, DELAY], bands.shape[1])
        on_modes = bands @ modes.conj().T
        symbols = symbols * tones(-anchor[:, DOPPLER], symbols.shape[1])
        symbols = rotated(symbols.astype(np.complex64), dmc.rotation).astype(complex)
    in_band, gram = bands.conj() @ bands.T, np.zeros((len(bands),) * 2)
    groups = np.split(symbols, dmc.edges[1:-1], axis=1)
    for group, weights in zip(groups, dmc.weights.T, strict=True):
        passed = in_band - (on_modes.conj() * (1 - weights)) @ on_modes.T
        gram += (passed * (group.conj() @ group.T)).real
    return 2 * gram, 2 * matches.real
