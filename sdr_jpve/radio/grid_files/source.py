"""Saved grids, ours or anyone's, as a source."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.radio.grid_files.containers import Variable, open_variables, whole
from sdr_jpve.radio.grid_files.variables import (
    BATCH_BYTES,
    COLUMNS,
    FORMAT_VERSION,
    GRIDS,
    MAY_BE_NAN,
    ROW,
    Rows,
    default_rows,
    to_grid,
)
from sdr_jpve.radio.readers.contents import reading
from sdr_jpve.radio.readers.recorded_config import changed_since

_LARGEST = {"f": 1e15, "i": 2.0**62, "b": 1.0}  # by the kind of a column
_MAX_NOTE_BYTES = 1 << 22

_log = logging.getLogger(__name__)


class GridFiles:
    """The grids of each file in turn. Only `grids` (N, K, G) and `time_s` (N,) must be there."""

    def __init__(self, paths: list[Path], config: Config) -> None:
        with ExitStack() as files:
            self._files = [_GridFile(path, config, files) for path in paths]
            self._opened = files.pop_all()
        self.total_grids = sum(file.count for file in self._files)

    def grids(self) -> Iterator[PilotGrid]:
        for file in self._files:
            yield from file.grids()

    def close(self) -> None:
        self._opened.close()


class _GridFile:
    def __init__(self, path: Path, config: Config, files: ExitStack) -> None:
        self._path = path
        self._shape = config.waveform.pilot_subcarriers, config.num_patterns
        with reading(path):
            self._variables = variables = open_variables(path, files)
            if (version := _note(variables, "format_version")) not in (None, FORMAT_VERSION):
                raise InputError(
                    f"format_version is {version!r:.20}, and this release reads version "
                    f"{FORMAT_VERSION}"
                )
            self.count = _count_grids(variables.get(GRIDS), self._shape)
            if "time_s" not in variables:
                raise InputError(f"has {GRIDS} but no time_s, the time of each in seconds")
            for name in variables.keys() & COLUMNS:
                _check_column(name, variables[name], self.count)
            # One number for all, or a row vector as MATLAB makes them, cannot be read in step.
            self._whole = {
                name: np.broadcast_to(whole(column), self.count)
                for name, column in variables.items()
                if name in COLUMNS and column.shape[0] != self.count
            }
            _compare(path, _note(variables, "configuration"), config)

    def grids(self) -> Iterator[PilotGrid]:
        variable, before = self._variables[GRIDS], None
        most = max(BATCH_BYTES // (math.prod(self._shape) * variable.dtype.itemsize), 1)
        kind = np.complex64 if variable.dtype.itemsize == 8 else np.complex128
        for first in range(0, self.count, most):
            count = min(most, self.count - first)
            with reading(self._path):
                batch = variable.rows(first, count) if len(variable.shape) == 3 else whole(variable)
                batch, rows = np.asarray(batch, kind), self._rows(first, count)
            for values, row in zip(batch.reshape(-1, *self._shape), rows.tolist(), strict=True):
                grid = to_grid(values, dict(zip(COLUMNS, row, strict=True)))
                self._check(grid, before)
                yield (before := grid)

    def _check(self, grid: PilotGrid, before: PilotGrid | None) -> None:
        """Name what would otherwise leave every grid without a fix, and without a reason."""
        if before and grid.time_s == before.time_s and grid.timebase.run == before.timebase.run:
            raise InputError(
                f"{self._path}: two grids in a row have time_s = {grid.time_s}; give each its own "
                "time, in double precision"
            )

    def _rows(self, first: int, count: int) -> Rows:
        rows = default_rows(first, count)
        for name in self._variables.keys() & COLUMNS:
            if name in self._whole:
                numbers = self._whole[name][first : first + count]
            else:
                numbers = self._variables[name].rows(first, count).ravel()
            kind, floats = ROW[name].kind, numbers.astype(float)
            valid = (abs(floats) <= _LARGEST[kind]) & ((kind == "f") | (floats == floats.round()))
            if not (valid := valid | (np.isnan(floats) & (name in MAY_BE_NAN))).all():
                at = valid.argmin()
                raise InputError(f"{name} cannot be {numbers[at]}, at index {first + at} from 0")
            rows[name] = numbers
        return rows


def _count_grids(grids: Variable | None, shape: tuple[int, int]) -> int:
    """N, if they are what the configuration describes. A lone grid needs no axis for it."""
    if grids is None or grids.dtype.kind != "c":
        kind = "" if grids is None else f", not {grids.dtype}"
        raise InputError(f"{GRIDS} must be one array of complex numbers{kind}")
    if grids.shape == shape:
        return 1
    if grids.shape[1:] != shape:
        is_reordered = len(grids.shape) == 3 and all(length in grids.shape for length in shape)
        raise InputError(
            f"{GRIDS} is {' x '.join(map(str, grids.shape))}, but the configuration needs "
            f"N x {shape[0]} x {shape[1]}: grids by subcarriers by symbols, or by patterns"
            + ("; put its axes in that order" if is_reordered else "")
        )
    if not grids.shape[0]:
        raise InputError("holds no grids")
    return grids.shape[0]


def _check_column(name: str, column: Variable, count: int) -> None:
    size = math.prod(column.shape)
    sizes = (count,) if name == "time_s" else (count, 1)
    if column.dtype.kind not in "fiub" or size not in sizes or size not in column.shape:
        raise InputError(
            f"{name} needs a real number for each of the {count:,} grids, but is {column.dtype} of "
            f"shape {column.shape}"
        )


def _note(variables: dict[str, Variable], name: str) -> object:
    """A variable that is one number or one string; else None."""
    note = variables.get(name)
    if note is None or math.prod(note.shape) != 1 or note.dtype.itemsize > _MAX_NOTE_BYTES:
        return None
    return whole(note).item()


def _compare(path: Path, stored: object, config: Config) -> None:
    """Warn of what would otherwise show only as grids that give no fixes."""
    try:
        recorded = json.loads(stored) if isinstance(stored, str) else None
    except ValueError:
        return  # someone else's notes
    for key, then, now in changed_since(recorded, config) if isinstance(recorded, dict) else ():
        _log.warning("%s: made with %s = %.80r, not %r", path, key, then, now)
