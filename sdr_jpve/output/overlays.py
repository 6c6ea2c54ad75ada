"""What the terminal, the live page and the plots all show of a site and a measurement."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import DIRECT_RANGE, Measurement, Sight, Status, panel_entries

# From `time_s` to the true state vector (9,).
Truth = Callable[[float], Reals]

DECIBELS_PER_DECAY = 10 * math.log10(math.e)


class Ray(NamedTuple):
    """A line of sight or a specular reflection, relative to the first line of sight that is seen.

    `sight` is 0 for a ray that no panel modulates, and p + 1 for one by way of panel p. Unknown
    values are NaN.
    """

    sight: int
    excess_m: float
    level_db: float
    direction: tuple[float, float]


def sights_of(measurement: Measurement) -> Sequence[Sight]:
    """A measurement's lines of sight. A version 1 file has none, so they come from its SNRs."""
    if measurement.sights:
        return measurement.sights
    snrs_db = measurement.direct_snr_db, measurement.panel_snr_db
    sights = [Sight(measurement.status, snr_db=snr_db) for snr_db in snrs_db]
    while panel_entries(len(sights) - 1).range < len(measurement.values):
        sights.append(Sight(Status.NO_PANEL_PATH))
    return sights


def sight_rays(measurement: Measurement, sites: Sequence[Site]) -> list[Ray]:
    """The direct path, and then each panel's."""
    values = measurement.values.tolist()
    lengths_m, directions = [values[DIRECT_RANGE]], [(math.nan, math.nan)]
    for panel, site in enumerate(sites):
        own = panel_entries(panel)
        lengths_m.append(values[own.range] + site.feed_m)
        directions.append((values[own.direction_x], values[own.direction_y]))
    snrs_db = [math.nan if s.snr_db is None else s.snr_db for s in sights_of(measurement)]
    first = next((n for n, length_m in enumerate(lengths_m) if not math.isnan(length_m)), 0)
    return [
        Ray(n, lengths_m[n] - lengths_m[first], snrs_db[n] - snrs_db[first], directions[n])
        for n in range(len(lengths_m))
    ]


def echo_rays(measurement: Measurement) -> list[Ray]:
    """The specular reflections that were fitted."""
    return [
        Ray(
            0 if echo.panel is None else echo.panel + 1,
            echo.excess_m,
            echo.level_db,
            echo.direction or (math.nan, math.nan),
        )
        for echo in measurement.echoes
    ]


def side_axis(sites: Sequence[Site]) -> int:
    """The horizontal axis of the side view: x or y, whichever separates the anchors more."""
    x_m, y_m, _ = np.ptp([sites[0].base_m, *(site.panel_m for site in sites)], axis=0)
    return int(y_m > x_m)
