"""What the live page and the plots both draw over their data."""

from collections.abc import Callable

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import DIRECT_RANGE, PANEL_RANGE, Measurement

# From `time_s` to the true state vector (9,).
Truth = Callable[[float], Reals]


def panel_excess_m(measurement: Measurement, site: Site) -> float:
    """How much longer the panel's path is than the direct one; NaN if either is missing."""
    return float(measurement.values[PANEL_RANGE] - measurement.values[DIRECT_RANGE]) + site.feed_m


def side_axis(site: Site) -> int:
    """Which of x and y runs across a view from the side: the one that parts the anchors more."""
    x_m, y_m, _ = abs(site.base_m - site.panel_m)
    return int(y_m > x_m)
