"""Writing a SigMF pair that replays at whatever moment the writing stops."""

import math
from collections import deque
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError, writing
from sdr_jpve.model.records import IqBlock
from sdr_jpve.model.version import __version__
from sdr_jpve.radio.file_names import DATA, META, companion, extension
from sdr_jpve.radio.growing_json import GrowingJson
from sdr_jpve.radio.sample_file import SampleFile, make_way
from sdr_jpve.radio.sample_types import CF32

# Our extension, described in docs/recordings.md.
EXTENSION = {"name": "jpve", "version": "1.0.0", "optional": True}
CONFIG, VERSION = "jpve:config", "jpve:version"
AFTER_GAP, HOST_TIME = "jpve:after_gap", "jpve:host_time_s"

PAIR_EXTENSIONS = (META, DATA, ".sigmf", "")
_REMEMBERED_SEGMENTS = 1024


class Recorder:
    """A sink that writes SigMF `cf32_le`, with a capture segment after every gap.

    `path` is either file of the pair, or their common stem. Replay gives the same samples, indexes
    and `after_gap`, and the `host_time_s` of each segment's first block.
    """

    def __init__(self, path: str | PathLike[str], config: Config, overwrite: bool = False) -> None:
        path = Path(path)
        with writing(path, DeviceError):
            if extension(path) not in PAIR_EXTENSIONS or path.is_dir():
                raise InputError(f"{path}: a recording is SigMF, so name it NAME{META}")
            self.path, data_path = companion(path, META), companion(path, DATA)
        make_way(self.path, data_path, overwrite=overwrite)
        self._tuned_hz = config.radio.tuned_hz
        self._segments: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_SEGMENTS)
        self._end_index: int | None = None  # None when the next samples start a segment
        self._after_gap = False
        self._annotated = 0
        self._data = SampleFile(data_path, CF32)
        try:
            with writing(self.path, DeviceError):
                header = {"global": _header(config)}
                self._metadata = GrowingJson(self.path, header, ("captures", "annotations"))
        except BaseException:
            self._data.close()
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
        self._data.append(block.samples)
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
        with writing(self.path, DeviceError):
            self._metadata.append(
                "annotations", entry | ({"core:comment": comment} if comment else {})
            )
        self._annotated = start

    def close(self) -> None:
        """Finish the pair. Safe to repeat."""
        with writing(self.path, DeviceError):
            self._metadata.close()
        self._data.close()

    def _declare_segment(self, block: IqBlock) -> None:
        capture: dict[str, Any] = {
            "core:sample_start": self._data.count,
            "core:global_index": int(block.start_index),
            "core:frequency": self._tuned_hz,
        }
        if not self._segments:
            capture["core:datetime"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if self._after_gap:
            capture[AFTER_GAP] = True
        if block.host_time_s is not None and math.isfinite(block.host_time_s):
            capture[HOST_TIME] = float(block.host_time_s)
        with writing(self.path, DeviceError):
            self._metadata.append("captures", capture)
        self._segments.append((int(block.start_index), self._data.count))

    def _file_index(self, index: int) -> int | None:
        """The first recorded sample at or after a stream index; None if that is forgotten."""
        end = self._data.count
        for stream_start, file_start in reversed(self._segments):
            if index >= stream_start:
                return min(file_start + int(index) - stream_start, end)
            end = file_start
        return None if end else 0


def _header(config: Config) -> dict[str, Any]:
    return {
        "core:datatype": "cf32_le",
        "core:sample_rate": config.radio.sample_rate_hz,
        "core:version": "1.2.0",
        "core:recorder": f"sdr-jpve {__version__}",
        "core:extensions": [EXTENSION],
        VERSION: __version__,
        CONFIG: config.model_dump(mode="json"),
    }
