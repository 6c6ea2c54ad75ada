"""A stand-in for the `uhd` module, built from UHD's documented behaviour.

It has no name that the real module lacks, which test_drivers.py checks, so a driver that runs
on it uses only real names. What is ours alone is in `Bench`. It needs only numpy.
As an X410 it follows UHD 4.3's radio_tx_core.v and x400_gpio_api.dox.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from enum import Enum
from fractions import Fraction
from types import SimpleNamespace

import numpy as np

RXMetadataErrorCode = Enum(
    "RXMetadataErrorCode",
    {"none": 0, "timeout": 1, "late": 2, "broken_chain": 4, "overflow": 8, "bad_packet": 15},
)
TXMetadataEventCode = Enum(
    "TXMetadataEventCode",
    {"burst_ack": 1, "underflow": 2, "seq_error": 4, "time_error": 8}
    | {"underflow_in_packet": 16, "seq_error_in_packet": 32},
)
StreamMode = Enum("StreamMode", {"start_cont": 97, "stop_cont": 111, "num_done": 100})


class TimeSpec:
    def __init__(self, seconds):
        self._seconds = Fraction(seconds)

    @staticmethod
    def from_ticks(ticks, rate):
        assert type(ticks) is int
        return TimeSpec(ticks / Fraction(rate))

    def to_ticks(self, rate):
        return round(self._seconds * Fraction(rate))

    def get_full_secs(self):
        return math.floor(self._seconds)

    def get_frac_secs(self):
        return float(self._seconds % 1)


@dataclass(frozen=True, slots=True)
class RXMetadata:
    error_code: RXMetadataErrorCode = RXMetadataErrorCode.none
    has_time_spec: bool = False
    time_spec: TimeSpec = None
    out_of_sequence: bool = False


@dataclass(slots=True)
class TXMetadata:
    start_of_burst: bool = False
    end_of_burst: bool = False
    has_time_spec: bool = False
    time_spec: TimeSpec = None


@dataclass(slots=True)
class TXAsyncMetadata:
    event_code: TXMetadataEventCode = None


@dataclass(slots=True)
class StreamCMD:
    _mode: StreamMode
    stream_now: bool = True
    time_spec: TimeSpec = None
    num_samps: int = 0


@dataclass(slots=True)
class StreamArgs:
    cpu_format: str
    otw_format: str
    channels: list = field(default_factory=list)


@dataclass(slots=True)
class TuneRequest:
    target_freq: float
    _lo_offset: float = 0.0


class MetaRange:
    def __init__(self, start, stop):
        self._ends = start, stop

    def start(self):
        return self._ends[0]

    def stop(self):
        return self._ends[1]


class SensorValue:
    def __init__(self, value):
        self._value = value

    def to_bool(self):
        return self._value


class RXStreamer:
    def __init__(self, bench):
        self._bench, self._next, self._left, self._late = bench, None, 0, False

    def issue_stream_cmd(self, command):
        bench = self._bench
        bench.commands.append(command._mode.name)
        bench.clock.sleep(bench.command_delay_s)
        self._next, bench.streaming = None, command._mode != StreamMode.stop_cont
        if bench.streaming:
            assert not command.stream_now
            start = command.time_spec.to_ticks(bench.rate_hz)
            self._late = bench.is_late(start)
            self._next = None if self._late else start
            self._left = command.num_samps if command._mode == StreamMode.num_done else math.inf

    def recv(self, np_array, metadata, timeout=0.1):
        # The real one checks neither, and fills anything else with garbage or not at all.
        assert np_array.dtype == np.complex64
        assert np_array.flags.c_contiguous
        bench, codes = self._bench, RXMetadataErrorCode
        if self._late:
            self._late = False
            return _report(metadata, 0, codes.late)
        patience = round(timeout * bench.rate_hz)
        if bench.dead or self._next is None or self._next > bench.ticks() + patience:
            bench.clock.sleep(timeout)
            return _report(metadata, 0, codes.timeout)
        kind, amount = bench.mishaps.popleft() if bench.mishaps else (None, 0)
        if kind == "error":
            raise RuntimeError("EnvironmentError: IOError:\n usb rx6 transfer status: NO_DEVICE")
        if kind in ("overflow", "out_of_sequence", "bad_packet", "broken_chain"):
            resumes = self._left == math.inf and kind != "broken_chain"
            self._next = self._next + amount if resumes else None
            code = codes.__members__.get(kind, codes.overflow)
            return _report(metadata, 0, code, out_of_sequence=kind == "out_of_sequence")
        if kind == "clock_set":
            bench.epoch_s += amount
            self._next += round(amount * bench.rate_hz)
        count = amount if kind == "timeout" else min(len(np_array), self._left)
        np_array[:count] = bench.air.read(math.floor(self._next) - bench.ticks(0.0), count)
        stamp = TimeSpec(Fraction(self._next) / Fraction(bench.rate_hz))
        self._next, self._left = self._next + count, self._left - count
        bench.clock.sleep(max(float(self._next - bench.ticks()), 0) / bench.rate_hz)
        if not self._left:
            self._next = None
        if kind == "timeout":
            return _report(metadata, count, codes.timeout, True, TimeSpec(12345))
        return _report(metadata, count, codes.none, True, stamp)


def _report(metadata, count, *fields, **more):
    metadata.__init__(*fields, **more)
    return count


class TXStreamer:
    def __init__(self, bench):
        self._bench, self._next, self._late, self._burst_ends = bench, None, False, deque()

    def send(self, np_array, metadata, timeout=0.1):
        assert np_array.dtype == np.complex64
        assert np_array.flags.c_contiguous
        bench = self._bench
        if bench.dead:
            bench.clock.sleep(timeout)
            return 0
        assert metadata.start_of_burst == metadata.has_time_spec == (not bench.in_burst)
        if metadata.start_of_burst:
            self._next = metadata.time_spec.to_ticks(bench.rate_hz)
            bench.clock.sleep(bench.send_delays_s.popleft() if bench.send_delays_s else 0.0)
            self._late = bench.is_late(self._next)
            if self._late:
                bench.events.append(TXMetadataEventCode.time_error)
            else:
                bench.burst_starts.append(self._next - bench.ticks(0.0))
        count = min(len(np_array), 20_000)  # as if the timeout had cut it short
        if not self._late:
            bench.air.pieces.append((self._next - bench.ticks(0.0), np_array[:count].copy()))
        self._next += count
        bench.in_burst = not (metadata.end_of_burst and count == len(np_array))
        if not bench.in_burst and not self._late:
            self._burst_ends.append(self._next)
        return count

    def recv_async_msg(self, async_metadata, timeout=0.1):
        bench = self._bench
        if bench.events:
            async_metadata.event_code = bench.events.popleft()
            return True
        ends = () if bench.dead or bench.acks_lost else self._burst_ends
        wait_s = max(ends[0] - bench.ticks(), 0) / bench.rate_hz if ends else math.inf
        bench.clock.sleep(min(wait_s, timeout))
        if wait_s > timeout:
            return False
        ends.popleft()
        async_metadata.event_code = TXMetadataEventCode.burst_ack
        return True


class MultiUSRP:
    """A B210, or an X410. Its methods for one direction are added below."""

    def __init__(self, bench, args):
        bench.args = args
        if bench.absent:
            raise RuntimeError(f"LookupError: KeyError: No devices found for ----->\n{args}")
        self._bench = bench

    def get_time_now(self):
        return TimeSpec.from_ticks(self._bench.ticks(), self._bench.rate_hz)

    def get_clock_sources(self, mboard):
        return ["internal", "external"]

    def set_clock_source(self, source):
        self._bench.settings["clock_source"] = source

    def get_mboard_sensor_names(self):
        return ["ref_locked"]

    def get_mboard_sensor(self, name):
        return self._bench.sensor(name)

    def get_gpio_banks(self, mboard):
        return ["GPIOA", "GPIOB"] if self._bench.pin_sources else ["FP0"]

    def get_gpio_src_banks(self):
        if not self._bench.pin_sources:
            raise RuntimeError("NotImplementedError: not implemented for this motherboard!")
        return list(self._bench.pin_sources)

    def get_gpio_srcs(self, bank):
        slots = (f"DB{slot}_{part}" for slot in (0, 1) for part in ("RF0", "RF1", "SPI"))
        return ["PS", "MPM", "USER_APP", *slots]

    def get_gpio_src(self, bank):
        return list(self._bench.pin_sources[bank])

    def set_gpio_src(self, bank, src):
        assert len(src) == 12
        assert set(src) <= set(self.get_gpio_srcs(bank))
        self._bench.pin_sources[bank] = list(src)

    def set_gpio_attr(self, bank, attr, value, mask):
        self._bench.settings[bank, attr] = value, mask


def _add_direction(side, streamer, antennas, top_gain_db):
    def set_rate(self, rate):
        bench = self._bench
        bench.rate_hz = bench.master_clock_hz / max(round(bench.master_clock_hz / rate), 1)

    def set_freq(self, request):
        self._bench.settings[f"{side}_lo"] = request.target_freq + request._lo_offset
        self._bench.store(f"{side}_freq", request.target_freq + 0.004)

    def get_stream(self, stream_args):
        assert (stream_args.cpu_format, stream_args.channels) == ("fc32", [0])
        self._bench.streamers += 1
        return streamer(self._bench)

    def setter(name):
        return lambda self, value: self._bench.store(f"{side}_{name}", value)

    def getter(name):
        return lambda self: self._bench.settings.get(f"{side}_{name}", 0.0)

    methods = {
        "set_{}_rate": set_rate,
        "get_{}_rate": lambda self: self._bench.rate_hz,
        "set_{}_freq": set_freq,
        "get_{}_stream": get_stream,
        "get_{}_antennas": lambda self: antennas,
        "get_{}_freq_range": lambda self: MetaRange(70e6, 6e9),
        "get_{}_gain_range": lambda self: MetaRange(0.0, top_gain_db),
        "get_{}_bandwidth_range": lambda self: MetaRange(200e3, self._bench.widest_hz),
        "get_{}_sensor_names": lambda self: ["lo_locked"],
        "get_{}_sensor": lambda self, name: self._bench.sensor(name),
        **{f"set_{{}}_{name}": setter(name) for name in ("gain", "bandwidth", "antenna")},
        **{f"get_{{}}_{name}": getter(name) for name in ("gain", "bandwidth", "freq")},
    }
    for name, method in methods.items():
        setattr(MultiUSRP, name.format(side), method)


_add_direction("rx", RXStreamer, ["TX/RX", "RX2"], 76.0)
_add_direction("tx", TXStreamer, ["TX/RX"], 89.75)

TYPES = (
    *(RXMetadataErrorCode, TXMetadataEventCode, StreamMode, TimeSpec, RXMetadata, TXMetadata),
    *(TXAsyncMetadata, StreamCMD, TuneRequest, MetaRange, SensorValue),
)
USRP = MultiUSRP, StreamArgs, RXStreamer, TXStreamer


class Bench:
    """One radio's state, and the `module` that reaches it.

    `mishaps` lists what befalls each next `recv`, as a kind and an amount: samples lost, samples
    delivered before a "timeout", or the seconds of a "clock_set". `send_delays_s` lists how long
    each next burst takes to reach the radio.
    """

    def __init__(self, clock, air):
        self.clock, self.air = clock, air
        self.epoch_s = 1_700_000_000  # as after GPS has set its clock
        self.master_clock_hz = self.rate_hz = 61.44e6
        self.widest_hz = 56e6
        self.command_delay_s = 1e-3
        self.polls_to_lock = {"lo_locked": 2, "ref_locked": 5}
        self.absent = self.dead = self.streaming = self.in_burst = self.acks_lost = False
        self.samples_per_clock, self.pin_sources = 1, {}
        self.mishaps, self.events, self.send_delays_s = deque(), deque(), deque()
        self.settings, self.stuck, self.commands, self.burst_starts = {}, set(), [], []
        self.args, self.streamers = None, 0
        types, usrp = ({kind.__name__: kind for kind in kinds} for kinds in (TYPES, USRP))
        usrp["MultiUSRP"] = lambda args: MultiUSRP(self, args)
        self.module = SimpleNamespace(types=SimpleNamespace(**types), usrp=SimpleNamespace(**usrp))

    def become_x410(self):
        self.master_clock_hz, self.widest_hz, self.samples_per_clock = 245.76e6, 400e6, 8
        self.pin_sources = {connector: ["PS"] * 12 for connector in ("GPIO0", "GPIO1")}

    def is_late(self, start):
        """The FPGA waits for its clock to equal the timestamp, and it counts in whole words."""
        return start < self.ticks() or start % self.samples_per_clock != 0

    def triggers_on(self, bank, bit):
        """Whether this pin is high during a burst, and only then."""
        wanted = {"ATR_0X": 0, "ATR_RX": 0, "ATR_TX": 1, "ATR_XX": 1, "CTRL": 1, "DDR": 1}
        written = {name: (level << bit, 1 << bit) for name, level in wanted.items()}
        routed = not self.pin_sources or self.pin_sources[f"GPIO{bit // 12}"][bit % 12] == "DB0_RF0"
        return routed and all(self.settings.get((bank, n)) == v for n, v in written.items())

    def ticks(self, time_s=None):
        time_s = self.clock.monotonic() if time_s is None else time_s
        return round((self.epoch_s + Fraction(time_s)) * Fraction(self.rate_hz))

    def store(self, name, value):
        if name not in self.stuck:
            self.settings[name] = value

    def sensor(self, name):
        self.polls_to_lock[name] -= 1
        return SensorValue(self.polls_to_lock[name] < 0)
