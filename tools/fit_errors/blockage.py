"""The numbers with which blocked lines of sight are told from clear ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.blockage import BlockageMonitor
from sdr_jpve.localization.fading import SEEN
from sdr_jpve.model.fitted_errors import TrackErrors
from tools.case import Case
from tools.fit_errors.truth import Site

# What a frame costs if a clear path is left out, and if an echo is kept. A panel's errors cost
# less, since the echo's direction gives it away, and since people shadow paths that count as clear.
_COSTS = {"direct": (1.0, 8.0), "panel": (0.1, 0.3)}
_MOST_SURPRISE = 6.0  # some echoes show no sign at all, and must not set the numbers
_STEP, _ITERATIONS = 0.02, 12  # a path's state flips, so the cost is rough on a smaller scale


def fit_blockage(routes: Sequence[Site], fitted: TrackErrors) -> TrackErrors:
    """By the cross-entropy of the monitor's verdicts, on the routes with blocked spells.

    The costs are thus part of the result: blockages seem to begin more often than they do.
    """
    spells = []
    for case, measurements in routes:
        if any(frames := _blocked_frames(case)):
            seen = [m for m in measurements if m.status in SEEN and m.lasting is not None]
            spells.append((Assumptions.from_config(case.config), seen, frames))

    def with_numbers(logs: np.ndarray) -> TrackErrors:
        return replace(
            fitted, blockage=dict(zip(fitted.blockage, np.exp(logs).tolist(), strict=True))
        )

    def cost(logs: np.ndarray) -> float:
        tried, verdicts = with_numbers(logs), []
        for assumed, seen, frames in spells:
            monitor = BlockageMonitor(replace(assumed, fitted=tried))
            for m in seen:
                for n in monitor.follow(m):
                    blocked, log_odds = m.frame in frames[n], monitor.paths[n].log_odds
                    weight = _COSTS["panel" if n else "direct"][blocked]
                    verdicts.append((weight, -log_odds if blocked else log_odds))
        weights, against = np.transpose(verdicts)
        return 100 * np.average(np.logaddexp(0, against).clip(0, _MOST_SURPRISE), weights=weights)

    start, options = np.log(list(fitted.blockage.values())), {"eps": _STEP, "maxiter": _ITERATIONS}
    bounds = [(own - 2, own + 2) for own in start]
    return with_numbers(minimize(cost, start, bounds=bounds, options=options).x)


def _blocked_frames(case: Case) -> list[set[int]]:
    """Of the direct path, and then of each panel's."""
    panels = enumerate(case.config.panels)
    of_panels = (case.scene.keys_of_panel(ris.name, n == 0).blocked_ris for n, ris in panels)
    return [set(frames) for frames in (case.scene.blocked_direct, *of_panels)]
