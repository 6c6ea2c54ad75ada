"""Random rooms to survey: three marks or a walk in each, and some later windows elsewhere."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from sdr_jpve import Measurement, Scene
from sdr_jpve.simulation.tape import as_built
from tools.case import Case
from tools.corpus import ROUTE, CaseKey, measured, measured_once
from tools.random_places import MARGIN_M, random_room, served, with_tape
from tools.random_routes import PANELS

MARK_ERROR_M = 0.01
_MARKS, _MARK_FRAMES, _WINDOWS = 3, 2, 2
_CHOICES = 12  # of places for the marks, of which the user takes some that are far apart


@dataclass(frozen=True)
class Room:
    """`case` is as built. A mark is a point as it was measured, and the frames received there."""

    case: Case
    marks: list[tuple[np.ndarray, list[Measurement]]]
    walk: list[Measurement]
    windows: list[tuple[Scene, list[Measurement]]]


def marked_room(row: str, seed: int, number: int, keep: Path | None) -> Room:
    """A `random_room` with a tape's errors, and three marks."""
    rng = np.random.default_rng([seed, PANELS[row], number])
    case = with_tape(random_room(rng, panels=PANELS[row]))
    case = Case(case.config, as_built(case.config, case.scene))
    name, points_m = f"marks-{row}-{seed}-{number}", _served_points(rng, case)
    chosen = [0]
    while len(chosen) < _MARKS:
        chosen.append(cdist(points_m[:_CHOICES], points_m[chosen]).min(axis=1).argmax())
    marks = []
    for n, point_m in enumerate(points_m[chosen]):
        still = _at(case, point_m + rng.normal(0, MARK_ERROR_M, 3), np.zeros(3), _MARK_FRAMES)
        marks.append((point_m, measured_once(still, _path(keep, f"{name}-mark{n}"), 1 + n)))
    return Room(case, marks, [], _windows(rng, case, name, keep))


def walked_room(row: str, seed: int, number: int, keep: Path | None) -> Room:
    """A route of the integrity campaign, whose kept measurements serve here too."""
    case, walk = measured(CaseKey(ROUTE, row, seed, number), keep)
    case = Case(case.config, as_built(case.config, case.scene))
    rng = np.random.default_rng([seed, PANELS[row], number, 1])
    return Room(case, [], walk, _windows(rng, case, f"walk-{row}-{seed}-{number}", keep))


def _windows(
    rng: np.random.Generator, case: Case, name: str, keep: Path | None
) -> list[tuple[Scene, list[Measurement]]]:
    windows = []
    for n, point_m in enumerate(_served_points(rng, case)[:_WINDOWS]):
        heading_rad = rng.uniform(0, 2 * np.pi)
        velocity = rng.uniform(0.3, 1.2) * np.array([np.cos(heading_rad), np.sin(heading_rad), 0])
        later = _at(case, point_m, velocity, case.config.localizer.snapshots)
        path = _path(keep, f"{name}-window{n}")
        windows.append((later.scene, measured_once(later, path, 1 + _MARKS + n)))
    return windows


def _served_points(rng: np.random.Generator, case: Case) -> np.ndarray:
    """(N, 3) where `random_room` might have put the terminal."""
    far_corner_m = np.max([surface.point_m for surface in case.scene.surfaces], axis=0)
    low_m, high_m = [MARGIN_M, MARGIN_M, 0.7], [*far_corner_m[:2] - MARGIN_M, 1.8]
    points_m = rng.uniform(low_m, high_m, (20_000, 3))
    apart = np.linalg.norm(points_m - case.config.base_station.position_m, axis=1) > 1.2
    return points_m[apart & served(points_m, [dict(ris) for ris in case.config.panels], 1.5, 5.0)]


def _at(case: Case, position_m: np.ndarray, velocity_mps: np.ndarray, frames: int) -> Case:
    """On a straight line, with every path open."""
    return case.where(
        position_m=position_m.tolist(),
        velocity_mps=velocity_mps.tolist(),
        frames=frames,
        route=None,
        sway_m=0.0,
        clock_steps=[],
        blocked_direct=[],
        ris=[dict(panel) | {"blocked_ris": []} for panel in case.scene.ris],
    )


def _path(keep: Path | None, name: str) -> Path | None:
    return keep and keep / f"{name.replace(' ', '_')}.jsonl"
