"""An estimator and a localizer of one's own."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE, ROOM_OF_TWO

GRID = jpve.PilotGrid(np.ones((200, 64)), time_s=0.4, frame=2)
WALK = jpve.Scene(position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), ris_gain_db=5.0)


class Rebuilt:
    """Our estimates, passed through the form in which a user gives them."""

    def __init__(self, config):
        self.ours, self.frames = jpve.ChannelEstimator(config), []

    def measure(self, grid):
        self.frames.append(grid.frame)
        found = self.ours.measure(grid)
        grid = replace(grid, time_s=found.time_s)
        return jpve.make_measurement(grid, found.paths, found.path_stds)


class Holding:
    def __init__(self):
        self.statuses = []

    def update(self, measurement):
        self.statuses.append(measurement.status)

    def flush(self):
        return [jpve.Fix(jpve.Status.POSITION_ONLY, 0, 0.0, np.array([1.0, 2.0, 3.0]))]


def fixes(config, scene, **methods):
    return list(jpve.receive(config, jpve.SimulatedSource(config, scene), **methods))


@pytest.mark.parametrize("mode", ["window", "track"])
@pytest.mark.parametrize(("config", "scene"), [(ROADSIDE, DEFAULT_SCENE), (ROOM_OF_TWO, WALK)])
def test_an_estimator_of_ones_own_gives_honest_fixes(config, scene, mode):
    config = config.updated(localizer={"mode": mode})
    estimator = Rebuilt(config)
    fix = fixes(config, scene.updated(frames=4), estimator=estimator)[-1]
    assert (estimator.frames, fix.status) == ([0, 1, 2, 3], "ok")
    error_m = np.linalg.norm(fix.position_m - scene.position_at(fix.time_s))
    assert error_m < 4 * np.linalg.norm(fix.position_std_m) < 1


def test_a_localizer_hears_of_an_outage_and_an_estimator_is_spared_it():
    estimator, localizer = Rebuilt(ROADSIDE), Holding()
    scene = DEFAULT_SCENE.updated(frames=5, blocked_direct=(1, 2, 3), blocked_ris=(1, 2, 3))
    (fix,) = fixes(ROADSIDE, scene, estimator=estimator, localizer=localizer)
    assert estimator.frames == [0, 4]
    assert [status for status, _ in groupby(localizer.statuses)] == ["ok", "no_signal", "ok"]
    assert fix.position_m.tolist() == [1, 2, 3]


def test_a_subclass_of_ours_is_not_passed_over():
    class Blind(jpve.ChannelEstimator):
        def measure(self, grid):
            return jpve.make_measurement(grid, [None, None])

    found = fixes(ROADSIDE, DEFAULT_SCENE, estimator=Blind(ROADSIDE))
    assert [fix.status for fix in found] == ["no_signal"] * 3


def answering(method, answer):
    return type("Mine", (), {method: lambda self, _: answer})()


@pytest.mark.parametrize(
    ("methods", "complaint"),
    [
        ({"estimator": Rebuilt}, "is its class"),
        ({"estimator": Holding()}, r"needs a method measure\(grid\)"),
        ({"localizer": len}, "needs a method update"),
        ({"estimator": answering("measure", None)}, "Mine.measure must return a Measurement"),
        ({"localizer": answering("update", np.ones(3))}, "Mine must return a Fix or None"),
        (
            {"estimator": answering("measure", jpve.make_measurement(GRID, [None] * 3))},
            "must give 2 paths",
        ),
    ],
)
def test_a_method_that_breaks_the_protocol_is_named(methods, complaint):
    with pytest.raises(jpve.InputError, match=complaint):
        fixes(ROADSIDE, DEFAULT_SCENE, **methods)


def test_paths_go_to_their_entries_with_their_covariance():
    covariance = np.diag(np.arange(1.0, 7)) + 0.1
    paths = [(10, 1), None, (20, 2, 0.3, 0.4)]
    found = jpve.make_measurement(GRID, paths, covariance=covariance)
    assert (found.status, found.frame, found.time_s) == ("ok", 2, 0.4)
    assert [sight.status for sight in found.sights] == ["ok", "no_panel_path", "ok"]
    entries = [0, 2, 8, 9, 10, 11]
    assert found.values[entries].tolist() == [10, 1, 20, 2, 0.3, 0.4]
    assert found.measured.sum() == 6
    np.testing.assert_array_equal(found.covariance[np.ix_(entries, entries)], covariance)
    np.testing.assert_allclose(found.path_stds[2] ** 2, [3.1, 4.1, 5.1, 6.1, np.nan])


@pytest.mark.parametrize(
    ("paths", "status"),
    [
        ([(1, 1), None], "no_panel_path"),
        ([None, (1, 1)], "no_direct_path"),
        ([None, (1, 1), (1, 1)], "ok"),
    ],
)
def test_the_status_follows_from_the_paths_that_were_found(paths, status):
    assert jpve.make_measurement(GRID, paths, paths).status == status


@pytest.mark.parametrize(
    ("paths", "errors", "complaint"),
    [
        ([(1, 1), (1, 1)], {}, "either stds or a covariance"),
        ([(1, 1), (1, 1)], {"stds": [(1, 1), (1,)]}, "for each number"),
        ([(1, 1), (1, 1)], {"covariance": np.eye(8)}, "paths has 4 numbers"),
        ([(1, 1), (1, 1)], {"covariance": np.ones((4, 4)) * 2 - np.eye(4)}, "positive definite"),
        ([(1, 1, 0, 0), (1, 1)], {}, "direct path's pseudorange and rate"),
        ([1, 2, 3, 4, 5, 6], {}, "up to five real numbers"),
        ([(1, 1j), (1, 1)], {}, "real numbers"),
        ([(1, np.inf), (1, 1)], {}, "infinite"),
    ],
)
def test_a_measurement_that_cannot_be_is_refused(paths, errors, complaint):
    with pytest.raises(jpve.InputError, match=complaint):
        jpve.make_measurement(GRID, paths, **errors)
