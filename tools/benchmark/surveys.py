"""A survey from a walk, beside receiving that walk."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import sdr_jpve as jpve
from tools.benchmark.cases import in_a_room
from tools.benchmark.timing import Result, best_s

_WALK_S, _PERIOD_S, _LONGER = 30.0, 0.04, 10
_CIRCLE = {"position_m": (2.2, 0.5, 1.0), "velocity_mps": (0.0, -0.5, 0.0), "turn_radps": 0.4}


def walk(folder: Path) -> list[Result]:
    """Among echoes, with two panels and a tape's errors."""
    _, config, scene = in_a_room(2)
    stated = {"position_std_m": 0.03}
    config = config.updated(
        waveform={"frame_period_s": _PERIOD_S},
        base_station=stated,
        ris=[stated | {"orientation_std_deg": 2.0}] * 2,
    )
    path = folder / "survey.sigmf-meta"
    if not path.exists():
        keys = scene.model_dump(exclude={"layout"}) | _CIRCLE | {"tape_m": 0.03, "tape_deg": 2.0}
        scene = jpve.Scene(**keys | {"frames": round(_WALK_S / _PERIOD_S)})
        with closing(jpve.Recorder(path, config)) as recorder:
            for block in jpve.SimulatedSource(config, scene):
                recorder.write(block)
    # In a process of its own, so that the peak of memory is too.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(timed, config, path).result()


def timed(config: jpve.Config, path: Path) -> list[Result]:
    """Processor times. Measuring is linear in the frames, so only solving is timed at length.

    The long walk is the short one over and over, as if the transmitter had restarted.
    """
    measurements: list[jpve.Measurement] = []

    def receive() -> None:
        with jpve.Receiver(config, jpve.open_source(path, config)) as receiver:
            measurements[:] = (event for event in receiver if isinstance(event, jpve.Measurement))

    next(jpve.receive(config, path))  # loads the kernels
    receiving_s = best_s(receive, 1, time.process_time)
    survey_s = best_s(lambda: jpve.survey(config, walk=path).report(), 1, time.process_time)
    longer = [
        replace(m, timebase=replace(m.timebase, run=run))
        for run in range(_LONGER)
        for m in measurements
    ]
    once_s = best_s(lambda: jpve.survey(config, walk=measurements), 1)
    longer_s = best_s(lambda: jpve.survey(config, walk=longer), 1)
    whole_s = longer_s + _LONGER * (survey_s - once_s)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [
        Result(f"Survey of a {_WALK_S:g} s walk, over receiving it", survey_s / receiving_s, 3),
        Result("Solving ten times that walk, over solving it once", longer_s / once_s),
        Result("The same with ten times the measuring added", whole_s / survey_s, 12),
        Result("Its peak memory, MB", peak_mb, 1000),
    ]
