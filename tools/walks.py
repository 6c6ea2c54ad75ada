"""How well `track` follows a walk through a random room, and whether its claims hold.

    python -m tools.walks [--cases 100] [--only "two"] [--seed 0]

Half of the walks go 1.5 m straight, and half go round a small circle for 4 s.
"""

import argparse
import itertools
from functools import partial

import numpy as np

from sdr_jpve.studies.workers import map_tasks
from tools.case import Case
from tools.integrity import QUANTITIES, Tally, print_row, score_case
from tools.random_places import random_room

SET_UPS = {
    "One RIS": random_room,
    "One RIS, known height": partial(random_room, known_height=True),
    "Two RISs": partial(random_room, panels=2),
}
_PERIOD_S, _INTERVAL_S, _LONGEST_S = 0.04, 0.2, 4.0
_STRAIGHT_M, _RADIUS_M = 1.5, 0.39  # which a random room has space for


def make_walk(set_up: str, seed: int, number: int) -> Case:
    """The same walk for the same three."""
    case = SET_UPS[set_up](np.random.default_rng([seed, number]))
    speed_mps = float(np.linalg.norm(case.scene.velocity_mps))
    if number % 2:
        case = case.where(frames=int(min(_STRAIGHT_M / speed_mps, _LONGEST_S) / _PERIOD_S))
    else:
        case = case.where(frames=int(_LONGEST_S / _PERIOD_S), turn_radps=speed_mps / _RADIUS_M)
    return case.told(
        waveform={"frame_period_s": _PERIOD_S},
        localizer={"mode": "track", "interval_s": _INTERVAL_S},
    )


def score_walk(task: tuple[str, int, int]) -> Tally:
    """Of the walk that a set-up, a seed and a number stand for."""
    return score_case(make_walk(*task), task)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=100, help="for each row")
    parser.add_argument("--only", default="", help="the rows whose names contain this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    names = [name for name in SET_UPS if args.only.lower() in name.lower()]
    tasks = [(name, args.seed, number) for name in names for number in range(args.cases)]
    tallies = map_tasks(score_walk, tasks, workers=args.workers)
    headings = "Position, median and 90%, m", "Held", "Velocity, likewise, m/s", "Held"
    print_row("Set-up", "Good fixes", "Refused", *headings, "Misleading")
    print("|---|" + "--:|" * 7)
    for name in names:
        total, cells = Tally(), []
        for tally in itertools.islice(tallies, args.cases):
            total.add(tally)
        for quantity in QUANTITIES:
            median, high = np.percentile(total.columns(quantity)[0], [50, 90])
            cells += [f"{median:.2g}, {high:.2g}", f"{total.coverage(quantity):.1%}"]
        misleading = f"{len(total.misleading)}, in {len(set(total.misleading))} walks"
        print_row(name, total.good, total.refused.total(), *cells, misleading)


if __name__ == "__main__":
    main()
