"""A stand-in for the daemon in a Pluto, which the real libiio reaches on loopback.

It speaks iiod's text protocol, and models what the driver must cope with: a queue of buffers that
go stale, samples lost between them, a 12-bit converter, rounding and refusal of settings. Who may
open a buffer follows libiio 0.25 (iiod/ops.c and local.c). The sizes of blocks and the sample clock
follow Analog Devices' kernel (industrialio-buffer-dma.c, -dmaengine.c and ad9361.c).
"""

import errno
import math
import socket
import socketserver
import threading
from collections import deque
from contextlib import suppress
from fractions import Fraction

import numpy as np

from tests.devices.air import Air, Emission, VirtualClock

PHY, RX, TX = "iio:device0", "iio:device1", "iio:device2"
RX_PORT, TX_PORT = (PHY, "INPUT", "voltage0"), (PHY, "OUTPUT", "voltage0")
RX_LO, TX_LO = (PHY, "OUTPUT", "altvoltage0"), (PHY, "OUTPUT", "altvoltage1")
USB_SAMPLES_PER_S = 4e6
STOCK_BLOCK_BYTES, KERNEL_BLOCK_BYTES = 64 << 20, 16 << 20

_WORD_BYTES = 8
_BBPLL_MODULUS, _BBPLL_TOP_HZ = 2_088_960, 1430e6

_NAMES = {PHY: "ad9361-phy", RX: "cf-ad9361-lpc", TX: "cf-ad9361-dds-core-lpc"}
_FORMATS = {RX: ("input", "le:S12/16&gt;&gt;0"), TX: ("output", "le:S16/16&gt;&gt;0")}
_DOCTYPE = (
    "<!DOCTYPE context ["
    + "".join(
        f"<!ELEMENT {element} ANY><!ATTLIST {element} "
        + " ".join(f"{name} CDATA #IMPLIED" for name in ("id", "name", "type", "index", "format"))
        + ">"
        for element in ("context", "device", "channel", "scan-element", "attribute")
    )
    + "<!ELEMENT debug-attribute EMPTY><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)


def factory_settings():
    """Attributes of a stock Pluto, by device, direction and channel."""
    tuning = {"frequency": "2400000000", "frequency_available": "[325000000 1 3800000000]"}
    return {
        (PHY,): {"filter_fir_config": "", "tx_path_rates": "a:8 DAC:8 b:4 c:2 d:1 TXSAMP:1"},
        RX_PORT: {
            "sampling_frequency": "30720000",
            "rf_bandwidth": "18000000",
            "rf_bandwidth_available": "[200000 1 56000000]",
            "gain_control_mode": "slow_attack",
            "hardwaregain": "71.000000 dB",
            "hardwaregain_available": "[-3 1 71]",
        },
        TX_PORT: {
            "rf_bandwidth": "18000000",
            "rf_bandwidth_available": "[200000 1 40000000]",
            "hardwaregain": "-10.000000 dB",
        },
        (PHY, "INPUT", "out"): {"voltage_filter_fir_en": "0"},
        RX_LO: dict(tuning),
        TX_LO: tuning | {"powerdown": "0"},
        **{(TX, "OUTPUT", f"altvoltage{tone}"): {"raw": "1", "scale": "0.25"} for tone in range(4)},
    }


class PlutoDaemon(socketserver.ThreadingTCPServer):
    """`mishaps[command]` lists what befalls that command next: None, an errno, "hang up",
    "silence", "short", or a float of seconds to stall. `stuck` settings ignore what is written.
    Each command takes about `latency_s` on the clock, and `emissions` lists what was sent.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"
        self.clock, self.air = VirtualClock(), Air()
        self.settings, self.stuck = factory_settings(), set()
        self.mishaps = {name: deque() for name in ("OPEN", "READBUF", "WRITEBUF", "WRITE", "READ")}
        self.status = {RX: 0, TX: 0}
        self.queue_lengths = {RX: 4, TX: 4}
        self.owners = {}  # the connections that share each device's one buffer
        self.released = threading.Condition()
        self.crystal_hz, self.max_block_bytes, self.latency_s = 40_000_000, STOCK_BLOCK_BYTES, 0.0
        self.rate_hz = 30_720_000  # as it was asked for
        self.jitter = np.random.default_rng(0)
        self.captures, self.emissions, self.playing = 0, [], False
        self.cycle = None  # the newest cyclic buffer, at a full scale of 1
        self.writes = []
        self.on_air = threading.Event()
        self.connections = set()
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def unplug(self):
        self.shutdown()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.server_close()

    def become_ad9364(self):
        for oscillator in RX_LO, TX_LO:
            self.settings[oscillator]["frequency_available"] = "[70000000 1 6000000000]"

    def number(self, place, name):
        return float(self.settings[place][name].split()[0])

    @property
    def radiating(self):
        powered = self.settings[TX_LO].get("powerdown", "0") == "0"
        return TX in self.owners and powered and self.number(TX_PORT, "hardwaregain") > -89.75

    @property
    def rate_error(self):
        """How much faster the samples come than the crystal implies, as a fraction.

        The driver aims the baseband synthesizer at a power of two times the rate, and rounds.
        """
        wanted_hz = self.rate_hz * 2 ** math.floor(math.log2(_BBPLL_TOP_HZ / self.rate_hz))
        steps = Fraction(wanted_hz * _BBPLL_MODULUS, self.crystal_hz)
        return float(round(steps) / steps - 1)

    def note_emission(self):
        """Begin or end an emission, if the radio has just done so."""
        now_s, going = self.clock.monotonic(), self.playing and self.radiating
        was_going = bool(self.emissions) and self.emissions[-1].stop_s == math.inf
        if going and not was_going:
            self.emissions.append(Emission(now_s, math.inf, self.cycle))
            self.on_air.set()
        elif was_going and not going:
            self.emissions[-1].stop_s = now_s

    def wait_until_free(self, device):
        """The daemon allows a closing client 50 ms before it calls the device busy."""
        with self.released:
            return self.released.wait_for(lambda: device not in self.owners, 0.05)

    def describe(self):
        devices = {device: [] for device in _NAMES}
        for (device, *channel), attributes in self.settings.items():
            xml = "".join(f'<attribute name="{name}"/>' for name in attributes)
            if channel:
                xml = f'<channel id="{channel[1]}" type="{channel[0].lower()}">{xml}</channel>'
            devices[device].append(xml)
        for device, (direction, form) in _FORMATS.items():
            devices[device] += [
                f'<channel id="voltage{part}" type="{direction}">'
                f'<scan-element index="{part}" format="{form}"/></channel>'
                for part in (0, 1)
            ] + ['<debug-attribute name="direct_reg_access"/>']
        body = "".join(
            f'<device id="{device}" name="{_NAMES[device]}">{"".join(parts)}</device>'
            for device, parts in devices.items()
        )
        return f'<?xml version="1.0"?>{_DOCTYPE}<context name="network">{body}</context>'

    def store(self, place, name, value):
        """Take a setting as the radio would, or return False to refuse it."""
        self.writes.append((place, name, value))
        settings = self.settings[place]
        if limits := settings.get(f"{name}_available"):
            low, _, high = map(float, limits.strip("[]").split())
            if not low <= float(value) <= high:
                return False
        if name in ("frequency", "sampling_frequency"):
            if not value.isdigit():
                return False
            if name == "frequency":
                value = str(int(value) - 2)
            else:
                self.rate_hz = int(value)
                value = str(math.floor(self.rate_hz * (1 + self.rate_error)))
        if name not in self.stuck and name != "filter_fir_config":
            settings[name] = value
        self.note_emission()
        return True


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.pluto = pluto = self.server
        pluto.connections.add(self.request)
        with suppress(OSError):
            for line in self.rfile:
                command, *words = line.decode().split() or ["EXIT"]
                if command != "EXIT" and not self._serve(command, words):
                    break
        self.on_close(None)
        pluto.connections.discard(self.request)

    def _serve(self, command, words):
        if command == "WRITE":
            words[-1] = self.rfile.read(int(words[-1])).decode()
        self.pluto.clock.sleep(self.pluto.latency_s * self.pluto.jitter.uniform(0.5, 1.5))
        waiting = self.pluto.mishaps.get(command)
        self.mishap = waiting.popleft() if waiting else None
        if self.mishap == "silence":
            self.rfile.read()
        if self.mishap in ("hang up", "silence"):
            return False
        handler = getattr(self, f"on_{command.lower()}", None)
        if isinstance(self.mishap, int) or handler is None:
            self._answer(-(self.mishap or errno.EINVAL))
        elif (answer := handler(*words)) is not None:
            self._answer(answer)
        return True

    def _answer(self, answer):
        text = f"{len(answer)}\n{answer}\n" if isinstance(answer, str) else f"{answer}\n"
        self.wfile.write(text.encode())

    def on_print(self):
        return self.pluto.describe()

    def on_version(self):
        self.wfile.write(b"0.24.standin\n")

    def on_timeout(self, _):
        return 0

    def on_set(self, device, _, count):
        if not self.pluto.wait_until_free(device):
            return -errno.EBUSY
        self.pluto.queue_lengths[device] = int(count)
        return 0

    def on_read(self, *words):
        *place, name = words
        if name == "direct_reg_access":
            return hex(self.pluto.status[place[0]])
        return self.pluto.settings[tuple(place)][name]

    def on_write(self, *words):
        *place, name, data = words
        value = data.rstrip("\0")
        if name != "direct_reg_access":
            return len(data) if self.pluto.store(tuple(place), name, value) else -errno.EINVAL
        for bits in value.split()[1:]:  # a flag is cleared by writing it back
            self.pluto.status[place[0]] &= ~int(bits, 0)
        return len(data)

    def on_open(self, device, count, mask, mode=None):
        pluto = self.pluto
        self.cyclic = mode == "CYCLIC"
        # Only a cyclic buffer has a single client.
        exclusive = self.cyclic or any(owner.cyclic for owner in pluto.owners.get(device, ()))
        if exclusive and not pluto.wait_until_free(device):
            return -errno.EBUSY
        if int(mask, 16) != 3:
            return -errno.EINVAL
        pluto.owners.setdefault(device, set()).add(self)
        # A block is clamped, and rounded down to whole words, without a word to the client.
        self.count = min(4 * int(count), pluto.max_block_bytes) // _WORD_BYTES * _WORD_BYTES // 4
        # Every buffer of the queue is filled at once, and again only after it has been read.
        self.filled, self.emptied = deque(), 0
        for _ in range(pluto.queue_lengths[device] * (device == RX)):
            self._fill()
        return 0

    def on_close(self, _):
        pluto = self.pluto
        with pluto.released:
            for device, owners in list(pluto.owners.items()):
                owners.discard(self)
                if not owners:
                    del pluto.owners[device]
            pluto.playing &= TX in pluto.owners
            pluto.note_emission()
            pluto.released.notify_all()
        return 0

    def on_readbuf(self, _, size):
        pluto = self.pluto
        if isinstance(self.mishap, float):
            pluto.clock.sleep(self.mishap)
        wanted, mask = int(size) // (8 if self.mishap == "short" else 4), b"00000003\n"
        while wanted:  # if one block is too short, the next is joined on
            if self.emptied:
                self._fill()
            self.emptied, count = 1, min(wanted, self.count)
            parts = pluto.air.read(self.filled.popleft(), count).view(np.float32)
            data = np.rint(parts * 2048).clip(-2048, 2047).astype("<i2").tobytes()
            pluto.clock.sleep(count / USB_SAMPLES_PER_S)
            pluto.status[RX] |= 4
            pluto.captures += 1
            self.wfile.write(b"%d\n%b%b" % (len(data), mask, data))
            wanted, mask = wanted - count, b""
        return 0 if self.mishap == "short" else None

    def on_writebuf(self, _, size):
        self._answer(0)
        counts = np.frombuffer(self.rfile.read(int(size)), "<i2")
        pluto = self.pluto
        pluto.clock.sleep(int(size) / 4 / USB_SAMPLES_PER_S)
        if self.cyclic:
            if pluto.playing:
                return -errno.EBUSY
            pluto.cycle = ((counts >> 4) / np.float32(2048)).view(np.complex64)[: self.count]
            pluto.playing = True
            pluto.note_emission()
        return int(size)

    def _fill(self):
        start = round(self.pluto.clock.monotonic() * self.pluto.rate_hz)
        self.filled.append(max(start, self.filled[-1] + self.count) if self.filled else start)
