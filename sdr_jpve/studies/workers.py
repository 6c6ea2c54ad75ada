"""An ordered parallel map, over local processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from sdr_jpve.model.errors import DeviceError, InputError

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60


def map_tasks(
    function: Callable[[_Task], _Result],
    tasks: Iterable[_Task],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Generator[_Result, None, None]:
    """`function` of each task, in order, each as soon as it and those before it are done.

    The work goes to the Dask `scheduler` at that address, or else to `workers` local processes,
    by default one for each core; a single one is this process. `function` and the tasks must
    pickle. A task's exception is raised here. That, Ctrl-C or closing the generator ends the rest.
    """
    if workers is not None and workers < 1:
        raise InputError(f"the number of workers must be at least 1, not {workers}")
    calls = [partial(function, task) for task in tasks]
    count = min(workers or _usable_cores(), len(calls))
    if scheduler is not None and calls:
        yield from _on_cluster(calls, scheduler)
    elif count > 1:
        yield from _in_processes(calls, count)
    else:
        yield from (call() for call in calls)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_processes(calls: Iterable[Callable[[], _Result]], count: int) -> Iterator[_Result]:
    others = set(multiprocessing.active_children())
    # Not forked: the caller may have threads, and has already chosen how many BLAS gets.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    ours: set[multiprocessing.process.BaseProcess] = set()
    try:
        with _inherited_by_workers():
            futures = [pool.submit(call) for call in calls][::-1]
            ours = set(multiprocessing.active_children()) - others
        while futures:
            yield futures.pop().result()
    except BaseException as error:
        for process in ours:
            process.terminate()
        if isinstance(error, BrokenExecutor):
            raise DeviceError(
                "a worker process died. Is the machine out of memory, or does a script start the "
                'study outside `if __name__ == "__main__":`?'
            ) from None
        raise
    finally:
        pool.shutdown()


@contextmanager
def _inherited_by_workers() -> Iterator[None]:
    """One BLAS thread, and Ctrl-C held back so that it cannot catch a worker as it starts."""
    before = {name: os.environ[name] for name in _THREAD_LIMITS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    set_mask = getattr(signal, "pthread_sigmask", None)
    mask = set_mask(signal.SIG_BLOCK, {signal.SIGINT}) if set_mask else None
    try:
        yield
    finally:
        for name in _THREAD_LIMITS:
            del os.environ[name]
        os.environ.update(before)
        if set_mask:
            set_mask(signal.SIG_SETMASK, mask)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _on_cluster(calls: Iterable[Callable[[], _Result]], address: str) -> Iterator[_Result]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError
    except ImportError:
        raise DeviceError("--scheduler needs Dask: pip install 'sdr-jpve[cluster]'") from None
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeviceError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise DeviceError(f"the Dask scheduler at {address} has no workers") from None
        futures = [client.submit(call, pure=False) for call in calls][::-1]
        try:
            while futures:
                yield futures.pop().result()
        except (KilledWorker, FutureCancelledError) as error:
            raise DeviceError(f"the Dask cluster at {address} lost the work: {error}") from None
