"""Search-based localization: try distances along the measured direction."""

import numpy as np

from sdr_jpve.model.config.site import Site, from_cosines
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import DIRECT_RANGE, DIRECTION_X, DIRECTION_Y, PANEL_RANGE

REACH_M = 150.0


def search_position(values: Reals, site: Site, points: int) -> Reals:
    """(3,) the best of `points` places within `REACH_M`, for one measurement vector.

    The best explains the difference between the two pseudoranges, which is free of the clock.
    """
    x, y = values[DIRECTION_X], values[DIRECTION_Y]
    toward = from_cosines(x, y) @ site.axes
    distances_m = np.linspace(0, REACH_M, points + 2)[1:-1]
    base_along_m = toward @ (site.base_m - site.panel_m)
    direct_m = np.sqrt(abs(site.baseline_m**2 + distances_m * (distances_m - 2 * base_along_m)))
    misfits_m = abs(distances_m - direct_m - (values[PANEL_RANGE] - values[DIRECT_RANGE]))
    return np.asarray(site.panel_m + distances_m[misfits_m.argmin()] * toward)
