"""What bandwidth and unresolved echoes do to accuracy in a room.

    python -m tools.indoors

The site and the error floors are those of hw_configs/usrp_b210.toml. Each run has a terminal at a
random point 2 to 3.5 m from the panel, walking at 0.9 m/s, and gives its first fix.
"""

import itertools
from pathlib import Path

import numpy as np

from sdr_jpve import SimulatedSource, load_config, load_scene, receive
from sdr_jpve.studies.workers import map_tasks

RUNS = 40
_PRESETS = Path(__file__).parents[1] / "hw_configs"
_FLOORS = ("range_floor_m", "rate_floor_mps", "direction_floor_deg")
# Points on the floor and on two walls, and each one's level under the strongest echo's.
_REFLECTORS = (((1.7, 0.3, 0.0), 0.0), ((1.8, 3.5, 1.2), -3.0), ((5.0, 0.5, 1.2), -6.0))


def first_fix(task: tuple[int, float | None, bool, int]) -> tuple[float, float] | None:
    """Position error and claimed spread in m, or None if the fix is refused."""
    widening, echo_db, floors, run = task
    config = load_config(_PRESETS / "usrp_b210.toml").updated(
        radio={"sample_rate_hz": widening * 30.72e6},
        waveform={
            "fft_size": widening * 256,
            "cyclic_prefix": widening * 32,
            "pilot_stride": widening,
            "frame_period_s": 0.2,
        },
        localizer={} if floors else dict.fromkeys(_FLOORS, 0.0),
    )
    rng = np.random.default_rng(run)
    scene = load_scene(_PRESETS / "scenes" / "usrp_b210.toml").updated(
        position_m=rng.uniform([1.8, 0.8, 0.8], [2.8, 2.0, 1.8]).tolist(),
        frames=3,
        scatterers=[] if echo_db is None else [(*at, echo_db + db) for at, db in _REFLECTORS],
    )
    for fix in receive(config, SimulatedSource(config, scene, run)):
        if fix.good:
            error_m = fix.position_m - scene.position_at(fix.time_s)
            return np.linalg.norm(error_m), np.linalg.norm(fix.position_std_m)
    return None


def main() -> None:
    """Print the table."""
    print("| Band | Strongest echo | Floors | Fixes | RMS error, m | Claimed, m | Misleading |")
    print("|--:|--:|---|--:|--:|--:|--:|")
    cases = [(None, False), (-25.0, False), (-25.0, True), (-17.0, True), (-10.0, True)]
    rows = [(widening, *case) for widening in (1, 4) for case in cases]
    outcomes = map_tasks(first_fix, [(*row, run) for row in rows for run in range(RUNS)])
    for widening, echo_db, floors in rows:
        found = np.reshape([pair for pair in itertools.islice(outcomes, RUNS) if pair], (-1, 2))
        rms = [f"{m:.3f}" for m in np.sqrt(np.mean(found**2, 0))] if len(found) else ["-", "-"]
        cells = (
            f"{19.2 * widening:g} MHz",
            "none" if echo_db is None else f"{echo_db:g} dB",
            "yes" if floors else "no",
            f"{len(found)} of {RUNS}",
            *rms,
            str(np.sum(found[:, 0] > 5 * found[:, 1])),
        )
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
