"""Does the map of `bounds --map` predict the receiver's error? It is tried in random rooms.

    python -m tools.map_accuracy [--rooms 20] [--points 24] [--seed 0]

The rooms take turns to have one panel or two, and an exact survey or a tape's. In each, the
receiver gets simulated IQ from random points of the whole floor, each with a survey of its own.
A point without a good fix counts as an infinite error, as it does on the map.
Exits 1 unless the two medians are within a factor of two in four rooms out of five.
"""

import argparse
import sys
from functools import partial

import numpy as np

from sdr_jpve.studies.bounds import SiteBounds
from sdr_jpve.studies.coverage import extent_m, map_coverage
from sdr_jpve.studies.workers import map_tasks
from tools.case import Case
from tools.random_places import random_room, with_tape
from tools.scoring import print_row, score_case

_FACTOR, _SHARE = 2.0, 0.8
_MAP_POINTS = 10  # along a side, which is enough for a median


def room(seed: int, number: int) -> Case:
    """One window in a random room."""
    case = random_room(np.random.default_rng([seed, number]), panels=1 + number % 2)
    case = case.where(frames=case.config.localizer.snapshots)
    return with_tape(case) if number % 4 >= 2 else case


def medians_m(number: int, seed: int, points: int) -> tuple[float, float]:
    """The map's median error over a room, and the receiver's."""
    case, rng = room(seed, number), np.random.default_rng([seed, number, 1])
    bounds = SiteBounds(case.config, case.scene)
    # The map holds the scene's noise as the terminal moves, so the points must too.
    direct_db = bounds.report()["direct_snr_db"]
    base_m, start_m = bounds.site.base_m, case.scene.position_at(0.0)
    middle_s = case.config.waveform.frame_period_s * (case.scene.frames - 1) / 2
    moved_m = case.scene.position_at(middle_s) - start_m
    errors_m: list[float] = []
    while len(errors_m) < points:
        point_m = np.append(rng.uniform(*extent_m(bounds)[:, :2]), start_m[2])
        if not case.scene.encloses(point_m + 2.1 * moved_m).all():
            continue
        before_m, now_m = np.linalg.norm(np.array([start_m, point_m]) + moved_m - base_m, axis=1)
        there = case.where(
            position_m=point_m.tolist(),
            direct_snr_db=direct_db + 20 * np.log10(before_m / now_m),
            seed=int(rng.integers(1 << 32)),
        )
        scores = score_case(there).scores["position"]
        errors_m.append(scores[-1].error if scores else np.inf)
    return map_coverage(bounds, points=_MAP_POINTS).percentile_m(50), float(np.median(errors_m))


def main() -> None:
    """Print a row for each room."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rooms", type=int, default=20)
    parser.add_argument("--points", type=int, default=24, help="in each room")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    print_row("Room", "Panels", "Survey", "Map, m", "Receiver, m", "Ratio")
    print("|--:|--:|---|--:|--:|--:|")
    measure, near = partial(medians_m, seed=args.seed, points=args.points), 0
    found = map_tasks(measure, list(range(args.rooms)), workers=args.workers)
    for number, (mapped_m, received_m) in enumerate(found):
        case = room(args.seed, number)
        ratio = 1.0 if mapped_m == received_m else mapped_m / received_m  # both may be infinite
        near += 1 / _FACTOR <= ratio <= _FACTOR
        survey = "tape" if case.scene.tape_m else "exact"
        figures = (f"{figure:.2g}" for figure in (mapped_m, received_m, ratio))
        print_row(number, len(case.config.panels), survey, *figures)
    print(f"\nThe map is within a factor of {_FACTOR:g} in {near} of {args.rooms} rooms.")
    sys.exit(near < _SHARE * args.rooms)


if __name__ == "__main__":
    main()
