import numpy as np
import pytest

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.physics.observation import PAPER_DRIFT_SIGN, PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.simulation.grid import GridSimulator
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE, ROOM

PLANE = ROADSIDE.updated(ris={"wavefront": "plane"})
INDOORS = DEFAULT_SCENE.updated(
    position_m=(2.2, 1.5, 1.0), velocity_mps=(0.4, -0.8, 0.0), ris_gain_db=5.0
)


def modelled(config, scene, grid, gains, drift_sign=PHYSICAL_DRIFT_SIGN):
    """The formula of `PilotGrid`, from the receiver's own observation and panel models."""
    layout, panel = config.layout, Panel(config)
    state = scene.state(grid.time_s, layout.wavelength_m)
    seen = observe(state, panel.site.anchors, drift_sign)[0]
    lengths = seen[:2] + np.array([0, panel.site.feed_m]) - grid.range_offset_m
    rates, signatures = seen[2:4] - grid.rate_offset_mps, (1, panel.response(state[:3]))
    return sum(
        gain
        * np.exp(-2j * np.pi * layout.pilot_frequencies_hz[:, None] * length / 299_792_458)
        * np.exp(2j * np.pi * layout.pilot_times_s * rate / layout.wavelength_m)
        * signature
        for gain, length, rate, signature in zip(gains, lengths, rates, signatures, strict=True)
    )


def assert_same(values, expected):
    assert np.linalg.norm(values - expected) < 1e-8 * np.linalg.norm(expected)


def panel_part(config, **keys):
    return GridSimulator(config, DEFAULT_SCENE.updated(blocked_direct=[0], **keys)).clean[0].values


@pytest.mark.parametrize(("config", "scene"), [(PLANE, DEFAULT_SCENE), (ROOM, INDOORS)])
@pytest.mark.parametrize("drift_sign", [PHYSICAL_DRIFT_SIGN, PAPER_DRIFT_SIGN])
@pytest.mark.parametrize("coarse_sync", [True, False])
def test_grids_follow_the_stated_formula(config, scene, drift_sign, coarse_sync):
    scene, rng = scene.updated(converter_offset_hz=900.0), np.random.default_rng(0)
    simulator = GridSimulator(
        config, scene, drift_sign=drift_sign, coarse_sync=coarse_sync, phase_rng=rng
    )
    assert [grid.time_s for grid in simulator.clean] == [0.0, 0.2, 0.4]
    for grid, gains in zip(simulator.clean, simulator.budget.gains, strict=True):
        assert_same(grid.values, modelled(config, scene, grid, gains, drift_sign))
        assert grid.rate_offset_mps == pytest.approx(coarse_sync * drift_sign * 1499, abs=50)


def test_a_wrong_survey_is_what_a_calibration_describes():
    scene = DEFAULT_SCENE.updated(
        ris_rotation_deg=(1.0, -2.0, 0.5), ris_extra_delay_m=0.5, ris_lag_s=3e-6
    )
    calibration = {"rotation_deg": (1.0, -2.0, 0.5), "extra_delay_m": 0.5, "lag_s": 3e-6}
    calibrated = ROADSIDE.updated(ris={"calibration": calibration})
    simulator = GridSimulator(ROADSIDE, scene)
    grid = simulator.clean[0]
    assert_same(grid.values, modelled(calibrated, scene, grid, simulator.budget.gains[0]))


def test_the_receivers_beliefs_do_not_change_the_truth():
    believing = ROADSIDE.updated(ris={"lag_s": 5e-6, "calibration": {"rotation_deg": (2, 0, 0)}})
    assert np.array_equal(panel_part(believing), panel_part(ROADSIDE))


def test_moving_both_anchors_is_moving_the_terminal_back():
    shifted = panel_part(ROADSIDE, ris_shift_m=(1, 2, 3), base_shift_m=(1, 2, 3))
    assert_same(shifted, panel_part(ROADSIDE, position_m=(-26, 40, -18)))


def test_a_panel_out_of_step_shows_other_beams():
    beams = abs(panel_part(ROADSIDE)[0])
    late = abs(panel_part(ROADSIDE, ris_lag_s=3 * ROADSIDE.layout.pilot_period_s - 0.2)[0])
    assert_same(late[3:], beams[:-3])
    ppm = -1e6 * ROADSIDE.layout.pilot_period_s / 0.2
    still = DEFAULT_SCENE.updated(velocity_mps=(0, 0, 0), ris_clock_ppm=ppm, blocked_direct=[0, 1])
    first, second, _ = (abs(grid.values[0]) for grid in GridSimulator(ROADSIDE, still).clean)
    assert_same(second[1:], first[:-1])


def test_a_panel_that_is_stuck_or_off_does_not_switch():
    stuck, off = (abs(panel_part(ROADSIDE, ris_state=state)) for state in ("stuck", "off"))
    assert_same(stuck, np.full_like(stuck, stuck[0, 0]))
    assert_same(off, np.full_like(off, off[0, 0]))
    assert off.max() < 1e-3 * abs(panel_part(ROADSIDE)).max()


def test_gains_are_free_space_and_the_amplification_follows_from_power():
    budget = GridSimulator(PLANE, DEFAULT_SCENE.updated(ris_power_dbm=20.0)).budget
    assert budget.amplification == pytest.approx(3320, abs=1)
    direct, inbound, outbound = 0.010706874 / (4 * np.pi * np.sqrt([3394, 1800, 2614]))
    assert budget.gains[0] == pytest.approx([direct, budget.amplification * inbound * outbound])


def test_an_active_panel_adds_its_own_noise():
    scene = DEFAULT_SCENE.updated(noise_figure_db=10.0)
    passive = GridSimulator(PLANE, scene).budget.noise_variances
    # kT is -173.85 dBm/Hz, over 24 MHz, with 10 dB of noise figure and 20 dBm sent.
    assert 10 * np.log10(passive) == pytest.approx(-173.85 + 73.80 + 10 - 20, abs=0.01)
    active = GridSimulator(PLANE, scene.updated(ris_noise_db=0.0)).budget
    outbound = 0.010706874 / (4 * np.pi * np.linalg.norm(scene.position_at(active.times_s), axis=1))
    rise = 1 + 225 * (active.amplification * outbound) ** 2
    assert active.noise_variances / passive == pytest.approx(rise)


@pytest.mark.parametrize("keys", [{}, {"ris_noise_db": 0.0}])
def test_drawn_noise_gives_the_snr(keys):
    simulator = GridSimulator(PLANE, DEFAULT_SCENE.updated(**keys))
    clean = np.array([grid.values for grid in simulator.clean])
    noise = np.array([grid.values for grid in simulator.draw(np.random.default_rng(0))]) - clean
    assert noise.var(axis=(1, 2)) / simulator.budget.noise_variances == pytest.approx(1, abs=0.04)
    assert 10 * np.log10(np.mean(abs(clean) ** 2) / noise.var()) == pytest.approx(15, abs=0.1)


def test_direct_snr_ignores_the_panel():
    budget = GridSimulator(PLANE, DEFAULT_SCENE.updated(direct_snr_db=10.0)).budget
    assert np.mean(abs(budget.gains[:, 0]) ** 2) / budget.noise_variances == pytest.approx(10, 1e-3)


def test_lost_frames_give_no_grid():
    simulator = GridSimulator(PLANE, DEFAULT_SCENE.updated(lost_frames=[1]))
    assert [grid.frame for grid in simulator.clean] == [0, 2]


def test_a_terminal_on_an_anchor_is_refused():
    with pytest.raises(InputError, match="where the panel is"):
        GridSimulator(PLANE, DEFAULT_SCENE.updated(position_m=(0, 0, 0)))
