import io
import json
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from sigmf import sigmffile

from sdr_jpve import load_scene, read_fixes
from sdr_jpve.cli.app import app
from tests.cli.running import CONFIG, EXAMPLE, SCENE, exit_code, lines


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_example_gives_fixes_and_locate_gives_the_same(tmp_path):
    sigmffile.fromfile(EXAMPLE).validate()
    assert (
        exit_code(
            "receive", CONFIG, "--from", EXAMPLE, "--out", "a.jsonl", "--measurements", "m.jsonl"
        )
        == 0
    )
    assert exit_code("locate", "m.jsonl", "--out", "b.jsonl") == 0
    fixes = lines(tmp_path / "a.jsonl")
    assert fixes == lines(tmp_path / "b.jsonl")
    assert [fix["status"] for fix in fixes] == ["starting"] * 2 + ["ok"] * 3
    np.testing.assert_allclose(
        fixes[2]["position_m"], load_scene(SCENE).position_at(fixes[2]["time_s"]), atol=0.3
    )


@pytest.mark.parametrize(("limit", "count"), [(["--fixes", 2], 4), (["--duration", 0.5], 3)])
def test_stops_when_told(tmp_path, limit, count):
    assert exit_code("receive", CONFIG, "--from", f"sim:{SCENE}", "--out", "a.jsonl", *limit) == 0
    assert len(lines(tmp_path / "a.jsonl")) == count


def test_the_transmit_export_and_the_schedule(tmp_path, capfd):
    assert exit_code("transmit", CONFIG, "--to", "tx.sigmf-meta", "--frames", 2) == 0
    meta = json.loads((tmp_path / "tx.sigmf-meta").read_text())
    assert [capture["core:global_index"] for capture in meta["captures"]] == [0, 6_144_000]
    assert exit_code("codebook", CONFIG, "--out", "ris.csv") == 0
    schedule = np.loadtxt("ris.csv", delimiter=",", skiprows=1)
    windows = [note["core:sample_start"] for note in meta["annotations"]]
    assert schedule[:-1, 0].tolist() == [0] + [start - 32 for start in windows]
    assert schedule.shape[1] == 1 + 225

    assert exit_code("receive", CONFIG, "--from", "tx.sigmf-meta") == 1
    assert "Frames found: 2" in capfd.readouterr().err


def test_a_damaged_recording_in_a_folder_costs_only_itself(tmp_path, capfd):
    shutil.copytree(EXAMPLE.parent, "in")
    (tmp_path / "in" / "broken.sigmf-meta").write_text("{")
    assert exit_code("receive", CONFIG, "--from", "in", "--out", "out") == 2
    assert "broken.sigmf-meta" in capfd.readouterr().err
    assert lines(tmp_path / "out" / "roadside.jsonl")[-1]["status"] == "ok"


def test_results_among_recordings_are_no_error(tmp_path, capfd):
    shutil.copytree(EXAMPLE.parent, "in")
    np.savez("in/roadside.npz", errors_m=np.ones(5))
    assert exit_code("receive", CONFIG, "--from", "in", "--out", "out") == 0
    assert "skipped" in capfd.readouterr().err
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["roadside.jsonl"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["receive", "absent.toml", "--from", EXAMPLE], "absent.toml"),
        (["receive", CONFIG, "--from", "absent.cf32", "--out", "kept.jsonl"], "absent.cf32"),
        (["receive", CONFIG, "--from", "sim:absent.toml"], "absent.toml"),
        (["receive", CONFIG, "--from", EXAMPLE, "--out", "fixes.xyz"], "fixes.xyz"),
        (["receive", CONFIG, "--from", EXAMPLE, "--duration", "nan"], "--duration"),
        (["receive", CONFIG, "--from", EXAMPLE, "--smooth"], "track"),
        (["receive", CONFIG, "--from", "x.cf32", "--record", "y.sigmf-meta"], "x.cf32"),
        (
            ["receive", CONFIG, "--from", "x.sigmf-data", "--record", "x", "--overwrite"],
            "same file",
        ),
        (
            [
                "receive",
                CONFIG,
                "--from",
                EXAMPLE,
                "--out",
                "kept.jsonl",
                "--measurements",
                "kept.jsonl",
            ],
            "same file",
        ),
        (["locate", "kept.jsonl", "--out", "kept.jsonl"], "kept.jsonl"),
        (["codebook", CONFIG, "--out", "absent/ris.csv"], "absent/ris.csv"),
        (["init", "--out", "kept.jsonl"], "kept.jsonl"),
        (["init", "--out", "a.toml", "--out=b.toml"], "takes one --out"),
        (["receive", CONFIG, "--from", EXAMPLE, "--out", "a.csv", "--out", "./a.csv"], "twice"),
        (["receive", CONFIG, "--from", EXAMPLE, "--out", "a.csv", "--out", "no/b.csv"], "no/b.csv"),
        (["init", "nothing"], "loopback"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(tmp_path, capfd, arguments, named):
    (tmp_path / "kept.jsonl").write_text("precious")
    assert exit_code(*arguments) == 2
    (message,) = capfd.readouterr().err.splitlines()
    assert named in message
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("kept.jsonl", "precious")
    ]


@pytest.mark.parametrize("detail", ["", "Unable to allocate 8.00 TiB"])
def test_running_out_of_memory_gets_one_message(tmp_path, capfd, monkeypatch, detail):
    def exhaust(*_):
        raise MemoryError(detail)

    monkeypatch.setattr("sdr_jpve.sync.Synchronizer.feed", exhaust)  # in a thread of its own
    (tmp_path / "kept.jsonl").write_text("precious")
    assert exit_code("receive", CONFIG, "--from", EXAMPLE, "--out", "kept.jsonl") == 2
    message = capfd.readouterr().err.splitlines()[-1]
    assert message.startswith("sdr-jpve: error: out of memory")
    assert detail in message
    assert (tmp_path / "kept.jsonl").read_text() == "precious"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_complete_files(tmp_path, number):
    endless = (
        SCENE.read_text()
        .replace("frames = 5", "frames = 1000000")
        .replace("-25.0, 25.0", "0.0, 0.0")
    )
    (tmp_path / "endless.toml").write_text(endless)
    command = [sys.executable, "-m", "sdr_jpve", "receive", CONFIG, "--from", "sim:endless.toml"]
    command += ["--measurements", "m.jsonl", "--record", "iq.sigmf-meta"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        live = [process.stdout.readline() for _ in range(4)]
        process.send_signal(number)
        live += process.stdout.readlines()
    assert process.returncode == 0
    assert len(lines(tmp_path / "m.jsonl")) == len(live)
    assert exit_code("receive", CONFIG, "--from", "iq.sigmf-meta", "--out", "again.jsonl") == 0
    assert lines(tmp_path / "again.jsonl") == list(map(json.loads, live))


def test_help_loads_nothing_heavy():
    code = "import sys, sdr_jpve.cli; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_every_command_explains_itself(capfd, name):
    assert exit_code(name, "--help") == 0
    assert f"Usage: sdr-jpve {name}" in capfd.readouterr().out


def test_every_target_is_written(tmp_path, capfd):
    targets = ["--out", "a.jsonl", "--out", "a.csv", "--out", "-"]
    saved = ["--measurements", "m.jsonl", "--measurements", "n.jsonl"]
    assert exit_code("receive", CONFIG, "--from", EXAMPLE, *targets, *saved) == 0
    assert capfd.readouterr().out == (tmp_path / "a.jsonl").read_text()
    assert [fix.frame for fix in read_fixes("a.csv")] == [0, 1, 2, 3, 4]
    assert lines(tmp_path / "m.jsonl") == lines(tmp_path / "n.jsonl") != []
    assert exit_code("locate", "m.jsonl", "--out", "b.csv", "--out", "b.jsonl") == 0
    assert (tmp_path / "b.csv").read_text() == (tmp_path / "a.csv").read_text()
    assert lines(tmp_path / "b.jsonl") == lines(tmp_path / "a.jsonl")


def test_a_name_that_standard_output_cannot_encode_arrives_whole(tmp_path, monkeypatch):
    name = "Łódź 東京 📡"
    (tmp_path / "site.toml").write_text(
        re.sub(r'name = ".*"', f'name = "{name}"', CONFIG.read_text())
    )
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    assert exit_code("receive", "site.toml", "--from", EXAMPLE) == 0
    assert json.loads(printed.getvalue().splitlines()[0])["configuration"]["name"] == name


@pytest.mark.parametrize("command", [["init"], ["codebook", CONFIG]])
def test_a_dash_is_standard_output(tmp_path, capfd, command):
    assert exit_code(*command, "--out", "-") == exit_code(*command, "--out", "named") == 0
    assert [path.read_text() for path in tmp_path.iterdir()] == [capfd.readouterr().out]
