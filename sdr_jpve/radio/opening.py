"""From the name of a source or a sink, as the command line takes it, to the object."""

import logging
import math
import re
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio import file_names, sigmf_reading
from sdr_jpve.radio.array_files import read_mat, read_npy
from sdr_jpve.radio.file_names import ARCHIVES, DATA, META, RAW_TYPES, UNTYPED, companion, extension
from sdr_jpve.radio.file_source import Contents, FileSource, Segment, reading
from sdr_jpve.radio.protocol import Sink, Source
from sdr_jpve.radio.sample_file import RawSink, make_way
from sdr_jpve.radio.sample_types import SampleType
from sdr_jpve.radio.sigmf_writing import PAIR_EXTENSIONS, Recorder
from sdr_jpve.radio.wav import read_wav

_SOURCES = "a file, pluto:URI, uhd:ARGS, zmq-pull:ENDPOINT or zmq-sub:ENDPOINT"
_SINKS = "a file, pluto:URI, uhd:ARGS, zmq-push:ENDPOINT or zmq-pub:ENDPOINT"

_log = logging.getLogger(__name__)


def open_source(
    spec: str | PathLike[str],
    config: Config,
    *,
    sample_format: str | None = None,
    rate_hz: float | None = None,
) -> Source:
    """Open a file, `pluto:URI`, `uhd:ARGS`, `zmq-pull:ENDPOINT` or `zmq-sub:ENDPOINT`.

    `sample_format` is the type of a raw file or a ZeroMQ stream, such as `ci16`. `rate_hz` is
    the rate of a file or a ZeroMQ stream, and overrides any that the file states.
    """
    sample_type = SampleType.raw(sample_format or "cf32")
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError(f"--rate must be a positive number of samples a second, not {rate_hz}")
    scheme, address = _split(spec)
    if scheme in ("pluto", "uhd") and (sample_format or rate_hz):
        raise InputError("--format and --rate describe a file or a ZeroMQ stream, not a radio")
    match scheme:
        case "":
            return _open_file(Path(address), config, sample_format, rate_hz)
        case "zmq-pull" | "zmq-sub":
            from sdr_jpve.radio.zeromq import ZmqSource

            source = ZmqSource("pull" if scheme == "zmq-pull" else "sub", address, sample_type)
            return _at_configured_rate(source, rate_hz, config, f"{spec}: ")
        case "pluto":
            from sdr_jpve.radio.pluto_source import PlutoSource

            return PlutoSource(address, config)
        case "uhd":
            from sdr_jpve.radio.usrp_source import UsrpSource

            return UsrpSource(address, config)
    raise InputError(f"{spec}: a source is {_SOURCES}")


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
    scheme, address = _split(spec)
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


def list_recordings(folder: str | PathLike[str]) -> list[Path]:
    """The recordings directly in a folder, by name. A SigMF pair is listed by its metadata."""
    folder = Path(folder)
    with reading(folder):
        files = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")]
        return _distinct([path for path in files if extension(path)])


def recording_name(path: str | PathLike[str]) -> str:
    """A name for a recording's results: its own, without the extension.

    Recordings that differ only in extension keep it, but for a SigMF pair.
    """
    path = Path(path)
    shared = extension(path) not in (META, DATA) and len(_distinct(file_names.namesakes(path))) > 1
    return path.name if shared else file_names.stem(path)


def _distinct(files: list[Path]) -> list[Path]:
    datasets = {sigmf_reading.dataset_of(path) for path in files if extension(path) == META}
    return sorted(path for path in files if path not in datasets or extension(path) == META)


def _split(spec: str | PathLike[str]) -> tuple[str, str]:
    """A scheme and what follows it. A file has none, even with a colon in its name."""
    if isinstance(spec, str):
        if not spec or "\0" in spec:
            raise InputError(f"{spec!r} names no file, socket or radio")
        match = re.fullmatch(r"(pluto|uhd|zmq[\w-]*|\w{2,}(?=://)):(.*)", spec)
        if match:
            return match[1], match[2]
    return "", str(Path(spec))


def _open_file(
    path: Path, config: Config, sample_format: str | None, rate_hz: float | None
) -> Source:
    with reading(path), ExitStack() as files:
        contents = _read(path, config, sample_format, files)
        if any(segment.count == 0 for segment in contents.segments):
            raise InputError("holds no samples")
        source = FileSource(path, contents, files.pop_all())
        rate_hz = rate_hz or contents.rate_hz
        return _at_configured_rate(source, rate_hz, config, f"{path}: ")


def _read(path: Path, config: Config, sample_format: str | None, files: ExitStack) -> Contents:
    kind, meta = extension(path), path if extension(path) == META else companion(path, META)
    is_stem = kind in PAIR_EXTENSIONS and not path.exists()
    if meta.is_file() and (kind == META or is_stem or sigmf_reading.dataset_of(meta) == path):
        return sigmf_reading.read_pair(meta, config, sample_format, files)
    stream = files.enter_context(path.open("rb"))
    if kind in ARCHIVES:
        return sigmf_reading.read_archive(path, config, sample_format, files)
    if kind == ".wav":
        return read_wav(stream)
    if kind == ".npy":
        return read_npy(path, stream)
    if kind == ".mat":
        return read_mat(path, stream)
    type_name = sample_format or file_names.named_type(path)
    if type_name is None:
        cause = f"{meta.name} is missing" if kind == DATA else "its name does not tell its type"
        raise InputError(f"{cause}; give --format cf32, ci16, ci8 or cu8")
    sample_type = SampleType.raw(type_name)
    count = path.stat().st_size // sample_type.size if path.is_file() else None
    return Contents(stream, sample_type, [Segment(0, count)], file_names.named_rate_hz(path))


def _at_configured_rate(
    source: Source, rate_hz: float | None, config: Config, origin: str
) -> Source:
    wanted_hz = config.radio.sample_rate_hz
    # WAV headers and file names hold whole numbers only.
    same_hz = (wanted_hz, math.floor(wanted_hz), round(wanted_hz))
    if rate_hz is None or any(math.isclose(rate_hz, hz, rel_tol=1e-12) for hz in same_hz):
        return source
    from sdr_jpve.radio.resampling import Resampled

    try:
        resampled = Resampled(source, rate_hz, config)
    except InputError as error:
        source.close()
        raise InputError(f"{origin}{error}; if that rate is wrong, give --rate") from None
    _log.warning("%sresampling from %.9g to %.9g MS/s", origin, rate_hz / 1e6, wanted_hz / 1e6)
    return resampled


def _create_file(path: Path, config: Config, overwrite: bool) -> Sink:
    kind = extension(path)
    if kind in PAIR_EXTENSIONS:
        return Recorder(path, config, overwrite)
    if kind not in (*RAW_TYPES, *UNTYPED):
        raise InputError(f"{path}: a file to write is {META}, .cf32, .ci16, .ci8 or .cu8")
    make_way(path, overwrite=overwrite)
    return RawSink(path, SampleType.raw(RAW_TYPES.get(kind, "cf32")))
