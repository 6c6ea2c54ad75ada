"""The manual's path for recordings and sweeps, and `receive` on an analyser's files."""

import re
import shlex
import tomllib
from contextlib import closing

import numpy as np
import pytest

from sdr_jpve import (
    IqBlock,
    Recorder,
    load_config,
    load_scene,
    open_source,
    read_fixes,
    read_measurements,
    receive,
)
from tests.cli.running import SCENE, exit_code
from tests.radio.analyser import save_sweeps, transmission
from tests.sites import ROOT

POINT_M = np.array([2.6, 1.1, 1.0])
FREQUENCIES_HZ = np.linspace(5.52e9, 5.54e9, 201)
RECORDINGS, SWEEPS = (
    [shlex.split(line)[1:] for line in block.splitlines()]
    for block in re.findall(
        r"```sh\n(.*?)```", (ROOT / "docs/recordings.md").read_text(), re.DOTALL
    )
)


@pytest.fixture(autouse=True)
def _beside_the_example(tmp_path, monkeypatch):
    (tmp_path / "captures").symlink_to(ROOT / "captures")
    monkeypatch.chdir(tmp_path)


def check_near(fix, truth_m, within_m):
    assert fix.good
    error_m = np.linalg.norm(fix.position_m - truth_m)
    assert error_m < min(4 * np.linalg.norm(fix.position_std_m), within_m)


def test_the_path_for_recordings_ends_in_a_fix():
    assert {exit_code(*command) for command in RECORDINGS} == {0}
    *_, fix = read_fixes("fixes.csv")
    check_near(fix, load_scene(SCENE).position_at(fix.time_s), 0.3)


def test_the_path_for_sweeps_ends_in_a_fix(tmp_path):
    *preparing, receiving = SWEEPS
    assert {exit_code(*command) for command in preparing} == {0}
    phases_deg = np.loadtxt("patterns.csv", delimiter=",", skiprows=1)[:, 1:]
    traces = transmission(load_config("vna.toml"), phases_deg, POINT_M, FREQUENCIES_HZ)
    save_sweeps(tmp_path / "sweeps", FREQUENCIES_HZ, traces, form="DB")
    assert exit_code(*receiving) == 0
    [fix] = read_fixes("fixes.csv")
    check_near(fix, POINT_M, 0.05)


def own_patterns(tmp_path, phases_deg):
    table = np.c_[np.arange(len(phases_deg)), phases_deg]
    np.savetxt(tmp_path / "own.csv", table, "%g", ",")
    text = (ROOT / "hw_configs/opensourceris.toml").read_text()
    keys = f'patterns = {len(phases_deg)}\ncodebook = "own.csv"'
    (tmp_path / "vna.toml").write_text(re.sub(r"patterns = \d+", keys, text))
    return load_config(tmp_path / "vna.toml")


def test_each_sweep_in_a_folder_gives_its_own_fix(tmp_path):
    phases_deg = 180 * np.random.default_rng(0).integers(0, 2, (32, 256))
    config, points_m = own_patterns(tmp_path, phases_deg), [POINT_M, np.array([2.0, 0.4, 1.0])]
    traces = [transmission(config, phases_deg, point_m, FREQUENCIES_HZ) for point_m in points_m]
    save_sweeps(tmp_path / "walk", FREQUENCIES_HZ, np.hstack(traces))
    assert exit_code("receive", "vna.toml", "--from", "walk", "--out", "results") == 0
    for fix, point_m in zip(read_fixes("results/walk.jsonl"), points_m, strict=True):
        check_near(fix, point_m, 0.1)


def test_python_and_doctor_take_a_folder_and_calibrate_one_for_each_point(tmp_path, capfd):
    phases_deg = 180 * np.random.default_rng(0).integers(0, 2, (32, 256))
    config = own_patterns(tmp_path, phases_deg)
    cos, sin = np.cos(np.radians(2)), np.sin(np.radians(2))
    turned = config.updated(ris={"normal": (cos, sin, 0), "x_axis": (-sin, cos, 0)})
    points = {"a": "2.6,1.1,1.0", "b": "2.0,-0.3,1.0", "c": "1.8,1.8,2.0"}
    for name, point in points.items():
        traces = transmission(turned, phases_deg, np.array(point.split(","), float), FREQUENCIES_HZ)
        save_sweeps(tmp_path / name, FREQUENCIES_HZ, traces, column=2)
    [fix] = receive(turned, "a")
    check_near(fix, POINT_M, 0.1)

    flags = ["--parameter", "S12"]
    assert exit_code("doctor", "vna.toml", "--from", "b", "--at", points["b"], *flags) == 0
    assert re.search(r"ok +Order +as configured", capfd.readouterr().out)
    flags += [f"--at={point}={name}" for name, point in points.items()]
    assert exit_code("calibrate", "vna.toml", "--out", "panel.toml", *flags) == 0
    rotation_deg = tomllib.loads((tmp_path / "panel.toml").read_text())["rotation_deg"]
    assert rotation_deg == pytest.approx([0, 0, 2], abs=0.3)


@pytest.mark.parametrize("patterns", [32, 64])
def test_sweeps_of_other_patterns_are_blamed_on_the_codebook(tmp_path, capfd, patterns):
    own, other = 180 * np.random.default_rng(0).integers(0, 2, (2, patterns, 256))
    traces = transmission(own_patterns(tmp_path, own), other, POINT_M, FREQUENCIES_HZ)
    save_sweeps(tmp_path / "run", FREQUENCIES_HZ, traces)
    assert exit_code("receive", "vna.toml", "--from", "run") == 1
    assert "ris.codebook holds the patterns" in capfd.readouterr().err


def test_a_recording_that_was_made_with_another_codebook_says_so(tmp_path, caplog):
    config = own_patterns(tmp_path, np.zeros((8, 256)))
    with closing(Recorder("run.sigmf-meta", config)) as recorder:
        recorder.write(IqBlock(np.ones(8, np.complex64), 0))
    open_source("run.sigmf-meta", config.updated(ris={"codebook": "moved/own.csv"})).close()
    assert not caplog.text
    open_source("run.sigmf-meta", config.updated(ris={"codebook": None})).close()
    assert "made with ris.codebook = 'own.csv', not 'random'" in caplog.text


def test_beams_along_one_axis_give_one_cosine_and_say_so(tmp_path, capfd):
    across_m = 0.02 * np.repeat(np.arange(16) - 7.5, 16)
    # One-bit beams whose wavefronts are curved, as the base station is near.
    steered = np.outer(np.linspace(-0.6, 0.4, 11), across_m) - across_m**2 / 2
    phases_deg = 180 * (np.cos(2 * np.pi * steered / 0.0542 + 0.7) < 0)
    config = own_patterns(tmp_path, phases_deg)
    point_m = np.array([2.6, 1.1, 1.7])
    traces = transmission(config, phases_deg, point_m, FREQUENCIES_HZ, direct=0.3)
    save_sweeps(tmp_path / "beams", FREQUENCIES_HZ, traces)
    assert exit_code("receive", "vna.toml", "--from", "beams", "--measurements", "m.jsonl") == 1
    [measurement] = read_measurements("m.jsonl")
    offset_m = point_m - config.ris.position_m
    assert measurement.status == "ok"
    assert measurement.direction[0] == pytest.approx(1.1 / np.linalg.norm(offset_m), abs=0.01)
    assert np.isnan(measurement.direction[1])
    assert re.search("the other not measured.*both axes", capfd.readouterr().err, re.DOTALL)
