"""Stand-ins for two panels' controllers, as strict as the published firmware and server.

Each keeps `history`: the times on its clock at which it latched, with the (16, 16) cells that were
then on, as a picture taken from the front. `mishaps` lists what befalls each next pattern.
"""

import os
import re
import select
import socket
import string
import termios
import threading
import tty
from collections import deque
from contextlib import suppress

import numpy as np

from tests.devices.air import VirtualClock

_BANNER = (
    "\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:   0\n"
    "Row count: 16\nColumn count: 16\n\n#READY!\n"
)
_ACCEPTED = {"!": string.ascii_uppercase + string.digits + "-=", "?": string.ascii_uppercase}
# 68 bytes at 115,200 baud, and the rest of the 22 ms that owners measure until the reply.
_WIRE_S, _REPLY_S = 0.0059, 0.0161


class _Panel:
    def __init__(self):
        self.clock, self.mishaps = VirtualClock(), deque()
        self.history = [(-np.inf, np.zeros((16, 16), bool))]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    @property
    def cells(self):
        return self.history[-1][1]

    def unplug(self):
        self._stopping.set()
        self._thread.join()

    def _latch(self, cells):
        self.history.append((self.clock.monotonic(), np.array(cells, bool).reshape(16, 16)))

    def _next_mishap(self):
        return self.mishaps.popleft() if self.mishaps else None

    def _readable(self, channel):
        while not self._stopping.is_set():
            if select.select([channel], [], [], 0.01)[0]:
                return True
        return False


class OpenSourceRisBoard(_Panel):
    """The firmware's parser, on a pseudo-terminal that `path` links to.

    A mishap is "lost", "end lost" (its line feed), "reply lost", "reply late" (held until the next
    line comes), "reboot" (instead), "reboot after" (the reply), "replugged", or "dead" for good.
    """

    def __init__(self, path):
        super().__init__()
        self.path, self.spec = path, f"opensourceris:{path}"
        self.digits, self.commands, self.dead = "0" * 64, [], False
        self.reply_s = _REPLY_S
        self._line = self._held = ""
        self._plug_in()
        self._thread.start()

    def reboot(self):
        self._line = self._held = ""
        self._show("0" * 64)
        self._send(_BANNER)

    def unplug(self):
        super().unplug()
        self._pull_out()

    def _plug_in(self):
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        self.path.unlink(missing_ok=True)
        self.path.symlink_to(os.ttyname(self.slave))

    def _pull_out(self):
        os.close(self.master)
        os.close(self.slave)

    def _run(self):
        while self._readable(self.master):
            text = os.read(self.master, 4096).decode("latin-1").upper()
            _, _, flags, _, _, speed, _ = termios.tcgetattr(self.slave)
            framing = flags & (termios.CSIZE | termios.PARENB | termios.CSTOPB)
            if (speed, framing) == (termios.B115200, termios.CS8):
                self._take(text)

    def _take(self, text):
        for place, character in enumerate(text):
            if not self._line:
                self._line = character if character in _ACCEPTED else ""
            elif character == "\n":
                line, self._line = self._line, ""
                # It is busy until it has replied. A line that begins before then destroys both.
                if not re.search("[!?]", text[place:]):
                    self._obey(line)
                return
            elif character in _ACCEPTED[self._line[0]] and len(self._line) <= 128:
                self._line += character
            else:
                self._line = ""

    def _obey(self, line):
        self.commands.append(line)
        if self.dead:
            return
        self._send(self._held)
        self._held = ""
        if line == "?PATTERN":
            self._send(f"#0X{self.digits}\n")
        elif line == "!RESET":
            self.reboot()
        elif re.fullmatch("!0X[0-9A-F]{64}", line):
            self._obey_pattern(line, self._next_mishap())

    def _obey_pattern(self, line, mishap):
        self.clock.sleep(_WIRE_S)
        if mishap == "end lost":
            self._line = line
        elif mishap == "dead":
            self.dead = True
        elif mishap in ("reboot", "replugged"):
            if mishap == "replugged":
                self._pull_out()
                self._plug_in()
            self.reboot()
        elif mishap != "lost":
            self._show(line[3:])
            self.clock.sleep(self.reply_s)
            if mishap == "reply late":
                self._held = "#OK\n"
            elif mishap == "reboot after":
                self._show("0" * 64)
                self._send("#OK\n" + _BANNER)
            elif mishap != "reply lost":
                self._send("#OK\n")

    def _show(self, digits):
        self.digits = digits
        self._latch([int(digits, 16) >> (255 - cell) & 1 for cell in range(256)])

    def _send(self, text):
        os.write(self.master, text.encode())


class OpenRisServer(_Panel):
    """The Raspberry Pi's server, on loopback: one client at a time, and one read for a request.

    `history` is of the first tile, and `tiles` has the newest cells of each. A mishap is "split"
    (the request comes in two reads), "lost", "reply lost", "reboot", or "dead" for good.
    """

    def __init__(self):
        super().__init__()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.spec = f"openris:127.0.0.1:{self._listener.getsockname()[1]}"
        self.tiles, self.requests, self.dead = {}, [], False
        self._thread.start()

    def _run(self):
        # Like the real one, it does not outlive a request that it cannot parse.
        with self._listener:
            while self._readable(self._listener):
                connection, _ = self._listener.accept()
                with connection, suppress(ConnectionError):
                    self._serve(connection)

    def _serve(self, connection):
        while self._readable(connection) and connection.recv(1, socket.MSG_PEEK):
            mishap = self._next_mishap()
            self.dead |= mishap == "dead"
            if mishap == "split":
                connection.recv(536)
            request = connection.recv(1025)
            if mishap == "reboot":
                self._latch(np.zeros(256))
                return
            if len(request) < 1025 or mishap == "lost" or self.dead:
                continue
            self.requests.append(request)
            tile, numbers = int(request[:2]), request[2:].replace(b";", b" ").split()
            if len(numbers) < 512:
                connection.sendall(b"b")
                return
            self._show(tile, [int(number) > 0 for number in numbers])
            if mishap != "reply lost":
                connection.sendall(b"a")

    def _show(self, tile, bits):
        assert 1 <= tile <= 3
        assert bits[::2] == bits[1::2], "which bit is which polarisation is not published"
        cells = [[bits[32 * column + 2 * (15 - row)] for column in range(16)] for row in range(16)]
        self.tiles[tile] = np.array(cells)
        if tile == 1:
            self._latch(cells)
