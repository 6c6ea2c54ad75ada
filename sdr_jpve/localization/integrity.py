"""The tests that every solver's answer must pass, and the one rule for excluding a fault."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import POSITION, Measurement

FALSE_ALARM = 1e-3
# A fault is excluded only if every other explanation exceeds its limit by this factor.
_CLEAR_FAILURE = 2.0
_LEAST_VARIANCE_SHOWN = 0.1  # of a bias: less than this is not worth a degree of freedom
# A test that would pass at this rate of false alarms speaks for the survey.
_REASSURING_FALSE_ALARM = 0.2
_LEAST_FAILURES, _MOST_FAILURES = 3, 50
# Past these no covariance describes the error: the standard deviation over the distance from the
# panel, and that of the direction over its height above the panel's plane, the mirror fix's side.
MAX_RELATIVE_STD = 0.4
_MAX_HEIGHT_STD = 0.25

BARELY_DETERMINED = "the distance from the panel is barely determined by this geometry and signal"
WRONG_SURVEY = (
    "the measurements keep disagreeing with the site, so its survey may be worse than "
    "position_std_m and orientation_std_deg say"
)

_Candidate = TypeVar("_Candidate")


class ResidualTest(NamedTuple):
    """How well the measurements agreed."""

    chi_square: float = 0.0
    degrees_of_freedom: int = 0

    def excess(self, tail: float, false_alarm: float = FALSE_ALARM) -> float:
        """Chi-square over its limit, so the test passes below 1."""
        return self.chi_square / (tail * chi_square_limit(self.degrees_of_freedom, false_alarm))

    def __str__(self) -> str:
        return f"chi-square {self.chi_square:.3g} on {self.degrees_of_freedom} degrees of freedom"


def tail_of(measurement: Measurement, assumptions: Assumptions) -> float:
    """How much further than for Gaussian errors the limits of chi-square lie."""
    return 1.0 if measurement.lasting is None else assumptions.fitted.test_tail


def bias_test(belief: Belief, assumptions: Assumptions) -> ResidualTest:
    """Whether the site's errors and the slow ones, as estimated, are as small as they should be.

    A wrong survey is the same in every frame, so a test of all the residuals would dilute it. An
    estimate of errors whose prior is the identity, and whose posterior is P, has covariance I - P.
    """
    site, size = assumptions.site_entries, len(belief.state)
    entries = np.r_[site, (site.stop + size) // 2 : size]
    if not len(entries):
        return ResidualTest()
    remaining, axes = np.linalg.eigh(belief.covariance[np.ix_(entries, entries)])
    shown = 1 - remaining > _LEAST_VARIANCE_SHOWN
    squares = (belief.state[entries] @ axes[:, shown]) ** 2 / (1 - remaining[shown])
    return ResidualTest(float(squares.sum()), len(squares))


def identify(trials: Iterable[tuple[float, _Candidate]]) -> _Candidate | None:
    """Fault detection and exclusion: the one explanation that passes while all others clearly fail.

    Each comes with the `ResidualTest.excess` that remains once its fault is allowed for. One that
    leaves too little to be tested has none, and so keeps any other from being chosen.
    """
    likely = [trial for trial in trials if trial[0] < _CLEAR_FAILURE]
    return likely[0][1] if len(likely) == 1 and likely[0][0] < 1 else None


def without_path(measurement: Measurement, assumptions: Assumptions, path: int) -> Measurement:
    """The measurement as if one line of sight had been blocked."""
    values = np.where(assumptions.path_entries[path], np.nan, measurement.values)
    return replace(measurement, values=values)


class SurveyMonitor:
    """Remembers failures that no single fault explained.

    A wrong survey fails some tests and scrapes through others. After several failures, fixes are
    therefore refused until about as many tests have passed well.
    """

    def __init__(self, snapshots: int) -> None:
        # One bad snapshot or one sharp turn spoils each window that holds it.
        self._least, self._failures = max(_LEAST_FAILURES, snapshots), 0
        self._doubts = False

    def note(
        self, tests: Iterable[ResidualTest], tail: float, false_alarm: float = FALSE_ALARM
    ) -> None:
        """Take in the tests of one instant."""
        tests = [test for test in tests if test.degrees_of_freedom]
        if any(test.excess(tail, false_alarm) > 1 for test in tests):
            self._failures = min(self._failures + 1, self._least + _MOST_FAILURES)
        elif tests and all(test.excess(tail, _REASSURING_FALSE_ALARM) < 1 for test in tests):
            self._failures = max(self._failures - 1, 0)
        self._doubts = self._failures > 0 if self._doubts else self._failures >= self._least

    @property
    def doubts(self) -> bool:
        """Whether fixes are to be refused, with `WRONG_SURVEY` as the reason."""
        return self._doubts


def geometry_fault(belief: Belief, measurement: Measurement, assumptions: Assumptions) -> str:
    """Why no covariance can describe the error; empty if one can."""
    std_m = math.sqrt(belief.covariance[POSITION, POSITION].trace())
    if not std_m < MAX_RELATIVE_STD * assumptions.distance_m(belief.state):
        return BARELY_DETERMINED
    seen = (assumptions.sites[path - 1] for path in assumptions.paths_in(measurement) if path)
    if not any(_is_clearly_in_front(belief, site) for site in seen):
        return "the terminal is too near the panel's plane"
    return ""


def _is_clearly_in_front(belief: Belief, site: Site) -> bool:
    offset_m, normal = belief.state[POSITION] - site.panel_m, site.axes[2]
    upward = normal - offset_m * (normal @ offset_m) / (offset_m @ offset_m)  # across the ray
    std_m = math.sqrt(abs(upward @ belief.covariance[POSITION, POSITION] @ upward))
    return bool(std_m < _MAX_HEIGHT_STD * (normal @ offset_m))
