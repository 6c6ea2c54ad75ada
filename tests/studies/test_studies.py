"""Running studies: their numbers, their files, failures and interruptions."""

import csv
import itertools
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from sdr_jpve.cli.study import StudyName, study
from sdr_jpve.model.errors import InputError
from sdr_jpve.simulation.grid import GridSimulator
from sdr_jpve.studies import state_trials as state
from sdr_jpve.studies.batches import Batch, total
from sdr_jpve.studies.catalog import STUDIES
from sdr_jpve.studies.experiment import Conditions, Experiment
from sdr_jpve.studies.paper import DRIFT_SIGNS, PAPER_CONFIG, PAPER_SCENE
from sdr_jpve.studies.runner import JOURNAL_NAME
from sdr_jpve.studies.runner import study as run_study

CONDITIONS = Conditions(PAPER_CONFIG, PAPER_SCENE, -1.0)


def shorten(monkeypatch, name, count=2):
    whole = STUDIES[name]
    first_points = lambda base: itertools.islice(whole.points(base), count)  # noqa: E731
    monkeypatch.setitem(STUDIES, name, replace(whole, points=first_points))


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_trials_have_the_stated_snr_and_the_simulators_paths():
    experiment, rng = Experiment(CONDITIONS), np.random.default_rng(0)
    trials = [experiment.draw(rng) for _ in range(40)]
    noisy = np.array([[grid.values for grid in grids] for grids, _ in trials])
    clean = np.array([channels for _, channels in trials])
    snr_db = 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(noisy - clean))
    assert snr_db == pytest.approx(15.0, abs=0.05)

    simulated = GridSimulator(PAPER_CONFIG, PAPER_SCENE).clean[0].values.ravel()
    mixes = clean[:2, 0].reshape(2, -1).T
    np.testing.assert_allclose(mixes @ np.linalg.lstsq(mixes, simulated, None)[0], simulated, 1e-6)


@pytest.mark.parametrize("drift_sign", DRIFT_SIGNS.values())
def test_every_localizer_is_on_its_bound(drift_sign):
    conditions = replace(CONDITIONS, drift_sign=drift_sign)
    tallies = Batch(state.StateTrials, conditions, "", 0, range(80)).run()
    for method, bounds in state.StateTrials.bounds(conditions).items():
        assert tallies[method].answered == 80
        for quantity, bound in bounds.items():
            assert tallies[method].rmse(quantity) / bound == pytest.approx(1.0, abs=0.3)


def test_a_trial_does_not_depend_on_its_batch():
    def errors(*splits, seed=0):
        batches = [Batch(state.FinalStageTrials, CONDITIONS, "", seed, some) for some in splits]
        return total([batch.run() for batch in batches], state.STAGE_2).squared_errors

    assert errors(range(3)) == errors(range(2), range(2, 3)) != errors(range(3), seed=1)


@pytest.mark.parametrize("name", StudyName)
def test_each_study_writes_a_table_and_a_figure(name, tmp_path, monkeypatch, capsys):
    shorten(monkeypatch, name.value)
    study(name, tmp_path / "new", trials=2, workers=1)
    csv_path, png_path = (tmp_path / "new" / f"{name}.{suffix}" for suffix in ("csv", "png"))
    assert capsys.readouterr().out.splitlines() == [str(csv_path), str(png_path)]
    rows = table(csv_path)
    assert {row["quantity"] for row in rows} == set(STUDIES[name].quantities)
    assert {row["drift_sign"] for row in rows} == {"physical"}
    for row in rows:
        assert (row["bound"] == "") == (row["note"] == "unobservable")
        assert row["rmse"] or row["note"] or row["failed"] == row["trials"]
    assert Image.open(png_path).width > 1000


def test_an_active_panel_is_best_at_moderate_power_and_a_passive_one_at_extreme():
    position_m = {
        (columns["panel"], columns["added_power_dbm"]): bounds["position_m"]
        for columns, conditions in STUDIES["power"].points(CONDITIONS)
        if (columns["subcarriers"], columns["symbols"]) == (200, 64)
        and columns["added_power_dbm"] in (-10, 20, 80)
        for bounds in state.FinalStageTrials.bounds(conditions).values()
    }
    assert position_m["active", -10] > position_m["active", 20] < position_m["active", 80]
    assert position_m["passive", 80] < position_m["active", 80]
    more_power = (10**8 + 100) / 200
    assert position_m["passive", 20] == pytest.approx(position_m["passive", 80] * more_power**0.5)


def test_trials_without_an_estimate_are_counted(tmp_path, monkeypatch):
    drowned = replace(CONDITIONS, scene=PAPER_SCENE.updated(snr_db=-60.0))
    points = [({"snr_db": -60}, drowned), ({"snr_db": 15}, CONDITIONS)]
    monkeypatch.setitem(STUDIES, "range", replace(STUDIES["range"], points=lambda _: points))
    rows = run_study("range", tmp_path, trials=3, workers=1)
    counts = [(row["failed"], row["rmse"] is None) for row in rows[::2]]
    assert counts == [(3, True), (0, False)]


def test_an_interrupted_study_keeps_its_points_and_resumes(tmp_path, monkeypatch):
    shorten(monkeypatch, "snapshots", 3)
    monkeypatch.setattr("sdr_jpve.studies.runner.save_figure", lambda *_, **__: None)  # slow
    run_study("snapshots", tmp_path / "whole", trials=2, workers=1)

    def interrupt(done, count):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study("snapshots", tmp_path, trials=2, workers=1, progress=interrupt)
    assert {row["snapshots"] for row in table(tmp_path / "snapshots.csv")} == {"1"}
    with (tmp_path / JOURNAL_NAME).open("a") as journal:
        journal.write('{"format_version": 1, "bat')

    def first_count(**options):
        seen = []
        options |= {"trials": 2, "workers": 1, "progress": lambda done, _: seen.append(done)}
        run_study("snapshots", tmp_path, **options)
        return seen[0]

    assert [first_count(), first_count()] == [4, 6]
    assert table(tmp_path / "snapshots.csv") == table(tmp_path / "whole" / "snapshots.csv")
    assert first_count(drift_sign="paper") == 0


def test_a_file_in_place_of_the_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot write the folder .*file: File exists"):
        run_study("state", tmp_path / "file")
