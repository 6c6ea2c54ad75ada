"""Signals end a command in good order, on any system and whoever has stopped reading."""

import enum
import os
import signal
import subprocess
import sys

import pytest

from sdr_jpve.cli.interrupts import interrupt_calls

# Fills a pipe, and then writes on to it and to a file, as `receive` does to its targets.
PROGRAM = """
import os, sys
from contextlib import nullcontext, suppress
from sdr_jpve.cli.interrupts import interrupt_calls, unwinding_on_signals

target, orderly, kept = sys.argv[1:]
stream = getattr(sys, target, None) or open(target, "w")
stop = interrupt_calls(lambda: None) if orderly == "yes" else nullcontext()
with unwinding_on_signals(), suppress(KeyboardInterrupt), open(kept, "w") as file, stop:
    os.set_blocking(stream.fileno(), False)
    with suppress(BlockingIOError):
        while os.write(stream.fileno(), b"x"):
            pass
    os.set_blocking(stream.fileno(), True)
    stream.reconfigure(write_through=False)
    stream.write("more")
    print("full", file=sys.stdout if target == "stderr" else sys.stderr, flush=True)
    stream.flush()
    file.write("finished")
"""


def test_one_signal_ends_a_run_whose_output_is_not_read(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    cases = [("stdout", "yes"), ("stderr", "yes"), (fifo, "yes"), ("stdout", "no")]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    runs = [
        subprocess.Popen([sys.executable, "-c", PROGRAM, *case, tmp_path / str(n)], **pipes)
        for n, case in enumerate(cases)
    ]
    try:
        for run, (target, _) in zip(runs, cases, strict=True):
            assert (run.stdout if target == "stderr" else run.stderr).readline() == b"full\n"
            run.terminate()
        assert [run.wait(120) for run in runs] == [0] * 4
        assert b"not being read" in runs[0].stderr.read()
    finally:
        os.close(reader)
        for run in runs:
            with run:
                run.kill()
    assert [(tmp_path / str(n)).read_text() for n in range(4)] == ["finished"] * 3 + [""]


def test_the_first_interrupt_stops_and_the_second_raises(monkeypatch):
    # As on Windows, where this has members whose handler cannot be asked for.
    members = {"CTRL_C_EVENT": 0, "SIGINT": signal.SIGINT}
    monkeypatch.setattr(signal, "Signals", enum.IntEnum("Signals", members))
    before, stops = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with interrupt_calls(lambda: stops.append(1)) as interrupted:
            signal.raise_signal(signal.SIGINT)
            assert stops == [1]
            assert interrupted.is_set()
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
