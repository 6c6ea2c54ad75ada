"""A measurement from the paths that an estimator found."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import (
    Measurement,
    PanelEntries,
    PilotGrid,
    Sight,
    Status,
    measurement_size,
    path_entries,
)


def make_measurement(
    grid: PilotGrid,
    paths: Sequence[ArrayLike | None] | Reals,
    stds: Sequence[ArrayLike | None] | Reals | None = None,
    *,
    covariance: ArrayLike | None = None,
) -> Measurement:
    """What an estimator found in a grid: a row for the direct path, and one for each panel.

    The rows are those of `Measurement.paths`, at the grid's time. One may end early or have NaN for
    what was not measured, and is None for a path that was not found. `stds` has their standard
    deviations in the same form. Or else `covariance` (n, n) covers the n numbers, row by row.
    """
    table = _path_table(paths, "paths")
    given, size = ~np.isnan(table), measurement_size(len(table) - 1)
    count, entries = int(given.sum()), path_entries(size)
    if stds is not None and covariance is None:
        deviations = _path_table(stds, "stds")
        if deviations.shape != table.shape or not (deviations[given] > 0).all():
            raise InputError("stds must have a number above zero for each number in paths")
        covariance = np.diag(deviations[given] ** 2)
    elif stds is not None or (covariance is None and count):
        raise InputError("a measurement needs either stds or a covariance")
    values, whole = np.full(size, np.nan), np.zeros((size, size))
    values[entries[given]] = table[given]
    if count:
        whole[np.ix_(entries[given], entries[given])] = _checked_covariance(covariance, count)

    direct, *panels = given[:, 0].tolist()
    status = Status.OK if direct or sum(panels) > 1 else Status.NO_DIRECT_PATH
    if not any(panels):
        status = Status.NO_PANEL_PATH if direct else Status.NO_SIGNAL
    sights = [Sight(Status.OK if direct else Status.NO_DIRECT_PATH)]
    sights += [Sight(Status.OK if seen else Status.NO_PANEL_PATH) for seen in panels]
    return Measurement(
        status, grid.frame, grid.time_s, values, whole, grid.timebase, sights=tuple(sights)
    )


def _path_table(rows: Sequence[ArrayLike | None] | Reals, name: str) -> Reals:
    """(1 + P, 5) the rows, filled up with NaN."""
    table = np.full((len(rows), len(PanelEntries._fields)), np.nan)
    for whole, row in zip(table, rows, strict=True):
        numbers = np.asarray(() if row is None else row)
        if numbers.ndim != 1 or len(numbers) > len(whole) or numbers.dtype.kind not in "fiu":
            raise InputError(f"each row of {name} is None or up to five real numbers, not {row!r}")
        whole[: len(numbers)] = numbers
    if len(table) < 2 or not np.isnan(table[0, 2:]).all():
        raise InputError(
            f"{name} needs the direct path's pseudorange and rate, and then a row for each panel"
        )
    if np.isinf(table).any():
        raise InputError(f"{name} has an infinite number; NaN marks what was not measured")
    return table


def _checked_covariance(covariance: ArrayLike | None, count: int) -> Reals:
    matrix = np.asarray(covariance, float)
    if matrix.shape != (count, count):
        raise InputError(f"the covariance is {matrix.shape}, but paths has {count} numbers")
    if np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
        correlations = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        symmetric = np.allclose(correlations, correlations.T, atol=1e-4)
        if symmetric and np.linalg.eigvalsh(correlations)[0] > 0:
            return np.asarray((matrix + matrix.T) / 2)
    raise InputError("the covariance must be symmetric and positive definite")
