"""`calibrate` and `survey` on folders of an analyser's sweeps, behind 1.2 m of cable."""

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config.loading import config_text
from tests.commissioning.scenes import STEPPED, run
from tests.radio.analyser import LIGHT_MPS, save_sweeps, transmission

ANALYSER = STEPPED.updated(ris={"patterns": 32}, waveform={"pilot_subcarriers": 48})
POINTS_M = np.array([(1.8, 1.8, 1.4), (2.5, -1.5, 2.2), (2.0, 0.8, 0.4), (2.6, 0.5, 1.2)])


def folders(tmp_path, **keys):
    """The arguments for three marks, and a folder of sweeps from the fourth point."""
    frequencies_hz = ANALYSER.radio.carrier_hz + ANALYSER.layout.pilot_frequencies_hz
    phases_deg, arguments = Schedule.from_config(ANALYSER).phases_deg, []
    for n, point_m in enumerate(POINTS_M):
        traces = transmission(ANALYSER, phases_deg, point_m, frequencies_hz, seed=n, **keys)
        folder = save_sweeps(tmp_path / str(n), frequencies_hz, traces)
        arguments += ["--at", f"{','.join(map(str, point_m))}={folder}"]
    return arguments[:-2], folder


def check_clock_and_fix(config, folder):
    delay_m = LIGHT_MPS * config.localizer.clock_bias_s + config.ris.calibration.extra_delay_m
    assert delay_m == pytest.approx(1.2, abs=0.05)
    [fix] = jpve.receive(config, folder)
    assert fix.good, fix.reason
    error_m = np.linalg.norm(fix.position_m - POINTS_M[3])
    assert error_m < min(4 * np.linalg.norm(fix.position_std_m), 0.1)


@pytest.mark.parametrize("direct", [0.0, 1.0])
def test_calibrate_finds_the_cables_delay_for_receive(tmp_path, direct):
    (arguments, later), config = folders(tmp_path, direct=direct), tmp_path / "site.toml"
    text = config_text(ANALYSER, tmp_path)
    config.write_text(text.replace("[ris]", '[ris]\ncalibration = "panel.toml"'))
    assert (
        "Clock bias"
        in run("calibrate", config, *arguments, "--out", tmp_path / "panel.toml").stdout
    )
    check_clock_and_fix(jpve.load_config(config), later)


@pytest.mark.parametrize("direct", [0.0, 1.0])
def test_survey_finds_it_too(tmp_path, direct):
    (arguments, later), config = folders(tmp_path, direct=direct), tmp_path / "tape.toml"
    config.write_text(config_text(ANALYSER, tmp_path))
    run("survey", config, *arguments, "--out", tmp_path / "site.toml")
    check_clock_and_fix(jpve.load_config(tmp_path / "site.toml"), later)
