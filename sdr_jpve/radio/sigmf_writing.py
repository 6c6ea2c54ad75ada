"""Writing a SigMF pair that replays at whatever moment the writing stops."""

import logging
import math
import time
from collections import deque
from contextlib import closing
from datetime import UTC, datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError, writing
from sdr_jpve.model.files import refuse_to_replace
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.model.version import __version__
from sdr_jpve.radio.file_names import (
    DATA,
    META,
    STANDARD_STREAM,
    companion,
    extension,
    uncompressed,
)
from sdr_jpve.radio.growing_json import GrowingJson
from sdr_jpve.radio.sample_file import SampleFile
from sdr_jpve.radio.sample_types import SampleType

# Our extension, described in docs/recordings.md.
EXTENSION = {"name": "jpve", "version": "1.0.0", "optional": True}
CONFIG, VERSION = "jpve:config", "jpve:version"
AFTER_GAP, HOST_TIME = "jpve:after_gap", "jpve:host_time_s"

PAIR_EXTENSIONS = (META, DATA, ".sigmf", "")
_REMEMBERED_SEGMENTS = 1024
_FORMATS = ("cf32", "ci16")
_FAINT_PEAK = 2.0**-10  # 32 steps of 16 bits

_log = logging.getLogger(__name__)


class Recorder:
    """A sink that writes SigMF, with a capture segment after every gap.

    `path` is either file of the pair, or their common stem. Replay gives the same samples, indexes
    and `after_gap`, and the `host_time_s` of each segment's first block. `sample_format` is
    `cf32`, or `ci16`, whose full scale is 1, as a radio's is. It may also be given as the third
    argument. An earlier recording needs `overwrite=True`, and stays until the first samples come.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        config: Config,
        overwrite: bool | str = False,
        *,
        sample_format: str = "cf32",
    ) -> None:
        path = Path(path)
        if isinstance(overwrite, str):
            sample_format, overwrite = overwrite, False
        if sample_format not in _FORMATS:
            raise InputError(f"a recording is {' or '.join(_FORMATS)}, not {sample_format!r:.40}")
        with writing(path, DeviceError):
            is_plain = uncompressed(path) == path != STANDARD_STREAM and not path.is_dir()
            if extension(path) not in PAIR_EXTENSIONS or not is_plain:
                raise InputError(f"{path}: a recording is SigMF, so name it NAME{META}")
            self.path, data_path = companion(path, META), companion(path, DATA)
            refuse_to_replace(self.path, overwrite)
            is_new = not (self.path.exists() or data_path.is_file())
        self._radio, self._header = config.radio, _header(config, sample_format)
        self._opened_s = time.monotonic()
        self._segments: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_SEGMENTS)
        self._end_index: int | None = None  # None when the next samples start a segment
        self._after_gap = False
        self._annotated = 0
        self._integers, self._peak = sample_format == "ci16", 0.0
        self.clipped_samples = 0
        self._metadata: GrowingJson | None = None
        # The claim on the samples stands for the pair, whose metadata is replaced as it grows.
        self._data = SampleFile(data_path, SampleType.named(sample_format), overwrite)
        if is_new:
            try:
                self._start_pair()
            except BaseException:
                self._data.close()
                if data_path.is_file():
                    data_path.unlink()
                raise

    def write(self, block: IqBlock) -> None:
        """Add a block. Raises `DeviceError` on a full disk, and what came before is kept."""
        self._after_gap |= block.after_gap
        if not len(block.samples):
            return
        # The segment is declared first, so that no samples are ever on disk without their gap.
        if self._after_gap or block.start_index != self._end_index:
            self._declare_segment(block)
        self._data.append(
            self._fit_for_integers(block.samples) if self._integers else block.samples
        )
        self._end_index, self._after_gap = block.end_index, False

    def start_segment(self) -> None:
        """Make the next block start a capture segment, even if no gap comes before it."""
        self._end_index = None

    def annotate(self, start_index: int, count: int, label: str, comment: str = "") -> None:
        """Mark whatever was recorded of `count` samples from the stream's `start_index`.

        SigMF keeps annotations in order, so one that starts before the last is left out.
        """
        start, end = self._file_index(start_index), self._file_index(start_index + count)
        if start is None or end is None or not self._annotated <= start < end:
            return
        entry = {"core:sample_start": start, "core:sample_count": end - start, "core:label": label}
        self._append("annotations", entry | ({"core:comment": comment} if comment else {}))
        self._annotated = start

    def close(self) -> None:
        """Finish the pair. Safe to repeat."""
        with closing(self._data), writing(self.path, DeviceError):
            if self._metadata:
                self._metadata.close()
        peak, self._peak = self._peak, 0.0
        if 0 < peak < _FAINT_PEAK or peak > 1:
            _log.warning(
                f"{self.path}: the samples peak at {peak:.2g} of full scale, which 16 bits do not "
                "hold well: change the gain, or record as cf32"
            )

    def _start_pair(self) -> GrowingJson:
        self._data.start()
        with writing(self.path, DeviceError):
            lists = "captures", "annotations"
            self._metadata = GrowingJson(self.path, {"global": self._header}, lists)
        return self._metadata

    def _append(self, name: str, entry: dict[str, Any]) -> None:
        metadata = self._metadata or self._start_pair()
        with writing(self.path, DeviceError):
            metadata.append(name, entry)

    def _fit_for_integers(self, samples: Complexes) -> Complexes:
        """Note their level and any clipping. Damaged samples become silence."""
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        peak = float(max(parts.max(), -parts.min()))
        if not math.isfinite(peak):
            return self._fit_for_integers(
                np.nan_to_num(parts, posinf=0, neginf=0).view(np.complex64)
            )
        if peak > 1:
            self.clipped_samples += int((abs(parts) > 1).reshape(-1, 2).any(1).sum())
        self._peak = max(self._peak, peak)
        return parts.view(np.complex64)

    def _declare_segment(self, block: IqBlock) -> None:
        capture: dict[str, Any] = {
            "core:sample_start": self._data.count,
            "core:global_index": int(block.start_index),
            "core:frequency": self._radio.tuned_hz,
        }
        if not self._segments:
            capture["core:datetime"] = self._time_of(block).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if self._after_gap:
            capture[AFTER_GAP] = True
        if block.host_time_s is not None and math.isfinite(block.host_time_s):
            capture[HOST_TIME] = float(block.host_time_s)
        self._append("captures", capture)
        self._segments.append((int(block.start_index), self._data.count))

    def _time_of(self, block: IqBlock) -> datetime:
        """When a block's first sample came: by a radio's stamp, or else its length ago."""
        now_s, stamp_s = time.monotonic(), block.host_time_s
        age_s = len(block.samples) / self._radio.sample_rate_hz
        # A replayed block has the stamp of another run, whose clock may have had any origin.
        if stamp_s is not None and self._opened_s - age_s <= stamp_s <= now_s:
            age_s = now_s - stamp_s
        return datetime.now(UTC) - timedelta(seconds=age_s)

    def _file_index(self, index: int) -> int | None:
        """The first recorded sample at or after a stream index; None if that is forgotten."""
        end = self._data.count
        for stream_start, file_start in reversed(self._segments):
            if index >= stream_start:
                return min(file_start + int(index) - stream_start, end)
            end = file_start
        return None if end else 0


def _header(config: Config, sample_format: str) -> dict[str, Any]:
    return {
        "core:datatype": f"{sample_format}_le",
        "core:sample_rate": config.radio.sample_rate_hz,
        "core:version": "1.2.0",
        "core:recorder": f"sdr-jpve {__version__}",
        "core:extensions": [EXTENSION],
        VERSION: __version__,
        CONFIG: config.model_dump(mode="json"),
    }
