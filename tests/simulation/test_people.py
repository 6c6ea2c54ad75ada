"""People's shadows, what they scatter and where they walk, and antennas with a pattern."""

import numpy as np
import pytest

from sdr_jpve import GridSimulator, InputError, SimulatedSource
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config.site import Site
from sdr_jpve.simulation.diffraction import screen_shadows
from sdr_jpve.simulation.people import Crowd
from sdr_jpve.simulation.radiation import AntennaPattern
from tests.simulation.test_places import (
    GROUND,
    SHORT,
    STEPPED,
    STILL,
    C,
    ideal_grid,
    misfit_db,
    received_grid,
)
from tests.sites import ROOM

BASE_M, PANEL_M = np.array(SHORT.base_station.position_m), np.array(SHORT.ris.position_m)
ANCHORS_M = np.array([BASE_M, *(panel.position_m for panel in SHORT.panels)])
DIRECT_ONLY = STILL.updated(room=None, ris_gain_db=-200.0)


def decibels(values):
    return 20 * np.log10(abs(values))


def shadow(feet_m, carrier_hz=5.5e9, size_m=(0.3, 1.7)):
    """Of a level ray 4 m long and 1 m high."""
    ends_m = np.array([[0.0, 0, 1], [4, 0, 1]])
    return screen_shadows(*ends_m, np.array([feet_m], float), np.array([size_m]), C / carrier_hz)


@pytest.mark.parametrize(("v", "loss_db"), [(-1, -1.0), (0, 6.0), (1, 13.9), (2.4, 20.6)])
def test_one_edge_is_the_knife_edge_of_itu_r_p_526(v, loss_db):
    edge_m = v * np.sqrt(C / 5.5e9 / 2)
    left = shadow((2, 5e3 - edge_m, -5e3), size_m=(1e4, 1e4))
    # So wide a body has only begun to come between the ends.
    assert -decibels(1 - (1 - left) * 5e3 / 2) == pytest.approx(loss_db, abs=0.15)


@pytest.mark.parametrize("carrier_hz", [5.5e9, 28e9])
def test_a_body_in_the_way_costs_about_what_3gpp_says(carrier_hz):
    def edges(*offsets_m):
        detours_m = 2 * np.hypot(2, offsets_m) - 4
        return np.sum(np.arctan(np.pi / 2 * np.sqrt(np.pi * carrier_hz / C * detours_m))) / np.pi

    expected_db = decibels(1 - edges(0.15, 0.15) * edges(1.0, 0.7))
    assert decibels(shadow((2, 0, 0), carrier_hz)) == pytest.approx(expected_db, abs=2.5)
    assert np.angle(shadow((2, 0, 0), 1e9)) < 0  # the way round is longer


@pytest.mark.parametrize("feet_m", [(2, 2, 0), (-0.3, 0, 0), (4.3, 0, 0), (2, 0, -2.5)])
def test_a_body_beside_behind_or_under_a_ray_leaves_it(feet_m):
    assert shadow(feet_m) == pytest.approx(1, abs=0.03)


def test_each_element_has_its_own_shadow():
    config, feet_m = SHORT, np.array([[0.8, 0.3, 0.0]])
    alone = STILL.updated(room=None, ris=[{"name": "side", "ris_gain_db": -200.0}])
    scene = alone.updated(people=[{"position_m": feet_m[0].tolist()}])
    sight = ideal_grid(config, scene) - ideal_grid(config, scene.updated(blocked_ris=[0]))
    site, size_m = Site.from_config(config), np.array([[0.3, 1.7]])
    elements_m, wavelength_m = site.panel_m + site.elements_m @ site.axes[:2], C / 5.5e9
    fields = 1
    for end_m in BASE_M, np.array(scene.position_m):
        fields *= screen_shadows(elements_m, end_m, feet_m, size_m, wavelength_m)
        fields *= np.exp(-2j * np.pi * np.linalg.norm(elements_m - end_m, axis=1) / wavelength_m)
    expected = Schedule.from_config(config).weights[1:17] @ fields
    assert misfit_db(sight[80], expected) < -80
    clear = ideal_grid(config, alone) - ideal_grid(config, alone.updated(blocked_ris=[0]))
    assert misfit_db(sight, clear) > -15


def test_a_body_scatters_by_the_radar_equation_with_its_own_doppler_shift():
    walker = {"position_m": (30, 0, 0), "route": [{"to_m": (20, 0, 0), "speed_mps": 1.5}]}
    scene = DIRECT_ONLY.updated(people=[walker], blocked_direct=[0])
    grids = np.array([ideal_grid(ROOM, scene.updated(seed=seed))[80] for seed in range(40)])
    spreading = C / 5.5e9 / (4 * np.pi) ** 1.5 / (28.8 * 27.0)
    assert 10 * np.log10(np.mean(abs(grids / spreading) ** 2)) == pytest.approx(-1.4, abs=1.2)
    turn_rad = np.angle(np.vdot(grids[:, :-1], grids[:, 1:]))
    assert turn_rad / (2 * np.pi) * ROOM.layout.rate_wrap_mps == pytest.approx(3.0, rel=0.01)


def test_a_body_shadows_a_walls_echo():
    wall = {"point_m": (0, 3, 0), "normal": (0, -1, 0), "material": "metal"}
    scene = DIRECT_ONLY.updated(surfaces=[wall], blocked_direct=[0])
    body = {"position_m": (2.62, 1.65, 0), "width_m": 0.8}  # between the wall and the terminal
    shadowed = ideal_grid(SHORT, scene.updated(people=[body]))
    shadowed -= ideal_grid(SHORT, scene.updated(people=[body], surfaces=[]))
    assert decibels(shadowed[80, 0] / ideal_grid(SHORT, scene)[80, 0]) < -10


@pytest.mark.parametrize("keys", [{}, {"room": None}, {"blocked_direct": [0]}])
def test_iq_among_people_demodulates_to_the_grid(keys):
    route = [{"to_m": (1.5, 3, 0), "speed_mps": 4.0}]
    scene = STILL.updated(people=[{"position_m": (1.9, -0.2, 0), "route": route}], carried=True)
    scene = scene.updated(terminal_antenna={"gain_dbi": 5.0}, **keys)
    middle_s = SHORT.layout.grid_centre_samples / SHORT.layout.sample_rate_hz
    at_middle = ideal_grid(SHORT, scene.updated(people=[walker_at(scene, middle_s, route)]))
    assert misfit_db(received_grid(SHORT, scene), at_middle) < -45
    assert misfit_db(received_grid(SHORT, scene), ideal_grid(SHORT, scene)) > -35


def walker_at(scene, time_s, route):
    feet_m = Crowd(scene, SHORT.layout, ANCHORS_M, 0).feet_m(time_s)[0]
    return {"position_m": feet_m.tolist(), "route": route}


def test_people_walk_on_during_a_sweep():
    route = [{"to_m": (1.5, 3, 0)}]
    scene = STILL.updated(people=[{"position_m": (1.9, -0.2, 0), "route": route}], frames=16)
    later = scene.updated(people=[walker_at(scene, 0.02, route)])
    assert misfit_db(ideal_grid(STEPPED, scene)[:, 10], held_still(later)[:, 10]) < -60
    assert misfit_db(ideal_grid(STEPPED, scene)[:, 10], held_still(scene)[:, 10]) > -40


def held_still(scene):
    return ideal_grid(STEPPED, scene.updated(people=[{"position_m": scene.people[0].position_m}]))


def test_passers_by_keep_walking_inside_the_room_and_clear_of_the_antennas():
    scene, times_s = STILL.updated(people=3), np.arange(0, 60, 0.05)
    feet_m = Crowd(scene, SHORT.layout, ANCHORS_M, 0).feet_m(times_s)
    assert scene.encloses(feet_m).all()
    assert not feet_m[..., 2].any()
    apart_m = feet_m[..., None, :2] - np.vstack([ANCHORS_M, scene.position_m])[:, :2]
    assert np.linalg.norm(apart_m, axis=-1).min() > 0.55
    assert 0.5 < np.linalg.norm(np.diff(feet_m, axis=0), axis=-1).mean() / 0.05 < 1.4
    # Where they are does not depend on what was asked before, but it does on the run.
    again, other = (Crowd(scene, SHORT.layout, ANCHORS_M, run) for run in (0, 1))
    assert again.feet_m(times_s[700]) == pytest.approx(feet_m[700])
    assert not np.allclose(other.feet_m(0.0), feet_m[0])


def test_whoever_carries_the_terminal_walks_behind_it():
    route = [{"to_m": (5, 0.3, 1), "stop_s": 1.0}, {"to_m": (5, 3, 1)}]
    scene = STILL.updated(route=route, carried=True, frames=4000)
    times_s = np.array([0.5, 4.5, 7.5])
    feet_m = Crowd(scene, SHORT.layout, ANCHORS_M, 0).feet_m(times_s)[:, 0]
    expected_m = [[0.35, 0, 1], [0, 0.35, 1], [0, 0.35, 1]]
    assert scene.position_at(times_s) - feet_m == pytest.approx(np.array(expected_m), abs=0.01)


def test_people_change_neither_the_noise_nor_the_budget():
    empty, busy = (GridSimulator(SHORT, STILL.updated(people=n)).budget for n in (0, 3))
    assert busy.noise_variances == pytest.approx(empty.noise_variances, rel=1e-12, abs=0)
    assert busy.gains == pytest.approx(empty.gains)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"people": -1}, "people"),
        ({"people": [{"route": []}]}, "position_m"),
        ({"people": "two"}, "people"),
        ({"base_antenna": {"toward_m": (0, 0, 0)}}, "gain_dbi"),
    ],
)
def test_impossible_people_and_antennas_are_named(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        SimulatedSource(SHORT, STILL.updated(**keys))


def test_a_place_too_narrow_to_walk_in_is_named():
    sides = [{"point_m": (0, y, 0), "normal": (0, -y, 0)} for y in (-0.2, 0.2)]
    with pytest.raises(InputError, match="no space to walk"):
        Crowd(STILL.updated(room=None, surfaces=sides, people=1), SHORT.layout, ANCHORS_M, 0)


@pytest.mark.parametrize("keys", [{"gain_dbi": 17.0, "toward_m": (1, 0, 0)}, {"gain_dbi": 5.0}])
def test_an_antenna_radiates_about_what_it_is_fed(keys):
    points_m = np.random.default_rng(0).standard_normal((200_000, 3))
    amplitudes = AntennaPattern(**keys, front_to_back_db=40).amplitudes(np.zeros(3), points_m)
    assert decibels(amplitudes.max()) == pytest.approx(keys["gain_dbi"], abs=0.01)
    assert np.mean(amplitudes**2) == pytest.approx(1, abs=0.15)


def test_each_ray_has_the_gain_of_both_antennas_in_its_own_direction():
    base = AntennaPattern(gain_dbi=7.0, toward_m=tuple(PANEL_M))
    terminal = AntennaPattern(gain_dbi=3.0)
    antennas = {"base_antenna": base, "terminal_antenna": terminal}
    here_m, mirror = np.array(STILL.position_m), np.array([1, 1, -1])
    plain, aimed = (GridSimulator(SHORT, STILL.updated(**keys)).budget for keys in ({}, antennas))
    expected = base.amplitudes(BASE_M, np.array([here_m, *ANCHORS_M[1:]]))
    assert aimed.gains[0] / plain.gains[0] == pytest.approx(
        expected * terminal.amplitudes(here_m, ANCHORS_M)
    )
    assert decibels(expected[1]) == pytest.approx(7)
    echo = DIRECT_ONLY.updated(surfaces=[GROUND], blocked_direct=[0])
    ratio = ideal_grid(SHORT, echo.updated(**antennas)) / ideal_grid(SHORT, echo)
    expected = base.amplitudes(BASE_M, here_m * mirror) * terminal.amplitudes(
        here_m, BASE_M * mirror
    )
    assert ratio == pytest.approx(np.full(ratio.shape, expected), rel=1e-5)
