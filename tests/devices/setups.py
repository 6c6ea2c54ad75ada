"""Small set-ups for the drivers' tests, and ways to look at what they give."""

from contextlib import closing
from itertools import islice

import numpy as np

from sdr_jpve.pipeline import receive
from tests.sites import ROADSIDE

# A low rate keeps buffers small, with the shortest cycle that a Pluto takes.
SMALL = ROADSIDE.updated(
    radio={"carrier_hz": 2.4e9, "sample_rate_hz": 3.84e6, "shared_reference": False},
    waveform={"frame_period_s": 0.01, "frame_cycle": 10},
    transmitter={"gain_db": -20.0},
)
SMALL_PERIOD = 38_400
STEPPED = SMALL.updated(
    waveform={"pilot_symbols": (4, 2), "frame_period_s": 0.025, "frame_cycle": None},
    ris={"elements": (16, 16), "phase_bits": 1, "switching": "frame", "patterns": 8},
)


def take(source, count):
    """The next `count` blocks that hold samples."""
    blocks = list(islice((b for b in islice(source, 100 * count + 300) if len(b.samples)), count))
    assert len(blocks) == count
    return blocks


class Patient:
    """A stand-in's source, held up by a slow receiver, and ended after `until_s` on its clock.

    The stand-in's time is virtual, so how fast this machine is must not decide what is dropped.
    """

    can_wait, total_samples = True, None

    def __init__(self, source, clock, until_s):
        self._source, self._clock, self._until_s = source, clock, until_s
        self.close = source.close

    @property
    def faults(self):
        return self._source.faults

    def __iter__(self):
        for block in self._source:
            yield block
            if self._clock.monotonic() > self._until_s:
                return


def good_fixes(config, source, count=None):
    with closing(receive(config, source)) as fixes:
        return list(islice((fix for fix in fixes if fix.good), count))


def assert_correct(fixes, scene, *, within_m, within_mps):
    """Each fix is near the truth, and within five of its own standard deviations."""
    assert fixes
    for fix in fixes:
        error_m = fix.position_m - scene.position_at(fix.time_s)
        error_mps = fix.velocity_mps - scene.velocity_at(fix.time_s)
        assert np.linalg.norm(error_m) < within_m
        assert np.linalg.norm(error_mps) < within_mps
        assert np.all(abs(error_m) < 5 * fix.position_std_m)
        assert np.all(abs(error_mps) < 5 * fix.velocity_std_mps)
