"""The USRP driver on the stand-in for UHD."""

from collections import deque
from contextlib import closing
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.export import transmit
from sdr_jpve.radio.usrp_sink import UsrpFrameSink, UsrpSink
from sdr_jpve.radio.usrp_source import UsrpSource
from sdr_jpve.simulation.iq import SimulatedSource
from tests.devices.air import Air, Ramp
from tests.devices.setups import (
    SMALL,
    SMALL_PERIOD,
    STEPPED,
    Patient,
    assert_correct,
    good_fixes,
    take,
)
from tests.devices.uhd_stand_in import TXMetadataEventCode
from tests.sites import exactly_surveyed

SENDER = SMALL.updated(transmitter={"gain_db": 20.0})
BURSTS = SMALL.updated(receiver={"burst_interval_s": 0.25})
FINE = (None, 0)


def receiving(usrp, config=SMALL):
    return closing(UsrpSource("serial=A1", config, clock=usrp.clock))


def sending(usrp, config=SENDER):
    return closing(UsrpSink("serial=A1", config, clock=usrp.clock))


def assert_in_place(blocks):
    """Every block of a ramp is where its index says."""
    assert not any(block.after_gap for block in blocks)
    shifts = {(Ramp.index_of(b.samples[0]) - b.start_index) % 4_000_000 for b in blocks}
    assert len(shifts) == 1


def test_a_scene_gives_correct_fixes_through_overflow_timeout_and_a_late_start(usrp):
    config, scene = exactly_surveyed("usrp_b210")
    scene = scene.updated(ris_gain_db=5.0)  # as with an antenna that is aimed at the panel
    usrp.air, usrp.command_delay_s = Air(SimulatedSource(config, scene)), 0.06
    usrp.mishaps += [FINE] * 20 + [("overflow", 2_000_003)] + [FINE] * 20 + [("timeout", 777)]
    with receiving(usrp, config) as source:
        fixes = good_fixes(config, Patient(source, usrp.clock, 1.1))
    assert source.faults == {"late starts": 1, "overflows": 1, "lost samples": 2_000_003}
    assert_correct(fixes, scene, within_m=0.3, within_mps=0.5)


def test_a_wideband_scene_gives_correct_fixes_from_bursts(usrp):
    config, scene = exactly_surveyed("usrp_wideband")
    usrp.become_x410()
    usrp.polls_to_lock = dict.fromkeys(usrp.polls_to_lock, 0)
    unheard = {frame for frame in range(scene.frames) if frame % 10 not in (3, 4)}
    usrp.air = Air(SimulatedSource(config, scene.updated(lost_frames=unheard)))
    usrp.clock.now_s = -0.06  # the stream's index 0 is then frame 3
    with receiving(usrp, config) as source:
        fixes = good_fixes(config, Patient(source, usrp.clock, 0.45))
    assert not source.faults
    assert_correct(fixes, scene, within_m=0.4, within_mps=1.5)


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("overflow", "overflows"),
        ("out_of_sequence", "lost packets"),
        ("bad_packet", "lost packets"),
    ],
)
def test_a_loss_is_measured_from_the_timestamps(usrp, kind, fault):
    usrp.air = Ramp
    usrp.mishaps += [FINE, (kind, 12_345), ("timeout", 100)]  # those 100 have no known place
    with receiving(usrp) as source:
        blocks = take(source, 3)
    assert_in_place(blocks)
    assert source.faults == {fault: 1, "lost samples": 12_445}
    assert (usrp.commands, usrp.streamers) == (["start_cont", "stop_cont"], 1)


def test_samples_that_come_with_a_timeout_are_kept(usrp):
    usrp.air = Ramp
    usrp.mishaps += [FINE, ("timeout", 100), ("timeout", 0), ("timeout", 0)]
    with receiving(usrp) as source:
        blocks = take(source, 3)
    assert_in_place(blocks)
    assert len(blocks[1].samples) == 100
    assert source.faults == {"timeouts": 1}


@pytest.mark.parametrize("mishaps", [[("broken_chain", 0)], [("timeout", 0)] * 21])
def test_a_stream_that_has_stopped_is_started_again(usrp, mishaps):
    usrp.air = Ramp
    usrp.mishaps += [FINE, *mishaps]
    with receiving(usrp) as source:
        assert_in_place(take(source, 3))
    assert usrp.commands.count("start_cont") == 2


@pytest.mark.parametrize("mishap", [("overflow", Fraction(201, 2)), ("clock_set", -1000)])
def test_a_gap_of_no_whole_length_is_marked_unknown(usrp, mishap):
    usrp.mishaps += [FINE, mishap]
    with receiving(usrp) as source:
        blocks = take(source, 3)
    assert [block.after_gap for block in blocks] == [False, True, False]
    assert all(a.end_index == b.start_index for a, b in pairwise(blocks))


def test_bursts_hold_a_frame_and_keep_their_interval_through_an_overflow(usrp):
    usrp.air = Ramp
    usrp.mishaps += [FINE, ("overflow", 0)]
    with receiving(usrp, BURSTS) as source:
        blocks = take(source, 3)
    assert_in_place(blocks)
    across_the_overflow, after_it = np.diff([block.start_index for block in blocks]) / 3.84e6
    assert (round(across_the_overflow, 1), after_it) == (0.5, 0.25)
    assert min(len(block.samples) for block in blocks) > SMALL_PERIOD + SMALL.layout.frame_samples
    assert source.faults == {"overflows": 1}


def test_clipping_is_counted(usrp):
    usrp.air = Air([IqBlock(np.full(7, -1.1j, np.complex64), 0)], period=192_000)
    with receiving(usrp) as source:
        take(source, 2)
    assert source.faults == {"clipped samples": 14}


@pytest.mark.parametrize(
    ("state", "complaint"),
    [
        ({"dead": True}, "no samples arrive .timeout"),
        ({"command_delay_s": 5.0}, "start time passes"),
        ({"absent": True}, "cannot open it: not found"),
        ({"master_clock_hz": 50e6}, "samples at 3846153.85 Hz.*master_clock_rate="),
        ({"polls_to_lock": {"lo_locked": 10**6}}, "oscillator does not lock"),
        ({"stuck": {"rx_freq"}}, "tuned to 0 Hz"),
        ({"stuck": {"rx_gain"}}, "a gain of 0 dB"),
    ],
)
def test_a_lasting_fault_ends_in_one_message(usrp, state, complaint):
    vars(usrp).update(state)
    with pytest.raises(DeviceError, match=complaint), receiving(usrp) as source:
        take(source, 1)
    assert not usrp.streaming


def test_an_error_from_uhd_becomes_one_line(usrp):
    usrp.mishaps += [("error", 0)] * 2
    with pytest.raises(DeviceError, match="IOError: usb rx6"), receiving(usrp) as source:
        take(source, 1)


def test_settings_reach_the_radio(usrp):
    settings = {"gain_db": 33.0, "antenna": "RX2", "lo_offset_hz": 3e6, "clock_source": "external"}
    config = SMALL.updated(radio={"carrier_hz": 28e9, "tuning_hz": 2e9}, receiver=settings)
    with receiving(usrp, config):
        assert usrp.polls_to_lock == {"lo_locked": -1, "ref_locked": -1}
    assert usrp.settings == {
        "clock_source": "external",
        "rx_antenna": "RX2",
        "rx_freq": pytest.approx(2e9, abs=1),
        "rx_lo": 2.003e9,
        "rx_gain": 33.0,
        "rx_bandwidth": 9.84e6,
    }


def test_a_missing_reference_is_named(usrp):
    usrp.polls_to_lock["ref_locked"] = 10**6
    with pytest.raises(DeviceError, match="no lock to the external reference"):
        receiving(usrp, SMALL.updated(receiver={"clock_source": "external"}))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"radio": {"carrier_hz": 28e9}}, "radio.carrier_hz .* set radio.tuning_hz"),
        ({"transmitter": {"gain_db": None}}, "needs transmitter.gain_db"),
        ({"transmitter": {"gain_db": -20.0}}, "transmitter.gain_db = -20 .* 0 to 89.75"),
        ({"transmitter": {"antenna": "RX2"}}, "transmitter.antenna .* has TX/RX"),
        ({"transmitter": {"clock_source": "gpsdo"}}, "has internal, external"),
        ({"transmitter": {"trigger_gpio": ("GPIO9", 0)}}, "trigger_gpio .* has FP0"),
    ],
)
def test_impossible_set_ups_are_refused_by_name(usrp, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        sending(usrp, SENDER.updated(**changes))


@pytest.mark.parametrize("mirrored", [False, True])
def test_each_frame_is_one_timed_burst(usrp, mirrored, caplog):
    config = SENDER.updated(transmitter={"mirrored": mirrored, "trigger_gpio": ("FP0", 2)})
    with sending(usrp, config) as sink:
        transmit(config, sink, 40)
        queued_s = usrp.burst_starts[-1] / 3.84e6 - usrp.clock.now_s
    assert queued_s == pytest.approx(0.2, abs=1e-3)
    assert np.diff(usrp.burst_starts).tolist() == [SMALL_PERIOD] * 39
    wanted = Waveform(config).frame(39) / 2
    sent = usrp.air.read(usrp.burst_starts[-1], len(wanted))
    assert abs(sent - (wanted.conj() if mirrored else wanted)).max() < 0.01
    assert usrp.clock.now_s * 3.84e6 > usrp.burst_starts[-1] + len(wanted)
    assert (usrp.in_burst, usrp.settings["tx_gain"], caplog.text) == (False, 0.0, "")
    assert usrp.triggers_on("FP0", 2)


@pytest.mark.parametrize("bit", [0, 16])
def test_an_x410s_trigger_pin_is_routed_and_no_other(usrp, bit):
    usrp.become_x410()
    with sending(usrp, SENDER.updated(transmitter={"trigger_gpio": ("GPIOA", bit)})):
        assert usrp.triggers_on("GPIOA", bit)
    assert sum(sources.count("PS") for sources in usrp.pin_sources.values()) == 23
    with pytest.raises(InputError, match="bit 24, but this radio has 0 to 23"):
        sending(usrp, SENDER.updated(transmitter={"trigger_gpio": ("GPIOA", 24)}))


def test_an_x410_sends_every_frame_at_its_sample_whatever_the_period(usrp, caplog):
    usrp.become_x410()
    usrp.clock.now_s = 3 / 3.84e6
    config = SENDER.updated(
        waveform={"frame_period_s": (SMALL_PERIOD + 1) / 3.84e6},
        transmitter={"trigger_gpio": ("GPIOA", 0)},
    )
    with sending(usrp, config) as sink:
        transmit(config, sink, 9)
    assert not sink.faults
    for block in Waveform(config).blocks(9):
        sent = usrp.air.read(usrp.burst_starts[0] + block.start_index, len(block.samples))
        assert abs(sent - block.samples / 2).max() < 0.01
    assert "trigger will rise up to 7 samples early" in caplog.text


def test_an_x410_starts_every_burst_that_it_is_asked_to_receive(usrp):
    usrp.become_x410()
    usrp.air, usrp.clock.now_s = Ramp, 3 / 3.84e6
    config = SMALL.updated(receiver={"burst_interval_s": 960_001 / 3.84e6})
    with receiving(usrp, config) as source:
        assert_in_place(take(source, 4))
    assert not source.faults


def frame_by_frame(usrp, config=STEPPED):
    config = config.updated(transmitter={"gain_db": 20.0})
    return closing(UsrpFrameSink("serial=A1", config, clock=usrp.clock))


@pytest.mark.parametrize(("period_s", "copies"), [(0.025, 7), (0.0034, 1)])
def test_a_stepped_frame_fills_its_period_and_has_left_on_return(usrp, period_s, copies):
    usrp.become_x410()
    config = STEPPED.updated(waveform={"frame_period_s": period_s})
    spacing = config.layout.frame_samples + config.layout.symbol_samples
    with frame_by_frame(usrp, config) as sink:
        for block in Waveform(config).blocks(3):
            usrp.clock.sleep(0.0221)
            sink.write(block)
            start = usrp.burst_starts[-1]
            assert 0 <= round(usrp.clock.now_s * 3.84e6) - (start + copies * spacing) < 8
            sent = usrp.air.read(start, (copies + 1) * spacing).reshape(-1, spacing)
            assert abs(sent[:-1, : len(block.samples)] - block.samples / 2).max() < 0.01
            assert abs(sent[-1]).max() < 0.01


def test_a_stepped_block_that_is_too_long_is_refused(usrp):
    with frame_by_frame(usrp) as sink, pytest.raises(InputError, match="longer than a frame"):
        sink.write(IqBlock(np.tile(Waveform(STEPPED).frame(0), 2), 0))


def test_a_stepped_frame_that_came_late_is_sent_again(usrp, caplog):
    usrp.send_delays_s += [0.0, 0.05]
    with frame_by_frame(usrp) as sink:
        transmit(STEPPED, sink, 3)
    assert len(usrp.burst_starts) == 3
    assert "late packets: 1" in caplog.text


@pytest.mark.parametrize(
    ("state", "complaint"),
    [({"send_delays_s": deque([1.0] * 3)}, "keep coming late"), ({"acks_lost": True}, "no end")],
)
def test_a_stepped_frame_that_may_not_have_left_ends_the_run(usrp, state, complaint):
    vars(usrp).update(state)
    with pytest.raises(DeviceError, match=complaint), frame_by_frame(usrp) as sink:
        transmit(STEPPED, sink, 3)
    assert usrp.settings["tx_gain"] == 0.0


def test_bursts_too_rare_for_a_stepped_panel_are_named(usrp, caplog):
    with receiving(usrp, STEPPED.updated(receiver={"burst_interval_s": 0.01})):
        assert "every 0.05 s, and will miss patterns" in caplog.text


def test_blocks_that_join_or_nearly_join_share_a_burst(usrp):
    with sending(usrp) as sink:
        for start in 500, 600, 710, 5000:
            sink.write(IqBlock(np.ones(100, np.complex64), start))
    first, second = usrp.burst_starts
    heard = np.flatnonzero(abs(usrp.air.read(first, 6000)) > 0.4) + 500
    assert second - first == 4496  # on a whole word
    assert heard.tolist() == [*range(500, 700), *range(710, 810), *range(5000, 5100)]


def test_late_bursts_are_left_out_and_reported(usrp, caplog):
    with sending(usrp) as sink:
        for frame, block in enumerate(Waveform(SENDER).blocks(20)):
            sink.write(block)
            if frame == 1:
                usrp.clock.sleep(0.255)
                usrp.events += [TXMetadataEventCode(code) for code in (2, 4, 8)]
    frames = (np.array(usrp.burst_starts) - usrp.burst_starts[0]) / SMALL_PERIOD
    assert frames.tolist() == [0, *range(6, 20)]
    assert "late bursts: 5, underflows: 1, lost packets: 1, late packets: 1" in caplog.text


def test_a_host_that_cannot_keep_up_is_told(usrp):
    with pytest.raises(DeviceError, match="more slowly"), sending(usrp) as sink:  # noqa: PT012
        for block in Waveform(SENDER).blocks(100):
            sink.write(block)
            usrp.clock.sleep(0.5)


def test_a_transmitter_that_takes_nothing_is_named(usrp):
    usrp.dead = True
    with pytest.raises(DeviceError, match="takes no samples"), sending(usrp) as sink:
        transmit(SENDER, sink, 3)


def test_an_interrupt_ends_the_burst_and_sends_no_more(usrp):
    with pytest.raises(KeyboardInterrupt), sending(usrp) as sink:  # noqa: PT012
        for start in 0, 100:
            sink.write(IqBlock(np.ones(100, np.complex64), start))
        raise KeyboardInterrupt
    assert (usrp.in_burst, usrp.settings["tx_gain"]) == (False, 0.0)
    assert sum(samples.sum() for _, samples in usrp.air.pieces) == 50
    with pytest.raises(DeviceError, match="closed"):
        transmit(SENDER, sink, 1)
