"""Random sites and scenes, each with one named fault, for the integrity campaign and the tests."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sdr_jpve import Scene
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import Site, from_cosines, unit
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.studies.bounds import SiteBounds
from tools.case import FRAMES, ROADSIDE, Case
from tools.random_places import (
    random_lived_in_room,
    random_room,
    random_street,
    with_real_parts,
    with_tape,
    with_warming_clock,
)

# A wrong survey counts as one that the data can expose if its best fit leaves this chi-square.
EXPOSED_CHI_SQUARE = 100.0
# About how far echoes move each of a snapshot's values, which is what they can hide of a survey.
_ECHO_ERRORS = np.array([1.0, 1.0, 0.3, 0.3, 0.005, 0.005, 0.05])
_COSINES = slice(4, 6)  # among those

Maker = Callable[[np.random.Generator], Case]


def random_case(rng: np.random.Generator, indoors: bool = False) -> Case:
    """A panel in any pose, with base station and terminal within 65 degrees of its normal.

    Outdoors: 28 GHz, 15 to 60 m, up to 35 m/s, an active panel with any codebook and phase
    resolution. Indoors: 5.5 GHz, 1.5 to 4 m, up to 1 m/s, a passive one-bit panel.
    """
    axes, panel_m = Rotation.random(random_state=rng).as_matrix(), rng.uniform(-50, 50, 3)
    near_m, far_m, speed_mps = (1.5, 4.0, 1.0) if indoors else (15.0, 60.0, 35.0)

    def in_front() -> np.ndarray:
        height, azimuth = rng.uniform(np.cos(np.radians(65)), 1), rng.uniform(0, 2 * np.pi)
        across = np.sqrt(1 - height**2) * np.array([np.cos(azimuth), np.sin(azimuth)])
        return panel_m + rng.uniform(near_m, far_m) * np.append(across, height) @ axes

    base_m, position_m = in_front(), in_front()
    while np.linalg.norm(base_m - position_m) < near_m:
        position_m = in_front()
    velocity_mps = rng.uniform(0, speed_mps) * unit(rng.normal(size=3))
    ris = {"position_m": panel_m.tolist(), "normal": axes[2].tolist(), "x_axis": axes[0].tolist()}
    config = ROADSIDE.updated(
        base_station={"position_m": base_m.tolist()},
        ris=ris,
        waveform={"frame_period_s": 0.1},
        localizer={"clock_wander": 0.0},
    )
    scene = Scene(
        position_m=position_m.tolist(),
        velocity_mps=velocity_mps.tolist(),
        frames=FRAMES,
        seed=int(rng.integers(1 << 32)),
        clock_ppm=rng.uniform(-45, 45),
        clock_bias_s=rng.uniform(-1e-3, 1e-3),
        snr_db=rng.uniform(20, 30) if indoors else rng.uniform(10, 25),
        ris_gain_db=rng.uniform(2, 8) if indoors else rng.uniform(62, 72),
        layout=str(rng.choice(["segments", "unmarked"])),
    )
    if indoors:
        return Case(config, scene).told(
            radio={"carrier_hz": 5.5e9},
            waveform={"pilot_subcarriers": 160, "pilot_symbols": (12, 12)},
            ris={"elements": (16, 16), "spacing_m": (0.020, 0.013), "phase_bits": 1},
        )
    codebook = {
        "codebook": str(rng.choice(["scan", "random", "focus"])),
        "phase_bits": int(rng.choice([0, 0, 1, 2, 3])),
        "focus_m": (position_m + rng.uniform(-2, 2, 3)).tolist(),
        "focus_radius_m": 10.0,
    }
    case = Case(config, scene).told(ris=codebook)
    # Focused beams make the panel's path 10 dB stronger, so they need less gain.
    return case.where(ris_gain_db=scene.ris_gain_db - 10 * (codebook["codebook"] == "focus"))


def _echoes(rng: np.random.Generator) -> Case:
    case = random_case(rng)
    base_m, position_m = np.array(case.config.base_station.position_m), case.scene.position_at(0.0)
    scatterers: list[list[float]] = []
    excesses_m = [0.0]
    while len(scatterers) < 2:
        point_m = position_m + rng.uniform(-80, 80, 3)
        legs_m = np.linalg.norm(
            [point_m - base_m, point_m - position_m, base_m - position_m], axis=1
        )
        excess_m = legs_m @ [1, 1, -1]
        # Two delay cells apart, and inside the prefix.
        if excess_m < 150 and min(abs(excess_m - other) for other in excesses_m) > 25:
            excesses_m.append(excess_m)
            scatterers.append([*point_m, rng.uniform(-15, -3)])
    return case.where(scatterers=scatterers)


def _wrong_survey(rng: np.random.Generator) -> Case:
    while True:
        error = {
            "ris_rotation_deg": rng.uniform(-15, 15, 3).tolist(),
            "base_shift_m": rng.uniform(-8, 8, 3).tolist(),
            "ris_extra_delay_m": rng.uniform(0, 15),
        }
        name = rng.choice(list(error))
        case = random_case(rng).where(**{name: error[name]})
        if _least_chi_square(case) > EXPOSED_CHI_SQUARE:
            return case


def _wrong_survey_among_echoes(make: Maker, rng: np.random.Generator) -> Case:
    while True:
        error = {
            "ris_rotation_deg": rng.uniform(-15, 15, 3).tolist(),
            "ris_extra_delay_m": rng.uniform(0, 60),
        }
        name = rng.choice(list(error))
        case = make(rng).where(**{name: error[name]})
        if _least_chi_square(case, _ECHO_ERRORS) > EXPOSED_CHI_SQUARE:
            return case


def _tilted_second_panel(rng: np.random.Generator) -> Case:
    """Tilted about the wall's level axis, so that the two panels' directions no longer cross."""
    case = random_room(rng, panels=2)
    second = case.config.panels[1]
    rotation_deg = rng.choice([-1, 1]) * rng.uniform(8, 15) * np.array(second.x_axis)
    return case.where(ris=[{"name": second.name, "ris_rotation_deg": rotation_deg.tolist()}])


def _out_of_step(make: Maker, rng: np.random.Generator) -> Case:
    return make(rng).where(ris_lag_s=rng.choice([-1, 1]) * 10 ** rng.uniform(-6.4, -3.5))


def _least_chi_square(case: Case, lasting_errors: np.ndarray | None = None) -> float:
    """What no state can explain of the first window, without noise and with every bias free."""
    scene, surveyed = case.scene, Site.from_config(case.config)
    real = Site.from_config(case.config, Calibration(rotation_deg=scene.ris_rotation_deg))
    real = replace(real, base_m=real.base_m + scene.base_shift_m)
    offsets = np.zeros(7)
    offsets[1] = real.baseline_m + scene.ris_extra_delay_m - surveyed.baseline_m
    offsets[_COSINES] = (real.direction(real.base_m) - surveyed.direction(surveyed.base_m))[:2]
    snapshots = SiteBounds(case.config, scene).window().snapshots
    if lasting_errors is not None:
        root = np.diag(1 / lasting_errors) / np.sqrt(len(snapshots))
        snapshots = [replace(snapshot, root=root) for snapshot in snapshots]

    seen = np.array([observe(s.state, real.anchors, PHYSICAL_DRIFT_SIGN)[0][:7] for s in snapshots])
    seen += offsets
    # A cosine that is pushed far beyond 1 is measured as its grating lobe, on the other side.
    periods = case.config.layout.wavelength_m / np.array(case.config.panels[0].spacing_m)
    lobes = np.round(seen[:, _COSINES] / periods) * (abs(seen[:, _COSINES]) > 1)
    seen[:, _COSINES] -= lobes * periods

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        rows = []
        for snapshot, values, bias_m in zip(snapshots, seen, unknowns[7:], strict=True):
            change = np.r_[unknowns[:6], 0, unknowns[6], 0]
            state = transition(snapshot.time_s) @ (scene.state(0.0) + change)
            state[6] += bias_m
            expected = observe(state, surveyed.anchors, PHYSICAL_DRIFT_SIGN)[0][:7]
            rows.append(snapshot.root @ (values - expected))
        return np.concatenate(rows)

    start = np.zeros(7 + len(snapshots))
    if lobes.any():
        direction = from_cosines(*seen[0, _COSINES], 0.1) @ surveyed.axes
        truth_m = scene.position_at(0.0) - surveyed.panel_m
        start[:3] = np.linalg.norm(truth_m) * direction - truth_m
    return 2 * least_squares(residuals, start, x_scale="jac").cost


def _other_station(rng: np.random.Generator) -> Case:
    case = random_case(rng)
    other = {
        "position_m": (case.scene.position_at(0.0) + 60 * unit(rng.normal(size=3))).tolist(),
        "power_db": rng.uniform(-10, 10),
        "station_id": int(rng.integers(2)),
        "start_s": rng.uniform(-1e-3, 1e-3),
        "clock_ppm": rng.uniform(-2, 2),
    }
    return case.where(other_stations=[other])


def _told_and_true(table: str, key: str, scene_key: str, low: float, high: float) -> Maker:
    """A condition of random size that the configuration states."""

    def make(rng: np.random.Generator) -> Case:
        size = rng.uniform(low, high)
        case = random_case(rng, indoors=key == "settle_s")
        return case.told(**{table: {key: size}}).where(**{scene_key: size})

    return make


FAULTS: dict[str, Maker] = {
    "none": random_case,
    "near field": lambda rng: random_case(rng, indoors=True),
    "weak signal": lambda rng: random_case(rng).where(snr_db=rng.uniform(0, 5)),
    "slow panel": _told_and_true("ris", "settle_s", "settle_s", 5e-6, 5e-5),
    "known lag": _told_and_true("ris", "lag_s", "ris_lag_s", -1e-5, 2e-5),
    "phase noise": _told_and_true("radio", "linewidth_hz", "linewidth_hz", 2, 40),
    "clock wander": _told_and_true("localizer", "clock_wander", "clock_wander", 1e-9, 1e-8),
    "echoes": _echoes,
    "DC and IQ": lambda rng: random_case(rng).where(
        dc_db=rng.uniform(-20, 5),
        iq_gain_db=rng.uniform(-0.5, 0.5),
        iq_phase_deg=rng.uniform(-3, 3),
        adc_bits=12,
    ),
    "clipping": lambda rng: random_case(rng).where(adc_bits=12, level_dbfs=rng.uniform(-12, 3)),
    "interferer": lambda rng: random_case(rng).where(
        interferer_db=rng.uniform(-15, 5), interferer_hz=rng.uniform(-11e6, 11e6)
    ),
    "own converter": lambda rng: (
        random_case(rng)
        .told(radio={"shared_reference": False})
        .where(converter_offset_hz=rng.uniform(-1e5, 1e5))
    ),
    "blockage": lambda rng: random_case(rng).where(
        frames=FRAMES + 2,
        blocked_direct=[int(rng.integers(3))],
        blocked_ris=[3 + int(rng.integers(3))],
    ),
    "lost samples": lambda rng: random_case(rng).where(
        frames=FRAMES + 1,
        lost_frames=[int(rng.integers(5))],
        slips=[(2, int(rng.integers(1, 500)))],
    ),
    "panel off": lambda rng: random_case(rng).where(ris_state=str(rng.choice(["off", "stuck"]))),
    "out of step": partial(_out_of_step, random_case),
    "wrong survey": _wrong_survey,
    "other station": _other_station,
}


def _in_a_lab(make: Maker) -> dict[str, Maker]:
    return {
        "tape": lambda rng: with_tape(make(rng)),
        "warming": lambda rng: with_warming_clock(rng, make(rng)),
    }


def _moving_and_still(make: Callable[..., Case]) -> dict[str, Maker]:
    return {"moving": make, "still": partial(make, still=True)} | _in_a_lab(make)


def _with_faults(make: Callable[..., Case]) -> dict[str, Maker]:
    return _moving_and_still(make) | {
        "out of step": partial(_out_of_step, make),
        "wrong survey": partial(_wrong_survey_among_echoes, make),
    }


# Each kind of place, and its rows.
PLACES: dict[str, dict[str, Maker]] = {
    "free space": FAULTS
    | {"real parts": lambda rng: with_real_parts(rng, random_case(rng))}
    | _in_a_lab(random_case),
    "street": _with_faults(random_street),
    "room": _with_faults(random_room),
    "known height": _moving_and_still(partial(random_room, known_height=True)),
    "two panels": _moving_and_still(partial(random_room, panels=2))
    | {"wrong survey": _tilted_second_panel},
    "people": {
        "one panel": random_lived_in_room,
        "one panel, carried": partial(random_lived_in_room, carried=True),
        "two panels": partial(random_lived_in_room, panels=2),
        "two panels, carried": partial(random_lived_in_room, panels=2, carried=True),
    },
    "stepped": {
        "known height": partial(random_room, patterns=128, known_height=True),
        "two panels": partial(random_room, patterns=128, panels=2),
    }
    | _in_a_lab(partial(random_room, patterns=128, panels=2)),
}
