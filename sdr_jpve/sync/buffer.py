"""A sliding stretch of the stream, addressed by sample index."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes


class SampleBuffer:
    """The `samples` from `start` to `end`, in storage that is reused as the stream moves on."""

    def __init__(self) -> None:
        self._storage = np.empty(0, np.complex64)
        self.restart(0)

    @property
    def end(self) -> int:
        """The index after the last sample."""
        return self.start + len(self.samples)

    def restart(self, index: int) -> None:
        """Forget everything; the next sample has this index."""
        self.start, self.samples = index, self._storage[:0]
        self._free: int | None = 0  # where `samples` ends in the storage; None if it is borrowed

    def append(self, samples: Complexes) -> None:
        """Copy in the samples that follow `end`, and any that were borrowed."""
        held, size = len(self.samples), len(self.samples) + len(samples)
        if self._free is None or self._free + len(samples) > len(self._storage):
            if 3 * size > 2 * len(self._storage):
                self._storage = np.empty(2 * size, np.complex64)
            self._storage[:held], self._free = self.samples, held
        self._storage[self._free : self._free + len(samples)] = samples
        self._free += len(samples)
        self.samples = self._storage[self._free - size : self._free]

    def borrow(self, samples: Complexes) -> None:
        """Use a longer array that also begins at `start`, without a copy, until the next append."""
        self.samples, self._free = samples, None

    def discard_before(self, index: int) -> None:
        """Release the samples that precede `index`."""
        dropped = min(max(index, self.start), self.end) - self.start
        self.start += dropped
        self.samples = self.samples[dropped:]
