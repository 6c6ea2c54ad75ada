"""The estimator among echoes, through real parts, and on sweeps."""

from dataclasses import replace

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.estimation.tensor import TensorStart
from sdr_jpve.model.air.schedule_file import format_schedule
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.estimation.test_estimator import chi_square, errors
from tests.scenes import fixes_of, measure, normalized_errors, synchronize
from tests.sites import ROADSIDE, ROOM, WALLS
from tools.integrity import CaseKey, make_case

WALK = jpve.Scene(
    position_m=(2.6, 1.1, 1.0),
    velocity_mps=(0.4, -0.8, 0.0),
    snr_db=25.0,
    ris_gain_db=5.0,
    frames=1,
)
STILL = WALK.updated(velocity_mps=(0.0, 0.0, 0.0))
STEPPED = ROOM.updated(
    waveform={"pilot_symbols": (4, 4), "frame_period_s": 0.025},
    ris={"switching": "frame", "patterns": 128},
)


def test_a_room_is_measured_as_well_as_it_is_claimed():
    scene = WALK.updated(room=WALLS, frames=4, element_error=0.15, filter_hz=30.72e6)
    measurements = measure(ROOM, scene)
    assert [m.status for m in measurements] == ["ok"] * 4
    assert 1 < np.mean([chi_square(ROOM, scene, m) for m in measurements]) < 12
    assert max(abs(errors(ROOM, scene, m)[4:6]).max() for m in measurements) < 0.01
    for measurement in measurements:
        assert all(-25 < sight.diffuse_db < 0 for sight in measurement.sights)
        assert measurement.lasting[4, 4] > 0.8 * measurement.covariance[4, 4]


@pytest.mark.parametrize("period_s", [0.01, 0.04])
def test_following_with_held_echoes_is_as_good_as_searching_each_frame(period_s):
    config = ROOM.updated(waveform={"frame_period_s": period_s})
    scene = WALK.updated(room=WALLS, frames=14, element_error=0.15)
    grids, _ = synchronize(config, jpve.SimulatedSource(config, scene))
    follower, searcher, apart = jpve.ChannelEstimator(config), jpve.ChannelEstimator(config), []
    followed = list(map(follower.measure, grids))
    for grid, ours in list(zip(grids, followed, strict=True))[4::3]:
        searcher.reset()
        theirs = searcher.measure(grid)
        apart.append(
            (ours.values - theirs.values)[2:7] / np.sqrt(theirs.covariance.diagonal()[2:7])
        )
    assert all(m.status == "ok" and m.echoes for m in followed)
    assert np.sqrt(np.mean(np.square(apart))) < 1.2
    assert np.mean([chi_square(config, scene, m) for m in followed]) < 12


def test_a_ray_that_leaps_a_third_of_a_beam_between_frames_is_followed_all_the_way():
    config = ROOM.updated(waveform={"frame_period_s": 0.05})
    scene = WALK.updated(room=WALLS, frames=10, velocity_mps=(0.0, -3.0, 0.0))
    assert np.mean([chi_square(config, scene, m) for m in measure(config, scene)]) < 12


def test_a_followed_frame_with_more_noise_claims_more():
    config = ROOM.updated(waveform={"frame_period_s": 0.01})
    (grid,), _ = synchronize(config, jpve.SimulatedSource(config, STILL.updated(room=WALLS)))
    estimator, rng = jpve.ChannelEstimator(config), np.random.default_rng(0)
    first = estimator.measure(grid)
    noise_std = np.sqrt(np.mean(abs(grid.values) ** 2) * 10 ** (-first.direct_snr_db / 10))
    noise = 4 * noise_std * rng.normal(size=(*grid.values.shape, 2)) @ [1, 1j]
    later = estimator.measure(replace(grid, time_s=grid.time_s + 1e-4, values=grid.values + noise))
    assert later.covariance[4, 4] > 1.2 * first.covariance[4, 4]


def test_a_wall_that_lights_the_panel_is_fitted_as_a_ray():
    wall = {"point_m": (0.0, -2.0, 0.0), "normal": (0.0, 1.0, 0.0), "material": "metal"}
    (measurement,) = measure(ROOM, WALK.updated(surfaces=[wall]))
    site = Panel(ROOM).site
    image_m = site.base_m * [1, -1, 1] - [0, 4, 0]
    seeming = (
        site.direction(WALK.position_at(0.0))
        + site.direction(image_m)
        - site.direction(site.base_m)
    )
    found = [echo.direction for echo in measurement.echoes if echo.panel == 0]
    assert min(np.linalg.norm(found - seeming[:2], axis=1)) < 0.03


def test_free_space_has_no_field_and_no_echo():
    for measurement in measure(ROOM, WALK.updated(frames=3, filter_hz=30.72e6)):
        assert (measurement.lasting, measurement.echoes) == (None, ())


def test_errors_of_the_elements_that_focused_beams_hardly_show_are_allowed_for():
    case = make_case(CaseKey("free space", "real parts", 0, 43))
    assert case.config.ris.codebook == "focus"
    for fix in fixes_of(case.config, case.scene)[2:]:
        assert max(normalized_errors(fix, case.scene)) < 3


def test_the_radios_filters_move_nothing():
    config = ROADSIDE.updated(waveform={"pilot_subcarriers": 160})
    scene = DEFAULT_SCENE.updated(snr_db=25.0, filter_hz=30.72e6, frames=8)
    assert np.mean([chi_square(config, scene, m) for m in measure(config, scene)]) < 10


def test_a_gain_has_the_phase_of_its_path():
    scene = WALK.updated(frames=3)
    phasors = []
    for m in measure(ROOM, scene):
        truth = m.values - errors(ROOM, scene, m)
        cycles = (truth[1] - truth[0]) / ROOM.layout.wavelength_m
        phasors.append(m.sights[1].gain / m.sights[0].gain * np.exp(2j * np.pi * cycles))
    assert np.ptp(np.angle(np.divide(phasors, phasors[0]))) < 0.05


@pytest.mark.parametrize("start", ["tensor", "refine"])
def test_every_start_tries_the_grating_lobes(start):
    config = ROADSIDE.updated(ris={"spacing_m": (0.0107, 0.0107)}, estimator={"method": "tensor"})
    estimator, rng = jpve.ChannelEstimator(config), np.random.default_rng(0)

    for grid in jpve.GridSimulator(config, DEFAULT_SCENE).draw(rng):
        paths = TensorStart(config)(grid.values)
        found = estimator.measure(grid) if start == "tensor" else estimator.refine(grid, paths)
        assert found.status != "ok"


@pytest.mark.parametrize(
    ("codebook", "lag_s"), [("random", 2e-6), ("random", 75e-6), ("scan", 150e-6)]
)
def test_a_mistimed_panel_is_refused_in_a_room(codebook, lag_s):
    config = ROOM.updated(ris={"codebook": codebook, "phase_bits": int(codebook == "random")})
    (measurement,) = measure(config, WALK.updated(room=WALLS, ris_lag_s=lag_s))
    assert measurement.status != "ok"


def sweep(config, scene):
    (fix,) = jpve.receive(
        config, jpve.SimulatedSource(config, scene.updated(frames=config.num_patterns))
    )
    return fix


@pytest.mark.parametrize("room", [None, WALLS], ids=["free space", "room"])
@pytest.mark.parametrize("speed_mps", [0.02, 0.3])
def test_a_terminal_that_moved_during_a_sweep_is_refused_for_that(room, speed_mps):
    assert (
        sweep(STEPPED, WALK.updated(velocity_mps=(0.0, -speed_mps, 0.0), room=room)).status
        == "moved"
    )


@pytest.mark.parametrize(("patterns", "snr_db"), [(64, 45.0), (128, 25.0)])
def test_one_stepped_panel_says_how_little_it_knows_of_distance(patterns, snr_db):
    fix = sweep(
        STEPPED.updated(ris={"patterns": patterns}), STILL.updated(room=WALLS, snr_db=snr_db)
    )
    claimed_m = np.linalg.norm(fix.position_std_m)
    assert fix.status == "position_only"
    assert np.linalg.norm(fix.position_m - STILL.position_m) < 3 * claimed_m
    assert claimed_m > 0.1


@pytest.mark.parametrize("direct_db", [10.0, -25.0, None])
@pytest.mark.parametrize(("patterns", "base_z_m"), [(8, 1.3), (11, 1.3), (11, 1.5)])
def test_a_few_beams_along_one_axis_give_that_cosine(tmp_path, patterns, base_z_m, direct_db):
    """As a network analyser sees a real panel: the pattern correlates with the model at 0.87."""
    config, rng = STEPPED.updated(ris={"patterns": patterns}), np.random.default_rng(0)
    config = config.updated(base_station={"position_m": (1.2, -0.8, base_z_m)})
    site, wavenumber = Panel(config).site, 2 * np.pi / config.layout.wavelength_m
    beams = np.linspace(-0.85, 0.0, patterns) + site.direction(site.base_m)[0]
    phases_deg = 180.0 * (np.cos(wavenumber * np.outer(beams, site.elements_m[:, 0])) < 0)
    (tmp_path / "own.csv").write_text(format_schedule(np.arange(patterns), phases_deg, config))
    config = config.updated(ris={"codebook": str(tmp_path / "own.csv")})
    estimator, ramp = jpve.ChannelEstimator(config), np.exp(-0.03j * np.arange(160))[:, None]
    misses, statuses = [], []
    for y_m in np.linspace(-1.7, -0.5, 6):
        point_m = np.array([3.0, y_m, 1.6])
        ideal = Panel(config).response(point_m)
        wrong = rng.normal(size=2 * patterns).view(complex)
        real = ideal + wrong * 0.57 * np.linalg.norm(ideal) / np.linalg.norm(wrong)
        values = ramp * real + rng.normal(0, 0.02 * abs(real).max(), (160, 2 * patterns)).view(
            complex
        )
        values += 0 if direct_db is None else abs(real).max() * 10 ** (direct_db / 20) * ramp**0.6
        found = estimator.measure(jpve.PilotGrid(values))
        statuses.append(found.status)
        assert np.isnan(found.direction[1])
        misses.append(found.direction[0] - site.direction(point_m)[0])
        assert abs(misses[-1]) < 4 * found.covariance[4, 4] ** 0.5
    assert sorted(statuses)[1:] == ["ok"] * 5  # so poor a panel can leave a rival now and then
    assert np.sqrt(np.mean(np.square(misses))) < 0.05
