"""The lag, against the one that the simulated panel runs with."""

import pytest

from sdr_jpve.commissioning.lag import measure_lag
from sdr_jpve.commissioning.lag_scan import LagScan, Sighting
from sdr_jpve.commissioning.listening import Listener
from sdr_jpve.simulation.iq import SimulatedSource
from tests.commissioning.scenes import ROAD, WALK
from tests.sites import ROADSIDE, ROOM

RATE_HZ = ROADSIDE.radio.sample_rate_hz
SYMBOL = ROADSIDE.layout.pilot_samples
COMB = ROADSIDE.updated(waveform={"pilot_stride": 2, "pilot_subcarriers": 100})
FOCUS = ROADSIDE.updated(
    ris={"codebook": "focus", "focus_m": (-29.0, 46.0, -14.0), "focus_radius_m": 10.0}
)
SLOW = ROADSIDE.updated(ris={"settle_s": 20e-6}, estimator={"max_speed_mps": 40.0})


def lag_of(config, scene, frames=1, **keys):
    source = SimulatedSource(config, scene.updated(frames=frames, **keys))
    with Listener([config], source, None) as listener:
        return measure_lag(config, [(list(listener), None)])


@pytest.mark.parametrize(
    ("config", "scene", "samples"),
    [
        (ROADSIDE, ROAD, 23),  # three samples past the prefix
        (ROADSIDE, ROAD, -100),
        (ROADSIDE, ROAD, 9 * SYMBOL + 150),
        (ROOM, WALK, 24),
        (ROOM, WALK, 100 * SYMBOL + 60),
        (FOCUS, ROAD, -690),
        (COMB, ROAD, 200),
        (SLOW, ROAD.updated(settle_s=20e-6), 85),
    ],
)
def test_a_switch_inside_the_window_is_placed_within_its_uncertainty(config, scene, samples):
    lag = lag_of(config, scene, ris_lag_s=samples / RATE_HZ)
    assert lag.steady
    assert not lag.hidden
    assert abs(lag.lag_s * RATE_HZ - samples) < 2 * lag.std_s * RATE_HZ < 3


@pytest.mark.parametrize(
    ("config", "scene", "symbols"), [(ROADSIDE, ROAD, 1), (ROADSIDE, ROAD, -2), (ROOM, WALK, -5)]
)
def test_whole_symbols_are_told_from_another_direction(config, scene, symbols):
    lag = lag_of(config, scene, ris_lag_s=(symbols * SYMBOL + 5) / RATE_HZ)
    assert lag.hidden
    assert lag.lag_s * RATE_HZ == pytest.approx(symbols * SYMBOL)


def test_a_lag_inside_the_prefix_leaves_the_configured_one():
    lag = lag_of(ROADSIDE.updated(ris={"lag_s": 1e-7}), ROAD, ris_lag_s=-3e-7)
    assert (lag.lag_s, lag.hidden) == (1e-7, True)
    assert (lag.high_s - lag.low_s) * RATE_HZ == pytest.approx(ROADSIDE.layout.cyclic_prefix, abs=4)


def test_a_frame_that_allows_just_one_lag_gives_that_lag(monkeypatch):
    monkeypatch.setattr(LagScan, "sight", lambda *_: Sighting(100.0, 100.0, 100.0))
    lag = lag_of(ROADSIDE, ROAD)
    assert lag.lag_s * RATE_HZ == pytest.approx(100)
    assert lag.std_s > 0


def test_a_stuck_panel_has_no_lag():
    assert lag_of(ROADSIDE, ROAD, ris_state="stuck") is None


def test_a_controller_that_runs_free_has_no_steady_lag():
    assert not lag_of(ROADSIDE, ROAD, frames=3, ris_clock_ppm=10.0).steady
