"""Which ray of each kind is the line of sight, and which rays are distinct at all."""

import math

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, SLOTS, Fit, Rays
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, DELAY, UNCODED, wrapped

# A ray that comes clearly earlier takes the place of the strongest if it has this share of
# its energy, and more than noise ever has. Closer than that, echoes can fake a weak one.
_EARLIER_SHARE, _CLOSELY_EARLIER_SHARE, _EARLIER_EVIDENCE = 0.03, 0.25, 40.0
_CLEARLY_EARLIER_CELLS, _EARLIER_STDS = 0.7, 3.0
EARLIEST_RAD = math.tau / 12  # any earlier, and it is more likely a late one wrapped
REACHES_PER_CELL = math.pi / 1.2


@brief_kernel
def cells_apart(shapes: Reals, shape: Reals, reach: Reals) -> Reals:
    """(R,) the distances of rays (R, 5) from one, in resolution cells, by the solver's `reach`."""
    distances = np.empty(len(shapes))
    for r in range(len(shapes)):
        squares = 0.0
        for entry in range(CURVATURE):
            gap = shapes[r, entry] - shape[entry]
            if entry < COSINE_X:
                gap -= math.tau * np.rint(gap / math.tau)
            if reach[entry] > 0:
                squares += (gap / reach[entry]) ** 2
        distances[r] = math.sqrt(squares) / REACHES_PER_CELL
    return distances


def with_first_rays(fit: Fit) -> Rays:
    """The fit's rays, with the first credible one of each kind as its line of sight."""
    shapes, panels, sights = fit.rays
    cell_rad, sights = math.tau / fit.residual.shape[1], sights.copy()
    measured = fit.covariance.diagonal()[:-1].reshape(-1, SLOTS)[:, :CURVATURE] != 0
    visible = np.hypot(*(shapes[:, :CURVATURE] * measured)[:, COSINE_X:].T) < 1.02
    delays = fit.covariance[DELAY:-1:SLOTS, DELAY:-1:SLOTS]
    for kind in np.flatnonzero(sights != ABSENT):
        rivals = (panels == kind + UNCODED) & visible & measured[:, DELAY]  # not held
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
