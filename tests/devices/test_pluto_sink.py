"""The real pyadi-iio and libiio, transmitting through the stand-in daemon."""

import errno
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.export import transmit
from sdr_jpve.radio.pluto_sink import PlutoFrameSink, PlutoSink
from sdr_jpve.radio.pluto_source import PlutoSource
from tests.devices.air import Air
from tests.devices.pluto_daemon import KERNEL_BLOCK_BYTES, RX_PORT, TX, TX_LO, TX_PORT
from tests.devices.setups import SMALL, SMALL_PERIOD, STEPPED, take
from tests.sites import ROOT

pytestmark = pytest.mark.driver


def sending(pluto, config=SMALL):
    return closing(PlutoSink(pluto.uri, config, clock=pluto.clock))


@pytest.mark.parametrize("mirrored", [False, True])
def test_one_cycle_is_loaded_and_played_for_as_long_as_was_written(pluto, mirrored, caplog):
    config = SMALL.updated(transmitter={"mirrored": mirrored})
    pluto.settings[TX_LO]["powerdown"] = "1"
    with sending(pluto, config) as sink:
        assert not pluto.radiating
        transmit(config, sink, 125)
        assert pluto.radiating
        assert pluto.number(TX_PORT, "hardwaregain") == -20
    assert not pluto.radiating
    assert not pluto.owners
    frame_s = config.layout.frame_samples / 3.84e6
    (emission,) = pluto.emissions
    assert emission.stop_s - emission.start_s == pytest.approx(1.24 + frame_s)
    wanted = np.zeros((10, SMALL_PERIOD), np.complex64)
    wanted[:, : config.layout.frame_samples] = [Waveform(config).frame(n) / 2 for n in range(10)]
    wanted = wanted.conj() if mirrored else wanted
    assert abs(pluto.cycle - wanted.ravel()).max() < 0.71 / 2048
    assert not caplog.text


def test_less_than_a_cycle_is_played_on_closing(pluto):
    with sending(pluto) as sink:
        transmit(SMALL, sink, 3)
    assert pluto.on_air.is_set()
    assert not pluto.radiating
    assert [bool(period.any()) for period in pluto.cycle.reshape(10, -1)] == [True] * 3 + [
        False
    ] * 7


def test_an_interrupted_start_sends_nothing(pluto):
    with pytest.raises(KeyboardInterrupt), sending(pluto) as sink:  # noqa: PT012
        transmit(SMALL, sink, 3)
        raise KeyboardInterrupt
    assert not pluto.on_air.is_set()
    with pytest.raises(DeviceError, match="closed"):
        transmit(SMALL, sink, 1)


def test_what_cannot_be_sent_is_reported(pluto, caplog):
    with sending(pluto) as sink:
        sink.write(IqBlock(np.array([3, -3j, np.nan], np.complex64), 0))
        sink.write(IqBlock(np.ones(5, np.complex64), 10 * SMALL_PERIOD))
        pluto.status[TX] = 1
        sink.write(IqBlock(np.ones(5, np.complex64), 100 * SMALL_PERIOD))
    assert pluto.cycle[:3] == pytest.approx([1, -1j, 0], abs=2e-3)
    assert "clipped samples: 2, underflows: 1" in caplog.text
    assert caplog.text.count("not what follows") == 1


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"transmitter": {"gain_db": None}}, "needs transmitter.gain_db"),
        ({"transmitter": {"gain_db": 10.0}}, "transmitter.gain_db = 10 is outside"),
        ({"waveform": {"frame_cycle": None}}, "set waveform.frame_cycle to at most 436"),
        ({"waveform": {"frame_cycle": 437}}, "set waveform.frame_cycle to at most 436"),
        ({"waveform": {"frame_cycle": 9}}, "at least 10"),
        ({"waveform": {"frame_period_s": 5.0}}, "shorten waveform.frame_period_s"),
        ({"waveform": {"frame_period_s": 0.0100001}}, "whole number: make it 0.0100002604"),
    ],
)
def test_impossible_set_ups_are_refused_by_name(pluto, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        sending(pluto, SMALL.updated(**changes))
    assert not pluto.on_air.is_set()


@pytest.mark.parametrize(
    ("command", "mishap", "complaint"),
    [
        ("WRITEBUF", errno.ETIMEDOUT, "timed out"),
        ("WRITEBUF", "hang up", "hung up"),
        ("READ", "hang up", "hung"),
    ],
)
def test_a_failure_is_named_and_leaves_the_radio_muted(pluto, command, mishap, complaint):
    with pytest.raises(DeviceError, match=complaint), sending(pluto) as sink:  # noqa: PT012
        pluto.mishaps[command].append(mishap)
        transmit(SMALL, sink, 1000)
    assert pluto.number(TX_PORT, "hardwaregain") == -89.75


@pytest.mark.parametrize("kind", [PlutoSink, PlutoFrameSink])
def test_a_second_transmitter_is_refused_before_it_changes_anything(pluto, kind):
    with sending(pluto) as first:
        transmit(SMALL, first, 11)
        pluto.writes.clear()
        with pytest.raises(DeviceError, match="busy; stop the other program"):
            kind(pluto.uri, SMALL.updated(radio={"carrier_hz": 1e9}))
        assert not pluto.writes
        assert pluto.radiating


@pytest.mark.parametrize(
    ("place", "name", "value"),
    [
        (TX_PORT, "hardwaregain", "-89.75"),
        (TX_LO, "frequency", "1000000000"),
        (RX_PORT, "sampling_frequency", "1000000"),
    ],
)
def test_a_setting_changed_by_another_program_ends_the_run(pluto, place, name, value):
    with sending(pluto) as sink:
        transmit(SMALL, sink, 11)
        pluto.store(place, name, value)
        with pytest.raises(DeviceError, match=f"another program changed its {name}"):
            transmit(SMALL, sink, 100)


def test_a_receiver_that_silences_the_transmitter_is_named(pluto):
    with sending(pluto) as sink:
        transmit(SMALL, sink, 11)
        with (
            closing(PlutoSource(pluto.uri, SMALL, clock=pluto.clock)),
            pytest.raises(DeviceError, match=r"set receiver\.full_duplex = true"),
        ):
            transmit(SMALL, sink, 100)


def test_a_cycle_of_an_odd_length_does_not_slip_at_the_wrap(pluto):
    config = SMALL.updated(waveform={"frame_period_s": 38_401 / 3.84e6, "frame_cycle": 11})
    with sending(pluto, config) as sink:
        transmit(config, sink, 30)
    air = Air([IqBlock(pluto.cycle, 0)], len(pluto.cycle))
    wanted = Waveform(config).frame(100) / 2
    assert abs(air.read(100 * 38_401, len(wanted)) - wanted).max() < 0.01


def test_a_cycle_that_other_firmware_cuts_short_is_named(pluto, caplog):
    pluto.max_block_bytes = KERNEL_BLOCK_BYTES
    config = SMALL.updated(waveform={"frame_cycle": 110})
    with sending(pluto, config) as sink:
        transmit(config, sink, 1)
    assert len(pluto.cycle) == 4_194_304
    assert "4,224,000 samples, and any but the stock firmware may cut" in caplog.text


def test_a_stepped_frame_is_repeated_for_a_period_and_has_stopped_on_return(pluto, caplog):
    with closing(PlutoFrameSink(pluto.uri, STEPPED, clock=pluto.clock)) as sink:
        for block in Waveform(STEPPED).blocks(3):
            sink.write(block)
            emission = pluto.emissions[-1]
            assert emission.stop_s - emission.start_s == pytest.approx(0.025)
            sent = emission.samples[: len(block.samples)]
            assert abs(sent - block.samples / 2).max() < 0.71 / 2048
            assert TX in pluto.owners
        assert {pluto.settings[TX, "OUTPUT", f"altvoltage{n}"]["scale"] for n in range(4)} == {"0"}
    assert (len(pluto.emissions), pluto.radiating, caplog.text) == (3, False, "")


def test_a_stepped_block_of_another_length_is_sent_alone_or_refused(pluto):
    frame = Waveform(STEPPED).frame(0)
    with closing(PlutoFrameSink(pluto.uri, STEPPED, clock=pluto.clock)) as sink:
        sink.write(IqBlock(frame, 0))
        sink.write(IqBlock(frame[:100], 0))
        assert not pluto.emissions[-1].samples[100 : len(frame)].any()
        with pytest.raises(InputError, match="longer than a frame"):
            sink.write(IqBlock(np.tile(frame, 2), 0))


def test_a_radio_that_cannot_be_stopped_is_not_passed_over(pluto):
    with pytest.raises(DeviceError, match="unplug it"), sending(pluto) as sink:  # noqa: PT012
        transmit(SMALL, sink, 11)
        pluto.unplug()


def test_one_radio_sends_and_receives(pluto):
    config = SMALL.updated(receiver={"full_duplex": True})
    with sending(pluto, config) as sink:
        transmit(config, sink, 11)
        pluto.air, pluto.writes = Air([IqBlock(pluto.cycle, 0)], len(pluto.cycle)), []
        with closing(PlutoSource(pluto.uri, config, clock=pluto.clock)) as source:
            assert abs(take(source, 1)[0].samples).max() > 0.2
            assert pluto.radiating
        assert "sampling_frequency" not in [name for _, name, _ in pluto.writes]


def test_terminating_the_command_stops_the_radio(pluto, tmp_path):
    text = (ROOT / "hw_configs/pluto_28ghz.toml").read_text().replace("# gain_db", "gain_db")
    (tmp_path / "a.toml").write_text(text)
    command = ["-m", "sdr_jpve", "transmit", tmp_path / "a.toml", "--to", f"pluto:{pluto.uri}"]
    with subprocess.Popen([sys.executable, *command]) as process:
        began = pluto.on_air.wait(120)
        process.send_signal(signal.SIGTERM)
    assert (began, process.returncode) == (True, 0)
    assert pluto.number(TX_PORT, "hardwaregain") == -89.75
