"""Keeping a track's error in the coordinates that are measured: direction and inverse distance.

One panel gives a fine direction and a poor distance R, so the position's error is a long line that
points at the panel. A rough survey likewise leaves a long and thin error. A filter that kept its
Cartesian covariance while the estimate moved would see that line from a new angle in each frame,
take that for a measurement, and lock onto a wrong place.

So when the estimate moves, the errors of position, clock and site change so as to keep those of
each panel's direction, of its pseudorange, and of

    depth = R - R_base - w / R

which is what is measured of R: the paths' difference, less some of the curvature. Far away, both
go as 1 / R. The velocity's error follows suit. So does the drift's with one panel, which cannot
tell it from motion along that line. A second panel measures the drift, which is then left alone.
"""

import numpy as np

from sdr_jpve.localization.measurement_model import ENTRIES, Geometry, linearize
from sdr_jpve.localization.motion_model import MOTION_SIZE
from sdr_jpve.model.numerics.arrays import Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.linear import factor_in_place, solve_factored
from sdr_jpve.model.records import BIAS, DIRECT_RANGE, DRIFT

# w over the baseline squared. Straight behind the base station, only the curvature tells distance.
_CURVATURE_WEIGHT = 1.0
# Several panels have more coordinates than a position can keep, so the site's errors change too,
# as little as they can. These weigh the lengths, and that change, against the direction cosines.
_LENGTH_WEIGHT_PER_M, _SITE_WEIGHT = 0.01, 3e-4
_STEP_S = 1e-4


@kernel
def transport(before: Reals, after: Reals, panels: Mask, geometry: Geometry) -> Reals:
    """From a small error (S,) about one state to the same, in those terms, about another.

    The matrix has only its leading rows if the rest are those of the identity. The error has
    been measured by the `panels` (P,). If C times the error is added to that of the position,
    then its derivative in time is added to that of the velocity.
    """
    now = _correction(before, after, 0.0, panels, geometry)
    soon = _correction(before, after, _STEP_S, panels, geometry)
    matrix = np.zeros((len(before) if geometry.site_root.shape[1] else DRIFT + 1, len(before)))
    for entry in range(len(matrix)):
        matrix[entry, entry] = 1.0
    for row, entry in enumerate(_entries(geometry)):
        for column in range(len(before)):
            matrix[entry, column] += now[column, row]
    for row in range(4 if np.count_nonzero(panels) == 1 else 3):
        rate, sign = (3 + row, 1.0) if row < 3 else (DRIFT, -geometry.drift_sign)
        for column in range(len(before)):
            matrix[rate, column] += sign * (soon[column, row] - now[column, row]) / _STEP_S
        for axis in range(3):
            matrix[rate, 3 + axis] += sign * now[axis, row]
    return matrix


@kernel
def _entries(geometry: Geometry) -> list[int]:
    """Those whose errors may change: the position, the clock's bias, and the site's."""
    entries = [0, 1, 2, BIAS]
    for n in range(geometry.site_root.shape[1]):
        entries.append(MOTION_SIZE + len(geometry.feeds) + n)
    return entries


@kernel
def _correction(
    before: Reals, after: Reals, ahead_s: float, panels: Mask, geometry: Geometry
) -> Reals:
    """The transpose of C, for the `_entries`, by least squares on the coordinates."""
    old = _coordinates(before, ahead_s, panels, geometry)
    new = _coordinates(after, ahead_s, panels, geometry)
    entries = _entries(geometry)
    normal, weighted = np.zeros((len(entries), len(entries))), np.empty((len(new), len(entries)))
    for i, entry in enumerate(entries):
        normal[i, i] = _SITE_WEIGHT**2 * (i >= 4)
        for row in range(len(new)):
            weighted[row, i] = new[row, entry]
            for j in range(i + 1):
                normal[i, j] += weighted[row, i] * weighted[row, j]
    if factor_in_place(normal):  # else there is no such panel
        for row in range(len(new)):
            solve_factored(normal, weighted[row])
    else:
        weighted.fill(0.0)
    correction: Reals = np.dot((old - new).T, weighted)
    return correction


@kernel
def _coordinates(state: Reals, ahead_s: float, panels: Mask, geometry: Geometry) -> Reals:
    """(4 P, S) their weighted Jacobian, a little later. The other panels have zeros."""
    later = state.copy()
    for axis in range(3):
        later[axis] += ahead_s * state[3 + axis]
    jacobian = linearize(later, np.zeros((0, 0)), geometry)[1]
    rows = np.zeros((4 * len(geometry.feeds), len(state)))
    for panel, feed in enumerate(geometry.feeds):
        own, first = ENTRIES[panel], 4 * panel
        if panels[panel]:
            for n in range(len(state)):
                depth = jacobian[own[0], n] - jacobian[DIRECT_RANGE, n]
                depth -= _CURVATURE_WEIGHT / feed[3] ** 2 * jacobian[own[4], n]
                rows[first, n], rows[first + 1, n] = jacobian[own[2], n], jacobian[own[3], n]
                rows[first + 2, n] = _LENGTH_WEIGHT_PER_M * depth
                rows[first + 3, n] = _LENGTH_WEIGHT_PER_M * jacobian[own[0], n]
    return rows
