"""The accuracy that a user gets at default settings, from simulated IQ.

    python -m tools.accuracy [--cases 40] [--only street] [--seed 0]

Free space is the paper's roadside scene. Every other case is a street or a room of its own from
tools/random_places.py, with an AD936x's filters and panels whose elements differ. Among
people, one to three walk about. A swept band is a network analyser's grid, not IQ.
"""

import argparse
from functools import partial

import numpy as np

from sdr_jpve import ChannelEstimator, GridSimulator, locate
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from sdr_jpve.studies.workers import map_tasks
from tools.case import ROADSIDE, Case
from tools.random_places import random_lived_in_room, random_room, random_street, swept_over
from tools.scoring import QUANTITIES, Tally, print_row, score_case, score_fixes

_room = partial(random_room, real_parts=True)
_lived_in = partial(random_lived_in_room, real_parts=True)
_SWEPT = "Room, one panel swept over 500 MHz"
SET_UPS = {
    "Free space": lambda rng: Case(ROADSIDE, DEFAULT_SCENE).where(seed=int(rng.integers(1 << 32))),
    "Street": partial(random_street, real_parts=True),
    "Room, one panel": _room,
    "Room, one panel, known height": partial(_room, known_height=True),
    "Room, two panels": partial(_room, panels=2),
    "Among people, one panel": _lived_in,
    "Among people, two panels": partial(_lived_in, panels=2),
    "Carried among people, two panels": partial(_lived_in, panels=2, carried=True),
    "Carried among people, four panels": partial(_lived_in, panels=4, carried=True),
    _SWEPT: lambda rng: swept_over(_room(rng, patterns=256), 500e6),
    "Room, stepped OpenSourceRIS, known height": partial(_room, patterns=256, known_height=True),
}


def first_fix(task: tuple[str, int, int]) -> Tally:
    """Of the case that a set-up, a seed and a number stand for: one window, or one sweep."""
    rng = np.random.default_rng(task[1:])
    case = SET_UPS[task[0]](rng)
    if task[0] == _SWEPT:
        grids = GridSimulator(case.config, case.scene).draw(rng)
        measurements = map(ChannelEstimator(case.config).measure, grids)
        return score_fixes(locate(case.config, measurements), case.scene)
    if not case.config.stepped:
        case = case.where(frames=case.config.localizer.snapshots)
    return score_case(case)


def _error_cell(tally: Tally, quantity: str) -> str:
    """The median error, and the 90th percentile."""
    median, high = np.percentile(tally.columns(quantity)[0], [50, 90])
    return f"{median:.2g}, {high:.2g}".replace("nan, ", "")


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=40, help="for each row")
    parser.add_argument("--only", default="", help="the rows whose names contain this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    totals = {name: Tally() for name in SET_UPS if args.only.lower() in name.lower()}
    tasks = [(name, args.seed, number) for name in totals for number in range(args.cases)]
    for task, tally in zip(tasks, map_tasks(first_fix, tasks, workers=args.workers), strict=True):
        totals[task[0]].add(tally)
    print_row("Set-up", "Good fixes", "Position, median and 90%, m", "Velocity, likewise, m/s")
    print("|---|--:|--:|--:|")
    for name, total in totals.items():
        print_row(
            name, f"{total.good} of {args.cases}", *(_error_cell(total, q) for q in QUANTITIES)
        )


if __name__ == "__main__":
    main()
