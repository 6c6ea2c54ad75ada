"""Each observable, and its Jacobian by the terminal's state and by the site.

The *observables* are a measurement's N values, the terminal's position and clock bias where those
are known, and each panel's *excess path*, which carrier phase measures:

    | measured values, N | x, y, z | clock bias | distance to a panel less that to the base, P |

The *site errors* are what the real site has more than the configured one:

    | base station, 3 | for each panel: shift, 3; turn, 3; delay; curvature | height | clock bias |

The estimator takes each panel's feed from the configured site. It takes the feed's length off the
range, and multiplies the incident wave into the panel's code. Whatever the real feed has more
therefore appears in the terminal's range, direction and curvature.

Every solver lays its *state* out alike:

    | as in records.py, 9 | acceleration, 3 | ramp | excess paths, P | site, r | a, N | b, N |

The site's entries times `Geometry.site_root` are its errors, and a and b are the multipath's errors
of `error_model.py`. All three have unit variance beforehand. In free space a and b are left out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.motion_model import MOTION_SIZE
from sdr_jpve.model.config.keys import MAX_PANELS
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.physics.observation import ROWS_PER_PANEL, observe, stack_anchors
from sdr_jpve.model.records import (
    BIAS,
    DIRECT_RANGE,
    DIRECT_RATE,
    STATE_SIZE,
    WALK,
    Measurement,
    panel_entries,
)

# Observables, counted from the end of the measured values.
KNOWN_POSITION, KNOWN_HEIGHT, KNOWN_BIAS, EXCESS_PATHS = 0, 2, 3, 4
# Site errors. A panel's are counted from `panel_errors(panel)`; lengths are in m, and the turn is
# a rotation vector in rad. Its curvature, in 1/m, is what a board that is not flat adds.
BASE_SHIFT = 0
PANEL_SHIFT, PANEL_TURN, PANEL_DELAY, PANEL_CURVATURE, ERRORS_PER_PANEL = 0, 3, 6, 7, 8
HEIGHT_ERROR, BIAS_ERROR = -2, -1

UNCORRELATED = np.zeros((0, 0))  # for `linearize`, to leave a and b out
ENTRIES = np.array([panel_entries(panel) for panel in range(MAX_PANELS)])


def panel_errors(panel: int) -> int:
    """Where a panel's site errors begin."""
    return 3 + ERRORS_PER_PANEL * panel


def site_error_count(panels: int) -> int:
    """T, the number of site errors."""
    return panel_errors(panels) + 2


class Geometry(NamedTuple):
    """The configured site, as kernels take it."""

    anchors: Reals  # (1 + 4 P, 3) of `stack_anchors`
    feeds: Reals  # (P, 4) each panel's `Site.feed`
    moments: Reals  # (P, 3) the variances of x^2, 2 x y and y^2 over a panel's elements
    site_root: Reals  # (T, r) times its transpose, the covariance of the site errors
    drift_sign: float

    @classmethod
    def of(cls, sites: Sequence[Site], site_root: Reals, drift_sign: float) -> "Geometry":
        """For one site for each panel."""
        offsets_m = (site.elements_m.T for site in sites)
        moments = np.array([np.var([x * x, 2 * x * y, y * y], axis=1) for x, y in offsets_m])
        feeds = np.array([site.feed for site in sites])
        return cls(stack_anchors(sites), feeds, moments, site_root, drift_sign)


class Linearization(NamedTuple):
    """The E observables at one state and site."""

    values: Reals  # (E,)
    by_state: Reals  # (E, 9)
    by_site: Reals  # (E, T)


@kernel
def observables(state: Reals, errors: Reals, geometry: Geometry) -> Linearization:
    """For a state (9,) and site errors (T,). A site that is exact has no errors: T = 0."""
    anchors = _displaced(geometry.anchors, errors) if len(errors) else geometry.anchors
    measured, jacobian = observe(state, anchors, geometry.drift_sign)
    size, panels = len(measured), len(geometry.feeds)
    count = size + EXCESS_PATHS + panels
    found = Linearization(
        np.zeros(count), np.zeros((count, STATE_SIZE)), np.zeros((count, len(errors)))
    )
    values, by_state, _ = found
    for row in range(size):
        values[row] = measured[row]
        for entry in range(STATE_SIZE):
            by_state[row, entry] = jacobian[row, entry]
    for known, entry in enumerate((0, 1, 2, BIAS)):
        values[size + known], by_state[size + known, entry] = state[entry], 1.0
    for panel in range(panels):
        row, own = size + EXCESS_PATHS + panel, ENTRIES[panel, 0]
        values[row] = measured[own] - measured[DIRECT_RANGE]
        for axis in range(3):
            by_state[row, axis] = jacobian[own, axis] - jacobian[DIRECT_RANGE, axis]
    if len(errors):
        _add_site(found, jacobian, anchors, errors, geometry)
    return found


@kernel
def linearize(state: Reals, correlated: Reals, geometry: Geometry) -> tuple[Reals, Reals]:
    """The observables (E,) of a whole state (S,), and their Jacobian (E, S).

    `correlated` (N, 2 N) takes a and b to the measured values' errors; it may have no columns.
    """
    first, (count, rank) = MOTION_SIZE + len(geometry.feeds), geometry.site_root.shape
    errors = np.zeros(count if rank else 0)
    for n in range(len(errors)):
        for column in range(rank):
            errors[n] += geometry.site_root[n, column] * state[first + column]
    values, by_state, by_site = observables(state, errors, geometry)
    jacobian = np.zeros((len(values), len(state)))
    for row, own in enumerate(jacobian):
        for entry in range(STATE_SIZE):
            own[entry] = by_state[row, entry]
        for n in range(len(errors)):
            if by_site[row, n]:
                for column in range(rank):
                    own[first + column] += by_site[row, n] * geometry.site_root[n, column]
    for row, shares in enumerate(correlated):
        for column, share in enumerate(shares):
            jacobian[row, first + rank + column] = share
            values[row] += share * state[first + rank + column]
    return values, jacobian


def rereferenced(measurement: Measurement, geometry: Geometry) -> Measurement:
    """The measurement as the estimator would have made it with the feeds of this geometry."""
    feeds = measurement.feeds
    if feeds is None or feeds.tobytes() == geometry.feeds.tobytes():
        return measurement
    values = measurement.values.copy()
    for panel, (old, new) in enumerate(zip(feeds, geometry.feeds, strict=True)):
        distance, _, *wavefront = ENTRIES[panel]
        seen = np.nan_to_num(values[wavefront])
        apparent = _apparent_wavefront(seen, old[1:], new[1:], geometry.moments[panel])[0]
        values[distance] += old[0] - new[0]
        values[wavefront] += apparent - seen
    return replace(measurement, values=values, feeds=geometry.feeds)


@kernel
def _add_site(
    found: Linearization, jacobian: Reals, anchors: Reals, errors: Reals, geometry: Geometry
) -> None:
    """Add what the real feeds have more than the assumed ones, and fill in `by_site`."""
    (values, by_state, by_site), size = found, len(jacobian)
    for known, error in (KNOWN_HEIGHT, HEIGHT_ERROR), (KNOWN_BIAS, BIAS_ERROR):
        values[size + known] += errors[error]
        by_site[size + known, error] = 1.0
    at_base = np.zeros(STATE_SIZE)
    for axis in range(3):
        at_base[axis] = anchors[0, axis]
        for row in DIRECT_RANGE, DIRECT_RATE, WALK:
            by_site[row, BASE_SHIFT + axis] = -jacobian[row, axis]
    # A panel sees the base station as it would a terminal there.
    of_base, by_base = observe(at_base, anchors, geometry.drift_sign)

    for panel, feed in enumerate(geometry.feeds):
        first, excess = 3 + ERRORS_PER_PANEL * panel, size + EXCESS_PATHS + panel
        distance, rate, wavefront = ENTRIES[panel, 0], ENTRIES[panel, 1], ENTRIES[panel, 2]
        values[distance] += of_base[distance] - 1 / feed[3] + errors[first + PANEL_DELAY]
        by_site[distance, first + PANEL_DELAY] = 1.0
        for axis in range(3):
            shift = first + PANEL_SHIFT + axis
            by_site[distance, BASE_SHIFT + axis] = by_base[distance, axis]
            by_site[distance, shift] = -jacobian[distance, axis] - by_base[distance, axis]
            by_site[rate, shift] = -jacobian[rate, axis]
            by_site[excess, BASE_SHIFT + axis] = jacobian[DIRECT_RANGE, axis]
            by_site[excess, shift] = -jacobian[distance, axis]

        own = slice(wavefront, wavefront + 3)
        apparent, slopes = _apparent_wavefront(
            values[own], of_base[own], feed[1:], geometry.moments[panel]
        )
        axes = anchors[2 + ROWS_PER_PANEL * panel :]
        turning = _rotation(errors[first + PANEL_TURN :])[1]
        by_turn = (
            _by_turn(axes, jacobian[distance], turning),
            _by_turn(axes, by_base[distance], turning),
        )
        for i in range(3):
            row = wavefront + i
            values[row] = apparent[i]
            for axis in range(3):
                terminal = base = turn = 0.0
                for j in range(3):
                    terminal += slopes[0, i, j] * jacobian[wavefront + j, axis]
                    base += slopes[1, i, j] * by_base[wavefront + j, axis]
                    turn += slopes[0, i, j] * by_turn[0][j, axis]
                    turn += slopes[1, i, j] * by_turn[1][j, axis]
                by_state[row, axis], by_site[row, BASE_SHIFT + axis] = terminal, base
                by_site[row, first + PANEL_SHIFT + axis] = -terminal - base
                by_site[row, first + PANEL_TURN + axis] = turn
        values[wavefront + 2] += errors[first + PANEL_CURVATURE]
        by_site[wavefront + 2, first + PANEL_CURVATURE] = 1.0


@kernel
def _apparent_wavefront(
    terminal: Reals, base: Reals, assumed: Reals, moments: Reals
) -> tuple[Reals, Reals]:
    """The wavefront (3,) that the estimator sees, and its Jacobians (2, 3, 3) by the first two.

    A wavefront is two direction cosines u and a curvature c. It delays the element at e by

        -u.e + c G(u) / 2        with        G(u) = |e|^2 - (u.e)^2

    The panel has the terminal's delays plus the base station's, less those assumed for it. The
    cosines simply add, and the apparent curvature is the least-squares fit of G to the rest.
    """
    apparent, slopes = np.empty(3), np.zeros((2, 3, 3))
    for side in range(2):
        apparent[side] = terminal[side] + base[side] - assumed[side]
        slopes[0, side, side] = slopes[1, side, side] = 1.0
    shape, total, norm, fitted = _quadratic(apparent), np.empty(3), 0.0, 0.0
    for n in range(3):
        total[n] = terminal[2] * _quadratic(terminal)[n] + base[2] * _quadratic(base)[n]
        total[n] -= assumed[2] * _quadratic(assumed)[n]
        norm += moments[n] * shape[n] ** 2
        fitted += moments[n] * shape[n] * total[n]
    apparent[2] = fitted / norm
    for end, wavefront in enumerate((terminal, base)):
        for n in range(3):
            weight, left = moments[n] / norm, total[n] - 2 * apparent[2] * shape[n]
            slopes[end, 2, 2] += weight * shape[n] * _quadratic(wavefront)[n]
            for side in range(2):
                own = wavefront[2] * shape[n] * _quadratic_slope(wavefront, side)[n]
                slopes[end, 2, side] += weight * (own + left * _quadratic_slope(apparent, side)[n])
    return apparent, slopes


@kernel
def _quadratic(u: Reals) -> tuple[float, float, float]:
    """The coefficients of x^2, 2 x y and y^2 in G(u)."""
    return 1 - u[0] ** 2, -u[0] * u[1], 1 - u[1] ** 2


@kernel
def _quadratic_slope(u: Reals, side: int) -> tuple[float, float, float]:
    return (0.0, -u[0], -2 * u[1]) if side else (-2 * u[0], -u[1], 0.0)


@kernel
def _by_turn(axes: Reals, outward: Reals, turning: Reals) -> Reals:
    """(3, 3) a wavefront's Jacobian by the turn. A small turn w adds w.(axis x outward)."""
    jacobian = np.zeros((3, 3))
    for side in range(2):
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            cross = axes[side, j] * outward[k] - axes[side, k] * outward[j]
            for axis in range(3):
                jacobian[side, axis] += cross * turning[i, axis]
    return jacobian


@kernel
def _displaced(anchors: Reals, errors: Reals) -> Reals:
    moved = np.zeros(anchors.shape)
    for axis in range(3):
        moved[0, axis] = anchors[0, axis] + errors[BASE_SHIFT + axis]
    for panel in range(len(anchors) // ROWS_PER_PANEL):
        centre, first = 1 + ROWS_PER_PANEL * panel, 3 + ERRORS_PER_PANEL * panel
        rotation = _rotation(errors[first + PANEL_TURN :])[0]
        for i in range(3):
            moved[centre, i] = anchors[centre, i] + errors[first + PANEL_SHIFT + i]
            for row in range(centre + 1, centre + ROWS_PER_PANEL):
                for j in range(3):
                    moved[row, i] += rotation[i, j] * anchors[row, j]
    return moved


@kernel
def _rotation(turn_rad: Reals) -> Reals:
    """(2, 3, 3) a rotation vector's matrix and its left Jacobian, by Rodrigues' formula."""
    x, y, z = turn_rad[0], turn_rad[1], turn_rad[2]
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-4)  # the factors are constant below that
    first, second = math.sin(angle) / angle, (1 - math.cos(angle)) / angle**2
    cross, matrices = ((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)), np.empty((2, 3, 3))
    for i in range(3):
        for j in range(3):
            squared = turn_rad[i] * turn_rad[j] - (i == j) * (x * x + y * y + z * z)
            matrices[0, i, j] = (i == j) + first * cross[i][j] + second * squared
            matrices[1, i, j] = (i == j) + second * cross[i][j] + (1 - first) / angle**2 * squared
    return matrices
