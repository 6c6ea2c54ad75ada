"""A test for your own CI: the terminal stands on a mark, and its samples arrive over ZeroMQ.

Run it with pytest. The simulator stands in for the radio, unless SOURCE names one, such as
zmq-sub:tcp://127.0.0.1:5555. Then put your own site and mark in place of these.
"""

import os
import subprocess
import sys
import threading
from itertools import islice

import pytest

import sdr_jpve as jpve

SITE, MARK_M, FIXES = "loopback", [-25.0, 42.0, -15.0], 10


@pytest.fixture
def source(tmp_path, monkeypatch):
    if name := os.environ.get("SOURCE"):
        yield name
        return
    monkeypatch.chdir(tmp_path)
    command = [sys.executable, "-m", "sdr_jpve"]
    subprocess.run([*command, "init", SITE, "--out", "site.toml"], check=True)
    keys = f"position_m = {MARK_M}\nvelocity_mps = [0, 0, 0]\nframes = {FIXES + 1}\n"
    (tmp_path / "scene.toml").write_text(f"[scene]\n{keys}")
    simulate = ["simulate", "site.toml", "scene.toml", "--to", "zmq-push:ipc://air"]
    with subprocess.Popen([*command, *simulate]) as radio:
        yield "zmq-pull:ipc://air"
        radio.terminate()


def test_the_fixes_are_on_the_mark(source):
    config, _ = jpve.preset(SITE)
    with jpve.Receiver(config, jpve.open_source(source, config)) as receiver:
        deadline = threading.Timer(600, receiver.stop)  # a socket never ends by itself
        deadline.daemon = True
        deadline.start()
        fixes = list(islice((event for event in receiver if isinstance(event, jpve.Fix)), FIXES))
    score = jpve.evaluate(fixes, jpve.Scene(position_m=MARK_M, velocity_mps=(0, 0, 0))).summary
    assert score["fixes"] >= FIXES - config.localizer.snapshots, score["refused"]
    assert score["position_p90_m"] < 0.3
