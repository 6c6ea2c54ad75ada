"""An analyser's files as a source of grids."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.text import detect_encoding, read_text
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.radio.file_names import GENERAL, TEXTS, extension
from sdr_jpve.radio.readers.analyser.csv_export import is_csv_export, read_csv_export
from sdr_jpve.radio.readers.analyser.file_order import form_of, in_order
from sdr_jpve.radio.readers.analyser.frequencies import describe, on_subcarriers
from sdr_jpve.radio.readers.analyser.touchstone import (
    has_option_line,
    has_touchstone_name,
    read_touchstone,
)
from sdr_jpve.radio.readers.analyser.traces import PLAIN, Traces, choose_trace
from sdr_jpve.radio.readers.contents import reading
from sdr_jpve.radio.readers.folders import list_files, list_recordings
from sdr_jpve.radio.readers.text_columns import is_text

_MAX_BYTES, _HEAD_BYTES = 1 << 28, 1 << 15
_TEXT_SUFFIXES = (*TEXTS, ".dat", ".asc", ".prn")

_log = logging.getLogger(__name__)


class SweepFiles:
    """A (K, patterns) grid for each `ris.patterns` files in turn. `parameter` is like `S21`.

    Each of the `groups`, such as a folder's files, is put in order by its names.
    """

    def __init__(self, groups: list[list[Path]], config: Config, parameter: str | None) -> None:
        patterns, first = config.num_patterns, groups[0][0]
        found = f"{first.parent}: {sum(map(len, groups))} files of an analyser"
        if not config.stepped:
            raise InputError(
                f'{found}, which need ris.switching = "frame", the number of files in one sweep as '
                "ris.patterns, and their patterns in ris.codebook"
            )
        ordered = (in_order(group, patterns) if len(group) > 1 else group for group in groups)
        self._config, self._paths = config, [path for group in ordered for path in group]
        self.total_grids, spare = divmod(len(self._paths), patterns)
        if spare:
            raise InputError(f"{found}, not a multiple of ris.patterns = {patterns}")
        first = self._paths[0]
        traces = self._read(first)
        self._frequencies_hz = traces.frequencies_hz
        with reading(first):
            self._parameter, remark = choose_trace(traces, parameter)
        if remark:
            _log.warning("%s: %s", first, remark)

    def grids(self) -> Iterator[PilotGrid]:
        config = self._config
        for first in range(0, len(self._paths), config.num_patterns):
            paths = self._paths[first : first + config.num_patterns]
            traces = np.column_stack([self._trace(path) for path in paths])
            with reading(paths[0]):
                values = on_subcarriers(self._frequencies_hz, traces, config)
            values[:, _stale(traces, paths)] = np.nan
            yield PilotGrid(values, time_s=first * config.waveform.frame_period_s, frame=first)

    def close(self) -> None:
        """No file is held open."""

    def _read(self, path: Path) -> Traces:
        text = read_text(path, _MAX_BYTES).translate(PLAIN)
        with reading(path), np.errstate(all="ignore"):
            if has_touchstone_name(path) or has_option_line(text[:_HEAD_BYTES]):
                traces = read_touchstone(text, path.suffix)
            else:
                traces = read_csv_export(text, self._config.radio.carrier_hz)
            if not np.isfinite(traces.frequencies_hz).all():
                raise InputError("holds frequencies that are not finite")
        return traces

    def _trace(self, path: Path) -> Complexes:
        (own_hz, by_name), first_hz = self._read(path), self._frequencies_hz
        first, shared = self._paths[0].name, min(len(own_hz), len(first_hz))
        agree = np.allclose(own_hz[:shared], first_hz[:shared], rtol=1e-9, atol=0)
        if not agree or len(own_hz) != len(first_hz):
            cause = "the shorter one may be cut short" if agree else "all need the same frequencies"
            raise InputError(
                f"{path}: has {describe(own_hz)}, but {first} has {describe(first_hz)}; {cause}"
            )
        if self._parameter not in by_name:
            raise InputError(f"{path}: has no {self._parameter}, which {first} has")
        if not np.isfinite(by_name[self._parameter]).all():
            raise InputError(f"{path}: holds values that are not finite")
        return by_name[self._parameter]


def sweep_files(paths: list[Path], config: Config) -> list[Path]:
    """An analyser's files among those that one name stands for; none if they are recordings.

    A folder stands for the files in it. Text is told from text IQ by its column of frequencies.
    """
    if len(paths) != 1 or not paths[0].is_dir():
        found = _of_an_analyser(paths, config)
        if 2 * len(found) > len(paths):
            return found
        return [file for path in paths if path.is_dir() for file in sweep_files([path], config)]
    found = _of_an_analyser(list_files(paths[0]), config)
    # A cable's or an antenna's file may lie among recordings.
    is_sweep = config.stepped and 2 * len(found) > config.num_patterns
    recordings = set(list_recordings(paths[0])).difference(found)
    has_samples = any(extension(path) not in GENERAL for path in recordings)
    return found if is_sweep or not (has_samples or len(recordings) > len(found)) else []


def _of_an_analyser(paths: list[Path], config: Config) -> list[Path]:
    touchstone = [path for path in paths if has_touchstone_name(path)]
    saved_twice = {path.with_suffix("") for path in touchstone}
    texts = [
        path
        for path in paths
        if path.suffix.lower() in _TEXT_SUFFIXES and path.with_suffix("") not in saved_twice
    ]
    # If one file is a sweep, so are all with similar names. A damaged one is then reported instead
    # of skipped.
    forms: set[tuple[str, ...]] = set()
    for path in texts:
        if (form := (path.suffix, *form_of(path))) not in forms and _holds_traces(path, config):
            forms.add(form)
    return touchstone + [path for path in texts if (path.suffix, *form_of(path)) in forms]


def _holds_traces(path: Path, config: Config) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with reading(path), path.open("rb") as file:
        data = file.read(_HEAD_BYTES)
        if not is_text(data):
            return False
        head = data.decode(detect_encoding(data), errors="replace").translate(PLAIN)
        head = "\n".join(head.splitlines())
        return has_option_line(head) or is_csv_export(head, config.radio.carrier_hz)


def _stale(traces: Complexes, paths: list[Path]) -> list[int]:
    """The patterns whose trace (N, G) is the last one's, digit for digit, as noise never allows."""
    stale = (1 + np.flatnonzero((traces[:, 1:] == traces[:, :-1]).all(0))).tolist()
    if 2 * len(stale) > len(paths):
        raise InputError(
            f"{paths[0].parent}: {len(stale)} of the files from {paths[0].name} to "
            f"{paths[-1].name} are identical to the one before; the analyser may be on hold, and "
            "must sweep anew for each pattern"
        )
    for pattern in stale:
        _log.warning("%s: identical to the file before, and left out", paths[pattern])
    return list(stale)
