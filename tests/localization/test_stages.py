import numpy as np
import pytest
from scipy.optimize import least_squares

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.closed_form import differential_estimate
from sdr_jpve.localization.refinement import refine
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.scenes import SPREADS, made_up, made_up_run, numerical_jacobian, wander_of
from tests.sites import ROADSIDE
from tools.random_sites import random_case

ASSUMPTIONS = Assumptions.from_config(ROADSIDE)


def predictions(state):
    return np.array(
        [ASSUMPTIONS.observe(transition(t) @ np.append(state, 0))[0][:7] for t in (-0.4, -0.2, 0)]
    )


@pytest.mark.parametrize("snapshots", [1, 2, 5])
@pytest.mark.parametrize("seed", range(6))
def test_both_stages_recover_the_truth_without_noise(seed, snapshots):
    case = random_case(np.random.default_rng(seed), indoors=seed % 3 == 0)
    assumptions, measurements = (
        Assumptions.from_config(case.config),
        made_up_run(case.config, case.scene, snapshots),
    )
    truth = case.scene.state(measurements[-1].time_s)
    known = [0, 1, 2] if snapshots == 1 else [0, 1, 2, 3, 4, 5]
    coarse = differential_estimate(measurements, assumptions)
    np.testing.assert_allclose(coarse[known], truth[known], atol=1e-5)
    known += [6] if snapshots == 1 else [6, 7]
    np.testing.assert_allclose(
        refine(measurements, assumptions, coarse + 0.1).state[known], truth[known], atol=1e-4
    )


def test_stage_two_matches_a_general_solver():
    measurements = made_up_run(ROADSIDE, DEFAULT_SCENE, 3, np.random.default_rng(0))
    observed, truth = np.array([m.values[:7] for m in measurements]), DEFAULT_SCENE.state(0.4)[:8]
    best = least_squares(
        lambda s: ((observed - predictions(s)) / SPREADS[:7]).ravel(), truth, "3-point", xtol=1e-14
    )
    solution = refine(measurements, ASSUMPTIONS, truth)
    np.testing.assert_allclose(solution.state[:8], best.x, atol=1e-3)
    np.testing.assert_allclose(
        solution.covariance[:8, :8], np.linalg.inv(best.jac.T @ best.jac), rtol=0.02, atol=1e-5
    )
    assert solution.test == (pytest.approx(2 * best.cost, abs=0.01), 13)


def test_both_stages_reach_their_bounds():
    rng, truth = np.random.default_rng(0), DEFAULT_SCENE.state(0.4)[:8]
    jacobian = numerical_jacobian(predictions, truth, 1e-3)
    original = (jacobian / SPREADS[:7, None]).reshape(-1, 8)
    differences = np.array([[1, -1, 0, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0, 0], *np.eye(7)[4:6]])
    differential = (
        differences @ jacobian / np.sqrt(differences**2 @ SPREADS[:7] ** 2)[:, None]
    ).reshape(-1, 8)[:, :6]
    coarse, fine = [], []
    for _ in range(500):
        measurements = made_up_run(ROADSIDE, DEFAULT_SCENE, 3, rng)
        coarse.append(differential_estimate(measurements, ASSUMPTIONS))
        fine.append(refine(measurements, ASSUMPTIONS, coarse[-1]).state[:8])
    for estimates, root in (coarse, differential), (fine, original):
        rms = np.sqrt(np.mean((estimates - truth[: root.shape[1]]) ** 2, axis=0))
        np.testing.assert_allclose(rms, np.sqrt(np.linalg.inv(root.T @ root).diagonal()), rtol=0.1)


def test_the_residual_test_holds_for_a_wandering_clock_and_course():
    config = ROADSIDE.updated(
        localizer={"clock_wander": 5e-9, "mode": "track", "acceleration_mps2": 1.0}
    )
    assumptions, rng = Assumptions.from_config(config), np.random.default_rng(0)
    chi_squares, errors = [], []
    for _ in range(200):
        state, measurements = DEFAULT_SCENE.state(0.0), []
        for frame in range(4):
            for _ in range(20):
                state = transition(0.005) @ (
                    transition(0.005) @ state + rng.normal(0, np.sqrt(wander_of(config) * 0.01))
                )
            measurements.append(made_up(config, state, frame, rng, epoch=frame // 2))
        solution = refine(measurements, assumptions, state)
        chi_squares.append(solution.test.chi_square)
        errors.append((solution.state - state)[:8] ** 2 / solution.covariance.diagonal()[:8])
    assert solution.test.degrees_of_freedom == 4 * 7 - 9
    assert np.mean(chi_squares) == pytest.approx(19, abs=1.5)
    np.testing.assert_allclose(np.mean(errors, axis=0), 1, atol=0.3)
