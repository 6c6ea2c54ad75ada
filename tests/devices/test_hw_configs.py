"""Every set-up in hw_configs/, against the simulator and against what its comments say."""

import re
from contextlib import closing

import numpy as np
import pytest

from sdr_jpve.model.config import load_config
from sdr_jpve.radio.pluto_sink import PlutoSink
from sdr_jpve.radio.pluto_source import PlutoSource
from sdr_jpve.radio.usrp_sink import UsrpSink
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import load_scene
from tests.devices.setups import assert_correct, good_fixes
from tests.sites import ROOT

FOLDER = ROOT / "hw_configs"
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))
# The standard deviations of a first fix, in m and m/s.
EXPECTED = {
    "loopback": (0.11, 0.29),
    "pluto_28ghz": (0.16, 0.38),
    "pluto_bench": (0.20, 0.48),
    "usrp_b210": (0.43, 0.77),
    "usrp_wideband": (0.094, 0.29),
}


def stated(name, pattern):
    comments = " ".join(re.findall(r"^# (.*)", (FOLDER / f"{name}.toml").read_text(), re.MULTILINE))
    return [float(figure) for figure in re.search(pattern, comments).groups()]


def ready_to_send(name, folder):
    """The set-up with the transmitter's gain uncommented."""
    text = (FOLDER / f"{name}.toml").read_text()
    (folder / "a.toml").write_text(text.replace("# gain_db", "gain_db"))
    return load_config(folder / "a.toml")


def test_each_set_up_has_a_scene_and_sends_nothing_as_it_stands():
    assert sorted(path.stem for path in FOLDER.glob("scenes/*.toml")) == NAMES
    assert len(NAMES) >= 5
    assert all(load_config(FOLDER / f"{name}.toml").transmitter.gain_db is None for name in NAMES)


@pytest.mark.parametrize("trigger", [-1, 1], ids=["early", "late"])
@pytest.mark.parametrize("name", EXPECTED)
def test_the_fix_is_right_at_the_stated_limits_of_the_trigger(name, trigger):
    config, scene = load_config(FOLDER / f"{name}.toml"), load_scene(FOLDER / f"scenes/{name}.toml")
    position_m, velocity_mps = EXPECTED[name]
    pilot_us, settle_us, trigger_us = stated(
        name, r"one every ([\d.]+) us, each settled within ([\d.]+) us.* good to ([\d.]+) us"
    )
    assert pilot_us == pytest.approx(config.layout.pilot_period_s * 1e6, abs=0.05)

    step = round(config.interval_s / config.waveform.frame_period_s)
    scene = scene.updated(
        ris_lag_s=trigger * trigger_us * 1e-6,
        settle_s=settle_us * 1e-6,
        lost_frames={frame for frame in range(scene.frames) if frame % step},  # to save time
    )
    fixes = good_fixes(config, SimulatedSource(config, scene), 1)
    assert_correct(fixes, scene, within_m=3 * position_m, within_mps=3 * velocity_mps)
    assert np.linalg.norm(fixes[0].position_std_m) < 1.25 * position_m
    assert np.linalg.norm(fixes[0].velocity_std_mps) < 1.25 * velocity_mps


@pytest.mark.driver
@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith(("pluto", "open"))])
def test_a_stock_pluto_takes_the_set_up(name, pluto, tmp_path, caplog):
    for kind in PlutoSink, PlutoSource:
        kind(pluto.uri, ready_to_send(name, tmp_path)).close()
    assert not caplog.text


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("usrp")])
def test_a_usrp_takes_the_set_up(name, usrp, tmp_path, caplog):
    if name == "usrp_wideband":
        usrp.become_x410()
    with closing(UsrpSink("serial=A1", ready_to_send(name, tmp_path), clock=usrp.clock)):
        assert not caplog.text
