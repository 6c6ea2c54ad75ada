"""The demo's table of fixes beside the truth."""

import math

from sdr_jpve.model.records import POSITION, VELOCITY, Fix
from sdr_jpve.output.overlays import Truth
from sdr_jpve.output.writers import FixWriter, Writer

_ROWS_PER_HEAD = 20


def open_truth_table(truth: Truth) -> FixWriter:
    """A writer that prints each fix beside the truth on standard output, one line each."""
    return Writer({"-": _TruthTable(truth)})


class _TruthTable:
    """Errors are lengths of vectors, and `std` is the position's reported standard deviation."""

    head = (
        " time        fix, m               truth, m        position, m     speed, m/s\n"
        "    s      x      y      z       x      y      z  error   std    fix truth error\n"
    )
    tail = ""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._rows = 0

    def encode(self, record: Fix) -> str:
        head = self.head if self._rows and self._rows % _ROWS_PER_HEAD == 0 else ""
        self._rows += 1
        return head + self._row(record)

    def _row(self, record: Fix) -> str:
        line = f"{record.time_s:5.2f} "
        if not record.good or record.position_m is None:
            reason = f": {record.reason}" if record.reason else ""
            return f"{line} {record.status}{reason}\n"
        state = self._truth(record.time_s)
        for position_m in record.position_m, state[POSITION]:
            line += "{:6.2f} {:6.2f} {:6.2f}  ".format(*position_m)
        std_m = record.position_std_m
        line += f"{math.dist(record.position_m, state[POSITION]):5.3f} "
        line += "    -" if std_m is None else f"{math.hypot(*std_m):5.3f}"
        if (velocity := record.velocity_mps) is not None:
            line += f"  {math.hypot(*velocity):5.2f} {math.hypot(*state[VELOCITY]):5.2f}"
            line += f" {math.dist(velocity, state[VELOCITY]):5.3f}"
        return line + "\n"
