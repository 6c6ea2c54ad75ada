import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import sdr_jpve as jpve
from sdr_jpve import Fix, Status, Trajectory
from sdr_jpve.output.tum import sampled_as_tum
from sdr_jpve.output.writers import open_fix_writer
from tests.cli.running import CONFIG, SCENE, exit_code
from tests.sites import ROOM

WALK = jpve.Scene(
    position_m=(2, 0, 1),
    route=[
        {"to_m": (4, 0, 1), "stop_s": 1.0},
        {"to_m": (4, 2, 1.4), "speed_mps": 0.6},
        {"to_m": (2.5, 1, 1), "speed_mps": 0.8},
    ],
)
STRAIGHT = jpve.Scene(position_m=(2, 0, 1), velocity_mps=(0.5, 0.2, 0))
TURN = Rotation.from_euler("zx", [130, 4], degrees=True)
STD_M = 0.02


def fixes_of(scene, count=45, seed=0):
    """Five a second, with errors that are as large as they say."""
    rng, covariance = np.random.default_rng(seed), STD_M**2 * np.eye(8)
    times_s = (20 * np.arange(count) + 3) / 100
    states = [scene.state(time_s)[:6] + rng.normal(0, STD_M, 6) for time_s in times_s]
    return [
        Fix(Status.OK, frame, float(time_s), state[:3], state[3:], 0.0, 0.0, covariance)
        for frame, (time_s, state) in enumerate(zip(times_s, states, strict=True))
    ]


def captured(scene, offset_s=0.0, from_s=-2.0, to_s=12.0):
    """By a system with its own clock and frame."""
    times_s = np.arange(100 * from_s, 100 * to_s) / 100
    return Trajectory(times_s + offset_s, TURN.apply(scene.position_at(times_s)) + np.arange(3))


def saved(path, fixes):
    with open_fix_writer(str(path), ROOM) as writer:
        for fix in fixes:
            writer.write(fix)
    return path


def test_the_figures_are_those_of_gaussian_errors():
    fixes = fixes_of(STRAIGHT, 1500)
    refusals = [Fix(Status.STARTING, 0, 0.0)] * 2 + [replace(fixes[0], status=Status.LOST)] * 500
    summary = jpve.evaluate(refusals + fixes, STRAIGHT).summary
    assert (summary["fixes"], summary["availability"]) == (1500, 0.75)
    assert (summary["refused"], summary["misleading"]) == ({"lost": 500}, 0)
    # The median, the 90% point and the RMS of a chi distribution with three degrees of freedom.
    for figure, expected in ("median", 1.538), ("p90", 2.500), ("rmse", 1.732):
        assert summary[f"position_{figure}_m"] == pytest.approx(expected * STD_M, rel=0.05)
        assert summary[f"velocity_{figure}_mps"] == pytest.approx(expected * STD_M, rel=0.05)
    assert summary["position_coverage"] == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("align", [False, True])
def test_agrees_with_evo_on_our_tum_files(tmp_path, monkeypatch, align):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    fixes = [replace(fix, position_m=TURN.apply(fix.position_m)) for fix in fixes_of(WALK)]
    fixes[7] = replace(fixes[7], status=Status.INCONSISTENT)
    ours, truth = saved(tmp_path / "fixes.tum", fixes), tmp_path / "truth.tum"
    truth.write_text(sampled_as_tum(ROOM, WALK.position_at, 10.0))
    reference, estimate = sync.associate_trajectories(*map(read_tum_trajectory_file, (truth, ours)))
    if align:
        estimate.align(reference)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((reference, estimate))
    theirs = ape.get_all_statistics()

    summary = jpve.evaluate(ours, truth, align=align, time_offset_s=0.0).summary
    assert summary["fixes"] == estimate.num_poses == 44
    for figure in "median", "rmse", "max":
        assert summary[f"position_{figure}_m"] == pytest.approx(theirs[figure], rel=1e-9)
    assert (theirs["rmse"] < 2 * STD_M) == align


@pytest.mark.parametrize(
    ("offset_s", "from_s", "to_s"), [(0.0, -2, 12), (1.7e9 + 0.337, -60, 200), (-41.205, 1.5, 8)]
)
def test_finds_the_clock_and_the_frame(offset_s, from_s, to_s):
    summary = jpve.evaluate(
        fixes_of(WALK), captured(WALK, offset_s, from_s, to_s), align=True
    ).summary
    assert summary["time_offset_s"] == pytest.approx(offset_s, abs=0.02, rel=0)
    assert (Rotation.from_matrix(summary["rotation"]) * TURN).magnitude() < np.radians(2)
    assert summary["position_rmse_m"] < 2 * STD_M > summary["velocity_rmse_mps"] / 1.2
    assert summary["undetermined"] == []
    assert summary["without_truth"] == (13 if from_s > 0 else 0)


@pytest.mark.parametrize("margin_s", [0, 5])
@pytest.mark.parametrize(
    ("keys", "undetermined"),
    [
        ({"velocity_mps": (0, 0, 0)}, ["time_offset", "rotation"]),
        ({}, ["time_offset", "rotation"]),
        ({"turn_radps": 0.5}, ["time_offset"]),
        ({"route": [{"to_m": (4, 0, 1), "stop_s": 2.0}, {"to_m": (1, 0, 1)}]}, ["rotation"]),
    ],
    ids=["at rest", "steady line", "steady circle", "there and back"],
)
def test_says_what_the_motion_leaves_open(keys, undetermined, margin_s):
    scene = STRAIGHT.updated(**keys)
    truth = captured(scene, 100.0, -margin_s, 9 + margin_s)
    summary = jpve.evaluate(fixes_of(scene), truth, align=True).summary
    assert summary["undetermined"] == undetermined
    assert sum("does not determine" in note for note in summary["notes"]) == len(undetermined)
    assert (summary["time_offset_s"] is None) == ("time_offset" in undetermined)


def test_fixes_in_a_gap_are_counted_and_not_compared():
    times_s = np.r_[0:200, 400:1000] / 100
    result = jpve.evaluate(fixes_of(WALK), Trajectory(times_s, WALK.position_at(times_s)))
    assert (result.summary["fixes"], result.summary["without_truth"]) == (35, 10)
    assert result.notes == ("Good fixes left out, in its gaps of over 0.1 s: 10.",)


def test_a_wrong_unit_or_a_mirror_is_pointed_out():
    truth = captured(WALK)
    for factors, hint in (100, "times as large"), ((1, -1, 1), "mirrored"):
        wrong = Trajectory(truth.times_s, truth.positions_m * factors)
        notes = jpve.evaluate(fixes_of(WALK), wrong, align=True, time_offset_s=0.0).notes
        assert hint in " ".join(notes)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "a.jsonl", fixes_of(WALK))
    saved(tmp_path / "b$_$<.csv", fixes_of(WALK.updated(sway_m=0.1), seed=1))
    saved(tmp_path / "none.jsonl", [Fix(Status.NO_SIGNAL, 0, 0.0)])
    saved(tmp_path / "twice.jsonl", 2 * fixes_of(WALK))
    (tmp_path / "truth.tum").write_text(sampled_as_tum(ROOM, WALK.position_at, 10.0))
    return tmp_path


def test_several_runs_give_one_object_and_each_must_meet_the_limits(files, capsys):
    arguments = "evaluate", "a.jsonl", "b$_$<.csv", "--truth", "truth.tum"
    assert exit_code(*arguments, "--json", "--limit", "position_p90_m=0.08") == 1
    report = json.loads(capsys.readouterr().out)
    assert [report["fixes"], *(run["fixes"] for run in report["runs"])] == [90, 45, 45]
    assert [line.partition(" is ")[0] for line in report["missed"]] == ["b$_$<.csv: position_p90_m"]
    assert exit_code(*arguments, "--limit", "availability=1", "--align", "--plot", "e.svg") == 0
    assert "together" in capsys.readouterr().out
    assert "b$_$&lt;.csv" in (files / "e.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("none.jsonl --align --plot e.pdf", 1, "No good fix. 1 no signal"),
        ("truth.tum --limit position_coverage=0.9", 1, "position_coverage is not known"),
        ("a.jsonl --limit fixes=46", 1, "fixes is 45, under its limit of 46"),
        ("a.jsonl --limit p90=1", 2, "the keys are fixes,"),
        ("a.jsonl --limit availability=95", 2, "a share from 0 to 1"),
        ("a.jsonl --time-offset 50", 2, "covers none of the fixes"),
        ("a.jsonl --truth truth.tum", 2, "once for each"),
        ("a.jsonl --unit feet", 2, "unit is one of m, cm, mm"),
        ("a.jsonl --plot e.jpg", 2, "--plot must end in .png, .pdf or .svg"),
        ("twice.jsonl", 2, "twice.jsonl: the fixes' time goes back"),
    ],
)
def test_the_exit_code_has_its_cause(files, capsys, arguments, code, message):
    assert exit_code("evaluate", "--truth", "truth.tum", *arguments.split()) == code
    assert message in capsys.readouterr().err


def test_a_simulated_run_scores_the_same_against_its_scene_and_its_truth(tmp_path):
    recording, truth, fixes = (tmp_path / name for name in ("a.sigmf-meta", "t.tum", "f.jsonl"))
    assert exit_code("simulate", CONFIG, SCENE, "--to", recording, "--truth", truth) == 0
    assert exit_code("receive", CONFIG, "--from", recording, "--out", fixes) == 0
    by_scene, by_file = (jpve.evaluate(fixes, own).summary for own in (SCENE, truth))
    assert 0 < by_scene["position_max_m"] < 1
    for key in "fixes", "position_rmse_m", "velocity_rmse_mps", "position_coverage":
        assert by_file[key] == pytest.approx(by_scene[key], rel=1e-6)
