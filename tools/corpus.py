"""The campaign's cases by name, and their measurements, which are made once and may be kept."""

import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdr_jpve import Measurement, Receiver, SimulatedSource, read_measurements
from sdr_jpve.output.writers import open_measurement_writer
from tools.case import Case
from tools.random_routes import ROUTE_ROWS, random_route
from tools.random_sites import PLACES

ROUTE = "route"
ROWS = {place: list(rows) for place, rows in PLACES.items()} | {ROUTE: list(ROUTE_ROWS)}


class CaseKey(NamedTuple):
    """Names one case. `ROWS` has each place's rows."""

    place: str
    row: str
    seed: int
    number: int


def make_case(key: CaseKey) -> Case:
    """The same case for the same key, whichever other rows are run."""
    name = zlib.crc32(f"{key.place}/{key.row}".encode())
    rng = np.random.default_rng([key.seed, name, key.number])
    if key.place == ROUTE:
        # Each row starts at another mix, so that even a few routes have every condition.
        panels, people = ROUTE_ROWS[key.row]
        return random_route(rng, panels, key.number + 2 * panels, people)
    return PLACES[key.place][key.row](rng)


def measured(key: CaseKey, keep: Path | None = None) -> tuple[Case, list[Measurement]]:
    """A case, and the measurement of each of its frames from simulated IQ.

    They are stored in the folder `keep`, and read from there the next time. Empty it when the
    simulator, sync or the estimator changes.
    """
    case = make_case(key)
    return case, measured_once(case, keep and kept_path(key, keep))


def measured_once(case: Case, path: Path | None, run: int = 0) -> list[Measurement]:
    """`measure`, unless the file `path` has the result already."""
    if path is None:
        return measure(case, run)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part.jsonl")
        with open_measurement_writer(str(unfinished), case.config) as writer:
            for measurement in measure(case, run):
                writer.write(measurement)
        unfinished.replace(path)
    return list(read_measurements(path))


def measure(case: Case, run: int = 0) -> list[Measurement]:
    """Simulate a case's IQ, and receive it. Each run has other noise."""
    with Receiver(case.config, SimulatedSource(case.config, case.scene, run)) as receiver:
        return [event for event in receiver if isinstance(event, Measurement)]


def kept_path(key: CaseKey, keep: Path) -> Path:
    """The name has a checksum of the scene, so a case that has changed is measured anew."""
    scene = make_case(key).scene.model_dump_json(exclude_defaults=True)
    name = "-".join(map(str, key)).replace(" ", "_")
    return keep / f"{name}-{zlib.crc32(scene.encode()):08x}.jsonl"
