"""Both ends of a ZeroMQ stream, made with plain pyzmq."""

import struct
from contextlib import closing, contextmanager

import zmq

from sdr_jpve.radio.opening import open_source
from tests.sites import ROADSIDE

PATIENCE_MS = 20_000


def tagged(index, samples, *tags):
    return struct.pack("<HBQQ", 0x5FF0, 1, index, len(tags)) + b"".join(tags) + samples.tobytes()


@contextmanager
def plain_socket(kind):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, PATIENCE_MS, PATIENCE_MS
        yield socket


@contextmanager
def feeding(scheme="zmq-pull", options="", **source_options):
    """A bound sender, and our source connected to it."""
    with plain_socket(zmq.PUSH if scheme == "zmq-pull" else zmq.XPUB) as sender:
        port = sender.bind_to_random_port("tcp://127.0.0.1")
        spec = f"{scheme}:{port}{options}"
        with closing(open_source(spec, ROADSIDE, **source_options)) as source:
            if scheme == "zmq-sub":
                sender.recv()  # the subscription
            yield sender, source


def take(source, count):
    """The blocks that hold the next `count` samples."""
    blocks, waits = [], 0
    for block in source:
        waits += not len(block.samples)
        assert waits < PATIENCE_MS / 100, f"{count} samples never came"
        blocks += [block] * bool(len(block.samples))
        if (count := count - len(block.samples)) <= 0:
            break
    return blocks
