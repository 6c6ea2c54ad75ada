"""Solving a set of snapshots, and deciding whether to believe the answer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.differential import differential_estimate
from sdr_jpve.localization.localizer import refusal
from sdr_jpve.localization.refinement import Solution, refine
from sdr_jpve.localization.setting import Setting
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import POSITION, Fix, Measurement, Status

FALSE_ALARM = 1e-3
# Past these the error is no longer near Gaussian, and a covariance would mislead: the spread over
# the distance from the panel, and over the height above its plane, behind which lies a mirror fix.
_MAX_RELATIVE_SPREAD = 0.15
_MAX_HEIGHT_SPREAD = 0.25


class Verdict(NamedTuple):
    """`ok`, `unobservable` or `inconsistent`, why, and the solution if there was one."""

    status: Status
    reason: str
    solution: Solution | None

    def fix(self, setting: Setting, newest: Measurement) -> Fix:
        """As a fix. One that is refused gives its residual test, but no position."""
        if self.solution is None:
            return refusal(newest, self.status, self.reason)
        state, covariance, chi_square, freedom, *_ = self.solution
        if self.status is Status.OK:
            status = Status.OK if covariance[3, 3] else Status.POSITION_ONLY
            return setting.fix(
                status, newest, state, covariance, (chi_square, freedom), self.reason
            )
        return Fix(
            self.status,
            newest.frame,
            newest.time_s,
            chi_square=chi_square,
            degrees_of_freedom=freedom,
            reason=self.reason,
        )


_UNDETERMINED = Verdict(Status.UNOBSERVABLE, "the snapshots do not determine the state", None)


def solve(
    snapshots: Sequence[Measurement], setting: Setting, false_alarm: float = FALSE_ALARM
) -> Verdict:
    """Both stages and the tests. Failing those, the clock may have jumped unnoticed: try that."""
    try:
        start = differential_estimate(snapshots, setting)
        verdict = _judge(refine(snapshots, setting, start), setting, false_alarm)
        tied = len({m.timebase.epoch for m in snapshots}) < len(snapshots)
        if verdict.status is Status.INCONSISTENT and tied:
            freed = _judge(
                refine(snapshots, setting, start, free_biases=True), setting, false_alarm
            )
            if freed.status is Status.OK:
                return freed._replace(reason="the clock bias jumped, and was left free")
    except np.linalg.LinAlgError:
        return _UNDETERMINED
    return verdict


def _judge(solution: Solution, setting: Setting, false_alarm: float) -> Verdict:
    site, chi_square, freedom = setting.site, solution.chi_square, solution.degrees_of_freedom
    if not (math.isfinite(chi_square) and np.isfinite(solution.covariance).all()):
        return _UNDETERMINED
    offset_m, spread = (
        solution.state[POSITION] - site.panel_m,
        solution.covariance[POSITION, POSITION],
    )
    spread_m, normal = math.sqrt(spread.trace()), site.axes[2]
    if chi_square > chi_square_limit(freedom, false_alarm):
        reason = (
            f"the snapshots disagree: chi-square {chi_square:.3g} on {freedom} degrees of freedom"
        )
        return Verdict(Status.INCONSISTENT, reason, solution)
    if not solution.converged or spread_m > _MAX_RELATIVE_SPREAD * np.linalg.norm(offset_m):
        reason = "the distance from the panel is barely determined by this geometry and signal"
        return Verdict(Status.UNOBSERVABLE, reason, solution)
    if math.sqrt(normal @ spread @ normal) > _MAX_HEIGHT_SPREAD * (normal @ offset_m):
        return Verdict(Status.UNOBSERVABLE, "the terminal is too near the panel's plane", solution)
    return Verdict(Status.OK, "", solution)
