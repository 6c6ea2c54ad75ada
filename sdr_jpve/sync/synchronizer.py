"""The state machine that finds frames in a stream and stays on them."""

import math
from collections import Counter
from itertools import count

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, as_kernels_take
from sdr_jpve.model.records import IqBlock, PilotGrid, Reception
from sdr_jpve.sync.acquisition import Acquisition
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.demodulator import Demodulator, Frame
from sdr_jpve.sync.detector import PreambleDetector
from sdr_jpve.sync.sequence import FrameSequence

# Both are in lengths of the preamble. The first is the idle time just before a frame that is not
# searched, but is kept in case the frame is missing. The second is how much a detector gets at a
# time.
_SKIPPED_SPANS, _SEARCHED_SPANS = 4, 40
# Stepped frames keep no schedule, so their lock lasts for this much signal, or a few periods.
_STEPPED_LOCK_S, _STEPPED_LOCK_PERIODS = 1.0, 4
_RUN_CELLS = 1 << 19


class Synchronizer:
    """Turns blocks of samples into pilot grids, with the same result for any size of block.

    It is *searching* until two frames come at the predicted spacing, and then it is *locked*. While
    locked, it demodulates each frame where it is due, and with a strong signal it searches the idle
    time only sparsely. After one miss it searches again from a little earlier, because lost samples
    make frames come early. If the search passes the place where a frame was due, it still looks for
    that frame's pilots, in case only the preamble was faded or damaged.

    With stepped panels, every frame gets the full search, because a pattern may fade it. All grids
    then have the same scale.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._layout = config, config.layout
        if self._layout.cyclic_prefix < 4:
            raise InputError("waveform.cyclic_prefix must be at least 4 to receive samples")
        self._waveform = Waveform(config)
        self._detector = PreambleDetector(self._layout)
        self._sparse_detector = PreambleDetector(self._layout, sparse=True)
        self._acquisition = Acquisition(self._waveform, config.radio.max_ppm)
        self._longest_frame = self._layout.frame_samples * (1 + config.radio.max_ppm * 1e-6)
        self._longest_run = self._most_frames_at_once()
        self._buffer = SampleBuffer()
        self.reset()

    def _most_frames_at_once(self) -> int:
        """How many frames can be read in one run.

        Only one can if each frame updates the next one's arrival, or if idle time must be searched.
        """
        layout, radio = self._layout, self._config.radio
        idle = layout.period_samples * (1 + radio.max_ppm * 1e-6) - layout.frame_samples
        searched = idle + 2 * layout.symbol_samples > _SKIPPED_SPANS * self._detector.span
        if searched or not radio.shared_reference:
            return 1
        return _RUN_CELLS // (layout.num_pilots * layout.num_subcarriers)

    def reset(self) -> None:
        """Forget the stream."""
        self.faults: Counter[str] = Counter()
        self._on_schedule = False
        self._idle_detector = self._detector  # for the time between frames while locked
        self._locked_until = 0  # with stepped panels
        self._demodulator = Demodulator(self._config, self._waveform)
        self._sequence = FrameSequence(self._config, self.faults)
        self._buffer.restart(0)
        # Our indexes count from the stream's `_origin`, so that floats hold them exactly.
        self._origin: int | None = None
        self._host_time: tuple[int, float] | None = None  # an index, and the time it was taken
        self._cursor = 0  # every frame that starts before this index has been dealt with
        self._passed = 0.0  # no frame is predicted before this index
        self._needed = 0  # nothing more can be decided until the buffer reaches this

    @property
    def locked(self) -> bool:
        """Whether frames are coming as they should."""
        return self._on_schedule or self._buffer.end < self._locked_until

    def feed(self, block: IqBlock) -> list[PilotGrid]:
        """Take any number of samples, and return the grids that they complete."""
        if not len(block.samples):
            return []
        grids, buffer = [], self._buffer
        skipped = None if self._origin is None else block.start_index - self._origin - buffer.end
        if skipped != 0 or block.after_gap:
            grids = self.flush()
            if skipped is None or skipped < 0 or block.after_gap:
                self._origin = block.start_index - buffer.end
                self._host_time = (
                    None if block.host_time_s is None else (buffer.end, block.host_time_s)
                )
                self._sequence.note_gap()
                self._on_schedule, skipped = False, 0
            self._restart(buffer.end + skipped)
        samples = as_kernels_take(block.samples)
        return grids + self._take(samples.conj() if self._config.radio.mirrored else samples)

    def _take(self, samples: Complexes) -> list[PilotGrid]:
        """Process a block in place. Only the samples that bridge two blocks are copied."""
        grids, buffer, first = [], self._buffer, self._buffer.end
        while (taken := buffer.end - first) < len(samples):
            if buffer.start >= first:
                buffer.borrow(samples[buffer.start - first :])
            else:
                wanted = max(self._needed - buffer.end, self._detector.span)
                buffer.append(samples[taken : taken + wanted])
            if buffer.end >= self._needed:
                grids += self._advance(final=False)
        buffer.append(samples[:0])  # the caller may reuse its array
        return grids

    def flush(self) -> list[PilotGrid]:
        """The grids still to be had from the samples held, when no more will follow them."""
        grids = self._advance(final=True)
        self._restart(self._buffer.end)
        return grids

    def _restart(self, index: int) -> None:
        self._buffer.restart(index)
        self._cursor = self._needed = index
        self._passed = max(self._passed, index - self._layout.symbol_samples)

    def _advance(self, final: bool) -> list[PilotGrid]:
        grids: list[PilotGrid] = []
        while self._step(grids, final):
            pass
        # A frame that is overdue, or a candidate's true start, lies a little behind the cursor.
        reach = self._layout.symbol_samples if self._on_schedule else self._detector.span
        self._buffer.discard_before(self._cursor - 2 * reach)
        return grids

    def _step(self, grids: list[PilotGrid], final: bool) -> bool:
        """Make one decision; False if that takes more samples."""
        due = self._sequence.predict(self._passed)
        if due is None:
            return self._search(grids, self._detector, math.inf, final)
        frame, arrival = due
        expecting, overdue = self._on_schedule, arrival.start + 2 * self._layout.symbol_samples
        imminent = arrival.start - _SKIPPED_SPANS * self._detector.span
        if expecting and self._cursor < imminent:
            return self._search(grids, self._idle_detector, imminent, final)
        if not expecting and self._cursor < overdue:
            return self._search(grids, self._detector, overdue, final)

        if not self._holds_frame(arrival.start):
            if not final:
                return False
            if expecting:  # the frame is cut off, or it came early
                return self._search(grids, self._detector, overdue, final)
        if self._follow(grids, frame, self._run_from(*due) if expecting else [arrival]):
            return True
        self._on_schedule = False
        if not expecting:
            self._passed, number = overdue, self._sequence.number(frame)
            if found := self._demodulator.coast(self._buffer, arrival, number):
                self._sequence.note_frame(frame)
                grids.append(self._grid(frame, found))
        return True

    def _run_from(self, frame: int, arrival: Arrival) -> list[Arrival]:
        """This frame's arrival, and those of the next in the buffer that can be read with it."""
        arrivals, latest = [arrival], self._buffer.end - self._longest_frame
        for earlier in range(frame, frame + self._longest_run - 1):
            if (arrival := self._sequence.later(arrival, earlier)).start > latest:
                break
            arrivals.append(arrival)
        return arrivals

    def _follow(self, grids: list[PilotGrid], frame: int, arrivals: list[Arrival]) -> bool:
        """Take frames from this one on, while they come as predicted; False if one is missed."""
        numbers = map(self._sequence.number, count(frame))
        for due, found in enumerate(
            self._demodulator.follow_each(self._buffer, arrivals, numbers), frame
        ):
            if not found:
                return False
            grids.append(self._accept(found))
            if not self._on_schedule or grids[-1].frame != due:
                break
        return True

    def _search(
        self, grids: list[PilotGrid], detector: PreambleDetector, limit: float, final: bool
    ) -> bool:
        """Move the cursor on toward `limit`, or to a candidate, which is then tried."""
        positions = math.ceil(min(_SEARCHED_SPANS * detector.span, limit - self._cursor))
        ahead = self._buffer.samples[self._cursor - self._buffer.start :]
        moved, crossed = detector.first_crossing(ahead[: positions + detector.span - 1])
        self._cursor += moved
        if not crossed:
            self._needed = self._cursor + detector.span
            return moved > 0
        # The sparse detector may cross only just after the preamble's start.
        first = self._cursor - (detector.hop if detector is self._sparse_detector else 0)
        return self._try_candidate(grids, max(first, self._buffer.start), final)

    def _try_candidate(self, grids: list[PilotGrid], first: int, final: bool) -> bool:
        """Acquire the best preamble just after an index; False if that takes more samples."""
        buffer, detector = self._buffer, self._detector
        self._needed = first + 2 * detector.span
        if buffer.end < (first + detector.span if final else self._needed):
            return False
        candidate = detector.peak(buffer.samples[first - buffer.start :])
        start = first + candidate.offset
        if not self._holds_frame(start + self._layout.symbol_samples) and not final:
            return False
        self._cursor = max(start, self._cursor) + detector.hop
        preamble = buffer.samples[start - buffer.start :]
        if match := self._acquisition.search(preamble, candidate.turn_rad):
            late_samples, offset_hz = match
            if found := self._demodulator.acquire(buffer, start + late_samples, offset_hz):
                grids.append(self._accept(found))
                self._idle_detector = self._sparse_detector if candidate.strong else detector
        return True

    def _holds_frame(self, start: float) -> bool:
        self._needed = math.ceil(start + self._longest_frame)
        return self._buffer.end >= self._needed

    def _accept(self, found: Frame) -> PilotGrid:
        host_time_s = None
        if self._host_time is not None:
            index, time_s = self._host_time
            host_time_s = time_s + (found.measured.start - index) / self._layout.sample_rate_hz
        frame = self._sequence.place(found, host_time_s, self._origin or 0)
        # A recording of bursts may be spliced within this frame, so its pilots are searched too.
        steady, self._on_schedule = self._on_schedule, self._sequence.on_time
        layout = self._layout
        self._passed = found.measured.start + layout.symbol_samples
        if self._config.stepped:
            hold_s = max(_STEPPED_LOCK_S, _STEPPED_LOCK_PERIODS * layout.frame_period_s)
            self._locked_until = round(found.measured.start + hold_s * layout.sample_rate_hz)
        return self._grid(frame, found, skip_pilots=steady or self._config.stepped)

    def _grid(self, frame: int, found: Frame, skip_pilots: bool = True) -> PilotGrid:
        layout = self._layout
        arrival: Arrival = found.assumed
        passed = layout.frame_samples if skip_pilots else int(layout.pilot_starts[0])
        end = round(arrival.start) + passed - layout.symbol_samples
        self._cursor = max(self._cursor, min(end, self._buffer.end))
        lateness = self._sequence.lateness_samples(frame, arrival)
        lateness += arrival.stretch * layout.grid_centre_samples - layout.backoff_samples
        return PilotGrid(
            values=found.pilots.T,
            time_s=(layout.frame_start(frame) + layout.grid_centre_samples) / layout.sample_rate_hz,
            frame=frame,
            range_offset_m=lateness * layout.sample_length_m,
            # The offset was counted on the receiver's clock; rates are on the transmitter's.
            rate_offset_mps=arrival.offset_hz * (1 + arrival.stretch) * layout.wavelength_m,
            timebase=self._sequence.timebase,
            reception=Reception(
                start_index=(self._origin or 0) + round(arrival.start),
                frequency_offset_hz=found.measured.offset_hz,
                walk_mps=arrival.stretch * SPEED_OF_LIGHT_MPS,
                usable=found.usable,
            ),
        )
