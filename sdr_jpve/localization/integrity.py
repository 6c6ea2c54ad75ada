"""Solving a set of snapshots, and deciding whether to believe the answer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.differential import LEAST_NORMAL_COSINE, differential_estimate
from sdr_jpve.localization.errors import sights_in, without_sight
from sdr_jpve.localization.fixes import make_fix, refusal
from sdr_jpve.localization.refinement import Solution, refine
from sdr_jpve.model.config.site import Site, from_cosines
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import POSITION, Fix, Measurement, Status, panel_entries

FALSE_ALARM = 1e-3
_MOST_FOR_START = 10  # snapshots: Stage I need only bring Stage II near
_AMONG_ECHOES, _STEADY_AMONG_ECHOES = 1.2, 1.3  # how much further chi-square's tail reaches there
# Past these no covariance describes the error: the standard deviation over the distance from the
# panel, and that of the direction over its height above the panel's plane, the mirror fix's side.
_MAX_RELATIVE_STD = 0.4
_MAX_HEIGHT_STD = 0.25
_CLEARLY_FAILED = 1.5, 5.0  # times the limit of chi-square: in free space, and among echoes


class Judgement(NamedTuple):
    """`ok`, `unobservable` or `inconsistent`, why, and the solution if there was one."""

    status: Status
    reason: str
    solution: Solution | None

    def fix(self, assumptions: Assumptions, snapshots: Sequence[Measurement]) -> Fix:
        """As a fix. One that is refused gives its residual test, but no position."""
        newest, solution = snapshots[-1], self.solution
        if solution is None:
            return refusal(newest, self.status, self.reason)
        if self.status is Status.OK:
            status = Status.OK if len(snapshots) > 1 else Status.POSITION_ONLY
            return make_fix(
                status, newest, solution.belief, solution.test, self.reason, assumptions
            )
        return Fix(
            self.status, newest.frame, newest.time_s, **solution.test._asdict(), reason=self.reason
        )


_UNDETERMINED = Judgement(Status.UNOBSERVABLE, "the snapshots do not determine the state", None)


def solve(
    snapshots: Sequence[Measurement],
    assumptions: Assumptions,
    false_alarm: float = FALSE_ALARM,
    walking: bool = False,
) -> Judgement:
    """Both stages and the tests. Failing those, the clock may have jumped unnoticed: try that."""
    try:
        every = math.ceil(len(snapshots) / _MOST_FOR_START)
        some = snapshots[(len(snapshots) - 1) % every :: every]
        start = _in_front(differential_estimate(some, assumptions), snapshots, assumptions)
        solution = refine(snapshots, assumptions, start, walking=walking)
        found = _judge(solution, snapshots, assumptions, false_alarm)
        tied = len({m.timebase.epoch for m in snapshots}) < len(snapshots)
        if found.status is Status.INCONSISTENT and tied:
            solution = refine(snapshots, assumptions, start, free_biases=True, walking=walking)
            freed = _judge(solution, snapshots, assumptions, false_alarm)
            if freed.status is Status.OK:
                return freed._replace(reason="the clock bias jumped, and was left free")
    except np.linalg.LinAlgError:
        return _UNDETERMINED
    return found


def without_a_dissenter(
    snapshots: Sequence[Measurement], assumptions: Assumptions, false_alarm: float = FALSE_ALARM
) -> tuple[list[Measurement], Judgement] | None:
    """Snapshots that disagree, less the one line of sight that is clearly to blame.

    It is taken from the newest snapshot alone if that will do, as when it has just been blocked.
    With one panel there is nothing to spare.
    """
    if len(assumptions.sites) == 1:
        return None
    for first in sorted({len(snapshots) - 1, 0}, reverse=True):
        likely = []
        for sight in sorted({s for m in snapshots[first:] for s in sights_in(m, assumptions)}):
            stripped = [without_sight(m, assumptions, sight) for m in snapshots[first:]]
            kept = [*snapshots[:first], *stripped]
            found = solve(kept, assumptions, false_alarm)
            if len(sights_in(kept[-1], assumptions)) > 1 and not _has_clearly_failed(found, kept):
                reason = f"left out {assumptions.sight_name(sight)}, which disagrees with the rest"
                likely.append((kept, found._replace(reason=reason)))
        # One panel by itself can hardly disagree with itself, so every other choice must fail.
        if len(likely) == 1 and likely[0][1].status is Status.OK:
            return likely[0]
    return None


def _has_clearly_failed(found: Judgement, snapshots: Sequence[Measurement]) -> bool:
    if found.solution is None:
        return False
    chi_square, freedom = found.solution.test
    among_echoes = any(m.lasting is not None for m in snapshots)
    return chi_square > _CLEARLY_FAILED[among_echoes] * chi_square_limit(freedom, FALSE_ALARM)


def _in_front(start: Reals, snapshots: Sequence[Measurement], assumptions: Assumptions) -> Reals:
    """The start, unless a poor distance has put it behind a panel: then a point along its ray."""
    for panel, site in enumerate(assumptions.sites):
        own = panel_entries(panel)
        x, y = snapshots[-1].values[[own.direction_x, own.direction_y]]
        direction = from_cosines(x, y, LEAST_NORMAL_COSINE) @ site.axes
        if direction @ (start[POSITION] - site.panel_m) < 0.1 * site.baseline_m:
            return np.append(site.panel_m + 2 * site.baseline_m * direction, np.zeros(3))
    return start


def _judge(
    solution: Solution,
    snapshots: Sequence[Measurement],
    assumptions: Assumptions,
    false_alarm: float,
) -> Judgement:
    if not (math.isfinite(solution.chi_square) and np.isfinite(solution.covariance).all()):
        return _UNDETERMINED
    among_echoes = any(m.lasting is not None for m in snapshots)
    tests = [(solution.test, false_alarm, _AMONG_ECHOES if among_echoes else 1.0)]
    if among_echoes:  # a wrong survey is the same in every snapshot, and the rest would dilute it
        tests.append((solution.steady_test, FALSE_ALARM, _STEADY_AMONG_ECHOES))
    for (chi_square, freedom), rate, tail in tests:
        if chi_square > tail * chi_square_limit(freedom, rate):
            figures = f"chi-square {chi_square:.3g} on {freedom} degrees of freedom"
            return Judgement(Status.INCONSISTENT, f"the snapshots disagree: {figures}", solution)
    return judge_geometry(solution, snapshots, assumptions)


def judge_geometry(
    solution: Solution, snapshots: Sequence[Measurement], assumptions: Assumptions
) -> Judgement:
    """`ok` if the covariance can describe the error, and otherwise `unobservable`."""
    std_m = math.sqrt(solution.covariance[POSITION, POSITION].trace())
    if not solution.converged or std_m > _MAX_RELATIVE_STD * assumptions.distance_m(solution.state):
        reason = "the distance from the panel is barely determined by this geometry and signal"
        return Judgement(Status.UNOBSERVABLE, reason, solution)
    seen = [assumptions.sites[s - 1] for s in sights_in(snapshots[-1], assumptions) if s]
    if not any(_is_clearly_in_front(solution, site) for site in seen):
        return Judgement(
            Status.UNOBSERVABLE, "the terminal is too near the panel's plane", solution
        )
    return Judgement(Status.OK, "", solution)


def _is_clearly_in_front(solution: Solution, site: Site) -> bool:
    offset_m, normal = solution.state[POSITION] - site.panel_m, site.axes[2]
    upward = normal - offset_m * (normal @ offset_m) / (offset_m @ offset_m)  # across the ray
    std_m = math.sqrt(abs(upward @ solution.covariance[POSITION, POSITION] @ upward))
    return bool(std_m < _MAX_HEIGHT_STD * (normal @ offset_m))
