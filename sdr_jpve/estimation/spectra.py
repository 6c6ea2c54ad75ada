"""A fit as pictures: the delay profile and the panel's direction spectrum."""

import math

import numpy as np
from scipy import fft

from sdr_jpve.estimation.directions import MAX_TABLE_CELLS, DirectionTable
from sdr_jpve.estimation.paths import BEND, DELAY, DOPPLER, Fit
from sdr_jpve.estimation.report import find_roles
from sdr_jpve.estimation.units import ABSENT
from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.health import Spectra
from sdr_jpve.model.numerics.arrays import Reals

_POINTS_PER_CELL = 8
_CELLS_BEFORE, _CELLS_AFTER = 6, 24
_FLOOR = 1e-8


def compute_spectra(fit: Fit, table: DirectionTable, layout: FrameLayout) -> Spectra | None:
    """Both pictures of the grid that `fit` came from; None if the panel is too large to draw."""
    if table.cells > MAX_TABLE_CELLS:
        return None
    paths, size = fit.guess.paths, layout.num_subcarriers
    ramps = np.exp(1j * np.outer(paths[:, DELAY], np.arange(size) - size // 2))
    roles = find_roles(fit)
    first = roles.panel if roles.direct == ABSENT else roles.direct
    grid = (fit.residual + fit.signatures.T @ ramps) * ramps[first].conj() * np.hamming(size)
    profile = (abs(fft.ifft(grid, _POINTS_PER_CELL * size)) ** 2).mean(0)
    before, after = min(_CELLS_BEFORE, size // 4), min(_CELLS_AFTER, size - size // 4)
    points = np.arange(-before * _POINTS_PER_CELL, after * _POINTS_PER_CELL)

    row = first if roles.panel == ABSENT else roles.panel
    signature = fit.residual @ ramps[row].conj() / size
    if roles.panel != ABSENT:
        signature += fit.signatures[row]
    signature *= np.exp(-1j * paths[row, DOPPLER] * np.arange(len(signature)))
    responses = table.responses(paths[row, BEND])
    matches = abs(responses.conj() @ signature) ** 2 / ((abs(responses) ** 2).sum(-1) + _FLOOR)
    return Spectra(
        excess_m=points * layout.range_wrap_m / (_POINTS_PER_CELL * size),
        delay_profile_db=_below_peak_db(profile[points]),
        direction_x=table.cosines_x,
        direction_y=table.cosines_y,
        direction_db=_below_peak_db(matches),
    )


def _below_peak_db(powers: Reals) -> Reals:
    return np.asarray(10 * np.log10(powers / (powers.max() or math.inf) + _FLOOR))
