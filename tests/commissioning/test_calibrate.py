"""Calibration against a simulated panel that is turned, late and behind a longer path."""

import numpy as np
import pytest

from sdr_jpve.commissioning.calibration import calibrate
from sdr_jpve.model.config import load_config
from sdr_jpve.model.config.site import unit
from sdr_jpve.model.errors import InputError
from sdr_jpve.pipeline import receive
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.studies.bounds import SiteBounds
from tests.commissioning.scenes import ROAD, ROADSIDE_FILE, WALK, run, scene_file, station
from tests.sites import ROADSIDE, ROOM

FAULTS = {"ris_rotation_deg": (1.2, -1.0, 1.25), "ris_extra_delay_m": 0.5}  # 2 degrees
ROAD_POINTS = [(-30.0, 25.0, -20.0), (20.0, -10.0, -30.0), (-30.0, -10.0, -20.0)]
ROOM_POINTS = [(1.8, 1.8, 1.4), (2.5, -1.5, 2.2), (2.0, 0.8, 0.4)]
SURVEY_M = 0.01


def stations(config, scene, points, frames):
    return [
        station(config, scene, point, frames=frames, seed=100 + index)
        for index, point in enumerate(points)
    ]


def errors_over_bounds(config, scene, bounds, runs):
    fixes = [list(receive(config, SimulatedSource(config, scene, run=n)))[-1] for n in range(runs)]
    assert all(fix.good for fix in fixes)
    errors = np.array(
        [
            (
                fix.position_m - scene.position_at(fix.time_s),
                fix.velocity_mps - scene.velocity_at(fix.time_s),
            )
            for fix in fixes
        ]
    )
    return np.sqrt((errors**2).sum(2).mean(0)) / [bounds["position_m"], bounds["velocity_mps"]]


@pytest.mark.parametrize(
    ("config", "sound", "points"), [(ROADSIDE, ROAD, ROAD_POINTS), (ROOM, WALK, ROOM_POINTS)]
)
def test_calibration_restores_the_bound_elsewhere(config, sound, points):
    scene = sound.updated(**FAULTS)
    outcome = calibrate(config, stations(config, scene, points, 6), SURVEY_M)
    found = outcome.calibration
    assert not len(outcome.free_axes)
    assert found.lag_s == 0
    missed_deg = np.subtract(found.rotation_deg, scene.ris_rotation_deg)
    assert (abs(missed_deg) < 3 * outcome.rotation_std_deg).all()
    assert abs(found.extra_delay_m - 0.5) < 3 * outcome.extra_delay_std_m < 0.05

    calibrated = config.updated(ris={"calibration": found})
    assert errors_over_bounds(calibrated, scene, SiteBounds(config, sound).report(), 12).max() < 1.5


def test_one_point_gives_the_least_rotation():
    scene, point = ROAD.updated(**FAULTS), ROAD_POINTS[0]
    outcome = calibrate(ROADSIDE, stations(ROADSIDE, scene, [point], 4), SURVEY_M)
    free = unit(unit(np.array(point)) + unit(np.array(ROADSIDE.base_station.position_m)))
    least_deg = scene.ris_rotation_deg - free * (free @ scene.ris_rotation_deg)
    assert abs(outcome.free_axes @ free).item() > 0.999
    assert outcome.calibration.rotation_deg == pytest.approx(least_deg, abs=0.1)


def test_the_point_that_disagrees_is_named():
    wrong = station(ROADSIDE, ROAD, (5.0, 20.0, -30.0), surveyed_m=(6.0, 20.0, -30.0), frames=2)
    with pytest.raises(InputError, match=r"^\(5.0, 20.0, -30.0\): disagrees with the other points"):
        calibrate(ROADSIDE, [*stations(ROADSIDE, ROAD, ROAD_POINTS, 2), wrong], SURVEY_M)


@pytest.mark.parametrize(
    ("config", "scene", "keys", "cause"),
    [
        (ROADSIDE, ROAD, {"velocity_mps": (0.5, 0.0, 0.0)}, "is moving"),
        (ROOM, WALK, {"velocity_mps": (0.0, 0.0, 0.1)}, "is moving"),
        (ROADSIDE, ROAD, {"ris_state": "stuck"}, "panel's path is missing"),
        (ROADSIDE, ROAD, {"station_id": 7}, "no frame"),
        (ROADSIDE, ROAD, {"ris_clock_ppm": 10.0}, "lag changes from frame to frame"),
        (ROOM, WALK, {"surveyed_m": (2.2, -1.5, 1.0)}, "would have to be turned"),
    ],
)
def test_a_recording_that_cannot_serve_is_refused(config, scene, keys, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(config, [station(config, scene, scene.position_m, **keys)], SURVEY_M)


def test_the_command_writes_the_file_that_the_configuration_already_names(tmp_path):
    config, out = tmp_path / "site.toml", tmp_path / "panel.toml"
    config.write_text(
        ROADSIDE_FILE.read_text().replace("[ris]", '[ris]\ncalibration = "panel.toml"')
    )
    still = ROAD.updated(velocity_mps=(0.0, 0.0, 0.0), ris_lag_s=12e-6, **FAULTS)
    at = f"-25,42,-15={scene_file(tmp_path / 'a.toml', still)}"

    result = run("calibrate", config, "--at", at, "--out", out)
    assert result.exit_code == 0
    assert "undetermined" in result.stdout
    rows = {line[:11].strip(): line[11:].split() for line in result.stdout.splitlines()}
    assert rows["before"][0] == "0"
    assert float(rows["with lag"][-2]) > 1 > 0.05 > float(rows["after"][-2])
    assert load_config(config).ris.calibrated_lag_s == pytest.approx(12e-6, abs=3e-8)

    with pytest.raises(InputError, match="--overwrite"):
        run("calibrate", config, "--at", at, "--out", out)
    result = run("calibrate", config, "--at", at, "--out", tmp_path / "other.toml")
    assert result.stderr.endswith('calibration = "other.toml"\n')
    assert (tmp_path / "other.toml").read_text() == out.read_text()


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        ("1,2=a.cf32", "three numbers"),
        ("1,2,nan=a.cf32", "three numbers"),
        ("1,2,-3", "three numbers"),
        ("1,2,3=a.cf32", "not in front of the panel"),
        ("1,2,-3=missing.cf32", "missing.cf32"),
    ],
)
def test_bad_points_are_refused_and_leave_no_file(tmp_path, at, cause):
    with pytest.raises(InputError, match=cause):
        run("calibrate", ROADSIDE_FILE, "--at", at, "--out", tmp_path / "panel.toml")
    assert not list(tmp_path.iterdir())
