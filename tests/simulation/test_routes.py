import re

import numpy as np
import pytest

import sdr_jpve as jpve
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.model.records import BIAS, DIRECT_RATE, DRIFT
from sdr_jpve.simulation.link import Link
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from sdr_jpve.simulation.tape import as_built
from tests.sites import ROADSIDE, ROOM, ROOM_OF_TWO, WALLS

CORNER = jpve.Scene(
    position_m=(2, 0, 1),
    route=[{"to_m": (4, 0, 1), "stop_s": 3.0}, {"to_m": (4, 1, 1), "speed_mps": 0.5}],
)


def test_waypoints_are_reached_on_time_and_the_terminal_stays_at_the_last():
    times_s = np.array([0, 1, 3.5, 6, 9, 100])
    expected_m = [(2, 0, 1), (3, 0, 1), (4, 0, 1), (4, 0.5, 1), (4, 1, 1), (4, 1, 1)]
    expected_mps = [(1, 0, 0), (1, 0, 0), (0, 0, 0), (0, 0.5, 0), (0, 0, 0), (0, 0, 0)]
    assert CORNER.position_at(times_s) == pytest.approx(np.array(expected_m), abs=1e-6)
    assert CORNER.velocity_at(times_s) == pytest.approx(np.array(expected_mps), abs=1e-6)
    assert CORNER.updated(start_s=5.0).position_at(1.0) == pytest.approx(expected_m[3])


@pytest.mark.parametrize(("sway_m", "peak_mps2"), [(0.0, 2.1), (0.02, 7.0)])
def test_velocity_is_the_slope_of_position_and_changes_as_a_walkers(sway_m, peak_mps2):
    scene, times_s = CORNER.updated(sway_m=sway_m), np.arange(0, 10, 1e-3)
    velocities_mps = scene.velocity_at(times_s)
    slopes_mps = np.gradient(scene.position_at(times_s), times_s, axis=0, edge_order=2)
    assert slopes_mps == pytest.approx(velocities_mps, abs=1e-3)
    assert peak_mps2 / 3 < abs(np.diff(velocities_mps, axis=0)).max() / 1e-3 < peak_mps2
    strays_m = scene.position_at(times_s) - CORNER.position_at(times_s)
    assert strays_m.std() == pytest.approx(sway_m, rel=0.25)


def recorded(folder, times_s, keys=""):
    rows = [f"{1.7e9 + t:.3f} {7 + np.cos(t):.6f} {np.sin(t):.6f} 5 0 0 0 1" for t in times_s]
    (folder / "circle.txt").write_text("\n".join(["# a circle", *rows]))
    text = f'[scene]\nposition_m = [3, 0, 1]\nroute = "circle.txt"\n{keys}'
    (folder / "scene.toml").write_text(text)
    return jpve.load_scene(folder / "scene.toml")


def test_a_recorded_route_is_centred_and_starts_where_told(tmp_path):
    scene = recorded(tmp_path, np.arange(0, 8, 0.02), "start_s = 2.0")
    assert scene.position_at(1.0) == pytest.approx([3 + np.cos(3), np.sin(3), 1], abs=2e-3)
    assert scene.velocity_at(1.0) == pytest.approx([-np.sin(3), np.cos(3), 0], abs=2e-3)


def test_a_recorded_route_must_cover_the_frames(tmp_path):
    scene = recorded(tmp_path, [*np.arange(0, 2, 0.02), *np.arange(3, 5.01, 0.02)])
    jpve.SimulatedSource(ROOM, scene.updated(start_s=3.5))
    for start_s, complaint in (1.8, "has a gap at 1.98 to 3 s"), (4.8, "lasts 5 s, but"):
        with pytest.raises(jpve.InputError, match=re.escape(complaint)):
            jpve.SimulatedSource(ROOM, scene.updated(start_s=start_s))
    with pytest.raises(jpve.InputError, match="absent"):
        jpve.SimulatedSource(ROOM, scene.updated(route=str(tmp_path / "absent")))


def test_the_signal_has_the_ramp_and_the_steps_that_the_state_gives():
    steady = DEFAULT_SCENE.updated(frames=4, snr_db=40.0)
    scene = steady.updated(clock_ramp=1e-7, clock_steps=[(0.3, -0.2)])
    added = (scene.state(0.5) - steady.state(0.5))[[BIAS, DRIFT]] / SPEED_OF_LIGHT_MPS
    assert added == pytest.approx([1e-7 * 0.5**2 / 2 - 0.2e-6 * 0.2, 0.5e-7 - 0.2e-6])

    def measure(scene):
        with jpve.Receiver(ROADSIDE, jpve.SimulatedSource(ROADSIDE, scene)) as receiver:
            return [event for event in receiver if isinstance(event, jpve.Measurement)]

    pairs = list(zip(measure(scene), measure(steady), strict=True))
    assert len(pairs) == 4
    for own, plain in pairs:
        added = scene.state(own.time_s) - steady.state(plain.time_s)
        change_m = own.pseudoranges_m[0] - plain.pseudoranges_m[0]
        assert change_m == pytest.approx(added[BIAS], abs=0.02)
        change_mps = own.values[DIRECT_RATE] - plain.values[DIRECT_RATE]
        assert change_mps == pytest.approx(-added[DRIFT], abs=0.1)


def test_a_tape_errs_by_its_figures_on_top_of_what_the_scene_gives():
    scene = CORNER.updated(tape_m=0.03, tape_deg=2.0, base_shift_m=(0, 1, 0), ris_lag_s=1e-6)
    built = [as_built(ROOM_OF_TWO, scene, run) for run in range(100)]
    shifts_m = [[own.base_shift_m, *(ris.ris_shift_m for ris in own.ris)] for own in built]
    assert np.mean(shifts_m, axis=0) == pytest.approx(np.diag([1, 0, 0])[:, [1, 0, 2]], abs=0.012)
    assert np.std(shifts_m, axis=0) == pytest.approx(0.03, rel=0.3)
    turns_deg = [[ris.ris_rotation_deg for ris in own.ris] for own in built]
    assert np.std(turns_deg, axis=0) == pytest.approx(2.0, rel=0.3)
    assert [ris.ris_lag_s for ris in built[0].ris] == [1e-6, 0.0]


def test_a_site_seed_gives_one_site_which_is_never_inside_a_wall():
    scene = CORNER.updated(tape_m=0.2, room=WALLS, site_seed=3)
    first = Link(ROOM, scene).anchors_m
    assert np.array_equal(first, Link(ROOM, scene.updated(seed=9), run=2).anchors_m)
    assert not np.allclose(first, Link(ROOM, scene.updated(site_seed=4)).anchors_m)
    built = [as_built(ROOM, scene.updated(site_seed=seed)) for seed in range(30)]
    assert min(own.ris[0].ris_shift_m[0] for own in built) >= WALLS["from_m"][0]
