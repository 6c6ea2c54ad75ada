"""The tracker run forward and then backward, so that each fix rests on the whole recording."""

import numpy as np

from sdr_jpve.localization.tracker import Belief, Step, Tracker
from sdr_jpve.model.config import Config
from sdr_jpve.model.physics.observation import transition
from sdr_jpve.model.records import Fix


class Smoother(Tracker):
    """Rauch-Tung-Striebel smoothing. It holds every frame, about 3 kB each, until `flush`."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._history: list[tuple[Step | Fix, bool]] = []

    def _report(self, outcome: Step | Fix, due: bool) -> None:
        self._history.append((outcome, due))

    def flush(self) -> list[Fix]:
        """Every fix so far, in order. Each track is smoothed by itself."""
        fixes: list[Fix] = []
        later: tuple[Step, Belief] | None = None
        while self._history:
            outcome, due = self._history.pop()
            if isinstance(outcome, Step):
                belief = outcome.posterior if later is None else _smoothed(outcome, *later)
                later = (outcome, belief) if outcome.prior else None
                outcome = self._fix(outcome, belief)
            if due:
                fixes.append(outcome)
        return fixes[::-1]


def _smoothed(step: Step, following: Step, smoothed: Belief) -> Belief:
    assert following.prior is not None
    (state, covariance), (expected, spread) = step.posterior, following.prior
    forward = transition(following.measurement.time_s - step.measurement.time_s)
    # An entry that is not estimated has no variance; a one there leaves its gain at zero.
    solvable = spread + np.diag(spread.diagonal() == 0)
    gain = np.linalg.solve(solvable, forward @ covariance).T
    covariance = covariance + gain @ (smoothed.covariance - spread) @ gain.T
    return Belief(state + gain @ (smoothed.state - expected), (covariance + covariance.T) / 2)
