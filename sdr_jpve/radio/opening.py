"""From the name of a source or a sink, as the command line takes it, to the object."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.file_names import (
    META,
    RAW_TYPES,
    STANDARD_STREAM,
    UNTYPED,
    extension,
    extension_of_format,
    type_of_format,
    uncompressed,
)
from sdr_jpve.radio.grid_files.containers import holds_grids
from sdr_jpve.radio.grid_files.source import GridFiles
from sdr_jpve.radio.protocol import GridSource, Sink, Source
from sdr_jpve.radio.readers.analyser.source import SweepFiles, sweep_files
from sdr_jpve.radio.readers.contents import Hints
from sdr_jpve.radio.readers.file_source import FileSource
from sdr_jpve.radio.readers.folders import matching
from sdr_jpve.radio.sample_file import RawSink
from sdr_jpve.radio.sample_types import SampleType
from sdr_jpve.radio.sigmf_writing import PAIR_EXTENSIONS, Recorder
from sdr_jpve.radio.tuning import as_configured

_Name = str | PathLike[str]

RADIOS = ("pluto", "uhd")

_SOURCES = "a file, pluto:URI, uhd:ARGS, zmq-pull:ENDPOINT or zmq-sub:ENDPOINT"
_SINKS = "a file, pluto:URI, uhd:ARGS, zmq-push:ENDPOINT or zmq-pub:ENDPOINT"


def open_source(
    spec: _Name | Sequence[_Name],
    config: Config,
    *,
    sample_format: str | None = None,
    rate_hz: float | None = None,
    centre_hz: float | None = None,
    channel: int | None = None,
    parameter: str | None = None,
) -> Source | GridSource:
    """Open a file, `-`, `pluto:URI`, `uhd:ARGS`, `zmq-pull:ENDPOINT` or `zmq-sub:ENDPOINT`.

    A list of files, or a pattern such as `run_*.cf32`, is one recording in pieces. If they are
    a network analyser's files, or a folder of those, they are a source of sweeps. A .npz or .mat
    file with a variable `grids` is a source of those.

    The keywords describe a file or a ZeroMQ stream. `sample_format` is the type of raw samples,
    such as `ci16`. `rate_hz`, and `centre_hz`, which the radio was tuned to, override what a file
    states. `channel` picks one of a file's several, from 0. `parameter` picks an analyser's trace.
    """
    if groups := sweeps_named(spec, config):
        Hints(sample_format, rate_hz, centre_hz, channel).refuse("an analyser's sweeps")
        return SweepFiles(groups, config, parameter)
    hints = Hints(sample_format, rate_hz, centre_hz, channel, parameter)
    hints.refuse_parameter()
    if (paths := files_named(spec)) and holds_grids(paths[0]):
        hints.refuse("grids")
        return GridFiles(paths, config)
    sample_type = SampleType.raw(type_of_format(sample_format) or "cf32")
    if paths:
        return as_configured(FileSource(paths, config, hints), config, hints, paths[0])
    name = spec if isinstance(spec, str | PathLike) else spec[0]
    scheme, address = split_scheme(name)
    if scheme in RADIOS:
        hints.refuse("a radio")
    match scheme:
        case "zmq-pull" | "zmq-sub":
            from sdr_jpve.radio.zeromq import ZmqSource

            if channel:
                raise InputError(
                    "a ZeroMQ stream has one channel; choose among keys with ?key=NAME"
                )
            if extension_of_format(sample_format):
                raise InputError(f"a ZeroMQ stream is bare samples, not --format {sample_format}")
            source = ZmqSource("pull" if scheme == "zmq-pull" else "sub", address, sample_type)
            return as_configured(source, config, hints, name)
        case "pluto":
            from sdr_jpve.radio.pluto_source import PlutoSource

            return PlutoSource(address, config)
        case "uhd":
            from sdr_jpve.radio.usrp_source import UsrpSource

            return UsrpSource(address, config)
    raise InputError(f"{name}: a source is {_SOURCES}")


def open_sink(
    spec: str | PathLike[str],
    config: Config,
    *,
    overwrite: bool = False,
    frame_by_frame: bool = False,
) -> Sink:
    """Open a file, `pluto:URI`, `uhd:ARGS`, `zmq-push:ENDPOINT` or `zmq-pub:ENDPOINT`.

    With `frame_by_frame`, a radio sends each block as it is written, and returns when it has left.
    """
    scheme, address = split_scheme(spec)
    match scheme:
        case "":
            return _create_file(Path(address), config, overwrite)
        case "zmq-push" | "zmq-pub":
            from sdr_jpve.radio.zeromq import ZmqSink

            rate_hz = config.radio.sample_rate_hz
            return ZmqSink("push" if scheme == "zmq-push" else "pub", address, rate_hz)
        case "pluto":
            from sdr_jpve.radio.pluto_sink import PlutoFrameSink, PlutoSink

            return (PlutoFrameSink if frame_by_frame else PlutoSink)(address, config)
        case "uhd":
            from sdr_jpve.radio.usrp_sink import UsrpFrameSink, UsrpSink

            return (UsrpFrameSink if frame_by_frame else UsrpSink)(address, config)
    raise InputError(f"{spec}: a sink is {_SINKS}")


def files_named(spec: _Name | Sequence[_Name]) -> list[Path]:
    """The files that a source's name, pattern or list stands for; none for a socket or a radio."""
    named = [split_scheme(name) for name in ([spec] if isinstance(spec, str | PathLike) else spec)]
    has_scheme = any(scheme for scheme, _ in named)
    if has_scheme and len(named) == 1:
        return []
    if has_scheme or not named:
        raise InputError("several sources are the pieces of one recording, and must be files")
    return [path for _, address in named for path in matching(address)]


def sweeps_named(spec: _Name | Sequence[_Name], config: Config) -> list[list[Path]]:
    """A network analyser's files, for each name in turn; none unless every name has some."""
    groups = []
    for name in [spec] if isinstance(spec, str | PathLike) else spec:
        groups.append(sweep_files(files_named(name), config))
        if not groups[-1]:
            return []
    return groups


def split_scheme(spec: _Name) -> tuple[str, str]:
    """A scheme and what follows it. A file has none, even with a colon in its name."""
    if isinstance(spec, str):
        if not spec or "\0" in spec:
            raise InputError(f"{spec!r} names no file, socket or radio")
        match = re.fullmatch(r"(pluto|uhd|zmq[\w-]*|\w{2,}(?=://)):(.*)", spec)
        if match:
            return match[1], match[2]
    return "", str(Path(spec))


def _create_file(path: Path, config: Config, overwrite: bool) -> Sink:
    if path == STANDARD_STREAM:
        return RawSink(path, SampleType.raw("cf32"))
    kind = extension(path) if uncompressed(path) == path else "compressed"
    if kind in PAIR_EXTENSIONS:
        return Recorder(path, config, overwrite)
    if kind not in (*RAW_TYPES, *UNTYPED):
        raise InputError(f"{path}: a file to write is {META}, .cf32, .ci16, .ci8 or .cu8")
    return RawSink(path, SampleType.raw(RAW_TYPES.get(kind, "cf32")), overwrite)
