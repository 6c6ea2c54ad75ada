"""How well `track` follows a walk through a random room, and whether its claims hold.

    python -m tools.walks [--cases 100] [--only "two"] [--seed 0]

Half of the walks go 1.5 m straight, and half go round a small circle for 4 s.
"""

from functools import partial

import numpy as np

from tools.accuracy import error_cell, run_set_ups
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
    totals, _ = run_set_ups(__doc__, SET_UPS, score_walk, cases=100)
    headings = "Position, median and 90%, m", "Held", "Velocity, likewise, m/s", "Held"
    print_row("Set-up", "Good fixes", "Refused", *headings, "Misleading", "In walks")
    print("|---|" + "--:|" * 7 + "---|")
    for name, total in totals.items():
        cells = [c for q in QUANTITIES for c in (error_cell(total, q), f"{total.coverage(q):.1%}")]
        numbers = ", ".join(map(str, sorted({number for _, _, number in total.misleading})))
        print_row(name, total.good, total.refused.total(), *cells, len(total.misleading), numbers)


if __name__ == "__main__":
    main()
