"""Gross mistakes in a site's coordinates, each with the change that would undo it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Reals

_UNITS_M = {"feet": 0.3048, "inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}


class Mistake(NamedTuple):
    """A message, the corrected `config`, and the `factors` (3,) that correct the marks."""

    words: str
    config: Config
    factors: Reals


def of_the_site(config: Config) -> Iterator[Mistake]:
    """Mistakes that affect the configuration and the marks alike."""
    # In a left-handed frame everything agrees but the panels' y axes, which are cross products.
    yield Mistake(
        "the site is mirrored. Its coordinates must be right-handed; if they are, the panels' "
        "elements are in another order, which `sdr-jpve doctor --at` finds",
        config.updated(ris=[{"flip_y": not ris.flip_y} for ris in config.panels]),
        np.ones(3),
    )
    anchors_m = np.array([config.base_station.position_m, *(p.position_m for p in config.panels)])
    side_m = np.multiply(config.ris.elements, config.ris.spacing_m).max()
    for unit, unit_m in _UNITS_M.items():
        base, *panels = ({"position_m": at_m} for at_m in (unit_m * anchors_m).tolist())
        if unit_m * pdist(anchors_m).min() > side_m:  # else they would touch
            yield Mistake(
                f"the site's coordinates seem to be in {unit}, and must be in metres",
                config.updated(base_station=base, ris=panels),
                np.full(3, unit_m),
            )


def of_the_marks(config: Config) -> Iterator[Mistake]:
    """Mistakes in the marks' coordinates alone."""
    for unit, unit_m in _UNITS_M.items():
        words = f"the marks' coordinates seem to be in {unit}, and must be in metres"
        yield Mistake(words, config, np.full(3, unit_m))
    for axis, factors in zip("xyz", 1 - 2 * np.eye(3), strict=True):
        words = f"the marks are mirrored: their {axis} runs the other way than the configuration's"
        yield Mistake(words, config, factors)
