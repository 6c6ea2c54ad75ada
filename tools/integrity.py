"""Is a good fix as good as it says? IQ from random places, routes and faults, then plain noise.

    python -m tools.integrity [--only route "*/still"] [--seed 0] [--keep DIR] [--short]

Exits 1 unless, in each kind of place and for each way of following a route,
  - coverage, the share of good fixes whose 95% ellipsoid holds the truth, is 90 to 99%, and
  - the reported standard deviation is within a factor of two of the RMS error, at the median site;
and unless at most 1 good fix in 1,000 is off by five standard deviations, and noise gives no frame.
The short form has few sites, and fails only if they show that one of those limits is missed.
`tools.corpus.make_case` gives any case that the report names.
"""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import binom, poisson

from sdr_jpve import IqBlock, Synchronizer, locate
from sdr_jpve.studies.workers import map_tasks
from tools.case import Case
from tools.corpus import ROUTE, ROWS, CaseKey, kept_path, make_case, measured
from tools.random_routes import ROUTE_ROWS, conditions, with_known_height
from tools.random_sites import random_case
from tools.scoring import QUANTITIES, Tally, print_row, score_fixes

_COVERAGE, _RATIO, _MISLEADING_SHARE = (0.90, 0.99), (0.5, 2.0), 1e-3
_FALSE_ALARM = 0.02  # of each test of the short form, for a receiver that is just at its limit
_WINDOW, _UNSTATED = "window", "tape not stated"
# Cases in the whole campaign and in its short form, which a place shares among its rows.
_CASES = {
    "free space": (420, 21),
    "street": (96, 6),
    "room": (96, 6),
    "known height": (80, 4),
    "two panels": (80, 5),
    "people": (96, 4),
    "stepped": (60, 4),
    ROUTE: (64, 4),
}


def run_case(key: CaseKey, keep: Path | None = None) -> dict[str, Tally]:
    """Measure a case once, and locate it in each way that applies."""
    case, measurements = measured(key, keep)
    return {
        way: score_fixes(locate(told.config, measurements, **keys), case.scene, key)
        for way, told, keys in _ways(key, case)
    }


def frames_in_noise(duration_s: float, seed: int) -> int:
    """How many frames sync finds in white noise."""
    rng = np.random.default_rng(seed)
    config = random_case(rng).config
    synchronizer, size, frames = Synchronizer(config), 1 << 18, 0
    for start in range(0, round(duration_s * config.radio.sample_rate_hz), size):
        noise = rng.standard_normal(2 * size, np.float32).view(np.complex64)
        frames += len(synchronizer.feed(IqBlock(noise, start)))
    return frames + len(synchronizer.flush())


def failures(places: dict[str, Tally], total: Tally, short: bool = False) -> Iterator[str]:
    """Each limit that is missed.

    A site's fixes share their errors, so the `short` form counts each site as one trial, and
    allows what that many trials give by chance.
    """
    for place, tally in places.items():
        if not tally.good:
            yield f"{place}: no good fix"
        for quantity in filter(tally.scores.get, QUANTITIES):
            ratios, (low, high) = np.array(tally.ratios[quantity]), _COVERAGE
            sites, ratio = len(ratios), tally.reported_over_rms(quantity)
            wrong_size = not _RATIO[0] <= ratio <= _RATIO[1]
            if short:
                low, high = binom.ppf([_FALSE_ALARM, 1 - _FALSE_ALARM], sites, _COVERAGE) / sites
                beyond = max(np.sum(ratios < _RATIO[0]), np.sum(ratios > _RATIO[1]))
                wrong_size = beyond > binom.ppf(1 - _FALSE_ALARM, sites, 0.5)
            if not low <= (coverage := tally.coverage(quantity)) <= high:
                yield f"{place}: {quantity} coverage is {coverage:.1%}, not {low:.0%} to {high:.0%}"
            if wrong_size:
                yield f"{place}: the reported {quantity} error is {ratio:.2f} times the RMS error"
    allowed = _MISLEADING_SHARE * total.good
    if short:
        # At the limit, misleading fixes may come one to a site, or all at few sites (Markov).
        if (sites := len(set(total.misleading))) > poisson.ppf(1 - _FALSE_ALARM, allowed):
            yield f"fixes mislead at {sites} sites"
        allowed /= _FALSE_ALARM
    if len(total.misleading) > allowed:
        yield f"{len(total.misleading)} fixes mislead, and at most {int(allowed)} may"


def _ways(key: CaseKey, case: Case) -> Iterator[tuple[str, Case, dict[str, bool]]]:
    """Each way's name, what the localizer is told, and `locate`'s keywords."""
    if key.place != ROUTE:
        yield _WINDOW, case, {}
    else:
        yield "tracked", case, {}
        yield "smoothed", case, {"smooth": True}
        yield "batch", case, {"batch": True}
        if len(case.config.panels) == 1:
            yield "tracked with known height", with_known_height(case), {}
    if case.scene.tape_m:
        yield _UNSTATED, case.stating(0.0, 0.0), {}


def _keys(patterns: list[str], seed: int, short: bool, each: int | None) -> list[CaseKey]:
    """The rows take turns, so that a run that is cut short has kept some of each."""
    keys = [
        CaseKey(place, row, seed, number)
        for place, rows in ROWS.items()
        for row in rows
        if place in patterns or any(fnmatch(f"{place}/{row}", wanted) for wanted in patterns)
        for number in range(each or -(-_CASES[place][short] // len(rows)))
    ]
    if short and not each:
        # These routes have every kind of clock, survey and path among them.
        numbers = {row: 3 * index for index, row in enumerate(ROUTE_ROWS)}
        keys = [
            key._replace(number=numbers[key.row]) if key.place == ROUTE else key for key in keys
        ]
    return sorted(keys, key=lambda key: key.number)


def _print_table(heading: str, tallies: dict[str, Tally]) -> None:
    figures = ["median error", "reported std / RMS error", "RMS of error / std"]
    columns = [name for q in QUANTITIES for name in (f"{q.capitalize()} coverage", *figures)]
    print_row(heading, "Sites", "Good", *columns, "Misleading", "Refused")
    print("|---|" + "--:|" * (len(columns) + 3) + "---|")
    for name, tally in sorted(tallies.items()):
        cells = []
        for quantity in QUANTITIES:
            cells.append(f"{tally.coverage(quantity):.1%}")
            cells.append(f"{np.median(tally.columns(quantity)[0]):.2g}")
            cells.append(f"{tally.reported_over_rms(quantity):.2f}")
            cells.append(f"{tally.error_over_reported(quantity):.2f}")
        refused = ", ".join(f"{n} {status}" for status, n in tally.refused.most_common())
        sites = len(tally.ratios["position"])
        print_row(name, sites, tally.good, *cells, len(tally.misleading), refused)
    print()


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--short", action="store_true", help="about 3 processor-minutes, not 45")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PLACE/ROW", help="with *")
    parser.add_argument("--cases", type=int, help="for each row")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="store and reuse measurements")
    parser.add_argument("--kept", action="store_true", help="only the cases that DIR has")
    parser.add_argument("--noise-s", type=float, help="10; 1 if short, and 0 with --only")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if args.noise_s is None:
        args.noise_s = 0.0 if args.only != ["*"] else 1.0 if args.short else 10.0
    args.keys = _keys(args.only, args.seed, args.short, args.cases)
    if not args.keys:
        parser.error(f"--only matches no row; the places are {', '.join(ROWS)}")
    if args.kept:
        args.keys = [key for key in args.keys if args.keep and kept_path(key, args.keep).exists()]
        if not args.keys:
            parser.error("--kept needs --keep DIR, with cases of these rows and this seed in it")
    return args


def main() -> None:
    """Run the campaign and print its tables."""
    args = _arguments()
    by_row, by_place, by_way, unstated = (defaultdict(Tally) for _ in range(4))
    total = Tally()
    results = map_tasks(partial(run_case, keep=args.keep), args.keys, workers=args.workers)
    for done, (key, tallies) in enumerate(zip(args.keys, results, strict=True), 1):
        for way, tally in tallies.items():
            if way == _UNSTATED:
                sums = [unstated[f"tracked, {key.row}" if key.place == ROUTE else key.place]]
            elif way == _WINDOW:
                sums = [total, by_way[way], by_place[key.place], by_row[f"{key.place}/{key.row}"]]
            else:
                sums = [total, by_way[way], by_place[f"{way}, {key.row}"]]
                sums += [by_row[f"{ROUTE}, {way}/{own}"] for own in conditions(make_case(key))]
            for summed in sums:
                summed.add(tally)
        if done % 100 == 0 or key.place == ROUTE:
            print(f"{done} of {len(args.keys)} cases", file=sys.stderr)

    _print_table("Row", by_row)
    _print_table("Tape not stated; no limits", unstated)
    _print_table("Place", by_place)
    print(f"{len(total.misleading)} of {total.good} good fixes mislead")
    for key, count in Counter(total.misleading).most_common():
        print(
            f"  {count} in {key}",
            *(conditions(make_case(key)) if key.place == ROUTE else ()),
            sep=", ",
        )
    # Few sites show more when they are taken together.
    missed = list(failures(by_place | by_way if args.short else by_place, total, args.short))
    frames = frames_in_noise(args.noise_s, args.seed)
    print(f"{frames} frames in {args.noise_s:g} s of noise", *missed, sep="\n")
    sys.exit(bool(missed) or frames > 0)


if __name__ == "__main__":
    main()
