"""The tracker run forward and then backward, so that each fix also rests on later frames."""

from collections import deque

import numpy as np

from sdr_jpve.localization.fixes import Belief
from sdr_jpve.localization.tracker import Step, Tracker
from sdr_jpve.model.config import Config
from sdr_jpve.model.records import Fix

# A fix is given once this much has followed it, in time or in the numbers that are held for it.
_LAG_S, _LAG_NUMBERS = 5.0, 1 << 21


class Smoother(Tracker):
    """Rauch-Tung-Striebel smoothing over a fixed lag. `flush` gives the fixes that remain."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._takes_runs = False  # they keep no predictions
        self._history: list[tuple[Step | Fix, bool]] = []
        self._ready: deque[Fix] = deque()
        self._lag_frames = max(round(_LAG_S / config.waveform.frame_period_s), 2 * self._snapshots)

    def _report(self, outcome: Step | Fix, due: bool) -> Fix | None:
        self._history.append((outcome, due))
        numbers = 3 * outcome.posterior.covariance.size if isinstance(outcome, Step) else 1
        lag = min(self._lag_frames, _LAG_NUMBERS // numbers)
        if len(self._history) >= 2 * lag:
            self._release(len(self._history) - lag)
        return self._ready.popleft() if self._ready else None

    def flush(self) -> list[Fix]:
        """Every fix that has not been given yet, in order."""
        self._release(len(self._history))
        fixes, self._ready = list(self._ready), deque()
        return fixes

    def _release(self, count: int) -> None:
        """Smooth all that is held, each track by itself, and let the oldest frames go."""
        fixes: list[Fix] = []
        later: tuple[Step, Belief] | None = None
        for index, (outcome, due) in reversed(list(enumerate(self._history))):
            if isinstance(outcome, Step):
                belief = outcome.posterior if later is None else _smoothed(outcome, *later)
                later = (outcome, belief) if outcome.prior else None
                outcome = self._fix(outcome, belief)
            if due and index < count:
                fixes.append(outcome)
        self._ready += reversed(fixes)
        del self._history[:count]


def _smoothed(step: Step, following: Step, smoothed: Belief) -> Belief:
    assert following.prior is not None
    assert following.forward is not None
    (state, covariance), (expected, spread) = step.posterior, following.prior
    # Entries differ by many orders of magnitude, and some are not estimated at all.
    scales = np.sqrt(spread.diagonal() + (spread.diagonal() == 0))[:, None]
    solvable = spread / scales / scales.T + np.diag(1.0 * (spread.diagonal() == 0))
    gain = (
        np.linalg.solve(solvable, following.forward[:, : len(state)] @ covariance / scales) / scales
    ).T
    covariance = covariance + gain @ (smoothed.covariance - spread) @ gain.T
    return Belief(state + gain @ (smoothed.state - expected), (covariance + covariance.T) / 2)
