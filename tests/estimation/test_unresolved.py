"""Echoes too near a line of sight to be told from it."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import sdr_jpve as jpve
from sdr_jpve.estimation.multipath.unresolved_table import tabulate
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.model.physics.panel import Panel
from tests.estimation.test_estimator import errors
from tests.scenes import measure
from tests.sites import ROADSIDE

STREET = ROADSIDE.updated(
    base_station={"position_m": (12.0, 18.0, 7.0)},
    ris={
        "position_m": (0.0, 0.05, 6.0),
        "normal": (0.0, 1.0, 0.0),
        "x_axis": (-1.0, 0.0, 0.0),
        "spacing_m": (0.0053, 0.0053),
        "codebook": "random",
    },
)
GROUND = {"point_m": (0, 0, 0), "normal": (0, 0, 1), "material": "concrete"}


def test_the_table_has_the_shifts_and_terms_of_two_rays_fitted_as_one():
    panel = Panel(STREET)
    table = tabulate(
        panel, Solver(STREET, [panel]).reach(0), -STREET.layout.range_wrap_m / 2 / np.pi
    )
    k, (x, y) = np.arange(-99.5, 100, 8)[:, None], panel.elements_rad.T

    def ray(delay, cosine_x, cosine_y):
        return np.exp(1j * (delay * k + cosine_x * x + cosine_y * y)).ravel()

    places = table.places[..., [0, 2, 3]]
    offsets = places[:, 1] - places[:, 0]
    phases_rad = np.linalg.norm(offsets * [k.std(), x.std(), y.std()], axis=1)
    for n in np.flatnonzero((phases_rad < 0.25) & (abs(offsets[:, 1]) > 0.008))[:6]:
        share = (-places[n, 0, 1] - 1j * table.terms[1, n]) / offsets[n, 1]
        pair = (1 - share) * ray(*places[n, 0]) + share * ray(*places[n, 1])

        def left(shape, pair=pair):
            one = ray(*shape)
            return pair - one * np.vdot(one, pair) / len(one)

        fitted = least_squares(lambda shape: left(shape).view(float), np.zeros(3), x_scale=1e-3).x
        assert abs(fitted[1]) < 0.06 * abs(offsets[n, 1])
        assert table.squares[2, n] == pytest.approx(places[n, 0, 1] ** 2)
        basis = np.broadcast_arrays(k, x, y, k * x, k * y, x * x, x * y, y * y, k * k, 1 + 0 * k)
        found = np.linalg.lstsq(np.reshape(basis, (10, -1)).T, left(fitted), rcond=None)[0]
        assert found[1].real == pytest.approx(table.terms[1, n], abs=0.06 * abs(offsets[n, 1]))
        assert found[5] == pytest.approx(complex(*table.terms[[5, 10], n]), rel=0.2)


def test_a_base_station_beside_a_wall_claims_the_error_that_its_image_makes():
    def direction_errors(surfaces):
        scene = jpve.Scene(
            position_m=(-3.0, 9.0, 1.6),
            velocity_mps=(0.0, 0.0, 0.0),
            surfaces=surfaces,
            snr_db=15.0,
            ris_gain_db=55.0,
            frames=1,
        )
        (found,) = measure(STREET, scene)
        return errors(STREET, scene, found)[4], found.covariance[4, 4] ** 0.5

    # A twelfth of a wavelength apart, so that the image comes at every phase.
    walls_m = 18.35 + STREET.layout.wavelength_m / 12 * np.arange(8)
    walls = [GROUND | {"point_m": (0, y_m, 0), "normal": (0, -1, 0)} for y_m in walls_m]
    made, claimed = np.transpose([direction_errors([GROUND, wall]) for wall in walls])
    _, in_the_open = direction_errors([GROUND])
    assert max(abs(made)) > 5 * in_the_open
    assert max(abs(made / claimed)) < 3
    assert np.median(claimed) < 3 * np.sqrt(np.mean(made**2))
