"""Algorithm 2 on a set of snapshots, with the verdict on its answer and the search for a fault."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization import integrity
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.closed_form import LEAST_NORMAL_COSINE, differential_estimate
from sdr_jpve.localization.fixes import make_fix, refusal
from sdr_jpve.localization.integrity import ResidualTest, SurveyMonitor, identify, without_path
from sdr_jpve.localization.refinement import Solution, refine
from sdr_jpve.model.config.site import from_cosines
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import POSITION, Fix, Measurement, Status, panel_entries

_MOST_FOR_START = 10  # snapshots: Stage I need only bring Stage II near
_GUESSES = (0.0, -0.7, 0.7)  # of a direction cosine that was not measured, over its greatest
_SUSPECTS = 3  # snapshots that are tried as the bad one, besides the oldest


class Judgement(NamedTuple):
    """`ok` or why not, the solution if there was one, and the snapshots that it rests on."""

    status: Status
    reason: str
    solution: Solution | None
    snapshots: Sequence[Measurement]
    excess: float = 0.0  # of the test that came nearest to its limit

    @property
    def tests(self) -> list[ResidualTest]:
        """Those that were made."""
        solution = self.solution
        return [solution.test, solution.bias_test] if solution and self.excess else []

    def fix(self, assumptions: Assumptions) -> Fix:
        """As a fix. One that is refused gives its residual test, but no position."""
        newest, solution = self.snapshots[-1], self.solution
        if solution is None or self.status is not Status.OK:
            return refusal(newest, self.status, self.reason, solution and solution.test)
        status = Status.OK if len(self.snapshots) > 1 else Status.POSITION_ONLY
        return make_fix(status, newest, solution.belief, solution.test, self.reason, assumptions)


def solve(
    snapshots: Sequence[Measurement], assumptions: Assumptions, free_clock: bool = False
) -> Judgement:
    """Both stages, and the tests."""
    found = []
    for start in _starts(snapshots, assumptions):
        with suppress(np.linalg.LinAlgError):
            solution = refine(snapshots, assumptions, start, free_clock)
            if np.isfinite(solution.belief.covariance).all() and math.isfinite(solution.test[0]):
                found.append(_judge(solution, snapshots, assumptions))
    if not found:
        reason = "the snapshots do not determine the state"
        return Judgement(Status.UNOBSERVABLE, reason, None, snapshots)
    best, *others = sorted(found, key=lambda one: (one.status is not Status.OK, one.excess))
    if any(other.status is Status.OK and _differ(best, other) for other in others):
        return best._replace(status=Status.AMBIGUOUS, reason="more than one position fits")
    return best


def solve_excluding_a_fault(
    snapshots: Sequence[Measurement],
    assumptions: Assumptions,
    monitor: SurveyMonitor,
    spare: Measurement | None = None,
) -> Judgement:
    """`solve`; and if the snapshots disagree, the same without the one fault that is to blame.

    The kinds of fault are tried from the least drastic on. `spare` is an older snapshot, which can
    take the place of a bad one. The `monitor` is told the outcome.
    """
    found = whole = solve(snapshots, assumptions)
    if whole.status is Status.INCONSISTENT:
        passing = [
            _with_a_free_clock(snapshots, assumptions),
            _without_each_path(snapshots, assumptions, len(snapshots) - 1),
            _without_each_snapshot([spare, *snapshots], assumptions) if spare else (),
        ]
        lasting = _without_each_path(snapshots, assumptions, 0)
        # No passing fault explains a disagreement that has gone on.
        found = _first_explanation(whole, [*passing * (not monitor.doubts), lasting])
    monitor.note(found.tests, max(integrity.tail_of(m, assumptions) for m in snapshots))
    return found


def _first_explanation(whole: Judgement, kinds: Iterable[Iterable[Judgement]]) -> Judgement:
    for rivals in kinds:
        found = identify((one.excess, one) for one in (whole, *rivals))
        if found and found.status is Status.OK:
            return found
    return whole


def _with_a_free_clock(
    snapshots: Sequence[Measurement], assumptions: Assumptions
) -> Iterator[Judgement]:
    if len(snapshots) > 1:
        found = solve(snapshots, assumptions, free_clock=True)
        yield found._replace(reason="the clock jumped, and was left free")


def _without_each_path(
    snapshots: Sequence[Measurement], assumptions: Assumptions, first: int
) -> Iterator[Judgement]:
    """From the snapshot `first` on. One panel and the direct path have nothing to spare.

    Among echoes a lone panel can hardly disagree with itself, so it is no proof that it is sound.
    Then another is left out only if earlier snapshots show that the two did agree.
    """
    paths = sorted({path for m in snapshots[first:] for path in assumptions.paths_in(m)})
    if len(paths) > 2:
        needs_two = not first and snapshots[-1].lasting is not None
        for path in paths:
            rest = (without_path(m, assumptions, path) for m in snapshots[first:])
            found = solve([*snapshots[:first], *rest], assumptions)
            if needs_two and len(set(paths) - {0, path}) < 2:
                found = found._replace(status=Status.INCONSISTENT)
            name = assumptions.path_name(path)
            yield found._replace(reason=f"left out {name}, which disagrees with the rest")


def _without_each_snapshot(
    recent: list[Measurement], assumptions: Assumptions
) -> Iterator[Judgement]:
    """The newest stays, since the fix is for its time."""
    suspects = set(range(1, len(recent) - 1))
    if len(suspects) > _SUSPECTS and (whole := solve(recent, assumptions).solution):
        suspects = {1, *(whole.misfits[1:-1].argsort()[-_SUSPECTS:] + 1).tolist()}
    for suspect in sorted(suspects):
        reason = f"left out frame {recent[suspect].frame}, which disagrees with the rest"
        yield solve(recent[:suspect] + recent[suspect + 1 :], assumptions)._replace(reason=reason)


def _starts(snapshots: Sequence[Measurement], assumptions: Assumptions) -> list[Reals]:
    """Stage I's answer. Where it has none in front of the panels, points along a panel's ray."""
    every = math.ceil(len(snapshots) / _MOST_FOR_START)
    newest, start = snapshots[-1], None
    with suppress(np.linalg.LinAlgError):
        start = differential_estimate(snapshots[(len(snapshots) - 1) % every :: every], assumptions)
    for panel, site in enumerate(assumptions.sites):
        own = panel_entries(panel)
        cosines = newest.values[[own.direction_x, own.direction_y]]
        if (unknown := np.isnan(cosines)).all():
            continue
        room = math.sqrt(max(1 - np.nansum(cosines**2), 0.0))
        guesses = [np.where(unknown, room * guess, cosines) for guess in _GUESSES]
        rays = [from_cosines(x, y, LEAST_NORMAL_COSINE) @ site.axes for x, y in guesses]
        if start is None or rays[0] @ (start[POSITION] - site.panel_m) < 0.1 * site.baseline_m:
            distance_m = 2 * site.baseline_m
            if (bias := assumptions.clock_bias_m) is not None:
                late_m = bias.value - SPEED_OF_LIGHT_MPS * newest.timebase.offset_s
                distance_m = max(newest.values[own.range] - late_m, 0.1 * site.baseline_m)
            points_m = site.panel_m + distance_m * np.array(rays if unknown.any() else rays[:1])
            return list(np.pad(points_m, ((0, 0), (0, 3))))
    return [] if start is None else [start]


def _judge(
    solution: Solution, snapshots: Sequence[Measurement], assumptions: Assumptions
) -> Judgement:
    fault = integrity.geometry_fault(solution.belief, snapshots[-1], assumptions)
    if fault and not solution.converged:  # it has run away, and its residuals mean nothing
        return Judgement(Status.UNOBSERVABLE, integrity.BARELY_DETERMINED, solution, snapshots)
    tail = max(integrity.tail_of(m, assumptions) for m in snapshots)
    worst = max(solution.test, solution.bias_test, key=lambda test: test.excess(tail))
    if (excess := worst.excess(tail)) > 1:
        reason = f"the snapshots disagree: {worst}"
        return Judgement(Status.INCONSISTENT, reason, solution, snapshots, excess)
    reason = fault if solution.converged else integrity.BARELY_DETERMINED
    return Judgement(
        Status.UNOBSERVABLE if reason else Status.OK, reason, solution, snapshots, excess
    )


def _differ(one: Judgement, other: Judgement) -> bool:
    """Whether one position lies outside the other's 95% region."""
    assert one.solution is not None
    assert other.solution is not None
    apart_m = (one.solution.state - other.solution.state)[POSITION]
    chi_square = apart_m @ np.linalg.solve(one.solution.covariance[POSITION, POSITION], apart_m)
    return bool(chi_square > chi_square_limit(3, 0.05))
