"""Whether a panel runs whole symbols out of step.

With a scanning codebook, such a lag looks like another direction, and its residual looks like
echoes.
"""

import numpy as np
from scipy import fft

from sdr_jpve.estimation.initializers.direction_table import MAX_TABLE_CELLS, DirectionTable
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import CodedDmc, Fit, Pilots
from sdr_jpve.estimation.validation.ambiguity import DECISIVE_ENERGY
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.products import project, row_energies
from sdr_jpve.model.physics.panel import Panel, panel_arrays
from sdr_jpve.model.physics.ray import COSINE_X, DOPPLER, tones

_CANDIDATE_SHARE = 0.6  # of the match without a lag
_MOST_CELLS = 1 << 20  # of the table, which is thinned to this
_MOST_SCREENED, _MOST_FITTED = 64, 2
_LIKE_ANOTHER_DIRECTION = 0.4
_ITERATIONS = 10


def is_symbols_out_of_step(
    pilots: Pilots, fit: Fit, panel: int, solver: Solver, table: DirectionTable
) -> bool:
    """Whether one ray explains clearly more if the panel's schedule is moved."""
    rays, own, row = fit.rays, solver.panels[panel], fit.rays.sight(panel)
    (weights, band_weights), shape = fit.model.noise, rays.shapes[row]
    signature = fit.coded_at(row, panel) * tones(-shape[[DOPPLER]], len(weights))[0] * (weights > 0)
    if table.cells > MAX_TABLE_CELLS or not (candidates := _likeliest_lags(signature, own, table)):
        return False

    kept = (rays.panels != panel) | (np.arange(len(rays.panels)) == row)
    model = fit.model.with_rays(rays.keeping(kept))
    model = model._replace(coded=CodedDmc.none(*fit.residual.shape))
    in_step, row = solver.fit(pilots, model, _ITERATIONS), model.rays.sight(panel)
    for lag, point in candidates:
        codes = [other.weights() for other in solver.panels]
        codes[panel] = own.weights(own.layout.cyclic_prefix / 2 + lag * own.layout.pilot_samples)
        start = model.with_rays(model.rays.moving(row, np.append(shape[:COSINE_X], point)))
        late = solver.fit(pilots, start, _ITERATIONS, arrays=panel_arrays(solver.panels, codes))
        # Real echoes are noise to this comparison, in about half as many dimensions as symbols.
        level = 2 * band_weights.sum() * np.mean(weights * abs(late.left_at(row)) ** 2)
        if late.neg_log_likelihood < in_step.neg_log_likelihood - DECISIVE_ENERGY * max(level, 1.0):
            return True
    return False


def _likeliest_lags(
    signature: Complexes, panel: Panel, table: DirectionTable
) -> list[tuple[int, Reals]]:
    """Lags in symbols that match a signature (G,), each with its direction and curvature (3,)."""
    size, every = len(signature), 1 + table.conjugates.size // _MOST_CELLS
    conjugates, points = np.ascontiguousarray(table.conjugates[::every]), table.points[::every]
    powers = row_energies(conjugates, np.ones(size))
    if not _shifts_into_itself(conjugates, powers):
        return []
    spectrum = fft.fft(signature.astype(np.complex64), 2 * size)
    matches = abs(fft.ifft(fft.fft(conjugates.conj(), 2 * size).conj() * spectrum)) ** 2
    scores = matches / powers[:, None]
    by_lag, screened = scores.max(0), []
    middles = panel.window_starts() + panel.layout.fft_size / 2
    for column in np.argsort(-by_lag)[:_MOST_SCREENED].tolist():
        if column and by_lag[column] > _CANDIDATE_SHARE * by_lag[0]:
            lag, point = (column + size) % (2 * size) - size, points[scores[:, column].argmax()]
            # The ray and its derivatives make up for the table's coarseness.
            states = panel.states[
                panel.schedule.rows_at(middles - lag * panel.layout.pilot_samples)
            ]
            columns = states @ panel.steering(*point)[:3].T
            columns = np.column_stack([columns, columns[:, 0] * np.arange(size)])
            explained = np.linalg.norm(signature @ np.linalg.qr(columns)[0].conj())
            screened.append((-explained, lag, point))
    return [(lag, point) for _, lag, point in sorted(screened, key=lambda s: s[0])[:_MOST_FITTED]]


def _shifts_into_itself(models: Complexes, powers: Reals) -> bool:
    """Whether a direction's response, one symbol later, is like another's, as in a scan."""
    later = np.roll(models[np.argsort(powers)[-4:]], 1, axis=1)
    matches = abs(project(models, later)) ** 2 / powers / (abs(later) ** 2).sum(1, keepdims=True)
    return bool(matches.max() > _LIKE_ANOTHER_DIRECTION)
