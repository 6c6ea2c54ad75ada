"""A track's error, as the estimate moves."""

from dataclasses import replace

import numpy as np
import pytest

from sdr_jpve import Scene, locate
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.measurement_model import UNCORRELATED, linearize
from sdr_jpve.localization.tracking.inverse_distance import transport
from sdr_jpve.model.fitted_errors import TRACK_ERRORS
from sdr_jpve.model.records import DRIFT
from tests.scenes import made_up, normalized_errors, numerical_jacobian, taped
from tests.sites import ROOM, ROOM_OF_TWO

BEFORE = np.array([3.0, -0.5, 1.0, 0.4, -0.8, 0.1, 5.0, 2.0, 0.0])
MOVE = np.array([-0.9, 0.2, 0.1, 0.3, 0.2, 0.0, 0.7, -0.2, 0.0])


def whole(state, assumptions):
    return np.pad(state, (0, assumptions.site_entries.stop - len(state)))


def transported(error, before, after, assumptions):
    matrix = transport(before, after, np.ones(len(assumptions.sites), bool), assumptions.geometry)
    return np.r_[matrix @ error, error[len(matrix) :]]


@pytest.mark.parametrize("drift_sign", [-1.0, 1.0])
def test_an_error_looks_the_same_from_the_new_state(drift_sign):
    assumptions = Assumptions.from_config(ROOM, drift_sign)

    def seen(state):
        """The depth, the panel's pseudorange and the direction, and then their rates."""

        def later(time_s):
            moved = state[:9] + np.r_[state[3:6] * time_s, np.zeros(6)]
            direct_m, panel_m, _, _, x, y, curvature, _ = assumptions.observe(moved)[0]
            depth_m = panel_m - direct_m - assumptions.site.baseline_m**2 * curvature
            return np.array([depth_m, x, y])

        panel = assumptions.observe(state[:9].copy())[0][[1, 3]]
        return np.r_[later(0.0), (later(1e-3) - later(-1e-3)) / 2e-3, panel]

    before, after = whole(BEFORE, assumptions), whole(BEFORE + MOVE, assumptions)
    error = np.random.default_rng(0).normal(0, 0.01, len(before))
    old, new = (numerical_jacobian(seen, state, 1e-4) for state in (before, after))
    carried = transported(error, before, after, assumptions)
    np.testing.assert_allclose(new @ carried, old @ error, atol=1e-5)
    assert abs(new @ error - old @ error).max() > 5e-4
    np.testing.assert_allclose(transported(error, before, before, assumptions), error, atol=1e-9)


def test_with_a_rough_survey_it_keeps_the_directions_of_both_panels():
    assumptions = Assumptions.from_config(taped(ROOM_OF_TWO))
    before, after = whole(BEFORE, assumptions), whole(BEFORE + MOVE / 5, assumptions)
    error = np.random.default_rng(0).normal(0, 1.0, len(before))
    error[:9] *= 0.2
    old, new = (
        linearize(state, UNCORRELATED, assumptions.geometry)[1][[4, 5, 10, 11]]
        for state in (before, after)
    )
    missed = new @ transported(error, before, after, assumptions) - old @ error
    assert abs(missed).max() < 0.05 * abs(new @ error - old @ error).max()


def test_two_panels_leave_the_drifts_error_alone():
    assumptions = Assumptions.from_config(ROOM_OF_TWO)
    before, after = whole(BEFORE, assumptions), whole(BEFORE + MOVE, assumptions)
    error = np.random.default_rng(0).normal(0, 0.1, len(before))
    assert transported(error, before, after, assumptions)[DRIFT] == error[DRIFT]


def test_one_panel_among_echoes_does_not_lock_onto_a_distance():
    config = ROOM.updated(
        waveform={"frame_period_s": 0.04}, localizer={"mode": "track", "interval_s": 0.2}
    )
    spreads = np.array([0.8, 0.3, 0.04, 0.2, 5e-3, 5e-3, 0.06, 1.0])
    scene = Scene(position_m=(3.6, -0.9, 1.0), velocity_mps=(0.2, 0.5, 0.0), turn_radps=1.0)
    rng, ratios = np.random.default_rng(0), []
    usual_stds = spreads * TRACK_ERRORS.usual_share**0.5
    fresh_stds, fast_stds, slow_stds = usual_stds * TRACK_ERRORS.amplitudes(1)
    kept = np.exp(-0.04 * 0.54 / (TRACK_ERRORS.fast_wavelengths * config.layout.wavelength_m))
    for _ in range(30):
        steady, fast, measurements = rng.normal(0, slow_stds), rng.normal(0, fast_stds), []
        for frame in range(80):
            exact = made_up(config, scene.state(0.04 * frame), frame, spreads=spreads)
            fast = kept * fast + np.sqrt(1 - kept**2) * rng.normal(0, fast_stds)
            values = exact.values + steady + fast + rng.normal(0, fresh_stds)
            measurements.append(replace(exact, values=values, lasting=exact.covariance))
        ratios += [normalized_errors(f, scene)[0] for f in locate(config, measurements) if f.good]
    assert len(ratios) > 350
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 1.5
    assert max(ratios) < 5
