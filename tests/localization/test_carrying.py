"""A track's doubt, as the estimate moves."""

from dataclasses import replace

import numpy as np
import pytest

from sdr_jpve import Scene, locate
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.bank import Bank, reshape_doubt
from sdr_jpve.localization.carrying import carrying_matrix
from sdr_jpve.localization.errors import FAST_SHARE, SLOW_SHARE
from sdr_jpve.model.numerics.jit import kernel
from tests.scenes import made_up, normalized_errors, numerical_jacobian
from tests.sites import ROOM

ASSUMPTIONS = Assumptions.from_config(ROOM)
SITE = ASSUMPTIONS.site
BEFORE = np.array([3.0, -0.5, 1.0, 0.4, -0.8, 0.1, 5.0, 2.0, 0.0])


def test_a_state_that_stays_keeps_its_doubt():
    matrix = carrying_matrix(BEFORE, BEFORE, ASSUMPTIONS.anchors, -1.0)
    np.testing.assert_allclose(matrix, np.eye(8), atol=1e-8)


@pytest.mark.parametrize("drift_sign", [-1.0, 1.0])
def test_an_error_of_scale_looks_the_same_from_the_new_state(drift_sign):
    assumptions = replace(ASSUMPTIONS, drift_sign=drift_sign)

    def seen(state):
        """The depth, the panel's pseudorange and the direction, and then their rates."""

        def later(time_s):
            moved = state + np.r_[state[3:6] * time_s, np.zeros(6)]
            direct_m, panel_m, _, _, x, y, curvature, _ = assumptions.observe(moved)[0]
            return np.array([panel_m - direct_m - SITE.baseline_m**2 / 4 * curvature, x, y])

        panel = assumptions.observe(state)[0][[1, 3]]
        return np.r_[later(0.0), (later(1e-4) - later(-1e-4)) / 2e-4, panel]

    after = BEFORE + np.array([-0.9, 0.2, 0.1, 0.3, 0.2, 0.0, 0.7, -0.2, 0.0])
    error = 0.01 * np.r_[BEFORE[:3] - SITE.panel_m, BEFORE[3:6], 1.0, 2.0]
    carried = carrying_matrix(BEFORE, after, ASSUMPTIONS.anchors, drift_sign) @ error
    old, new = (numerical_jacobian(seen, state, 1e-4)[:, :8] for state in (BEFORE, after))
    np.testing.assert_allclose(new @ carried, old @ error, atol=1e-7)
    assert abs(new @ error - old @ error).max() > 1e-3


def test_reshaping_is_a_product_of_matrices():
    rng = np.random.default_rng(0)
    roots, matrix = (
        rng.normal(size=(3, 6, 6)),
        rng.normal(size=(4, 4)) * rng.integers(2, size=(4, 4)),
    )
    covariances, whole = roots @ roots.transpose(0, 2, 1), np.eye(6)
    whole[:4, :4] = matrix
    bank = Bank(np.zeros((6, 3)), covariances.T.copy(), np.ones(3) / 3)
    kernel(lambda bank, matrix: reshape_doubt(bank, matrix))(bank, matrix)
    np.testing.assert_allclose(bank.covariances.T, whole @ covariances @ whole.T, atol=1e-12)


def test_one_panel_among_echoes_does_not_lock_onto_a_distance():
    config = ROOM.updated(
        waveform={"frame_period_s": 0.04}, localizer={"mode": "track", "interval_s": 0.2}
    )
    spreads = np.array([0.8, 0.3, 0.04, 0.2, 5e-3, 5e-3, 0.06, 1.0])
    scene = Scene(position_m=(3.6, -0.9, 1.0), velocity_mps=(0.2, 0.5, 0.0), turn_radps=1.0)
    rng, ratios = np.random.default_rng(0), []
    for _ in range(30):
        steady, measurements = rng.normal(0, spreads * SLOW_SHARE**0.5), []
        for frame in range(80):
            exact = made_up(config, scene.state(0.04 * frame), frame, spreads=spreads)
            # Until the track has started, it cannot tell that the terminal moves.
            fresh_share = 1 - SLOW_SHARE - FAST_SHARE * (frame < 10)
            values = exact.values + steady + rng.normal(0, spreads * fresh_share**0.5)
            measurements.append(replace(exact, values=values, lasting=exact.covariance))
        ratios += [normalized_errors(f, scene)[0] for f in locate(config, measurements) if f.good]
    assert len(ratios) > 350
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 1.5
    assert max(ratios) < 5
