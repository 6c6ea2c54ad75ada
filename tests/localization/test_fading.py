"""Paths whose power changes: blocked, shaken by an unresolved echo, or under more noise."""

from dataclasses import replace

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.fading import Fading
from sdr_jpve.localization.observations import Observations
from sdr_jpve.model.records import DIRECTION_Y
from tests.localization.test_smoother import ONE_PANEL, with_phases
from tests.localization.test_surveys import CIRCLE, TRACK, among_echoes

IMAGE = CIRCLE.updated(position_m=(2.6, 1.1, -1.0))


def frames(config, count, rng, scene=CIRCLE):
    measurements = among_echoes(config, count, rng, scene)
    return list(with_phases(measurements, config, rng or np.random.default_rng(0), scene))


def weaker(measurement, *losses_db):
    """By so much for each path, the direct one first."""
    pairs = zip(measurement.sights, losses_db, strict=True)
    return replace(measurement, sights=tuple(replace(s, snr_db=s.snr_db - db) for s, db in pairs))


@pytest.mark.parametrize("mode", ["window", "track"])
def test_a_path_that_scintillates_counts_for_less(mode):
    """The first panel's directions are off, and its power swings by 4 dB either way, or not."""
    config, seen = TRACK.updated(localizer={"mode": mode}), frames(TRACK, 60, None)
    for m in seen:
        m.values[DIRECTION_Y] += 0.006
    shaken = [weaker(m, 0.0, 4 * np.sin(0.9 * m.frame), 0.0) for m in seen]
    (*_, calm), (*_, wary) = (jpve.locate(config, each) for each in (seen, shaken))
    errors_m = [abs(fix.position_m - CIRCLE.position_at(fix.time_s))[2] for fix in (calm, wary)]
    assert errors_m[1] < 0.8 * errors_m[0]
    assert wary.position_std_m[2] > 1.05 * calm.position_std_m[2]


def test_an_echo_gives_no_fix_when_the_panel_is_blocked_after_the_direct_path():
    """Both have then lost their power, as they would if the noise had risen."""
    rng = np.random.default_rng(0)
    seen, echoed = frames(ONE_PANEL, 90, rng), frames(ONE_PANEL, 90, rng, IMAGE)
    direct_blocked = [weaker(m, 15.0, 0.0) for m in seen[30:35]]
    both_blocked = [weaker(m, 15.0, 12.0) for m in echoed[35:60]]
    fixes = list(jpve.locate(ONE_PANEL, seen[:30] + direct_blocked + both_blocked + seen[60:]))
    assert not any(fix.good for fix in fixes if 35 <= fix.frame < 60)
    assert fixes[-1].good


@pytest.mark.parametrize("mode", ["window", "track"])
def test_a_rise_of_the_noise_is_no_shadow(mode):
    config = TRACK.updated(localizer={"mode": mode})
    seen = frames(config, 60, np.random.default_rng(0))
    fixes = list(jpve.locate(config, seen[:30] + [weaker(m, 10.0, 10.0, 10.0) for m in seen[30:]]))
    assert all(fix.good and not fix.left_out for fix in fixes if fix.frame >= 30)


def test_a_lone_path_that_disagrees_is_not_blamed_on_the_clock():
    rng = np.random.default_rng(0)
    seen, echoed = frames(ONE_PANEL, 45, rng), frames(ONE_PANEL, 45, rng, IMAGE)
    alone = [weaker(m, 15.0, 0.0) for m in seen[30:35] + echoed[35:]]
    fixes = list(jpve.locate(ONE_PANEL, seen[:30] + alone))
    assert fixes[34].good
    assert not any(fix.good for fix in fixes[35:40])


def test_an_echo_is_not_taken_for_a_blocked_panel_that_the_fix_can_do_without():
    """The second panel is blocked for 4 s, and what is left of it is only 6.5 dB weaker."""
    rng, period_s = np.random.default_rng(0), TRACK.waveform.frame_period_s
    seen = frames(TRACK, 20 + round(4 / period_s), rng)
    fixes = list(jpve.locate(TRACK, seen[:20] + [weaker(m, 0.0, 0.0, 6.5) for m in seen[20:]]))
    assert all(fix.good and fix.left_out for fix in fixes if fix.frame >= 20)


def test_a_lasting_loss_of_power_is_accepted_when_no_other_path_can_make_the_fix():
    rng, period_s = np.random.default_rng(0), ONE_PANEL.waveform.frame_period_s
    seen = frames(ONE_PANEL, 20 + round(6 / period_s), rng)
    *_, last = jpve.locate(ONE_PANEL, seen[:20] + [weaker(m, 0.0, 6.5) for m in seen[20:]])
    assert last.good


def test_the_direct_paths_error_of_phase_is_shared_by_every_panel():
    assumed, seen = Assumptions.from_config(TRACK), frames(TRACK, 60, None)

    def correlation(*losses_db):
        fading, swing = Fading(assumed, needs_direct=False), np.array(losses_db)
        *_, last = (fading.applied(weaker(m, *swing * np.sin(0.9 * m.frame))) for m in seen)
        (first, both), (_, second) = Observations.of([last], assumed).noise[0, -2:, -2:]
        return both / np.sqrt(first * second)

    assert correlation(0.0, 4.0, 4.0) < 0.05
    assert 0.6 < correlation(4.0, 0.0, 0.0) < 1


def test_a_blocked_panel_does_not_come_back_because_the_other_paths_fade():
    seen = frames(TRACK, 40, np.random.default_rng(0))
    blocked = [weaker(m, 0.0, 0.0, 6.5) for m in seen[20:30]]
    all_faint = [weaker(m, 4.5, 4.5, 6.5) for m in seen[30:]]
    fixes = jpve.locate(TRACK, seen[:20] + blocked + all_faint)
    assert all(fix.good and fix.left_out for fix in fixes if fix.frame >= 20)
