"""A sliding stretch of the stream, addressed by sample index."""

import numpy as np

from sdr_jpve.model.arrays import Complexes


class SampleBuffer:
    """Samples `start` to `end`, in storage that is reused as the stream moves on."""

    def __init__(self) -> None:
        self._storage = np.empty(0, np.complex64)
        self._offset = 0
        self.start = self.end = 0

    @property
    def samples(self) -> Complexes:
        """A view of everything held, valid until the next `append`."""
        return self._storage[self._offset : self._offset + self.end - self.start]

    def restart(self, index: int) -> None:
        """Forget everything; the next sample has this index."""
        self.start = self.end = index
        self._offset = 0

    def append(self, samples: Complexes) -> None:
        """Add the samples that follow `end`."""
        held = self.samples
        size = len(held) + len(samples)
        if self._offset + size > len(self._storage):
            if 3 * size > 2 * len(self._storage):
                self._storage = np.empty(2 * size, np.complex64)
            self._storage[: len(held)] = held
            self._offset = 0
        self._storage[self._offset + len(held) : self._offset + size] = samples
        self.end += len(samples)

    def discard_before(self, index: int) -> None:
        """Release the samples that precede `index`."""
        dropped = min(max(index, self.start), self.end) - self.start
        self.start += dropped
        self._offset += dropped
