"""Random rooms and streets, with the echoes and the imperfect parts of real ones."""

from typing import Any

import numpy as np

from sdr_jpve import Scene
from tools.case import FRAMES, ROADSIDE, Case

# Each material with its share, and its least and greatest thickness in m.
_WALLS = {
    "brick": (0.3, 0.1, 0.3),
    "concrete": (0.3, 0.1, 0.3),
    "plasterboard": (0.15, 0.01, 0.03),
    "glass": (0.2, 0.004, 0.012),
    "metal": (0.05, 0.001, 0.002),
}
_FLOORS = {"concrete": (0.7, 0.15, 0.3), "wood": (0.15, 0.02, 0.05), "marble": (0.15, 0.02, 0.05)}
_CEILINGS = {"concrete": (0.6, 0.15, 0.3), "ceiling_board": (0.4, 0.01, 0.03)}
_FACADES = {
    "brick": (0.3, 0.1, 0.4),
    "concrete": (0.3, 0.1, 0.4),
    "marble": (0.2, 0.03, 0.1),
    "glass": (0.2, 0.006, 0.02),
}
_STANDOFF_M = 0.05  # of a panel from its wall
_LEAST_COSINE = np.cos(np.radians(65))  # of whatever a panel serves, from its normal
MARGIN_M = 0.8  # from the walls
TAPE_M, TAPE_DEG = 0.03, 2.0
_WALK_M = 1.6  # more than a terminal walks in a case


def random_room(
    rng: np.random.Generator,
    *,
    panels: int = 1,
    known_height: bool = False,
    still: bool = False,
    patterns: int | None = None,
    real_parts: bool | None = None,
) -> Case:
    """A room of 4.5 to 9 m a side at 5.5 GHz, with passive one-bit panels on up to four walls.

    The base station is 1 to 2.5 m from the first panel. The terminal is 1.5 to 5 m from every
    panel, and walks level at up to 1.2 m/s. With `patterns`, the panels are stepped through one
    sweep of that length, and the terminal stands still. See `with_real_parts`, which by default
    applies to half of the cases.
    """
    while True:
        size_m = rng.uniform([4.5, 4.5, 2.5], [9.0, 9.0, 3.5])
        poses = [_on_a_wall(rng, size_m, wall) for wall in range(panels)]
        inner_m = size_m[:2] - MARGIN_M
        points_m = rng.uniform([MARGIN_M, MARGIN_M, 0.7], [*inner_m, 1.8], (200, 3))
        bases_m = points_m[served(points_m, poses[:1], 1.0, 2.5) & served(points_m, poses, 1, 5)]
        if len(bases_m):
            apart = np.linalg.norm(points_m - bases_m[0], axis=1) > 1.2
            terminals_m = points_m[apart & served(points_m, poses, 1.5, 5.0)]
            if len(terminals_m):
                break
    surfaces = [
        _surface(rng, corner_m, inward * np.eye(3)[axis], level if axis == 2 else _WALLS)
        for corner_m, inward, level in ((np.zeros(3), 1, _FLOORS), (size_m, -1, _CEILINGS))
        for axis in range(3)
    ]
    make = {"elements": (16, 16), "spacing_m": (0.020, 0.013), "phase_bits": 1}
    waveform = {"pilot_subcarriers": 160, "pilot_symbols": (16, 16)}
    heading_rad = rng.uniform(0, 2 * np.pi)
    speed_mps = rng.uniform(0.3, 1.2) * (not still and not patterns)
    ahead_m = terminals_m[0, :2] + _WALK_M * np.array([np.cos(heading_rad), np.sin(heading_rad)])
    if np.any(abs(2 * ahead_m - size_m[:2]) > size_m[:2]):
        heading_rad = np.arctan2(*(size_m / 2 - terminals_m[0])[1::-1])  # toward the middle
    scene = _scene(rng, terminals_m[0], speed_mps, heading_rad, surfaces)
    scene = scene.updated(snr_db=rng.uniform(20, 30), ris_gain_db=rng.uniform(2, 8))
    if patterns:
        make |= {"switching": "frame", "patterns": patterns}
        waveform |= {"pilot_symbols": (4, 4), "frame_period_s": 0.025}
        scene = scene.updated(frames=patterns, timing_jitter_s=0.004, gain_jitter_db=0.02)
    case = Case(ROADSIDE, scene).told(
        radio={"carrier_hz": 5.5e9},
        waveform=waveform,
        base_station={"position_m": bases_m[0].tolist()},
        ris=[make | pose for pose in poses],
    )
    if known_height:
        measured_m = terminals_m[0, 2] + rng.normal(0, case.config.localizer.height_std_m)
        case = case.told(localizer={"height_m": measured_m})
    return _maybe_real(rng, case, real_parts)


def random_street(
    rng: np.random.Generator, *, still: bool = False, real_parts: bool | None = None
) -> Case:
    """A street 12 to 25 m wide at 28 GHz, with an active panel on one facade.

    The base station is near the other. The terminal drives along it at up to 15 m/s.
    """
    width_m = rng.uniform(12, 25)
    pose = {
        "position_m": [0.0, _STANDOFF_M, rng.uniform(4, 8)],
        "normal": [0.0, 1.0, 0.0],
        "x_axis": [-1.0, 0.0, 0.0],
    }
    bases_m = rng.uniform([-30, width_m - 1.5, 5], [30, width_m - 0.3, 10], (200, 3))
    terminals_m = rng.uniform([-15, 0.3 * width_m, 1.2], [15, 0.7 * width_m, 2.2], (200, 3))
    base_m = bases_m[served(bases_m, [pose], 0, np.inf)][0]
    terminal_m = terminals_m[served(terminals_m, [pose], 0, np.inf)][0]
    surfaces = [
        {"point_m": (0, 0, 0), "normal": (0, 0, 1), "material": "concrete"},
        _surface(rng, np.zeros(3), np.array([0, 1, 0]), _FACADES),
        _surface(rng, np.array([0, width_m, 0]), np.array([0, -1, 0]), _FACADES),
    ]
    # Toward the panel, so that it stays within the panel's reach.
    heading_rad = np.pi * (terminal_m[0] > 0) + rng.uniform(-0.05, 0.05)
    scene = _scene(rng, terminal_m, rng.uniform(3, 15) * (not still), heading_rad, surfaces)
    scene = scene.updated(snr_db=rng.uniform(10, 20), ris_gain_db=rng.uniform(50, 58))
    case = Case(ROADSIDE, scene).told(
        base_station={"position_m": base_m.tolist()},
        ris=pose | {"spacing_m": (0.0053, 0.0053), "codebook": "random"},
    )
    return _maybe_real(rng, case, real_parts)


def random_lived_in_room(rng: np.random.Generator, *, carried: bool = False, **keys: Any) -> Case:
    """A `random_room`, which takes the other keywords, `with_people`."""
    return with_people(rng, random_room(rng, **keys), carried)


def with_real_parts(rng: np.random.Generator, case: Case) -> Case:
    """Through an AD936x's filters and converter, with panels whose elements differ."""
    return case.where(
        filter_hz=rng.uniform(0.8, 1.2) * case.config.radio.sample_rate_hz,
        element_error=rng.uniform(0.05, 0.2),
        phase_scale=rng.uniform(0.85, 1.0),
        adc_bits=12,
        dc_db=rng.uniform(-30, -15),
    )


def with_people(rng: np.random.Generator, case: Case, carried: bool) -> Case:
    """One to three people walk about at random, and one more may carry the terminal."""
    return case.where(people=int(rng.integers(1, 4)), carried=carried)


def swept_over(case: Case, band_hz: float) -> Case:
    """A stepped case as a network analyser takes it, which has no radio's filters."""
    waveform = case.config.waveform
    rate_hz = band_hz * waveform.fft_size / waveform.pilot_subcarriers
    steady = case.where(filter_hz=0.0, timing_jitter_s=0.0, gain_jitter_db=0.0)
    return steady.told(radio={"sample_rate_hz": rate_hz})


def with_tape(case: Case) -> Case:
    """Surveyed with a tape measure, and the configuration says how well."""
    # The walls step back, so that they cut off no error of a panel's position.
    surfaces = [
        dict(wall) | {"point_m": (wall.point_m - 4 * TAPE_M * np.array(wall.normal)).tolist()}
        if not wall.normal[2]
        else wall
        for wall in case.scene.surfaces
    ]
    taped = case.where(tape_m=TAPE_M, tape_deg=TAPE_DEG, surfaces=surfaces)
    return taped.stating(TAPE_M, TAPE_DEG)


def with_warming_clock(rng: np.random.Generator, case: Case) -> Case:
    """The oscillator moves by 0.3 to 1.8 ppm a minute, and the configuration does not say so."""
    default = ROADSIDE.localizer.clock_wander
    ramp = rng.choice([-1, 1]) * rng.uniform(0.5e-8, 3e-8)
    return case.told(localizer={"clock_wander": default}).where(clock_ramp=ramp)


def _maybe_real(rng: np.random.Generator, case: Case, real_parts: bool | None) -> Case:
    chosen = rng.random() < 0.5 if real_parts is None else real_parts
    return with_real_parts(rng, case) if chosen else case


def _on_a_wall(rng: np.random.Generator, size_m: np.ndarray, wall: int) -> dict[str, Any]:
    """The name and pose of a panel near the middle of a wall. Each wall adjoins the one before."""
    axis, far = wall % 2, wall // 2
    position_m = np.append(size_m[:2] * rng.uniform(0.3, 0.7, 2), rng.uniform(1.2, 2.0))
    position_m[axis] = size_m[axis] - _STANDOFF_M if far else _STANDOFF_M
    normal = np.eye(3)[axis] * (-1 if far else 1)
    return {
        "name": f"wall {wall + 1}",
        "position_m": position_m.tolist(),
        "normal": normal.tolist(),
        "x_axis": np.cross([0, 0, 1], normal).tolist(),
    }


def served(
    points_m: np.ndarray, poses: list[dict[str, Any]], near_m: float, far_m: float
) -> np.ndarray:
    """Which points are well in front of every panel, and between two distances of it."""
    good = np.ones(len(points_m), bool)
    for pose in poses:
        offsets_m = points_m - pose["position_m"]
        distances_m = np.linalg.norm(offsets_m, axis=1)
        good &= (near_m < distances_m) & (distances_m < far_m)
        good &= offsets_m @ pose["normal"] > _LEAST_COSINE * distances_m
    return good


def _surface(
    rng: np.random.Generator,
    point_m: np.ndarray,
    normal: np.ndarray,
    choices: dict[str, tuple[float, float, float]],
) -> dict[str, Any]:
    material = str(rng.choice(list(choices), p=[share for share, _, _ in choices.values()]))
    return {
        "point_m": point_m.tolist(),
        "normal": normal.tolist(),
        "material": material,
        "thickness_m": rng.uniform(*choices[material][1:]),
    }


def _scene(
    rng: np.random.Generator,
    position_m: np.ndarray,
    speed_mps: float,
    heading_rad: float,
    surfaces: list[dict[str, Any]],
) -> Scene:
    return Scene(
        position_m=position_m.tolist(),
        velocity_mps=(speed_mps * np.cos(heading_rad), speed_mps * np.sin(heading_rad), 0.0),
        surfaces=surfaces,
        frames=FRAMES + 2,
        seed=int(rng.integers(1 << 32)),
        clock_ppm=rng.uniform(-45, 45),
        clock_bias_s=rng.uniform(-1e-3, 1e-3),
    )
