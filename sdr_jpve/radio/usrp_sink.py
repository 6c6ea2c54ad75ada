"""A USRP as a sink, in bursts that the radio's own clock times."""

import logging
import sys
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import device
from sdr_jpve.radio.device import ATTEMPTS, POLL_S, WORD_SAMPLES, HostClock
from sdr_jpve.radio.usrp_link import PATIENCE_POLLS, PATIENCE_S, UsrpLink

_SEND_LEAD_S = 0.2  # a burst is handed over this early, so no more is queued when we stop
_FRAME_LEAD_S = 0.01  # the same for a stepped frame, where it adds to every pattern's time
_REPORT_S = 0.05  # for the radio to report on a burst that has ended
_TAIL_SAMPLES = 64  # zeros that push a burst's end through the radio's filters

_log = logging.getLogger(__name__)


class _UsrpTransmitter:
    """A tuned USRP that takes bursts, and whose gain goes to its minimum on closing."""

    def __init__(self, args: str, config: Config, *, clock: HostClock = time) -> None:
        device.transmit_gain_db(config)
        self._config, self._clock = config, clock
        self._link = UsrpLink(args, config, "tx", clock)
        self.faults: Counter[str] = Counter()
        self._in_burst = False

    def close(self) -> None:
        link = self._link
        if link.streamer is None:
            return
        with suppress(DeviceError), link.doing("stop"):
            if self._in_burst:
                link.streamer.send(np.zeros(1, np.complex64), self._flags(None, True), POLL_S)
        with suppress(DeviceError), link.doing("stop"):
            link.radio.set_tx_gain(link.radio.get_tx_gain_range().start())
        link.close()
        device.report_faults(link.name, self.faults)

    def _require_open(self) -> None:
        if self._link.streamer is None:
            raise DeviceError(f"{self._link.name} was closed")

    def _push(self, samples: Complexes, start: int | None, ending: bool) -> None:
        """Begin a burst at the radio's index `start`, or with None go on with one."""
        if start is not None and (early := start % WORD_SAMPLES):
            # An X4xx under UHD 4.3 drops a burst as late unless it begins on a word.
            samples, start = np.pad(samples, (early, 0)), start - early
        link, self._in_burst, stalls = self._link, True, 0
        while len(samples):
            count = link.streamer.send(samples, self._flags(start, ending), POLL_S)
            stalls = 0 if count else stalls + 1
            if stalls > PATIENCE_POLLS:
                raise DeviceError(f"{link.name}: it takes no samples; check its cable and power")
            if count:
                samples, start = samples[count:], None
        self._in_burst = not ending

    def _flags(self, start: int | None, ending: bool) -> Any:
        metadata = self._link.uhd.types.TXMetadata()
        metadata.start_of_burst = metadata.has_time_spec = start is not None
        metadata.end_of_burst = ending
        if start is not None:
            metadata.time_spec = self._link.time_of(start)
        return metadata

    def _count_events(self, timeout_s: float = 0.0) -> bool:
        """Count the faults that the radio reports, and tell whether it reports a burst's end."""
        types, ended = self._link.uhd.types, False
        event, codes = types.TXAsyncMetadata(), types.TXMetadataEventCode
        while self._link.streamer.recv_async_msg(event, timeout_s):
            timeout_s = 0.0
            if event.event_code in (codes.underflow, codes.underflow_in_packet):
                self.faults["underflows"] += 1
            elif event.event_code in (codes.seq_error, codes.seq_error_in_packet):
                self.faults["lost packets"] += 1
            elif event.event_code == codes.time_error:
                self.faults["late packets"] += 1
            elif event.event_code == codes.burst_ack:
                ended = True
        return ended


class UsrpSink(_UsrpTransmitter):
    """Sends each run of consecutive blocks as one timed burst, and is silent in between.

    A burst that would be late is left out, so that the others keep their times.
    """

    def __init__(self, args: str, config: Config, *, clock: HostClock = time) -> None:
        super().__init__(args, config, clock=clock)
        words = config.layout.period_samples / WORD_SAMPLES
        if config.transmitter.trigger_gpio and abs(words - round(words)) > 1e-6:
            _log.warning(
                "the trigger will rise up to %d samples early, as bursts begin on whole words: "
                "make waveform.frame_period_s a multiple of %d samples",
                WORD_SAMPLES - 1,
                WORD_SAMPLES,
            )
        # Only the next block shows whether a burst ends with this one, so one is held back.
        self._held: IqBlock | None = None
        self._origin: int | None = None  # the radio's clock at index 0
        self._sent_index = 0

    def write(self, block: IqBlock) -> None:
        self._require_open()
        if len(block.samples):
            held, self._held = self._held, None
            if held:
                with self._link.doing("transmit"):
                    self._send(held, idle_samples=block.start_index - held.end_index)
            samples = device.for_dac(block.samples, self._config, self.faults)
            self._held = IqBlock(samples, block.start_index)

    def close(self) -> None:
        """Send what is held, unless an error is on its way, and stop."""
        try:
            if self._link.streamer is not None and self._held and not sys.exception():
                with self._link.doing("transmit"):
                    self._send(self._held, idle_samples=sys.maxsize)
                    self._wait_for(self._sent_index, lead_s=-_REPORT_S)
                    self._count_events()
        finally:
            super().close()

    def _send(self, block: IqBlock, idle_samples: int) -> None:
        start = None
        if not self._in_burst:
            start = self._wait_for(block.start_index, _SEND_LEAD_S)
            if (behind := self._link.now_index() - start) >= -WORD_SAMPLES:
                self._skip(behind / self._link.rate_hz)
                return
        # A short pause is cheaper to fill than to time.
        ending = idle_samples > _TAIL_SAMPLES + 2 * WORD_SAMPLES
        tail = _TAIL_SAMPLES if ending else max(idle_samples, 0)
        self._push(np.pad(block.samples, (0, tail)) if tail else block.samples, start, ending)
        self._sent_index = block.end_index
        self._count_events()

    def _skip(self, behind_s: float) -> None:
        self.faults["late bursts"] += 1
        if behind_s > PATIENCE_S:
            raise DeviceError(
                f"{self._link.name}: samples come more slowly than it sends them; "
                "lengthen waveform.frame_period_s"
            )

    def _wait_for(self, index: int, lead_s: float) -> int:
        """Sleep until `lead_s` before a sample is due, and return the radio's clock for it."""
        link, now = self._link, self._link.now_index()
        if self._origin is None:
            self._origin = device.whole_words(now + round(_SEND_LEAD_S * link.rate_hz)) - index
        self._clock.sleep(max((self._origin + index - now) / link.rate_hz - lead_s, 0.0))
        return self._origin + index


class UsrpFrameSink(_UsrpTransmitter):
    """Sends each frame as one timed burst of as many copies as a frame period holds.

    `write` returns when the radio reports the burst's end. One that came late is sent again.
    """

    def write(self, block: IqBlock) -> None:
        self._require_open()
        link, config = self._link, self._config
        samples = device.for_dac(device.repeated_frame(block.samples, config), config, self.faults)
        copies = max(int(config.layout.period_samples // len(samples)), 1)
        with link.doing("transmit"):
            for attempt in range(ATTEMPTS):
                if self._send(samples, copies, lead_s=_FRAME_LEAD_S * 8**attempt):
                    return
        raise DeviceError(f"{link.name}: its bursts keep coming late; check the link to it")

    def _send(self, samples: Complexes, copies: int, lead_s: float) -> bool:
        """Whether the burst went out in time. Either way, nothing of it is still to come."""
        link, late_before = self._link, self.faults["late packets"]
        start = device.whole_words(link.now_index() + round(lead_s * link.rate_hz))
        for copy in range(copies):
            self._push(samples, None if copy else start, ending=copy == copies - 1)
        duration_s = copies * len(samples) / link.rate_hz
        self._clock.sleep(max((start - link.now_index()) / link.rate_hz + duration_s, 0.0))
        for _ in range(PATIENCE_POLLS):
            ended = self._count_events(POLL_S)
            if self.faults["late packets"] > late_before:
                # The packets after a late one may be sent as they come.
                self._clock.sleep(duration_s + _REPORT_S)
                self._count_events()
                return False
            if ended:
                return True
        raise DeviceError(f"{link.name}: it reports no end of a burst; check its cable and power")
