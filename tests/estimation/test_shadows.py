"""Lines of sight that people weaken or block."""

import numpy as np

from sdr_jpve.simulation.scene import Scene
from tests.estimation.test_estimator import errors
from tests.scenes import fixes_of, measure
from tests.sites import ROOM
from tools.random_places import random_lived_in_room

STILL = Scene(position_m=(3.0, 0.5, 1.0), velocity_mps=(0, 0, 0), ris_gain_db=5, snr_db=25)
EVERY_40_MS = ROOM.updated(waveform={"frame_period_s": 0.04})


def test_a_path_is_found_again_as_soon_as_a_short_shadow_has_passed():
    scene = STILL.updated(frames=8, blocked_ris=(2, 3, 4))
    statuses = [m.status for m in measure(EVERY_40_MS, scene)]
    assert statuses == ["ok"] * 2 + ["no_panel_path"] * 3 + ["ok"] * 3


def test_a_good_frame_makes_up_for_a_fix_that_fell_due_in_a_shadow():
    config = EVERY_40_MS.updated(localizer={"mode": "track", "interval_s": 0.4})
    due = [fix.frame for fix in fixes_of(config, STILL.updated(frames=24)) if fix.good][-1]
    *_, coasting, next_ = fixes_of(config, STILL.updated(frames=due + 3, blocked_ris=(due,)))
    assert (coasting.status, coasting.frame) == ("coasting", due)
    assert (next_.status, next_.frame) == ("ok", due + 1)


def test_directions_among_people_are_as_good_as_reported():
    ratios = []
    for seed in range(8):
        case = random_lived_in_room(np.random.default_rng([7, seed]), panels=2)
        for m in measure(case.config, case.scene.updated(frames=2)):
            entries = [n for n in (4, 5, 10, 11) if m.status == "ok" and m.measured[n]]
            stds = np.sqrt(m.covariance.diagonal()[entries])
            ratios += list(errors(case.config, case.scene, m)[entries] / stds)
    assert len(ratios) > 50
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.5
