"""What users stored with a release must open in every later one. Never edit these samples."""

from pathlib import Path

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.air.waveform import Waveform
from tests.sites import ROADSIDE

V1 = Path(__file__).parent / "v1"


def fingerprint(values):
    values = np.ravel(values)
    return values @ np.exp(1j * np.arange(len(values)) ** 1.5)


@pytest.mark.parametrize(
    ("tables", "frame", "schedule"),
    [
        ({}, (50.698 + 2.339j), (-0.434 + 24.792j)),
        (
            {"ris": {"codebook": "focus", "focus_m": (-29.0, 46.0, -14.0), "focus_radius_m": 10.0}},
            (50.698 + 2.339j),
            (-14.761 + 116.568j),
        ),
        ({"ris": {"codebook": "scan", "phase_bits": 1}}, (50.698 + 2.339j), (22.53 - 23.938j)),
        (
            {
                "ris": {"phase_bits": 2, "settle_s": 1e-06},
                "waveform": {"station_id": 3, "pilot_stride": 2, "pilot_subcarriers": 101},
            },
            (71.345 + 37.513j),
            (120.261 + 139.883j),
        ),
    ],
)
def test_waveform_1_and_its_codebooks_do_not_change(tables, frame, schedule):
    config = ROADSIDE.updated(**tables)
    assert fingerprint(Waveform(config).frame(70_001)) == pytest.approx(frame, abs=2e-3)
    assert fingerprint(Schedule.from_config(config).weights) == pytest.approx(schedule, abs=2e-3)


@pytest.mark.parametrize("codebook", [None, str(V1 / "schedule.csv")], ids=["built in", "file"])
def test_a_recording_still_gives_its_fix(codebook):
    config = jpve.load_config(V1 / "site.toml").updated(ris={"codebook": codebook})
    assert config.ris.calibration.extra_delay_m == 0.5
    *_, fix = jpve.receive(config, V1 / "recording.sigmf-meta")
    truth_m = jpve.load_scene(V1 / "scene.toml").position_at(fix.time_s)
    assert np.linalg.norm(fix.position_m - truth_m) < 3 * np.linalg.norm(fix.position_std_m) < 1.5


@pytest.mark.parametrize("name", ["fixes.jsonl", "fixes.csv"])
def test_measurements_still_give_the_stored_fixes(name):
    measurements = jpve.read_measurements(V1 / "measurements.jsonl")
    assert measurements.config == jpve.load_config(V1 / "site.toml")
    *_, stored = jpve.read_fixes(V1 / name)
    *_, again = jpve.locate(measurements.config, measurements)
    assert stored.status == again.status == "ok"
    np.testing.assert_allclose(again.position_m, stored.position_m, atol=1e-3)
    np.testing.assert_allclose(again.covariance, stored.covariance, rtol=1e-3, atol=1e-6)
