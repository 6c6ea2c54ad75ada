"""What a linear model leaves out."""

import numpy as np
import pytest

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.fixes import make_fix
from sdr_jpve.localization.integrity import ResidualTest
from sdr_jpve.localization.tracking.imm import Bank
from sdr_jpve.localization.tracking.second_order import second_order
from sdr_jpve.model.records import DIRECT_RATE, Measurement, Status
from tests.sites import ROOM


def test_the_direct_rate_scatters_about_its_linear_model_by_as_much():
    rng, assumed = np.random.default_rng(0), Assumptions.from_config(ROOM)
    mean, root = np.pad([3.0, 0.5, 1.0], (0, 6)), 0.02 * rng.standard_normal((9, 9))
    bank = Bank(mean[:, None].copy(), (root @ root.T)[..., None].copy(), np.ones(1))
    values, jacobian = assumed.observe(mean)
    errors = rng.standard_normal((20_000, 9)) @ root.T
    left = [assumed.observe(mean + error)[0] - values - jacobian @ error for error in errors]
    variance = second_order(bank, mean, assumed.geometry.anchors)[1]
    assert variance == pytest.approx(np.var(left, axis=0)[DIRECT_RATE], rel=0.08)


def test_a_fix_allows_for_a_distance_that_is_known_through_its_inverse():
    """The terminal is on the panel's normal, and each direction cosine is off by 0.01."""
    rng, assumed = np.random.default_rng(0), Assumptions.from_config(ROOM)
    axes, panel_m, stds = assumed.site.axes, assumed.site.panel_m, np.array([0.01, 0.01, 0.12])
    errors = rng.standard_normal((400_000, 3)) * stds
    truths_m = 3.0 * (errors * [1, 1, 0] + [0, 0, 1]) / (1 + errors[:, 2:])
    actual = np.mean((truths_m - [0, 0, 3.0]) ** 2, axis=0)

    covariance = np.eye(9)
    covariance[:3, :3] = axes.T * (3.0 * stds) ** 2 @ axes
    belief = Belief(np.pad(panel_m + 3.0 * axes[2], (0, 6)), covariance)
    measurement = Measurement(Status.OK, 0, 0.0, np.zeros(8), np.eye(8))
    fix = make_fix(Status.OK, measurement, belief, ResidualTest(), "", assumed)
    reported = (axes @ fix.covariance[:3, :3] @ axes.T).diagonal()
    np.testing.assert_allclose(reported, actual, rtol=0.025)
