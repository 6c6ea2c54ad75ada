"""BLAS has one thread while we compute, and the program's own number afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sdr_jpve as jpve
from sdr_jpve.model.numerics import threads
from sdr_jpve.model.numerics.threads import one_blas_thread
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE


def counts():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.fixture(autouse=True)
def _three_threads():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(3, "blas"):
        yield
        assert counts() == {3}


def test_blocks_may_overlap_in_any_order_and_fail():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    with ThreadPoolExecutor(1) as other:
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(counts).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
    with pytest.raises(KeyError), one_blas_thread():
        raise KeyError


def test_a_library_with_a_limit_for_each_thread_gets_each_back(monkeypatch):
    class PerThread(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library, second = PerThread(), one_blas_thread()
    monkeypatch.setattr(threads, "_libraries", lambda: [library])
    with ThreadPoolExecutor(1) as other:
        with one_blas_thread():
            other.submit(second.__enter__).result()
        assert (library.count, other.submit(library.get_num_threads).result()) == (4, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(library.get_num_threads).result() == 4


def test_receivers_hold_the_limit_until_the_last_is_left():
    def receiver():
        return jpve.Receiver(ROADSIDE, jpve.SimulatedSource(ROADSIDE, DEFAULT_SCENE))

    with receiver() as first:
        assert counts() == {3}
        events = iter(first)
        next(events)
        with receiver() as second:
            list(second)
        assert counts() == {1}


def test_locating_leaves_the_callers_own_code_its_threads():
    estimator = jpve.ChannelEstimator(ROADSIDE)
    grids = jpve.GridSimulator(ROADSIDE, DEFAULT_SCENE).draw(np.random.default_rng(0))
    fixes = jpve.locate(ROADSIDE, map(estimator.measure, grids))
    assert [counts() for _ in fixes] == [{3}] * 3
