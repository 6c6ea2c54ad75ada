"""A source of grids enters the same pipeline as one of samples."""

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.output.advice import explain_no_fix
from sdr_jpve.output.words import headline, progress
from tests.cli.running import CONFIG, SCENE

SETUP = jpve.load_config(CONFIG).updated(waveform={"frame_period_s": 0.1})


class Grids:
    def __init__(self, count, error=None):
        simulator = jpve.GridSimulator(SETUP, jpve.load_scene(SCENE).updated(frames=count))
        self.listed = list(simulator.draw(np.random.default_rng(0)))
        self.total_grids, self.closed, self._error = len(self.listed), False, error

    def grids(self):
        yield from self.listed
        if self._error:
            raise self._error

    def close(self):
        self.closed = True


def test_it_gives_the_fixes_of_the_stages_by_themselves():
    source = Grids(8)
    wanted = jpve.locate(SETUP, map(jpve.ChannelEstimator(SETUP).measure, source.listed))
    *_, fix = jpve.receive(SETUP, source)
    assert fix.good
    np.testing.assert_allclose(fix.position_m, list(wanted)[-1].position_m)
    assert source.closed


def test_a_duration_ends_it_and_health_counts_grids():
    source = Grids(8)
    with jpve.Receiver(SETUP, source, duration_s=1e-3) as receiver:
        *_, health = receiver
    assert progress(health).endswith(f"% of {source.total_grids} grids")
    assert headline(health) == "no fix: starting"
    assert explain_no_fix(health).startswith("No fix. Grids measured: 1.")


def test_what_came_before_an_error_is_localized():
    fixes = []
    with pytest.raises(jpve.InputError, match="damaged"):
        fixes.extend(jpve.receive(SETUP, Grids(8, jpve.InputError("damaged"))))
    assert fixes[-1].good
