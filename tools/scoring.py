"""Fixes held against the truth: their errors, and whether their covariances are right."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from sdr_jpve import Fix, Scene, SimulatedSource, receive
from sdr_jpve.model.records import POSITION, VELOCITY
from tools.case import Case

QUANTITIES = {"position": POSITION, "velocity": VELOCITY}
_REGION = chi2.ppf(0.95, 3)
_MISLEADING_STDS = 5


class Score(NamedTuple):
    """An error, its reported standard deviation, and whether the 95% ellipsoid holds the truth."""

    error: float
    reported: float
    covered: bool


@dataclass
class Tally:
    """What became of some cases."""

    good: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    scores: dict[str, list[Score]] = field(default_factory=lambda: {q: [] for q in QUANTITIES})
    # For each site that has a good fix: one over the RMS of each error over its standard deviation.
    # That is 1 for a right covariance, however much the covariance changes along a track.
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
        """The share of good fixes whose 95% ellipsoid holds the truth."""
        return float(self.columns(quantity)[2].mean())

    def reported_over_rms(self, quantity: str) -> float:
        """The median of `ratios` over the sites. A padded covariance shows in this."""
        return float(np.median(self.ratios[quantity] or [np.nan]))

    def error_over_reported(self, quantity: str) -> float:
        """The RMS of each error over its own standard deviation. Heavy tails show in this."""
        errors, reported, _ = self.columns(quantity)
        return float(np.sqrt(np.mean((errors / reported) ** 2)))


def score_fixes(fixes: Iterable[Fix], scene: Scene, key: object = None) -> Tally:
    """Of one site. A good fix misleads if it is off by five times its standard deviation."""
    tally = Tally()
    for fix in fixes:
        if not fix.good:
            tally.refused[fix.status] += fix.status != "starting"
            continue
        tally.good += 1
        truth, far_off = scene.state(fix.time_s), False
        for quantity, found in ("position", fix.position_m), ("velocity", fix.velocity_mps):
            if found is not None:
                part = QUANTITIES[quantity]
                error, covariance = found - truth[part], fix.covariance[part, part]
                covered = error @ np.linalg.solve(covariance, error) < _REGION
                score = Score(np.linalg.norm(error), np.sqrt(covariance.trace()), covered)
                tally.scores[quantity].append(score)
                far_off |= score.error > _MISLEADING_STDS * score.reported
        tally.misleading += [key] * int(far_off)
    for quantity in filter(tally.scores.get, QUANTITIES):
        errors, reported, _ = tally.columns(quantity)
        tally.ratios[quantity].append(float(np.mean((errors / reported) ** 2) ** -0.5))
    return tally


def score_case(case: Case) -> Tally:
    """Receive a case's IQ, and score its fixes."""
    return score_fixes(receive(case.config, SimulatedSource(case.config, case.scene)), case.scene)


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)).replace("nan%", "-").replace("nan", "-") + " |")
