"""How accurate and how honest fixes are after `survey`, over random rooms with a tape's errors.

    python -m tools.surveys [--rooms 100] [--walks 16] [--keep DIR] [--only ROW ...]

Everything starts from simulated IQ. Later fixes are windows at other places in the same room.
A walk is a 15 s route of tools.integrity, whose --keep folder serves here too. Exit 1 if a row
misses its limits.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import sdr_jpve as jpve
from tools.case import Case
from tools.random_places import TAPE_DEG, TAPE_M
from tools.random_routes import PANELS
from tools.scoring import Tally, print_row, score_fixes
from tools.survey_cases import Room, marked_room, walked_room

# The greatest median error in m, and the least and greatest coverage.
_LIMITS = {"marks, two panels": (0.04, 0.88, 0.99)}
_OTHER_LIMITS = np.inf, 0.85, 1.0
_REFERENCE_OVER_EXACT = 1.5
_REFERENCE_ERROR_M, _REFERENCE_AHEAD_S = 0.002, 1234.5


def configurations(room: Room, number: int) -> Iterator[tuple[str, jpve.Config | None]]:
    """Each way to know the site, and the configuration that it gives. None is a refusal."""
    rng = np.random.default_rng([room.case.scene.seed, number])
    taped = _taped(room.case, rng)
    ways = {"marks": {"marks": room.marks}}
    if room.walk:
        times_s = np.arange(-0.5, room.walk[-1].time_s + 0.5, 0.01)
        track_m = rng.normal(room.case.scene.position_at(times_s.clip(0)), _REFERENCE_ERROR_M)
        truth = jpve.Trajectory(times_s + _REFERENCE_AHEAD_S, track_m)
        ways = {"walk": {"walk": room.walk}, "reference": {"walk": room.walk, "truth": truth}}
        if len(taped.panels) == 1:  # `survey` refuses that walk alone
            del ways["walk"]
    for way, recordings in ways.items():
        try:
            yield way, jpve.survey(taped, **recordings).config
        except jpve.InputError as error:
            print(f"{way}, room {number}: {error}", file=sys.stderr)
            yield way, None
    kind = "walks" if room.walk else "marks"
    yield f"tape in the rooms of the {kind}", taped
    yield f"exact in the rooms of the {kind}", _exact(room.case)


def _taped(case: Case, rng: np.random.Generator) -> jpve.Config:
    """A route that was simulated in an exact site is given a tape's errors now."""
    config = case.config
    if config.ris.position_std_m:
        return config
    panels = []
    for ris in config.panels:
        turn = Rotation.from_rotvec(rng.normal(0, TAPE_DEG, 3), degrees=True)
        normal, x_axis = turn.apply([ris.normal, ris.x_axis]).tolist()
        position_m = rng.normal(ris.position_m, TAPE_M).tolist()
        panels.append({"position_m": position_m, "normal": normal, "x_axis": x_axis})
    base = {"position_m": rng.normal(config.base_station.position_m, TAPE_M).tolist()}
    return case.told(base_station=base, ris=panels).stating(TAPE_M, TAPE_DEG).config


def _exact(case: Case) -> jpve.Config:
    config, scene, panels = case.stating(0, 0).config, case.scene, []
    for number, ris in enumerate(config.panels):
        keys = scene.keys_of_panel(ris.name, first=number == 0)
        true = {"shift_m": keys.ris_shift_m, "rotation_deg": keys.ris_rotation_deg}
        panels.append({"calibration": true})
    base_m = np.add(config.base_station.position_m, scene.base_shift_m).tolist()
    return config.updated(base_station={"position_m": base_m}, ris=panels)


def main() -> None:
    """Print a row for each way to know the site, and for each number of panels."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rooms", type=int, default=100, help="with marks, for each row")
    parser.add_argument("--walks", type=int, default=16, help="for each number of panels")
    parser.add_argument("--only", nargs="+", choices=list(PANELS), default=list(PANELS))
    parser.add_argument("--keep", type=Path, help="a folder that keeps the measurements for reuse")
    args = parser.parse_args()
    tallies: dict[str, Tally] = {}
    for row in args.only:
        rooms = [(marked_room, 0, n) for n in range(args.rooms * (PANELS[row] < 3))]
        for make, seed, number in rooms + [(walked_room, 1, n) for n in range(args.walks)]:
            room = make(row, seed, number, args.keep)
            for way, config in configurations(room, number):
                tally = tallies.setdefault(f"{way}, {row}", Tally())
                tally.refused["survey"] += config is None
                for scene, measurements in room.windows if config else ():
                    windowed = config.updated(localizer={"mode": "window", "interval_s": None})
                    tally.add(score_fixes(jpve.locate(windowed, measurements), scene))
    sys.exit(not _print_table(tallies))


def _print_table(tallies: dict[str, Tally]) -> bool:
    print_row("Site from", "Surveys refused", "Good fixes", "Refused", "Median, m", "Coverage", "")
    print_row("---", *["--:"] * 5, "---")
    medians_m = {name: np.median(tally.columns("position")[0]) for name, tally in tallies.items()}
    all_hold = True
    for name, tally in tallies.items():
        way, row = name.split(", ")
        most_m, least, most = _LIMITS.get(name, _OTHER_LIMITS)
        if way == "reference":
            most_m = _REFERENCE_OVER_EXACT * medians_m[f"exact in the rooms of the walks, {row}"]
        coverage, surveys = tally.coverage("position"), tally.refused.pop("survey", 0)
        holds = " " in way or (medians_m[name] < most_m and least <= coverage <= most)
        figures = f"{medians_m[name]:.3f}", f"{coverage:.0%}", "" if holds else "missed"
        print_row(name, surveys, tally.good, tally.refused.total(), *figures)
        all_hold &= holds
    return all_hold


if __name__ == "__main__":
    main()
