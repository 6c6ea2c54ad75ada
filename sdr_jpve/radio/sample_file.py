"""Writing bare samples to a file."""

import io
import sys
from contextlib import suppress
from pathlib import Path

from sdr_jpve.model.errors import DeviceError, writing
from sdr_jpve.model.files import Claim
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.file_names import STANDARD_STREAM
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES, SampleType
from sdr_jpve.radio.stream_index import gapless


class SampleFile:
    """A file of samples, unbuffered, so that what was written outlives the process.

    An earlier file, if it may be overwritten, stays until `start` or the first samples.
    """

    def __init__(self, path: Path, sample_type: SampleType, overwrite: bool = False) -> None:
        self._path, self._type = path, sample_type
        self.count = 0
        self._claim = None
        if path != STANDARD_STREAM:
            self._claim = Claim(path, overwrite=overwrite, kind=DeviceError)

    def start(self) -> None:
        """Take the place of any earlier file, which may be the very one being replayed."""
        if self._claim:
            self._claim.renew()

    def append(self, samples: Complexes) -> None:
        """Add samples. If the disk fills, the file ends with the last block that fitted."""
        data = self._type.encode(samples).data
        if data and not self.count:
            self.start()
        with writing(self._path, DeviceError):
            file = self._claim.file if self._claim else io.FileIO(sys.stdout.fileno(), "w", False)
            try:
                while data:
                    data = data[file.write(data) :]
            except BaseException:
                if self._claim:  # standard output may be a file that held something before
                    with suppress(OSError, ValueError):
                        file.truncate(file.seek(self.count * self._type.size))
                raise
        self.count += len(samples)

    def close(self) -> None:
        """Safe to repeat."""
        if self._claim:
            self._claim.close()


class RawSink(SampleFile):
    """A raw file as a sink. It cannot mark a gap, so idle time is written as zeros."""

    def write(self, block: IqBlock) -> None:
        for piece in gapless(block, self.count, BLOCK_SAMPLES):
            self.append(piece.samples)
