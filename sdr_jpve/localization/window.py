"""The paper's localizer, over a sliding window of snapshots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sdr_jpve.localization import integrity
from sdr_jpve.localization.fading import Fading
from sdr_jpve.localization.fixes import refusal
from sdr_jpve.localization.localizer import Localizer
from sdr_jpve.localization.snapshots import solve_excluding_a_fault
from sdr_jpve.model.records import Fix, Measurement, Status


class WindowLocalizer(Localizer):
    """Solves the last `snapshots` accepted snapshots."""

    def _restart(self) -> None:
        super()._restart()
        self._fading = Fading(self._assumptions, needs_direct=True)
        self._recent: list[Measurement] = []  # a window, and one to spare

    @property
    def wants_every_frame(self) -> bool:
        """Whether each frame is due to be a snapshot."""
        return not self._wait_s

    def wants(self, time_s: float, run: int) -> bool:
        """Whether a frame is due to be a snapshot."""
        return self._is_due(time_s) or self._starts_anew(time_s, run)

    def update_each(self, measurements: Sequence[Measurement]) -> Iterator[Fix | None]:
        """`update` for each in turn."""
        return map(self._update, map(self._taken_in, measurements))

    def _update(self, measurement: Measurement) -> Fix | None:
        if not self._is_due(measurement.time_s):
            return None
        if not self._stepped:  # between sweeps the terminal may be put anywhere
            measurement = self._fading.applied(measurement)
        if not self._can_place(measurement):
            return refusal(measurement)
        self._put_off(measurement.time_s)
        self._level.follow(measurement)
        size = self._snapshots
        self._recent = [*self._recent[-size:], measurement]
        if len(self._recent) < size:
            return refusal(measurement, Status.STARTING, f"{len(self._recent)} of {size} snapshots")

        recent = list(map(self._level.applied, self._recent))
        spare = recent[0] if len(recent) > size else None
        found = solve_excluding_a_fault(recent[-size:], self._assumptions, self._monitor, spare)
        self._keep_out(found.snapshots)
        if self._monitor.doubts and found.status in (Status.OK, Status.INCONSISTENT):
            found = found._replace(status=Status.INCONSISTENT, reason=integrity.WRONG_SURVEY)
        return found.fix(self._assumptions)

    def _keep_out(self, used: Sequence[Measurement]) -> None:
        """What was excluded from this window stays out of the next."""
        values = {m.time_s: m.values for m in used}
        self._recent = [
            replace(m, values=values[m.time_s]) for m in self._recent if m.time_s in values
        ]
