"""The paper's localizer, over a sliding window of snapshots."""

from sdr_jpve.localization.errors import scatter_scale
from sdr_jpve.localization.fixes import refusal
from sdr_jpve.localization.integrity import (
    FALSE_ALARM,
    Judgement,
    judge_geometry,
    solve,
    without_a_dissenter,
)
from sdr_jpve.localization.localizer import Localizer
from sdr_jpve.model.records import Fix, Measurement, Status

_SUSPECTS = 3  # snapshots tried as the bad one, besides the oldest
# A lasting fault, such as a wrong survey, fails some windows and scrapes through others. After
# repeated failures a window must therefore fit well, until as many have passed.
_DOUBTING_AFTER, _MOST_DOUBT, _DOUBTING_FALSE_ALARM = 2, 6, 0.2
# The share of past windows' scatter that is kept, and the most that one counts for each degree.
_SCATTER_KEPT, _MOST_SCATTER = 0.7, 10.0


class WindowLocalizer(Localizer):
    """Solves the last `snapshots` accepted snapshots, leaving out one that spoils the rest."""

    def reset(self) -> None:
        """Forget every measurement."""
        super().reset()
        self._accepted: list[Measurement] = []
        self._recent: list[Measurement] = []  # accepted or not
        self._doubt = 0
        self._scatter = 0.0, 0.0  # chi-square and degrees of freedom of recent windows

    @property
    def wants_every_frame(self) -> bool:
        """Whether each frame is due to be a snapshot."""
        return self._interval_frames == 1

    def wants(self, frame: int, run: int) -> bool:
        """Whether a frame is due to be a snapshot."""
        return frame >= self._due_frame or run != self._run

    def _update(self, measurement: Measurement) -> Fix:
        if measurement.status is not Status.OK:
            return refusal(measurement)
        size = self._snapshots
        self._due_frame = measurement.frame + (
            self._interval_frames if self._interval_frames > 1 else 0
        )
        self._recent = [*self._recent[-size:], measurement]
        window = [*self._accepted, measurement][-size:]
        if len(window) < size:
            self._accepted = window
            return refusal(measurement, Status.STARTING, f"{len(window)} of {size} snapshots")

        found = whole = self._solve(window)
        if found.status is Status.INCONSISTENT:
            if mended := without_a_dissenter(window, self._assumptions, self._false_alarm):
                stripped = {m.frame: m for m in mended[0]}
                self._recent = [stripped.get(m.frame, m) for m in self._recent]
                whole = mended[1]  # a fault is no sign of strong echoes
            window, found = mended or self._leave_one_out(window) or (window, found)
        failed = found.status is Status.INCONSISTENT
        self._doubt = min(self._doubt + 1, _MOST_DOUBT) if failed else max(self._doubt - 1, 0)
        if not failed:
            self._accepted = window
            self._recent = [m for m in self._recent if m in window or m.time_s < window[0].time_s]
        if measurement.lasting is not None and size > 1:
            found = self._widened(found, whole, window)
        return found.fix(self._assumptions, window)

    def _widened(self, found: Judgement, whole: Judgement, window: list[Measurement]) -> Judgement:
        """Among echoes, snapshots that scattered a moment ago say that the errors here are larger
        than they claim, even if these few happen to agree. `whole` has nothing left out."""
        if whole.solution:
            chi_square, freedom = whole.solution.test
            self._scatter = (
                _SCATTER_KEPT * self._scatter[0] + min(chi_square, _MOST_SCATTER * freedom),
                _SCATTER_KEPT * self._scatter[1] + freedom,
            )
        scale = scatter_scale(*self._scatter)
        if found.status is not Status.OK or not found.solution or scale <= found.solution.scale:
            return found
        wider = judge_geometry(found.solution.scaled(scale), window, self._assumptions)
        return wider._replace(reason=wider.reason or found.reason)

    @property
    def _false_alarm(self) -> float:
        return _DOUBTING_FALSE_ALARM if self._doubt >= _DOUBTING_AFTER else FALSE_ALARM

    def _solve(self, window: list[Measurement]) -> Judgement:
        return solve(window, self._assumptions, self._false_alarm)

    def _leave_one_out(
        self, failed: list[Measurement]
    ) -> tuple[list[Measurement], Judgement] | None:
        """The best full window among the recent snapshots that still holds the newest.

        Those include any that were refused, so that a real change of course is soon followed.
        """
        recent = self._recent
        if len(recent) <= self._snapshots or self._snapshots == 1:
            return None
        suspects = set(range(len(recent) - 1))
        if len(suspects) > _SUSPECTS and (whole := solve(recent, self._assumptions).solution):
            suspects = {0, *whole.misfits[:-1].argsort()[-_SUSPECTS:].tolist()}
        passed = []
        for suspect in sorted(suspects):
            window = recent[:suspect] + recent[suspect + 1 :]
            if window != failed and (found := self._solve(window)).status is Status.OK:
                assert found.solution is not None
                reason = f"left out frame {recent[suspect].frame}, which disagrees with the rest"
                passed.append((found.solution.chi_square, window, found._replace(reason=reason)))
        return min(passed, key=lambda entry: entry[0])[1:] if passed else None
