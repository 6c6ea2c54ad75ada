import math
from dataclasses import replace

import numpy as np
import pytest

from sdr_jpve import ChannelEstimator, GridSimulator, InputError, PilotGrid, SimulatedSource
from sdr_jpve.estimation.warm_start.follower import WarmStart
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.air.schedule_file import format_schedule
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from sdr_jpve.studies.bounds import SiteBounds
from tests.scenes import BACK_TO_BACK, measure, synchronize
from tests.sites import ROADSIDE, ROOM, WALLS
from tools.random_sites import random_case

ONE_FRAME = DEFAULT_SCENE.updated(frames=1)


def errors(config, scene, measurement):
    return (
        measurement.values
        - Assumptions.from_config(config).observe(scene.state(measurement.time_s))[0]
    )


def chi_square(config, scene, measurement):
    """Of the six errors that do not depend on where the stream began."""
    differences = np.eye(8)[1:7] - np.outer(np.eye(6)[0], np.eye(8)[0])
    error = differences @ np.nan_to_num(errors(config, scene, measurement))
    return error @ np.linalg.solve(differences @ measurement.covariance @ differences.T, error)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("method", ["search", "tensor"])
def test_recovers_the_truth_without_noise(method, seed):
    case = random_case(np.random.default_rng(seed), indoors=method == "search" and seed < 3)
    if method == "tensor":
        case = case.told(estimator={"method": method}, ris={"codebook": "scan", "phase_bits": 0})
    grid = GridSimulator(case.config, case.scene, frames=[1]).clean[0]
    measurement = ChannelEstimator(case.config).measure(grid)
    assert measurement.status == "ok"
    assert (
        abs(errors(case.config, case.scene, measurement))[:7] < [2e-4] * 4 + [2e-6, 2e-6, 2e-4]
    ).all()


@pytest.mark.parametrize(
    ("method", "snr_db"), [("tensor", 0.0), ("search", 20.0), ("search", -15.0)]
)
def test_reaches_the_bound_and_knows_it(method, snr_db):
    config = ROADSIDE.updated(estimator={"method": method}, localizer={"snapshots": 1})
    scene, rng = ONE_FRAME.updated(snr_db=snr_db), np.random.default_rng(0)
    simulator, estimator = GridSimulator(config, scene), ChannelEstimator(config)
    measurements = [estimator.measure(simulator.draw(rng)[0]) for _ in range(300)]
    root = SiteBounds(config, scene).window().snapshots[0].root
    bound = np.sqrt(np.linalg.inv(root.T @ root).diagonal())
    rms = np.sqrt(np.mean([errors(config, scene, m)[:7] ** 2 for m in measurements], axis=0))
    claimed = np.sqrt(np.mean([m.covariance.diagonal()[:7] for m in measurements], axis=0))
    np.testing.assert_allclose(rms / bound, 1, atol=0.15)  # 300 trials give an RMS to 4%
    np.testing.assert_allclose(claimed / bound, 1, atol=0.05)


def test_leakage_from_a_fast_terminal_is_taken_off():
    scene = ONE_FRAME.updated(
        position_m=(15.0, 10.0, -12.0),
        velocity_mps=(35.0, 30.0, 0.0),
        snr_db=30.0,
        ris_gain_db=60.0,
    )
    measurements = [measure(ROADSIDE, scene, run)[0] for run in range(10)]
    root = SiteBounds(ROADSIDE, scene).window().snapshots[0].root
    assert measurements[0].covariance[1, 1] < 1.5 * np.linalg.inv(root.T @ root)[1, 1]
    assert np.mean([chi_square(ROADSIDE, scene, m) for m in measurements]) < 10


def test_echoes_are_found_and_left_out():
    scene = ONE_FRAME.updated(scatterers=[(10.0, 90.0, -12.0, -6.0), (-60.0, 10.0, -10.0, 2.0)])
    (measurement,) = measure(ROADSIDE, scene)
    found = sorted((echo.excess_m, echo.level_db) for echo in measurement.echoes)
    ends = ROADSIDE.base_station.position_m, scene.position_m
    expected = [
        (sum(math.dist(s[:3], end) for end in ends) - math.dist(*ends), s[3])
        for s in scene.scatterers
    ]
    np.testing.assert_allclose(found, expected, atol=0.2)
    assert chi_square(ROADSIDE, scene, measurement) < 25


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ({"blocked_ris": [2]}, "no_panel_path"),
        ({"blocked_direct": [2]}, "no_direct_path"),
        ({"ris_state": "stuck"}, "no_panel_path"),
        ({"ris_lag_s": 0.7e-6}, "poor_fit"),
        ({"ris_lag_s": -1e-6}, "poor_fit"),
        ({"ris_lag_s": 75e-6}, "poor_fit"),
        ({"adc_bits": 12, "level_dbfs": 20.0}, "clipped"),
    ],
)
def test_says_why_a_frame_cannot_be_used(fault, status):
    assert measure(ROADSIDE, DEFAULT_SCENE.updated(**fault))[-1].status == status


def test_the_mirror_beam_of_a_one_bit_code(tmp_path):
    one_bit = ROADSIDE.updated(
        base_station={"position_m": (0.0, 0.0, -60.0)},
        ris={"codebook": "scan", "phase_bits": 1, "wavefront": "plane"},
    )
    # Rounded without our dither, the beams cannot tell a direction from its mirror image.
    plain = Schedule.from_config(one_bit.updated(ris={"phase_bits": 0}))
    phases_deg = 180.0 * (np.cos(np.radians(plain.phases_deg)) < 0)
    (tmp_path / "own.csv").write_text(format_schedule(plain.switch_samples, phases_deg, one_bit))
    own = one_bit.updated(ris={"codebook": str(tmp_path / "own.csv")})
    for config, status in (one_bit, "ok"), (own, "ambiguous"):
        grid = GridSimulator(config, ONE_FRAME).draw(np.random.default_rng(0))[0]
        assert ChannelEstimator(config).measure(grid).status == status


@pytest.mark.parametrize(
    ("tables", "position_m"),
    [
        (
            {
                "waveform": {"pilot_subcarriers": 16, "pilot_stride": 16},
                "base_station": {"position_m": (100.0, 100.0, -10.0)},
            },
            (110.0, 100.0, -40.0),
        ),
        ({"ris": {"spacing_m": (0.0107, 0.0107)}}, (-25.0, 42.0, -15.0)),
    ],
    ids=["delay wraps", "grating lobes"],
)
def test_an_alias_is_refused(tables, position_m):
    scene = DEFAULT_SCENE.updated(position_m=position_m, frames=8)
    statuses = {m.status for m in measure(ROADSIDE.updated(**tables), scene)}
    assert "ambiguous" in statuses
    assert "ok" not in statuses


def test_following_the_last_frame_gives_what_a_search_gives():
    scene = DEFAULT_SCENE.updated(frames=12, layout="continuous", blocked_ris=[5, 6, 7])
    grids, _ = synchronize(BACK_TO_BACK, SimulatedSource(BACK_TO_BACK, scene))
    follower, searcher = ChannelEstimator(BACK_TO_BACK), ChannelEstimator(BACK_TO_BACK)
    for grid in grids:
        searcher.reset()
        followed, searched = follower.measure(grid), searcher.measure(grid)
        assert (
            followed.status
            == searched.status
            == ("no_panel_path" if 5 <= grid.frame <= 7 else "ok")
        )
        rates_and_direction = abs(followed.values - searched.values)[2:7]
        assert (
            np.nanmax(rates_and_direction / np.sqrt(searched.covariance.diagonal()[2:7] + 1e-30))
            < 0.2
        )


WALK_AMONG_ECHOES = (
    ROOM.updated(waveform={"frame_period_s": 0.01}),
    DEFAULT_SCENE.updated(
        position_m=(2.6, 1.1, 1.0), velocity_mps=(0.4, -0.8, 0.0), snr_db=25.0, ris_gain_db=5.0
    ).updated(room=WALLS, frames=24),
)


@pytest.mark.parametrize(
    ("config", "scene", "longest"),
    [
        (BACK_TO_BACK, DEFAULT_SCENE.updated(frames=90, layout="continuous", blocked_ris=[40]), 11),
        (*WALK_AMONG_ECHOES, 4),
    ],
)
def test_frames_measured_together_are_the_same_to_the_bit(config, scene, longest):
    grids, _ = synchronize(config, SimulatedSource(config, scene))
    estimator, runs = ChannelEstimator(config), []
    while (done := sum(map(len, runs))) < len(grids):
        runs.append(estimator.measure_leading(grids[done:]))
    assert max(map(len, runs)) >= longest
    singly = map(ChannelEstimator(config).measure, grids)
    for ours, theirs in zip((m for run in runs for m in run), singly, strict=True):
        assert (ours.status, ours.time_s, ours.sights) == (
            theirs.status,
            theirs.time_s,
            theirs.sights,
        )
        np.testing.assert_array_equal(ours.values, theirs.values)
        np.testing.assert_array_equal(ours.covariance, theirs.covariance)


@pytest.mark.parametrize(
    ("config", "scene", "rounding"),
    [
        (BACK_TO_BACK, DEFAULT_SCENE.updated(frames=8, layout="continuous"), 1e-5),
        (*WALK_AMONG_ECHOES, 3e-4),  # a thousandth of the direct range's standard deviation
    ],
)
def test_a_steady_run_measures_as_the_general_way_does(monkeypatch, config, scene, rounding):
    quick = measure(config, scene)
    monkeypatch.setattr(WarmStart, "follow_steadily", lambda *_: [])
    for ours, theirs in zip(quick, measure(config, scene), strict=True):
        np.testing.assert_allclose(ours.values, theirs.values, atol=rounding, rtol=0)
        np.testing.assert_allclose(ours.covariance.diagonal(), theirs.covariance.diagonal(), 1e-4)
        assert ours.misfit == pytest.approx(theirs.misfit, 10 * rounding)
        for own, other in zip(ours.sights, theirs.sights, strict=True):
            assert (own.gain, own.snr_db) == pytest.approx(
                (other.gain, other.snr_db), 10 * rounding
            )
            assert (own.phase_std_rad or 0) == pytest.approx(other.phase_std_rad or 0, 1e-4)


def test_spectra_peak_on_the_paths():
    estimator = ChannelEstimator(ROADSIDE)
    assert estimator.spectra() is None
    values = estimator.measure(
        GridSimulator(ROADSIDE, ONE_FRAME).draw(np.random.default_rng(0))[0]
    ).values
    spectra = estimator.spectra()
    assert spectra.excess_m[spectra.delay_profile_db.argmax()] == pytest.approx(35.3, abs=1.5)
    x, y = np.unravel_index(spectra.direction_db.argmax(), spectra.direction_db.shape)
    np.testing.assert_allclose(
        [spectra.direction_x[x], spectra.direction_y[y]], values[4:6], atol=0.06
    )


@pytest.mark.parametrize("method", ["search", "tensor"])
def test_a_grid_without_a_signal(method):
    estimator = ChannelEstimator(ROADSIDE.updated(estimator={"method": method}))
    noise = np.random.default_rng(0).normal(size=(200, 128)).view(complex)
    for values in noise, np.zeros((200, 64)), noise * np.nan:
        assert estimator.measure(PilotGrid(values)).status == "no_signal"
    with pytest.raises(InputError, match=r"K x G = \(200, 64\)"):
        estimator.measure(PilotGrid(noise.T))


@pytest.mark.parametrize("radius_m", [4.0, 2.0, 0.5])
def test_a_tight_focus_is_measured(radius_m):
    """Its beams hardly differ, so the panel's path looks uncoded, and alike in every sidelobe."""
    focus = {"codebook": "focus", "focus_m": ONE_FRAME.position_m, "focus_radius_m": radius_m}
    config = ROADSIDE.updated(ris=focus)
    (measurement,) = measure(config, ONE_FRAME)
    assert measurement.status == "ok"
    assert chi_square(config, ONE_FRAME, measurement) < 25


def test_subcarriers_that_were_not_measured_count_for_nothing_in_strong_noise():
    """There the zeros that stand for them would pass for data."""
    scene, rng = ONE_FRAME.updated(snr_db=-3.0), np.random.default_rng(0)
    simulator, estimator = GridSimulator(ROADSIDE, scene), ChannelEstimator(ROADSIDE)
    ratios = []
    for _ in range(5):
        (grid,) = simulator.draw(rng)
        values = grid.values.copy()
        values[:20] = values[-20:] = np.nan
        whole, part = map(estimator.measure, (grid, replace(grid, values=values)))
        assert part.status == "ok"
        ratios.append(np.sqrt(part.covariance[1, 1] / whole.covariance[1, 1]))
    # A delay's variance falls with the cube of the number of subcarriers.
    assert np.median(ratios) == pytest.approx((200 / 160) ** 1.5, rel=0.05)


@pytest.mark.parametrize("method", ["search", "tensor"])
@pytest.mark.parametrize("ripple", [0.0, 0.01, 0.05])
def test_a_filter_across_an_ideal_grid_is_fitted_where_it_shows(method, ripple):
    config = ROADSIDE.updated(estimator={"method": method})
    simulator, estimator = GridSimulator(config, ONE_FRAME), ChannelEstimator(config)
    places = np.linspace(-1, 1, config.waveform.pilot_subcarriers)[:, None]
    response = np.exp(ripple * (1.5 * places**2 - 0.5 + 1j * (2.5 * places**3 - 1.5 * places)))
    rng, misfits, chi_squares = np.random.default_rng(0), [], []
    for _ in range(30):
        (grid,), clean = simulator.draw(rng), simulator.clean[0].values
        measurement = estimator.measure(replace(grid, values=grid.values + (response - 1) * clean))
        assert measurement.status == "ok"
        assert measurement.lasting is None
        misfits.append(measurement.misfit)
        chi_squares.append(chi_square(config, ONE_FRAME, measurement))
    assert np.mean(misfits) < 1.2
    assert 4 < np.mean(chi_squares) < 8.5
