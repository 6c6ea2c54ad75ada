"""A bounded queue between threads."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

from sdr_jpve.model.numerics.threads import one_blas_thread

_Item = TypeVar("_Item")
_POLL_S = 0.1


class Handover(Generic[_Item]):
    """Hands items, and then any error, to one consumer. An empty queue takes items of any size."""

    def __init__(self, capacity: int, size_of: Callable[[_Item], int]) -> None:
        self._items: deque[_Item] = deque()
        self._capacity, self._size_of, self._held = capacity, size_of, 0
        self._changed = threading.Condition()
        self._finished = self._abandoned = False
        self._error: BaseException | None = None
        self._producer: threading.Thread | None = None

    def start(self, name: str, produce: Callable[[], None]) -> None:
        """Run `produce` in a thread of its own, and finish when it ends."""
        self._producer = threading.Thread(target=self._run, args=[produce], name=name, daemon=True)
        self._producer.start()

    def put(self, items: Sequence[_Item], wait: bool) -> bool:
        """Queue items, or return False if there is no room and they may not wait for any."""
        size = sum(map(self._size_of, items))
        with self._changed:
            while self._lacks_room(size):
                if not wait:
                    return False
                self._changed.wait()
            self._append(items, size)
        return True

    def displace(self, items: Sequence[_Item]) -> int:
        """Queue items at once, and return how many of the oldest had to go."""
        size, lost = sum(map(self._size_of, items)), 0
        with self._changed:
            while self._lacks_room(size):
                self._pop()
                lost += 1
            self._append(items, size)
        return lost

    def finish(self, error: BaseException | None = None) -> None:
        """No more items will come."""
        with self._changed:
            self._finished, self._error = True, error
            self._changed.notify_all()

    def batches(self, batch_size: int) -> Iterator[list[_Item]]:
        """The items in order, with an empty list now and then while there are none.

        Those that are waiting come together, up to a total size, so that a consumer which has
        fallen behind has less overhead.
        """
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._finished, _POLL_S)
                if self._finished and not self._items:
                    break
                least_held = self._held - batch_size
                batch = [self._pop()] if self._items else []
                while self._items and self._held - self._size_of(self._items[0]) >= least_held:
                    batch.append(self._pop())
                self._changed.notify_all()
            yield batch
        if self._error is not None:
            raise self._error

    def abandon(self) -> None:
        """Discard what is queued and whatever follows, so that no producer ever waits."""
        with self._changed:
            self._abandoned = True
            self._items.clear()
            self._changed.notify_all()

    def join(self, timeout_s: float | None = None) -> None:
        """Wait for the thread of `start` to end."""
        if self._producer:
            self._producer.join(timeout_s)

    def _lacks_room(self, size: int) -> bool:
        return bool(self._items and size) and self._held + size > self._capacity

    def _append(self, items: Sequence[_Item], size: int) -> None:
        if not self._abandoned:
            self._items.extend(items)
            self._held += size
            self._changed.notify_all()

    def _pop(self) -> _Item:
        self._held -= self._size_of(self._items[0])
        return self._items.popleft()

    def _run(self, produce: Callable[[], None]) -> None:
        try:
            with one_blas_thread():  # some libraries keep a limit for each thread
                produce()
        except BaseException as error:
            self.finish(error)
        else:
            self.finish()
