"""The separable solver against the same model written out cell by cell."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from sdr_jpve.estimation.directions import DirectionTable
from sdr_jpve.estimation.noise import measure_noise
from sdr_jpve.estimation.paths import Guess, Noise
from sdr_jpve.estimation.solver import Solver
from sdr_jpve.model.physics.panel import Panel
from tests.scenes import numerical_jacobian
from tests.sites import ROOM

SMALL = ROOM.updated(waveform={"pilot_subcarriers": 24, "pilot_symbols": (4, 5)})
K, G = np.arange(24) - 12, np.arange(20)[:, None] - 9.5
# Each path's five columns and its gain: direct, panel, echo. Then the walk, then the phases.
TRUTH = np.r_[
    [-0.3, 0.02, 0, 0, 0, 1.0, 0.5],
    [-0.4, -0.1, 0.3, -0.2, 0.5, 0.03, -0.04],
    [-1.2, 0.15, 0, 0, 0, -0.3, 0.2],
    np.zeros(21),
]
CODED = np.array([False, True, False])


def grid(parameters, panel, band_ratio):
    total, weights = 0, panel.weights()
    for path, coded in zip(parameters[:21].reshape(3, 7), CODED, strict=True):
        code = weights @ panel.steering(*path[2:5])[0] if coded else np.ones(20)
        phase = K * path[0] + G * path[1] * (1 + K * band_ratio) + K * G * parameters[21]
        total = total + complex(*path[5:]) * (code * np.exp(1j * parameters[22:]))[
            :, None
        ] * np.exp(1j * phase)
    return total


@pytest.mark.parametrize("radio", [{}, {"shared_reference": False}, {"linewidth_hz": 20.0}])
def test_estimate_and_covariance_match_a_dense_fit(radio):
    config, rng = SMALL.updated(radio=radio), np.random.default_rng(0)
    panel, layout = Panel(config), config.layout
    band_ratio = layout.pilot_spacing_hz / layout.carrier_hz
    noise = Noise(rng.uniform(500, 2000, 20), rng.uniform(0.3, 1, 24))
    roots = np.sqrt(np.outer(*noise))
    values = (
        grid(TRUTH, panel, band_ratio) + rng.normal(0, 0.5**0.5, (20, 48)).view(complex) / roots
    )
    free = [0, 1, 5, 6, *range(7, 14), 14, 15, 19, 20] + [21] * ("shared_reference" in radio)
    others, step_rad = len(free), np.sqrt(2 * np.pi * 20.0 * layout.pilot_period_s)
    free += list(range(22, 42)) * ("linewidth_hz" in radio)

    def residuals(unknowns):
        parameters = TRUTH.copy()
        parameters[free] = unknowns
        misfit = (roots * (values - grid(parameters, panel, band_ratio))).ravel()
        return np.r_[2**0.5 * misfit.view(float), np.diff(parameters[22:], prepend=0) / step_rad]

    best = least_squares(residuals, TRUTH[free], x_scale="jac", xtol=1e-12).x
    jacobian = numerical_jacobian(residuals, best, 1e-6)
    covariance = np.linalg.inv(jacobian.T @ jacobian)[:others, :others]
    spreads = np.sqrt(covariance.diagonal())

    start = (
        TRUTH[:21].reshape(3, 7)[:, :5]
        + [0.03, 0.02, 0.02, -0.02, -0.3] * np.c_[[1, 1, 1], [1, 1, 1], CODED, CODED, CODED]
    )
    guess = Guess(start, CODED, 0.0, np.zeros(20))
    fit = Solver(config, panel).fit(values.astype(np.complex64), guess, noise, received=True)
    found = np.r_[np.c_[fit.guess.paths, np.full((3, 2), np.nan)].ravel(), fit.guess.walk_rad]
    assert fit.converged
    assert np.nanmax(abs(found[free[:others]] - best[:others]) / spreads) < 0.1
    scaled = (fit.covariance[np.ix_(free[:others], free[:others])] - covariance) / np.outer(
        spreads, spreads
    )
    assert abs(scaled).max() < 0.05
    assert fit.cost == pytest.approx(np.sum(residuals(best)[:960] ** 2) / 2, abs=0.5)


def test_noise_is_measured_by_symbol_and_subcarrier():
    config, rng = ROOM.updated(waveform={"pilot_symbols": (8, 8)}), np.random.default_rng(0)
    spreads = np.full((64, 160), 0.1)
    spreads[5] *= 4
    spreads[:, 40] *= 10
    values = (1 + spreads * rng.normal(0, 0.5**0.5, (64, 320)).view(complex)).astype(np.complex64)
    guess = Guess(np.zeros((1, 5)), np.zeros(1, bool), 0.0, np.zeros(64))
    noise, solver = Noise(np.ones(64), np.ones(160)), Solver(config, Panel(config))
    for _ in range(2):
        noise, _ = measure_noise(solver.fit(values, guess, noise, False), np.ones(64, bool), False)
    np.testing.assert_allclose(np.outer(*noise) ** -0.5, spreads, rtol=0.2)


def test_the_direction_table_scores_as_a_matched_filter():
    panel, rng = Panel(SMALL.updated(ris={"wavefront": "plane"})), np.random.default_rng(0)
    signature, weights = rng.normal(size=40).view(complex), rng.uniform(1, 3, 20)
    dopplers_rad = np.linspace(-1, 1, 5)
    paths, scores = DirectionTable(panel).search(signature, weights, dopplers_rad)
    for path, score in zip(paths[::97], scores[::97], strict=True):
        models = (panel.weights() @ panel.steering(*path[2:])[0]) * np.exp(1j * dopplers_rad * G).T
        explained = abs(models.conj() @ (weights * signature)) ** 2 / (abs(models) ** 2 @ weights)
        assert (score, path[1]) == pytest.approx(
            (explained.max(), dopplers_rad[explained.argmax()]), rel=1e-3
        )
