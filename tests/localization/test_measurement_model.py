"""The observables against numerical derivatives, and against the elements' true path lengths."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import sdr_jpve as jpve
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions
from tests.scenes import numerical_jacobian, taped
from tests.sites import ROOM, ROOM_OF_TWO

STATE = np.array([2.6, 1.1, 1.0, 0.4, -0.8, 0.1, 5.0, 2.0, 0.3])


@pytest.mark.parametrize("size", [0.0, 0.1])
@pytest.mark.parametrize("flip_y", [False, True])
def test_the_jacobians_are_the_numerical_ones(size, flip_y):
    geometry = Assumptions.from_config(ROOM_OF_TWO.updated(ris={"flip_y": flip_y})).geometry
    errors = np.random.default_rng(0).normal(0, size, model.site_error_count(2))
    _, by_state, by_site = model.observables(STATE, errors, geometry)

    def values(both):
        return model.observables(both[:9], both[9:], geometry).values

    expected = numerical_jacobian(values, np.r_[STATE, errors], 1e-5)
    np.testing.assert_allclose(np.hstack([by_state, by_site]), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_displaced_site_gives_the_wavefront_that_its_elements_would(seed):
    assumptions, errors = Assumptions.from_config(ROOM), np.zeros(model.site_error_count(1))
    errors[:9] = np.random.default_rng(seed).normal(0, 0.035, 9)
    site, turn = assumptions.site, Rotation.from_rotvec(errors[6:9])
    surveyed_m = site.elements_m @ site.axes[:2]
    real_m = site.panel_m + errors[3:6] + turn.apply(surveyed_m)
    paths_m = sum(
        np.linalg.norm(real_m - end, axis=1) for end in (STATE[:3], site.base_m + errors[:3])
    )
    paths_m -= np.linalg.norm(site.panel_m + surveyed_m - site.base_m, axis=1)

    def misfit(ray):
        length_m, x, y, curvature = ray
        point_m = np.array([x, y, np.sqrt(1 - x * x - y * y)]) @ site.axes / curvature
        return length_m + np.linalg.norm(point_m - surveyed_m, axis=1) - 1 / curvature - paths_m

    exact = assumptions.observe(STATE)[0]
    length_m, *wavefront = least_squares(misfit, [3.0, *exact[4:7]], xtol=1e-14, gtol=None).x
    found = model.observables(STATE, errors, assumptions.geometry).values
    assert found[1] - STATE[6] == pytest.approx(length_m, abs=1e-4)
    np.testing.assert_allclose(found[4:6], wavefront[:2], atol=5e-4)  # the rest is of third order
    assert abs(found[6] - wavefront[2]) < 1e-3 < abs(exact[6] - wavefront[2])


def test_a_measurement_under_another_survey_is_what_measuring_again_gives():
    scene = jpve.Scene(
        position_m=STATE[:3].tolist(), velocity_mps=(0, 0, 0), snr_db=40.0, ris_gain_db=5.0
    )
    grid = jpve.GridSimulator(ROOM_OF_TWO, scene).draw(np.random.default_rng(0))[0]
    other = taped(ROOM_OF_TWO, np.random.default_rng(1))
    other = other.updated(ris={"calibration": {"extra_delay_m": 0.5}})
    first, again = (jpve.ChannelEstimator(config).measure(grid) for config in (ROOM_OF_TWO, other))
    moved = model.rereferenced(first, Assumptions.from_config(other).geometry)
    np.testing.assert_allclose(moved.values, again.values, atol=0.01)
    assert np.nanmax(abs(first.values - again.values)) > 0.3
