"""The true channel parameters, the panel's response and the bounds, as users get them."""

import json

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from tests.cli.running import CONFIG, SCENE, exit_code
from tests.sites import ROADSIDE, ROOM_OF_TWO

WALK = jpve.Scene(position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), ris_gain_db=5.0)


def test_they_rebuild_the_simulators_grid_as_the_manual_says():
    config, layout = ROOM_OF_TWO, ROOM_OF_TWO.layout
    grid = jpve.GridSimulator(config, WALK).clean[1]
    direct, *panels = jpve.true_channel(config, WALK, grid.time_s).paths

    def path(length_m, rate_mps, response=1.0):
        delay_s = (length_m - grid.range_offset_m) / SPEED_OF_LIGHT_MPS
        doppler_hz = (rate_mps - grid.rate_offset_mps) / layout.wavelength_m
        across = np.exp(-2j * np.pi * layout.pilot_frequencies_hz * delay_s)
        along = np.exp(2j * np.pi * layout.pilot_times_s * doppler_hz) * response
        return np.outer(across, along).ravel()

    columns = [path(*direct[:2])]
    for index, (range_m, rate_mps, *cosines, curvature) in enumerate(panels):
        feed_m = np.linalg.norm(np.subtract(config.panels[index].position_m, (1.2, -0.8, 1.3)))
        response = jpve.panel_response(config, cosines, 1 / curvature, index)
        columns.append(path(range_m + feed_m, rate_mps, response))
    energy = np.linalg.lstsq(np.transpose(columns), grid.values.ravel(), rcond=None)[1][0]
    assert energy < 1e-6 * np.linalg.norm(grid.values) ** 2


@pytest.mark.parametrize("keys", [{}, {"tape_m": 0.03, "tape_deg": 2.0, "ris_extra_delay_m": 0.5}])
def test_our_estimates_scatter_about_the_truth_as_its_covariance_says(keys):
    scene, rng = WALK.updated(snr_db=10.0, frames=1, **keys), np.random.default_rng(0)
    truth, estimator = jpve.true_channel(ROOM_OF_TWO, scene), jpve.ChannelEstimator(ROOM_OF_TWO)
    simulator = jpve.GridSimulator(ROOM_OF_TWO, scene)
    found = np.array([estimator.measure(simulator.draw(rng)[0]).paths for _ in range(40)])
    ratios = np.sqrt(np.mean((found - truth.paths) ** 2, axis=0)) / truth.path_stds
    assert ratios[~np.isnan(ratios)] == pytest.approx(np.ones(12), abs=0.4)


def test_a_blocked_path_has_no_parameters():
    truth = jpve.true_channel(ROOM_OF_TWO, WALK.updated(blocked_ris=[1]), 0.2)
    assert np.isnan(truth.paths).all(axis=1).tolist() == [False, True, False]


def test_the_response_has_the_shape_of_its_directions():
    assert jpve.panel_response(ROADSIDE, np.zeros((3, 5, 2))).shape == (3, 5, 64)
    with pytest.raises(jpve.InputError, match="pairs of finite cosines"):
        jpve.panel_response(ROADSIDE, [0.0, 0.0, 1.0])


def test_the_bounds_are_the_commands(capsys):
    assert exit_code("bounds", CONFIG, SCENE, "--json") == 0
    found = jpve.bounds(jpve.load_config(CONFIG), jpve.load_scene(SCENE))
    assert found == json.loads(capsys.readouterr().out)
