"""Is a fix called `ok` as good as it says? IQ from random sites and faults, then plain noise.

    python -m tools.integrity [--fixes 2000] [--noise-s 10] [--seed 0]

Exits 1 unless the stated 95% regions hold the truth 93 to 98% of the time, at most one fix in a
thousand is off by five times its spread, and the noise gives no frame.
"""

import argparse
import itertools
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import chi2

from sdr_jpve import IqBlock, SimulatedSource, Synchronizer, receive
from sdr_jpve.studies.workers import map_tasks
from tools.random_sites import FAULTS, random_case

_REGION = chi2.ppf(0.95, 3)
_CASES_PER_ROUND = 20 * len(FAULTS)


@dataclass
class Tally:
    """Counts over some cases."""

    statuses: Counter[str] = field(default_factory=Counter)
    held: Counter[str] = field(default_factory=Counter)  # by "position" and "velocity"
    misleading: list[int] = field(default_factory=list)  # the number of each such fix's case

    def add(self, other: "Tally") -> None:
        """Take in another's counts."""
        self.statuses += other.statuses
        self.held += other.held
        self.misleading += other.misleading

    def coverage(self, quantity: str) -> float:
        """The share of `ok` fixes whose 95% region holds the truth."""
        return self.held[quantity] / self.statuses["ok"] if self.statuses["ok"] else np.nan


def run_case(key: tuple[int, int]) -> tuple[str, Tally]:
    """Receive the case that a seed and a number stand for. The numbers go round the faults."""
    number, tally = key[1], Tally()
    fault = list(FAULTS)[number % len(FAULTS)]
    case = FAULTS[fault](np.random.default_rng(key))
    for fix in receive(case.config, SimulatedSource(case.config, case.scene)):
        tally.statuses[fix.status] += 1
        if fix.status != "ok":
            continue
        errors = (
            np.concatenate([fix.position_m, fix.velocity_mps]) - case.scene.state(fix.time_s)[:6]
        )
        far_off = False
        for quantity, part in ("position", slice(0, 3)), ("velocity", slice(3, 6)):
            error, covariance = errors[part], fix.covariance[part, part]
            tally.held[quantity] += bool(error @ np.linalg.solve(covariance, error) < _REGION)
            far_off |= error @ error > 25 * covariance.trace()
        tally.misleading += [number] * int(far_off)
    return fault, tally


def frames_in_noise(duration_s: float, seed: int) -> int:
    """How many frames sync finds in white noise."""
    rng = np.random.default_rng(seed)
    config = random_case(rng).config
    synchronizer, size, frames = Synchronizer(config), 1 << 18, 0
    for start in range(0, round(duration_s * config.radio.sample_rate_hz), size):
        noise = rng.standard_normal(2 * size, np.float32).view(np.complex64)
        frames += len(synchronizer.feed(IqBlock(noise, start)))
    return frames + len(synchronizer.flush())


def main() -> None:
    """Run the campaign and print its table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--fixes", type=int, default=2000, help="run until this many are ok")
    parser.add_argument("--noise-s", type=float, default=10.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()

    tallies: dict[str, Tally] = defaultdict(Tally)
    total, numbers = Tally(), itertools.count()
    while total.statuses["ok"] < args.fixes:
        keys = [(args.seed, number) for number in itertools.islice(numbers, _CASES_PER_ROUND)]
        for fault, tally in map_tasks(run_case, keys, workers=args.workers):
            tallies[fault].add(tally)
            total.add(tally)
        print(f"{total.statuses['ok']} ok fixes", file=sys.stderr)

    print(
        "| Fault | `ok` | Position held | Velocity held | Misleading | Refused |\n"
        "|---|--:|--:|--:|--:|---|"
    )
    for fault, tally in (tallies | {"all": total}).items():
        refused = [
            f"{n} {s}" for s, n in tally.statuses.most_common() if s not in ("ok", "starting")
        ]
        held = [f"{tally.coverage(q):.1%}".replace("nan%", "-") for q in ("position", "velocity")]
        cells = fault, tally.statuses["ok"], *held, len(tally.misleading), ", ".join(refused)
        print("| " + " | ".join(map(str, cells)) + " |")
    frames = frames_in_noise(args.noise_s, args.seed)
    print(f"\n{next(numbers)} cases; misleading: {total.misleading}")
    print(f"{frames} frames in {args.noise_s:g} s of noise")
    honest = all(0.93 <= total.coverage(q) <= 0.98 for q in ("position", "velocity"))
    sys.exit(not honest or len(total.misleading) > args.fixes / 1000 or frames > 0)


if __name__ == "__main__":
    main()
