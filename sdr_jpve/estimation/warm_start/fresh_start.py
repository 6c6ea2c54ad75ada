"""The periodic full search, which runs in a thread of its own while frames are followed.

It takes as long as dozens of frames, which would all wait for it. So it begins early, and its fit
is then carried along a few of the frames that have come since. Those are chosen by their count, so
the results do not depend on how the threads are timed.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from sdr_jpve.estimation.warm_start.prediction import Previous
from sdr_jpve.model.records import PilotGrid

# Together a third of a second, which is longer than a search among echoes.
_STEPS, _STEP_S = 8, 0.04


class FreshStart:
    """Prepares a fit that is independent of older frames, for when `due` have been followed.

    `measure(grid, anew)` must share no state with whoever follows them.
    """

    def __init__(
        self, measure: Callable[[PilotGrid, bool], Previous | None], due: int, period_s: float
    ) -> None:
        self._measure, self.due = measure, due
        stride = max(int(_STEP_S / period_s), 1)
        last = due - max(stride // 4, 1)  # leaves time for the last step
        self._counts = range(last - (_STEPS - 1) * stride, last + 1, stride)
        self._thread: ThreadPoolExecutor | None = None
        self._steps: list[Future[Previous | None]] = []

    def watch(self, grids: Sequence[PilotGrid], last: Previous) -> None:
        """Take what is needed of frames that have just been measured, up to the `last`."""
        first = last.frames_followed - len(grids) + 1
        if last.frames_followed < self._counts[0] or not last.is_whole:
            return
        for count, grid in enumerate(grids, first):
            if count == self._counts[0]:
                if self._thread:  # left by frames that stopped following
                    self._thread.shutdown()
                self._thread, self._steps = ThreadPoolExecutor(1, "search"), []
            if self._thread and count in self._counts:
                self._steps.append(self._thread.submit(self._measure, grid, not self._steps))
                if count == self._counts[-1]:
                    self._thread.shutdown(wait=False)

    def take(self) -> Previous | None:
        """The fresh fit, after waiting for it if need be. None if the search found nothing."""
        found, self._steps = [step.result() for step in self._steps], []
        return found[-1]._replace(frames_followed=0) if found and found[-1] else None
