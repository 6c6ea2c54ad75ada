"""A USRP as a source and as a sink, both timed by the radio's own clock."""

import math
import sys
import time
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import device
from sdr_jpve.radio.device import ATTEMPTS, POLL_S, Clock
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES
from sdr_jpve.radio.usrp_link import UsrpLink

_START_LEAD_S = 0.05
_SEND_LEAD_S = 0.2  # a burst is handed over this early, so no more is queued when we stop
_PATIENCE_S = 2.0
_PATIENCE_POLLS = round(_PATIENCE_S / POLL_S)
_GRID_TOLERANCE_SAMPLES = 0.02
_TAIL_SAMPLES = 64  # zeros that push a burst's end through the radio's filters


class UsrpSource:
    """Samples placed by their timestamps, so that a loss is a gap of known length.

    The stream is continuous, or one burst that holds a frame every `receiver.burst_interval_s`.
    """

    can_wait = False
    total_samples = None

    def __init__(self, args: str, config: Config, *, clock: Clock = time) -> None:
        self._interval_s = config.receiver.burst_interval_s
        self._burst_samples = device.burst_samples(config) if self._interval_s else None
        self._link = link = UsrpLink(args, config, "rx", clock)
        self._types, self._metadata = link.uhd.types, link.uhd.types.RXMetadata()
        self._block_samples = min(BLOCK_SAMPLES, math.ceil(link.rate_hz * POLL_S / 2))
        self._faults: Counter[str] = Counter()
        self._index = self._next_burst = 0
        self._joins = False  # whether the next sample is known to follow the last
        self._anchor: tuple[int, int, float] | None = None  # an index, and its time

    @property
    def faults(self) -> Mapping[str, int]:
        return dict(self._faults)

    def __iter__(self) -> Iterator[IqBlock]:
        link, failures = self._link, 0
        with link.doing("receive"):
            while link.streamer is not None:
                index = self._index
                complaint = yield from self._stream(lead_s=_START_LEAD_S * 4**failures)
                failures = failures + 1 if self._index == index else 0
                if failures == ATTEMPTS and complaint:
                    raise DeviceError(f"{link.name}: {complaint}")

    def close(self) -> None:
        if self._link.streamer is not None:
            # A radio that has gone cannot be stopped, and has been reported already.
            with suppress(DeviceError), self._link.doing("stop"):
                self._stop()
            self._link.close()

    def _stream(self, lead_s: float) -> Generator[IqBlock, None, str]:
        """The blocks that one stream command brings, and then why it ended early, if it did."""
        link, codes = self._link, self._types.RXMetadataErrorCode
        # Polls without samples. Those before the start are expected.
        idle = -math.ceil(self._start(lead_s) / POLL_S)
        wanted = self._burst_samples or sys.maxsize
        while link.streamer is not None and wanted:
            samples = np.empty(min(self._block_samples, wanted), np.complex64)
            count = link.streamer.recv(samples, self._metadata, POLL_S)
            code = self._metadata.error_code
            block = self._place(samples[:count], timed=code == codes.none)
            wanted -= count if self._burst_samples else 0
            idle = 0 if len(block.samples) else idle + 1
            if code == codes.late:
                self._faults["late starts"] += 1
                return "its start time passes before the command arrives; check the link to it"
            if code == codes.timeout:
                if idle == 1:
                    self._faults["timeouts"] += 1
            elif code != codes.none:
                self._joins = False
                dropped = code != codes.overflow or self._metadata.out_of_sequence
                self._faults["lost packets" if dropped else "overflows"] += 1
            yield block
            # Only a continuous stream resumes by itself, and not after a broken chain.
            ended = code not in (codes.none, codes.timeout) and bool(self._burst_samples)
            if link.streamer and (ended or code == codes.broken_chain or idle > _PATIENCE_POLLS):
                self._stop()
                return f"no samples arrive ({code.name}); check its cable, or lower the sample rate"
        return ""

    def _start(self, lead_s: float) -> float:
        """Command a stream or a burst, and return the seconds until it begins."""
        link, modes = self._link, self._types.StreamMode
        now = link.now_index()
        start = max(now + round(lead_s * link.rate_hz), self._next_burst)
        command = self._types.StreamCMD(modes.num_done if self._burst_samples else modes.start_cont)
        command.stream_now, command.time_spec = False, link.time_of(start)
        if self._interval_s:
            command.num_samps = self._burst_samples
            self._next_burst = start + round(self._interval_s * link.rate_hz)
        link.streamer.issue_stream_cmd(command)
        self._joins = False
        return (start - now) / link.rate_hz

    def _stop(self) -> None:
        streamer, types = self._link.streamer, self._types
        streamer.issue_stream_cmd(types.StreamCMD(types.StreamMode.stop_cont))
        leftovers = np.empty(BLOCK_SAMPLES, np.complex64)
        for _ in range(_PATIENCE_POLLS * 10):
            if not streamer.recv(leftovers, types.RXMetadata(), POLL_S):
                return

    def _place(self, samples: Complexes, timed: bool) -> IqBlock:
        """The samples at their index. With an error, their timestamp means nothing."""
        timed = timed and self._metadata.has_time_spec
        if not len(samples) or not (timed or self._joins):
            return device.no_samples(self._index)
        block = self._stamp(samples) if timed else IqBlock(samples, self._index)
        if not self._burst_samples and block.start_index > self._index:
            self._faults["lost samples"] += block.start_index - self._index
        device.note_clipping(samples, self._faults)
        self._index, self._joins = block.end_index, True
        return block

    def _stamp(self, samples: Complexes) -> IqBlock:
        # Seconds since 1970 in one float would be too coarse to count samples by.
        stamp = self._metadata.time_spec
        whole_s, part_s = stamp.get_full_secs(), stamp.get_frac_secs()
        block = IqBlock(samples, self._index, host_time_s=whole_s + part_s)
        if self._anchor:
            index, last_whole_s, last_part_s = self._anchor
            offset = (whole_s - last_whole_s + (part_s - last_part_s)) * self._link.rate_hz
            if index + round(offset) < self._index:  # someone set the radio's clock back
                block = IqBlock(samples, self._index, after_gap=True)
            elif abs(offset - round(offset)) > _GRID_TOLERANCE_SAMPLES:
                # A restarted decimator may fall between the old samples, and that is metres.
                block = replace(block, after_gap=True)
            else:
                block = replace(block, start_index=index + round(offset))
        self._anchor = block.start_index, whole_s, part_s
        return block


class UsrpSink:
    """Sends each run of consecutive blocks as one timed burst, and is silent in between.

    A burst that would be late is left out, so that the others keep their times.
    """

    def __init__(self, args: str, config: Config, *, clock: Clock = time) -> None:
        device.transmit_gain_db(config)
        self._config, self._clock = config, clock
        self._link = UsrpLink(args, config, "tx", clock)
        self.faults: Counter[str] = Counter()
        # Only the next block shows whether a burst ends with this one, so one is held back.
        self._held: IqBlock | None = None
        self._origin: int | None = None  # the radio's clock at index 0
        self._in_burst = False
        self._sent_index = 0

    def write(self, block: IqBlock) -> None:
        if self._link.streamer is None:
            raise DeviceError(f"{self._link.name} was closed")
        if len(block.samples):
            held, self._held = self._held, None
            if held:
                with self._link.doing("transmit"):
                    self._send(held, idle_samples=block.start_index - held.end_index)
            samples = device.for_dac(block.samples, self._config, self.faults)
            self._held = IqBlock(samples, block.start_index)

    def close(self) -> None:
        """Send what is held, unless an error is on its way, and stop."""
        link = self._link
        if link.streamer is None:
            return
        try:
            if self._held and not sys.exception():
                with link.doing("transmit"):
                    self._send(self._held, idle_samples=sys.maxsize)
                    self._wait_for(self._sent_index, lead_s=-_START_LEAD_S)
                    self._count_events()
        finally:
            with suppress(DeviceError), link.doing("stop"):
                if self._in_burst:
                    link.streamer.send(np.zeros(1, np.complex64), self._flags(None, True), POLL_S)
            with suppress(DeviceError), link.doing("stop"):
                link.radio.set_tx_gain(link.radio.get_tx_gain_range().start())
            link.close()
            device.report_faults(link.name, self.faults)

    def _send(self, block: IqBlock, idle_samples: int) -> None:
        link, samples, start = self._link, block.samples, None
        if not self._in_burst:
            start = self._wait_for(block.start_index, _SEND_LEAD_S)
            if start <= link.now_index():
                self._skip(block)
                return
        if idle_samples > 0:
            samples = np.pad(samples, (0, min(_TAIL_SAMPLES, idle_samples)))
        # A short pause is cheaper to fill than to time.
        ending = idle_samples > _TAIL_SAMPLES
        self._in_burst, stalls = True, 0
        while len(samples):
            count = link.streamer.send(samples, self._flags(start, ending), POLL_S)
            stalls = 0 if count else stalls + 1
            if stalls > _PATIENCE_POLLS:
                raise DeviceError(f"{link.name}: it takes no samples; check its cable and power")
            samples, start = samples[count:], None if count else start
        self._in_burst, self._sent_index = not ending, block.end_index
        self._count_events()

    def _skip(self, block: IqBlock) -> None:
        self.faults["late bursts"] += 1
        assert self._origin is not None
        behind_s = (self._link.now_index() - self._origin - block.start_index) / self._link.rate_hz
        if behind_s > _PATIENCE_S:
            raise DeviceError(
                f"{self._link.name}: samples come more slowly than it sends them; "
                "lengthen waveform.frame_period_s"
            )

    def _wait_for(self, index: int, lead_s: float) -> int:
        """Sleep until `lead_s` before a sample is due, and return the radio's clock for it."""
        link, now = self._link, self._link.now_index()
        if self._origin is None:
            self._origin = now + round(_SEND_LEAD_S * link.rate_hz) - index
        self._clock.sleep(max((self._origin + index - now) / link.rate_hz - lead_s, 0.0))
        return self._origin + index

    def _flags(self, start: int | None, ending: bool) -> Any:
        metadata = self._link.uhd.types.TXMetadata()
        metadata.start_of_burst = metadata.has_time_spec = start is not None
        metadata.end_of_burst = ending
        if start is not None:
            metadata.time_spec = self._link.time_of(start)
        return metadata

    def _count_events(self) -> None:
        types = self._link.uhd.types
        event, codes = types.TXAsyncMetadata(), types.TXMetadataEventCode
        while self._link.streamer.recv_async_msg(event, 0.0):
            if event.event_code in (codes.underflow, codes.underflow_in_packet):
                self.faults["underflows"] += 1
            elif event.event_code in (codes.seq_error, codes.seq_error_in_packet):
                self.faults["lost packets"] += 1
            elif event.event_code == codes.time_error:
                self.faults["late packets"] += 1
