"""Writers of fixes and measurements, chosen by the target's name. `readers` reads them back."""

import contextlib
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, Self

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import Health
from sdr_jpve.model.records import Fix, Measurement
from sdr_jpve.output.destinations import Destination, File, Publisher, StandardOutput
from sdr_jpve.output.formats import Csv, Format, JsonLines, Record
from sdr_jpve.output.schema import fix_object, measurement_object
from sdr_jpve.output.tum import Tum

_PUBLISH = "zmq-pub:"
_JSON_LINES = (".jsonl", ".json")
_EXPORTS = (".geojson", ".gpx", ".nmea")
FIX_EXTENSIONS = (*_JSON_LINES, ".csv", ".tum", *_EXPORTS)

_log = logging.getLogger(__name__)


class Writer(Generic[Record]):
    """Writes each record at once, to every target in that target's format.

    Use it in a `with` block: an error before the first record then leaves the targets as they were.
    """

    def __init__(self, documents: Mapping[str, Format[Record]]) -> None:
        self._outputs: list[tuple[Destination, Format[Record]]] = []
        self._started = False
        with contextlib.ExitStack() as opened:
            for target, document in documents.items():
                destination = _open_destination(target, document.tail)
                opened.callback(destination.close)
                self._outputs.append((destination, document))
            self._opened = opened.pop_all()

    def write(self, record: Record) -> None:
        """Write one record. Raises `DeviceError` on a full disk or a closed pipe."""
        self._start()
        for destination, document in self._outputs:
            destination.write(document.encode(record))

    def keep_earlier(self) -> None:
        """There was no input at all: let files keep their earlier results, and say so."""
        for output in self._outputs.copy():
            if isinstance(file := output[0], File) and file.claim.holds_earlier:
                self._outputs.remove(output)
                _log.warning("%s is unchanged, since there was no input", file.claim.path)

    def close(self) -> None:
        """Finish the documents, even with no records. Safe to repeat."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._opened:
            if error_type is None:
                self._start()
            self._started = True

    def _start(self) -> None:
        if not self._started:
            self._started = True
            for destination, document in self._outputs:
                destination.write(document.head)


FixWriter = Writer[Fix]
MeasurementWriter = Writer[Measurement]


def open_fix_writer(targets: str | Sequence[str], config: Config) -> FixWriter:
    """Write fixes to each of the targets: `-` (standard output), `zmq-pub:ENDPOINT`, or a file.

    The extension picks a file's format: .jsonl or .json, .csv, .tum, .geojson, .gpx or .nmea.
    """
    return Writer({target: _fix_format(target, config) for target in _listed(targets)})


def open_measurement_writer(targets: str | Sequence[str], config: Config) -> MeasurementWriter:
    """Write measurements as JSON Lines to `-`, `zmq-pub:ENDPOINT`, or .jsonl or .json files."""
    documents: dict[str, Format[Measurement]] = {}
    for target in _listed(targets):
        _extension(target, _JSON_LINES)
        documents[target] = JsonLines(config, measurement_object, _repeat_s(target))
    return Writer(documents)


def spare_unless_received(health: Health, *writers: Writer[Any] | None) -> None:
    """Keep the files' earlier results if the run received neither samples nor grids."""
    if not health.samples and not health.frames:
        for writer in filter(None, writers):
            writer.keep_earlier()


def _listed(targets: str | Sequence[str]) -> Sequence[str]:
    return [targets] if isinstance(targets, str) else targets


def _open_destination(target: str, tail: str) -> Destination:
    if target == "-":
        return StandardOutput()
    if target.startswith(_PUBLISH):
        return Publisher(target.removeprefix(_PUBLISH))
    return File(Path(target), tail)


def _fix_format(target: str, config: Config) -> Format[Fix]:
    extension = _extension(target, FIX_EXTENSIONS)
    if extension == ".csv":
        return Csv(config)
    if extension == ".tum":
        return Tum(config)
    if extension in _EXPORTS:
        if config.geodetic is None:
            raise InputError(
                f"{target}: {extension} needs a [geodetic] table in the configuration, "
                "with the latitude_deg and longitude_deg of the site's origin"
            )
        from sdr_jpve.output.geodetic import GeoJson, Gpx, Nmea

        exports: dict[str, type[GeoJson | Gpx | Nmea]]
        exports = {".geojson": GeoJson, ".gpx": Gpx, ".nmea": Nmea}
        return exports[extension](config, config.geodetic)
    return JsonLines(config, fix_object, _repeat_s(target))


def _repeat_s(target: str) -> float:
    # A subscriber may join at any time.
    return 1.0 if target.startswith(_PUBLISH) else math.inf


def _extension(target: str, known: tuple[str, ...]) -> str:
    if target == "-" or target.startswith(_PUBLISH):
        return ".jsonl"
    path = Path(target)
    if path.suffix.lower() in known:
        return path.suffix.lower()
    # Such as /dev/null, or the pipe behind a shell's >(command).
    with contextlib.suppress(OSError):
        if path.is_char_device() or path.is_fifo():
            return ".jsonl"
    raise InputError(
        f"{target}: unknown format; give a file that ends in {', '.join(known)}, "
        f"or - for standard output, or {_PUBLISH}PORT"
    )
