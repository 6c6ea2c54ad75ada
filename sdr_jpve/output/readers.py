"""Saved fixes and measurements, read back one at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.config.tables import validate
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import Fix, Measurement, measurement_size
from sdr_jpve.output.entries import Entries, read_entries
from sdr_jpve.output.schema import FORMAT_VERSION
from sdr_jpve.output.stored import StoredFix, StoredMeasurement

_Record = TypeVar("_Record")


class Records(Generic[_Record]):
    """An iterator over a file's records, which raises `InputError` at a damaged one.

    `config` is the configuration that made them, or None if the first record does not hold it.
    """

    def __init__(self, records: Iterator[tuple[_Record, Config | None]]) -> None:
        first = list(itertools.islice(records, 1))
        self.is_empty = not first
        self.config: Config | None = first[0][1] if first else None
        self._records = (record for record, _ in itertools.chain(first, records))

    def __iter__(self) -> Iterator[_Record]:
        return self

    def __next__(self) -> _Record:
        return next(self._records)


def read_fixes(path: str | PathLike[str]) -> Records[Fix]:
    """The fixes in a JSON Lines or CSV file."""
    entries = read_entries(Path(path))
    return Records(_parsed(entries, lambda *entry: validate(StoredFix, *entry).record()))


def read_measurements(path: str | PathLike[str]) -> Records[Measurement]:
    """The measurements in a JSON Lines file, with the feeds of the configuration before each."""
    entries = read_entries(Path(path))
    found = _parsed(entries, lambda *entry: validate(StoredMeasurement, *entry).record())
    return Records(_with_feeds(found))


def measurements_for(config: Config, saved: Iterable[Measurement]) -> Iterator[Measurement]:
    """The same measurements, up to an `InputError` at one of another number of panels."""
    for measurement in saved:
        if len(measurement.values) != measurement_size(len(config.panels)):
            raise InputError(
                f"the measurement of frame {measurement.frame} is of another number of panels "
                f"than the configuration's {len(config.panels)}"
            )
        yield measurement


def _parsed(
    entries: Entries, parse: Callable[[dict[str, Any], str], _Record]
) -> Iterator[tuple[_Record, Config | None]]:
    """Each record, and the latest configuration: files that were joined hold several."""
    config = None
    for place, data in entries:
        if (version := data.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{place}: format_version is {version!r:.20}, "
                f"and this release reads versions 1 to {FORMAT_VERSION}"
            )
        record = parse(data, place)
        if "configuration" in data:
            if not isinstance(data["configuration"], dict):
                raise InputError(f"{place}: the stored configuration is damaged")
            config = validate(Config, _migrated(data["configuration"]), f"{place}: configuration")
        yield record, config


def _with_feeds(
    found: Iterator[tuple[Measurement, Config | None]],
) -> Iterator[tuple[Measurement, Config | None]]:
    for config, run in itertools.groupby(found, lambda pair: pair[1]):
        sites = Site.of_every_panel(config) if config else ()
        feeds = np.array([site.feed for site in sites])
        for measurement, _ in run:
            fits = sites and len(measurement.values) == measurement_size(len(sites))
            yield replace(measurement, feeds=feeds) if fits else measurement, config


def _migrated(settings: dict[str, Any]) -> dict[str, Any]:
    """Earlier versions stored two defaults that are now found from the signal."""
    keys, version = settings.get("localizer"), settings.get("format_version")
    if version not in (1, 2) or not isinstance(keys, dict):
        return settings
    if keys.get("clock_wander") == 1e-9:
        keys = keys | {"clock_wander": None}
    # A window never used it.
    if version == 1 and keys.get("mode") == "window" and keys.get("acceleration_mps2") == 2.0:
        keys = keys | {"acceleration_mps2": None}
    return settings | {"localizer": keys}
