"""What `bounds` predicts for a room: the errors in its multipath, its map, and a panel's place."""

import json

import numpy as np
import pytest

from sdr_jpve import ChannelEstimator, GridSimulator, Scene, locate
from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.coverage import map_coverage
from sdr_jpve.studies.multipath_errors import median_error
from tests.cli.running import exit_code
from tests.sites import ROOM, ROOM_OF_TWO, ROOT, WALLS

WALK = Scene(
    position_m=(2.2, 1.0, 1.0), velocity_mps=(0.4, -0.8, 0), snr_db=25, ris_gain_db=5, room=WALLS
)
# A small site, so that every place on its walls is soon tried.
SITE = """
radio = { carrier_hz = 5.5e9, sample_rate_hz = 30.72e6 }
base_station = { position_m = [1.2, -0.8, 1.3] }
[waveform]
fft_size = 64
cyclic_prefix = 16
pilot_subcarriers = 32
pilot_symbols = [8, 8]
frame_period_s = 0.2
[ris]
name = "front"
position_m = [0.0, 1.5, 1.5]
normal = [1.0, 0.0, 0.0]
x_axis = [0.0, 1.0, 0.0]
elements = [8, 8]
spacing_m = [0.027, 0.027]
codebook = "random"
[localizer]
snapshots = 1
"""
CORRIDOR = """
[scene]
position_m = [1.0, 0.5, 1.0]
velocity_mps = [0.0, 0.0, 0.0]
snr_db = 30.0
ris_gain_db = 5.0
bounces = 1
room = { from_m = [-0.05, -2.0, 0.0], to_m = [1.5, 2.0, 3.0] }
"""


def predicted_m(config=ROOM_OF_TWO, **keys):
    return SiteBounds(config, WALK.updated(**keys)).report()["predicted"]["position_m"]


@pytest.mark.parametrize("stds", [(1, 1e-6, 1e-6), (1, 1, 0.1), (3, 1, 1), (1, 1, 1)])
def test_the_median_error_is_that_of_a_gaussian(stds):
    errors = np.random.default_rng(0).normal(0, stds, (100_000, 3))
    median = np.median(np.linalg.norm(errors, axis=1))
    assert median_error(np.diag(np.square(stds))) == pytest.approx(median, rel=0.05)


@pytest.mark.long
def test_the_prediction_is_near_the_receivers_error_and_the_bound_is_not():
    rng, predicted, errors_m = np.random.default_rng(0), [], []
    for point_m in rng.uniform([1.8, -1.5, 1.0], [4.5, 2.0, 1.0], (7, 3)):
        scene = WALK.updated(position_m=point_m.tolist())
        grids = GridSimulator(ROOM_OF_TWO, scene).draw(rng)
        *_, fix = locate(ROOM_OF_TWO, map(ChannelEstimator(ROOM_OF_TWO).measure, grids))
        truth_m = scene.position_at(fix.time_s)
        errors_m.append(np.linalg.norm(fix.position_m - truth_m) if fix.good else np.inf)
        report = SiteBounds(ROOM_OF_TWO, scene).report()
        predicted.append([report["predicted"]["position_m"], report["position_m"]])
    predicted_ratio, bound_ratio = np.median(predicted, axis=0) / np.median(errors_m)
    assert bound_ratio < 0.4 < predicted_ratio < 2.5


def test_a_surface_too_far_to_matter_leaves_the_bound():
    far = [{"point_m": (0, 0, -1e4), "normal": (0, 0, 1)}]
    site_bounds = SiteBounds(ROOM_OF_TWO, WALK.updated(room=None, surfaces=far))
    bound = site_bounds.feasibility(site_bounds.window()).bound
    assert site_bounds.prediction().bound.rms(slice(3)) == pytest.approx(bound.rms(slice(3)))
    assert SiteBounds(ROOM_OF_TWO, WALK.updated(room=None)).report()["predicted"] is None


def test_the_prediction_follows_the_walls_the_motion_and_the_survey():
    usual_m = predicted_m()
    assert predicted_m(room=WALLS | {"walls": "metal"}) > 1.5 * usual_m
    assert predicted_m(velocity_mps=(0, 0, 0)) > 1.1 * usual_m  # its errors never average out
    assert predicted_m(element_error=1.0) > 1.1 * usual_m
    assert predicted_m(ROOM_OF_TWO.updated(ris=[{"orientation_std_deg": 2.0}] * 2)) > 5 * usual_m


def test_a_wide_sweep_is_predicted_to_beat_a_narrow_one():
    narrow = ROOM.updated(ris={"switching": "frame", "patterns": 64})
    wide = narrow.updated(radio={"sample_rate_hz": 800e6})
    still = {"velocity_mps": (0, 0, 0)}
    assert predicted_m(wide, **still) < predicted_m(narrow, **still) / 3


def test_the_map_covers_the_room():
    site_bounds = SiteBounds(ROOM_OF_TWO, WALK)
    coverage = map_coverage(site_bounds, points=4)
    assert coverage.across_m == pytest.approx(-0.05 + 6.05 * np.array([1, 3, 5]) / 6)
    assert coverage.down_m == pytest.approx(-3.1 + 7 * np.array([1, 3, 5, 7]) / 8)
    assert coverage.served == 1
    assert 0.3 < coverage.percentile_m(50) / predicted_m() < 3
    upright = map_coverage(site_bounds, "xz", points=4)
    assert upright.down_m == pytest.approx([0.75, 2.25])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr("sdr_jpve.studies.coverage._FEW_POINTS", 4)
    monkeypatch.setattr("sdr_jpve.studies.placement._PLACES", 12)
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "scene.toml").write_text(CORRIDOR)
    return tmp_path / "site.toml", tmp_path / "scene.toml"


def test_places_are_on_the_walls_and_ranked_by_the_error_over_the_area(files, tmp_path, capfd):
    assert (
        exit_code("bounds", *files, "--move", "front", "--json", "--map", tmp_path / "a.svg") == 0
    )
    report = json.loads(capfd.readouterr().out)
    places = report["places"]
    assert {tuple(place["normal"]) for place in places} == {
        (1, 0, 0),
        (-1, 0, 0),
        (0, 1, 0),
        (0, -1, 0),
    }
    for place in places:
        behind_m = place["position_m"] - 0.05 * np.array(place["normal"])
        assert np.isclose(behind_m[:2], [[-0.05, -2], [1.5, 2]]).any()
        assert np.cross(place["normal"], place["x_axis"]) == pytest.approx([0, 0, 1])
    medians_m = [place["median_m"] or np.inf for place in places]
    assert medians_m == sorted(medians_m)
    assert medians_m[0] < (report["present_place"]["median_m"] or np.inf)
    assert (tmp_path / "a.svg").stat().st_size

    stored = json.loads((ROOT / "tests/stored/v3/bounds.json").read_text())
    assert stored.keys() <= report.keys()
    assert stored["places"][0].keys() <= places[0].keys()


def test_the_command_prints_what_to_expect_and_needs_walls_to_rank(files, tmp_path, capfd):
    assert exit_code("bounds", *files, "--map", tmp_path / "a.png") == 0
    assert "median error" in capfd.readouterr().out
    files[1].write_text(CORRIDOR.partition("room")[0])
    assert exit_code("bounds", *files, "--move", "front") == 2
    assert "walls" in capfd.readouterr().err
