"""Starting from the frame before."""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.solver.state import Fit, Model, Noise, Pilots, Radios, Rays
from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.ray import DELAY, DOPPLER
from sdr_jpve.model.records import Status

_WITHIN_S = 0.02
# Every so often the search runs anyway; and sooner, if there is a line of sight to look for.
_MOST_FRAMES, _MOST_FRAMES_BLOCKED = 400, 20
_FOLLOWED = Status.OK, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH
# The start has not served if the residual grows, as it does when a ray appears, or if a line of
# sight fades.
_MOST_GROWTH, _MOST_FADING, _LEAST_EVIDENCE = 1.06, 0.2, 10.0
_RESCALED = 1.4  # sync keeps a scale until the power has doubled or halved


class Previous(NamedTuple):
    """The last frame, and how many in a row have started from the one before."""

    pilots: Pilots
    fit: Fit
    statuses: list[Status]
    frames_followed: int = 0

    def start(self, pilots: Pilots, layout: FrameLayout) -> Model | None:
        """Its model, moved on to a later frame; None if that is not close enough."""
        before, grid = self.pilots.grid, pilots.grid
        elapsed_s, whole = (
            grid.time_s - before.time_s,
            self.statuses.count(Status.OK) == len(self.statuses),
        )
        if not (
            grid.reception
            and before.reception
            and 0 < elapsed_s <= _WITHIN_S
            and grid.timebase == before.timebase
            and self.frames_followed < (_MOST_FRAMES if whole else _MOST_FRAMES_BLOCKED)
            and (whole or all(status in _FOLLOWED for status in self.statuses))
        ):
            return None
        rays, radios, noise, uncoded, coded = self.fit.model
        moved_m = before.range_offset_m - grid.range_offset_m + grid.reception.walk_mps * elapsed_s
        shapes = moved_on(
            rays.shapes,
            -math.tau * moved_m / layout.range_wrap_m,
            math.tau * (before.rate_offset_mps - grid.rate_offset_mps) / layout.rate_wrap_mps,
            layout.rate_wrap_mps * elapsed_s / layout.range_wrap_m,
        )
        if pilots.usable.tobytes() != self.pilots.usable.tobytes():
            noise = Noise(pilots.usable * noise.symbol_weights.max(), noise.subcarrier_weights)
        radios = Radios(radios.response, 0.0, np.zeros(radios.symbol_errors.shape))
        return Model(Rays(shapes, rays.panels, rays.sights), radios, noise, uncoded, coded)

    def is_as_noisy(self, fit: Fit) -> bool:
        """Whether a fit from that start leaves about as much as this one did."""
        return 1 / _RESCALED < fit.cost / self.fit.cost < _RESCALED

    def has_served(self, fit: Fit) -> bool:
        """Whether a fit from that start is as good."""
        before, after = self.fit.evidence.tolist(), fit.evidence.tolist()
        pairs = zip(
            self.statuses, self.fit.rays.sights.tolist(), fit.rays.sights.tolist(), strict=True
        )
        return (
            fit.cost < (_RESCALED if fit.model.has_field else _MOST_GROWTH) * self.fit.cost
            and (fit.converged or fit.model.has_field)
            and all(
                after[row] > max(_MOST_FADING * before[old], _LEAST_EVIDENCE)
                for status, old, row in pairs
                if status is Status.OK
            )
        )


def rescaled(model: Model, noise: Noise) -> Model:
    """The model for a grid at another scale, which its noise shows."""
    (weights, band_weights), uncoded = model.noise, model.uncoded
    usable = weights > 0
    power = float(np.median(weights[usable] / noise.symbol_weights[usable]))
    uncoded = uncoded._replace(
        variances=uncoded.variances * power, mean_variance=uncoded.mean_variance * power
    )
    return model._replace(noise=Noise(weights / power, band_weights), uncoded=uncoded)


@brief_kernel
def moved_on(shapes: Reals, delay_rad: float, doppler_rad: float, closing: float) -> Reals:
    """Each ray also closes by `closing` rad of delay for each rad of its own Doppler."""
    later = shapes.copy()
    for shape in later:
        shape[DOPPLER] += doppler_rad
        shape[DELAY] += delay_rad + closing * shape[DOPPLER]
    return later
