import numpy as np
import pytest
from scipy.linalg import expm

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.linear import (
    factor_in_place,
    invert_tail,
    solve_factored,
    times_transposed,
)
from sdr_jpve.model.numerics.products import less_products, project, row_energies
from sdr_jpve.model.numerics.vectors import fill_phasors, interference_weights, unit_phasor
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.physics.observation import (
    PAPER_DRIFT_SIGN,
    PHYSICAL_DRIFT_SIGN,
    observe,
)
from tests.scenes import numerical_jacobian
from tools.random_sites import random_case


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0].copy()


@pytest.mark.parametrize("size", [1, 2, 7, 200, 4099])
def test_phasors(size):
    out = np.empty(size, np.complex64)
    fill_phasors(out, 1000.3, -2.7)
    np.testing.assert_allclose(out, np.exp(1j * (1000.3 - 2.7 * np.arange(size))), atol=1e-6)


@pytest.mark.parametrize(("count", "few"), [(1, 1), (5, 4), (8, 7), (21, 3)])
def test_products_with_a_few_vectors(count, few):
    rng = np.random.default_rng(0)
    rows, vectors, amounts = noise(rng, count, 37), noise(rng, few, 37), noise(rng, count, few)
    np.testing.assert_allclose(project(rows, vectors), vectors.conj() @ rows.T, atol=1e-4)
    weights = rng.uniform(size=37)
    np.testing.assert_allclose(row_energies(rows, weights), abs(rows) ** 2 @ weights, rtol=1e-5)
    expected = rows - amounts @ vectors
    np.testing.assert_allclose(less_products(rows, amounts, vectors), expected, atol=1e-4)


def test_only_an_interferer_loses_weight():
    rows = noise(np.random.default_rng(0), 64, 100)
    rows[:, 17] *= 100
    weights = interference_weights(rows)
    assert weights[17] == pytest.approx(1e-4, rel=0.5)
    assert (np.delete(weights, 17) == 1).all()


@pytest.mark.parametrize("size", [3, 6, 8, 23])
def test_small_matrices_in_any_units(size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size + 3)) * np.logspace(-6, 6, size)[:, None]
    sides = rng.normal(size=(2, size))
    matrix = times_transposed(root, root)
    np.testing.assert_allclose(matrix, root @ root.T)
    expected, inverse = np.linalg.solve(matrix, sides[0]), np.linalg.inv(matrix)
    assert factor_in_place(matrix)
    solve_factored(matrix, sides[0])
    np.testing.assert_allclose(sides[0], expected, rtol=1e-7)
    np.testing.assert_allclose(invert_tail(matrix, 2), inverse[2:, 2:], rtol=1e-7)
    assert not factor_in_place(np.ones((size, size)))


def test_a_unit_phasor_is_the_exponential():
    angles_rad = np.linspace(-700, 700, 1001)
    np.testing.assert_allclose(
        list(map(unit_phasor, angles_rad)), np.exp(1j * angles_rad), atol=1e-11
    )


@pytest.mark.parametrize("sign", [PHYSICAL_DRIFT_SIGN, PAPER_DRIFT_SIGN])
@pytest.mark.parametrize("seed", range(4))
def test_observation_derivatives(seed, sign):
    case = random_case(np.random.default_rng(seed))
    anchors, state = Site.from_config(case.config).anchors, case.scene.state(0.0)
    expected = numerical_jacobian(lambda s: observe(s, anchors, sign)[0], state, 1e-3)
    np.testing.assert_allclose(observe(state, anchors, sign)[1], expected, atol=1e-6)


def test_a_rate_is_how_fast_its_pseudorange_shrinks():
    case = random_case(np.random.default_rng(0))
    anchors, state = Site.from_config(case.config).anchors, case.scene.state(0.0)

    def later(elapsed_s):
        return observe(transition(elapsed_s[0]) @ state, anchors, PHYSICAL_DRIFT_SIGN)[0]

    growth, now = numerical_jacobian(later, np.zeros(1), 1e-4)[:, 0], later([0.0])
    np.testing.assert_allclose([-now[2], -now[3], now[7]], growth[[0, 1, 0]], atol=1e-4)
    np.testing.assert_allclose(
        transition(0.3), expm(0.3 * (transition(1.0) - np.eye(9))), atol=1e-12
    )
