"""Which ray of each kind is the line of sight: the first to arrive, not always the strongest."""

import math

import numpy as np

from sdr_jpve.estimation.solver.state import ABSENT, SLOTS, Fit, Rays
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, DELAY, UNCODED, wrapped

# A ray that comes clearly earlier takes the place of the strongest if it has this share of
# its energy, and more than noise ever has. Closer than that, echoes can fake a weak one.
_EARLIER_SHARE, _CLOSELY_EARLIER_SHARE, _EARLIER_EVIDENCE = 0.03, 0.25, 40.0
_CLEARLY_EARLIER_CELLS, _EARLIER_STDS = 0.7, 3.0
EARLIEST_RAD = math.tau / 12  # any earlier, and it is more likely a late one wrapped


def with_first_rays(fit: Fit) -> Rays:
    """The fit's rays, with the first credible one of each kind as its line of sight."""
    shapes, panels, sights = fit.rays
    cell_rad, sights = math.tau / fit.residual.shape[1], sights.copy()
    measured = fit.covariance.diagonal()[:-1].reshape(-1, SLOTS)[:, :CURVATURE] != 0
    visible = np.hypot(*(shapes[:, :CURVATURE] * measured)[:, COSINE_X:].T) < 1.02
    delays = fit.covariance[DELAY:-1:SLOTS, DELAY:-1:SLOTS]
    for kind in np.flatnonzero(sights != ABSENT):
        candidates = (panels == kind + UNCODED) & visible & measured[:, DELAY]  # not held
        if not candidates.any():
            continue
        strongest = int(np.where(candidates, fit.energies, -1.0).argmax())
        leads_rad = wrapped(shapes[:, DELAY] - shapes[strongest, DELAY])
        variances = delays.diagonal() + delays[strongest, strongest] - 2 * delays[strongest]
        shares = np.where(
            leads_rad > _CLEARLY_EARLIER_CELLS * cell_rad, _EARLIER_SHARE, _CLOSELY_EARLIER_SHARE
        )
        candidates &= fit.energies > shares * fit.energies[strongest]
        candidates &= fit.evidence > _EARLIER_EVIDENCE
        candidates &= (leads_rad > _EARLIER_STDS * np.sqrt(abs(variances))) & (
            leads_rad < EARLIEST_RAD
        )
        sights[kind] = (
            np.where(candidates, leads_rad, -1.0).argmax() if candidates.any() else strongest
        )
    return Rays(shapes, panels, sights)
