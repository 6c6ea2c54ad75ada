"""OpenSourceRIS (github.com/mheinri/OpenSourceRIS), firmware 1.0 and 1.1, over its USB port.

The board answers a pattern with `#OK` once it is latched, and anything that it cannot parse with
silence. It loses a command that comes before its last reply. A reboot clears the pattern, and ends
in a banner whose last line is `#READY!`.
"""

import errno
import math
import os
import re
import time
from contextlib import suppress

import numpy as np
import serial

from sdr_jpve.model.config.keys import RisConfig
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.radio.panels.driver import NoAnswer, PanelDriver, one_bit, persist

REPLY_S = 0.25  # a reply takes 23 ms, and a reboot 0.53 s

_BAUD = 115_200
_REMEDY = "check its cable and power, and that this port is the panel's"
_OPENING_REMEDIES = {
    errno.EACCES: "join the group that owns the port, usually dialout",
    **dict.fromkeys((errno.EAGAIN, errno.EBUSY), "stop the other program that uses it"),
}
# There pyserial gives the cause only as text, and a port in use is one whose access is denied.
_ON_WINDOWS = {"PermissionError": errno.EBUSY, "FileNotFoundError": errno.ENOENT}


class OpenSourceRis(PanelDriver):
    """The board on a serial port. It has answered by the time that this is constructed."""

    def __init__(self, port: str, ris: RisConfig) -> None:
        self.name = f"opensourceris:{port}"
        if not port:
            raise InputError(
                "opensourceris: names no port, and none is searched for: give it, "
                "as in opensourceris:/dev/ttyUSB0"
            )
        self._port = serial.Serial(None, _BAUD, timeout=REPLY_S, write_timeout=REPLY_S)
        self._port.port, self._port.exclusive = port, True
        self._in_step = False  # whether every command so far has had its one reply, and no more
        self._num_elements = math.prod(ris.elements)
        try:
            self._open()
        except OSError as error:
            code = error.errno or next((n for k, n in _ON_WINDOWS.items() if k in str(error)), 0)
            cause = os.strerror(code) if code else "it is not a serial port"
            remedy = _OPENING_REMEDIES.get(code, _REMEDY)
            raise DeviceError(f"{self.name}: cannot open it: {cause}; {remedy}") from None
        try:
            persist(self._check_size, self.name, REPLY_S, _REMEDY)
        except BaseException:
            self.close()
            raise

    def set_pattern(self, phases_deg: Reals) -> None:
        # From the front, the board counts in reading order from its top left.
        rows = one_bit(phases_deg, self.name).T[::-1]
        digits = np.packbits(rows).tobytes().hex().upper()[: rows.size // 4].encode()
        persist(lambda: self._latch(digits), self.name, REPLY_S, _REMEDY)

    def holds_pattern(self) -> bool:
        # Unasked, the board sends only its banner.
        try:
            return self._in_step and not self._port.in_waiting
        except OSError:
            return False

    def close(self) -> None:
        """Release the port. The board keeps its pattern."""
        self._port.close()

    def _open(self) -> None:
        self._port.open()
        # Otherwise the FTDI chip holds each reply back for 16 ms. Only Linux has the setting.
        with suppress(AttributeError, NotImplementedError, ValueError):
            self._port.set_low_latency_mode(True)

    def _check_size(self) -> None:
        count = 4 * len(self._stored_digits(b"\n"))
        if count != self._num_elements:
            raise InputError(
                f"{self.name} has {count} elements, but ris.elements gives {self._num_elements}"
            )

    def _latch(self, digits: bytes) -> None:
        sure = self._port.is_open and self.holds_pattern()
        self._in_step = False
        # A line feed ends whatever part of a line the board still holds.
        self._ask(b"%b!0x%b" % (b"" if sure else b"\n", digits), rb"#OK")
        # That may have been a late reply to an earlier command. The stored pattern comes after
        # all of those, and cannot be mistaken.
        if not sure and self._stored_digits() != digits:
            raise NoAnswer("it holds another pattern than it was sent")
        self._in_step = True

    def _stored_digits(self, prefix: bytes = b"") -> bytes:
        return self._ask(prefix + b"?Pattern", rb"#0X([0-9A-F]+)")[1]

    def _ask(self, command: bytes, reply: bytes) -> re.Match[bytes]:
        """Send a line, and pass over all that comes back until a line matches `reply`."""
        port = self._port
        try:
            if not port.is_open:
                self._open()
            port.read(port.in_waiting)
            port.write(command + b"\n")
            deadline_s = time.monotonic() + REPLY_S
            while (line := port.read_until(b"\n")).endswith(b"\n"):
                if match := re.fullmatch(reply, line[:-1]):
                    return match
                if line.startswith(b"#READY"):
                    raise NoAnswer("it rebooted")
                if time.monotonic() > deadline_s:
                    break
        except OSError:
            port.close()  # a board that lost its power comes back as a new device
            raise
        raise NoAnswer("no reply")
