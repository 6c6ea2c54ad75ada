from dataclasses import replace

import numpy as np
import pytest

from sdr_jpve import InputError, Status, locate, make_localizer
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import Timebase
from tests.scenes import SLOW_CAR, made_up, made_up_run, normalized_errors, wander_of
from tests.sites import ROADSIDE

TRACK = ROADSIDE.updated(
    waveform={"frame_period_s": 0.01},
    localizer={"mode": "track", "acceleration_mps2": 1.0, "clock_wander": 1e-9},
)


def run(frames, config=TRACK, scene=SLOW_CAR):
    return made_up_run(config, scene, frames, np.random.default_rng(0))


def without(measurement, rows, status):
    values = measurement.values.copy()
    values[rows] = np.nan
    return replace(measurement, status=status, values=values)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.long
def test_filter_and_smoother_claim_the_errors_that_they_make(shared):
    config, rng = TRACK.updated(radio={"shared_reference": shared}), np.random.default_rng(0)
    wander, ratios, squares = (
        wander_of(config),
        {False: [], True: []},
        {False: 0, True: 0},
    )
    for _ in range(25):
        states = [SLOW_CAR.state(0.0)]
        for _ in range(150):
            states.append(
                transition(0.005)
                @ (transition(0.005) @ states[-1] + rng.normal(0, np.sqrt(wander * 0.01)))
            )
        measurements = [made_up(config, state, n, rng) for n, state in enumerate(states)]
        for smooth in ratios:
            for fix in list(locate(config, measurements, smooth=smooth))[20:]:
                error = np.r_[fix.position_m, fix.velocity_mps] - states[fix.frame][:6]
                ratios[smooth].append(error @ np.linalg.solve(fix.covariance[:6, :6], error) / 6)
                squares[smooth] += error[:3] @ error[:3]
    assert np.mean(ratios[False]) == pytest.approx(1, abs=0.12)
    assert np.mean(ratios[True]) == pytest.approx(1, abs=0.12)
    assert squares[True] < 0.6 * squares[False]


@pytest.mark.parametrize("among_echoes", [False, True])
def test_a_run_gives_the_fixes_of_single_frames(among_echoes):
    measurements = [replace(m, lasting=m.covariance / 4 if among_echoes else None) for m in run(80)]
    measurements[50] = replace(measurements[50], values=measurements[50].values + np.eye(8)[4])
    together = [fix for fix in make_localizer(TRACK).update_each(measurements) if fix]
    for ours, same in zip(together, locate(TRACK, measurements), strict=True):
        assert ours.status == same.status
        np.testing.assert_array_equal(ours.position_m, same.position_m)
        np.testing.assert_array_equal(ours.covariance, same.covariance)
    assert [fix.status for fix in together[49:52]] == ["ok", "coasting", "ok"]


def test_echoes_that_have_gone_are_forgotten():
    measurements = run(400)
    *_, never = locate(TRACK, measurements)
    measurements[40] = replace(measurements[40], lasting=measurements[40].covariance / 2)
    fixes = list(locate(TRACK, measurements))
    assert all(fix.good for fix in fixes[35:])
    np.testing.assert_allclose(fixes[-1].position_std_m, never.position_std_m, rtol=0.2)


def test_gives_a_fix_when_it_starts_and_then_every_interval():
    fixes = list(locate(TRACK.updated(localizer={"interval_s": 0.2}), run(70)))
    assert [fix.status for fix in fixes] == ["starting"] + ["ok"] * 4
    assert np.diff([fix.frame for fix in fixes[1:]]).tolist() == [20] * 3


@pytest.mark.parametrize(
    ("rows", "status"),
    [
        ([0, 2], Status.NO_DIRECT_PATH),
        ([1, 3, 4, 5, 6], Status.NO_PANEL_PATH),
        (range(8), Status.NO_SIGNAL),
    ],
)
def test_coasts_on_whichever_path_remains(rows, status):
    measurements = [without(m, list(rows), status) if 40 <= m.frame < 90 else m for m in run(100)]
    fixes = list(locate(TRACK, measurements))[40:]
    assert [fix.status for fix in fixes] == ["coasting"] * 50 + ["ok"] * 10
    assert fixes[49].degrees_of_freedom == max(7 - len(rows), 0)
    assert max(normalized_errors(fixes[49], SLOW_CAR)) < 3


@pytest.mark.parametrize("epoch", [0, 1])
def test_follows_a_jump_of_the_clock_whether_or_not_sync_saw_it(epoch):
    jump = np.array([5e4, 5e4, 0, 0, 0, 0, 0, 0])
    measurements = [
        replace(m, values=m.values + jump, timebase=Timebase(epoch=epoch)) if m.frame >= 40 else m
        for m in run(60)
    ]
    fixes = list(locate(TRACK, measurements))[30:]
    assert all(fix.good and max(normalized_errors(fix, SLOW_CAR)) < 3 for fix in fixes)


def test_gates_an_outlier_and_restarts_when_lost():
    elsewhere = SLOW_CAR.updated(position_m=(10.0, -30.0, -20.0))
    ours, theirs = run(100), run(100, scene=elsewhere)
    fixes = list(locate(TRACK, ours[:30] + theirs[30:31] + ours[31:50] + theirs[50:]))
    assert [fix.status for fix in fixes[29:32]] == ["ok", "coasting", "ok"]
    assert [fix.status for fix in fixes[50:56]] == ["coasting"] * 4 + ["lost", "starting"]
    assert max(normalized_errors(fixes[-1], elsewhere)) < 3


@pytest.mark.parametrize("garbage", [1e12, np.inf])
def test_a_frame_of_garbage_is_left_out(garbage):
    measurements = run(50)
    measurements[40] = replace(measurements[40], values=measurements[40].values * garbage)
    fixes = list(locate(TRACK, measurements))
    assert [fix.status for fix in fixes[39:42]] == ["ok", "coasting", "ok"]
    assert max(normalized_errors(fixes[-1], SLOW_CAR)) < 3


@pytest.mark.parametrize("outage", [100, 300, 1000, 6000])
def test_is_right_or_refuses_after_an_outage_in_which_the_course_changed(outage):
    bending = SLOW_CAR.updated(velocity_mps=(-0.3, 0.3, 0.0), acceleration_mps2=(0.2, -0.2, 0.0))
    rng, frames = np.random.default_rng(0), [*range(50), *range(50 + outage, 90 + outage)]
    measurements = [made_up(TRACK, bending.state(0.01 * n), n, rng) for n in frames]
    fixes = list(locate(TRACK, measurements))[50:]
    assert fixes[0].status == ("ok" if outage < 1000 else "lost")
    assert all(max(normalized_errors(fix, bending)) < 3 for fix in fixes if fix.good)


def test_a_smoother_keeps_its_fixes_when_the_measurements_end_badly():
    def measurements():
        yield from run(30)
        raise InputError("cut short")

    fixes = []
    with pytest.raises(InputError, match="cut short"):
        fixes.extend(locate(TRACK, measurements(), smooth=True))
    assert len(fixes) == 30


def test_only_a_track_can_be_smoothed():
    with pytest.raises(InputError, match="track"):
        list(locate(ROADSIDE, [], smooth=True))


def test_frames_that_keep_scraping_through_the_gate_end_the_track():
    measurements, rng = run(100), np.random.default_rng(1)
    for m in measurements[50:]:
        m.values[4:6] += 3.2 * np.sqrt(m.covariance.diagonal()[4:6]) * rng.choice([-1, 1], 2)
    fixes = list(locate(TRACK, measurements))
    lost = next(fix for fix in fixes if fix.status == "lost")
    assert 50 < lost.frame < 90
    assert "the frames disagree with the track" in lost.reason
