"""Gathering frames until their two-stage fix is good enough to linearize about."""

import math

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.error_model import MultipathLevel
from sdr_jpve.localization.fixes import refusal
from sdr_jpve.localization.integrity import WRONG_SURVEY, SurveyMonitor
from sdr_jpve.localization.refinement import Solution
from sdr_jpve.localization.snapshots import Judgement, solve_excluding_a_fault
from sdr_jpve.model.records import POSITION, VELOCITY, Fix, Measurement, Status

_MAX_VALUES = 512  # in all the snapshots together
_MAX_SPAN_S = 0.3
_LEAST_GROWTH = 1.5  # in the number of snapshots, from one try to the next
_NEGLIGIBLE_STDS = 0.3


class TrackStart:
    """Offer it measurements until it gives a solution."""

    def __init__(
        self,
        assumptions: Assumptions,
        least_snapshots: int,
        monitor: SurveyMonitor,
    ) -> None:
        self._assumptions, self._least = assumptions, least_snapshots
        self._level, self._monitor = MultipathLevel(), monitor
        self._most = max(_MAX_VALUES // assumptions.size, least_snapshots)
        self._gathered: list[Measurement] = []
        self._try_at = least_snapshots
        self._trouble: Judgement | None = None

    def offer(self, measurement: Measurement) -> Judgement | Fix:
        """A good solution at this measurement, or why there is none."""
        gathered = self._gathered
        gathered.append(measurement)
        self._level.follow(measurement)
        span_s = measurement.time_s - gathered[0].time_s
        enough = len(gathered) >= self._most or span_s >= _MAX_SPAN_S
        if self._trouble or len(gathered) <= self._least:
            trying = len(gathered) >= self._try_at
        else:  # a try that is late, and so costly, had better wait until it cannot fail
            trying = enough or (len(gathered) >= self._try_at and span_s < _MAX_SPAN_S / 2)
        if trying:
            snapshots = list(map(self._level.applied, gathered))
            found = solve_excluding_a_fault(snapshots, self._assumptions, self._monitor)
            solution, good = found.solution, found.status is Status.OK
            excess = self._nonlinearity(solution, measurement) if good and solution else 0.0
            if good and (enough or excess < 1):
                return found
            self._trouble = None if good else found
            if found.status is Status.INCONSISTENT or enough:
                del gathered[: (len(gathered) + 1) // 2]
            # That falls with the square of the number of snapshots at best, and echoes last.
            growth = math.sqrt(excess) if measurement.lasting is None else 2 * excess
            needed = int(max(growth, _LEAST_GROWTH) * len(gathered)) + 1
            self._try_at = max(min(needed, self._most), self._least)
        if not self._trouble:
            return refusal(measurement, Status.STARTING, f"frames gathered: {len(gathered)}")
        reason = WRONG_SURVEY if self._monitor.doubts else self._trouble.reason
        return refusal(measurement, self._trouble.status, reason)

    def _nonlinearity(self, solution: Solution, measurement: Measurement) -> float:
        """A rate is velocity times direction. This is their errors' product over its limit."""
        variances = solution.covariance.diagonal()
        product = math.sqrt(variances[POSITION].sum() * variances[VELOCITY].sum())
        errors = measurement.covariance.diagonal() + self._assumptions.floors
        rates = [rate for rate in self._assumptions.rate_entries[1:] if measurement.measured[rate]]
        distance_m = self._assumptions.distance_m(solution.state)
        return (
            product
            / distance_m
            / (_NEGLIGIBLE_STDS * math.sqrt(errors[rates].min(initial=math.inf)))
        )
