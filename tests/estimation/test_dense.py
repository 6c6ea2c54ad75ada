"""The fields' levels and the search for echoes, against dense algebra."""

import numpy as np
import pytest

from sdr_jpve.estimation.initializers.steering import CosineSquare
from sdr_jpve.estimation.multipath.dense_levels import RestrictedLikelihood, coded_level
from sdr_jpve.estimation.multipath.dense_modes import orthonormal
from sdr_jpve.model.physics.panel import Panel
from tests.sites import ROOM


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_modes_rebuild_the_covariance_of_a_root_with_spare_rows():
    rng = np.random.default_rng(0)
    root = noise(rng, 7, 3) @ noise(rng, 3, 20)
    modes, powers = orthonormal(root)
    assert len(powers) == 3
    assert list(powers) == sorted(powers, reverse=True)
    np.testing.assert_allclose(modes @ modes.conj().T, np.eye(3), atol=1e-10)
    np.testing.assert_allclose((modes.T * powers) @ modes.conj(), root.T @ root.conj(), atol=1e-9)


def test_a_coded_level_is_the_likeliest_of_all_that_are_offered():
    rng, edges = np.random.default_rng(0), np.array([0, 50, 200])
    by_band, by_symbol = np.array([9.0, 2.0, 0.1]), np.array([[3.0, 0.3], [1.0, 1.0]])
    shapes = by_band[:, None] * np.repeat(by_symbol, np.diff(edges), 1)[:, None]
    cells = (noise(rng, 3, 200) * np.sqrt(1 + 4 * shapes[0])).astype(np.complex64)
    ratios = np.logspace(-3, 3, 41)
    variances = 1 + ratios[:, None, None, None] * shapes
    gains = (abs(cells) ** 2 * (1 - 1 / variances) - np.log(variances)).sum((2, 3))
    found = coded_level(cells, edges, np.diff(edges), by_band, by_symbol, ratios)
    assert found.gain == pytest.approx(gains.max(), rel=1e-5)
    assert (found.ratio, found.variant) == (ratios[gains[:, 0].argmax()], 0)
    assert found.ratio == pytest.approx(4, rel=0.3)


def test_the_restricted_likelihood_is_its_equation():
    rng, power = np.random.default_rng(0), 30.0
    (in_band, by_band), (in_time, by_symbol) = (orthonormal(noise(rng, 3, n)) for n in (9, 7))
    bands, turns = noise(rng, 4, 9), noise(rng, 4, 7)
    grid = (
        noise(rng, 7, 9) + 9 * in_time.T @ noise(rng, 3, 3) @ in_band + np.outer(turns[0], bands[0])
    )
    columns = (turns[:, :, None] * bands[:, None]).reshape(4, -1).T
    form = np.kron((in_time.T * by_symbol) @ in_time.conj(), (in_band.T * by_band) @ in_band.conj())

    def cost(ratio):
        covariance = np.eye(63) + ratio * power * form
        both = np.column_stack([columns, grid.ravel()])
        products = (both.conj().T @ np.linalg.solve(covariance, both)).real
        gram, matches = products[:-1, :-1], products[:-1, -1]
        volume = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1] / 2
        return products[-1, -1] - matches @ np.linalg.solve(gram, matches) + volume

    ratios = 10 ** (np.arange(-90, 4, 1.5) / 10)
    gains = cost(0) - np.array(list(map(cost, ratios)))
    found = RestrictedLikelihood(grid @ bands.conj().T, bands, turns).best(
        (in_band, by_band, grid @ in_band.conj().T), (in_time, by_symbol), power
    )
    assert found.gain == pytest.approx(gains.max(), rel=1e-9)
    assert found.ratio == pytest.approx(np.average(ratios, weights=np.exp(gains - gains.max())))


def test_steering_axis_by_axis_gives_the_panels_response():
    panel = Panel(ROOM)
    square = CosineSquare(panel, 1.5, beyond=True)
    exact = [
        [panel.weights() @ panel.steering(x, y, 0.0)[0] for y in square.cosines_y]
        for x in square.cosines_x
    ]
    lines = square.lines(0.0)
    np.testing.assert_allclose(lines.steer(square.codes), exact, atol=1e-3)
    np.testing.assert_allclose(lines.energies(square.codes), (np.abs(exact) ** 2).sum(-1), 1e-4)
