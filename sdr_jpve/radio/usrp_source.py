"""A USRP as a source, timed by the radio's own clock."""

import math
import sys
import time
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import device
from sdr_jpve.radio.device import ATTEMPTS, POLL_S, HostClock
from sdr_jpve.radio.sample_types import LIVE_BLOCK_SAMPLES
from sdr_jpve.radio.usrp_link import PATIENCE_POLLS, UsrpLink

_START_LEAD_S = 0.05
_GRID_TOLERANCE_SAMPLES = 0.02


class UsrpSource:
    """Samples placed by their timestamps, so that a loss is a gap of known length.

    The stream is continuous, or one burst that holds a frame every `receiver.burst_interval_s`.
    """

    can_wait = False
    total_samples = None

    def __init__(self, args: str, config: Config, *, clock: HostClock = time) -> None:
        self._interval_s = config.receiver.burst_interval_s
        self._burst_samples = device.burst_samples(config) if self._interval_s else None
        if self._interval_s:
            device.warn_of_missed_patterns(config, _START_LEAD_S)
        self._link = link = UsrpLink(args, config, "rx", clock)
        self._types, self._metadata = link.uhd.types, link.uhd.types.RXMetadata()
        self._block_samples = min(LIVE_BLOCK_SAMPLES, math.ceil(link.rate_hz * POLL_S / 2))
        self._faults: Counter[str] = Counter()
        self._index = self._next_burst = 0
        self._joins = False  # whether the next sample is known to follow the last
        self._anchor: tuple[int, int, float] | None = None  # index, whole seconds, fraction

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
            if link.streamer and (ended or code == codes.broken_chain or idle > PATIENCE_POLLS):
                self._stop()
                return f"no samples arrive ({code.name}); check its cable, or lower the sample rate"
        return ""

    def _start(self, lead_s: float) -> float:
        """Command a stream or a burst, and return the seconds until it begins."""
        link, modes = self._link, self._types.StreamMode
        now = link.now_index()
        start = device.whole_words(max(now + round(lead_s * link.rate_hz), self._next_burst))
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
        leftovers = np.empty(LIVE_BLOCK_SAMPLES, np.complex64)
        for _ in range(PATIENCE_POLLS * 10):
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
