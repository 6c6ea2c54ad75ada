"""What the receiver asks of a source of samples or of grids, and a transmitter of a sink."""

from collections.abc import Iterator, Mapping
from typing import Protocol, runtime_checkable

from sdr_jpve.model.records import IqBlock, PilotGrid


class Source(Protocol):
    """Samples at the configured rate. One thread iterates, and `close` follows when it stops.

    Fixes get the host's time from a source that cannot wait, or whose `is_on_air` is true.
    """

    @property
    def can_wait(self) -> bool:
        """Whether a slow reader loses nothing, as with a file or a PULL socket."""

    @property
    def total_samples(self) -> int | None:
        """How many samples there are, if that is known."""

    @property
    def faults(self) -> Mapping[str, int]:
        """Counts of what went wrong, by name: "overflows", "malformed messages", ..."""

    def __iter__(self) -> Iterator[IqBlock]:
        """Blocks in order, never reused. While waiting, an empty one a few times a second."""

    def close(self) -> None:
        """Release the file, socket or radio. Safe to repeat."""


@runtime_checkable
class GridSource(Protocol):
    """Grids that need no sync, such as an analyser's sweeps. It waits for its reader."""

    @property
    def total_grids(self) -> int | None:
        """How many there are, if that is known."""

    def grids(self) -> Iterator[PilotGrid]:
        """Grids in order: each a frame's, or with stepped panels a whole sweep's."""

    def close(self) -> None:
        """Release the file or the instrument. Safe to repeat."""


class Sink(Protocol):
    """A destination for samples."""

    def write(self, block: IqBlock) -> None:
        """Send a block. A jump in `start_index` is idle time."""

    def close(self) -> None:
        """Finish sending, and stop the radio. Safe to repeat."""
