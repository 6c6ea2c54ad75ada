"""Each fault is named, and nothing else is."""

import socket

import numpy as np
import pytest

from sdr_jpve.commissioning.diagnosis import signal_findings
from sdr_jpve.commissioning.findings import Verdict
from sdr_jpve.commissioning.levels import FrontEndMeter
from sdr_jpve.commissioning.traps import config_findings
from sdr_jpve.model.config import load_config
from sdr_jpve.model.errors import InputError
from sdr_jpve.simulation.iq import SimulatedSource
from tests.commissioning.scenes import ROAD, ROADSIDE_FILE, WALK, examine, problems, run, scene_file
from tests.sites import ROADSIDE, ROOM, ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "hw_configs").glob("*.toml")), ids=lambda p: p.stem)
def test_the_shipped_set_ups_have_no_traps(path):
    assert not problems(config_findings(load_config(path)))


@pytest.mark.parametrize(
    ("tables", "topic"),
    [
        ({"ris": {"position_m": (0.0, 0.0, -5.0)}}, "Geometry"),
        ({"waveform": {"cyclic_prefix": 8}}, "Prefix"),
        (
            {
                "waveform": {"pilot_stride": 15, "pilot_subcarriers": 16, "cyclic_prefix": 64},
                "radio": {"max_ppm": 5.0},
                "base_station": {"position_m": (60.0, 60.0, 0.0)},
            },
            "Delay wrap",
        ),
        ({"ris": {"settle_s": 1e-4}}, "Doppler wrap"),
        ({"waveform": {"pilot_subcarriers": 250}}, "Band"),
        ({"ris": {"spacing_m": (0.008, 0.002), "codebook": "random"}}, "Elements"),
        ({"waveform": {"pilot_symbols": (3, 8)}}, "Beams"),
    ],
)
def test_a_trap_is_named(tables, topic):
    assert list(problems(config_findings(ROADSIDE.updated(**tables)))) == [topic]


def test_a_healthy_signal_is_measured():
    scene = WALK.updated(direct_snr_db=20.0, clock_ppm=-12.0, dc_db=-15.0, level_dbfs=-20.0)
    findings = examine(scene, ROOM, ROOM)
    assert {finding.verdict for finding in findings} == {Verdict.OK}
    words = {finding.topic: finding.seen.replace(",", "").split() for finding in findings}
    assert float(words["Level"][0]) == pytest.approx(-20, abs=1)
    assert float(words["DC"][0]) == pytest.approx(-15, abs=1)
    assert float(words["Offset"][0]) == pytest.approx(12e-6 * 5.5e9, abs=100)
    assert float(words["Direct path"][1]) == pytest.approx(20, abs=0.5)
    assert words["Frames"][0] == "3"


@pytest.mark.parametrize(
    ("keys", "topic", "words"),
    [
        ({"clock_ppm": 90.0}, "Offset", "set radio.max_ppm = 109"),
        ({"ris_lag_s": 3 * 9.375e-6}, "Lag", "Set ris.lag_s = 2.8125e-05"),
        ({"ris_state": "stuck"}, "Panel's path", "Check that the panel is on"),
        ({"station_id": 9}, "Frames", "either way round"),
        ({"dc_db": 12.0}, "DC", "lo_offset_hz"),
    ],
)
def test_a_fault_is_named_alone(keys, topic, words):
    found = problems(examine(ROAD.updated(frames=2, **keys)))
    assert list(found) == [topic]
    assert words in found[topic]


def test_clipping_is_found_with_or_without_frames():
    loud = ROAD.updated(frames=1, adc_bits=12, level_dbfs=-5.0)
    assert "Clipping" in problems(examine(loud))
    assert list(problems(examine(loud.updated(station_id=9)))) == ["Clipping", "Frames"]


def test_a_faint_signal_in_coarse_steps_is_not_called_clipped():
    found = problems(examine(ROAD.updated(frames=1, adc_bits=8, level_dbfs=-42.0)))
    assert "Raise receiver.gain_db" in found["Level"]
    assert "Clipping" not in found


def test_a_mirrored_spectrum_is_found_along_with_a_wide_offset():
    mirrored = ROADSIDE.updated(radio={"mirrored": True})
    found = problems(examine(ROAD.updated(frames=2, clock_ppm=-80.0), sent=mirrored))
    assert list(found) == ["Spectrum", "Offset"]
    assert "radio.mirrored = true" in found["Spectrum"]


def test_the_duration_limits_what_is_read():
    source = SimulatedSource(ROADSIDE, ROAD.updated(frames=1_000_000, station_id=9))
    found = problems(signal_findings(ROADSIDE, source, 0.5))
    assert "None came within 0.5 s" in found["Frames"]


def test_without_a_source_no_socket_is_opened(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("connected"))
    result = run("doctor", ROADSIDE_FILE)
    assert result.exit_code == 0
    assert all(topic in result.stdout for topic in ("Pluto", "USRP", "ZeroMQ", "Prefix"))


@pytest.mark.parametrize(("value", "words"), [(0, "silence"), (np.nan, "not finite")])
def test_a_file_without_a_signal_exits_with_1(tmp_path, value, words):
    np.full(5000, value, np.complex64).tofile(tmp_path / "dead.cf32")
    result = run("doctor", ROADSIDE_FILE, "--from", tmp_path / "dead.cf32")
    assert result.exit_code == 1
    assert words in result.stdout


@pytest.mark.parametrize("index", [0, 4999])
def test_one_sample_that_is_not_finite_is_found_anywhere_in_a_block(index):
    meter, samples = FrontEndMeter(), np.ones(5000, np.complex64)
    meter.add(samples)
    assert not meter.damaged
    samples[index] = np.nan
    meter.add(samples)
    assert meter.damaged


def test_a_healthy_source_exits_with_0(tmp_path):
    result = run("doctor", ROADSIDE_FILE, "--from", scene_file(tmp_path / "scene.toml", ROAD))
    assert result.exit_code == 0
    assert result.stdout.endswith("No problem found.\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--from", "a.cf32"], "needs CONFIG"),
        (["--rate", "1e6"], "need --from"),
        ([ROADSIDE_FILE, "--from", "a.cf32", "--duration", "nan"], "positive number"),
        (["--at", "1,2,3"], "need --from"),
        ([ROADSIDE_FILE, "--from", "a.cf32", "--at", "1,2"], "three numbers"),
        (["missing.toml"], "missing.toml"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        run("doctor", *arguments)


def test_a_site_typed_north_first_is_a_problem():
    def north_first(table, *keys):
        return {key: np.array(getattr(table, key))[[1, 0, 2]].tolist() for key in keys}

    sent = ROADSIDE.updated(localizer={"interval_s": None})
    typed = sent.updated(
        base_station=north_first(sent.base_station, "position_m"),
        ris=north_first(sent.ris, "position_m", "normal", "x_axis"),
    )
    found = problems(examine(ROAD.updated(frames=3), sent, typed))
    assert list(found) == ["Fixes"]
    assert "unobservable" in found["Fixes"]
    assert "right-handed" in found["Fixes"]


def test_a_recording_that_ends_before_the_first_fix_is_no_problem():
    (fixes,) = (found for found in examine(ROAD.updated(frames=2)) if found.topic == "Fixes")
    assert (fixes.verdict, fixes.seen) == (Verdict.NOTE, "none yet")
