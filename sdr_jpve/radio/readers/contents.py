"""What every reader is told, and what it gives back."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.streams import Opened, Pipe
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES, LIVE_BLOCK_SAMPLES, SampleType

Chunks = Iterator[NDArray[np.uint8]]  # whole samples' bytes; none while a pipe is waited for

_MAX_CHANNELS = 1024

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Hints:
    """What the user says of a file or a stream: `--format`, `--rate`, `--centre`, `--channel`.

    `--parameter` is for an analyser's sweeps, which take none of the others.
    """

    sample_format: str | None = None
    rate_hz: float | None = None
    centre_hz: float | None = None
    channel: int | None = None
    parameter: str | None = None

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz < math.inf:
            raise InputError(
                f"--rate must be a positive number of samples a second, not {self.rate_hz}"
            )
        if self.centre_hz is not None and not 0 <= self.centre_hz < math.inf:
            raise InputError(f"--centre must be a frequency in Hz, not {self.centre_hz}")
        if self.channel is not None and self.channel < 0:
            raise InputError(f"--channel counts from 0, and cannot be {self.channel}")

    def refuse(self, source: str) -> None:
        """Raise if any is given, for a source that takes none."""
        self.refuse_parameter()
        if self != Hints():
            raise InputError(
                f"--format, --rate, --centre and --channel describe a file or a ZeroMQ stream, "
                f"not {source}"
            )

    def refuse_parameter(self) -> None:
        """Raise if it is given, for a source of samples."""
        if self.parameter is not None:
            raise InputError("--parameter picks a trace of an analyser's files, and none is named")


@dataclass(frozen=True, slots=True)
class Segment:
    """Consecutive samples. `count` is None in a pipe, which is read to its end."""

    offset: int  # where the reader finds them
    count: int | None
    index: int | None = None  # in the recorder's stream; None if they follow on
    after_gap: bool = False
    host_time_s: float | None = None
    centre_hz: float | None = None
    time_ns: int | None = None  # of the first sample, as the recorder states it
    time_step_ns: int = 1  # its last digit


@dataclass(frozen=True)
class Contents:
    """A recording's samples and what it says of them. `read` takes a segment and a channel.

    The `segments` are a list, unless they are found while a pipe is read.
    """

    read: Callable[[Segment, int], Chunks]
    sample_type: SampleType
    segments: Iterable[Segment]
    rate_hz: float | None = None
    centre_hz: float | None = None  # of segments that state none
    channels: int = 1
    centre_step_hz: float = 0.0  # the last digit of a centre that comes from a name


def interleaved(
    file: Opened,
    sample_type: SampleType,
    segments: Iterable[Segment],
    rate_hz: float | None = None,
    centre_hz: float | None = None,
    channels: int = 1,
) -> Contents:
    """Samples that lie in a file at the segments' byte offsets, one of each channel in turn."""
    if channels > _MAX_CHANNELS:
        raise InputError(f"claims {channels:.6g} channels, over the limit of {_MAX_CHANNELS}")
    read = partial(_read_interleaved, file, sample_type.size, channels)
    return Contents(read, sample_type, segments, rate_hz, centre_hz, channels)


def to_the_end(file: Opened, offset: int, width: int) -> list[Segment]:
    """One segment of all that follows a byte offset, at `width` bytes an instant."""
    if file.size is None:
        return [Segment(offset, None)]
    count, spare = divmod(max(file.size - offset, 0), width)
    if count and spare:
        _log.warning("%s: ends within a sample, whose %d bytes are left out", file.path, spare)
    return [Segment(offset, count)]


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn a failure to read into one `InputError` that starts with the file's name."""
    try:
        yield
    # Archive, decompression and array libraries raise a dozen unrelated types on damaged input.
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        message = cause if cause.startswith(str(name)) else f"{name}: {cause}"
        raise InputError(" ".join(message.splitlines())) from error


def _read_interleaved(
    file: Opened, size: int, channels: int, segment: Segment, channel: int
) -> Chunks:
    stream, width = file.stream, size * channels
    left = math.inf if segment.count is None else segment.count
    most = (LIVE_BLOCK_SAMPLES if isinstance(stream, Pipe) else BLOCK_SAMPLES) // channels
    stream.seek(segment.offset)
    while left:
        data = np.empty(int(min(left, most)) * width, np.uint8)
        if isinstance(stream, Pipe):
            count, ended = stream.read_soon(data.data, width), stream.ended
        else:
            count = stream.readinto(data.data) // width
            ended = count * width < len(data)
        if count or not ended:
            picked = data[: count * width].view(f"V{size}")[channel::channels]
            yield np.ascontiguousarray(picked).view(np.uint8)
        left = 0 if ended else left - count
