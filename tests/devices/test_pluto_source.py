"""The real pyadi-iio and libiio, receiving from the stand-in daemon."""

import errno
import gc
import subprocess
import sys
from contextlib import ExitStack, closing
from itertools import pairwise

import numpy as np
import pytest

from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import pluto_source as driver
from sdr_jpve.radio.drivers import import_iio
from sdr_jpve.radio.pluto_source import PlutoSource
from sdr_jpve.simulation.iq import SimulatedSource
from tests.devices.air import Air, Ramp
from tests.devices.pluto_daemon import RX, RX_LO, RX_PORT, TX_LO, factory_settings
from tests.devices.setups import SMALL, STEPPED, Patient, assert_correct, good_fixes, take
from tests.sites import ROOT, exactly_surveyed

pytestmark = pytest.mark.driver


def receiving(pluto, config=SMALL):
    return closing(PlutoSource(pluto.uri, config, clock=pluto.clock))


def test_a_moving_scene_gives_correct_fixes_across_lost_samples_and_wraps(pluto):
    config, scene = exactly_surveyed("pluto_28ghz")
    config, scene = config.updated(waveform={"frame_cycle": 10}), scene.updated(frames=150)
    pluto.air = Air(SimulatedSource(config, scene.updated(level_dbfs=-20.0)))
    with receiving(pluto, config) as source:
        # No receiver can know how many cycles went before its first frame, so let none.
        pluto.clock.now_s = 0.0
        pluto.mishaps["READBUF"] += [None] * 4 + [0.1]  # a stall of exactly one cycle
        fixes = good_fixes(config, Patient(source, pluto.clock, 1.4))
    assert len(fixes) >= 3
    assert source.faults["stale buffers"] == 1
    assert pluto.number(RX_LO, "frequency") == pytest.approx(3e9, abs=5)
    assert fixes[-1].frame > 100
    assert_correct(fixes, scene, within_m=1.0, within_mps=3.0)


def test_buffers_are_fresh_and_timed(pluto):
    pluto.air = Ramp
    with receiving(pluto) as source:
        pluto.clock.sleep(0.5)  # whatever was queued is now stale
        blocks = take(source, 4)
    for block in blocks:
        assert block.after_gap
        assert Ramp.index_of(block.samples[0]) == round(block.host_time_s * 3.84e6)
        assert len(block.samples) > SMALL.layout.period_samples + SMALL.layout.frame_samples
    assert all(a.end_index == b.start_index for a, b in pairwise(blocks))
    assert source.faults["overflows"] == 4


def test_bursts_keep_their_interval(pluto):
    with receiving(pluto, SMALL.updated(receiver={"burst_interval_s": 0.35})) as source:
        times_s = [block.host_time_s for block in take(source, 3)]
    assert np.diff(times_s) == pytest.approx(0.35, abs=2e-3)


def test_settings_reach_the_radio(pluto):
    config = SMALL.updated(
        radio={"carrier_hz": 28e9, "tuning_hz": 1.5e9},
        receiver={"gain_db": 17.0, "bandwidth_hz": 5e6},
    )
    with receiving(pluto, config):
        assert pluto.settings[RX_PORT]["gain_control_mode"] == "manual"
        assert pluto.number(RX_PORT, "hardwaregain") == 17
        assert pluto.number(RX_PORT, "rf_bandwidth") == 5e6
        assert pluto.number(RX_PORT, "sampling_frequency") == pytest.approx(3.84e6, abs=1)
        assert pluto.number(RX_LO, "frequency") == pytest.approx(1.5e9, abs=5)
        assert pluto.settings[TX_LO]["powerdown"] == "1"
    assert pluto.settings[TX_LO]["powerdown"] == "0"
    assert not pluto.owners


def test_firmware_that_advertises_nothing_still_works(pluto):
    for attributes in pluto.settings.values():
        for name in [n for n in attributes if n.endswith(("_available", "powerdown"))]:
            del attributes[name]
    with receiving(pluto) as source:
        assert take(source, 1)


def test_settings_that_do_nothing_are_named(pluto, caplog):
    config = SMALL.updated(
        radio={"shared_reference": True}, receiver={"bandwidth_hz": 1e6, "antenna": "RX2"}
    )
    with receiving(pluto, config):
        assert "set radio.shared_reference = false" in caplog.text
        assert "1 MHz filter cuts into the signal's 3 MHz" in caplog.text
        assert "receiver.antenna is for a USRP" in caplog.text


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"radio": {"carrier_hz": 5.5e9}}, "radio.carrier_hz = 5.5e.09 is outside.*AD9364"),
        ({"radio": {"tuning_hz": 1e6}}, "radio.tuning_hz"),
        ({"radio": {"sample_rate_hz": 100e6}}, "radio.sample_rate_hz"),
        ({"receiver": {"gain_db": 80.0}}, "receiver.gain_db = 80 .* -3 to 71"),
        ({"receiver": {"burst_samples": 40_000}}, "cannot always hold a whole frame"),
        ({"waveform": {"frame_period_s": 5.0}}, "over a Pluto's 16,777,216"),
        ({"waveform": {"frame_cycle": 4}}, "too soon .* at least 10"),
    ],
)
def test_impossible_set_ups_are_refused_by_name(pluto, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        receiving(pluto, SMALL.updated(**changes))


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [("sampling_frequency", "samples at"), ("frequency", "tuned to"), ("hardwaregain", "a gain")],
)
def test_a_setting_that_the_radio_ignores_is_noticed(pluto, setting, complaint):
    pluto.stuck.add(setting)
    with pytest.raises(DeviceError, match=complaint):
        receiving(pluto, SMALL.updated(radio={"carrier_hz": 1e9}))


def test_clipping_and_short_buffers_are_counted(pluto):
    pluto.air = Air([IqBlock(np.array([2, -2j, 2 + 2j, 0.9], np.complex64), 1000)], period=10**6)
    with receiving(pluto) as source:
        pluto.clock.now_s = 0.0
        pluto.mishaps["READBUF"].append("short")
        short, whole = take(source, 2)
    assert len(short.samples) == len(whole.samples) // 2
    assert (source.faults["clipped samples"], source.faults["short buffers"]) == (3, 1)


@pytest.mark.parametrize(
    ("mishap", "fault"),
    [(errno.ETIMEDOUT, "timeouts"), ("hang up", "hang-ups"), (errno.EBUSY, "busy device")],
)
def test_it_recovers_even_if_the_radio_has_restarted(pluto, mishap, fault):
    with receiving(pluto) as source:
        for _ in range(4):  # failures that are not in a row never add up
            pluto.mishaps["READBUF"].append(mishap)
            pluto.settings = factory_settings()
            take(source, 1)
        assert pluto.settings[RX_PORT]["gain_control_mode"] == "manual"
    assert source.faults[fault] == 4


def test_it_recovers_from_silence(pluto, monkeypatch):
    monkeypatch.setattr(driver, "TIMEOUT_S", 0.4)
    with receiving(pluto) as source:
        pluto.mishaps["READBUF"].append("silence")
        assert take(source, 1)
    assert source.faults["hang-ups"] >= 1


def test_a_silent_radio_holds_up_neither_the_reader_nor_closing(pluto, monkeypatch):
    monkeypatch.setattr(driver, "TIMEOUT_S", 1e5)
    with receiving(pluto) as source:
        pluto.mishaps["READBUF"].append("silence")
        for block in source:
            assert not len(block.samples)
            if not pluto.mishaps["READBUF"]:
                break


@pytest.mark.parametrize(
    ("mishap", "complaint"), [(errno.ETIMEDOUT, "timed out"), ("hang up", "hung up")]
)
def test_lasting_failure_ends_in_one_message(pluto, mishap, complaint):
    with receiving(pluto) as source:
        pluto.mishaps["READBUF"] += [mishap] * 10
        with pytest.raises(DeviceError, match=f"pluto:{pluto.uri}: cannot receive: it {complaint}"):
            take(source, 1)
    gc.collect()


def test_an_unplugged_radio_is_named(pluto):
    with receiving(pluto) as source:
        pluto.unplug()
        with pytest.raises(DeviceError, match="cannot connect"):
            take(source, 1)


def test_a_busy_radio_is_named_and_its_owner_carries_on(pluto):
    with receiving(pluto) as owner:
        pluto.writes.clear()
        with pytest.raises(DeviceError, match="busy; stop the other program"):
            receiving(pluto, SMALL.updated(radio={"carrier_hz": 1e9}))
        assert not pluto.writes
        assert take(owner, 1)


def test_another_program_can_share_the_receiver_and_is_noticed_if_it_retunes(pluto):
    adi, iio = import_iio()
    with receiving(pluto) as source, ExitStack() as stack:
        other = adi.Pluto(iio.Context(pluto.uri))
        stack.callback(other.rx_destroy_buffer)
        assert len(other.rx()) == 1024
        assert len(pluto.owners[RX]) == 2
        other.rx_lo = 1_000_000_000
        with pytest.raises(DeviceError, match="another program changed its frequency"):
            take(source, 50)


@pytest.mark.parametrize("asked", [None, 80_001])
def test_a_burst_of_any_length_takes_one_capture(pluto, asked):
    with receiving(pluto, SMALL.updated(receiver={"burst_samples": asked})) as source:
        pluto.captures = 0
        take(source, 3)
    assert pluto.captures == 3


def test_a_stepped_panels_bursts_are_two_frames_long_and_must_outpace_it(pluto, caplog):
    with receiving(pluto, STEPPED) as source:
        assert 2 < len(take(source, 1)[0].samples) / STEPPED.layout.frame_samples < 2.2
    assert not caplog.text
    with receiving(pluto, STEPPED.updated(waveform={"frame_period_s": 0.005})):
        assert "will miss patterns: raise waveform.frame_period_s" in caplog.text


def test_a_source_that_is_never_closed_does_not_crash_the_collector(pluto):
    script = (
        "import gc, sys; from sdr_jpve.radio.pluto_source import PlutoSource;"
        "from tests.devices.setups import SMALL;"
        "source = PlutoSource(sys.argv[1], SMALL); source.cycle = source; del source; gc.collect();"
        "kept = PlutoSource(sys.argv[1], SMALL)"
    )
    subprocess.run([sys.executable, "-c", script, pluto.uri], cwd=ROOT, check=True, timeout=120)
