"""Surveyed points on the command line."""

from collections.abc import Iterable, Sequence

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals

_FARTHEST_M = 1e7


def parse_point(coordinates: str, argument: str, config: Config, panels: Iterable[int]) -> Reals:
    """(3,) from the "X,Y,Z" of an `argument` of --at. It must be in front of one of the panels."""
    try:
        point_m = np.array([float(part) for part in coordinates.split(",")])
    except ValueError:
        point_m = np.empty(0)
    if len(point_m) != 3 or not np.all(abs(point_m) <= _FARTHEST_M):
        raise InputError(f"--at {argument}: give three numbers, in metres, as in 1,-2,0.5")
    sites = [Site.from_config(config, panel=panel) for panel in panels]
    if not any(site.faces(point_m) for site in sites) or not (point_m - sites[0].base_m).any():
        raise InputError(f"--at {argument}: not in front of the panel, or at the base station")
    return point_m


def parse_marks(
    arguments: Iterable[str], config: Config, panels: Sequence[int]
) -> list[tuple[str, Reals, str]]:
    """Each "X,Y,Z=SOURCE" of --at, with its point (3,) and its source."""
    marks = []
    for text in arguments:
        coordinates, _, spec = text.partition("=")
        if not spec:
            raise InputError(f"--at {text}: give three numbers and a source, as in 1,-2,0.5=a.cf32")
        marks.append((text, parse_point(coordinates, text, config, panels), spec))
    return marks
