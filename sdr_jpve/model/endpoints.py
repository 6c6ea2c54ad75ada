"""ZeroMQ endpoints, for samples and for results: how they are spelt, and how they are bound."""

import os
import re
import socket
from pathlib import Path
from typing import TYPE_CHECKING

from sdr_jpve.model.errors import DeviceError, InputError

if TYPE_CHECKING:
    import zmq

_IPC = "ipc://"


def parse_endpoint(text: str) -> str:
    """The full form of `ipc://PATH`, `tcp://HOST:PORT`, `HOST:PORT`, or `PORT` on loopback."""
    if text.startswith(_IPC) and text != _IPC:
        return text
    match = re.fullmatch(r"(?:tcp://)?(?:([\w.*-]*):)?(\d{1,5}|\*)", text, re.ASCII)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(
            f"{text!r} is not a ZeroMQ endpoint; give a port, tcp://HOST:PORT or ipc://PATH"
        )
    # ZeroMQ binds to addresses and interfaces, but not to names.
    host = "127.0.0.1" if match[1] in (None, "", "localhost") else match[1]
    return f"tcp://{host}:{match[2]}"


def bind(sender: "zmq.Socket[bytes]", endpoint: str) -> None:
    """Bind to a full endpoint, unless something else is there."""
    import zmq

    try:
        if endpoint.startswith(_IPC):
            _require_vacant(Path(endpoint.removeprefix(_IPC)), endpoint)
        sender.bind(endpoint)
    except (zmq.ZMQError, OSError) as error:
        raise DeviceError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from None


def _require_vacant(path: Path, endpoint: str) -> None:
    """ZeroMQ deletes whatever has the name. Only a socket that was left behind may go."""
    if not os.path.lexists(path):
        return
    if not path.is_socket():
        raise InputError(f"cannot bind {endpoint}: {path} exists, and is not a socket")
    with socket.socket(socket.AF_UNIX) as caller:
        caller.setblocking(False)
        try:
            caller.connect(str(path))
        except ConnectionRefusedError:
            return
    raise DeviceError(f"cannot bind {endpoint}: Address already in use")
