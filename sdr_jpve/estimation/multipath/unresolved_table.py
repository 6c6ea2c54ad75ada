"""A table of hypotheses: echoes that may lie too near a panel's line of sight to be resolved.

Let c be the echo's share of the pair's complex gain, and D its offset in delay and direction. The
pair is fitted as one ray, shifted by Re(c) D, and that shift leaves no residual. What the fit does
leave, at the subcarrier and element whose coordinates are v, is that ray times

    -Im(c) D.v - m (D.v)^2 / 2        m = (1 - c) Re(c)^2 + c (1 - Re(c))^2
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.resolution import REACHES_PER_CELL, cells_apart
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, SHAPE_SIZE

_COUNT = 2048  # of each kind
# An antenna's image in a wall beside it: how often there is one, how far off, and how strong.
_IMAGE_PRIOR, _IMAGE_DISTANCES_M, _IMAGE_AMPLITUDES = 0.75, (0.4, 6.0), (0.2, 0.75)
_MOST_AZIMUTH_RAD, _MOST_ELEVATION_RAD = 1.4, 0.4
# Any other echo, which falls on the line of sight by chance.
_CHANCE_PRIOR, _CHANCE_EXCESSES_M, _CHANCE_AMPLITUDES = 0.1, (1.0, 8.0), (0.1, 0.5)
_CHANCE_CELLS = 1.0
_UNRESOLVED_CELLS = 0.45  # from the fitted ray; an image further off is strong enough to be fitted
_SHIFT_OF_IMAGE = 0.65  # the mean of Re(c)^2 over the phase, in squares of the amplitude


class Hypotheses(NamedTuple):
    """T unresolved echoes, and last the case of none."""

    priors: Reals  # (T + 1,)
    # (13, T + 1) the factors of k, x and y; then of kx, ky, xx, xy and yy, real and imaginary.
    terms: Reals
    squares: Reals  # (5, T + 1) the squared shifts of the panel's values, as in `PanelEntries`
    direct_m2: Reals  # (T + 1,) and the mean one of the direct range
    places: Reals  # (T, 2, 5) the shapes of the line of sight and the echo, less the fitted ray's


class _Echoes(NamedTuple):
    priors: Reals
    excesses_m: Reals
    turns: Reals  # (2, T) of the direction cosines
    amplitudes: Reals
    images: Reals  # 1 if the direct path has such an echo too, else 0


def tabulate(panel: Panel, reach: Reals, metres_per_rad: float) -> Hypotheses:
    """The hypotheses for a panel whose rays have the solver's `reach`."""
    # Multiples of irrational numbers fill a cube evenly, with no random generator.
    *draws, phases = np.outer(np.sqrt([2, 3, 5, 7, 11]), np.arange(2 * _COUNT) + 0.5) % 1
    first, second = np.split(np.array(draws), 2, axis=1)
    both = zip(_images(panel.site, first), _chance_echoes(reach, second), strict=True)
    echoes = _Echoes(*map(np.hstack, both))

    k, (x, y) = echoes.excesses_m / metres_per_rad, echoes.turns
    offsets = np.column_stack([k, 0 * k, x, y, 0 * k])
    cells = cells_apart(offsets, np.zeros(SHAPE_SIZE), reach)
    # A distant echo leaves less than those terms say, as the slope of a beam flattens out:
    # across an even aperture by 3 j1(a) / a, which is near exp(-a^2 / 10).
    gains = echoes.amplitudes * np.exp(2j * math.pi * phases - (math.pi * cells) ** 2 / 10)
    c = gains / (1 + gains)
    m = (1 - c) * c.real**2 + c * (1 - c.real) ** 2
    quadratic = -m / 2 * np.array([2 * k * x, 2 * k * y, x * x, 2 * x * y, y * y])
    terms = np.vstack([-c.imag * np.array([k, x, y]), quadratic.real, quadratic.imag])
    direct_m2 = echoes.images * direct_shifts_m2(echoes.amplitudes, echoes.excesses_m)
    curvatures = panel.wavenumber * m.imag * (x * x + y * y) / 2
    shifts = np.array([c.real * echoes.excesses_m, 0 * k, c.real * x, c.real * y, curvatures])

    kept = (cells * np.maximum(abs(c.real), abs(1 - c.real)) < _UNRESOLVED_CELLS) | (
        echoes.images == 0
    )
    priors = np.append(echoes.priors[kept], 1 - _IMAGE_PRIOR)
    none = ((0, 0), (0, 1))
    places = np.stack([-c.real, 1 - c.real], 1)[..., None] * offsets[:, None]
    terms, squares = np.pad(terms[:, kept], none), np.pad(shifts[:, kept] ** 2, none)
    return Hypotheses(priors, terms, squares, np.append(direct_m2[kept], 0), places[kept])


def direct_shifts_m2(amplitudes: Reals, excesses_m: Reals) -> Reals:
    """The mean square by which each of these images moves the direct range, at any phase."""
    return np.asarray(
        _SHIFT_OF_IMAGE * (amplitudes.clip(0, _IMAGE_AMPLITUDES[1]) * excesses_m) ** 2
    )


def _images(site: Site, draws: Reals) -> _Echoes:
    """The base station's images in upright walls. The terminal's are much the same."""
    distance, azimuth, elevation, amplitude = draws
    feed_m = site.base_m - site.panel_m
    azimuths_rad = math.atan2(feed_m[1], feed_m[0]) + _MOST_AZIMUTH_RAD * (2 * azimuth - 1)
    rises = np.tan(_MOST_ELEVATION_RAD * (2 * elevation - 1))
    away = np.array([np.cos(azimuths_rad), np.sin(azimuths_rad), rises]) / np.hypot(1, rises)
    images_m = feed_m[:, None] + _log_between(*_IMAGE_DISTANCES_M, distance) * away
    lengths_m = np.linalg.norm(images_m, axis=0)
    return _Echoes(
        priors=np.full(_COUNT, _IMAGE_PRIOR / _COUNT),
        excesses_m=lengths_m - site.baseline_m,
        turns=site.axes[:2] @ (images_m / lengths_m - feed_m[:, None] / site.baseline_m),
        amplitudes=np.interp(amplitude, [0, 1], _IMAGE_AMPLITUDES) * site.baseline_m / lengths_m,
        images=np.ones(_COUNT),
    )


def _chance_echoes(reach: Reals, draws: Reals) -> _Echoes:
    excess, area, bearing, amplitude = draws
    widths = _CHANCE_CELLS * REACHES_PER_CELL * reach[COSINE_X:CURVATURE, None]
    return _Echoes(
        priors=np.full(_COUNT, _CHANCE_PRIOR / _COUNT),
        excesses_m=_log_between(*_CHANCE_EXCESSES_M, excess),
        turns=widths * np.sqrt(area) * [np.cos(math.tau * bearing), np.sin(math.tau * bearing)],
        amplitudes=_log_between(*_CHANCE_AMPLITUDES, amplitude),
        images=np.zeros(_COUNT),
    )


def _log_between(low: float, high: float, shares: Reals) -> Reals:
    return np.asarray(low * (high / low) ** shares)
