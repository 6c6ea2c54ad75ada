"""Keeping BLAS to one thread while we compute.

Our matrices are small, and idle BLAS threads spin on the cores that the pipeline needs.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# Reentrant, since the collector may close an abandoned receiver in the middle of any line here.
_lock = threading.RLock()
_holders = 0
_shared_counts: dict[Any, int] = {}  # what to restore when the last holder leaves


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block, or a decorated function, after which the program's own setting is back.

    These may nest, and may overlap in any order in several threads. One costs a few microseconds.
    """
    global _holders
    own_counts: dict[Any, int] = {}
    with _lock:
        _holders += 1
    try:
        with _lock:
            for library in _libraries():
                if (count := library.get_num_threads() or 1) > 1:
                    _set_count(library, 1)
                    (_shared_counts if _is_shared(library) else own_counts)[library] = count
        yield
    finally:
        with _lock:
            _holders -= 1
            _restore(own_counts)
            if not _holders:
                _restore(_shared_counts)


def _restore(counts: dict[Any, int]) -> None:
    while counts:
        _set_count(*counts.popitem())


def _set_count(library: Any, count: int) -> None:
    """Newer threadpoolctl heeds only the thread that last set OpenBLAS, until that is cleared."""
    clear = getattr(library, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    library.set_num_threads(count)
    clear(force=True)


@cache
def _libraries() -> list[Any]:
    """numpy's BLAS, and scipy's, which kernels call. Finding them takes milliseconds."""
    import scipy.linalg.cython_blas  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _is_shared(library: Any) -> bool:
    """Whether other threads see the limit just set. MKL and OpenMP keep one for each thread."""
    seen = []
    other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
    other.start()
    other.join()
    return seen == [1]
