"""A fit as pictures: the delay profile and a panel's direction spectrum."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from sdr_jpve.estimation.initializers.direction_table import MAX_TABLE_CELLS, DirectionTable
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, Fit
from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.health import Spectra
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.ray import CURVATURE, DELAY, DOPPLER, across_band, tones

_POINTS_PER_CELL = 8
_CELLS_BEFORE, _CELLS_AFTER = 6, 24
_FLOOR = 1e-8


def compute_spectra(
    fit: Fit, tables: Sequence[DirectionTable], layout: FrameLayout
) -> Spectra | None:
    """Both pictures, for the first panel that is seen; None if that is too large to draw."""
    (shapes, _, sights), size = fit.rays, layout.num_subcarriers
    panel = int((sights[DIRECT + 1 :] != ABSENT).argmax())
    if (table := tables[panel]).cells > MAX_TABLE_CELLS:
        return None
    ramps, first = across_band(shapes[:, DELAY].copy(), size), sights[sights != ABSENT][0]
    grid = (fit.unexplained() + fit.signatures.T @ ramps) * ramps[first].conj() * np.hamming(size)
    profile = (abs(fft.ifft(grid, _POINTS_PER_CELL * size)) ** 2).mean(0)
    before, after = min(_CELLS_BEFORE, size // 4), min(_CELLS_AFTER, size - size // 4)
    points = np.arange(-before * _POINTS_PER_CELL, after * _POINTS_PER_CELL)

    row = first if fit.rays.sight(panel) == ABSENT else fit.rays.sight(panel)
    signature = fit.coded_at(row, panel)
    signature *= tones(-shapes[[row], DOPPLER], len(signature))[0]
    responses = table.square.lines(shapes[row, CURVATURE]).steer(table.square.codes)
    matches = abs(responses.conj() @ signature) ** 2 / ((abs(responses) ** 2).sum(-1) + _FLOOR)
    return Spectra(
        excess_m=points * layout.range_wrap_m / (_POINTS_PER_CELL * size),
        delay_profile_db=_below_peak_db(profile[points]),
        direction_x=table.square.cosines_x,
        direction_y=table.square.cosines_y,
        direction_db=_below_peak_db(matches),
        panel=panel,
    )


def _below_peak_db(powers: Reals) -> Reals:
    return np.asarray(10 * np.log10(powers / (powers.max() or math.inf) + _FLOOR))
