"""Grids as named arrays, and back. docs/outputs.md describes every variable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import PilotGrid, Reception, Timebase

FORMAT_VERSION = 1
GRIDS = "grids"
BATCH_BYTES = 1 << 20  # of the grids that are written or read together

# The variables with one number for each grid: their types, and what stands for one that is absent.
_COLUMNS: dict[str, tuple[str, float]] = {
    "time_s": ("<f8", math.nan),
    "frame": ("<i8", 0),
    "range_offset_m": ("<f8", 0.0),
    "rate_offset_mps": ("<f8", 0.0),
    "run": ("<i8", 0),
    "epoch": ("<i8", 0),
    "clock_offset_s": ("<f8", 0.0),
    "coherent": ("?", True),
    "walk_mps": ("<f8", math.nan),
    "frequency_offset_hz": ("<f8", math.nan),
    "start_index": ("<i8", -1),
    "host_time_s": ("<f8", math.nan),
}
ROW = np.dtype([(name, kind) for name, (kind, _) in _COLUMNS.items()])
COLUMNS = tuple(_COLUMNS)
MAY_BE_NAN = "walk_mps", "frequency_offset_hz", "host_time_s"

Rows = NDArray[Any]  # (N,) of `ROW`


def default_rows(first: int, count: int) -> Rows:
    """For a file that says nothing of these grids. They are numbered from `first`."""
    rows = np.array([tuple(default for _, default in _COLUMNS.values())] * count, ROW)
    rows["frame"] = np.arange(first, first + count)
    return rows


def to_arrays(grids: Sequence[PilotGrid]) -> tuple[Complexes, Rows]:
    """(N, K, G) values in single precision, with NaN for a clipped symbol, and the rest."""
    values = np.array([grid.values for grid in grids], "<c8", order="C")
    for own, grid in zip(values, grids, strict=True):
        if grid.reception:
            own[:, ~grid.reception.usable] = np.nan
    return values, np.array([_row(grid) for grid in grids], ROW)


def to_grid(values: Complexes, numbers: dict[str, Any]) -> PilotGrid:
    """From (K, G) values and a row. A grid with a `walk_mps` is one that sync cut from samples."""
    reception, host_time_s = None, numbers["host_time_s"]
    values = np.array(values, order="F")  # symbol by symbol, as sync leaves it
    is_finite = np.isfinite(values)
    usable = np.asarray(is_finite.all(0))
    # Sync loses only whole symbols. A grid that has been masked otherwise counts as anyone's.
    if not math.isnan(numbers["walk_mps"]) and (usable == is_finite.any(0)).all():
        values[:, ~usable] = 0
        reception = Reception(
            numbers["start_index"], numbers["frequency_offset_hz"], numbers["walk_mps"], usable
        )
    return PilotGrid(
        values=values,
        time_s=numbers["time_s"],
        frame=numbers["frame"],
        range_offset_m=numbers["range_offset_m"],
        rate_offset_mps=numbers["rate_offset_mps"],
        timebase=Timebase(numbers["run"], numbers["epoch"], numbers["clock_offset_s"]),
        reception=reception,
        coherent=numbers["coherent"],
        host_time_s=None if math.isnan(host_time_s) else host_time_s,
    )


def _row(grid: PilotGrid) -> tuple[float, ...]:
    known: dict[str, Any] = {
        "time_s": grid.time_s,
        "frame": grid.frame,
        "range_offset_m": grid.range_offset_m,
        "rate_offset_mps": grid.rate_offset_mps,
        "run": grid.timebase.run,
        "epoch": grid.timebase.epoch,
        "clock_offset_s": grid.timebase.offset_s,
        "coherent": grid.coherent,
    }
    if reception := grid.reception:
        known["walk_mps"], known["start_index"] = reception.walk_mps, reception.start_index
        known["frequency_offset_hz"] = reception.frequency_offset_hz
    if grid.host_time_s is not None:
        known["host_time_s"] = grid.host_time_s
    return tuple(known.get(name, default) for name, (_, default) in _COLUMNS.items())
