"""`demo --survey`: a room that was measured by tape, before its survey and after."""

import sys

import numpy as np

from sdr_jpve.cli.survey import progress_bar
from sdr_jpve.commissioning.survey.prior import TAPE_DEG, TAPE_M
from sdr_jpve.commissioning.survey.surveying import Surveyor
from sdr_jpve.localization import locate
from sdr_jpve.model.config import Config, load_config
from sdr_jpve.model.records import Measurement
from sdr_jpve.pipeline import Receiver
from sdr_jpve.simulation.iq import SimulatedSource
from sdr_jpve.simulation.scene import Scene, load_scene
from sdr_jpve.simulation.tape import as_built
from sdr_jpve.studies.presets import PRESETS

_MARKS_M = (2.2, -0.8, 0.8), (4.0, -0.6, 1.6), (3.1, 1.4, 1.0)
_MARK_ERROR_M, _MARK_FRAMES = 0.01, 3


def show_survey(duration_s: float, stroll: dict[str, object]) -> bool:
    """`stroll` has the scene's keys for the walk that is scored. True if it gave a good fix."""
    stated = {"position_std_m": TAPE_M}
    config = load_config(PRESETS / "usrp_two_panels.toml").updated(
        waveform={"frame_period_s": 0.2},
        base_station=stated,
        ris=[stated | {"orientation_std_deg": TAPE_DEG}] * 2,
        localizer={"mode": "track"},
    )
    scene = load_scene(PRESETS / "scenes" / "usrp_two_panels.toml")
    scene = as_built(config, scene.updated(tape_m=TAPE_M, tape_deg=TAPE_DEG))
    walk = scene.updated(**stroll, frames=max(round(duration_s / 0.2), 1))
    print(
        f"A simulated room with two panels, measured by tape to {TAPE_M:g} m and "
        f"{TAPE_DEG:g} degrees.",
        file=sys.stderr,
    )
    with Receiver(config, SimulatedSource(config, walk)) as receiver:
        measurements = [event for event in receiver if isinstance(event, Measurement)]
    _score("With the tape", config, measurements, walk)

    print(f"\nThe terminal rests on {len(_MARKS_M)} marks, and `survey` finds:\n", flush=True)
    rng = np.random.default_rng(scene.seed)
    with progress_bar() as progress:
        surveyor = Surveyor(config, _MARK_ERROR_M, progress)
        for number, point_m in enumerate(_MARKS_M, 1):
            true_m = rng.normal(point_m, _MARK_ERROR_M).tolist()
            still = scene.updated(position_m=true_m, velocity_mps=(0, 0, 0), frames=_MARK_FRAMES)
            surveyor.add_mark(f"mark {number}", point_m, SimulatedSource(config, still, number))
        found = surveyor.solve()
    print(found.report(), end="\n\n")
    return _score("After the survey", found.config, measurements, walk)


def _score(stage: str, config: Config, measurements: list[Measurement], truth: Scene) -> bool:
    pairs_m = [
        (fix.position_m - truth.position_at(fix.time_s), fix.position_std_m)
        for fix in locate(config, measurements)
        if fix.good and fix.position_m is not None
    ]
    if not pairs_m:
        print(f"{stage}, the walk gives no good fix.")
        return False
    error_m, std_m = np.median(np.linalg.norm(np.array(pairs_m), axis=2), axis=0)
    print(
        f"{stage}, the walk's {len(pairs_m)} fixes are {error_m:.3f} m off in the median, and "
        f"report {std_m:.3f} m.",
        flush=True,
    )
    return True
