"""Both commands among echoes, and with two panels."""

import json
import re

import numpy as np
import pytest

from sdr_jpve.commissioning.calibration import calibrate
from sdr_jpve.commissioning.traps import config_findings
from sdr_jpve.model.config import load_config
from sdr_jpve.model.errors import InputError
from tests.commissioning.scenes import (
    INDOORS,
    ONE,
    STILL,
    TWO,
    examine,
    problems,
    run,
    scene_file,
    station,
)
from tests.sites import ROOM

TURN_DEG = (1.2, -1.0, 1.25)
POINTS = [(1.8, 1.8, 1.4), (2.5, -1.5, 2.2), (2.0, 0.8, 0.4)]


def multipath(findings):
    return [finding.seen for finding in findings if finding.topic == "Multipath"]


def test_a_healthy_room_is_no_problem_and_shows_its_multipath():
    findings = examine(INDOORS.updated(frames=3), ROOM, ROOM)
    assert not problems(findings)
    direct, panel = multipath(findings)
    assert "over the dense multipath" in direct
    assert "dB over" in panel


def test_an_echo_is_shown_at_its_level():
    scene = STILL.updated(frames=1, scatterers=[(40.0, 60.0, 1.0, -9.0)])
    direct, panel = multipath(examine(scene, ONE, ONE))
    lead_db = float(re.search(r"(\S+) dB over its reflections", direct)[1])
    assert lead_db == pytest.approx(9, abs=0.5)
    assert panel == "none"


def test_each_panel_has_its_own_lag():
    scene = STILL.updated(frames=2, ris_lag_s=5e-6, ris=[{"name": "side", "ris_lag_s": -2e-5}])
    found = problems(examine(scene, TWO, TWO))
    assert list(found) == ["Lag (front)", "Lag (side)"]
    lags_s = [float(re.search(r"lag_s = (\S+),", words)[1]) for words in found.values()]
    assert lags_s == pytest.approx([5e-6, -2e-5], abs=2e-7)


def test_the_panel_that_is_stuck_is_named():
    scene = STILL.updated(frames=3, ris=[{"name": "side", "ris_state": "stuck"}])
    assert list(problems(examine(scene, TWO, TWO))) == ["Panel's path (side)"]


def test_the_panel_that_was_surveyed_wrongly_is_named():
    scene = STILL.updated(frames=3, snr_db=45.0, ris=[{"name": "side", "ris_extra_delay_m": 3.0}])
    assert list(problems(examine(scene, TWO, TWO))) == ["Left out (side)"]


def test_a_trap_names_its_panel():
    assert list(problems(config_findings(TWO.with_panel(1, normal=(0, -1, 0))))) == [
        "Geometry (side)"
    ]


def test_echoes_do_not_average_out_of_a_calibration():
    scene = INDOORS.updated(ris_rotation_deg=TURN_DEG, ris_extra_delay_m=0.5)
    outcomes = [
        calibrate(ONE, [station(ONE, scene, point, frames=frames) for point in POINTS], 0.01)
        for frames in (1, 4)
    ]
    for outcome in outcomes:
        found = outcome.calibration
        assert (abs(np.subtract(found.rotation_deg, TURN_DEG)) < 3 * outcome.rotation_std_deg).all()
        assert outcome.rotation_std_deg.max() < 1
        assert abs(found.extra_delay_m - 0.5) < 3 * outcome.extra_delay_std_m
    assert outcomes[1].extra_delay_std_m > 0.75 * outcomes[0].extra_delay_std_m


def test_the_command_calibrates_the_panel_that_is_named(tmp_path):
    config, tables = tmp_path / "site.toml", TWO.model_dump(mode="json", exclude_none=True)
    for ris in tables["ris"]:
        ris["calibration"] = f"{ris['name']}.toml"
    sections = [("[ris]", ris) for ris in tables["ris"]]
    sections += [
        (name, tables[name]) for name in ("radio", "waveform", "base_station", "estimator")
    ]
    config.write_text(
        "".join(
            f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
            for name, keys in sections
        )
    )
    source = scene_file(tmp_path / "a.toml", STILL.updated(snr_db=40.0))
    with (tmp_path / "a.toml").open("a") as file:
        file.write('[[scene.ris]]\nname = "side"\nris_extra_delay_m = 0.5\nris_lag_s = 5e-6\n')

    def calibrated(name, out):
        at = f"1.8,2.0,0.6={source}"
        return run("calibrate", config, "--at", at, "--panel", name, "--out", tmp_path / out)

    with pytest.raises(InputError, match="another panel's calibration and --out"):
        calibrated("side", "front.toml")
    with pytest.raises(InputError, match="no panel is named 'back'"):
        calibrated("back", "back.toml")
    for name in "side", "front":
        assert calibrated(name, f"{name}.toml").stderr.endswith("names.\n")
    front, side = (ris.calibration for ris in load_config(config).panels)
    assert (front.extra_delay_m, side.extra_delay_m) == pytest.approx((0, 0.5), abs=0.1)
    assert (front.lag_s, side.lag_s) == pytest.approx((0, 5e-6), abs=1e-7)
