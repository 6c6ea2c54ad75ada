"""Saving grids as they come."""

import json
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError, writing
from sdr_jpve.model.files import Claim
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.model.version import __version__
from sdr_jpve.radio.grid_files.npz_writer import NpzWriter
from sdr_jpve.radio.grid_files.variables import BATCH_BYTES, FORMAT_VERSION, to_arrays

if TYPE_CHECKING:
    from sdr_jpve.radio.grid_files.mat_writer import MatWriter

EXTENSIONS = ".npz", ".mat"


class GridRecorder:
    """Writes grids to a .npz or .mat file, which `open_source` reads. It must be closed.

    With no grid at all, no file is made, and one that was to be overwritten stays as it was.
    """

    def __init__(
        self, path: str | PathLike[str], config: Config, *, overwrite: bool = False
    ) -> None:
        path = Path(path)
        if path.suffix.lower() not in EXTENSIONS:
            raise InputError(f"{path}: a file of grids ends in .npz or .mat")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: grids need an ordinary file")
        self._shape = config.waveform.pilot_subcarriers, config.num_patterns
        self._notes = {
            "format_version": np.int64(FORMAT_VERSION),
            "software_version": __version__,
            "configuration": json.dumps(config.model_dump(mode="json", exclude_none=True)),
        }
        self._batch_grids = max(BATCH_BYTES // np.empty(self._shape, np.complex64).nbytes, 1)
        self._batch: list[PilotGrid] = []
        self._writer: NpzWriter | MatWriter | None = None
        self._claim = Claim(path, overwrite=overwrite)
        self._closed = False

    def write(self, grid: PilotGrid) -> None:
        """Add a grid of the configuration's K x G. Raises `DeviceError` on a full disk."""
        if self._closed:
            raise InputError(f"{self._claim.path} has been closed")
        if (shape := np.shape(grid.values)) != self._shape:
            raise InputError(
                f"the grid is {shape}, but the configuration has K x G = {self._shape}"
            )
        self._batch.append(replace(grid, values=np.array(grid.values)))  # the caller may reuse it
        if len(self._batch) == self._batch_grids:
            self._flush()

    def close(self) -> None:
        """Finish the file. Safe to repeat."""
        if self._closed:
            return
        self._closed = True
        with closing(self._claim), self._writing():
            try:
                self._flush()
            finally:
                if self._writer:
                    self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            with self._writing():
                self._writer = self._writer or self._begin()
                self._writer.append(*to_arrays(batch))

    def _begin(self) -> "NpzWriter | MatWriter":
        self._claim.renew()
        if self._claim.path.suffix.lower() == ".npz":
            return NpzWriter(self._claim, self._shape, self._notes)
        from sdr_jpve.radio.grid_files.mat_writer import MatWriter

        return MatWriter(self._claim, self._notes)

    def _writing(self) -> AbstractContextManager[None]:
        return writing(self._claim.path, DeviceError)
