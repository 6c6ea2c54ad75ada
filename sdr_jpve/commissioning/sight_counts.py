"""Counts and levels of one line of sight. Number 0 is the direct one, and p + 1 is panel p's."""

from collections.abc import Sequence

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Measurement, Status


def grid_noun(config: Config) -> str:
    """The word for the grids that are measured: "frames", or "sweeps" with stepped panels."""
    return "sweeps" if config.stepped else "frames"


def sight_status(measurement: Measurement, sight: int) -> Status:
    """The status of one line of sight, or of the whole grid if nothing was fitted."""
    return measurement.sights[sight].status if measurement.sights else measurement.status


def count_good(measurements: Sequence[Measurement], sight: int) -> int:
    """How many have this line of sight without a fault."""
    return sum(sight_status(m, sight) is Status.OK for m in measurements)


def median_db(measurements: Sequence[Measurement], sight: int, level: str) -> float | None:
    """The median of the `Sight` attribute named `level`, or None if it is mostly absent."""
    seen = [m.sights[sight] for m in measurements if m.sights and m.sights[sight].gain is not None]
    levels_db = [level_db for one in seen if (level_db := getattr(one, level)) is not None]
    return float(np.median(levels_db)) if 2 * len(levels_db) > len(seen) else None
