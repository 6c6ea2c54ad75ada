import re

import numpy as np
import pytest

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import BIAS, CONVERTER, DRIFT
from sdr_jpve.simulation.place import Person, Room, Surface
from sdr_jpve.simulation.radiation import AntennaPattern
from sdr_jpve.simulation.route import Waypoint
from sdr_jpve.simulation.scene import DEFAULT_SCENE, OtherStation, Scene, load_scene
from tests.sites import ROOT

MINIMAL = "[scene]\nposition_m = [-25, 42, -15]\nvelocity_mps = [-25, 25, 0]\n"


def load(folder, text):
    path = folder / "scene.toml"
    path.write_text(text)
    return load_scene(path)


def test_position_and_velocity_are_enough(tmp_path):
    assert load(tmp_path, MINIMAL) == DEFAULT_SCENE


def test_lists_and_tables_load_and_a_checks_own_keys_are_ignored(tmp_path):
    text = (
        f'site = "roadside"\n{MINIMAL}slips = [[7, 37]]\nlost_frames = [3, 4]\nruns = 60\n'
        "[[scene.other_stations]]\nposition_m = [1, 2, 3]\n"
        "[config.ris]\nphase_bits = 1\n[limits]\nyield = [0.9, inf]\n"
    )
    scene = load(tmp_path, text).updated(seed=4)
    assert (scene.slips, scene.lost_frames, scene.runs, scene.seed) == (((7, 37),), (3, 4), 60, 4)
    assert scene.other_stations[0].position_m == (1, 2, 3)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("snr = 3", "unknown key scene.snr; did you mean scene.snr_db?"),
        ("frames = 0", "scene.frames = 0"),
        ("snr_db = nan", "scene.snr_db"),
        ("clock_ppm = true", "scene.clock_ppm"),
        ('layout = "joined"', "scene.layout"),
        ("scatterers = [[1, 2, 3]]", "scene.scatterers has too few values"),
        ("lost_frames = 3", "scene.lost_frames = 3: should be a list"),
        ("lost_frames = [-1]", "scene.lost_frames = -1"),
        ("route = 3", "scene.route is a trajectory file's name, or"),
        ("route = []", "scene.route = []"),
        ("route = [{ to_m = [1, 2, 3], speed_mps = 0 }]", "scene.route.speed_mps = 0"),
        ("route = [{ stop_s = 1 }]", "scene.route.to_m is missing"),
        ("clock_steps = [[1.0]]", "scene.clock_steps has too few values"),
    ],
)
def test_a_bad_key_is_named(tmp_path, line, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        load(tmp_path, MINIMAL + line)


def test_state_moves_as_the_model_says():
    scene = DEFAULT_SCENE.updated(converter_offset_hz=1000.0)
    state = scene.state(0.0, wavelength_m=0.01)
    assert state[[BIAS, DRIFT, CONVERTER]] == pytest.approx([29.9792458, 1498.96229, 10.0])
    assert scene.state(0.4, 0.01) == pytest.approx(transition(0.4) @ state)


def test_acceleration_bends_the_track():
    scene = DEFAULT_SCENE.updated(acceleration_mps2=(3.0, -1.0, 0.0))
    assert scene.position_at(np.array([0.0, 2.0])).tolist() == [[-25, 42, -15], [-69, 90, -15]]
    assert scene.velocity_at(2.0).tolist() == [-19, 23, 0]


def test_a_turn_is_a_circle():
    scene = DEFAULT_SCENE.updated(position_m=(2, 0, 0), velocity_mps=(0, 1, 3), turn_radps=0.5)
    assert scene.position_at(np.pi) == pytest.approx([0, 2, 3 * np.pi])
    assert scene.velocity_at(np.array([0, np.pi])) == pytest.approx(
        np.array([[0, 1, 3], [-1, 0, 3]])
    )


def test_every_key_is_documented():
    manual = (ROOT / "docs" / "simulator.md").read_text()
    tables = Scene, OtherStation, Room, Surface, Waypoint, Person, AntennaPattern
    keys = [key for table in tables for key in table.model_fields]
    assert [key for key in keys if f"`{key}`" not in manual] == []
