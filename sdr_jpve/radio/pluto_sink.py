"""The ADALM-Pluto as a sink. USB cannot carry the full rate, so it repeats its own memory."""

import logging
import math
import sys
import time
from collections import Counter

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError
from sdr_jpve.model.numerics.arrays import Complexes, Integers
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import device, pluto_limits
from sdr_jpve.radio.device import HostClock
from sdr_jpve.radio.pluto_link import WATCH_S, LinkError, PlutoLink, explicit_uri

_DAC_COUNTS = 1 << 15
_DAC_STEP = 16  # the converter takes the top 12 bits

_log = logging.getLogger(__name__)


class _PlutoTransmitter:
    """A Pluto claimed and tuned for a cyclic buffer of `count` samples, and muted on closing."""

    def __init__(self, uri: str, config: Config, count: int, clock: HostClock) -> None:
        self._uri, self._config, self._clock = explicit_uri(uri), config, clock
        self._gain_db = device.transmit_gain_db(config)
        self._memory = np.zeros((count, 2), np.int16)
        pluto_limits.warn_of_settings(config, "transmitter")
        self.faults: Counter[str] = Counter()
        self._watch_at_s = -math.inf
        self._link: PlutoLink | None = PlutoLink(self._uri, config)
        try:
            self._link.claim_transmitter(count)
            self._link.tune_transmitter(self._gain_db)
        except BaseException:
            self._link.close()
            raise

    def close(self) -> None:
        link, self._link = self._link, None
        if link is None:
            return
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
            device.report_faults(f"pluto:{self._uri}", self.faults)

    def _open_link(self) -> PlutoLink:
        if self._link is None:
            raise DeviceError(f"pluto:{self._uri} was closed")
        return self._link

    def _quantize(self, samples: Complexes) -> Integers:
        """(N, 2) I and Q in the converter's counts."""
        parts = device.for_dac(samples, self._config, self.faults).view(np.float32)
        counts = np.rint(parts * (_DAC_COUNTS // _DAC_STEP)) * _DAC_STEP
        return np.asarray(counts.astype(np.int16).reshape(-1, 2))

    def _wait_until(self, due_s: float) -> None:
        while True:
            # Looking now and then also shows a radio that has been unplugged.
            if self._clock.monotonic() >= self._watch_at_s:
                self._watch_at_s = self._clock.monotonic() + WATCH_S
                self._watch(self._open_link())
            left_s = due_s - self._clock.monotonic()
            self._clock.sleep(min(max(left_s, 0.0), WATCH_S))
            if left_s <= WATCH_S:
                return

    def _watch(self, link: PlutoLink) -> None:
        link.require_unchanged()


class PlutoSink(_PlutoTransmitter):
    """Collects the first `waveform.frame_cycle` periods, which the radio then repeats by itself.

    Later blocks only keep time: writing one waits until its place in the stream has been reached.
    """

    def __init__(self, uri: str, config: Config, *, clock: HostClock = time) -> None:
        super().__init__(uri, config, pluto_limits.cycle_samples(config), clock)
        self._end_index, self._repeats = 0, True
        self._start_s: float | None = None

    def write(self, block: IqBlock) -> None:
        self._open_link()
        counts = self._quantize(block.samples)
        room = self._memory[block.start_index : block.end_index]
        if self._start_s is None:
            room[:] = counts[: len(room)]
        self._end_index = max(self._end_index, block.end_index)
        if block.end_index >= len(self._memory):
            self._check_repetition(counts, block.start_index)
            self._play_until(block.start_index)

    def close(self) -> None:
        """Play to the end of what was written, unless an error is on its way, and stop."""
        try:
            if self._link and self._end_index and not sys.exception():
                self._play_until(self._end_index)
        finally:
            super().close()

    def _check_repetition(self, counts: Integers, start_index: int) -> None:
        played = self._memory.take(start_index + np.arange(len(counts)), axis=0, mode="wrap")
        if self._repeats and not np.array_equal(played, counts):
            self._repeats = False
            _log.warning("a Pluto repeats the first waveform.frame_cycle frames, not what follows")

    def _play_until(self, index: int) -> None:
        if self._start_s is None:
            link = self._open_link()
            link.play(self._memory)
            link.unmute(self._gain_db)
            link.underflowed()  # clear the underflow from the time when the buffer was empty
            self._start_s = self._clock.monotonic()
        self._wait_until(self._start_s + index / self._config.radio.sample_rate_hz)

    def _watch(self, link: PlutoLink) -> None:
        super()._watch(link)
        if link.underflowed():
            self.faults["underflows"] += 1


class PlutoFrameSink(_PlutoTransmitter):
    """Repeats each frame for a frame period, and is silent again when `write` returns.

    A host cannot time the stop, so the last copy is cut short.
    """

    def __init__(self, uri: str, config: Config, *, clock: HostClock = time) -> None:
        super().__init__(uri, config, pluto_limits.repeat_samples(config), clock)
        self._muted = True

    def write(self, block: IqBlock) -> None:
        link, config = self._open_link(), self._config
        self._memory[:] = self._quantize(device.repeated_frame(block.samples, config))
        link.play(self._memory)
        if self._muted:
            link.unmute(self._gain_db)
            self._muted = False
        # Unmuting may have cut the first copy short too.
        least_s = 2 * len(self._memory) / config.radio.sample_rate_hz
        self._wait_until(self._clock.monotonic() + max(config.waveform.frame_period_s, least_s))
        link.silence(len(self._memory))
