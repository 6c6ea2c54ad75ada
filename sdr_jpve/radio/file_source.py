"""Streaming samples out of a file, whatever container described them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES, Decoder, SampleType


@dataclass(frozen=True, slots=True)
class Segment:
    """Consecutive samples in a file. `count` is None in a pipe, which is read to its end."""

    byte_offset: int
    count: int | None
    start_index: int = 0
    after_gap: bool = False
    host_time_s: float | None = None


@dataclass(frozen=True)
class Contents:
    """Where a recording's samples are, and their rate if the recording states it."""

    stream: BufferedIOBase
    sample_type: SampleType
    segments: Sequence[Segment]
    rate_hz: float | None = None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read into one `InputError` that starts with the file's name."""
    try:
        yield
    # Archive, decompression and array libraries raise a dozen unrelated types on damaged input.
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        message = cause if cause.startswith(str(path)) else f"{path}: {cause}"
        raise InputError(" ".join(message.splitlines())) from error


class FileSource:
    """A recording as a source. It takes over `resources`, which hold the stream open."""

    can_wait = True

    def __init__(self, path: Path, contents: Contents, resources: ExitStack) -> None:
        self._path, self._contents, self._resources = path, contents, resources
        counts = [segment.count for segment in contents.segments]
        self.total_samples = None if None in counts else sum(filter(None, counts))
        self.faults: Mapping[str, int] = {}

    def __iter__(self) -> Iterator[IqBlock]:
        decode = Decoder(self._contents.sample_type)
        with reading(self._path):
            for segment in self._contents.segments:
                yield from self._blocks(segment, decode)

    def close(self) -> None:
        self._resources.close()

    def _blocks(self, segment: Segment, decode: Decoder) -> Iterator[IqBlock]:
        stream, size = self._contents.stream, self._contents.sample_type.size
        if segment.count is not None:
            stream.seek(segment.byte_offset)
        done = 0
        while done != segment.count:
            left = BLOCK_SAMPLES if segment.count is None else segment.count - done
            data = np.empty(min(left, BLOCK_SAMPLES) * size, np.uint8)
            count = stream.readinto(data.data) // size
            if not count:
                return
            samples = decode(data[: count * size])
            if done:
                yield IqBlock(samples, segment.start_index + done)
            else:
                yield IqBlock(samples, segment.start_index, segment.after_gap, segment.host_time_s)
            done += count
