"""Calibrations of version 2, in configurations of version 3."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.config.site import Site
from sdr_jpve.output.writers import open_measurement_writer

STORED = Path(__file__).parent / "v3"


def test_a_surveyed_site_opens_whole_and_is_stored_with_measurements(tmp_path):
    config = jpve.load_config(STORED / "surveyed.toml")
    written = tomllib.loads((STORED / "surveyed.toml").read_text())
    kept = config.model_dump(mode="json")
    assert kept["calibration"] == written["calibration"]
    for ris, table in zip(kept["ris"], written["ris"], strict=True):
        assert table["calibration"].items() <= ris["calibration"].items()
    site = Site.from_config(config, panel=1)
    np.testing.assert_allclose(site.base_m, [1.200807, -0.806162, 1.302559])
    np.testing.assert_allclose(site.panel_m, [2.602231, -3.049985, 1.604656])

    path = tmp_path / "measurements.jsonl"
    with open_measurement_writer(str(path), config) as writer:
        writer.write(jpve.Measurement(jpve.Status.OK, 0, 0.0, np.zeros(13), np.eye(13)))
    assert jpve.read_measurements(path).config == config


def test_a_calibrated_clock_replaces_the_stated_one():
    config = jpve.load_config(STORED / "site.toml")
    assert (config.localizer.clock_bias_s, config.localizer.clock_bias_std_s) == (4.6e-9, 2e-10)
    assert (config.ris.position_std_m, config.ris.orientation_std_deg) == (0.03, 2.0)
    assert Site.from_config(config).curvature_per_m == 0.1


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (np.eye(11), "survey the site again"),
        (-np.eye(19), "not positive definite"),
        (np.eye(19) + np.eye(19, k=1), "not symmetric"),
        (np.eye(19, 18), "not square"),
    ],
)
def test_a_damaged_covariance_is_refused(covariance, cause):
    config = jpve.load_config(STORED / "surveyed.toml")
    with pytest.raises(jpve.InputError, match=cause):
        config.updated(calibration={"covariance": covariance.tolist()})
