"""A tile of OpenRIS (github.com/jimrains/OpenRIS), through the server on its Raspberry Pi.

A request is 1,025 characters: the tile in two digits, then two bits for each element, one for each
polarisation. The server answers `a` once they are latched, and drops a request that arrives split.
"""

import re
import socket

from sdr_jpve.model.config.keys import RisConfig
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.radio.panels.driver import NoAnswer, PanelDriver, one_bit, persist

REPLY_S = 1.0

_ELEMENTS = (16, 16)
_ADDRESS = r"(?:\[([\w:%.]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63})):(\d{1,5})(?::([1-3]))?"
_REMEDY = "check its address and its Wi-Fi, and that its server runs and has no other client"


class OpenRis(PanelDriver):
    """`address` is HOST:PORT, or HOST:PORT:TILE for the second or third tile of one server.

    Each request has a connection of its own. A reply can then belong to no other, and the server,
    which takes one client at a time and in order, is free for its other tiles.
    """

    def __init__(self, address: str, ris: RisConfig) -> None:
        self.name = f"openris:{address}"
        match = re.fullmatch(_ADDRESS, address, re.ASCII)
        if not match or not 0 < int(match[3]) < 1 << 16:
            raise InputError(
                f"{self.name} names no server, and none is searched for: give openris:HOST:PORT, "
                "or openris:HOST:PORT:TILE with a tile from 1 to 3"
            )
        if ris.elements != _ELEMENTS:
            raise InputError(
                f"{self.name} is a tile of 16 x 16, but ris.elements is {list(ris.elements)}; "
                "give each tile a [[ris]] table of its own"
            )
        self._server, self._tile = (match[1] or match[2], int(match[3])), int(match[4] or 1)

    def set_pattern(self, phases_deg: Reals) -> None:
        # From the front, columns go from left to right, and each from the bottom up. Which bit
        # is which polarisation is not published, so both are set.
        columns = one_bit(phases_deg, self.name).repeat(2, axis=1).astype(int)
        bits = ";".join(" ".join(map(str, column)) for column in columns)
        request = f"{self._tile:02}{bits}".encode()
        persist(lambda: self._latch(request), self.name, REPLY_S, _REMEDY)

    def _latch(self, request: bytes) -> None:
        with socket.create_connection(self._server, REPLY_S) as connection:
            connection.sendall(request)
            # The server then hangs up on a request that it dropped, which saves the wait.
            connection.shutdown(socket.SHUT_WR)
            reply = connection.recv(1)
        if reply != b"a":
            raise NoAnswer(f"it replied {reply!r}" if reply else "no reply")
