import threading
from dataclasses import replace

import numpy as np

from sdr_jpve import ChannelEstimator, SimulatedSource
from sdr_jpve.estimation.initializers.initializer import Initializer
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.scenes import synchronize
from tests.sites import ROADSIDE

PERIOD_S = 0.004
CONFIG = ROADSIDE.updated(waveform={"frame_period_s": PERIOD_S})


def standing_still(frames):
    scene = DEFAULT_SCENE.updated(frames=1, velocity_mps=(0.0, 0.0, 0.0), clock_ppm=0.0)
    (grid,), _ = synchronize(CONFIG, SimulatedSource(CONFIG, scene))
    return [replace(grid, frame=n, time_s=n * PERIOD_S) for n in range(frames)]


def test_followed_frames_are_searched_again_in_another_thread_and_alike_in_any_run(monkeypatch):
    searched_here = []

    def find(initializer, pilots, find=Initializer.find):
        searched_here.append(threading.current_thread() is threading.main_thread())
        return find(initializer, pilots)

    monkeypatch.setattr(Initializer, "find", find)
    grids, estimator, together = standing_still(820), ChannelEstimator(CONFIG), []
    while len(together) < len(grids):
        together += estimator.measure_leading(grids[len(together) :])
    assert searched_here == [True, False, False]
    assert {measurement.status for measurement in together} == {"ok"}
    singly = map(ChannelEstimator(CONFIG).measure, grids[:420])
    np.testing.assert_array_equal([m.values for m in singly], [m.values for m in together[:420]])


def test_the_frames_go_on_from_what_that_search_finds(monkeypatch):
    grids, estimator = standing_still(402), ChannelEstimator(CONFIG)
    estimator.measure(grids[0])
    monkeypatch.setattr(Initializer, "find", lambda *_: None)
    statuses = [estimator.measure(grid).status for grid in grids[1:]]
    assert statuses == ["ok"] * 400 + ["no_signal"]
