"""A frame within which the receiver's gain steps is measured without the step, or refused."""

from functools import cache

import numpy as np
import pytest

from sdr_jpve import ChannelEstimator
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.estimation.test_estimator import chi_square
from tests.estimation.test_places import WALK
from tests.scenes import BACK_TO_BACK, samples_of, synchronize
from tests.sites import ROADSIDE, ROOM, WALLS

CLEAR = DEFAULT_SCENE.updated(frames=1, snr_db=25.0)
NOISY = CLEAR.updated(snr_db=10.0)
INDOORS = WALK.updated(room=WALLS)
_samples = cache(samples_of)


def measure_with_step(config, scene, step_db, symbol):
    """Every frame, with the gain changed from some way into the last one's pilots."""
    samples, layout = _samples(config, scene), config.layout
    last = synchronize(config, samples)[0][-1]
    first = last.reception.start_index + layout.pilot_starts[0] + symbol * layout.pilot_samples
    gains = np.where(np.arange(len(samples)) > first, 10 ** (step_db / 20), 1).astype(np.float32)
    return list(map(ChannelEstimator(config).measure, synchronize(config, samples * gains)[0]))


@pytest.mark.parametrize("symbol", [0.5, 2.5, 7.1, 9.5, 60.5])
@pytest.mark.parametrize(("scene", "step_db"), [(CLEAR, -3), (CLEAR, 1), (NOISY, -1), (NOISY, -10)])
def test_a_step_near_an_end_is_left_out(scene, step_db, symbol):
    (found,) = measure_with_step(ROADSIDE, scene, step_db, symbol)
    assert (found.status, found.echoes) == ("ok", ())
    assert chi_square(ROADSIDE, scene, found) < 23  # 1 in 1,000 by chance


@pytest.mark.parametrize(
    ("config", "scene", "step_db"),
    [
        (ROADSIDE, CLEAR, -0.5),
        (ROADSIDE, CLEAR, 3),
        (ROADSIDE, NOISY, -2),
        (BACK_TO_BACK, CLEAR.updated(frames=4), -1),
        (ROOM, INDOORS, -6),
    ],
)
def test_a_step_in_the_middle_is_refused(config, scene, step_db):
    *before, found = measure_with_step(config, scene, step_db, config.num_patterns / 2 + 0.5)
    assert found.status == "poor_fit"
    assert all(measurement.status == "ok" for measurement in before)


def test_many_steps_that_noise_hides_one_by_one_are_refused():
    samples = _samples(BACK_TO_BACK, CLEAR.updated(frames=3, snr_db=15.0))
    turned_down = np.arange(len(samples)) // 3000 % 2
    grids, _ = synchronize(BACK_TO_BACK, samples * 10 ** (-turned_down / 20))
    assert [ChannelEstimator(BACK_TO_BACK).measure(g).status for g in grids] == ["poor_fit"] * 3
