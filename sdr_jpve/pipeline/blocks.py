"""A source's blocks on their way to another thread."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdr_jpve.model.records import IqBlock
from sdr_jpve.pipeline.handover import Handover

# A source that can wait only needs to be read a little ahead; a radio gets a third of a second.
_READ_AHEAD_SAMPLES = 1 << 21
_BACKLOG_SAMPLES = 10 << 20
_BATCH_SAMPLES = 1 << 18


class BlockQueue(Handover[Any]):
    """A bounded queue of blocks. When it is full, a source waits if it can, or loses blocks.

    Items of any other type may be put between the blocks, and always find room.
    """

    def __init__(self, can_wait: bool) -> None:
        super().__init__(_READ_AHEAD_SAMPLES if can_wait else _BACKLOG_SAMPLES, _samples_in)
        self._can_wait, self._lost_gap = can_wait, False
        self.dropped_blocks = 0

    def put_block(self, block: IqBlock) -> None:
        """Queue a block. If a block with `after_gap` is dropped, the next one inherits the flag."""
        if self._lost_gap:
            block = replace(block, after_gap=True)
        queued = self.put([block], wait=self._can_wait)
        self.dropped_blocks += not queued
        self._lost_gap = block.after_gap and not queued

    def joined_batches(self) -> Iterator[tuple[list[IqBlock], list[Any]]]:
        """Each batch's blocks, with consecutive ones joined, and its notes."""
        for batch in self.batches(_BATCH_SAMPLES):
            blocks = [item for item in batch if isinstance(item, IqBlock)]
            yield list(_joined(blocks)), [item for item in batch if not isinstance(item, IqBlock)]


def _samples_in(item: object) -> int:
    return len(item.samples) if isinstance(item, IqBlock) else 0


def _joined(blocks: list[IqBlock]) -> Iterator[IqBlock]:
    runs: list[list[IqBlock]] = []
    for block in blocks:
        if not runs or block.after_gap or block.start_index != runs[-1][-1].end_index:
            runs.append([])
        runs[-1].append(block)
    for first, *rest in runs:
        pieces = [block.samples for block in (first, *rest)]
        yield replace(first, samples=np.concatenate(pieces)) if rest else first
