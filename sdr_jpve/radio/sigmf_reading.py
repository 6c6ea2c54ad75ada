"""SigMF pairs and archives, read leniently: only what decides the samples has to be right."""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import Path, PureWindowsPath
from typing import Any, cast

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.text import detect_encoding
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.file_names import DATA, META, companion
from sdr_jpve.radio.file_source import Contents, Segment
from sdr_jpve.radio.sample_types import SampleType
from sdr_jpve.radio.sigmf_writing import AFTER_GAP, CONFIG, EXTENSION, HOST_TIME
from sdr_jpve.radio.stream_index import StreamIndex

MAX_METADATA_BYTES = 1 << 29

_log = logging.getLogger(__name__)


def read_pair(path: Path, config: Config, sample_format: str | None, files: ExitStack) -> Contents:
    """The recording that the metadata at `path` describes."""
    metadata = _load(path)
    data = _dataset(path, metadata)
    if not data.is_file():
        raise InputError(f"its samples, {data.name}, are missing")
    stream = files.enter_context(data.open("rb"))
    _compare(path, metadata, config)
    return _contents(path, metadata, stream, data.stat().st_size, sample_format)


def read_archive(
    path: Path, config: Config, sample_format: str | None, files: ExitStack
) -> Contents:
    """The one recording in a tar or zip archive, read in place: nothing is unpacked to disk."""
    import tarfile
    import zipfile

    open_member: Any
    if path.name.lower().endswith(".zip"):
        zipped = files.enter_context(zipfile.ZipFile(path))
        sizes, open_member = {m.filename: m.file_size for m in zipped.infolist()}, zipped.open
    else:
        try:
            tar = files.enter_context(tarfile.open(path))  # noqa: SIM115
            sizes, open_member = {m.name: m.size for m in tar if m.isfile()}, tar.extractfile
        except tarfile.TarError:
            raise InputError("not a SigMF archive, or one that was cut short") from None
    # macOS adds a hidden `._NAME` beside each member.
    names = [name for name in sizes if not Path(name).name.startswith("._")]
    metas, datas = ([name for name in names if name.lower().endswith(e)] for e in (META, DATA))
    if len(metas) != 1 or len(datas) != 1:
        raise InputError(
            f"holds {len(metas)} {META} and {len(datas)} {DATA} files, not one of each; "
            "unpack it and give the folder"
        )
    with open_member(metas[0]) as member:
        metadata = _parse(member, sizes[metas[0]])
    stream = files.enter_context(open_member(datas[0]))
    _compare(path, metadata, config)
    return _contents(path, metadata, stream, sizes[datas[0]], sample_format)


def dataset_of(path: Path) -> Path:
    """The file that holds the samples for the metadata at `path`, as far as can be told."""
    usual = companion(path, DATA)
    try:
        return usual if usual.exists() else _dataset(path, _load(path))
    except (InputError, OSError):
        return usual


def _load(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return _parse(file, path.stat().st_size)


def _parse(file: BufferedIOBase, size: int) -> dict[str, Any]:
    if size > MAX_METADATA_BYTES:
        raise InputError(f"the metadata is larger than the limit of {MAX_METADATA_BYTES:,} bytes")
    data = file.read(size)
    text = data.decode(detect_encoding(data), errors="replace").rstrip("\0\x1a")
    try:
        metadata = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the metadata is not valid JSON: {error}") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise InputError('not SigMF metadata: it has no "global" object')
    return {"global": metadata["global"], "captures": metadata.get("captures") or []}


def _dataset(path: Path, metadata: dict[str, Any]) -> Path:
    usual, named = companion(path, DATA), metadata["global"].get("core:dataset")
    if usual.exists() or not isinstance(named, str):
        return usual
    # Only ever a file beside the metadata, whichever system's separators the name has.
    return path.parent / PureWindowsPath(named).name


def _contents(
    path: Path, metadata: dict[str, Any], stream: Any, size: int, sample_format: str | None
) -> Contents:
    header = metadata["global"]
    _check_version(header)
    sample_type = _sample_type(path, header, sample_format)
    if (channels := _whole(header, "core:num_channels") or 1) != 1:
        raise InputError(f"core:num_channels is {channels}, and the receiver takes one antenna")
    size -= _whole(header, "core:trailing_bytes") or 0
    segments = list(_segments(header, metadata["captures"], size, sample_type.size))
    # Ours may have been stopped before the first sample, and still has to replay.
    if not segments and CONFIG not in header:
        raise InputError("holds no samples")
    rate_hz = _number(header, "core:sample_rate") or None
    return Contents(cast(BufferedIOBase, stream), sample_type, segments, rate_hz)


def _sample_type(path: Path, header: dict[str, Any], sample_format: str | None) -> SampleType:
    stated = str(header.get("core:datatype") or "").strip()
    if stated.lower().startswith(("rf", "ri", "ru")):
        raise InputError(f"core:datatype {stated!r:.40} is real, not complex I and Q")
    try:
        sample_type = SampleType.named(stated)
    except InputError as error:
        if sample_format:
            return SampleType.named(sample_format)
        problem = error if stated else "is missing"
        raise InputError(f"core:datatype {problem}; give the type with --format") from None
    if sample_format and SampleType.named(sample_format) != sample_type:
        _log.warning("%s: read as %s, as its metadata says, not as %s", path, stated, sample_format)
    return sample_type


def _segments(header: dict[str, Any], captures: Any, size: int, width: int) -> Iterator[Segment]:
    """The captures that hold samples, in a dataset of `size` bytes with `width` to a sample."""
    captures = [captures] if isinstance(captures, dict) else captures
    if not isinstance(captures, list) or not all(isinstance(each, dict) for each in captures):
        raise InputError('"captures" is not a list of objects')
    by_start: dict[int, dict[str, Any]] = {}
    for capture in captures:
        start = _whole(capture, "core:sample_start")
        if start is None and capture is not captures[0]:
            raise InputError("a capture segment has no core:sample_start")
        by_start.setdefault(start or 0, {}).update(capture)
    # Writers disagree on whether core:sample_start counts from core:offset.
    origin = _whole(header, "core:offset") or 0
    if origin > min(by_start, default=0):
        origin = 0
    by_start.setdefault(origin, {})
    starts, stream_index, skipped = sorted(by_start), StreamIndex(), 0
    for start, end in zip(starts, [*starts[1:], math.inf], strict=True):
        capture = by_start[start]
        skipped += _whole(capture, "core:header_bytes") or 0
        offset = skipped + (start - origin) * width
        count = int(min(end - start, (size - offset) // width))
        if count <= 0:
            return
        claimed = _whole(capture, "core:global_index")
        index, unknown = stream_index.place(
            start if claimed is None and start == origin else claimed, count
        )
        after_gap = unknown or capture.get(AFTER_GAP) is True
        yield Segment(offset, count, index, after_gap, _number(capture, HOST_TIME))


def _check_version(header: dict[str, Any]) -> None:
    declared = header.get("core:extensions")
    for entry in declared if isinstance(declared, list) else []:
        if isinstance(entry, dict) and entry.get("name") == EXTENSION["name"]:
            version = str(entry.get("version"))
            if version.split(".")[0] != str(EXTENSION["version"]).split(".")[0]:
                raise InputError(f"its jpve extension has version {version:.20}; update sdr-jpve")


def _compare(path: Path, metadata: dict[str, Any], config: Config) -> None:
    """Warn of what would otherwise show only as a replay without frames."""
    recorded = metadata["global"].get(CONFIG)
    waveform = recorded.get("waveform") if isinstance(recorded, dict) else None
    if isinstance(waveform, dict):
        for key, value in config.waveform.model_dump(mode="json").items():
            if (then := waveform.get(key, value)) != value:
                _log.warning("%s: made with waveform.%s = %.40r, not %r", path, key, then, value)


def _number(table: dict[str, Any], key: str) -> float | None:
    """A finite number, even if it was written as text. None if the key is absent."""
    value = table.get(key)
    if value is None or value == "":
        return None
    try:
        if not isinstance(value, bool) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{key} = {value!r:.40} is not a number")


def _whole(table: dict[str, Any], key: str) -> int | None:
    number = _number(table, key)
    if number is None:
        return None
    if number < 0 or not number.is_integer():
        raise InputError(f"{key} = {table[key]!r:.40} is not a count")
    # Past 2^53 the float has lost digits.
    return int(table[key]) if str(table[key]).isdecimal() else int(number)
