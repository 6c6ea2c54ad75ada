"""Telling an echo in the place of a blocked path from a line of sight that fades."""

from dataclasses import replace

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.blockage import BlockageMonitor
from sdr_jpve.model.records import DIRECT_RANGE, DIRECT_RATE
from tests.localization.test_fading import frames, weaker
from tests.localization.test_smoother import ONE_PANEL
from tests.localization.test_surveys import CIRCLE, TRACK
from tests.scenes import normalized_errors


def shifted(measurement, entries, by):
    values = measurement.values.copy()
    values[entries] += by
    return replace(measurement, values=values)


def fading(config, count, rng):
    """The direct path's power swings by 3 dB, as in a room."""
    calm = [0.0] * len(config.panels)
    return [weaker(m, rng.normal(0, 3), *calm) for m in frames(config, count, rng)]


def blocked(config, measurements, path=0):
    """(F,) the verdicts on one path."""
    monitor = BlockageMonitor(Assumptions.from_config(config))
    return np.array(
        [path in monitor.follow(m) and monitor.paths[path].blocked for m in measurements]
    )


@pytest.mark.parametrize("config", [ONE_PANEL, TRACK], ids=["one panel", "two panels"])
def test_a_path_that_is_a_little_weaker_is_an_echo_only_if_it_is_late(config):
    rng, calm = np.random.default_rng(0), [0.0] * len(config.panels)
    runs = [fading(config, 120, rng) for _ in range(12)]

    def verdicts(seen, late_m):
        spell = [shifted(weaker(m, 4.0, *calm), DIRECT_RANGE, late_m) for m in seen[60:85]]
        return blocked(config, seen[:60] + spell + seen[85:])

    echoed, faded = (np.array([verdicts(seen, late_m) for seen in runs]) for late_m in (2.5, -0.5))
    assert echoed[:, 63:85].mean() > 0.9
    assert echoed[:, :60].mean() < 0.05
    assert echoed[:, 95:].mean() < 0.1
    assert faded[:, 60:85].mean() < 0.2


@pytest.mark.parametrize("keys", [{}, {"batch": True}], ids=["track", "batch"])
def test_an_echo_that_is_nearly_as_strong_does_not_move_the_track(keys):
    """Its rate is off too, which with one panel would pass for a motion along the ray."""
    seen = fading(ONE_PANEL, 150, np.random.default_rng(0))
    for n in range(60, 85):
        seen[n] = shifted(weaker(seen[n], 4.0, 0.0), [DIRECT_RANGE, DIRECT_RATE], (2.5, -0.3))
    good = [fix for fix in jpve.locate(ONE_PANEL, seen, **keys) if fix.good]
    assert len(good) > 120
    assert max(normalized_errors(fix, CIRCLE)[0] for fix in good) < 3


def test_neither_fast_motion_nor_a_jump_of_the_clock_is_a_delay():
    """The direct path grows by 0.8 m a frame more than the panel's."""
    rng, ranges = np.random.default_rng(0), Assumptions.from_config(ONE_PANEL).range_entries
    seen = [
        shifted(m, [DIRECT_RANGE, DIRECT_RATE], (20 * m.time_s, -20))
        for m in fading(ONE_PANEL, 100, rng)
    ]
    seen[50:] = [shifted(m, ranges, 30.0) for m in seen[50:]]
    assert blocked(ONE_PANEL, seen).mean() < 0.1


def test_a_path_that_gains_power_is_not_blocked():
    seen = frames(ONE_PANEL, 60, np.random.default_rng(0))
    seen[30:] = [weaker(m, 0.0, -12.0) for m in seen[30:]]
    assert not blocked(ONE_PANEL, seen, path=1).any()


@pytest.mark.parametrize("period_s", [0.005, 0.04, 0.2])
def test_a_deep_shadow_is_seen_at_once_at_any_frame_rate(period_s):
    config, onset = ONE_PANEL.updated(waveform={"frame_period_s": period_s}), round(2 / period_s)
    seen = frames(config, 2 * onset, np.random.default_rng(0))
    spell = slice(onset, onset + onset // 2)
    seen[spell] = [weaker(m, 0.0, 12.0) for m in seen[spell]]
    verdicts = blocked(config, seen, path=1)
    assert verdicts[spell].all()
    assert not verdicts[:onset].any()
    assert not verdicts[spell.stop + onset // 5 :].any()
