"""A bounded queue from a thread of its own."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_POLL_S = 0.1


class Handover(Generic[_Item]):
    """Runs `produce` in a thread, and hands what it puts, then any error, to one consumer."""

    def __init__(self, name: str, produce: Callable[[], None], capacity: int) -> None:
        self._items: deque[tuple[_Item, int]] = deque()
        self._capacity, self._held = capacity, 0
        self._changed = threading.Condition()
        self._finished = self._abandoned = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=[produce], name=name, daemon=True)

    def start(self) -> None:
        """Start the producer."""
        self._thread.start()

    def put(self, item: _Item, size: int, wait: bool) -> bool:
        """Queue an item, or return False if there is no room and it may not wait for any."""
        with self._changed:
            while self._items and self._held + size > self._capacity and not self._abandoned:
                if not wait:
                    return False
                self._changed.wait()
            if not self._abandoned:
                self._items.append((item, size))
                self._held += size
                self._changed.notify_all()
            return True

    def batches(self, batch_size: int) -> Iterator[list[_Item]]:
        """The items in order, with an empty list now and then while there are none.

        Those that are waiting come together, up to a total size, so that a consumer which has
        fallen behind has less overhead.
        """
        while True:
            batch: list[_Item] = []
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._finished, _POLL_S)
                if self._finished and not self._items:
                    break
                least_held = self._held - batch_size
                while self._items and (not batch or self._held - self._items[0][1] >= least_held):
                    item, size = self._items.popleft()
                    batch.append(item)
                    self._held -= size
                self._changed.notify_all()
            yield batch
        if self._error is not None:
            raise self._error

    def abandon(self) -> None:
        """Discard what is queued and whatever follows, so that the producer never waits."""
        with self._changed:
            self._abandoned = True
            self._items.clear()
            self._changed.notify_all()

    def join(self, timeout_s: float | None = None) -> None:
        """Wait for the producer to end."""
        if self._thread.ident is not None:
            self._thread.join(timeout_s)

    def _run(self, produce: Callable[[], None]) -> None:
        try:
            produce()
        except BaseException as error:
            self._error = error
        with self._changed:
            self._finished = True
            self._changed.notify_all()
