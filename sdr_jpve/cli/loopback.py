"""A source played through a real ZeroMQ socket, for the demo."""

import threading
import time
from collections.abc import Iterator, Mapping

from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.protocol import Source
from sdr_jpve.radio.zeromq import ZmqSink, ZmqSource


class Loopback:
    """Sends `source` through a ZeroMQ socket and yields what arrives, in real time if `paced`."""

    can_wait = True
    total_samples = None

    def __init__(self, source: Source, sample_rate_hz: float, paced: bool) -> None:
        self._source, self._rate_hz, self._paced = source, sample_rate_hz, paced
        self._sink = ZmqSink("push", "tcp://127.0.0.1:*", sample_rate_hz)
        self.endpoint = self._sink.endpoint
        self._pull = ZmqSource("pull", self.endpoint)
        self._sent = 0
        self._error: Exception | None = None

    @property
    def faults(self) -> Mapping[str, int]:
        """Those of the receiving socket."""
        return self._pull.faults

    def __iter__(self) -> Iterator[IqBlock]:
        sender = threading.Thread(target=self._send, name="sender", daemon=True)
        sender.start()
        for block in self._pull:
            yield block
            if self._error:
                raise self._error
            if not sender.is_alive() and block.end_index >= self._sent:
                return

    def close(self) -> None:
        """Close both sockets."""
        self._pull.close()
        self._sink.close()

    def _send(self) -> None:
        start_s = time.monotonic()
        try:
            for block in self._source:
                if self._paced:
                    time.sleep(max(start_s + self._sent / self._rate_hz - time.monotonic(), 0))
                self._sink.write(block)
                self._sent = block.end_index
        except Exception as error:
            self._error = error
