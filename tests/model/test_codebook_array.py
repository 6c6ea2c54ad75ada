"""A codebook that is given as an array."""

import pickle

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config.loading import config_text
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE, ROOM_OF_TWO, ROOT

DEGREES = np.random.default_rng(0).uniform(0, 360, (64, 15, 15))
WEIGHTS = np.exp(1j * np.radians(DEGREES))
OWN = ROADSIDE.updated(ris={"codebook": WEIGHTS})


def pilot_weights(config, panel=0):
    return Schedule.from_config(config, panel).weights[1 : 1 + config.num_patterns]


@pytest.mark.parametrize(
    "array",
    [DEGREES, DEGREES.reshape(64, -1).tolist(), np.radians(DEGREES), np.asfortranarray(WEIGHTS)],
    ids=["degrees", "lists", "radians", "weights"],
)
def test_each_form_gives_the_same_schedule(array):
    config = ROADSIDE.updated(ris={"codebook": array})
    np.testing.assert_allclose(pilot_weights(config), WEIGHTS.reshape(64, -1), atol=1e-7)


def test_it_is_rounded_to_the_panels_states_and_stays_with_its_panel():
    degrees = np.random.default_rng(1).uniform(0, 360, (256, 256))
    config = ROOM_OF_TWO.with_panel(1, codebook=degrees).updated(localizer={"snapshots": 4})
    signs = np.sign(np.cos(np.radians(degrees)))
    np.testing.assert_allclose(pilot_weights(config, 1), signs, atol=1e-9)
    np.testing.assert_array_equal(pilot_weights(config), pilot_weights(ROOM_OF_TWO))


def test_it_survives_pickling_and_saving(tmp_path):
    (tmp_path / "site.toml").write_text(config_text(OWN, tmp_path))
    for copy in pickle.loads(pickle.dumps(OWN)), jpve.load_config(tmp_path / "site.toml"):
        assert copy == OWN != ROADSIDE.updated(ris={"codebook": WEIGHTS.conj()})
        np.testing.assert_array_equal(pilot_weights(copy), pilot_weights(OWN))


def test_the_stored_sample_opens():
    config = jpve.load_config(ROOT / "tests" / "stored" / "v3" / "codebook_array.toml")
    np.testing.assert_allclose(pilot_weights(config)[1], [1, 1j, -1, -1j], atol=1e-9)


def test_a_recording_gives_its_fix_and_knows_its_codebook(tmp_path, caplog):
    path = tmp_path / "run.sigmf-meta"
    recorder = jpve.Recorder(path, OWN)
    for block in jpve.SimulatedSource(OWN, DEFAULT_SCENE):
        recorder.write(block)
    recorder.close()
    *_, fix = jpve.receive(OWN, path)
    assert np.linalg.norm(fix.position_m - DEFAULT_SCENE.position_at(fix.time_s)) < 0.3
    assert "ris.codebook" not in caplog.text
    jpve.open_source(path, ROADSIDE.updated(ris={"codebook": WEIGHTS.conj()})).close()
    assert "ris.codebook" in caplog.text


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (DEGREES.T, r"need \(64, 225\) or \(64, 15, 15\)"),
        (DEGREES.ravel(), "a row for each pattern"),
        (DEGREES * np.nan, "finite numbers"),
        ([[1, 2], [3]], "differ in length"),
        (WEIGHTS / 15, "need size 1"),
        ("", "at least 1 character"),
    ],
)
def test_an_array_that_cannot_be_a_codebook_is_refused(array, complaint):
    with pytest.raises(jpve.InputError, match=complaint):
        ROADSIDE.updated(ris={"codebook": array})
