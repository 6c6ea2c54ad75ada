"""SigMF metadata, read leniently: only what decides the samples has to be right."""

import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import Any

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.text import detect_encoding, explain_syntax
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio import file_names
from sdr_jpve.radio.file_names import DATA, META, companion, extension
from sdr_jpve.radio.readers.contents import Contents, Hints, Segment, interleaved, reading
from sdr_jpve.radio.readers.recorded_config import changed_since
from sdr_jpve.radio.readers.streams import Opened, decompressed, open_bytes
from sdr_jpve.radio.sample_types import SampleType
from sdr_jpve.radio.sigmf_writing import AFTER_GAP, CONFIG, EXTENSION, HOST_TIME, PAIR_EXTENSIONS

MAX_METADATA_BYTES = 1 << 29

_log = logging.getLogger(__name__)


class Metadata:
    """The `header`, which SigMF calls global, and the captures."""

    def __init__(self, file: Opened) -> None:
        file = decompressed(file)
        if (file.size or 0) > MAX_METADATA_BYTES:
            raise InputError(f"the metadata is over the limit of {MAX_METADATA_BYTES:,} bytes")
        data = file.read_at(0, file.size or 0)
        text = data.decode(detect_encoding(data), errors="replace").rstrip("\0\x1a")
        try:
            parsed = json.loads(text, strict=False)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"the metadata is not valid JSON: {explain_syntax(text, error)}"
            ) from None
        if not isinstance(parsed, dict) or not isinstance(parsed.get("global"), dict):
            raise InputError('not SigMF metadata: it has no "global" object')
        captures = parsed.get("captures") or []
        captures = [captures] if isinstance(captures, dict) else captures
        if not isinstance(captures, list) or not all(isinstance(each, dict) for each in captures):
            raise InputError('"captures" is not a list of objects')
        self.header: dict[str, Any] = parsed["global"]
        self._captures: list[dict[str, Any]] = captures

    @property
    def rate_hz(self) -> float | None:
        return _number(self.header, "core:sample_rate") or None

    @property
    def first_centre_hz(self) -> float | None:
        """Some writers put it into the header."""
        return next(filter(None, map(_centre_hz, [*self._captures[:1], self.header])), None)

    @property
    def skips_header(self) -> bool:
        """Whether it says where the samples start within a file of another format."""
        return any(_whole(capture, "core:header_bytes") for capture in self._captures[:1])

    def contents(self, data: Opened, hints: Hints) -> Contents:
        """The samples in the dataset."""
        if data.size is None:
            raise InputError("SigMF samples cannot be read from a pipe; save them to a file")
        header = self.header
        _check_version(header)
        sample_type = _sample_type(
            data.path, header, file_names.type_of_format(hints.sample_format)
        )
        channels = _whole(header, "core:num_channels") or 1
        size = data.size - (_whole(header, "core:trailing_bytes") or 0)
        segments = list(_segments(header, self._captures, size, channels * sample_type.size))
        # Ours may have been stopped before the first sample, and still has to replay.
        if not segments and CONFIG not in header:
            raise InputError("holds no samples")
        return interleaved(
            data, sample_type, segments, self.rate_hz, self.first_centre_hz, channels
        )

    def compare(self, path: Path, config: Config) -> None:
        """Warn of what would otherwise show only as a replay without frames, or without fixes."""
        recorded = self.header.get(CONFIG)
        for key, then, now in changed_since(recorded, config) if isinstance(recorded, dict) else ():
            _log.warning("%s: made with %s = %.80r, not %r", path, key, then, now)


def describing(path: Path) -> Path | None:
    """The metadata that a path is, or that lies beside it and describes it."""
    if extension(path) == META:
        return path
    is_stem = extension(path) in PAIR_EXTENSIONS and not path.exists()
    for meta in _metadata_names(path):
        if meta.is_file() and (is_stem or path in datasets_of(meta)):
            return meta
    return None


def dataset_of(meta: Path) -> Path:
    """The file that holds the samples for this metadata."""
    found = datasets_of(meta)
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"its samples could be any of {names:.200}; give that file instead")
    if not found or not found[0].is_file():
        raise InputError(f"its samples, {(found or [companion(meta, DATA)])[0].name}, are missing")
    return found[0]


def datasets_of(meta: Path) -> list[Path]:
    """NAME.sigmf-data, or else what `core:dataset` names, or else any recordings called NAME."""
    if (usual := companion(meta, DATA)).exists():
        return [usual]
    with suppress(InputError), reading(meta), ExitStack() as files:
        named = Metadata(open_bytes([meta], files)).header.get("core:dataset")
        if isinstance(named, str):
            # Only ever a file beside the metadata, whichever system's separators the name has.
            return [meta.parent / PureWindowsPath(named).name]
    if (whole_name := meta.parent / file_names.stem(meta)).is_file():
        return [whole_name]
    others = (META, *file_names.TEXTS, *file_names.ARCHIVES)
    return [path for path in file_names.namesakes(meta) if extension(path) not in others]


def _metadata_names(path: Path) -> Iterator[Path]:
    """Where a file's metadata may be, the likeliest first. It may be compressed."""
    yield Path(f"{path}{META}")
    yield path.parent / f"{file_names.stem(path)}{META}"
    yield from (other for other in file_names.namesakes(path) if extension(other) == META)
    yield path.parent / f"{path.stem}{META}"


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


def _segments(
    header: dict[str, Any], captures: list[dict[str, Any]], size: int, width: int
) -> Iterator[Segment]:
    """The captures that hold samples, in a dataset of `size` bytes with `width` to an instant."""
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
    starts, skipped, centre_hz = sorted(by_start), 0, None
    for start, end in zip(starts, [*starts[1:], math.inf], strict=True):
        capture = by_start[start]
        skipped += _whole(capture, "core:header_bytes") or 0
        offset = skipped + (start - origin) * width
        count = int(min(end - start, (size - offset) // width))
        if count <= 0:
            return
        index = _whole(capture, "core:global_index")
        centre_hz = _centre_hz(capture) or centre_hz
        yield Segment(
            offset,
            count,
            start if index is None and start == origin else index,
            capture.get(AFTER_GAP) is True,
            _number(capture, HOST_TIME),
            centre_hz,
            *_time_ns(capture.get("core:datetime")),
        )


def _centre_hz(table: dict[str, Any]) -> float | None:
    try:
        return _number(table, "core:frequency")
    except InputError as error:
        _log.warning("%s, and is not used; give --centre", error)
        return None


def _time_ns(stated: object) -> tuple[int | None, int]:
    """An ISO 8601 time and the size of its last digit, to a finer step than `datetime` keeps."""
    whole, digits, zone = re.findall(r"^([^.,]*)[.,]?(\d*)(.*)", str(stated), re.DOTALL)[0]
    try:
        time = datetime.fromisoformat((whole + zone).strip().upper())
    except ValueError:
        return None, 1
    seconds = round(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
    return seconds * 10**9 + int(digits[:9].ljust(9, "0")), 10 ** (9 - len(digits[:9]))


def _check_version(header: dict[str, Any]) -> None:
    declared = header.get("core:extensions")
    for entry in declared if isinstance(declared, list) else []:
        if isinstance(entry, dict) and entry.get("name") == EXTENSION["name"]:
            version = str(entry.get("version"))
            if version.split(".")[0] != str(EXTENSION["version"]).split(".")[0]:
                raise InputError(f"its jpve extension has version {version:.20}; update sdr-jpve")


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
