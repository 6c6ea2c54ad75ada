"""Trials of the localizers, on the channel estimates of Algorithm 1."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.closed_form import differential_estimate
from sdr_jpve.localization.refinement import refine
from sdr_jpve.localization.snapshots import solve
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.records import BIAS, CONVERTER, CURVATURE, STATE_SIZE, Measurement, Status
from sdr_jpve.studies.baselines.search_based import search_position
from sdr_jpve.studies.bounds import SINGLE_QUANTITIES, STATE_QUANTITIES, Figures, state_figures
from sdr_jpve.studies.experiment import Conditions, Experiment, Outcome, root_mean_square
from sdr_jpve.studies.fisher import Bound, differential_root, state_root

STAGE_1, STAGE_1_IDEAL = "Stage I", "Stage I with true weights"
STAGE_2, STAGE_2_IDEAL = "Stage II", "Stage II from the truth"
SINGLE = "Single snapshot"
SEARCHES = {f"SBL with {points} points": points for points in (1000, 5000, 10000)}


class StateTrials:
    """States are scored at the first snapshot, as in the paper."""

    METHODS: tuple[str, ...] = (STAGE_1, STAGE_1_IDEAL, STAGE_2, STAGE_2_IDEAL, SINGLE, *SEARCHES)

    def __init__(self, conditions: Conditions) -> None:
        self._experiment = Experiment(conditions)
        self._estimator = ChannelEstimator(conditions.config)
        self._assumptions = Assumptions.from_config(conditions.config, conditions.drift_sign)

    @classmethod
    def bounds(cls, conditions: Conditions) -> dict[str, Figures]:
        """Each method's root bounds: those of its model."""
        experiment = Experiment(conditions)
        windows = experiment.windows()
        first = experiment.site.anchors, experiment.times_s[0], conditions.drift_sign
        original = _mean_bound(state_root(window, *first) for window in windows)
        differential = _mean_bound(differential_root(window, *first) for window in windows)
        single = _mean_bound(state_root(window[:1], *first) for window in windows)
        single = {name: single[name] for name in SINGLE_QUANTITIES}
        bounds = (
            dict.fromkeys((STAGE_1, STAGE_1_IDEAL), differential)
            | dict.fromkeys((STAGE_2, STAGE_2_IDEAL), original)
            | dict.fromkeys((SINGLE, *SEARCHES), single)
        )
        return {method: bounds[method] for method in cls.METHODS}

    def run(self, rng: np.random.Generator) -> dict[str, Outcome]:
        """One trial. A method that gives no answer is left out."""
        window = [self._estimator.measure(grid) for grid in self._experiment.draw(rng)[0]]
        truth = self._experiment.states[-1]
        methods: list[tuple[str, list[Measurement], Callable[..., tuple[Reals, bool]]]] = [
            (STAGE_1, window, self._stage_1),
            (STAGE_1_IDEAL, window, partial(self._stage_1, weigh_at=truth)),
            (STAGE_2, window, self._stage_2),
            (STAGE_2_IDEAL, window, partial(self._stage_2_from, start=truth)),
            (SINGLE, window[:1], self._stage_1),
            *((name, window[:1], partial(self._search, points=n)) for name, n in SEARCHES.items()),
        ]
        outcomes = {}
        for name, used, method in methods:
            if name in self.METHODS and all(m.measured[:CURVATURE].all() for m in used):
                with suppress(np.linalg.LinAlgError):
                    outcomes[name] = self._score(used, *method(used))
        return outcomes

    # Each method gives the state at its last snapshot, and whether it trusts it.

    def _stage_1(
        self, used: list[Measurement], weigh_at: Reals | None = None
    ) -> tuple[Reals, bool]:
        motion = differential_estimate(used, self._assumptions, weigh_at)
        return _with_clock(motion, used, self._assumptions), True

    def _stage_2(self, used: list[Measurement]) -> tuple[Reals, bool]:
        found = solve(used, self._assumptions)
        if found.solution is None:
            raise np.linalg.LinAlgError(found.reason)
        return found.solution.state, found.status is Status.OK

    def _stage_2_from(self, used: list[Measurement], start: Reals) -> tuple[Reals, bool]:
        solution = refine(used, self._assumptions, start)
        return solution.state, solution.converged

    def _search(self, used: list[Measurement], points: int) -> tuple[Reals, bool]:
        position_m = search_position(used[0].values, self._assumptions.site, points)
        return _with_clock(position_m, used, self._assumptions), True

    def _score(self, used: list[Measurement], state: Reals, trusted: bool) -> Outcome:
        error = transition(used[0].time_s - used[-1].time_s) @ state - self._experiment.states[0]
        squares = {
            name: float(np.sum((error[entries] / unit) ** 2))
            for name, (entries, unit) in STATE_QUANTITIES.items()
            if len(used) > 1 or name in SINGLE_QUANTITIES
        }
        return Outcome(squares, not trusted or any(m.status is not Status.OK for m in used))


class BothStageTrials(StateTrials):
    """The two stages alone."""

    METHODS = (STAGE_1, STAGE_2)


class FinalStageTrials(StateTrials):
    """The receiver's answer alone."""

    METHODS = (STAGE_2,)


def _mean_bound(roots: Iterable[Reals]) -> Figures:
    return root_mean_square(state_figures(Bound.from_root(root)) for root in roots)


def _with_clock(motion: Reals, used: Sequence[Measurement], assumptions: Assumptions) -> Reals:
    """The state (9,) whose bias and drift best fit the measurements, given the rest of it."""
    state = np.pad(motion, (0, STATE_SIZE - len(motion)))
    systems = []
    for measurement in used:
        rows = measurement.measured & (assumptions.position_entries | (len(used) > 1))
        backward = transition(measurement.time_s - used[-1].time_s)
        predicted, slopes = assumptions.observe(backward @ state)
        system = np.column_stack(
            [(slopes @ backward)[:, BIAS:CONVERTER], measurement.values - predicted]
        )
        root = np.linalg.cholesky(measurement.covariance[np.ix_(rows, rows)])
        systems.append(np.linalg.solve(root, system[rows]))
    white = np.vstack(systems)
    state[BIAS:CONVERTER] = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=None)[0]
    return state
