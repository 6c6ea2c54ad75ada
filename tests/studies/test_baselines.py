"""The baselines are as good as their descriptions allow."""

import numpy as np
import pytest

from sdr_jpve.model.config.site import Site
from sdr_jpve.model.physics.observation import observe
from sdr_jpve.studies import channel_trials as channel
from sdr_jpve.studies.baselines import mi_sc
from sdr_jpve.studies.baselines.search_based import REACH_M, search_position
from sdr_jpve.studies.batches import Batch
from sdr_jpve.studies.bounds import CHANNEL_QUANTITIES
from sdr_jpve.studies.experiment import Conditions, Experiment
from sdr_jpve.studies.paper import PAPER_CONFIG, PAPER_SCENE

CONDITIONS = Conditions(PAPER_CONFIG, PAPER_SCENE, -1.0)


@pytest.fixture(scope="module")
def over_bound():
    """Each method's RMSE over its bound, from 90 grids: good to about 8%."""
    tallies = Batch(channel.ChannelTrials, CONDITIONS, "", 0, range(30)).run()
    assert {tally.answered for tally in tallies.values()} == {30}
    return {
        method: {name: tallies[method].rmse(name) / bound for name, bound in bounds.items()}
        for method, bounds in channel.ChannelTrials.bounds(CONDITIONS).items()
    }


@pytest.mark.parametrize(
    "method", [channel.TENSOR_REFINED, channel.SEARCH_REFINED, channel.MI_SC_REFINED]
)
def test_refined_methods_are_on_their_bounds(over_bound, method):
    assert list(over_bound[method].values()) == pytest.approx([1.0] * 7, abs=0.3)


def test_mode_wise_loses_only_on_the_rates_that_it_averages(over_bound):
    for name in CHANNEL_QUANTITIES:
        # Mode 3 sees an eighth of the Doppler phase, and has half the weight.
        low, high = (3.0, 6.0) if "rate" in name else (0.8, 1.8)
        assert low < over_bound[channel.MODE_WISE][name] < high


def test_paired_pilots_cancel_the_panel():
    weights = mi_sc.paired_schedule(PAPER_CONFIG).weights[1:65]
    assert abs(weights[::2] + weights[1::2]).max() < 1e-9
    assert abs(weights[::2].mean()) < 0.05


def test_the_thinned_search_finds_what_the_exhaustive_one_does(monkeypatch):
    weak = Conditions(PAPER_CONFIG, PAPER_SCENE.updated(snr_db=-18.0), -1.0)
    experiment = Experiment(weak, mi_sc.paired_schedule(PAPER_CONFIG))
    rng, estimate = np.random.default_rng(0), mi_sc.SuccessiveCancellation(PAPER_CONFIG)
    grids = [grid.values for _ in range(4) for grid in experiment.draw(rng)[0]]
    thinned = [estimate(values, False) for values in grids]
    monkeypatch.setattr(mi_sc, "_NEAR_BEST", 0.0)
    np.testing.assert_array_equal(thinned, [estimate(values, False) for values in grids])


@pytest.mark.parametrize("points", [1000, 5000, 10000])
def test_the_distance_search_is_right_to_half_a_step(points):
    site, state = Site.from_config(PAPER_CONFIG), PAPER_SCENE.state(0.0)
    found_m = search_position(observe(state, site.anchors, -1.0)[0], site, points)
    assert np.linalg.norm(found_m - state[:3]) < REACH_M / points / 2
