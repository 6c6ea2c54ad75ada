"""Writing bare samples to a file."""

import io
import sys
from contextlib import suppress
from pathlib import Path

from sdr_jpve.model.errors import DeviceError, InputError, writing
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.file_names import STANDARD_STREAM
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES, SampleType
from sdr_jpve.radio.stream_index import gapless


def make_way(*paths: Path, overwrite: bool) -> None:
    """Remove earlier files if that was asked for, and refuse them otherwise. Pipes may stay."""
    for path in paths:
        with writing(path, DeviceError):
            if path.is_file():
                if not overwrite:
                    raise InputError(f"{path} exists; choose another name, or give --overwrite")
                # Not truncated: it may be the very file that is being replayed.
                path.unlink()


class SampleFile:
    """A file of samples, unbuffered, so that what was written outlives the process."""

    def __init__(self, path: Path, sample_type: SampleType) -> None:
        self._path, self._type = path, sample_type
        self.count = 0
        with writing(path, DeviceError):
            is_named = path != STANDARD_STREAM
            self._file = io.FileIO(
                path if is_named else sys.stdout.fileno(), "wb", closefd=is_named
            )

    def append(self, samples: Complexes) -> None:
        """Add samples. If the disk fills, the file ends with the last block that fitted."""
        data = self._type.encode(samples).data
        with writing(self._path, DeviceError):
            try:
                while data:
                    data = data[self._file.write(data) :]
            except BaseException:
                with suppress(OSError, ValueError):
                    self._file.truncate(self._file.seek(self.count * self._type.size))
                raise
        self.count += len(samples)

    def close(self) -> None:
        """Safe to repeat."""
        with writing(self._path, DeviceError):
            self._file.close()


class RawSink(SampleFile):
    """A raw file as a sink. It cannot mark a gap, so idle time is written as zeros."""

    def write(self, block: IqBlock) -> None:
        for piece in gapless(block, self.count, BLOCK_SAMPLES):
            self.append(piece.samples)
