"""Streaming a recording, or its numbered pieces, as one source."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.file_names import numbers_skipped
from sdr_jpve.radio.readers.containers import carries_on, read_recording
from sdr_jpve.radio.readers.contents import Contents, Hints, Segment, reading
from sdr_jpve.radio.readers.continuity import placed, with_gaps_in_time
from sdr_jpve.radio.readers.recorder_names import Rounded
from sdr_jpve.radio.sample_types import Decoder

_log = logging.getLogger(__name__)


class _Piece(NamedTuple):
    paths: list[Path]  # a file, and any whose bytes carry on from it
    after_gap: bool


class FileSource:
    """Recordings one after another, at their own `rate_hz`, which is None if it is not known.

    `centre` is the frequency that the newest block was taken at. `centres` has every one that
    blocks will have, or is None if that only shows as a pipe is read.
    """

    can_wait = True

    def __init__(self, paths: list[Path], config: Config, hints: Hints) -> None:
        self._config, self._hints, self._pieces = config, hints, _pieces(paths)
        self.faults: Mapping[str, int] = {}
        self.total_samples: int | None = None
        self.centres: list[Rounded | None] | None = None
        with ExitStack() as files:
            self._first = first = self._open(self._pieces[0], files)
            self.rate_hz, self.centre = first.rate_hz, _centre(first, None)
            self._segments: Iterable[tuple[int, Segment]] = placed([first.segments])
            if isinstance(first.segments, list):
                self._survey()
            self._files = files.pop_all()
        if first.channels > 1 and hints.channel is None:
            _log.warning(
                "%s: reading channel 0 of %d; --channel picks another", paths[0], first.channels
            )

    def __iter__(self) -> Iterator[IqBlock]:
        contents, current = self._first, 0
        decode = Decoder(contents.sample_type)
        with ExitStack() as later_files, reading(self._pieces[0].paths[0]):
            for number, segment in self._segments:
                if number != current:
                    later_files.close()
                    last, contents = contents, self._open(self._pieces[number], later_files)
                    if contents.sample_type != last.sample_type:
                        decode = Decoder(contents.sample_type)
                current, self.centre = number, _centre(contents, segment)
                index = segment.index or 0
                for data in contents.read(segment, self._hints.channel or 0):
                    if index == segment.index:
                        yield IqBlock(decode(data), index, segment.after_gap, segment.host_time_s)
                    else:
                        yield IqBlock(decode(data), index)
                    index += len(data) // contents.sample_type.size

    def close(self) -> None:
        self._files.close()

    def _open(self, piece: _Piece, files: ExitStack) -> Contents:
        with reading(piece.paths[0]):
            contents = read_recording(piece.paths, self._config, self._hints, files)
            if (channel := self._hints.channel or 0) >= contents.channels:
                last = contents.channels - 1
                known = f"channels 0 to {last}" if last else "one channel"
                raise InputError(f"has {known}, so there is no --channel {channel}")
            if isinstance(contents.segments, list) and any(s.count == 0 for s in contents.segments):
                raise InputError("holds no samples")
        return contents

    def _survey(self) -> None:
        """Place every piece's segments in one stream."""
        listed, centres = [], dict[Rounded | None, None]()
        for number, piece in enumerate(self._pieces):
            with ExitStack() as files:
                contents = self._open(piece, files) if number else self._first
                segments = list(contents.segments)
            if contents.rate_hz not in (None, self.rate_hz) and not self._hints.rate_hz:
                raise InputError(
                    f"{piece.paths[0]}: its rate, {contents.rate_hz:.9g} S/s, is not the first "
                    "piece's"
                )
            if piece.after_gap and segments:
                segments[0] = replace(segments[0], after_gap=True)
            listed.append(segments)
            centres.update(dict.fromkeys(_centre(contents, segment) for segment in segments))
        rate_hz = self._hints.rate_hz or self.rate_hz or self._config.radio.sample_rate_hz
        self._segments = with_gaps_in_time(list(placed(listed)), rate_hz)
        self.centres = list(centres)
        counts = [segment.count for _, segment in self._segments]
        self.total_samples = None if None in counts else sum(filter(None, counts))


def _pieces(paths: list[Path]) -> list[_Piece]:
    pieces = [_Piece([paths[0]], after_gap=False)]
    for last, path in itertools.pairwise(paths):
        if skipped := numbers_skipped(last, path):
            _log.warning("%d pieces are missing between %s and %s", skipped, last, path)
        with reading(path):
            if not all(each.is_file() for each in (last, path)):
                raise InputError(f"pieces must be files, and {last} or {path} is not one")
            if not skipped and carries_on(pieces[-1].paths[0], path):
                pieces[-1].paths.append(path)
            else:
                pieces.append(_Piece([path], after_gap=bool(skipped)))
    return pieces


def _centre(contents: Contents, segment: Segment | None) -> Rounded | None:
    if segment is not None and segment.centre_hz:
        return Rounded(segment.centre_hz)
    return Rounded(contents.centre_hz, contents.centre_step_hz) if contents.centre_hz else None
