"""Is a good fix as good as it says? IQ from random places and faults, then plain noise.

    python -m tools.integrity [--fixes 5000] [--only "room/*" "*/still"] [--noise-s 10] [--seed 0]

Exits 1 unless, in each kind of place, the stated 95% regions hold the truth 90 to 99% of the time
and the median claimed standard deviation is within a factor of two of the RMS error, site by site;
at most 2 fixes in 5,000 are off by five times their standard deviation; and noise gives no frame.
`make_case` gives any case that the report names.
"""

import argparse
import itertools
import sys
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatch
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from sdr_jpve import IqBlock, SimulatedSource, Synchronizer, receive
from sdr_jpve.model.records import POSITION, VELOCITY
from sdr_jpve.studies.workers import map_tasks
from tools.case import Case
from tools.random_sites import PLACES, random_case

QUANTITIES = {"position": POSITION, "velocity": VELOCITY}
_REGION = chi2.ppf(0.95, 3)
_CASES_PER_PLACE, _IN_FREE_SPACE = 24, 152  # in one round; free space has many rows, and is quick
_MISLEADING_SHARE = 2 / 5000


class CaseKey(NamedTuple):
    """Names one case."""

    place: str
    row: str
    seed: int
    number: int


class Score(NamedTuple):
    """A position's or a velocity's error, its claimed size, and whether the 95% region holds."""

    error: float
    claimed: float
    held: bool


@dataclass
class Tally:
    """What became of some cases."""

    good: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    scores: dict[str, list[Score]] = field(default_factory=lambda: {q: [] for q in QUANTITIES})
    # Each case's median claim over its own RMS error, by quantity.
    ratios: dict[str, list[float]] = field(default_factory=lambda: {q: [] for q in QUANTITIES})
    misleading: list[object] = field(default_factory=list)  # the key of each such fix's case

    def add(self, other: "Tally") -> None:
        """Take in another's counts."""
        self.good += other.good
        self.refused += other.refused
        self.misleading += other.misleading
        for quantity, scores in other.scores.items():
            self.scores[quantity] += scores
            self.ratios[quantity] += other.ratios[quantity]

    def columns(self, quantity: str) -> np.ndarray:
        """(3, N) the fields of each `Score`; one column of NaN if there is none."""
        return np.array(self.scores[quantity] or [[np.nan] * 3], float).T

    def coverage(self, quantity: str) -> float:
        """The share of good fixes whose 95% region holds the truth."""
        return float(self.columns(quantity)[2].mean())

    def claimed_over_rms(self, quantity: str) -> float:
        """The median claimed standard deviation over the RMS error, with all sites pooled.

        The hardest sites set that RMS, so it falls short of 1 even where every claim is exact.
        """
        errors, claimed, _ = self.columns(quantity)
        return float(np.median(claimed) / np.sqrt(np.mean(errors**2)))

    def claimed_over_rms_if_exact(self, quantity: str) -> float:
        """What that pooled figure would be if each error were just as large as its claim."""
        _, claimed, _ = self.columns(quantity)
        return float(np.median(claimed) / np.sqrt(np.mean(claimed**2)))

    def claimed_over_rms_by_site(self, quantity: str) -> float:
        """The first for each case by itself, and then the median. Padding shows in this."""
        return float(np.median(self.ratios[quantity] or [np.nan]))

    def error_over_claimed(self, quantity: str) -> float:
        """The RMS of each error over its own claim. Easy and hard sites count alike in this."""
        errors, claimed, _ = self.columns(quantity)
        return float(np.sqrt(np.mean((errors / claimed) ** 2)))


def make_case(key: CaseKey) -> Case:
    """The same case for the same key, whichever other rows are run."""
    name = zlib.crc32(f"{key.place}/{key.row}".encode())
    return PLACES[key.place][key.row](np.random.default_rng([key.seed, name, key.number]))


def run_case(key: CaseKey) -> Tally:
    """Receive the case that a key stands for."""
    return score_case(make_case(key), key)


def score_case(case: Case, key: object = None) -> Tally:
    """Receive a case's IQ, and hold its fixes against the truth."""
    tally = Tally()
    for fix in receive(case.config, SimulatedSource(case.config, case.scene)):
        if not fix.good:
            tally.refused[fix.status] += fix.status != "starting"
            continue
        tally.good += 1
        truth, far_off = case.scene.state(fix.time_s), False
        for quantity, found in ("position", fix.position_m), ("velocity", fix.velocity_mps):
            if found is not None:
                part = QUANTITIES[quantity]
                error, covariance = found - truth[part], fix.covariance[part, part]
                held = error @ np.linalg.solve(covariance, error) < _REGION
                score = Score(np.linalg.norm(error), np.sqrt(covariance.trace()), held)
                tally.scores[quantity].append(score)
                far_off |= score.error > 5 * score.claimed
        tally.misleading += [key] * int(far_off)
    for quantity in filter(tally.scores.get, QUANTITIES):
        tally.ratios[quantity].append(tally.claimed_over_rms(quantity))
    return tally


def frames_in_noise(duration_s: float, seed: int) -> int:
    """How many frames sync finds in white noise."""
    rng = np.random.default_rng(seed)
    config = random_case(rng).config
    synchronizer, size, frames = Synchronizer(config), 1 << 18, 0
    for start in range(0, round(duration_s * config.radio.sample_rate_hz), size):
        noise = rng.standard_normal(2 * size, np.float32).view(np.complex64)
        frames += len(synchronizer.feed(IqBlock(noise, start)))
    return frames + len(synchronizer.flush())


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)).replace("nan%", "-").replace("nan", "-") + " |")


def _print_table(heading: str, tallies: dict[str, Tally]) -> None:
    figures = [
        "median error",
        "median claim / RMS error",
        "the same if exact",
        "the same by site",
        "RMS of error / claim",
    ]
    columns = [name for q in QUANTITIES for name in (f"{q.capitalize()} held", *figures)]
    print_row(heading, "Good", *columns, "Misleading", "Refused")
    print("|---|" + "--:|" * (len(columns) + 2) + "---|")
    for name, tally in tallies.items():
        cells = []
        for quantity in QUANTITIES:
            median, ratio = np.median(tally.columns(quantity)[0]), tally.claimed_over_rms(quantity)
            cells += [f"{tally.coverage(quantity):.1%}", f"{median:.2g}", f"{ratio:.2f}"]
            cells.append(f"{tally.claimed_over_rms_if_exact(quantity):.2f}")
            cells.append(f"{tally.claimed_over_rms_by_site(quantity):.2f}")
            cells.append(f"{tally.error_over_claimed(quantity):.2f}")
        refused = ", ".join(f"{n} {status}" for status, n in tally.refused.most_common())
        print_row(name, tally.good, *cells, len(tally.misleading), refused)
    print()


def _failures(places: dict[str, Tally]) -> Iterable[str]:
    for place, tally in places.items():
        if not tally.good:
            yield f"{place}: no good fix"
        for quantity in filter(tally.scores.get, QUANTITIES):
            if not 0.90 <= (held := tally.coverage(quantity)) <= 0.99:
                yield f"{place}: the 95% regions of {quantity} hold {held:.1%}"
            if not 0.5 <= (ratio := tally.claimed_over_rms_by_site(quantity)) <= 2:
                yield f"{place}: the median claim for {quantity} is {ratio:.2f} times the RMS error"
            if (ratio := tally.claimed_over_rms(quantity)) > 2:
                yield f"{place}: pooled, that claim is {ratio:.2f} times the RMS error"


def _chosen_rows(patterns: list[str]) -> dict[str, list[str]]:
    rows = defaultdict(list)
    for place, names in PLACES.items():
        for row in names:
            if place in patterns or any(fnmatch(f"{place}/{row}", wanted) for wanted in patterns):
                rows[place].append(row)
    return rows


def _round(rows: dict[str, list[str]], seed: int, index: int) -> list[CaseKey]:
    """Each place gets about as many cases as any other, shared among its rows."""
    keys = []
    for place, names in rows.items():
        each = -(-(_IN_FREE_SPACE if place == "free space" else _CASES_PER_PLACE) // len(names))
        numbers = range(index * each, (index + 1) * each)
        keys += [CaseKey(place, row, seed, number) for row in names for number in numbers]
    return keys


def main() -> None:
    """Run the campaign and print its tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--fixes", type=int, default=5000, help="run until this many are good")
    parser.add_argument("--rounds", type=int, help="or stop after so many rounds")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PLACE/ROW", help="with *")
    parser.add_argument("--noise-s", type=float, default=10.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    rows = _chosen_rows(args.only)
    if not rows:
        parser.error(f"--only matches no row; the places are {', '.join(PLACES)}")

    by_row, by_place, total = defaultdict(Tally), defaultdict(Tally), Tally()
    for index in itertools.islice(itertools.count(), args.rounds):
        keys, before = _round(rows, args.seed, index), total.good
        for key, tally in zip(keys, map_tasks(run_case, keys, workers=args.workers), strict=True):
            for summed in by_row[f"{key.place}/{key.row}"], by_place[key.place], total:
                summed.add(tally)
        print(f"{total.good} good fixes", file=sys.stderr)
        if total.good >= args.fixes or (total.good == before and not args.rounds):
            break

    _print_table("Row", by_row)
    _print_table("Place", by_place)
    frames, failures = frames_in_noise(args.noise_s, args.seed), list(_failures(by_place))
    print(f"{len(total.misleading)} of {total.good} good fixes mislead: {total.misleading}")
    print(f"{frames} frames in {args.noise_s:g} s of noise", *failures, sep="\n")
    sys.exit(bool(failures) or len(total.misleading) > _MISLEADING_SHARE * total.good or frames > 0)


if __name__ == "__main__":
    main()
