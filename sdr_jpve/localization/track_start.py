"""Gathering frames until their two-stage fix is good enough to linearize about."""

import math

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.fixes import refusal
from sdr_jpve.localization.integrity import Judgement, solve, without_a_dissenter
from sdr_jpve.localization.refinement import Solution
from sdr_jpve.model.records import POSITION, VELOCITY, Fix, Measurement, Status, panel_entries

_MAX_VALUES = 512  # in all the snapshots together
_MAX_SPAN_S = 0.3
_LEAST_GROWTH = 1.5  # in the number of snapshots, from one try to the next
_NEGLIGIBLE_STDS = 0.3


class TrackStart:
    """Offer it measurements until it gives a solution."""

    def __init__(self, assumptions: Assumptions, least_snapshots: int) -> None:
        self._assumptions, self._least = assumptions, least_snapshots
        self._most = max(_MAX_VALUES // len(assumptions.floors), least_snapshots)
        self._gathered: list[Measurement] = []
        self._try_at = least_snapshots
        self._trouble: Fix | None = None

    def offer(self, measurement: Measurement) -> tuple[Measurement, Solution, str] | Fix:
        """The newest snapshot as it was used, the solution and a remark; or why there is none."""
        if measurement.status is not Status.OK:
            return refusal(measurement)
        gathered = self._gathered
        gathered.append(measurement)
        span_s = measurement.time_s - gathered[0].time_s
        enough = len(gathered) >= self._most or span_s >= _MAX_SPAN_S
        if self._trouble or len(gathered) <= self._least:
            trying = len(gathered) >= self._try_at
        else:  # a try that is late, and so costly, had better wait until it cannot fail
            trying = enough or (len(gathered) >= self._try_at and span_s < _MAX_SPAN_S / 2)
        if trying:
            used, found = self._solve(gathered)
            solution, good = found.solution, found.status is Status.OK
            excess = self._nonlinearity(solution, measurement) if good and solution else 0.0
            if good and solution and (enough or excess < 1):
                return used[-1], solution, found.reason
            self._trouble = None if good else found.fix(self._assumptions, gathered)
            if found.status is Status.INCONSISTENT or enough:
                del gathered[: (len(gathered) + 1) // 2]
            # That falls with the square of the number of snapshots at best, and echoes last.
            growth = math.sqrt(excess) if measurement.lasting is None else 2 * excess
            needed = int(max(growth, _LEAST_GROWTH) * len(gathered)) + 1
            self._try_at = max(min(needed, self._most), self._least)
        if self._trouble:
            return refusal(measurement, self._trouble.status, self._trouble.reason)
        return refusal(measurement, Status.STARTING, f"frames gathered: {len(gathered)}")

    def _solve(self, snapshots: list[Measurement]) -> tuple[list[Measurement], Judgement]:
        """The snapshots as they were used, and what came of them."""
        found = solve(snapshots, self._assumptions)
        if found.status is Status.INCONSISTENT and snapshots[-1].lasting is not None:
            # So short a time seldom proves a speed, but errors that change belie a rest.
            found = solve(snapshots, self._assumptions, walking=True)
        if found.status is Status.INCONSISTENT:
            return without_a_dissenter(snapshots, self._assumptions) or (snapshots, found)
        return snapshots, found

    def _nonlinearity(self, solution: Solution, measurement: Measurement) -> float:
        """A rate is velocity times direction. This is their errors' product over its limit."""
        variances = solution.covariance.diagonal()
        product = math.sqrt(variances[POSITION].sum() * variances[VELOCITY].sum())
        rates = [panel_entries(panel).rate for panel in range(len(self._assumptions.sites))]
        errors = measurement.covariance.diagonal() + self._assumptions.floors
        finest = min(errors[rate] for rate in rates if measurement.measured[rate])
        distance_m = self._assumptions.distance_m(solution.state)
        return product / distance_m / (_NEGLIGIBLE_STDS * math.sqrt(finest))
