"""Stream indexes: following a sender's count, and filling idle time."""

from collections.abc import Iterator

import numpy as np

from sdr_jpve.model.records import IqBlock

# Beyond this, times computed from an index would lose the fraction of a sample.
MAX_INDEX = 1 << 44


class StreamIndex:
    """Turns the sample indexes that a file or a sender states into ones that only increase."""

    def __init__(self) -> None:
        self.end_index = 0
        self._started = False
        # From a stated index to ours; None after samples whose place is unknown.
        self._shift: int | None = 0

    def place(self, claimed: int | None, count: int) -> tuple[int, bool]:
        """Where `count` samples start, and whether a gap of unknown length comes before them."""
        start = None if claimed is None or self._shift is None else claimed + self._shift
        unknown = False
        if start is None or not self.end_index <= start <= max(MAX_INDEX, self.end_index):
            start, unknown = self.end_index, self._started
            self._shift = None if claimed is None else start - claimed
        self.end_index, self._started = start + count, True
        return start, unknown

    def forget(self) -> None:
        """Take the next stated index as a new origin."""
        self._shift = None


def gapless(block: IqBlock, from_index: int, max_samples: int) -> Iterator[IqBlock]:
    """Zeros from `from_index` up to the block, then its samples, in pieces of bounded size."""
    if block.start_index > from_index:
        zeros = np.zeros(max_samples, np.complex64)
        for index in range(from_index, block.start_index, max_samples):
            yield IqBlock(zeros[: block.start_index - index], index)
    start = max(from_index, block.start_index)
    for offset in range(0, len(block.samples), max_samples):
        yield IqBlock(block.samples[offset : offset + max_samples], start + offset)
