"""What the tracker's linear model leaves out."""

import numpy as np
import pytest

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.tracking.imm import Bank
from sdr_jpve.localization.tracking.second_order import second_order
from sdr_jpve.model.records import DIRECT_RATE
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
