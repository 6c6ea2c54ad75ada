"""ZeroMQ sources and sinks that speak GNU Radio's format."""

import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
import zmq

from sdr_jpve.model.endpoints import bind, parse_endpoint
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import gnuradio_format
from sdr_jpve.radio.sample_types import CF32, LIVE_BLOCK_SAMPLES, Decoder, SampleType
from sdr_jpve.radio.stream_index import StreamIndex, gapless

_POLL_MS = 100
_LINGER_MS = 5000
_FIRST_SUBSCRIBER_MS = 1000
_MESSAGE_SAMPLES = 1 << 15
_MESSAGE_S = 0.02
_WAITING_QUEUE = 32  # messages; PUSH and PULL lose nothing by holding few
_KEEPALIVE_S, _KEEPALIVE_PROBES = 2, 3
_UNTAGGED_RUN = 16  # so many messages without a header are a new sender, not damage

_log = logging.getLogger(__name__)


class ZmqSource:
    """Connects to a PUSH or PUB socket. Tags and a key are recognized in each message.

    `address` is an endpoint, with `?key=NAME` to take one stream out of several on a PUB socket.
    """

    total_samples = None
    is_on_air = True

    def __init__(
        self, kind: Literal["pull", "sub"], address: str, sample_type: SampleType = CF32
    ) -> None:
        endpoint, options = _parse(address, allowed=("key",) if kind == "sub" else ())
        self.can_wait = kind == "pull"
        self._key = options.get("key", "").encode()
        self._sample_bytes, self._decode = sample_type.size, Decoder(sample_type)
        self._faults: Counter[str] = Counter()
        self._stream_index = StreamIndex()
        self._tagged: bool | None = None
        self._untagged_run = self._untagged_samples = 0
        self._socket = _open_socket(zmq.PULL if self.can_wait else zmq.SUB)
        if self.can_wait:
            self._socket.rcvhwm = _WAITING_QUEUE
        else:
            self._socket.subscribe(self._key)
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}; "
                "give the sender's address, such as tcp://127.0.0.1:5555"
            ) from None

    @property
    def faults(self) -> Mapping[str, int]:
        return dict(self._faults)

    def __iter__(self) -> Iterator[IqBlock]:
        while not self._socket.closed:
            self._socket.poll(_POLL_MS)
            yield from self._drain() or [self._block([], self._stream_index.end_index, False)]

    def close(self) -> None:
        self._socket.context.destroy(linger=0)

    def _drain(self) -> list[IqBlock]:
        """The waiting messages, joined where they are consecutive, since they are often small."""
        runs: list[tuple[list[memoryview], int, bool]] = []
        received, deadline = 0, time.monotonic() + _POLL_MS / 1000
        while received < LIVE_BLOCK_SAMPLES and time.monotonic() < deadline:
            try:
                frames = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                break
            if self._key and frames[0].bytes != self._key:
                continue  # a subscription matches any key that starts like ours
            try:
                claimed, data = self._unpack([frame.buffer for frame in frames])
            except ValueError:
                self._faults["malformed messages"] += 1
                continue
            expected, count = self._stream_index.end_index, len(data) // self._sample_bytes
            start, after_gap = self._place(claimed, count)
            if not runs or after_gap or start != expected:
                runs.append(([], start, after_gap))
            runs[-1][0].append(data)
            received += count
        return [self._block(*run) for run in runs]

    def _unpack(self, frames: list[memoryview]) -> tuple[int | None, memoryview]:
        """The sender's index if it gives one, and the samples' bytes; else `ValueError`."""
        if len(frames) > 2:
            raise ValueError("more than a key and a payload")
        claimed, data = None, frames[-1]
        if gnuradio_format.has_header(data):
            try:
                claimed, data = gnuradio_format.split_header(data)
            except ValueError:
                if self._tagged is not False:
                    raise
        if len(data) % self._sample_bytes or (claimed is None and not data):
            raise ValueError("not whole samples")
        self._untagged_run = self._untagged_run + 1 if claimed is None else 0
        if self._tagged and 0 < self._untagged_run < _UNTAGGED_RUN:
            raise ValueError("no header, in a stream that has them")
        return claimed, data

    def _place(self, claimed: int | None, count: int) -> tuple[int, bool]:
        expected, tagged = self._stream_index.end_index, claimed is not None
        joining = self._tagged is None
        if not joining and self._tagged != tagged:
            self._stream_index.forget()  # a new sender's count has nothing to do with ours
        self._tagged = tagged
        if claimed is None:
            claimed = self._untagged_samples
            self._untagged_samples += count
        start, after_gap = self._stream_index.place(claimed, count)
        if start > expected and not joining:
            self._faults["lost samples"] += start - expected
        if after_gap:
            self._faults["sender restarts"] += 1
        return start, after_gap

    def _block(self, pieces: list[memoryview], start: int, after_gap: bool) -> IqBlock:
        samples = self._decode(np.frombuffer(bytearray().join(pieces), np.uint8))
        return IqBlock(samples, start, after_gap)


class ZmqSink:
    """Binds a PUSH or PUB socket and sends an unbroken stream, with zeros for idle time.

    `address` is an endpoint, then `?tags` for GNU Radio's `pass_tags` header and `?key=NAME` for
    PUB's key, joined by `&`. `endpoint` is what was bound, with a port `*` filled in. PUSH goes as
    fast as it is read, and PUB at `sample_rate_hz`. Another thread may `close` a waiting sink.
    """

    def __init__(self, kind: Literal["push", "pub"], address: str, sample_rate_hz: float) -> None:
        endpoint, options = _parse(address, allowed=("tags", "key") if kind == "pub" else ("tags",))
        if options.get("tags"):
            raise InputError(f"{address}: tags takes no value")
        self._tags = "tags" in options
        self._key = [options["key"].encode()] if options.get("key") else []
        self._paced, self._rate_hz = kind == "pub", sample_rate_hz
        self._message_samples = min(_MESSAGE_SAMPLES, round(_MESSAGE_S * sample_rate_hz))
        self._index = 0
        self._start_s: float | None = None
        self._closing, self._busy = threading.Event(), threading.RLock()
        # XPUB is a PUB that can tell when someone has subscribed.
        self._socket = _open_socket(zmq.XPUB if self._paced else zmq.PUSH)
        if not self._paced:
            self._socket.sndhwm, self._socket.sndtimeo = _WAITING_QUEUE, _POLL_MS
        try:
            bind(self._socket, endpoint)
        except BaseException:
            self.close()
            raise
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def write(self, block: IqBlock) -> None:
        with self._busy:
            for piece in gapless(block, self._index, self._message_samples):
                if self._paced and not self._closing.is_set():
                    self._wait_until(piece.start_index / self._rate_hz)
                header = gnuradio_format.header(piece.start_index) if self._tags else b""
                self._send(header + CF32.encode(piece.samples).data)
                self._index = piece.end_index

    def close(self) -> None:
        """Give a reader a few seconds to take what is queued, unless the stream was broken off."""
        self._closing.set()
        idle = self._busy.acquire(blocking=False)
        if not idle:
            self._busy.acquire()
        try:
            linger_ms = _LINGER_MS if idle and not sys.exception() else 0
            began_s = time.monotonic()
            self._socket.context.destroy(linger=linger_ms)
            if linger_ms and time.monotonic() - began_s >= 0.99 * linger_ms / 1000:
                _log.warning("%s: the reader stopped before the last samples", self.endpoint)
        finally:
            self._busy.release()

    def _wait_until(self, stream_time_s: float) -> None:
        if self._start_s is None:
            # A subscriber that was started first needs a moment to reconnect.
            self._socket.poll(_FIRST_SUBSCRIBER_MS)
            self._start_s = time.monotonic()
        self._closing.wait(self._start_s + stream_time_s - time.monotonic())

    def _send(self, payload: bytes) -> None:
        while not self._closing.is_set():
            try:
                self._socket.send_multipart([*self._key, payload])
            except zmq.Again:
                continue
            return
        raise DeviceError(f"{self.endpoint} was closed")


def _open_socket(kind: int) -> zmq.Socket[bytes]:
    # A context of its own, because only ending one waits for queued messages.
    socket = zmq.Context().socket(kind)
    # A peer that loses power closes nothing, so without probes it would never be reconnected to.
    socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, _KEEPALIVE_PROBES
    socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = _KEEPALIVE_S
    return socket


def _parse(address: str, allowed: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    """A full endpoint, on loopback if it names no host, and the options after `?`."""
    endpoint, _, query = address.partition("?")
    options = {}
    for option in filter(None, query.split("&")):
        name, _, value = option.partition("=")
        if name not in allowed:
            hint = f"this socket takes {' and '.join(allowed) or 'none'}"
            raise InputError(f"{address}: unknown option {name!r}; {hint}")
        options[name] = value
    return parse_endpoint(endpoint), options
