import contextlib
import os
import pty
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from sdr_jpve.model.health import Health
from sdr_jpve.model.records import Fix, Status
from sdr_jpve.output.advice import advice, explain_no_fix, warning
from sdr_jpve.output.terminal import StatusDisplay
from sdr_jpve.output.truth_table import open_truth_table
from sdr_jpve.output.words import headline
from tests.output.records import (
    CONFIG,
    FIXING,
    HOSTILE_PANEL,
    TWO_PANELS,
    WITHOUT_A_PANEL,
    fixes,
    truth,
)
from tests.sites import ROOT

SESSION = """
import sys
from dataclasses import replace
from sdr_jpve.output.terminal import StatusDisplay
from sdr_jpve.output.writers import open_fix_writer
from tests.output.records import *
with open_fix_writer("-", CONFIG) as writer, StatusDisplay(CONFIG) as display:
    for fix in fixes():
        display.update(replace(FIXING, frames=fix.frame))
        writer.write(fix)
sys.exit(3 if "rich" in sys.modules else 0)
"""


def run(**streams):
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "PYTHONUTF8": "1"}
    return subprocess.Popen([sys.executable, "-c", SESSION], cwd=ROOT, env=environment, **streams)


def on_terminal(stdout=None):
    ours, theirs = pty.openpty()
    with run(stdout=stdout or theirs, stderr=theirs):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    return shown.decode()


@pytest.fixture(scope="module")
def piped():
    process = run(stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8")
    return *process.communicate(), process.returncode


def test_a_pipe_gets_plain_lines_without_rich(piped):
    _, errors, code = piped
    assert code == 0
    assert "\x1b" not in errors
    for figure in "25%", "good fix", "-23.5 dBFS", "+0.20 ppm", "panel -3.0 dB", "2 dropped blocks":
        assert figure in errors


def test_fixes_pass_whole_above_the_panel(piped):
    shown = on_terminal()
    # Each batch of lines follows the code that erases the panel.
    assert re.findall(r'(?:\x1b\[2K|\n)(\{"status".*)\r', shown) == piped[0].splitlines()
    for figure in "waiting for samples", "25%", "-23.5 dBFS", "=1+1;=2 </name>":
        assert figure in shown
    assert set(re.findall(r"(\d+) found", shown)) == {str(fix.frame) for fix in fixes()}
    assert "\x1b[2J" not in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l")


def test_redirected_fixes_stay_off_the_terminal(piped, tmp_path):
    with (tmp_path / "out").open("w") as file:
        assert '"status"' not in on_terminal(file)
    assert (tmp_path / "out").read_text() == piped[0]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_panels_multipath_and_sweeps_are_shown(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    with StatusDisplay(TWO_PANELS) as display:
        display.update(WITHOUT_A_PANEL)
    shown = capsys.readouterr().err
    for words in "front 3.0 dB", "2, up to -6.0 dB at +7.5 m", "direct -9.0 dB", "25% of 256":
        assert words in shown
    assert HOSTILE_PANEL in shown.rpartition("Left out")[2]
    assert "panel 1 3.0 dB, panel 2 not found" in explain_no_fix(WITHOUT_A_PANEL)


def test_an_error_is_left_to_speak_alone(capsys):
    with contextlib.suppress(KeyError), StatusDisplay(CONFIG) as display:
        display.update(FIXING)
        raise KeyError
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("health", "expected"),
    [
        (Health(), ["No samples"]),
        (Health(9, level_dbfs=-np.inf), ["level zero", "silent"]),
        (Health(9, level_dbfs=-40.0, faults={"overflows": 3}), ["-40.0", "3 overflows", "max_ppm"]),
        (Health(9, frames=2, refusals={"starting": 2}), ["found: 2", "Receive for longer"]),
        (
            Health(9, frames=9, refusals={"starting": 5, "no_panel_path": 4}),
            ["5 starting, 4 no panel path", "panel is on"],
        ),
    ],
)
def test_no_fix_is_explained(health, expected):
    for words in expected:
        assert words in explain_no_fix(health)


def test_every_refusal_has_its_own_advice():
    refused = [fix for status in Status if not (fix := Fix(status, 0, 0.0)).good]
    assert len({advice(replace(FIXING, fix=fix)) for fix in refused}) == len(refused)
    assert advice(FIXING) == ""


def test_an_old_fix_is_not_shown_as_current():
    unlocked = replace(FIXING, locked=False)
    assert headline(unlocked) == "searching for frames"
    assert "stopped" in advice(unlocked)


def test_a_log_says_at_once_that_samples_have_stopped(capsys):
    old = replace(FIXING.good_fix, host_time_s=100.0)
    with StatusDisplay(CONFIG) as display:
        display.update(replace(FIXING, stalled_s=2.5, good_fix=old, host_time_s=102.6))
        line = capsys.readouterr().err
    assert "samples have stopped" in line
    assert "(2.6 s ago)" in line
    assert "good fix" not in line
    assert "dB" not in line


def test_only_a_start_that_goes_wrong_gets_a_warning():
    waiting = Health(frame_samples=100, period_samples=1000.0)
    searching = replace(waiting, samples=900, level_dbfs=-np.inf)
    locked = replace(searching, locked=True, frames=1)
    filling = replace(locked, measurements=1, fix=Fix(Status.STARTING, 0, 0.0))
    sweeping = replace(locked, sweep_progress=0.5)
    assert {warning(health) for health in (waiting, searching, locked, filling, sweeping)} == {""}
    assert "No samples" in warning(replace(waiting, stalled_s=3.0))
    assert "No frame" in warning(replace(searching, samples=9000, level_dbfs=-30.0))
    assert "clipping" in warning(replace(sweeping, faults={"clipped frames": 1}))


@pytest.mark.parametrize("status", [Status.NO_PANEL_PATH, Status.COASTING])
@pytest.mark.parametrize("sweep_progress", [None, 0.5])
def test_a_missing_panel_may_be_obstructed_and_a_stepped_one_has_no_trigger(status, sweep_progress):
    missing = replace(FIXING.measurement, status=Status.NO_PANEL_PATH)
    health = replace(FIXING, measurement=missing, fix=Fix(status, 0, 0.0))
    words = warning(replace(health, sweep_progress=sweep_progress))
    assert "obstruction" in words
    assert ("trigger" in words) == (sweep_progress is None)


def test_fixes_stand_beside_the_truth(capsys):
    state = truth(1.0)
    off = Fix(Status.OK, 5, 1.0, state[:3] + np.array([0.3, 0, 0.4]), state[3:6] / 2)
    with open_truth_table(truth) as table:
        for fix in replace(off, covariance=np.eye(8) / 3), *fixes():
            table.write(fix)
    lines = capsys.readouterr().out.splitlines()
    expected = [1, -18.7, 40, -14.6, -19, 40, -15, 0.5, 1, 3.16, 6.32, 3.162]
    assert [float(cell) for cell in lines[2].split()] == expected
    assert "starting: filling the window" in lines[3]
    assert max(map(len, lines)) <= 80


def test_a_sweep_that_never_came_whole_is_explained():
    health = Health(samples=10**6, level_dbfs=-20.0, frames=80, sweep_progress=0.3)
    assert "needs a sweep" in explain_no_fix(health)
    assert "gain" in explain_no_fix(replace(health, faults={"clipped frames": 70}))
