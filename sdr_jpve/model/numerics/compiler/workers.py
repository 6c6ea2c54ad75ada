"""Processes that run LLVM while numba goes on to the next kernel.

Threads would not do: numba and llvmlite each hold a global lock. Nor would `multiprocessing`, which
runs the user's script again in each process.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, cast

from sdr_jpve.model.numerics.compiler import back_end

_MOST_WORKERS = 3  # numba cannot keep more of them busy


class Job:
    """An object file on its way. It is the same whichever process makes it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.future: Future[bytes] | None = None
        self._result = b""

    def take_back(self) -> None:
        """Do it here and now, unless a worker has begun it."""
        if self.future is None or self.future.cancel():
            self.result()

    def result(self) -> bytes:
        """Wait for it, or do it here if no worker did."""
        if not self._result:
            done = self.future and not self.future.cancel() and not self.future.exception()
            made = self.future.result() if self.future and done else None
            self._result = made or back_end.object_file(*self.arguments)
            self.arguments = ()
        return self._result


class Workers:
    """One for each spare core, each started when there is a job for it."""

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        count = min((cores or 1) - 1, _MOST_WORKERS)
        self._threads = ThreadPoolExecutor(count, "compiler") if count else None
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._jobs: list[Job] = []

    def submit(self, job: Job) -> None:
        """Queue it."""
        self._jobs.append(job)
        if self._threads:
            job.future = self._threads.submit(self._run, job.arguments)

    def finish(self) -> None:
        """Help with what is still queued, from the far end."""
        for job in reversed(self._jobs):
            job.take_back()
        for job in self._jobs:
            job.result()

    def close(self) -> None:
        """End the processes, whatever they are doing."""
        if self._threads:
            self._threads.shutdown(wait=False, cancel_futures=True)
            for process in list(self._processes.values()):
                process.kill()
            self._threads.shutdown()
        for process in self._processes.values():
            with suppress(OSError), process:
                process.kill()

    def _run(self, arguments: tuple[Any, ...]) -> bytes:
        if (thread := threading.get_ident()) not in self._processes:
            self._processes[thread] = subprocess.Popen(
                [sys.executable, "-P", back_end.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # a job that fails there is done again here, aloud
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
        process = self._processes[thread]
        assert process.stdin
        assert process.stdout
        pickle.dump(arguments, process.stdin)
        process.stdin.flush()
        return cast(bytes, pickle.load(process.stdout))
