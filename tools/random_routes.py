"""Routes with turns and stops through random rooms, as a robot or a walker takes them."""

import math
from typing import Any

import numpy as np

from tools.case import Case
from tools.random_places import (
    MARGIN_M,
    random_room,
    served,
    with_people,
    with_tape,
    with_warming_clock,
)

PANELS = {"one panel": 1, "two panels": 2, "three panels": 3}
# The campaign's rows: how many panels each has, and whether people walk about.
ROUTE_ROWS = {row: (panels, False) for row, panels in PANELS.items()} | {
    "two panels among people": (2, True)
}
_PERIOD_S, _INTERVAL_S, _FRAMES = 0.04, 0.2, 380
_DURATION_S = _FRAMES * _PERIOD_S
_LEG_M = (0.8, 3.0)
_CLEARANCE_M = 0.8  # from the base station
_HAND_HEIGHT_STD_M = 0.08  # from one waypoint to the next


def random_route(rng: np.random.Generator, panels: int, mix: int, people: bool = False) -> Case:
    """15.2 s in a `random_room`, tracked, with 25 frames and 5 fixes a second.

    Half are a robot's, and half are carried by hand. Any twelve consecutive values of `mix` give
    every combination of an exact survey or a tape's; a steady, warming or stepping clock; and open
    paths, or spells in which one is blocked. With `people`, the hand has a body too.
    """
    by_hand = bool(rng.random() < 0.5)
    while True:
        case = random_room(rng, panels=panels)
        if waypoints := _waypoints(rng, case, by_hand):
            break
    case = case.told(
        waveform={"frame_period_s": _PERIOD_S},
        localizer={"mode": "track", "interval_s": _INTERVAL_S},
    ).where(
        velocity_mps=(0.0, 0.0, 0.0),
        route=waypoints,
        turn_s=rng.uniform(0.6, 1.2),
        sway_m=rng.uniform(0.01, 0.03) * by_hand,
        frames=_FRAMES,
    )
    if people:
        case = with_people(rng, case, carried=by_hand)
    if mix % 2:
        case = with_tape(case)
    if mix % 3 == 1:
        case = with_warming_clock(rng, case)
    if mix % 3 == 2:
        case = _with_stepping_clock(rng, case)
    return _with_blocked_spells(rng, case) if mix % 4 >= 2 else case


def conditions(case: Case) -> list[str]:
    """Which of those a route has."""
    scene = case.scene
    blocked = scene.blocked_direct or any(panel.blocked_ris for panel in scene.ris)
    return [
        "tape" if scene.tape_m else "exact survey",
        f"{'warming' if scene.clock_ramp else 'stepping' if scene.clock_steps else 'steady'} clock",
        "blocked spells" if blocked else "open paths",
        "by hand" if scene.sway_m else "robot",
        *["among people"] * scene.has_people,
    ]


def with_known_height(case: Case) -> Case:
    """Told the route's mean height as a tape gives it, and how far the route strays from that."""
    heights_m = case.scene.position_at(_PERIOD_S * np.arange(case.scene.frames))[:, 2]
    std_m = case.config.localizer.height_std_m
    measured_m = np.random.default_rng(case.scene.seed).normal(heights_m.mean(), std_m)
    keys = {"height_m": measured_m, "height_std_m": math.hypot(std_m, heights_m.std())}
    return case.told(localizer=keys)


def _waypoints(rng: np.random.Generator, case: Case, by_hand: bool) -> list[dict[str, Any]]:
    """Legs that every panel serves throughout, with a stop at the second waypoint and others.

    The list is empty if the room has no space for them.
    """
    poses = [ris.model_dump() for ris in case.config.panels]
    far_corner_m = np.max([surface.point_m for surface in case.scene.surfaces], axis=0)
    start_m = here_m = np.array(case.scene.position_m)
    waypoints: list[dict[str, Any]] = []
    elapsed_s = 0.0
    for _ in range(400):
        level_m = rng.uniform(MARGIN_M, far_corner_m[:2] - MARGIN_M)
        to_m = np.append(level_m, rng.normal(start_m[2], _HAND_HEIGHT_STD_M * by_hand))
        leg_m, length_m = np.linspace(here_m, to_m, 16), math.dist(here_m, to_m)
        clearance_m = np.linalg.norm(leg_m - case.config.base_station.position_m, axis=1).min()
        fits = _LEG_M[0] < length_m < _LEG_M[1] and clearance_m > _CLEARANCE_M
        if not (fits and served(leg_m, poses, 1.5, 5.0).all()):
            continue
        speed_mps = rng.uniform(0.5, 1.2) if by_hand else rng.uniform(0.3, 0.8)
        stop_s = rng.uniform(1.0, 3.0) * (len(waypoints) == 1 or rng.random() < 0.25)
        waypoints.append({"to_m": to_m.tolist(), "speed_mps": speed_mps, "stop_s": stop_s})
        here_m, elapsed_s = to_m, elapsed_s + length_m / speed_mps + stop_s
        if elapsed_s > _DURATION_S:
            return waypoints
    return []


def _with_stepping_clock(rng: np.random.Generator, case: Case) -> Case:
    """One or two jumps of 0.01 to 0.3 ppm, as a compensated crystal makes."""
    times_s = np.sort(rng.uniform(2.0, _DURATION_S - 2.0, rng.integers(1, 3)))
    sizes_ppm = rng.choice([-1, 1], len(times_s)) * 10 ** rng.uniform(-2, -0.5, len(times_s))
    return case.where(clock_steps=np.column_stack([times_s, sizes_ppm]).tolist())


def _with_blocked_spells(rng: np.random.Generator, case: Case) -> Case:
    """Two spells of 0.4 to 2 s, each without one line of sight. Its multipath remains."""
    blocked: list[set[int]] = [set() for _ in range(1 + len(case.config.panels))]
    for _ in range(2):
        first, count = int(rng.integers(25, _FRAMES - 50)), int(rng.integers(10, 51))
        blocked[rng.integers(len(blocked))].update(range(first, first + count))
    direct, *of_panels = map(sorted, blocked)
    panels = zip(case.config.panels, of_panels, strict=True)
    ris = [{"name": panel.name, "blocked_ris": frames} for panel, frames in panels]
    return case.where(blocked_direct=direct, ris=ris)
