"""Whether each segment of a recording follows on from the one before."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sdr_jpve.radio.readers.contents import Segment
from sdr_jpve.radio.stream_index import StreamIndex

_LONGEST_JITTER_S = 2.0  # a time further back than this was set, and is not just late


def placed(pieces: Iterable[Iterable[Segment]]) -> Iterator[tuple[int, Segment]]:
    """Each segment after its piece's number, with an `index` in one stream that only goes forward.

    A piece may count from its own start. A segment that its index places loses its `time_ns`.
    """
    stream_index, follows_at = StreamIndex(), 0
    for number, segments in enumerate(pieces):
        shift = None
        for segment in segments:
            if shift is None:
                shift = 0 if segment.index else follows_at
            claimed = follows_at if segment.index is None else segment.index + shift
            index, unknown = stream_index.place(claimed, segment.count or 0)
            time_ns = None if segment.index else segment.time_ns
            after_gap = segment.after_gap or unknown
            yield number, replace(segment, index=index, after_gap=after_gap, time_ns=time_ns)
            follows_at = claimed + (segment.count or 0)


def with_gaps_in_time(
    segments: list[tuple[int, Segment]], rate_hz: float
) -> list[tuple[int, Segment]]:
    """Mark a gap wherever the times have moved on further than the samples.

    Times may come from the host's clock, so the gap's length stays unknown. Lost samples only make
    a segment late, so how early any seems to be shows how much the times jitter.
    """
    timed = {n: s for n, (_, s) in enumerate(segments) if s.time_ns is not None}
    if len(timed) < 2:
        return segments
    times_ns, indexes = zip(*((s.time_ns, s.index) for s in timed.values()), strict=True)
    elapsed_s = np.array([time_ns - times_ns[0] for time_ns in times_ns], float) * 1e-9
    delays_s = np.diff(elapsed_s - np.array(indexes, float) / rate_hz)
    was_set = delays_s < -_LONGEST_JITTER_S
    lateness_s = np.r_[0, np.where(was_set, 0, delays_s).cumsum()]
    jitter_s = (np.maximum.accumulate(lateness_s) - lateness_s).max()
    step_s = 1e-9 * min(segment.time_step_ns for segment in timed.values())
    gaps = was_set | (delays_s > 2 * jitter_s + step_s + 0.5 / rate_hz)
    marked = set(np.array(list(timed))[1:][gaps].tolist())
    return [
        (number, replace(segment, after_gap=True) if n in marked else segment)
        for n, (number, segment) in enumerate(segments)
    ]
