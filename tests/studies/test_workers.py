"""The parallel map, on local processes and on a real Dask cluster."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys

import pytest

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.studies.runner import study as run_study
from sdr_jpve.studies.workers import map_tasks


def test_results_come_in_order_from_workers_with_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    monkeypatch.setenv("GREETING", "hello")
    names = ["OPENBLAS_NUM_THREADS", "GREETING"] * 3
    assert list(map_tasks(os.getenv, names, workers=2)) == ["1", "hello"] * 3
    assert os.environ["OPENBLAS_NUM_THREADS"] == "7"


def test_a_tasks_error_is_raised_after_the_results_before_it():
    results = map_tasks(math.sqrt, [4.0, -1.0, 9.0], workers=2)
    assert next(results) == 2.0
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        next(results)
    assert not multiprocessing.active_children()


def test_a_worker_that_dies_is_reported():
    with pytest.raises(DeviceError, match="worker process died"):
        list(map_tasks(os._exit, [1, 1], workers=2))


def test_ctrl_c_ends_workers_that_would_never_finish():
    script = """
import operator, os, signal
from sdr_jpve.studies.workers import map_tasks
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    for _ in map_tasks(operator.call, [os.getpid, signal.pause, signal.pause], workers=2):
        print("running", flush=True)
except KeyboardInterrupt:
    print("stopped")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True, **pipes) as child:
        assert child.stdout.readline() == "running\n"
        os.killpg(child.pid, signal.SIGINT)
        # The workers hold both pipes too, so these end only when all have gone.
        assert child.communicate(timeout=120) == ("stopped\n", "")


@pytest.mark.parametrize("options", [{"workers": 0}, {"scheduler": " "}])
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError):
        list(map_tasks(abs, [1], **options))


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = run_study("snapshots", tmp_path / "local", trials=3, workers=1)
    method = tmp_path / "mine.py"
    method.write_text("from sdr_jpve import make_localizer as make\n")
    options = {"methods": [f"{method}:make"], "sweep": {"snr_db": [15]}, "trials": 1}

    def remove_the_file(*_):
        """As on another computer."""
        method.unlink(missing_ok=True)

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        # Without this the scheduler still opens its status port, at a fixed number.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:
        address = cluster.scheduler_address
        remote = run_study("snapshots", tmp_path / "remote", trials=3, scheduler=address)
        finished = sum(
            prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()
        )
        own = run_study("state", tmp_path, scheduler=address, progress=remove_the_file, **options)
    assert finished == 8
    assert [row["failed"] for row in own if row["method"] == "make"] == [0] * 4
    # To the table's five digits: a kernel that was just compiled rounds unlike its cached copy.
    errors = [[row.pop("rmse") or 0.0 for row in rows] for rows in (remote, local)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-5)
    assert remote == local
