"""Writers of fixes and measurements, chosen by the target's name. `readers` reads them back."""

import contextlib
import math
from pathlib import Path
from typing import Generic, Self

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import Fix, Measurement
from sdr_jpve.output.destinations import Destination, File, Publisher, StandardOutput
from sdr_jpve.output.formats import Csv, Format, JsonLines, Record
from sdr_jpve.output.schema import fix_object, measurement_object

_PUBLISH = "zmq-pub:"
_JSON_LINES = (".jsonl", ".json")
_EXPORTS = (".geojson", ".gpx", ".nmea")


class Writer(Generic[Record]):
    """Writes each record at once.

    Use it in a `with` block: an error before the first record then leaves the target as it was.
    """

    def __init__(self, target: str, document: Format[Record]) -> None:
        self._document = document
        self._started = self._closed = False
        self._destination: Destination
        if target == "-":
            self._destination = StandardOutput()
        elif target.startswith(_PUBLISH):
            self._destination = Publisher(target.removeprefix(_PUBLISH))
        else:
            self._destination = File(Path(target), document.tail)

    def write(self, record: Record) -> None:
        """Write one record. Raises `DeviceError` on a full disk or a closed pipe."""
        self._start()
        self._destination.write(self._document.encode(record))

    def close(self) -> None:
        """Finish the document, even one with no records. Safe to repeat."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            if error_type is None:
                self._start()
        finally:
            self._destination.close()

    def _start(self) -> None:
        if not self._started:
            self._started = True
            self._destination.write(self._document.head)


FixWriter = Writer[Fix]
MeasurementWriter = Writer[Measurement]


def open_fix_writer(target: str, config: Config) -> FixWriter:
    """Write fixes to `-` (standard output), `zmq-pub:ENDPOINT`, or a file.

    The extension picks a file's format: .jsonl or .json, .csv, .geojson, .gpx or .nmea.
    """
    extension = _extension(target, (*_JSON_LINES, ".csv", *_EXPORTS))
    if extension == ".csv":
        return Writer(target, Csv(config))
    if extension in _EXPORTS:
        if config.geodetic is None:
            raise InputError(
                f"{target}: {extension} needs a [geodetic] table in the configuration, "
                "with the latitude_deg and longitude_deg of the site's origin"
            )
        from sdr_jpve.output.geodetic import GeoJson, Gpx, Nmea

        exports: dict[str, type[GeoJson | Gpx | Nmea]]
        exports = {".geojson": GeoJson, ".gpx": Gpx, ".nmea": Nmea}
        return Writer(target, exports[extension](config, config.geodetic))
    return Writer(target, JsonLines(config, fix_object, _repeat_s(target)))


def open_measurement_writer(target: str, config: Config) -> MeasurementWriter:
    """Write measurements as JSON Lines to `-`, `zmq-pub:ENDPOINT`, or a .jsonl or .json file."""
    _extension(target, _JSON_LINES)
    return Writer(target, JsonLines(config, measurement_object, _repeat_s(target)))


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
