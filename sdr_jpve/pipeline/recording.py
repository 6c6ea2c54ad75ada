"""The recorder's thread, which waits for nothing but the disk."""

import threading
from collections.abc import Callable

from sdr_jpve.model.records import IqBlock
from sdr_jpve.pipeline.blocks import BlockQueue
from sdr_jpve.radio.sigmf_writing import Recorder


class Recording:
    """Writes blocks and annotations in the order given. If writing fails, it calls `stop`."""

    def __init__(self, recorder: Recorder, can_wait: bool, stop: Callable[[], None]) -> None:
        self._recorder, self._stop = recorder, stop
        self._queue = BlockQueue(can_wait)
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._write_all, name="recorder", daemon=True)
        self._thread.start()

    @property
    def faults(self) -> dict[str, int]:
        """Counts of what the recording lacks, by name."""
        return {
            "blocks not recorded": self._queue.dropped_blocks,
            "samples clipped in the recording": self._recorder.clipped_samples,
        }

    def write(self, block: IqBlock) -> None:
        """As `Recorder.write`."""
        self._queue.put_block(block)

    def annotate(self, start_index: int, count: int, label: str) -> None:
        """As `Recorder.annotate`."""
        self._queue.put([(start_index, count, label)], wait=False)

    def finish(self) -> None:
        """Wait until all is written, and raise whatever kept it from that."""
        self._queue.finish()
        self._thread.join()
        if self._error:
            raise self._error

    def _write_all(self) -> None:
        try:
            for blocks, annotations in self._queue.joined_batches():
                for block in blocks:
                    self._recorder.write(block)
                for annotation in annotations:
                    self._recorder.annotate(*annotation)
        except BaseException as error:
            self._error = error
            self._queue.abandon()
            self._stop()
