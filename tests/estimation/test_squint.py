"""Wide bands, on a channel that is summed element by element from the geometry alone."""

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.physics.panel import Panel, panel_arrays
from sdr_jpve.model.physics.ray import across_symbols
from sdr_jpve.model.physics.squint import Squint
from sdr_jpve.studies.fisher import Bound, ChannelModel, Snapshot, state_root
from tools.random_places import random_room, swept_over

LIGHT_MPS, CARRIER_HZ, SUBCARRIERS = 299_792_458.0, 5.53e9, 64
BASE_M, PANEL_M, TERMINAL_M = np.array([[1.2, -0.8, 1.3], [0, 0, 1.5], [2.4, -1.3, 0.9]])
NOISE_STD, PANEL_GAIN = 0.1, 1 / 32


def site(band_hz):
    return jpve.Config.model_validate(
        {
            "radio": {"carrier_hz": CARRIER_HZ, "sample_rate_hz": 2 * band_hz},
            "waveform": {
                "fft_size": 128,
                "pilot_subcarriers": SUBCARRIERS,
                "cyclic_prefix": 32,
                "pilot_symbols": [4, 4],
                "frame_period_s": 1e-3,
            },
            "base_station": {"position_m": BASE_M.tolist()},
            "ris": {
                "position_m": PANEL_M.tolist(),
                "normal": [1, 0, 0],
                "x_axis": [0, 1, 0],
                "elements": [16, 16],
                "spacing_m": [0.02, 0.013],
                "phase_bits": 1,
                "switching": "frame",
                "patterns": 64,
            },
        }
    )


def paths(config, point_m=TERMINAL_M, squint=True):
    """(2, K, G) the direct path and the panel's."""
    y, z = np.meshgrid(*(pitch * (np.arange(16) - 7.5) for pitch in (0.02, 0.013)), indexing="ij")
    elements_m = PANEL_M + np.column_stack([0 * y.ravel(), y.ravel(), z.ravel()])
    lengths_m = sum(np.linalg.norm(elements_m - end, axis=1) for end in (BASE_M, point_m))
    centre_m = sum(np.linalg.norm(PANEL_M - end) for end in (BASE_M, point_m))
    offsets_hz = (np.arange(SUBCARRIERS) - 32) * config.radio.sample_rate_hz / 128
    cycles = CARRIER_HZ * lengths_m + np.outer(offsets_hz, lengths_m if squint else centre_m)
    coded = np.exp(-2j * np.pi * cycles / LIGHT_MPS) @ Schedule.from_config(config).weights.T
    direct_m = np.linalg.norm(BASE_M - point_m)
    direct = np.exp(-2j * np.pi * (CARRIER_HZ + offsets_hz) * direct_m / LIGHT_MPS)
    return np.array([np.broadcast_to(direct[:, None], coded.shape), PANEL_GAIN * coded])


def numerical_bound_m(config):
    """With the clock and both paths' gains unknown."""
    own = paths(config)
    steps = [
        paths(config, TERMINAL_M + d) - paths(config, TERMINAL_M - d) for d in 1e-6 * np.eye(3)
    ]
    ramp = 1j * np.arange(SUBCARRIERS)[:, None] * own.sum(0)
    columns = np.reshape([*(np.sum(steps, 1) / 2e-6), ramp, *own, *1j * own], (8, -1))
    information = 2 * (columns.conj() @ columns.T).real / NOISE_STD**2
    return np.linalg.inv(information).diagonal()[:3].sum() ** 0.5


def fixes(config, clean, trials):
    estimator, rng = jpve.ChannelEstimator(config), np.random.default_rng(0)
    for _ in range(trials):
        noise = rng.normal(0, NOISE_STD / 2**0.5, (*clean.shape, 2)) @ [1, 1j]
        yield from jpve.locate(config, [estimator.measure(jpve.PilotGrid(clean + noise))])


def over_bound(config, trials):
    found = list(fixes(config, paths(config).sum(0), trials))
    assert all(fix.good for fix in found)
    squares = np.array([np.sum((fix.position_m - TERMINAL_M) ** 2) for fix in found])
    reported = np.array([np.sum(np.square(fix.position_std_m)) for fix in found])
    return squares.mean() ** 0.5 / numerical_bound_m(config), np.mean(squares / reported) ** 0.5


@pytest.mark.parametrize("band_hz", [20e6, 100e6, 500e6])
@pytest.mark.long
def test_fixes_reach_the_bound(band_hz):
    of_bound, of_reported = over_bound(site(band_hz), 150)
    assert of_bound < 1.15
    assert 0.8 < of_reported < 1.2


@pytest.mark.parametrize("band_hz", [20e6, 500e6, 1500e6])
def test_the_bound_is_the_numerical_one(band_hz):
    config, state = site(band_hz), np.pad(TERMINAL_M, (0, 6))
    assumed = Assumptions.from_config(config)
    lengths_m = np.linalg.norm([BASE_M - TERMINAL_M, PANEL_M - TERMINAL_M], axis=1)
    lengths_m[1] += np.linalg.norm(BASE_M - PANEL_M)
    gains = [1, PANEL_GAIN] * np.exp(-2j * np.pi * CARRIER_HZ * lengths_m / LIGHT_MPS)
    root = ChannelModel(Panel(config)).information_root(
        assumed.observe(state)[0], gains, NOISE_STD**2
    )
    by_state = state_root([Snapshot(0.0, state, root)], assumed.geometry.anchors, 0.0, -1.0)
    bound_m = Bound.from_root(by_state).rms(slice(3))
    assert bound_m == pytest.approx(numerical_bound_m(config), rel=0.01)


@pytest.mark.parametrize("band_hz", [100e6, 1e9])
def test_the_nodes_interpolate_the_sum(band_hz):
    panel = Panel(config := site(band_hz))
    squint, distance_m = Squint([panel], 1e-3), np.linalg.norm(TERMINAL_M - PANEL_M)
    count = len(squint.interpolation)
    shapes = np.tile([0, 0, *panel.site.direction(TERMINAL_M)[:2], 1 / distance_m], (count, 1))
    arrays = squint.at_nodes(panel_arrays([panel]))
    at_nodes = across_symbols(shapes, np.arange(count), arrays, np.zeros(count, bool))[:, 0]
    hz = CARRIER_HZ + config.layout.pilot_frequencies_hz
    centre = np.exp(-2j * np.pi * hz * (distance_m + panel.site.baseline_m) / LIGHT_MPS)
    exact = paths(config)[1] / centre[:, None] / PANEL_GAIN
    assert np.linalg.norm(squint.interpolation.T @ at_nodes - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_wide_grid_that_was_made_without_squint_is_still_fitted():
    config = site(500e6)
    (fix,) = fixes(config, paths(config, squint=False).sum(0), 1)
    assert np.linalg.norm(fix.position_m - TERMINAL_M) < 4 * numerical_bound_m(config)


def test_a_wide_sweep_of_a_room_gives_centimetres_with_one_panel():
    """Its echoes fill a hundred resolution cells, far above the noise."""
    case = swept_over(random_room(np.random.default_rng(0), patterns=256), 500e6)
    (grid,) = jpve.GridSimulator(case.config, case.scene).draw(np.random.default_rng(0))
    (fix,) = jpve.locate(case.config, [jpve.ChannelEstimator(case.config).measure(grid)])
    assert fix.good
    error_m = np.linalg.norm(fix.position_m - case.scene.position_at(fix.time_s))
    assert error_m < min(0.1, 3 * np.linalg.norm(fix.position_std_m))
