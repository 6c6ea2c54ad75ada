"""The campaign's routes, its store of measurements, and its limits."""

import numpy as np
import pytest

from sdr_jpve import Fix, Status
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tools import corpus
from tools.corpus import ROUTE, ROWS, CaseKey, make_case, measured
from tools.integrity import failures
from tools.random_routes import conditions
from tools.scoring import Tally, score_fixes


@pytest.mark.parametrize("row", ROWS[ROUTE])
def test_twelve_routes_mix_every_condition_and_stay_in_their_rooms(row):
    cases = [make_case(CaseKey(ROUTE, row, 0, number)) for number in range(12)]
    assert len({tuple(conditions(case)[:3]) for case in cases}) == 12
    for case in cases:
        times_s = case.config.waveform.frame_period_s * np.arange(case.scene.frames)
        assert times_s[-1] >= 15
        assert case.scene.encloses(case.scene.position_at(times_s)).all()
        assert case.scene.tape_m == case.config.panels[-1].position_std_m


def test_kept_measurements_are_the_same_and_are_not_made_again(tmp_path, monkeypatch):
    key = CaseKey("free space", "warming", 0, 0)
    case, fresh = measured(key)
    measured(key, tmp_path)
    monkeypatch.delattr(corpus, "SimulatedSource")
    same_case, kept = measured(key, tmp_path)
    assert (same_case, len(kept)) == (case, case.scene.frames)
    np.testing.assert_array_equal([m.values for m in kept], [m.values for m in fresh])


def made_up(sites, reported_std):
    """Sites with 20 fixes each, whose errors have a standard deviation of 1."""
    rng, total, truth = np.random.default_rng(0), Tally(), DEFAULT_SCENE.state(0.0)[:6]
    covariance = reported_std**2 * np.eye(8)
    for site in range(sites):
        states = truth + rng.standard_normal((20, 6))
        fixes = [Fix(Status.OK, 0, 0.0, s[:3], s[3:], covariance=covariance) for s in states]
        total.add(score_fixes(fixes, DEFAULT_SCENE, site))
    return total


@pytest.mark.parametrize(
    ("reported_std", "whole", "short"),
    [(1.0, "", ""), (0.8, "coverage", ""), (0.25, "mislead", "mislead"), (3.0, "times", "times")],
)
def test_the_gate_fails_what_its_sample_can_show(reported_std, whole, short):
    for sites, complaint in (40, whole), (6, short):
        total = made_up(sites, reported_std)
        missed = " ".join(failures({"room": total}, total, short=sites == 6))
        assert complaint in missed if complaint else not missed
