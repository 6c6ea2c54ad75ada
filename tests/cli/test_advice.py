"""A recording that gives no fix is told its own fault, and not the panel's or the sender's."""

import numpy as np
import pytest

from sdr_jpve import SimulatedSource
from sdr_jpve.estimation.validation.gain_steps import has_gain_step
from sdr_jpve.output.advice import ADVICE
from sdr_jpve.pipeline.gain_steps import GainWatch
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.cli.running import CONFIG, exit_code
from tests.commissioning.scenes import WALK
from tests.radio.scene_capture import BRISK, capture
from tests.scenes import synchronize
from tests.sites import ROOM


def said(command, samples, tmp_path, capfd):
    config = tmp_path / "site.toml"
    config.write_text(CONFIG.read_text().replace("period_s = 0.2", "period_s = 0.002"))
    samples.astype("c8").tofile(tmp_path / "a.cf32")
    assert exit_code(command, config, "--from", tmp_path / "a.cf32") == 1
    out, err = capfd.readouterr()
    return " ".join((out if command == "doctor" else err).split())


@pytest.mark.parametrize("command", ["receive", "doctor"])
def test_automatic_gain_is_named(tmp_path, capfd, command):
    turned_down = np.arange(len(capture())) // 9000 % 2
    words = said(command, capture() * 10 ** (-3 * turned_down / 20), tmp_path, capfd)
    assert "Turn its automatic gain control" in words
    assert "lag_s" not in words
    assert "schedule" not in words


@pytest.mark.parametrize("command", ["receive", "doctor"])
def test_a_recording_shorter_than_a_frame_is_named(tmp_path, capfd, command):
    words = said(command, capture()[: BRISK.layout.frame_samples - 1], tmp_path, capfd)
    assert f"shorter than one frame, which takes {BRISK.layout.frame_samples:,}" in words
    assert "base station is sending" not in words


@pytest.mark.parametrize(
    ("config", "scene"),
    [
        (BRISK, DEFAULT_SCENE.updated(snr_db=30.0)),
        (BRISK, DEFAULT_SCENE.updated(ris_lag_s=5e-6)),
        (BRISK, DEFAULT_SCENE.updated(ris_state="stuck")),
        (ROOM, WALK),
    ],
)
def test_a_steady_gain_is_not_blamed(config, scene):
    grids, _ = synchronize(config, SimulatedSource(config, scene.updated(frames=8)))
    assert len(grids) == 8
    assert not any(map(has_gain_step, grids))


def test_steps_are_told_of_even_if_the_frames_give_fixes(caplog):
    grids, _ = synchronize(BRISK, capture() * 10 ** (np.arange(len(capture())) // 9000 % 2 / 10))
    watch = GainWatch()
    for grid in grids:
        watch.look(grid, refused=False)
    assert "automatic gain control" in caplog.text


def test_doctor_does_not_advise_itself():
    assert not [text for text in ADVICE.values() if "doctor" in text]
