"""The solver against the same model written out cell by cell."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from sdr_jpve import PilotGrid
from sdr_jpve.estimation.initializers.direction_table import DirectionTable, Dopplers
from sdr_jpve.estimation.multipath.dense_modes import DmcForms, orthonormal
from sdr_jpve.estimation.solver.noise import first_noise, measure_noise
from sdr_jpve.estimation.solver.response import RESPONSE_STDS, legendre_rows
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import (
    CodedDmc,
    Diffuse,
    Model,
    Noise,
    Pilots,
    Rays,
    UncodedDmc,
)
from sdr_jpve.estimation.solver.whitening import whitened_products
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import Reception
from tests.scenes import numerical_jacobian
from tests.sites import ROADSIDE, ROOM

SMALL = ROOM.updated(waveform={"pilot_subcarriers": 24, "pilot_symbols": (4, 5)})
K, G = np.arange(24) - 12, np.arange(20)[:, None] - 9.5
# Each ray's shape and gain: direct, panel, echo. Then the walk, the response, and symbols' errors.
TRUTH = np.r_[
    [-0.3, 0.02, 0, 0, 0, 1.0, 0.5],
    [-0.4, -0.1, 0.3, -0.2, 0.5, 0.03, -0.04],
    [-1.2, 0.15, 0, 0, 0, -0.03, 0.02],
    np.zeros(1 + 12 + 40),
]
WALK, RESPONSE, PHASES, TIMINGS = 21, range(22, 34), range(34, 54), range(54, 74)
PANELS = np.array([-1, 0, -1])


def complex_normal(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def code(panel, shape):
    """From the distance to each element."""
    x, y, curvature = shape[2:5]
    point_m = np.array([x, y, np.sqrt(1 - x * x - y * y)]) / curvature
    elements_m = np.pad(panel.site.elements_m, ((0, 0), (0, 1)))
    excess_m = np.linalg.norm(point_m - elements_m, axis=1) - 1 / curvature
    return panel.weights() @ np.exp(-1j * panel.wavenumber * excess_m)


def grid(parameters, panel, band_ratio=0.0, field=0.0):
    """`field` (G, K) is relative to the direct path."""
    total = 0
    for ray, own in zip(parameters[:21].reshape(3, 7), PANELS, strict=True):
        gain = complex(*ray[5:]) * (code(panel, ray)[:, None] if own == 0 else 1) + field
        total, field = (
            total + gain * np.exp(1j * (K * ray[0] + G * ray[1] * (1 + K * band_ratio))),
            0,
        )
    log_response = (parameters[RESPONSE].reshape(6, 2) * RESPONSE_STDS @ [1, 1j]) @ legendre_rows(
        24
    )
    turns = parameters[PHASES, None] + K * (parameters[TIMINGS, None] + G * parameters[WALK])
    return total * np.exp(log_response + 1j * turns)


def start(noise, solver, off=1.0):
    free = np.array([solver.reach(panel) > 0 for panel in PANELS])
    shapes = TRUTH[:21].reshape(3, 7)[:, :5] + off * free * [0.03, 0.02, 0.02, -0.02, -0.3]
    return Model.bare(Rays(shapes, PANELS, np.arange(2)), noise)


def pilots(values, received=False, coherent=True):
    usable = np.ones(len(values), bool)
    reception = Reception(0, 0.0, 0.0, usable) if received else None
    sent = PilotGrid(values.T, reception=reception, coherent=coherent)
    return Pilots(sent, values.astype(np.complex64), usable)


def assert_matches_a_dense_fit(fit, residuals, free, others=0, tolerance=0.15):
    """`residuals` takes the free parameters, and then some others."""
    first = np.append(TRUTH[free], np.zeros(others))
    best = least_squares(residuals, first, x_scale="jac", xtol=1e-12).x
    jacobian = numerical_jacobian(residuals, best, 1e-6)
    shown = [n for n in free if n <= WALK]
    covariance = np.linalg.inv(jacobian.T @ jacobian)[: len(shown), : len(shown)]
    stds, (rays, radios, *_) = np.sqrt(covariance.diagonal()), fit.model
    found = np.r_[np.c_[rays.shapes, fit.gains.real, fit.gains.imag].ravel(), radios.walk_rad]
    assert max(abs(found[shown] - best[: len(shown)]) / stds) < tolerance
    assert (
        abs((fit.covariance[np.ix_(shown, shown)] - covariance) / np.outer(stds, stds)).max() < 0.06
    )
    return np.sum(residuals(best) ** 2) / 2


def with_free(unknowns, free):
    parameters = TRUTH.copy()
    parameters[free] = unknowns[: len(free)]
    return parameters


@pytest.mark.parametrize("radio", [{}, {"shared_reference": False}, {"linewidth_hz": 20.0}])
def test_estimate_and_covariance_match_a_dense_fit(radio):
    config, rng = SMALL.updated(radio=radio), np.random.default_rng(0)
    panel, layout = Panel(config), config.layout
    band_ratio = layout.pilot_spacing_hz / layout.carrier_hz
    noise = Noise(rng.uniform(500, 2000, 20), rng.uniform(0.3, 1, 24))
    roots = np.sqrt(np.outer(*noise))
    values = grid(TRUTH, panel, band_ratio) + complex_normal(rng, 20, 24) / roots
    free = [0, 1, 5, 6, *range(7, 14), 14, 15, 19, 20] + [WALK] * ("shared_reference" in radio)
    free += [*RESPONSE] + [*PHASES] * ("linewidth_hz" in radio)
    step_rad = np.sqrt(2 * np.pi * 20.0 * layout.pilot_period_s)

    def residuals(unknowns):
        parameters = with_free(unknowns, free)
        misfit = (roots * (values - grid(parameters, panel, band_ratio))).ravel()
        steps = np.diff(parameters[PHASES], prepend=0) / step_rad
        return np.r_[2**0.5 * misfit.view(float), parameters[RESPONSE], steps]

    solver = Solver(config, [panel])
    fit = solver.fit(pilots(values, received=True), start(noise, solver))
    cost = assert_matches_a_dense_fit(fit, residuals, free)
    steps = np.diff(fit.model.radios.symbol_errors[0], prepend=0) / step_rad
    assert fit.converged
    assert fit.neg_log_likelihood + steps @ steps / 2 == pytest.approx(cost, abs=0.5)


def test_a_sweeps_own_phases_and_timings_match_a_dense_fit():
    config, rng = (
        SMALL.updated(ris={"switching": "frame", "patterns": 20}),
        np.random.default_rng(0),
    )
    panel, noise = Panel(config), Noise(np.full(20, 1e4), np.ones(24))
    still = TRUTH * ~np.isin(np.arange(74), [1, 8, 15])
    still[PHASES], still[TIMINGS] = rng.normal(0, 0.1, 20), rng.normal(0, 0.005, 20)
    values = grid(still, panel) + complex_normal(rng, 20, 24) / 100
    free = [0, 5, 6, 7, *range(9, 15), 19, 20, *RESPONSE, *PHASES, *TIMINGS]

    def residuals(unknowns):
        parameters = with_free(unknowns, free) * ~np.isin(np.arange(74), [1, 8, 15])
        misfit = 100 * (values - grid(parameters, panel)).ravel()
        priors = parameters[RESPONSE], parameters[PHASES] / 0.3, parameters[TIMINGS] * 12 / 0.3
        return np.r_[2**0.5 * misfit.view(float), *priors]

    solver = Solver(config, [panel])
    model = start(noise, solver, off=0.3)
    model.rays.shapes[:, 1] = 0
    fit = solver.fit(pilots(values, coherent=False), model)
    assert_matches_a_dense_fit(fit, residuals, free)


def test_both_fields_match_a_dense_fit():
    panel, rng, forms = Panel(SMALL), np.random.default_rng(0), DmcForms(SMALL)
    noise, solver = Noise(np.full(20, 1e3), np.ones(24)), Solver(SMALL, [panel])
    band_modes, symbol_modes = (
        orthonormal(root)[0][:n]
        for root, n in ((forms.band_root(3), 4), (forms.doppler_root(5), 2))
    )
    variances = np.outer([3, 1, 0.3, 0.1], [1, 0.2])
    uncoded = UncodedDmc(band_modes, symbol_modes, variances, 0.02, Diffuse())
    rotation = np.linalg.qr(complex_normal(rng, 20, 20))[0]
    weights = np.array([[0.02, 0.2], [0.1, 0.6]])
    coded = CodedDmc(
        band_modes[:2], rotation.astype(np.complex64), np.array([0, 8, 20]), weights, 1, Diffuse()
    )

    def field(amounts):
        return symbol_modes.T @ (amounts * np.sqrt(variances)).T @ band_modes

    def coded_field(amounts, shape):
        stds = np.sqrt(np.repeat(1 / weights - 1, [8, 12], axis=1) / 1e3)
        cells = rotation.conj().T @ (amounts * stds).T @ band_modes[:2]
        return cells * np.exp(1j * (K * shape[0] + G * shape[1]))

    values = grid(TRUTH, panel, field=field(complex_normal(rng, 4, 2)))
    values += (
        coded_field(complex_normal(rng, 2, 20), TRUTH[7:]) + complex_normal(rng, 20, 24) / 1e3**0.5
    )
    fit = solver.fit(
        pilots(values), start(noise, solver, off=0.2)._replace(uncoded=uncoded, coded=coded)
    )
    for _ in range(3):
        fit = solver.fit(pilots(values), fit.model)
    free = [0, 1, 5, 6, *range(7, 14), 14, 15, 19, 20, *RESPONSE]

    def residuals(unknowns):
        parameters, amounts = with_free(unknowns, free), unknowns[len(free) :].copy().view(complex)
        model = grid(parameters, panel, field=field(amounts[:8].reshape(4, 2)))
        model += coded_field(amounts[8:].reshape(2, 20), fit.rays.shapes[1])
        mean = field(amounts[:8].reshape(4, 2)).mean() / 0.02**0.5
        misfit = np.r_[1e3**0.5 * (values - model).ravel(), amounts, mean]
        return np.r_[2**0.5 * misfit.view(float), parameters[RESPONSE]]

    cost = assert_matches_a_dense_fit(fit, residuals, free, others=96)
    assert fit.neg_log_likelihood - fit.log_volume == pytest.approx(cost, abs=0.5)
    direct = np.exp(1j * (K * fit.rays.shapes[0, 0] + G * fit.rays.shapes[0, 1]))
    direct = direct * solver.response(fit.model.radios)
    modes = [field(unit.reshape(4, 2)) * direct for unit in np.eye(8)]
    modes += [coded_field(unit.reshape(2, 20), fit.rays.shapes[1]) for unit in np.eye(40)]
    root = np.reshape(modes, (48, -1)) * 1e3**0.5
    means = np.pad([field(unit.reshape(4, 2)).mean() for unit in np.eye(8)], (0, 40))
    prior = np.eye(48) + np.outer(means.conj(), means) / 0.02
    expected = np.linalg.slogdet(prior + root.conj() @ root.T)[1] - np.linalg.slogdet(prior)[1]
    assert fit.log_volume == pytest.approx(expected, abs=0.05)

    bands, symbols = complex_normal(rng, 3, 24), complex_normal(rng, 3, 20)
    columns = (symbols[:, :, None] * bands[:, None]).reshape(3, -1) * 1e3**0.5
    inverse = np.linalg.inv(np.eye(480) + root[8:].T @ root[8:].conj())
    gram, matches = whitened_products(fit, bands, symbols)
    np.testing.assert_allclose(gram, 2 * (columns.conj() @ inverse @ columns.T).real, atol=200)
    left = fit.unexplained(uncoded=False).ravel() * 1e3**0.5
    np.testing.assert_allclose(matches, 2 * (columns.conj() @ inverse @ left).real, atol=5)


def test_a_held_echo_keeps_its_shape_and_gets_its_gain():
    panel, noise = Panel(SMALL), Noise(np.full(20, 1e4), np.ones(24))
    solver = Solver(SMALL, [panel])
    model = start(noise, solver, off=0.5)
    model.rays.shapes[2] = TRUTH[14:19]
    values = grid(TRUTH, panel) + complex_normal(np.random.default_rng(0), 20, 24) / 100
    free = [0, 1, 5, 6, *range(7, 14), 19, 20, *RESPONSE]

    def residuals(unknowns):
        parameters = with_free(unknowns, free)
        misfit = 100 * (values - grid(parameters, panel)).ravel()
        return np.r_[2**0.5 * misfit.view(float), parameters[RESPONSE]]

    fit = solver.fit(pilots(values), model, held_echoes=[2])
    assert_matches_a_dense_fit(fit, residuals, free)
    np.testing.assert_array_equal(fit.rays.shapes[2], TRUTH[14:19])


def test_noise_is_measured_by_symbol_and_subcarrier():
    config, rng = ROOM.updated(waveform={"pilot_symbols": (8, 8)}), np.random.default_rng(0)
    stds = np.full((64, 160), 0.1)
    stds[5] *= 4
    stds[:, 40] *= 10
    given = pilots(1 + stds * complex_normal(rng, 64, 160))
    solver, noise = Solver(config, [Panel(config)]), first_noise(given)
    for _ in range(2):
        model = Model.bare(Rays.none(1).adding(np.zeros(5), -1), noise)
        noise, _ = measure_noise(given, solver.fit(given, model))
    np.testing.assert_allclose(np.outer(*noise) ** -0.5, stds, rtol=0.2)


@pytest.mark.parametrize("reach_rad", [0.4, np.pi], ids=["few Dopplers", "all, by FFT"])
def test_the_direction_table_scores_as_a_matched_filter(reach_rad):
    panel, rng = Panel(SMALL.updated(ris={"wavefront": "plane"})), np.random.default_rng(0)
    signature, weights = complex_normal(rng, 20), rng.uniform(1, 3, 20)
    dopplers = Dopplers(0.1, reach_rad)
    dopplers_rad = 0.1 + dopplers.steps(20) * np.pi / 20
    shapes, scores = DirectionTable(panel).search(signature, weights, dopplers)
    for shape, score in zip(shapes[::97], scores[::97], strict=True):
        models = (panel.weights() @ panel.steering(*shape[2:])[0]) * np.exp(1j * dopplers_rad * G).T
        explained = abs(models.conj() @ (weights * signature)) ** 2 / (abs(models) ** 2 @ weights)
        assert (score, shape[1]) == pytest.approx(
            (explained.max(), dopplers_rad[explained.argmax()]), rel=1e-3
        )


@pytest.mark.parametrize(
    "likely_rad", [0.7, -2.0, 0.7 + 4 * np.pi], ids=["right", "wrong", "alias"]
)
def test_a_pruned_search_keeps_every_good_direction_whatever_doppler_is_expected(likely_rad):
    panel, rng = Panel(ROADSIDE.updated(ris={"wavefront": "plane"})), np.random.default_rng(0)
    table, dopplers, symbols = DirectionTable(panel), Dopplers(0.0, np.pi), panel.num_patterns
    signature = table.conjugates[200].conj() * np.exp(0.7j * np.arange(symbols))
    signature = signature / abs(signature).max() + 0.05 * complex_normal(rng, symbols)
    weights = rng.uniform(1, 3, symbols)
    whole = table.search(signature, weights, dopplers)[1]
    pruned = table.search(signature, weights, dopplers, 0.6, likely_rad)[1]
    good = whole > 0.6 * whole.max()
    np.testing.assert_allclose(pruned[good], whole[good], rtol=1e-4)
    assert (pruned == 0).any() or likely_rad == -2.0
