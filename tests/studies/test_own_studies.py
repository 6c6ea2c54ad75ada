"""Studies of one's own: another set-up, another key, and users' methods."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.studies.paper import PAPER_CONFIG, PAPER_SCENE
from sdr_jpve.studies.sweeps import parse_sweep
from tests.cli.running import exit_code
from tests.sites import ROADSIDE, ROOM, ROOM_OF_TWO, WALLS

WALK = jpve.Scene(position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), ris_gain_db=5.0)
STEPPED = ROOM.updated(
    ris={"switching": "frame", "patterns": 64}, waveform={"pilot_symbols": (4, 2)}
)
METHODS = """
import numpy as np
import sdr_jpve as jpve
from offsets import LONGER_M

class Longer:
    '''Ours, without rates, and with the direct path too long. It spoils its grid.'''
    def __init__(self, config):
        self.ours = jpve.ChannelEstimator(config)

    def measure(self, grid):
        found = self.ours.measure(grid)
        grid.values[:] = 0
        (direct_m, panel_m), nan = found.pseudoranges_m, np.nan
        paths = [(direct_m + LONGER_M,), (panel_m, nan, *found.direction)]
        return jpve.make_measurement(grid, paths, [(1,), (1, 1, 1, 1)])

class Origin:
    def __init__(self, config):
        pass

    def update(self, measurement):
        return jpve.Fix(jpve.Status.POSITION_ONLY, 0, measurement.time_s, np.zeros(3))

class Broken(Origin):
    def update(self, measurement):
        return 1 / 0
"""


@pytest.fixture(autouse=True)
def _in_a_folder_with_methods(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "offsets", raising=False)
    Path("mine.py").write_text(f"{METHODS}# {tmp_path}\n")
    Path("offsets.py").write_text("LONGER_M = 2.0\n")


@pytest.fixture
def _no_figure(monkeypatch):
    monkeypatch.setattr("sdr_jpve.studies.runner.save_figure", lambda *_, **__: None)  # slow


def study(name="state", **options):
    options = {"sweep": {"snr_db": [20]}, "trials": 2, "workers": 1} | options
    return {(r["method"], r["quantity"]): r for r in jpve.study(name, "out", **options)}


@pytest.mark.usefixtures("_no_figure")
@pytest.mark.parametrize(
    ("config", "scene"),
    [
        (ROADSIDE.updated(localizer={"interval_s": 0.4}), PAPER_SCENE),
        (ROOM_OF_TWO, WALK),
        (STEPPED, WALK.updated(velocity_mps=(0, 0, 0))),
    ],
    ids=["roadside", "two panels", "stepped"],
)
def test_the_receiver_is_on_its_bound_in_any_set_up(config, scene):
    options = {"config": config, "scene": scene, "trials": 12, "drift_sign": "paper"}
    rows = [row for name in ("channel", "nmse", "state") for row in study(name, **options).values()]
    assert {row["method"] for row in rows} == {"sdr-jpve"}
    for row in rows:
        unobservable = config.stepped and row["quantity"].endswith(("mps", "ppm"))
        assert (row["bound"] is None, row["failed"]) == (unobservable, 0)
        assert unobservable or 0.5 < row["rmse"] / row["bound"] < 1.6, row


@pytest.mark.usefixtures("_no_figure")
def test_an_estimator_gets_our_grids_and_counts_for_what_it_gives():
    rows = study("channel", methods=["mine:Longer", "sdr_jpve:ChannelEstimator"])
    assert rows["Longer", "direct_range_m"]["rmse"] == pytest.approx(2.0, abs=0.05)
    assert (rows["Longer", "direct_rate_mps"]["rmse"], rows["Longer", "azimuth_rad"]["failed"]) == (
        None,
        0,
    )
    errors = {rows[m, "azimuth_rad"]["rmse"] for m in ("sdr-jpve", "Longer", "ChannelEstimator")}
    assert max(errors) == pytest.approx(min(errors), rel=1e-6)


def test_the_command_takes_files_a_key_and_a_localizer_to_its_workers():
    assert exit_code("init", "paper", "--out", "paper.toml") == 0
    assert exit_code("init", "paper", "--scene", "--out", "scene.toml") == 0
    assert jpve.load_config("paper.toml") == PAPER_CONFIG
    flags = ["--config", "paper.toml", "--scene", "scene.toml", "--method", "mine.py:Origin"]
    flags += ["--sweep", "ris.elements=[10,10],[20,20]", "--trials", 2, "--workers", 2]
    assert exit_code("study", "state", *flags, "--out", ".", "--figure", "svg") == 0
    rows = list(csv.DictReader(Path("state.csv").read_text().splitlines()))
    own = [row for row in rows if (row["method"], row["quantity"]) == ("Origin", "position_m")]
    assert [row["ris.elements"] for row in own] == ["10 x 10", "20 x 20"]
    distance_m = np.linalg.norm(PAPER_SCENE.position_at(0.4))
    assert [float(row["rmse"]) for row in own] == pytest.approx([distance_m] * 2, rel=1e-4)
    assert own[0]["bound"] != own[1]["bound"]
    assert "Origin" in Path("state.svg").read_text()


@pytest.mark.usefixtures("_no_figure")
@pytest.mark.parametrize("changed", ["mine.py", "offsets.py", "schedule.csv", "unrelated.py"])
def test_trials_are_kept_until_something_that_they_rest_on_changes(changed):
    assert exit_code("init", "--out", "site.toml") == 0
    assert exit_code("codebook", "site.toml", "--out", "schedule.csv") == 0
    config = ROADSIDE.updated(ris={"codebook": "schedule.csv"})

    def already_done():
        seen = []
        study(config=config, methods=["mine:Origin"], progress=lambda done, _: seen.append(done))
        return seen[0]

    assert already_done() == 0
    with Path(changed).open("a") as file:
        file.write("# changed\n")
    assert already_done() == (2 if changed == "unrelated.py" else 0)


@pytest.mark.usefixtures("_no_figure")
@pytest.mark.parametrize(
    "sweep",
    [
        "snr_db=0,10",
        "pilot_subcarriers=80,160",
        "ris.side.elements=[8,8],[16,16]",
        "ris.codebook=scan,random",
        "scene.position_m=[2,1,1],[3,1,1]",
    ],
)
def test_a_swept_key_takes_effect(sweep):
    scene = WALK.updated(direct_snr_db=20.0, room=WALLS)
    rows = jpve.study("power", "out", config=ROOM_OF_TWO, scene=scene, sweep=parse_sweep(sweep))
    first, second = (row["bound"] for row in rows if row["quantity"] == "position_m")
    assert first != pytest.approx(second, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("state --sweep snr_db", "a sweep is KEY=VALUE"),
        ("state --sweep position_m=1", "base_station.position_m or ris.position_m or scene."),
        ("state --sweep ris.element=[8,8]", "did you mean ris.elements"),
        ("state --sweep scene.room.wall=wood", "did you mean room.walls"),
        ("state --sweep ris.elements=8,16", "should be a list"),
        ("state --sweep snr_db=1,1", "each of them once"),
        ("state --sweep snr_db=1 --sweep seed=1", "one --sweep"),
        ("state --method mine", "module:name"),
        ("state --method nowhere:Thing", "no Python module 'nowhere'"),
        ("state --method mine:Absent", "has no attribute 'Absent'"),
        ("state --method pprint:pformat", "and gave str"),
        ("state --method mine:Broken", "mine.py, line 27: ZeroDivisionError"),
        ("channel --method mine:Origin", "choose the study `state`"),
        ("power --method mine:Origin", "takes no methods"),
    ],
)
def test_a_mistake_is_named(arguments, complaint, capsys):
    flags = "--trials", 1, "--workers", 1, "--out", "out"
    assert exit_code("study", *arguments.split(), *flags) == 2
    assert complaint in capsys.readouterr().err
