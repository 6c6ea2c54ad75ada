"""Which ray of each kind is the line of sight, and which rays are distinct at all."""

import math

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, SLOTS, Fit, Rays
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.ray import COSINE_X, COSINE_Y, CURVATURE, DELAY, UNCODED, wrapped

# A ray that comes clearly earlier takes the place of the strongest if it has this share of
# its energy, and more than noise ever has. Closer than that, echoes can fake a weak one.
_EARLIER_SHARE, _CLOSELY_EARLIER_SHARE, _EARLIER_EVIDENCE = 0.03, 0.25, 40.0
_CLEARLY_EARLIER_CELLS, _EARLIER_STDS = 0.7, 3.0
EARLIEST_RAD = math.tau / 12  # any earlier, and it is more likely a late one wrapped
REACHES_PER_CELL = math.pi / 1.2


def cells_apart(shapes: Reals, shape: Reals, reach: Reals) -> Reals:
    """Distances of rays (..., 5) from others, in resolution cells, by the solver's `reach`."""
    gaps, reach = (shapes - shape)[..., :CURVATURE], reach[..., :CURVATURE]
    gaps[..., :COSINE_X] = wrapped(gaps[..., :COSINE_X])
    gaps /= np.where(reach > 0, reach, np.inf)
    return np.asarray(np.sqrt((gaps * gaps).sum(-1)) / REACHES_PER_CELL)


def with_first_rays(fit: Fit) -> Rays:
    """The fit's rays, with the first credible one of each kind as its line of sight."""
    shapes, panels, sights = fit.rays
    cell_rad, sights = math.tau / fit.residual.shape[1], sights.copy()
    visible = np.hypot(shapes[:, COSINE_X], shapes[:, COSINE_Y]) < 1.02
    delays = fit.covariance[DELAY:-1:SLOTS, DELAY:-1:SLOTS]
    for kind in np.flatnonzero(sights != ABSENT):
        rivals = (panels == kind + UNCODED) & visible & (delays.diagonal() != 0)  # not held
        if not rivals.any():
            continue
        strongest = int(np.where(rivals, fit.energies, -1.0).argmax())
        leads_rad = wrapped(shapes[:, DELAY] - shapes[strongest, DELAY])
        variances = delays.diagonal() + delays[strongest, strongest] - 2 * delays[strongest]
        shares = np.where(
            leads_rad > _CLEARLY_EARLIER_CELLS * cell_rad, _EARLIER_SHARE, _CLOSELY_EARLIER_SHARE
        )
        rivals &= fit.energies > shares * fit.energies[strongest]
        rivals &= fit.evidence > _EARLIER_EVIDENCE
        rivals &= (leads_rad > _EARLIER_STDS * np.sqrt(abs(variances))) & (leads_rad < EARLIEST_RAD)
        sights[kind] = np.where(rivals, leads_rad, -1.0).argmax() if rivals.any() else strongest
    return Rays(shapes, panels, sights)
