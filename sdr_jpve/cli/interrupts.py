"""Ending a command in good order on Ctrl-C or a like signal, even if its output is blocked."""

import logging
import os
import select
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Windows has no SIGHUP, and only Windows has SIGBREAK.
_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_PATIENCE_S, _POLL_S = 2.0, 0.05

_log = logging.getLogger(__name__)
_watching = threading.Lock()


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Treat each as Ctrl-C, so that files are finished and a transmitter is stopped.

    This is for a whole process. A signal that it was told to ignore, as by `nohup`, stays ignored.
    """
    for number in _SIGNALS:
        if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
            signal.signal(number, _interrupt)
    try:
        yield
    finally:
        # Python's own flush at exit comes after the thread that could release it has ended.
        with suppress(AttributeError, OSError, ValueError, KeyboardInterrupt):
            sys.stdout.flush()


@contextmanager
def interrupt_calls(stop: Callable[[], None]) -> Iterator[threading.Event]:
    """The first Ctrl-C calls `stop` and sets the event; a second interrupts as usual."""
    interrupted, usual = threading.Event(), {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        usual = {n: h for n, h in handlers.items() if h in (_interrupt, signal.default_int_handler)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def handle(number: int, _: object) -> None:
        restore()
        interrupted.set()
        stop()
        if usual[number] is _interrupt:
            _watch_outputs()

    for number in usual:
        signal.signal(number, handle)
    try:
        yield interrupted
    finally:
        restore()


def _interrupt(*_: object) -> None:
    _watch_outputs()
    raise KeyboardInterrupt


def _watch_outputs() -> None:
    """From now on, give up on any output that stays full. Windows cannot tell that one is."""
    if sys.platform != "win32" and _watching.acquire(blocking=False):
        signal.signal(signal.SIGURG, lambda *_: None)
        threading.Thread(target=_release_stalled_outputs, name="outputs", daemon=True).start()


def _release_stalled_outputs() -> None:
    """Redirect each blocked output to the null device, so that the others can be finished."""
    full_since_s: dict[int, float] = {}
    while True:
        now_s = time.monotonic()
        full_since_s = {fd: full_since_s.get(fd, now_s) for fd in _descriptors() if _is_full(fd)}
        if stalled := [fd for fd, since_s in full_since_s.items() if now_s > since_s + _PATIENCE_S]:
            if not _is_full(2):
                _log.warning("an output is not being read, and does not get the rest")
            with Path(os.devnull).open("wb") as nowhere:
                for descriptor in stalled:
                    os.dup2(nowhere.fileno(), descriptor)
            # A write that is blocked starts again after a signal, and then goes nowhere.
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
        time.sleep(_POLL_S)


def _descriptors() -> list[int]:
    try:
        return [int(path.name) for path in Path("/dev/fd").iterdir()]
    except OSError:
        return [1, 2]


def _is_full(descriptor: int) -> bool:
    """Whether a write would block, to standard output or error or to any pipe that we write."""
    import fcntl

    try:
        is_written = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY
        if descriptor in (1, 2) or (is_written and stat.S_ISFIFO(os.fstat(descriptor).st_mode)):
            return not select.select([], [descriptor], [], 0)[1]
    except (OSError, ValueError):  # closed since it was listed
        pass
    return False
