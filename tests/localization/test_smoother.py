"""Smoothing over a lag, and over a whole recording."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

import sdr_jpve as jpve
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.records import Sight
from tests.localization.test_surveys import CIRCLE, EVERY_40_MS, TRACK, among_echoes
from tests.scenes import normalized_errors
from tests.sites import ROOM

ONE_PANEL = ROOM.updated(**EVERY_40_MS, localizer={"mode": "track", "interval_s": 0.04})


def with_phases(measurements, config, rng, scene=CIRCLE, slip_rad=lambda frame: 0.0):
    assumed = Assumptions.from_config(config)
    for m in measurements:
        lengths_m = assumed.observe(scene.state(m.time_s))[0][assumed.range_entries]
        phases = -2 * np.pi * (lengths_m[1:] - lengths_m[0]) / assumed.wavelength_m
        gains = np.exp(1j * (phases + rng.normal(0, 0.1, len(phases)) + slip_rad(m.frame)))
        sights = Sight("ok", 1.0, snr_db=25.0), *(Sight("ok", g, 0.1, 0.0) for g in gains)
        yield replace(m, sights=sights)


def rms_error_m(fixes, scene=CIRCLE):
    errors = [fix.position_m - scene.position_at(fix.time_s) for fix in fixes if fix.good]
    return np.sqrt(np.mean(np.sum(np.square(errors), axis=1)))


@pytest.mark.parametrize("keys", [{"smooth": True}, {"batch": True}], ids=["smooth", "batch"])
@pytest.mark.parametrize("slip_rad", [2.0, np.pi])
def test_a_cycle_slip_is_not_turned_into_motion(keys, slip_rad):
    def fixes(slip_rad):
        rng = np.random.default_rng(0)
        plain = among_echoes(TRACK, 60, rng)
        phased = with_phases(plain, TRACK, rng, slip_rad=lambda frame: slip_rad * (frame >= 30))
        every_frame = TRACK.updated(localizer={"interval_s": None})
        return list(jpve.locate(every_frame, phased, **keys))[10:]

    for slipped, clean in zip(fixes(slip_rad), fixes(0.0), strict=True):
        assert np.linalg.norm(slipped.position_m - clean.position_m) < 0.01
        assert np.linalg.norm(slipped.velocity_mps - clean.velocity_mps) < 0.05


def test_one_panel_does_not_shrink_the_track():
    rng, scales, errors_m = np.random.default_rng(0), [], []
    for _ in range(4):
        measurements = list(with_phases(among_echoes(ONE_PANEL, 160, rng), ONE_PANEL, rng))
        tracked, whole = (list(jpve.locate(ONE_PANEL, measurements, batch=b)) for b in (0, 1))
        errors_m.append([rms_error_m(tracked), rms_error_m(whole)])
        good = [fix for fix in whole if fix.good]
        truth_m = CIRCLE.position_at(np.array([fix.time_s for fix in good]))
        scales.append(np.std([f.position_m for f in good], 0)[:2].sum() / truth_m.std(0).sum())
    assert np.mean(scales) == pytest.approx(1, abs=0.02)
    assert np.all(np.diff(errors_m) < 0)


@pytest.mark.parametrize("keys", [{"smooth": True}, {"batch": True}], ids=["smooth", "batch"])
def test_turning_back_while_hidden_spoils_no_fix(keys):
    there_and_back = [{"to_m": (3.0, 0.3, 1.0)}, {"to_m": CIRCLE.position_m}]
    scene = CIRCLE.updated(velocity_mps=(0, 0, 0), turn_radps=0.0, route=there_and_back, turn_s=0.3)
    rng = np.random.default_rng(0)
    measurements = list(with_phases(among_echoes(TRACK, 45, rng, scene), TRACK, rng, scene))
    del measurements[17:28]
    fixes = [fix for fix in jpve.locate(TRACK, measurements, **keys) if fix.good]
    assert len(fixes) >= 6
    assert max(max(normalized_errors(fix, scene)) for fix in fixes) < 3


def test_a_reset_forgets_what_was_held():
    smoother, measurements = jpve.make_localizer(TRACK, smooth=True), among_echoes(TRACK, 20)
    list(smoother.update_each(measurements))
    smoother.reset()
    assert smoother.flush() == []


def test_coasting_never_shrinks_the_reported_error():
    measurements = among_echoes(ONE_PANEL, 60, np.random.default_rng(0))
    blank = {"status": jpve.Status.NO_SIGNAL, "values": np.full(8, np.nan), "lasting": None}
    measurements[55:] = [replace(m, **blank) for m in measurements[55:]]
    fixes = list(jpve.locate(ONE_PANEL, measurements))[54:]
    assert [fix.status for fix in fixes] == ["ok"] + ["coasting"] * 5
    assert np.all(np.diff([np.linalg.norm(fix.position_std_m) for fix in fixes]) > 0)


@pytest.mark.parametrize("mode", ["window", "track"])
def test_an_echo_that_stands_in_for_a_blocked_panel_gives_no_fix(mode):
    config, rng = ONE_PANEL.updated(localizer={"mode": mode}), np.random.default_rng(0)
    image = CIRCLE.updated(position_m=(2.6, 1.1, -1.0))
    seen, echoed = (
        list(with_phases(among_echoes(config, 60, rng, s), config, rng, s)) for s in (CIRCLE, image)
    )
    weaker = [replace(m, sights=(m.sights[0], replace(m.sights[1], snr_db=-10.0))) for m in echoed]
    fixes = list(jpve.locate(config, seen[:20] + weaker[20:40] + seen[40:]))
    assert not any(fix.good for fix in fixes[20:40])
    assert fixes[-1].good


def test_a_range_floor_is_as_large_as_stated():
    config = ROOM.updated(localizer={"snapshots": 1, "range_floor_m": 0.01, "clock_bias_s": 0.0})
    config = config.updated(localizer={"clock_bias_std_s": 1e-14})
    (rough,) = among_echoes(config, 1, scene=CIRCLE.updated(clock_bias_s=0.0, clock_ppm=0.0))
    values = np.where(np.isin(np.arange(8), [1, 4, 5]), rough.values, np.nan)
    fine = replace(rough, values=values, covariance=np.eye(8) * 1e-12, lasting=None)
    (fix,) = jpve.locate(config, [fine])
    assert np.linalg.norm(fix.position_std_m) == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("mode", ["window", "track"])
def test_a_height_that_is_only_roughly_known_may_rise_and_fall(mode):
    route = [{"to_m": (3.0, 0.3, 1.25)}, {"to_m": (2.4, -0.4, 0.95)}]
    scene = CIRCLE.updated(velocity_mps=(0, 0, 0), turn_radps=0.0, route=route, sway_m=0.02)
    config = ONE_PANEL.updated(localizer={"mode": mode, "height_m": 1.1, "height_std_m": 0.1})
    rng = np.random.default_rng(0)
    fixes = list(
        jpve.locate(config, with_phases(among_echoes(config, 50, rng, scene), config, rng, scene))
    )
    ratios = [normalized_errors(fix, scene)[0] for fix in fixes if fix.good]
    assert len(ratios) > 40
    assert max(ratios) < 3


@pytest.mark.parametrize("keys", [{}, {"batch": True}])
def test_the_sway_of_a_hand_is_in_the_covariance_without_carrier_phase(keys):
    """A margin in the noise must not hide it, nor may it drive the batch away from the panel."""
    scene, rng, distances = CIRCLE.updated(sway_m=0.015), np.random.default_rng(0), []
    for seed in range(4):
        own = scene.updated(seed=seed)
        measurements = among_echoes(ONE_PANEL, 100, rng, own)
        for fix in jpve.locate(ONE_PANEL, measurements, **keys):
            if fix.good:
                error = fix.velocity_mps - own.velocity_at(fix.time_s)
                distances.append(error @ np.linalg.solve(fix.covariance[3:6, 3:6], error))
    assert len(distances) > 350
    assert np.mean(np.less(distances, chi2.ppf(0.95, 3))) > 0.88
