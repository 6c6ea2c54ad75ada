"""The ADALM-Pluto as a source of bursts."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import device, pluto_limits
from sdr_jpve.radio.device import ATTEMPTS, POLL_S, HostClock
from sdr_jpve.radio.pluto_link import TIMEOUT_S, WATCH_S, LinkError, PlutoLink, explicit_uri

_ADC_COUNTS = 1 << 11
_RECONNECT_S = 1.0


class PlutoSource:
    """Bursts that each hold a whole frame, with an unknown loss between any two.

    USB cannot carry the full rate, and a Pluto has no timestamps, so a block's `host_time_s` is
    when `clock` saw it being asked for. After a failure, the radio is connected and set up anew.
    """

    can_wait = False
    total_samples = None

    def __init__(self, uri: str, config: Config, *, clock: HostClock = time) -> None:
        self._uri, self._config, self._clock = explicit_uri(uri), config, clock
        self._count = pluto_limits.burst_samples(config)
        self._cycle_s = pluto_limits.cycle_s(config)
        pluto_limits.warn_of_settings(config, "receiver")
        self._faults: Counter[str] = Counter()
        self._round_trips_s: deque[float] = deque(maxlen=8)
        self._index, self._closed, self._watch_at_s = 0, False, -math.inf
        self._link: PlutoLink | None = None
        self._pending: Future[IqBlock] | None = None
        # libiio blocks for seconds on a silent radio, and our reader must stay free to stop.
        self._worker = ThreadPoolExecutor(1, "pluto")
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    @property
    def faults(self) -> Mapping[str, int]:
        return dict(self._faults)

    def __iter__(self) -> Iterator[IqBlock]:
        failures, due_s = 0, -math.inf
        while not self._closed:
            if (idle_s := due_s - self._clock.monotonic()) > 1e-3:
                self._clock.sleep(min(idle_s, POLL_S))
                yield device.no_samples(self._index)
                continue
            self._pending = pending = self._pending or self._worker.submit(self._capture)
            if not wait([pending], POLL_S).done:
                yield device.no_samples(self._index)
                continue
            self._pending = None
            try:
                block = pending.result()
            except LinkError as error:
                self._faults[error.fault] += 1
                if (failures := failures + 1) == ATTEMPTS:
                    raise
                due_s = self._clock.monotonic() + failures * _RECONNECT_S
                continue
            failures, self._index = 0, block.end_index
            if block.host_time_s is not None:
                due_s = block.host_time_s + (self._config.receiver.burst_interval_s or 0.0)
            yield block

    def close(self) -> None:
        self._closed = True
        if self._pending and not wait([self._pending], POLL_S).done and (link := self._link):
            link.cancel_capture()
        self._worker.shutdown()
        self._disconnect()

    def _connect(self) -> PlutoLink:
        # The radio is given half of the timeout, in which to fill a buffer.
        timeout_s = TIMEOUT_S + 2 * self._count / self._config.radio.sample_rate_hz
        self._link = link = PlutoLink(self._uri, self._config, timeout_s)
        link.start_receiving(self._count)
        return link

    def _disconnect(self) -> None:
        link, self._link = self._link, None
        if link:
            link.close()

    def _capture(self) -> IqBlock:
        try:
            link = self._link or self._connect()
            asked_s = self._clock.monotonic()
            counts = link.capture()
            self._round_trips_s.append(self._clock.monotonic() - asked_s)
            if link.overflowed():
                self._faults["overflows"] += 1
            if asked_s >= self._watch_at_s:
                self._watch_at_s = asked_s + WATCH_S
                link.require_unchanged()
        except LinkError:
            self._disconnect()
            raise
        # A stall may have come before the capture, and then the cycles would be miscounted.
        if self._round_trips_s[-1] - min(self._round_trips_s) > self._cycle_s / 4:
            self._faults["stale buffers"] += 1
            return device.no_samples(self._index)
        if len(counts) < self._count:
            self._faults["short buffers"] += 1
        samples = np.multiply(counts, 1 / _ADC_COUNTS, dtype=np.complex64)
        device.note_clipping(samples, self._faults)
        return IqBlock(samples, self._index, after_gap=True, host_time_s=asked_s)
