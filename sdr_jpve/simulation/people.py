"""The people in a scene: where they walk, the shadows that they cast, and what they scatter."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.simulation.diffraction import screen_shadows
from sdr_jpve.simulation.place import Person
from sdr_jpve.simulation.randomness import Purpose
from sdr_jpve.simulation.route import along_waypoints
from sdr_jpve.simulation.scene import Scene

_CROSS_SECTION_M2 = 10 ** (-1.4 / 10)  # of an adult, in the sensing model of 3GPP TR 38.901
_PART_HEIGHTS = np.array([0.25, 0.55, 0.75, 0.93])  # legs, hips, chest and head, over the height
_ADULT = Person(position_m=(0.0, 0.0, 0.0))
_STEP_S = 1e-3  # over which a velocity is taken

# Whoever carries the terminal.
_REACH_M = 0.35  # from the body's axis to the terminal
_HAND_HEIGHT_M = 1.1  # where the scene has no floor
_WALKING_MPS = 0.1  # any slower, and the motion does not show where they face
_HEADING_STEP_S, _TURN_STD_S, _MOST_HEADINGS = 0.05, 0.2, 100_000

# Passers-by.
_ROAMING_M = 6.0  # from the terminal, along each axis
_PACES_MPS = (0.5, 1.4)
_FROM_WALLS_M, _FROM_ANTENNAS_M = 0.3, 0.6
_WAIT_S, _DRAWS = 0.5, 256

_Walk = Callable[[Reals], Reals]  # from times (...) to where the feet are (..., 3)


class Crowd:
    """The B people of a scene, in one `run`. `anchors_m` has the base station, then each panel."""

    def __init__(self, scene: Scene, layout: FrameLayout, anchors_m: Reals, run: int) -> None:
        self._wavelength_m = layout.wavelength_m
        rng = np.random.default_rng([scene.seed, run, Purpose.PEOPLE])
        self._walks: list[_Walk]
        if isinstance(scene.people, int):
            people = [_ADULT] * scene.people
            self._walks = [_PasserBy(scene, anchors_m, own) for own in rng.spawn(scene.people)]
        else:
            people = list(scene.people)
            self._walks = [partial(_on_route, person, scene.turn_s) for person in people]
        if scene.carried:
            people.append(_ADULT)
            self._walks.append(_carrying(scene, scene.frames * layout.frame_period_s, anchors_m[1]))
        self._sizes_m = np.array([[person.width_m, person.height_m] for person in people])
        self._parts_m = np.multiply.outer(np.outer(self._sizes_m[:, 1], _PART_HEIGHTS), [0, 0, 1])
        self._radii_m = np.repeat(self._sizes_m[:, 0] / 2, len(_PART_HEIGHTS))
        level_m = math.sqrt(_CROSS_SECTION_M2 / len(_PART_HEIGHTS) / (4 * math.pi))
        self._scattering_m = level_m * np.exp(2j * np.pi * rng.random(len(self._radii_m)))
        self.bodies = lru_cache(1)(self._bodies)  # every link asks at the same time

    def feet_m(self, times_s: float | Reals) -> Reals:
        """(..., B, 3) where each stands. Whoever carries the terminal is the last."""
        return np.stack([walk(np.asarray(times_s)) for walk in self._walks], axis=-2)

    def _bodies(self, time_s: float) -> tuple[Reals, Reals, Reals]:
        """(B, 3) their feet; (S, 3) the parts of them that scatter, and those parts' velocities."""
        now_m, later_m = self.feet_m(time_s + np.array([0, _STEP_S]))
        velocities_mps = np.repeat((later_m - now_m) / _STEP_S, len(_PART_HEIGHTS), axis=0)
        return now_m, np.reshape(now_m[:, None] + self._parts_m, (-1, 3)), velocities_mps

    def shadows(self, starts_m: Reals, ends_m: Reals, feet_m: Reals) -> Complexes:
        """(...) what people on `feet_m` (..., B, 3) leave of straight rays (..., 3)."""
        return screen_shadows(starts_m, ends_m, feet_m, self._sizes_m, self._wavelength_m)

    def scattered(self, start_m: Reals, end_m: Reals, parts_m: Reals) -> Complexes:
        """(S,) the ray by each of `parts_m`, over the straight one, without the carrier's phase.

        This is the bistatic radar equation. As for a cylinder, the cross-section follows the
        cosine of half the bistatic angle; what goes straight on is the shadow's.
        """
        legs_m = np.array([start_m - parts_m, end_m - parts_m])
        lengths_m = np.maximum(np.linalg.norm(legs_m, axis=2), self._radii_m)
        half_cosines = np.linalg.norm(np.sum(legs_m / lengths_m[..., None], axis=0), axis=1) / 2
        spreading_per_m = math.dist(start_m, end_m) / lengths_m.prod(axis=0)
        return np.asarray(self._scattering_m * np.sqrt(half_cosines) * spreading_per_m)


class _PasserBy:
    """Walks straight from one random point to the next, clear of the walls and the antennas."""

    def __init__(self, scene: Scene, anchors_m: Reals, rng: np.random.Generator) -> None:
        self._scene, self._anchors_m, self._rng = scene, anchors_m, rng
        self._floor_m = _floor_m(scene)
        starts_m = (p for p in self._destinations_m(0.0) if self._is_clear(p[None], np.zeros(1)))
        if (start_m := next(starts_m, None)) is None:
            raise InputError("scene.people find no space to walk in; give each a position_m")
        self._times_s, self._points_m = [0.0], [start_m]

    def __call__(self, times_s: Reals) -> Reals:
        while self._times_s[-1] <= times_s.max():
            self._walk_on()
        axes_m = np.transpose(self._points_m)
        return np.stack([np.interp(times_s, self._times_s, axis_m) for axis_m in axes_m], axis=-1)

    def _walk_on(self) -> None:
        now_s, here_m = self._times_s[-1], self._points_m[-1]
        pace_mps = self._rng.uniform(*_PACES_MPS)
        for to_m in self._destinations_m(now_s):
            arrival_s = now_s + math.dist(here_m, to_m) / pace_mps
            leg_m, times_s = np.linspace(here_m, to_m, 64), np.linspace(now_s, arrival_s, 64)
            if self._is_clear(leg_m[1:], times_s[1:]):
                break
        else:
            to_m, arrival_s = here_m, now_s + _WAIT_S
        self._times_s.append(arrival_s)
        self._points_m.append(to_m)

    def _destinations_m(self, time_s: float) -> Reals:
        """(N, 3) random points of the floor, around the terminal and inside the walls."""
        points_m = self._rng.uniform(-_ROAMING_M, _ROAMING_M, (_DRAWS, 3)) * [1, 1, 0]
        points_m += self._scene.position_at(time_s)
        around_m = _FROM_WALLS_M * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
        inside = self._scene.encloses(points_m[:, None] + around_m).all(axis=(1, 2))
        points_m[:, 2] = self._floor_m
        return np.asarray(points_m[inside])

    def _is_clear(self, points_m: Reals, times_s: Reals) -> bool:
        from_terminal_m = (points_m - self._scene.position_at(times_s))[:, None]
        apart_m = np.hstack([points_m[:, None] - self._anchors_m, from_terminal_m])
        return bool(np.hypot(apart_m[..., 0], apart_m[..., 1]).min() > _FROM_ANTENNAS_M)


def _on_route(person: Person, turn_s: float, times_s: Reals) -> Reals:
    if not person.route:
        return np.broadcast_to(person.position_m, (*times_s.shape, 3))
    route = along_waypoints(person.position_m, person.route, turn_s)
    return np.asarray(person.position_m + route.offset_at(times_s))


def _carrying(scene: Scene, duration_s: float, panel_m: Reals) -> _Walk:
    """Behind the terminal, facing the way that it goes, or the panel if it never moves."""
    from scipy.ndimage import gaussian_filter1d  # slow to import

    steady, floor_m = scene.model_copy(update={"sway_m": 0.0}), _floor_m(scene)
    step_s = max(_HEADING_STEP_S, duration_s / _MOST_HEADINGS)
    knots_s = np.arange(0, duration_s + 4 * _TURN_STD_S + step_s, step_s)
    velocities_mps = steady.velocity_at(knots_s) @ [1, 1j, 0]
    if (walking := abs(velocities_mps) > _WALKING_MPS).any():
        turns_rad = np.unwrap(np.angle(velocities_mps[walking]))
        headings_rad = np.interp(knots_s, knots_s[walking], turns_rad)
        headings_rad = gaussian_filter1d(headings_rad, _TURN_STD_S / step_s, mode="nearest")
    else:
        to_panel_m = (panel_m - steady.position_at(0.0)) @ [1, 1j, 0]
        headings_rad = np.full(len(knots_s), np.angle(to_panel_m))

    def feet_m(times_s: Reals) -> Reals:
        facing = np.exp(1j * np.interp(times_s, knots_s, headings_rad))
        level_m = steady.position_at(times_s) @ [1, 1j, 0] - _REACH_M * facing
        return np.stack([level_m.real, level_m.imag, np.full(times_s.shape, floor_m)], axis=-1)

    return feet_m


def _floor_m(scene: Scene) -> float:
    """The height of the highest level surface that faces up."""
    level = (s for s in scene.every_surface if s.normal[2] > 0 and not any(s.normal[:2]))
    under_hand_m = float(scene.position_at(0.0)[2]) - _HAND_HEIGHT_M
    return max((surface.point_m[2] for surface in level), default=under_hand_m)
