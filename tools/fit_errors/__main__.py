"""Fit one table of `fitted_errors.toml` to simulated rooms and streets, and print the whole file.

    python -m tools.fit_errors frame|track [--seeds N ...] [--keep DIR] > fitted.toml

Fit `frame` first and put it in place, since `track` is fitted to measurements that are made with
it. Both take the faultless cases of `tools.integrity`, which must judge them on other seeds.
"""

import argparse
import pickle
from collections.abc import Sequence
from dataclasses import asdict
from itertools import product, starmap
from pathlib import Path

from sdr_jpve.model.fitted_errors import FRAME_ERRORS, TRACK_ERRORS, FrameErrors, TrackErrors
from tools.corpus import ROUTE, ROWS, CaseKey, kept_path, make_case, measured
from tools.fit_errors.frames import Sample, fit_frames, samples_of
from tools.fit_errors.tracks import fit_tracks

_PLACES = "street", "room", "known height", "two panels", "people"
_FAULTS = "tape", "warming", "out of step", "wrong survey"
_ROUTES, _CASES = 16, 20  # in each row, for each seed
# A route's frames share their errors, and few routes have a blockage that is hard to see.
_SEEDS = {"frame": [1], "track": [1, 3]}


def as_toml(frame: FrameErrors, track: TrackErrors) -> str:
    """The text of `fitted_errors.toml`."""
    lines = ["# `python -m tools.fit_errors` prints this file, and fitted_errors.py explains it."]
    for name, fitted in ("frame", frame), ("track", track):
        lines += ["", f"[{name}]"]
        for key, value in asdict(fitted).items():
            if isinstance(value, dict):
                shares = ", ".join(f"{kind} = {share:.2f}" for kind, share in value.items())
                lines.append(f"{key} = {{ {shares} }}")
            else:
                lines.append(f"{key} = {value:#.3g}")
    return "\n".join(lines)


def _faultless(places: Sequence[str], seeds: Sequence[int]) -> list[CaseKey]:
    rows = [(place, row) for place in places for row in ROWS[place] if row not in _FAULTS]
    return [CaseKey(*row, *which) for row in rows for which in product(seeds, range(_CASES))]


def _samples(key: CaseKey, keep: Path | None) -> list[Sample]:
    if keep is None:
        return samples_of(make_case(key))
    if not (path := kept_path(key, keep).with_suffix(".pickle")).exists():
        keep.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(samples_of(make_case(key))))
    return pickle.loads(path.read_bytes())


def main() -> None:
    """Measure the cases, or read them, and print the fit."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=list(_SEEDS))
    parser.add_argument("--seeds", type=int, nargs="+", help=f"by default {_SEEDS}")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="store and reuse measurements")
    args = parser.parse_args()
    seeds = args.seeds or _SEEDS[args.table]

    if args.table == "frame":
        keys = _faultless([*_PLACES, "stepped"], seeds)
        samples = [sample for key in keys for sample in _samples(key, args.keep)]
        print(as_toml(fit_frames(samples), TRACK_ERRORS))
        return
    routes = starmap(CaseKey, product([ROUTE], ROWS[ROUTE], seeds, range(_ROUTES)))
    places = _faultless(_PLACES, seeds)
    sites = ([measured(key, args.keep) for key in keys] for keys in (routes, places))
    print(as_toml(FRAME_ERRORS, fit_tracks(*sites)))


if __name__ == "__main__":
    main()
