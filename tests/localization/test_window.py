from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from sdr_jpve import Status, locate
from sdr_jpve.model.records import Timebase
from tests.scenes import SLOW_CAR, made_up, made_up_run, normalized_errors
from tests.sites import ROADSIDE


def run(frames, config=ROADSIDE, scene=SLOW_CAR):
    return made_up_run(config, scene, frames, np.random.default_rng(0))


def statuses(measurements, config=ROADSIDE):
    return [fix.status for fix in locate(config, measurements)]


def shifted(measurement, *by):
    return replace(measurement, values=measurement.values + np.pad(by, (0, 8 - len(by))))


def test_no_fix_until_the_window_is_full():
    fixes = list(locate(ROADSIDE, run(4)))
    assert [fix.status for fix in fixes] == ["starting", "starting", "ok", "ok"]
    assert max(normalized_errors(fixes[-1], SLOW_CAR)) < 3
    assert fixes[-1].clock_drift_ppm == pytest.approx(5, abs=0.01)
    assert fixes[-1].clock_bias_s == pytest.approx(100e-9 + 5e-6 * 0.6, abs=2e-9)


def among_echoes(measurements):
    return [replace(m, lasting=0.9 * m.covariance) for m in measurements]


def test_an_error_that_every_snapshot_shares_is_not_diluted():
    config = ROADSIDE.updated(localizer={"snapshots": 12}, waveform={"frame_period_s": 0.01})
    clean = among_echoes(made_up_run(config, SLOW_CAR, 12))
    *_, fix = locate(config, [shifted(m, 0, 0, 0, 0, 0, 0, 0.25) for m in clean])
    assert fix.status == "inconsistent"
    assert fix.chi_square < chi2.isf(1e-3, fix.degrees_of_freedom)
    assert statuses(clean, config)[-1] == "ok"


def test_snapshots_that_scatter_widen_the_covariance():
    clean = among_echoes(made_up_run(ROADSIDE, SLOW_CAR, 3))
    *_, calm = locate(ROADSIDE, clean)
    *_, wary = locate(ROADSIDE, [shifted(clean[0], 0, 0, 0, 0, 0, 1.2e-3, 0.15), *clean[1:]])
    assert wary.status == "ok"
    assert np.all(wary.position_std_m > 1.1 * calm.position_std_m)


def test_one_snapshot_gives_position_and_bias_alone():
    (fix,) = locate(ROADSIDE.updated(localizer={"snapshots": 1}), run(1))
    assert (fix.status, fix.good, fix.velocity_mps, fix.clock_drift_ppm) == (
        "position_only",
        True,
        None,
        None,
    )
    np.testing.assert_allclose(fix.position_m, SLOW_CAR.position_m, atol=0.4)


def test_snapshots_are_an_interval_apart_and_a_refused_one_is_made_up_at_once():
    config = ROADSIDE.updated(waveform={"frame_period_s": 0.05}, localizer={"interval_s": 0.2})
    measurements = run(14, config)
    measurements[4] = replace(measurements[4], status=Status.NO_PANEL_PATH)
    fixes = [(fix.frame, fix.status) for fix in locate(config, measurements)]
    assert fixes == [(0, "starting"), (4, "no_panel_path"), (5, "starting"), (9, "ok"), (13, "ok")]


@pytest.mark.parametrize("bad", range(6))
def test_a_bad_snapshot_costs_one_fix_and_misleads_none(bad):
    measurements = run(8)
    measurements[bad] = shifted(measurements[bad], 3.0)
    fixes = list(locate(ROADSIDE, measurements))[2:]
    assert [fix.frame for fix in fixes if not fix.good] == [max(bad, 2)]
    assert max(max(normalized_errors(fix, SLOW_CAR)) for fix in fixes if fix.good) < 3
    assert any(f"frame {bad}" in fix.reason for fix in fixes) == (bad > 0)


def test_an_unnoticed_jump_of_the_clock_is_left_free():
    measurements = [shifted(m, *[4.0 * (m.frame >= 3)] * 2) for m in run(5)]
    fixes = list(locate(ROADSIDE, measurements))[2:]
    assert [(fix.status, "jumped" in fix.reason) for fix in fixes] == [("ok", False)] + [
        ("ok", True)
    ] * 2


def test_recovers_after_a_change_of_course():
    turned = SLOW_CAR.updated(position_m=(-40.0, 30.0, -15.0), velocity_mps=(5.0, 5.0, 0.0))
    found = statuses(run(4) + run(12, scene=turned)[4:])
    assert found[4:6] == ["inconsistent"] * 2
    assert found[-3:] == ["ok"] * 3


def test_a_restarted_transmitter_starts_a_new_window():
    again = [replace(m, timebase=Timebase(run=1, epoch=1)) for m in run(3)]
    assert statuses(run(3) + again) == ["starting", "starting", "ok"] * 2


def test_a_terminal_behind_the_base_station_is_unobservable():
    config = ROADSIDE.updated(base_station={"position_m": (0.0, 0.0, -20.0)})
    state = np.array([0.3, 0.0, -60.0, 0, 0, 0, 0, 0, 0])
    assert (
        statuses([made_up(config, state, frame) for frame in range(3)], config)[-1]
        == "unobservable"
    )


def test_an_error_floor_widens_the_spread_and_does_not_average_away():
    def spread_m(snapshots, floor_m):
        config = ROADSIDE.updated(localizer={"snapshots": snapshots, "range_floor_m": floor_m})
        still = SLOW_CAR.updated(velocity_mps=(0.0, 0.0, 0.0))
        return np.linalg.norm(list(locate(config, run(snapshots, scene=still)))[-1].position_std_m)

    assert spread_m(30, 0.0) < 0.05
    assert spread_m(3, 0.3) > spread_m(30, 0.3) > 0.3
