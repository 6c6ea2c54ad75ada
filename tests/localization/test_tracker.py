from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from sdr_jpve import InputError, Status, locate, make_localizer
from sdr_jpve.localization import kalman
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.bank import Bank, merged
from sdr_jpve.localization.errors import Observation
from sdr_jpve.localization.fixes import Belief
from sdr_jpve.localization.manoeuvres import Manoeuvres
from sdr_jpve.localization.tracker import Tracker
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import Timebase
from tests.scenes import SLOW_CAR, made_up, made_up_run, measure, normalized_errors
from tests.sites import ROADSIDE
from tools.walks import make_walk

TRACK = ROADSIDE.updated(
    waveform={"frame_period_s": 0.01},
    localizer={"mode": "track", "acceleration_mps2": 1.0, "clock_wander": 1e-9},
)
ASSUMPTIONS = Assumptions.from_config(TRACK)


def run(frames, config=TRACK, scene=SLOW_CAR):
    return made_up_run(config, scene, frames, np.random.default_rng(0))


def without(measurement, rows, status):
    values = measurement.values.copy()
    values[rows] = np.nan
    return replace(measurement, status=status, values=values)


def bank_of(states, covariances, probabilities):
    parts = np.transpose(states), np.transpose(covariances), probabilities
    return Bank(*(np.ascontiguousarray(part, float) for part in parts))


def dynamics(manoeuvres):
    wander = ASSUMPTIONS.wander
    return kalman.Dynamics(manoeuvres, wander[7], wander[8], ASSUMPTIONS.anchors, -1.0, 0.0107)


def test_one_mode_is_the_textbook_filter():
    rng, state = np.random.default_rng(0), SLOW_CAR.state(0.0)
    root = rng.normal(0, 0.01, (9, 9))
    covariance, forward, told = root @ root.T, transition(0.5), dynamics(Manoeuvres.told(1.0))
    times_s = np.arange(0.0005, 0.5, 0.001)
    noise = sum(transition(t) * ASSUMPTIONS.wander @ transition(t).T for t in times_s) * 0.001
    bank = bank_of([np.pad(state, (0, 4))], [np.pad(covariance, (0, 4))], [1.0])
    later = kalman.predict(bank, merged(bank), 0.5, told).belief
    np.testing.assert_allclose(later.state[:9], forward @ state)
    np.testing.assert_allclose(
        later.covariance[:9, :9], forward @ covariance @ forward.T + noise, atol=1e-6
    )
    excess_m = [np.diff(ASSUMPTIONS.observe(s)[0][:2]) for s in (state, forward @ state)]
    assert later.state[kalman.EXCESS] == pytest.approx((excess_m[1] - excess_m[0]).item())

    measurement = without(made_up(TRACK, state, 0, rng), [0], Status.OK)
    predicted, slopes = (part[1:7] for part in ASSUMPTIONS.observe(state))
    innovation = measurement.values[1:7] - predicted
    inverse = np.linalg.inv(slopes @ covariance @ slopes.T + measurement.covariance[1:7, 1:7])
    gain, seen = covariance @ slopes.T @ inverse, Observation.of(measurement, ASSUMPTIONS)
    found = kalman.update(bank, merged(bank), seen, np.full((1, 2), np.nan), told)
    np.testing.assert_allclose(found.belief.state[:9], state + gain @ innovation)
    # But for being turned with the state, by the share of the distance that it moved.
    expected = covariance - gain @ slopes @ covariance
    stds, share = np.sqrt(expected.diagonal()), abs(gain @ innovation).max() / 50
    assert (
        abs((found.belief.covariance[:9, :9] - expected) / np.outer(stds, stds)).max()
        < 5 * share
        < 0.01
    )
    assert found.chi_square == pytest.approx(innovation @ inverse @ innovation)
    assert found.degrees_of_freedom == 6


def test_modes_are_weighed_by_their_likelihoods():
    rng, state = np.random.default_rng(0), SLOW_CAR.state(0.0)
    states = np.pad(state + rng.normal(0, 0.01, (2, 9)), ((0, 0), (0, 4)))
    covariances = [np.eye(13) * 1e-4, np.eye(13) * 1e-3]
    bank, measurement = bank_of(states, covariances, [0.3, 0.7]), made_up(TRACK, state, 0, rng)
    seen, about = Observation.of(measurement, ASSUMPTIONS), merged(bank)
    found = kalman.update(
        bank, about, seen, np.full((1, 2), np.nan), dynamics(Manoeuvres.told(1.0))
    )
    predicted, slopes = (part[:7] for part in ASSUMPTIONS.observe(about.state))
    odds = bank.probabilities * [
        multivariate_normal(
            predicted + slopes @ (own - about.state)[:9],
            slopes @ spread[:9, :9] @ slopes.T + measurement.covariance[:7, :7],
        ).pdf(measurement.values[:7])
        for own, spread in zip(states, covariances, strict=True)
    ]
    np.testing.assert_allclose(found.bank.probabilities, odds / odds.sum(), rtol=1e-6)


@pytest.mark.parametrize("shared", [True, False])
def test_filter_and_smoother_claim_the_errors_that_they_make(shared):
    config, rng = TRACK.updated(radio={"shared_reference": shared}), np.random.default_rng(0)
    wander, ratios, squares = (
        Assumptions.from_config(config).wander,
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


def test_a_run_gives_the_fixes_of_single_frames_and_of_the_general_way(monkeypatch):
    measurements = run(80)
    measurements[50] = replace(measurements[50], values=measurements[50].values + np.eye(8)[4])
    together = [fix for fix in make_localizer(TRACK).update_each(measurements) if fix]
    singly = list(locate(TRACK, measurements))
    monkeypatch.setattr(Tracker, "_take_run", lambda *_: [])
    for ours, same, general in zip(together, singly, locate(TRACK, measurements), strict=True):
        assert ours.status == same.status == general.status
        if ours.good:
            np.testing.assert_array_equal(ours.covariance, same.covariance)
            np.testing.assert_allclose(ours.position_m, general.position_m, atol=1e-6)
    assert [fix.status for fix in together[49:52]] == ["ok", "coasting", "ok"]


def test_echoes_that_have_gone_are_forgotten():
    measurements, tracker = run(120), Tracker(TRACK)
    measurements[40] = replace(measurements[40], lasting=measurements[40].covariance / 2)
    assert all(fix.good for fix in list(tracker.update_each(measurements))[35:])
    assert tracker._usual_lasting is None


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


@pytest.mark.parametrize("growth", [1e12, np.nan])
@pytest.mark.parametrize("first_bad_try", [0, 1])
def test_an_update_that_runs_away_is_left_out(monkeypatch, growth, first_bad_try):
    measurements, tracker, update = run(50), Tracker(TRACK), kalman.update
    assert list(tracker.update_each(measurements[:40]))[-1].good
    tries = count()

    def running_away(*arguments):
        # Far enough out to be weighed less, in a second try.
        found = update(*arguments)._replace(chi_square=30.0)
        state, covariance = found.belief
        spoilt = found._replace(belief=Belief(state, growth * covariance))
        return spoilt if next(tries) >= first_bad_try else found

    with monkeypatch.context() as patch:
        patch.setattr(kalman, "update", running_away)
        among_echoes = replace(measurements[40], lasting=measurements[40].covariance / 2)
        assert tracker.update(among_echoes).status == "coasting"
    assert max(normalized_errors(list(tracker.update_each(measurements[41:]))[-1], SLOW_CAR)) < 3


def test_a_walk_whose_speed_is_not_yet_proven_is_not_taken_for_a_fault():
    walk = make_walk("One RIS", 1, 7).where(frames=12).told(localizer={"interval_s": 0.04})
    fixes = list(locate(walk.config, measure(walk.config, walk.scene)))
    assert [fix.status for fix in fixes] == ["starting"] * 8 + ["ok"] * 4
    assert max(normalized_errors(fixes[-1], walk.scene)) < 3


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
