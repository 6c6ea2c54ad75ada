"""A site that was measured with a tape: stated, not stated, and wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

import sdr_jpve as jpve
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.motion_model import Modes
from sdr_jpve.localization.refinement import refine
from sdr_jpve.localization.tracking.kalman import Dynamics
from sdr_jpve.localization.tracking.track import Track
from tests.localization.test_panels import FRONT, ROOM_OF_FOUR, SIDE
from tests.scenes import made_up, measure, normalized_errors, taped
from tests.sites import ROOM_OF_TWO, ROOT, WALLS

CIRCLE = jpve.Scene(
    position_m=(2.6, 1.1, 1.0),
    velocity_mps=(0.3, -0.6, 0.0),
    turn_radps=1.0,
    snr_db=25.0,
    ris_gain_db=5.0,
)
EVERY_40_MS = {"waveform": {"frame_period_s": 0.04}}
TRACK = ROOM_OF_TWO.updated(**EVERY_40_MS, localizer={"mode": "track", "interval_s": 0.2})
# About what a room leaves, for the direct path and one panel.
ROOM_SPREADS = np.array([0.5, 0.3, 0.05, 0.2, 3e-3, 3e-3, 0.06, 1.0])


def among_echoes(config, frames, rng=None, scene=CIRCLE):
    """Made-up measurements in the configured site, which can be located under another."""
    spreads = np.r_[ROOM_SPREADS, np.tile(ROOM_SPREADS[[1, 3, 4, 5, 6]], len(config.panels) - 1)]
    feeds, period_s = Assumptions.from_config(config).geometry.feeds, config.waveform.frame_period_s
    exact = [made_up(config, scene.state(period_s * n), n, spreads=spreads) for n in range(frames)]
    errors = 0.7 * rng.normal(0, spreads, (frames, len(spreads))) if rng else np.zeros((frames, 1))
    return [
        replace(m, values=m.values + error, lasting=0.9 * m.covariance, feeds=feeds)
        for m, error in zip(exact, errors, strict=True)
    ]


def covers(fix, scene=CIRCLE):
    error_m = fix.position_m - scene.position_at(fix.time_s)
    return error_m @ np.linalg.solve(fix.covariance[:3, :3], error_m) < chi2.ppf(0.95, 3)


@pytest.mark.parametrize("way", ["window", "track", "batch"])
def test_stated_errors_are_in_the_covariance(way):
    rng, covered, ratios = np.random.default_rng(0), [], []
    config = (
        TRACK.updated(localizer={"mode": "window", "interval_s": None})
        if way == "window"
        else TRACK
    )
    for _ in range(40):
        measurements = among_echoes(config, 3 if way == "window" else 30, rng)
        *_, fix = jpve.locate(taped(config, rng), measurements, batch=way == "batch")
        if fix.good:
            covered.append(covers(fix))
            ratios.append(normalized_errors(fix, CIRCLE)[0])
    assert sum(covered) >= 33
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4


@pytest.mark.parametrize("mode", ["window", "track"])
def test_they_do_not_average_out(mode):
    still = CIRCLE.updated(velocity_mps=(0.0, 0.0, 0.0))
    config = taped(TRACK).updated(localizer={"mode": mode, "snapshots": 20, "interval_s": None})
    *_, first = jpve.locate(
        config.updated(localizer={"snapshots": 3}), among_echoes(TRACK, 12, scene=still)
    )
    *_, last = jpve.locate(config, among_echoes(TRACK, 200 if mode == "track" else 20, scene=still))
    assert np.linalg.norm(last.position_std_m) > 0.7 * np.linalg.norm(first.position_std_m) > 0.1


def test_the_window_and_the_filter_hold_one_error_model():
    keys = {"acceleration_mps2": 0.3, "clock_wander": 1e-9, "height_m": 1.0, "range_floor_m": 0.2}
    # A fine survey, since only the filter allows for the second order of a rough one.
    config = taped(TRACK, tape_m=0.001, tape_deg=0.05).updated(localizer=keys)
    assumed, straight = Assumptions.from_config(config), CIRCLE.updated(turn_radps=0.0)
    # Floors alone, since among echoes the window goes on to weigh the errors by their scatter.
    measurements = [replace(m, lasting=None) for m in among_echoes(TRACK, 12, scene=straight)]
    start, whole = (
        refine(measurements[:n], assumed, straight.state(0.04 * (n - 1))) for n in (6, 12)
    )
    dynamics = Dynamics(Modes.of(0.3, assumed.clocks, True), assumed.geometry, assumed.correlation)
    track = Track.start(assumed, dynamics, start.belief, measurements[5])
    state, covariance = track.attempt(measurements[6:]).track.belief
    np.testing.assert_allclose(state[:8], whole.state[:8], atol=1e-3)
    stds = np.sqrt(whole.belief.covariance.diagonal())
    kept = np.ix_(stds > 0, stds > 0)
    apart = (covariance - whole.belief.covariance)[kept] / np.outer(stds, stds)[kept]
    assert abs(apart).max() < 0.05


@pytest.mark.parametrize("mode", ["window", "track"])
def test_a_survey_that_is_worse_than_stated_is_named_and_stays_refused(mode):
    config, rng = TRACK.updated(localizer={"mode": mode}), np.random.default_rng(0)
    measurements, named = among_echoes(config, 70, rng), 0
    for _ in range(6):
        fixes = list(jpve.locate(taped(config, rng, stated=False), measurements))
        assert not any(fix.left_out for fix in fixes if fix.good)
        blamed = ["survey" in fix.reason for fix in fixes]
        if any(blamed):
            named += 1
            assert not any(fix.good for fix in fixes[blamed.index(True) :])
    assert named >= 5  # now and then a tape's errors happen to let the two directions cross


@pytest.mark.parametrize("mode", ["window", "track"])
def test_a_panel_that_the_rest_show_to_be_wrong_is_left_out(mode):
    config = ROOM_OF_FOUR.updated(**EVERY_40_MS, localizer={"mode": mode})
    wrong = config.with_panel(1, calibration={"rotation_deg": (5.0, 0.0, 5.0)})
    fixes = list(jpve.locate(wrong, among_echoes(config, 30, np.random.default_rng(0))))[10:]
    assert {(fix.status, fix.left_out) for fix in fixes} == {("ok", (SIDE,))}
    assert max(normalized_errors(fix, CIRCLE)[0] for fix in fixes) < 3


@pytest.mark.parametrize("mode", ["window", "track"])
def test_panels_that_run_each_others_schedule_give_no_fix(mode):
    swapped = ROOM_OF_TWO.updated(ris=[ris.model_dump() for ris in reversed(ROOM_OF_TWO.panels)])
    measurements = measure(swapped, CIRCLE.updated(room=WALLS, frames=5, turn_radps=0.0))
    feeds = Assumptions.from_config(ROOM_OF_TWO).geometry.feeds
    told = ROOM_OF_TWO.updated(localizer={"mode": mode})
    assert all(m.status == "ok" for m in measurements)
    assert not any(
        f.good for f in jpve.locate(told, [replace(m, feeds=feeds) for m in measurements])
    )


@pytest.mark.parametrize("mode", ["window", "track"])
def test_nor_do_they_if_one_code_comes_from_an_impossible_direction(mode):
    """Only the other then has a line of sight, and by itself it fits a wrong place."""
    config, scene = (
        load(ROOT / "hw_configs" / folder / "usrp_two_panels.toml")
        for load, folder in ((jpve.load_config, ""), (jpve.load_scene, "scenes"))
    )
    config = config.updated(localizer={"mode": mode, "interval_s": 0.05})
    swapped = config.updated(ris=[ris.model_dump() for ris in reversed(config.panels)])
    fixes = list(jpve.receive(config, jpve.SimulatedSource(swapped, scene.updated(frames=8))))
    assert fixes
    assert not any(fix.good for fix in fixes)


def test_the_order_of_the_panels_makes_no_difference():
    measurements = among_echoes(TRACK, 80, np.random.default_rng(0))
    order = [0, 8, 2, 9, 10, 11, 12, 7, 1, 3, 4, 5, 6]
    for m in measurements[20:]:
        m.values[[1, 3, 4, 5, 6]] = np.nan

    def swap(m):
        covariance = m.covariance[np.ix_(order, order)]
        return replace(
            m, values=m.values[order], covariance=covariance, lasting=0.9 * covariance, feeds=None
        )

    other = TRACK.updated(ris=[ris.model_dump() for ris in reversed(TRACK.panels)])
    ours, theirs = (
        list(jpve.locate(*run))[2:]
        for run in ((TRACK, measurements), (other, map(swap, measurements)))
    )
    assert ours[-1].left_out == theirs[-1].left_out == (FRONT,)
    for one, same in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one.position_m, same.position_m, atol=1e-3)
        np.testing.assert_allclose(one.position_std_m, same.position_std_m, rtol=1e-2)
        assert max(normalized_errors(one, CIRCLE)) < 4


@pytest.mark.parametrize("period_s", [0.01, 0.04])
def test_a_walk_in_an_exact_room_is_not_taken_for_a_fault_at_its_start(period_s):
    config = ROOM_OF_TWO.updated(
        waveform={"frame_period_s": period_s}, localizer={"interval_s": None}
    )
    for heading in (0.8, 0.0), (0.0, -0.8), (-0.5, 0.5):
        scene = CIRCLE.updated(room=WALLS, frames=3, velocity_mps=(*heading, 0.0))
        *_, fix = jpve.locate(config, measure(config, scene))
        assert fix.good
        assert max(normalized_errors(fix, scene)) < 4
