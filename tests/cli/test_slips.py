"""No slip on the command line costs a file."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sdr_jpve import load_config
from sdr_jpve.output.writers import open_fix_writer
from sdr_jpve.radio.opening import open_sink
from tests.cli.running import CONFIG, EXAMPLE, SCENE, exit_code
from tests.sites import ROOT

RECEIVE = "receive site.toml --from"


@pytest.fixture(autouse=True)
def _in_a_folder_of_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.toml").write_text(
        CONFIG.read_text().replace("[ris]", '[ris]\ncalibration = "panel.toml"')
    )
    Path("panel.toml").write_text("extra_delay_m = 0.0\n")
    Path("in").mkdir()
    for part in ".sigmf-meta", ".sigmf-data":
        shutil.copyfile(EXAMPLE.with_suffix(part), f"in/run{part}")
    shutil.copyfile(SCENE, "scene.toml")
    shutil.copyfile(ROOT / "tests/stored/v1/measurements.jsonl", "m.jsonl")
    for name in "fixes.csv", "old.sigmf-meta", "old.sigmf-data":
        Path(name).write_text("precious")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    ("file", "alias", "command"),
    [
        ("m.jsonl", "x.jsonl", "locate m.jsonl --out x.jsonl"),
        ("site.toml", "x.csv", "locate m.jsonl --config site.toml --out x.csv"),
        ("panel.toml", "x.csv", f"{RECEIVE} in/run --out x.csv"),
        ("scene.toml", "x.csv", f"{RECEIVE} sim:scene.toml --out x.csv"),
        ("in/run.sigmf-data", "x.csv", f"{RECEIVE} in/run.sigmf-meta --out x.csv"),
        ("in/run.sigmf-meta", "x.json", f"{RECEIVE} in/run --measurements x.json"),
        ("in/run.sigmf-data", "x.sigmf-data", f"{RECEIVE} in/run --record x --overwrite"),
        ("in/run.sigmf-data", "run.jsonl", f"{RECEIVE} in --out ."),
        ("m.jsonl", "x.jsonl", f"{RECEIVE} in/run --out m.jsonl --measurements x.jsonl"),
        ("site.toml", "x.csv", "codebook site.toml --out x.csv"),
        ("site.toml", "x.cf32", "transmit site.toml --to x.cf32 --overwrite"),
        ("scene.toml", "x.tum", "simulate site.toml scene.toml --to x.cf32 --truth x.tum"),
        ("m.jsonl", "x.png", "evaluate m.jsonl --truth scene.toml --plot x.png"),
        ("in/run.sigmf-data", "x", "calibrate site.toml --at=-25,42,-15=in/run --out x"),
    ],
)
def test_no_name_for_an_input_is_written(capfd, link, file, alias, command):
    link(file, alias)
    before = files()
    assert exit_code(*command.split()) == 2
    assert "are the same file" in capfd.readouterr().err
    assert files() == before


@pytest.mark.parametrize(
    ("stream", "command"), [("stdin", "locate - --out m.jsonl"), ("stdout", "locate m.jsonl")]
)
def test_nor_is_one_that_the_shell_redirects(stream, command):
    before = files()
    with Path("m.jsonl").open("rb" if stream == "stdin" else "ab") as file:
        words = [sys.executable, "-m", "sdr_jpve", *command.split()]
        done = subprocess.run(words, stderr=subprocess.PIPE, text=True, **{stream: file})
    assert "are the same file" in done.stderr
    assert files() == before


@pytest.mark.parametrize(
    "command",
    [
        f"{RECEIVE} in/run --out fixes.csv",
        f"{RECEIVE} in/run --record old --overwrite",
        "locate m.jsonl --out fixes.csv",
        "codebook site.toml --out fixes.csv",
        "transmit site.toml --to old.sigmf-meta --overwrite",
    ],
)
def test_a_file_that_another_run_is_writing_is_refused(capfd, command):
    before, config = files(), load_config(CONFIG)
    with closing(open_sink("old", config, overwrite=True)):
        writer = open_fix_writer("fixes.csv", config)
        assert exit_code(*command.split()) == 2
        assert "already being written" in capfd.readouterr().err
        assert files() == before
        writer.close()


@pytest.mark.parametrize(
    "command",
    [
        f"{RECEIVE} zmq-pull:ipc://nobody --duration 0.01 --out fixes.csv --measurements m.jsonl "
        "--record old --overwrite",
        f"locate {os.devnull} --config site.toml --out fixes.csv",
    ],
)
def test_a_run_without_input_keeps_earlier_results(caplog, command):
    before = files()
    assert exit_code(*command.split()) == 1
    assert "fixes.csv is unchanged" in caplog.text
    assert files() == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{RECEIVE} in/run --out zmq-pub:ipc://fixes.csv", "not a socket"),
        ("transmit site.toml --frames 1 --to zmq-pub:ipc://fixes.csv", "not a socket"),
        ("codebook site.toml --out scene.toml", "not a table"),
    ],
)
def test_a_file_of_another_kind_is_not_replaced(capfd, command, cause):
    before = files()
    assert exit_code(*command.split()) == 2
    assert cause in capfd.readouterr().err
    assert files() == before
