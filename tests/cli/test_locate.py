"""`locate` on saved measurements: under another calibration, joined, and all at once."""

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.output.writers import open_measurement_writer
from tests.cli.running import exit_code
from tests.scenes import SLOW_CAR, measure, normalized_errors
from tests.sites import ROADSIDE, ROOT

DELAYED = SLOW_CAR.updated(frames=4, ris_extra_delay_m=0.5, ris_rotation_deg=(0.0, 0.0, 1.0))
CALIBRATION = "extra_delay_m = 0.5\nrotation_deg = [0.0, 0.0, 1.0]\n"


def saved(path, config):
    with open_measurement_writer(str(path), config) as writer:
        for measurement in measure(config, DELAYED):
            writer.write(measurement)
    return path


@pytest.fixture
def calibrated(tmp_path):
    (tmp_path / "panel.toml").write_text(CALIBRATION)
    text = (ROOT / "hw_configs" / "loopback.toml").read_text()
    site = tmp_path / "site.toml"
    site.write_text(text.replace("[ris]", '[ris]\ncalibration = "panel.toml"'))
    return site


def located(folder, *arguments):
    assert exit_code("locate", *arguments, "--out", folder / "fixes.jsonl") == 0
    return [fix for fix in jpve.read_fixes(folder / "fixes.jsonl") if fix.good]


def test_joined_runs_are_each_taken_from_their_own_calibration_to_the_given_one(
    tmp_path, calibrated
):
    runs = (
        saved(tmp_path / "a.jsonl", ROADSIDE),
        saved(tmp_path / "b.jsonl", jpve.load_config(calibrated)),
    )
    (tmp_path / "both.jsonl").write_bytes(b"".join(run.read_bytes() for run in runs))
    fixes = located(tmp_path, tmp_path / "both.jsonl", "--config", calibrated)
    assert len(fixes) == 4
    for converted, measured_again in zip(fixes[:2], fixes[2:], strict=True):
        np.testing.assert_allclose(converted.position_m, measured_again.position_m, atol=0.01)
        assert max(normalized_errors(converted, DELAYED)) < 3


def test_batch_gives_the_first_fix_what_the_later_frames_show(tmp_path, calibrated):
    calibrated.write_text(
        calibrated.read_text().replace(
            "snapshots = 3", 'snapshots = 2\nmode = "track"\nacceleration_mps2 = 0.1'
        )
    )
    path = saved(tmp_path / "a.jsonl", jpve.load_config(calibrated))
    (tracked, *_), (whole, *_) = located(tmp_path, path), located(tmp_path, path, "--batch")
    assert whole.time_s == tracked.time_s
    assert np.linalg.norm(whole.velocity_std_mps) < 0.8 * np.linalg.norm(tracked.velocity_std_mps)
    assert max(normalized_errors(whole, DELAYED)) < 3
