"""Positions as TUM text, which `evo` and other trajectory tools read."""

import json
import math
from collections.abc import Callable

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix
from sdr_jpve.output.schema import provenance

_RATE_HZ, _LONGEST_S = 100, 2e4


class Tum:
    """One row for each good fix. A comment says what made the file."""

    tail = ""

    def __init__(self, config: Config) -> None:
        # In ASCII, since other tools open the file in whatever encoding the system has.
        made_by = json.dumps(provenance(config), separators=(",", ":"))
        self.head = f"# {made_by}\n# time x y z qx qy qz qw\n"

    def encode(self, record: Fix) -> str:
        """The fix's row, if it is good."""
        if not record.good or record.position_m is None:
            return ""
        return _row(record.time_s, record.position_m)


def sampled_as_tum(config: Config, position_at: Callable[[Reals], Reals], duration_s: float) -> str:
    """The whole document for a known motion, from time 0 until at least `duration_s`."""
    if duration_s > _LONGEST_S:
        raise InputError(
            f"the scene lasts {duration_s:g} s, and its truth {_LONGEST_S:g} s at most"
        )
    times_s = np.arange(math.ceil(duration_s * _RATE_HZ) + 1) / _RATE_HZ
    return Tum(config).head + "".join(map(_row, times_s, position_at(times_s)))


def _row(time_s: float, position_m: Reals) -> str:
    """One antenna has no orientation, so the quaternion is the identity."""
    return " ".join(repr(float(number)) for number in (time_s, *position_m)) + " 0 0 0 1\n"
