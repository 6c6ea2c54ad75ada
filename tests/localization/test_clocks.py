"""Clocks that are known, steady, warming or stepping; and when a fix is due."""

from dataclasses import replace

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from tests.scenes import SLOW_CAR, made_up, made_up_run, normalized_errors
from tests.sites import ROADSIDE, ROOM

UNTOLD = ROADSIDE.updated(localizer={"clock_wander": None})
CLOCKS = {
    "steady": {},
    "warming": {"clock_ramp": 2e-8},
    "cooling fast": {"clock_ramp": -6e-8},
    "stepping": {"clock_steps": [(1.1, 0.3), (2.5, -0.02)]},
}


def run(scene, frames=20, config=UNTOLD):
    return made_up_run(config, scene, frames, np.random.default_rng(0))


def without(measurement, entries, status=jpve.Status.OK):
    values = measurement.values.copy()
    values[entries] = np.nan
    return replace(measurement, values=values, status=status)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("way", ["window", "track", "smooth"])
def test_the_clock_is_found_from_the_signal(way, clock):
    scene = SLOW_CAR.updated(**CLOCKS[clock])
    config = UNTOLD.updated(localizer={"mode": "window" if way == "window" else "track"})
    fixes = list(jpve.locate(config, run(scene), smooth=way == "smooth"))[2:]
    good = [fix for fix in fixes if fix.good]
    assert len(good) >= len(fixes) - 1
    assert max(max(normalized_errors(fix, scene)) for fix in good) < 3.5
    drift_ppm = scene.state(good[-1].time_s)[7] / SPEED_OF_LIGHT_MPS * 1e6
    assert good[-1].clock_drift_ppm == pytest.approx(drift_ppm, abs=0.003)


def test_a_clock_that_is_stated_is_taken_as_stated():
    told = ROADSIDE.updated(localizer={"clock_wander": 1e-9})
    assert not any(fix.good for fix in jpve.locate(told, run(SLOW_CAR.updated(clock_ramp=2e-8), 6)))


@pytest.mark.parametrize("cable_m", [1.2, 5000.0])
@pytest.mark.parametrize("cosines", [1, 2])
def test_a_known_clock_gives_the_distance_from_the_panel_alone(cable_m, cosines):
    keys = {"snapshots": 1, "clock_bias_s": cable_m / SPEED_OF_LIGHT_MPS}
    config = ROOM.updated(localizer=keys | ({"height_m": 1.0} if cosines == 1 else {}))
    state = np.array([2.6, 1.1, 1.0, 0, 0, 0, cable_m % config.layout.range_wrap_m, 0, 0])
    unseen = [0, 2, 3, 6, 5][: 6 - cosines]
    (fix,) = jpve.locate(
        config, [without(made_up(config, state, 0), unseen, jpve.Status.NO_DIRECT_PATH)]
    )
    assert fix.status == "position_only"
    np.testing.assert_allclose(fix.position_m, state[:3], atol=1e-3)
    assert np.linalg.norm(fix.position_std_m) == pytest.approx(0.035, abs=0.01)


def test_one_cosine_without_a_height_gives_no_position():
    config = ROOM.updated(localizer={"snapshots": 1, "clock_bias_s": 0.0})
    state = np.array([2.6, 1.1, 1.0, 0, 0, 0, 0, 0, 0])
    for unseen in [0, 2, 3, 5, 6], [2, 3, 5, 6]:
        (fix,) = jpve.locate(config, [without(made_up(config, state, 0), unseen)])
        assert fix.status in ("unobservable", "ambiguous")


@pytest.mark.parametrize("mode", ["window", "track"])
def test_one_panel_and_a_known_height_need_no_direct_path(mode):
    config = UNTOLD.updated(localizer={"mode": mode, "height_m": SLOW_CAR.position_m[2]})
    blocked = [without(m, [0, 2], jpve.Status.NO_DIRECT_PATH) for m in run(SLOW_CAR, 8)]
    fixes = list(jpve.locate(config, blocked))[2:]
    assert all(fix.good and max(normalized_errors(fix, SLOW_CAR)) < 3.5 for fix in fixes)
    assert {fix.status for fix in jpve.locate(UNTOLD, blocked)} == {"no_direct_path"}


@pytest.mark.parametrize("mode", ["window", "track"])
@pytest.mark.parametrize("number", [lambda n: 0, lambda n: n % 4, lambda n: 1000 * n])
def test_fixes_fall_due_by_time_whatever_the_frames_are_numbered(mode, number):
    config = UNTOLD.updated(localizer={"mode": mode, "interval_s": 0.6})
    numbered = list(jpve.locate(config, run(SLOW_CAR)))
    others = jpve.locate(config, [replace(m, frame=number(m.frame)) for m in run(SLOW_CAR)])
    assert [fix.time_s for fix in others] == [fix.time_s for fix in numbered]
    np.testing.assert_allclose(np.diff([fix.time_s for fix in numbered[-4:]]), 0.6)


@pytest.mark.parametrize("way", ["window", "track", "smooth"])
def test_two_runs_that_were_joined_are_located_each_by_itself(way):
    config = UNTOLD.updated(localizer={"mode": "window" if way == "window" else "track"})
    elsewhere = SLOW_CAR.updated(position_m=(10.0, -30.0, -20.0))
    runs = run(SLOW_CAR, 6), run(elsewhere, 6)
    joined = jpve.locate(config, runs[0] + runs[1], smooth=way == "smooth")
    apart = [fix for one in runs for fix in jpve.locate(config, one, smooth=way == "smooth")]
    for ours, theirs in zip(joined, apart, strict=True):
        np.testing.assert_array_equal(ours.position_m, theirs.position_m)
