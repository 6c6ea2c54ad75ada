"""Whether a panel's elements are in the configured order, from a terminal at a known point.

Flipping or transposing the elements is the same as giving the panel other axes. So each of the
eight orders is a change to `ris.x_axis` and `ris.flip_y`, under the schedule that was sent.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sdr_jpve.commissioning.changes import Changes
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, CURVATURE, DOPPLER, SHAPE_SIZE
from sdr_jpve.model.records import Measurement, PilotGrid

# How far a rough survey may move a direction cosine. The search steps by a third of a beamwidth.
_SURVEY_REACH, _STEPS_PER_BEAMWIDTH, _MOST_STEPS = 0.08, 3, 8
_DELAY_OVERSAMPLING = 2
# An order fits if it explains this share of the best order's energy. In a sweep, a one-bit panel's
# opposite order explains about half.
_RIVAL_SHARE = 0.75
# A match with less than this share of the measured ray's energy is only a reflection.
_ECHO_SHARE = 0.5
# A match must exceed a symbol's mean energy by the first factor, or hold the second as its share of
# all. Noise alone reaches the logarithm of the number of trials, about 13.
_PRESENT, _PRESENT_SHARE = 20.0, 0.5

_NAMES = {
    (False, 1, 1): "as configured",
    (False, -1, 1): "flipped along x",
    (False, 1, -1): "flipped along y",
    (False, -1, -1): "flipped along x and y",
    (True, 1, 1): "transposed",
    (True, -1, 1): "transposed, with ix reversed",
    (True, 1, -1): "transposed, with iy reversed",
    (True, -1, -1): "transposed, with ix and iy reversed",
}


class Order(NamedTuple):
    """An order in words, and the `[ris]` keys that must change for it."""

    name: str
    keys: dict[str, Any]


def fitting_orders(
    config: Config, index: int, grid: PilotGrid, measurement: Measurement, point_m: Reals
) -> list[Order]:
    """The orders that explain a grid from a terminal at rest at `point_m`, the best first."""
    panels = Panel.every(config)
    own = panels[index]
    changes = Changes(grid, measurement, panels, index)
    orders = _orders(config, index)
    matches = []
    for order in orders:
        panel = Panel(config.with_panel(index, **order.keys), own.schedule, index)
        shapes = _near(panel, point_m)
        shapes[:, DOPPLER] = changes.direct_doppler_rad
        matches.append(_match(changes, panel, shapes))
    energies, shares = np.array(matches).T
    measured = 0.0 if changes.shape is None else _match(changes, own, changes.shape[None])[0]
    fits = energies > max(_RIVAL_SHARE * energies.max(), _ECHO_SHARE * measured)
    fits &= shares > min(_PRESENT / changes.usable.sum(), _PRESENT_SHARE)
    return [orders[n] for n in np.argsort(-energies) if fits[n]]


def _orders(config: Config, index: int) -> Sequence[Order]:
    ris = config.panels[index]
    x_axis, y_axis, normal = Site.from_config(config, Calibration(), index).axes
    now = ris.model_dump() | {"x_axis": _rounded(x_axis)}
    orders = []
    for (transposed, x_sign, y_sign), name in _NAMES.items():
        step = -1 if transposed else 1
        first, second = (x_axis, y_axis)[::step]
        keys = {
            "x_axis": _rounded(x_sign * first),
            "flip_y": bool(np.cross(normal, x_sign * first) @ (y_sign * second) < 0),
            "elements": ris.elements[::step],
            "spacing_m": ris.spacing_m[::step],
        }
        orders.append(Order(name, {key: new for key, new in keys.items() if new != now[key]}))
    return orders


def _rounded(axis: Reals) -> tuple[float, ...]:
    return tuple((axis.round(6) + 0.0).tolist())  # without negative zeros


def _near(panel: Panel, point_m: Reals) -> Reals:
    """(R, 5) rays toward a point, and around it."""
    cosines = []
    for centre, aperture_rad in zip(
        panel.site.direction(point_m)[:2], np.ptp(panel.elements_rad, axis=0), strict=True
    ):
        steps = math.ceil(_SURVEY_REACH * _STEPS_PER_BEAMWIDTH * aperture_rad / math.tau)
        cosines.append(centre + _SURVEY_REACH * np.linspace(-1, 1, 2 * min(steps, _MOST_STEPS) + 1))
    x, y = np.meshgrid(*cosines)
    shapes = np.zeros((x.size, SHAPE_SIZE))
    shapes[:, COSINE_X], shapes[:, COSINE_Y] = x.ravel(), y.ravel()
    shapes[:, CURVATURE] = 1 / math.dist(point_m, panel.site.panel_m)
    return shapes


def _match(changes: Changes, panel: Panel, shapes: Reals) -> tuple[float, float]:
    """The most energy that one of the rays (R, 5) explains, and its share of all at that delay."""
    profiles = changes.profiles(_DELAY_OVERSAMPLING)
    rays = panel.across_symbols(shapes)[:, :1]
    if not changes.grid.coherent:
        # Each frame was turned onto the steady paths, which leaves a ray with its conjugate.
        rays = np.concatenate([rays, rays.conj()], axis=1)
    bases = np.linalg.qr(changes.without_known(rays).transpose(0, 2, 1))[0].transpose(0, 2, 1)
    energies = (abs(bases.conj() @ profiles) ** 2).sum(1).max(0)
    total = np.sum(abs(profiles[:, energies.argmax()]) ** 2)
    return float(energies.max()), float(energies.max() / (total + 1e-30))
