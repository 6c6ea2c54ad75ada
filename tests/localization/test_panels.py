"""Several panels, a known height, and errors that last."""

from dataclasses import replace

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.records import Sight
from sdr_jpve.studies.bounds import SiteBounds
from tests.scenes import SLOW_CAR, made_up, measure, normalized_errors
from tests.sites import ROADSIDE, ROOM, ROOM_OF_TWO, WALLS

WALK = jpve.Scene(
    position_m=(2.6, 1.1, 1.0), velocity_mps=(0.2, -0.4, 0.0), snr_db=25.0, ris_gain_db=5.0
)
_FAR = {"name": "far", "position_m": (5.9, 0.3, 1.7), "normal": (-1, 0, 0), "x_axis": (0, -1, 0)}
_LEFT = {"name": "left", "position_m": (2.0, 3.8, 1.4), "normal": (0, -1, 0), "x_axis": (1, 0, 0)}
ROOM_OF_FOUR = ROOM_OF_TWO.updated(
    ris=[{}, {}, *(ROOM.ris.model_dump() | at for at in (_FAR, _LEFT))]
)
FRONT, SIDE = (ris.name for ris in ROOM_OF_TWO.panels)


def from_grids(config, simulator, estimator, rng):
    return list(jpve.locate(config, map(estimator.measure, simulator.draw(rng))))[-1]


@pytest.mark.parametrize("config", [ROOM_OF_TWO, ROOM_OF_FOUR], ids=["two", "four"])
@pytest.mark.long
def test_several_panels_reach_their_bound(config):
    config = config.updated(waveform={"pilot_subcarriers": 32})
    rng, simulator, estimator = (
        np.random.default_rng(0),
        jpve.GridSimulator(config, WALK),
        jpve.ChannelEstimator(config),
    )
    fixes = [from_grids(config, simulator, estimator, rng) for _ in range(100)]
    assert sum(fix.good and not fix.left_out for fix in fixes) >= 99
    misses = [
        np.r_[f.position_m, f.velocity_mps] - WALK.state(f.time_s)[:6] for f in fixes if f.good
    ]
    rms = np.sqrt(np.square(misses).mean(0).reshape(2, 3).sum(1))
    bounds = SiteBounds(config, WALK).report()
    np.testing.assert_allclose(rms / [bounds["position_m"], bounds["velocity_mps"]], 1, atol=0.15)


@pytest.mark.long
def test_a_walk_while_each_line_of_sight_in_turn_is_blocked():
    blocked = [
        {"name": FRONT, "blocked_ris": [4, 5, 6, 7]},
        {"name": SIDE, "blocked_ris": [10, 11, 12, 13]},
    ]
    scene = WALK.updated(room=WALLS, frames=22, ris=blocked, blocked_direct=[16, 17, 18, 19])
    measurements = measure(ROOM_OF_TWO, scene)
    for mode in "window", "track":
        fixes = list(jpve.locate(ROOM_OF_TWO.updated(localizer={"mode": mode}), measurements))[2:]
        good = {fix.frame: fix for fix in fixes if fix.good}
        assert len(good) >= 0.9 * 20
        assert max(max(normalized_errors(fix, scene)) for fix in good.values()) < 5
        for panel in blocked:
            assert all(
                good[n].left_out == (panel["name"],) for n in panel["blocked_ris"] if n in good
            )


@pytest.mark.parametrize("config", [ROOM_OF_TWO, ROOM_OF_FOUR], ids=["two", "four"])
@pytest.mark.parametrize(
    "fault", [{"ris_shift_m": (0.3, 0.5, 0.4)}, {"ris_state": "off"}], ids=["moved", "off"]
)
def test_a_faulty_panel_is_named_and_left_out(config, fault):
    scene = WALK.updated(ris=[{"name": SIDE} | fault])
    fix = list(jpve.locate(config, measure(config, scene)))[-1]
    assert (fix.status, fix.left_out) == ("ok", (SIDE,))
    assert SIDE in fix.reason
    assert max(normalized_errors(fix, scene)) < 3


def test_a_known_height_sharpens_a_room():
    scene = WALK.updated(room=WALLS)
    measurements = measure(ROOM, scene)
    free, held = (
        list(jpve.locate(ROOM.updated(localizer={"height_m": h}), measurements))[-1]
        for h in (None, 1.0)
    )
    assert np.linalg.norm(held.position_std_m) < 0.8 * np.linalg.norm(free.position_std_m)
    assert max(normalized_errors(held, scene)) < 3


@pytest.mark.parametrize("mode", ["window", "track"])
def test_lasting_errors_average_out_only_on_the_move(mode):
    config = ROADSIDE.updated(localizer={"mode": mode, "snapshots": 12 if mode == "window" else 3})

    def std_m(scene, frames):
        run = [made_up(config, scene.state(0.2 * n), n) for n in range(frames)]
        run = [replace(m, covariance=10 * m.covariance, lasting=9 * m.covariance) for m in run]
        one = config if frames > 1 else ROADSIDE.updated(localizer={"snapshots": 1})
        return np.linalg.norm(list(jpve.locate(one, run))[-1].position_std_m)

    still = SLOW_CAR.updated(velocity_mps=(0.0, 0.0, 0.0))
    # About half of the multipath's variance stays at rest, however many frames there are.
    assert std_m(still, 40) > 0.9 * std_m(still, 12) > 0.5 * std_m(still, 1)
    assert std_m(SLOW_CAR.updated(velocity_mps=(0.0, -1.0, 0.0)), 12) < std_m(still, 12)


def test_snapshots_age_across_a_blockage():
    scene, rng = (
        SLOW_CAR.updated(velocity_mps=(-1.0, 1.0, 0.0), acceleration_mps2=(0.05, 0, 0)),
        np.random.default_rng(0),
    )
    run = [made_up(ROADSIDE, scene.state(0.2 * n), n, rng) for n in (0, 1, 2, 52, 53, 54)]
    fixes = list(jpve.locate(ROADSIDE, run))[2:]
    assert all(fix.good and max(normalized_errors(fix, scene)) < 3 for fix in fixes)


def test_an_untold_tracker_is_sharp_when_cruising_and_honest_in_a_turn():
    told = ROADSIDE.updated(
        waveform={"frame_period_s": 0.01}, localizer={"mode": "track", "acceleration_mps2": 0.1}
    )
    untold, rng = told.updated(localizer={"acceleration_mps2": None}), np.random.default_rng(0)
    states = [SLOW_CAR.state(0.01 * n) for n in range(300)]
    for n in range(200, 300):
        turning_s, sideways = 0.01 * (n - 200), np.array([3.0, 4.0, 0.0])
        states[n][:6] += np.r_[sideways * turning_s**2 / 2, sideways * turning_s]
    run = [made_up(told, state, n, rng) for n, state in enumerate(states)]

    def misses(config, frames):
        fixes = [fix for fix in jpve.locate(config, run) if fix.frame in frames]
        errors = [np.linalg.norm(fix.velocity_mps - states[fix.frame][3:6]) for fix in fixes]
        return (
            np.array(errors),
            np.linalg.norm([fix.velocity_std_mps for fix in fixes], axis=1),
            fixes,
        )

    assert np.median(misses(untold, range(100, 200))[0]) < 1.3 * np.median(
        misses(told, range(100, 200))[0]
    )
    errors, claimed, fixes = misses(untold, range(200, 300))
    assert all(fix.good for fix in fixes)
    assert max(errors / claimed) < 5


@pytest.mark.parametrize("slip_rad", [0.0, 2.0])
def test_the_carrier_phase_sharpens_velocity_and_a_slip_is_noticed(slip_rad):
    config = ROOM.updated(waveform={"frame_period_s": 0.02}, localizer={"mode": "track"})
    assumed, rng, scene = Assumptions.from_config(config), np.random.default_rng(0), WALK
    stds = np.array([0.3, 0.1, 0.2, 0.2, 0.003, 0.003, 0.03, 1.0])
    plain = [made_up(config, scene.state(0.02 * n), n, rng, stds) for n in range(150)]
    phased = []
    for m in plain:
        excess_m = np.diff(assumed.observe(scene.state(m.time_s))[0][:2]).item()
        phase_rad = (
            -2 * np.pi * excess_m / assumed.wavelength_m
            + rng.normal(0, 0.05)
            + slip_rad * (m.frame >= 90)
        )
        sights = Sight("ok", 1.0), Sight("ok", np.exp(1j * phase_rad), 0.05)
        phased.append(replace(m, sights=sights))
    without, with_phase = (list(jpve.locate(config, run))[50:] for run in (plain, phased))
    assert np.mean([f.velocity_std_mps @ f.velocity_std_mps for f in with_phase]) < np.mean(
        [f.velocity_std_mps @ f.velocity_std_mps for f in without]
    )
    assert all(fix.good and max(normalized_errors(fix, scene)) < 3.5 for fix in with_phase)


def test_a_smoother_gives_its_fixes_while_the_stream_goes_on():
    config = ROADSIDE.updated(localizer={"mode": "track"})
    endless = (made_up(config, SLOW_CAR.state(0.2 * n), n) for n in range(10**9))
    fixes = jpve.locate(config, endless, smooth=True)
    assert [next(fixes).frame for _ in range(30)] == list(range(30))
