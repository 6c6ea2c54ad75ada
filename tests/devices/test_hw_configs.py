"""Every set-up in hw_configs/, against the simulator and against what its comments say."""

import re
from contextlib import closing

import numpy as np
import pytest

from sdr_jpve import read_fixes, receive, transmit
from sdr_jpve.model.config import load_config
from sdr_jpve.radio.pluto_sink import PlutoFrameSink, PlutoSink
from sdr_jpve.radio.pluto_source import PlutoSource
from sdr_jpve.radio.usrp_sink import UsrpSink
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import load_scene
from sdr_jpve.studies.bounds import SiteBounds
from tests.cli.running import exit_code
from tests.devices.pluto_daemon import KERNEL_BLOCK_BYTES
from tests.devices.setups import assert_correct, good_fixes, take
from tests.scenes import measure
from tests.sites import ROOT, exactly_surveyed

FOLDER = ROOT / "hw_configs"
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))
# The size of a first fix's errors, in m and m/s.
EXPECTED = {
    "loopback": (0.11, 0.29),
    "pluto_28ghz": (0.14, 0.29),
    "pluto_bench": (0.045, 0.12),
    "street": (0.21, 0.35),
    "usrp_b210": (0.21, 0.24),
    "usrp_two_panels": (0.014, 0.052),
    "usrp_wideband": (0.056, 0.18),
}
# Among echoes a fix claims more, since it allows for those that it cannot resolve.
CLAIMED = EXPECTED | {
    "street": (0.46, 0.66),
    "usrp_b210": (0.30, 0.36),
    "usrp_two_panels": (0.040, 0.13),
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


@pytest.mark.parametrize("name", NAMES)
def test_a_panel_has_no_more_gain_than_its_area_unless_it_is_called_hypothetical(name):
    config, scene = exactly_surveyed(name)
    cell_gain = 4 * np.pi * np.prod(config.ris.spacing_m) / config.layout.wavelength_m**2
    if "hypothetical" not in (FOLDER / f"{name}.toml").read_text():
        assert scene.ris_gain_db < 20 * np.log10(cell_gain) - 3
        assert scene.noise_figure_db
        assert scene.transmit_power_dbm < 0


@pytest.mark.parametrize("trigger", [-1, 1], ids=["early", "late"])
@pytest.mark.parametrize("name", [name for name in NAMES if name != "opensourceris"])
def test_the_fix_is_right_at_the_stated_limits_of_the_trigger(name, trigger):
    config, scene = exactly_surveyed(name)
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
    claimed = np.linalg.norm([fixes[0].position_std_m, fixes[0].velocity_std_mps], axis=1)
    assert claimed == pytest.approx(CLAIMED[name], rel=0.25)


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith(("pluto", "usrp"))])
def test_a_set_up_for_radios_allows_for_its_tape_measure(name):
    config, scene = load_config(FOLDER / f"{name}.toml"), load_scene(FOLDER / f"scenes/{name}.toml")
    assert config.base_station.position_std_m == scene.tape_m > 0
    assert {ris.orientation_std_deg for ris in config.panels} == {scene.tape_deg}
    step = round(config.interval_s / config.waveform.frame_period_s)
    scene = scene.updated(lost_frames={frame for frame in range(scene.frames) if frame % step})
    (fix,) = good_fixes(config, SimulatedSource(config, scene), 1)
    assert not fix.left_out
    assert np.all(abs(fix.position_m - scene.position_at(fix.time_s)) < 4 * fix.position_std_m)
    # Curvature and motion make up for some of a tape's errors, as far as echoes let them.
    least_m = SiteBounds(config, scene).report()["position_m"]
    flat = config.updated(ris=[{"wavefront": "plane"}] * len(config.panels))
    by_tape_m = SiteBounds(flat, scene).report()["single_snapshot"]["position_m"]
    most_m = np.hypot(by_tape_m, CLAIMED[name][0])
    assert 0.8 * least_m < np.linalg.norm(fix.position_std_m) < 1.5 * most_m


def test_a_turn_within_the_survey_may_carry_a_direction_past_the_panels_plane():
    exact, scene = exactly_surveyed("pluto_28ghz")
    scene = scene.updated(position_m=(-25.0, 42.0, -10.0), ris_rotation_deg=(0, 0, -3), frames=1)
    (measurement,) = measure(load_config(FOLDER / "pluto_28ghz.toml"), scene)
    assert measurement.status == "ok"
    assert np.linalg.norm(measurement.direction) > 1
    assert measure(exact, scene)[0].status == "ambiguous"


def test_the_files_that_init_writes_for_an_opensourceris_give_a_position(tmp_path):
    site, scene, out = (tmp_path / name for name in ("site.toml", "scene.toml", "fixes.jsonl"))
    assert exit_code("init", "opensourceris", "--out", site) == 0
    assert exit_code("init", "opensourceris", "--scene", "--out", scene) == 0
    assert exit_code("receive", site, "--from", f"sim:{scene}", "--out", out) == 0
    (fix,) = (fix for fix in read_fixes(out) if fix.good)
    error_m = np.linalg.norm(fix.position_m - load_scene(scene).position_m)
    assert error_m < 3 * np.linalg.norm(fix.position_std_m) < 3.0


@pytest.mark.driver
@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith(("pluto", "open"))])
def test_a_pluto_with_any_firmware_takes_the_set_up(name, pluto, tmp_path, caplog):
    config, pluto.max_block_bytes = ready_to_send(name, tmp_path), KERNEL_BLOCK_BYTES
    kind, whole = PlutoSink, config.layout.frame_start(config.waveform.frame_cycle or 0)
    if config.stepped:
        kind, whole = PlutoFrameSink, config.layout.frame_samples
        pluto.become_ad9364()
    with closing(kind(pluto.uri, config, clock=pluto.clock)) as sink:
        transmit(config, sink, 1)
    assert len(pluto.cycle) >= whole
    with closing(PlutoSource(pluto.uri, config, clock=pluto.clock)) as source:
        pluto.captures = 0
        take(source, 1)
    assert (pluto.captures, caplog.text) == (1, "")


@pytest.mark.driver
def test_a_track_holds_between_two_plutos_whose_sample_clocks_round_apart(new_pluto):
    config, scene = exactly_surveyed("pluto_bench")
    config = config.updated(localizer={"mode": "track", "interval_s": 0.01})
    base, terminal = new_pluto(), new_pluto()
    base.crystal_hz, terminal.crystal_hz = 39_999_903, 40_000_001  # near the worst case
    for pluto in base, terminal:
        PlutoSource(pluto.uri, config).close()
    apart = terminal.rate_error - base.rate_error
    assert 1e-8 < abs(apart) < 2e-8
    scene = scene.updated(
        room=None, surfaces=(), frames=50, converter_offset_hz=apart * config.radio.carrier_hz
    )
    fixes = [f for f in receive(config, SimulatedSource(config, scene)) if f.status != "starting"]
    assert len(fixes) >= 30
    assert all(fix.good for fix in fixes)
    assert_correct(fixes[-10:], scene, within_m=0.3, within_mps=0.5)


@pytest.mark.parametrize("stated", [False, True])
def test_a_run_on_a_radio_says_once_if_its_survey_is_taken_as_exact(stated, usrp, tmp_path, caplog):
    text = (FOLDER / "usrp_b210.toml").read_text()
    site = tmp_path / "site.toml"
    site.write_text(text if stated else re.sub(r"(?m)^\w+_std_(m|deg) = .*", "", text))
    assert exit_code("receive", site, "--from", "uhd:serial=A1", "--duration", 0.001) == 1
    assert caplog.text.count("the survey is taken as exact") == (not stated)

    caplog.clear()
    np.zeros(100, np.complex64).tofile(tmp_path / "a.cf32")
    assert exit_code("receive", site, "--from", tmp_path / "a.cf32") == 1
    assert "survey" not in caplog.text


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("usrp")])
def test_a_usrp_takes_the_set_up(name, usrp, tmp_path, caplog):
    if name == "usrp_wideband":
        usrp.become_x410()
    with closing(UsrpSink("serial=A1", ready_to_send(name, tmp_path), clock=usrp.clock)):
        assert not caplog.text
