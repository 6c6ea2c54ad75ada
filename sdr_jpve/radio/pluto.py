"""The ADALM-Pluto as a source of bursts, and as a sink that repeats one cycle of frames."""

import logging
import math
import sys
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import device
from sdr_jpve.radio.device import ATTEMPTS, POLL_S, Clock
from sdr_jpve.radio.pluto_link import (
    TIMEOUT_S,
    LinkError,
    PlutoLink,
    explicit_uri,
    warn_of_usrp_keys,
)

MAX_BUFFER_SAMPLES = 1 << 24

_ADC_COUNTS, _DAC_COUNTS = 1 << 11, 1 << 15
_DAC_STEP = 16  # the converter takes the top 12 bits
# How well a host can tell when a capture began. Cycles are counted to a quarter of one.
_HOST_UNCERTAINTY_S = 0.025
_RECONNECT_S = 1.0
_WATCH_S = 0.5

_log = logging.getLogger(__name__)


class PlutoSource:
    """Bursts that each hold a whole frame, with an unknown loss between any two.

    USB cannot carry the full rate, and a Pluto has no timestamps, so a block's `host_time_s` is
    when `clock` saw it being asked for. After a failure, the radio is connected and set up anew.
    """

    can_wait = False
    total_samples = None

    def __init__(self, uri: str, config: Config, *, clock: Clock = time) -> None:
        self._uri, self._config, self._clock = explicit_uri(uri), config, clock
        self._count = device.burst_samples(config)
        if self._count > MAX_BUFFER_SAMPLES:
            raise InputError(
                f"a burst that holds a whole frame takes {self._count:,} samples, over a Pluto's "
                f"{MAX_BUFFER_SAMPLES:,}: lower waveform.frame_period_s or receiver.burst_samples"
            )
        self._cycle_s = _cycle_s(config)
        warn_of_usrp_keys("receiver", config.receiver)
        self._faults: Counter[str] = Counter()
        self._round_trips_s: deque[float] = deque(maxlen=8)
        self._index, self._closed = 0, False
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


class PlutoSink:
    """Collects the first `waveform.frame_cycle` periods, which the radio then repeats by itself.

    Later blocks only keep time: writing one waits until its place in the stream has been reached.
    """

    def __init__(self, uri: str, config: Config, *, clock: Clock = time) -> None:
        self._uri, self._config, self._clock = explicit_uri(uri), config, clock
        self._gain_db = device.transmit_gain_db(config)
        self._cycle = np.zeros(_cycle_samples(config), np.complex64)
        warn_of_usrp_keys("transmitter", config.transmitter, "trigger_gpio")
        self.faults: Counter[str] = Counter()
        self._end_index, self._repeats = 0, True
        self._start_s: float | None = None
        self._watch_at_s = 0.0
        self._link: PlutoLink | None = PlutoLink(self._uri, config)
        try:
            self._link.prepare_transmitter(self._gain_db)
        except BaseException:
            self._link.close()
            raise

    def write(self, block: IqBlock) -> None:
        if self._link is None:
            raise DeviceError(f"pluto:{self._uri} was closed")
        counts = self._quantize(block.samples)
        room = self._cycle[block.start_index : block.end_index]
        if self._start_s is None:
            room[:] = counts[: len(room)]
        self._end_index = max(self._end_index, block.end_index)
        if block.end_index >= len(self._cycle):
            self._check_repetition(counts, block.start_index)
            self._play_until(self._link, block.start_index)

    def close(self) -> None:
        """Play to the end of what was written, unless an error is on its way, and stop."""
        link, self._link = self._link, None
        if link is None:
            return
        try:
            if self._end_index and not sys.exception():
                self._play_until(link, self._end_index)
        finally:
            self._stop(link)
            device.report_faults(f"pluto:{self._uri}", self.faults)

    def _quantize(self, samples: Complexes) -> Complexes:
        """Whole counts, because pyadi's own cast truncates and wraps."""
        parts = device.for_dac(samples, self._config, self.faults).view(np.float32)
        return (np.rint(parts * (_DAC_COUNTS // _DAC_STEP)) * _DAC_STEP).view(np.complex64)

    def _check_repetition(self, counts: Complexes, start_index: int) -> None:
        played = self._cycle.take(start_index + np.arange(len(counts)), mode="wrap")
        if self._repeats and not np.array_equal(played, counts):
            self._repeats = False
            _log.warning("a Pluto repeats the first waveform.frame_cycle frames, not what follows")

    def _play_until(self, link: PlutoLink, index: int) -> None:
        if self._start_s is None:
            link.play(self._cycle, self._gain_db)
            self._start_s = self._clock.monotonic()
        due_s = self._start_s + index / self._config.radio.sample_rate_hz
        while True:
            # Asking now and then also shows a radio that has been unplugged.
            if (now_s := self._clock.monotonic()) >= self._watch_at_s:
                self._watch_at_s = now_s + _WATCH_S
                if link.underflowed():
                    self.faults["underflows"] += 1
            self._clock.sleep(min(max(due_s - now_s, 0.0), _WATCH_S))
            if due_s - now_s <= _WATCH_S:
                return

    def _stop(self, link: PlutoLink) -> None:
        try:
            link.mute()
        except LinkError:
            link.close()
            try:
                link = PlutoLink(self._uri, self._config)
                link.mute()
            except LinkError as error:
                raise DeviceError(f"{error}. It may still be transmitting: unplug it") from None
        finally:
            link.close()


def _cycle_s(config: Config) -> float:
    """How often frame numbers repeat, if a host's clock can count the repeats."""
    waveform = config.waveform
    cycle_s = (waveform.frame_cycle or math.inf) * waveform.frame_period_s
    shortest_s = 4 * _HOST_UNCERTAINTY_S
    if cycle_s < shortest_s * (1 - 1e-9):
        raise InputError(
            f"waveform.frame_cycle = {waveform.frame_cycle} repeats every {cycle_s:.3g} s, too "
            f"soon for a host's clock to count the repeats between bursts: make it at least "
            f"{math.ceil(shortest_s / waveform.frame_period_s - 1e-9)}"
        )
    return cycle_s


def _cycle_samples(config: Config) -> int:
    """The length of the cyclic buffer, if a Pluto can repeat this waveform."""
    frames, period = config.waveform.frame_cycle, config.layout.period_samples
    most = int(MAX_BUFFER_SAMPLES // period)
    if not most:
        raise InputError(
            f"a period of {period:,.0f} samples is over a Pluto's buffer of "
            f"{MAX_BUFFER_SAMPLES:,}: shorten waveform.frame_period_s"
        )
    if frames is None or frames > most:
        raise InputError(
            f"a Pluto repeats one buffer of up to {MAX_BUFFER_SAMPLES:,} samples: set "
            f"waveform.frame_cycle to at most {most}, for the transmitter and the receiver alike"
        )
    if abs(period - round(period)) * frames > 0.01:
        raise InputError(
            f"waveform.frame_period_s is {period:.3f} samples, and a Pluto can only repeat a whole "
            f"number: make it {math.ceil(period) / config.radio.sample_rate_hz!r}"
        )
    _cycle_s(config)
    return frames * round(period)
