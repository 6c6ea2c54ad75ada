import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sdr_jpve.estimation.initializers.tensor.start import TensorStart
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.simulation.grid import GridSimulator
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE, ROOM
from tools import tensor_twin

PLANE = ROADSIDE.updated(ris={"wavefront": "plane"})


def errors(config, scene, grid, paths):
    layout, site = config.layout, Site.from_config(config)
    seen = observe(scene.state(grid.time_s), site.anchors, PHYSICAL_DRIFT_SIGN)[0]
    lengths_m = seen[:2] + np.array([0, site.feed_m]) - grid.range_offset_m
    truth = np.zeros((2, 5))
    truth[:, 0] = -2 * np.pi * lengths_m / layout.range_wrap_m
    truth[:, 1] = 2 * np.pi * (seen[2:4] - grid.rate_offset_mps) / layout.rate_wrap_mps
    truth[1, 2:4] = seen[4:6]
    return np.angle(np.exp(1j * (paths - truth)))


def random_site(rng):
    """Any pose, shape and pitch of panel, with both ends in front of it and Doppler that wraps."""
    axes, centre_m = Rotation.from_rotvec(rng.normal(size=3) * 2).as_matrix(), rng.normal(size=3)

    def in_front():
        direction = np.array([*rng.uniform(-1.5, 1.5, 2), 1.0])
        return tuple(centre_m + rng.uniform(10, 60) * direction @ axes)

    config = PLANE.updated(
        waveform={
            "pilot_subcarriers": int(rng.integers(60, 220)),
            "pilot_symbols": rng.integers(6, 12, 2).tolist(),
        },
        base_station={"position_m": in_front()},
        ris={
            "position_m": tuple(centre_m),
            "x_axis": tuple(axes[0]),
            "normal": tuple(axes[2]),
            "elements": rng.integers(6, 17, 2).tolist(),
            "spacing_m": tuple(rng.uniform(0.15, 0.4, 2) * PLANE.layout.wavelength_m),
        },
    )
    scene = DEFAULT_SCENE.updated(
        position_m=in_front(),
        velocity_mps=tuple(rng.normal(0, 60, 3)),
        clock_bias_s=rng.uniform(-1e-5, 1e-5),
        frames=1,
    )
    return config, scene


@pytest.mark.parametrize("seed", range(40))
def test_noiseless_recovery(seed):
    rng = np.random.default_rng(seed)
    config, scene = random_site(rng)
    grid = GridSimulator(config, scene, coarse_sync=False, phase_rng=rng).clean[0]
    assert abs(errors(config, scene, grid, TensorStart(config)(grid.values))).max() < 1e-4


@pytest.mark.parametrize(
    ("ris", "keys"),
    [
        ({"codebook": "focus", "focus_m": (-29, 46, -14), "focus_radius_m": 10.0}, {}),
        ({"calibration": {"rotation_deg": (2, 1, -3)}}, {"ris_rotation_deg": (2, 1, -3)}),
        ({}, {"ris_gain_db": 20.0}),
    ],
)
def test_focused_turned_and_faint_panels(ris, keys):
    config, scene = PLANE.updated(ris=ris), DEFAULT_SCENE.updated(**keys)
    grid = GridSimulator(config, scene).clean[0]
    assert abs(errors(config, scene, grid, TensorStart(config)(grid.values))).max() < 1e-4


def test_paths_are_told_apart_when_the_panels_seems_the_shorter():
    scene = DEFAULT_SCENE.updated(ris_extra_delay_m=PLANE.layout.range_wrap_m - 80)
    grid = GridSimulator(PLANE, scene).clean[0]
    found = errors(PLANE, scene, grid, TensorStart(PLANE)(grid.values))
    found[1, 0] -= 2 * np.pi * 80 / PLANE.layout.range_wrap_m
    assert abs(found).max() < 1e-4


def test_at_minus_ten_db_every_start_is_well_inside_its_resolution_cell():
    rng, scene = np.random.default_rng(0), DEFAULT_SCENE.updated(snr_db=-10.0)
    simulator, start = GridSimulator(PLANE, scene, phase_rng=rng), TensorStart(PLANE)
    grids = [grid for _ in range(60) for grid in simulator.draw(rng)]
    found = np.array([errors(PLANE, scene, grid, start(grid.values)) for grid in grids])
    cells = np.array([2 * np.pi / 200, 2 * np.pi / 64, 1 / 3, 1 / 3, 1])
    assert abs(found / cells).max() < 0.25


@pytest.mark.parametrize(("blocked", "row"), [("blocked_ris", 0), ("blocked_direct", 1)])
def test_a_lone_path_lands_in_its_own_row(blocked, row):
    scene = DEFAULT_SCENE.updated(**{blocked: [0, 1, 2]})
    simulator, start = GridSimulator(PLANE, scene), TensorStart(PLANE)
    for grid in *simulator.clean, *simulator.draw(np.random.default_rng(0)):
        assert abs(errors(PLANE, scene, grid, start(grid.values))[row]).max() < 2e-3


def test_any_grid_gives_finite_paths():
    noise = np.random.default_rng(0).normal(size=(200, 128)).view(complex)
    impulse, spoilt = np.zeros((200, 64), complex), noise.copy()
    impulse[0, 0], spoilt[3, 4] = 1, np.nan
    start = TensorStart(PLANE)
    for values in noise, 0 * noise, 1 + 0 * noise, impulse, impulse[::-1], spoilt, np.inf + noise:
        paths = start(values)
        assert np.isfinite(paths).all()
        assert np.hypot(*paths[1, 2:4]) <= 1 + 1e-12


@pytest.mark.parametrize("scale", [1e-25, 1e30])
def test_scale_and_memory_order_do_not_matter(scale):
    values = GridSimulator(PLANE, DEFAULT_SCENE).draw(np.random.default_rng(0))[0].values
    start = TensorStart(PLANE)
    scaled = np.ascontiguousarray(values * scale)
    assert start(scaled) == pytest.approx(start(values), abs=1e-6)


def test_a_one_bit_panel_is_refused():
    with pytest.raises(InputError, match="phase_bits"):
        TensorStart(ROOM)


def test_the_tensorly_twin_takes_the_same_steps():
    values = GridSimulator(PLANE, DEFAULT_SCENE).draw(np.random.default_rng(0))[0].values
    theirs = tensor_twin.Twin(PLANE).start(values / values.std())
    assert abs(np.angle(np.exp(1j * (theirs - TensorStart(PLANE)(values))))).max() < 5e-5


def test_the_twins_refinement_reaches_the_noiseless_truth():
    grid = GridSimulator(PLANE, DEFAULT_SCENE).clean[0]
    found = errors(PLANE, DEFAULT_SCENE, grid, tensor_twin.estimate(PLANE, grid.values))
    assert abs(found).max() < 1e-9
