"""Trials of the receiver as it is configured, and of users' methods, in any set-up and scene."""

import itertools
import math
from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.tracking.tracker import Tracker
from sdr_jpve.localization.window import WindowLocalizer
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import Fix, Measurement, PilotGrid, Status
from sdr_jpve.pipeline.methods import Estimator, Localizer, OwnEstimator, OwnLocalizer
from sdr_jpve.simulation.grid import GridSimulator
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.bounds import (
    CHANNEL_QUANTITIES,
    STATE_QUANTITIES,
    Figures,
    SiteBounds,
    channel_figures,
    state_figures,
)
from sdr_jpve.studies.channel_trials import CHANNEL_MATRIX, channel_squares, rebuilt_nmse
from sdr_jpve.studies.experiment import Conditions, Outcome, root_mean_square
from sdr_jpve.studies.fisher import Bound, ChannelModel, Snapshot
from sdr_jpve.studies.own_methods import Method
from sdr_jpve.studies.true_channel import Truth

RECEIVER = "sdr-jpve"


class _Trial(NamedTuple):
    grids: list[PilotGrid]
    clean: list[PilotGrid]
    truth: Truth


class _WindowTrials(ABC):
    """Every method gets the same window of ideal grids.

    Each trial draws the noise, the paths' phases, and whatever else the scene leaves to its seed.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self._config = conditions, conditions.config
        self._ours = ChannelEstimator(self._config)
        self._made = {method: method.make(self._config) for method in conditions.methods}

    @classmethod
    def bounds(cls, conditions: Conditions) -> dict[str, Figures]:
        """Each method's root bounds, which are the same for all."""
        simulator, truth = _simulate(conditions, conditions.scene.seed)
        windows = truth.windows({grid.frame: grid.time_s for grid in simulator.clean})
        figures = cls._bounds(conditions, simulator, windows)
        return dict.fromkeys([RECEIVER, *(method.label for method in conditions.methods)], figures)

    def run(self, rng: np.random.Generator) -> dict[str, Outcome]:
        """One trial. A quantity that a method does not give is left out."""
        simulator, truth = _simulate(self._conditions, int(rng.integers(1 << 32)), rng)
        trial = _Trial(simulator.draw(rng), simulator.clean, truth)
        self._ours.reset()
        ours = [self._ours.measure(grid) for grid in trial.grids]
        outcomes = {}
        for method in None, *self._made:
            window = self._measure(method, trial.grids) if method else None
            squares, refused = self._score(method, window or ours, trial)
            if given := {name: value for name, value in squares.items() if math.isfinite(value)}:
                outcomes[method.label if method else RECEIVER] = Outcome(given, refused)
        return outcomes

    def _measure(self, method: Method, grids: list[PilotGrid]) -> list[Measurement] | None:
        """None if the method is no estimator. It gets copies, which it may overwrite."""
        if not isinstance(made := self._made[method], Estimator):
            return None
        estimator = OwnEstimator(self._config, made)
        with method.blamed():
            if hasattr(made, "reset"):
                made.reset()
            return [estimator.measure(replace(g, values=g.values.copy("K"))) for g in grids]

    @staticmethod
    @abstractmethod
    def _bounds(
        conditions: Conditions, simulator: GridSimulator, windows: list[list[Snapshot]]
    ) -> Figures: ...

    @abstractmethod
    def _score(self, method: Method | None, window: list[Measurement], trial: _Trial) -> Outcome:
        """Of ours if there is no `method`."""


class EstimatorTrials(_WindowTrials):
    """Channel parameters are the direct path's and the first panel's, over the whole window."""

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._model = ChannelModel(*Panel.every(self._config))
        for method, made in self._made.items():
            if not isinstance(made, Estimator):
                raise InputError(
                    f"{method.label} is a localizer, and this study compares channel estimates; "
                    "choose the study `state`"
                )

    @staticmethod
    def _bounds(
        conditions: Conditions, simulator: GridSimulator, windows: list[list[Snapshot]]
    ) -> Figures:
        site, budget = Site.from_config(conditions.config), simulator.budget
        figures = root_mean_square(channel_figures(window, site) for window in windows)
        # An efficient fit takes in the noise along each real unknown: half a pilot's variance.
        ranks = [Bound.from_root(snapshot.root).rank for snapshot in windows[0]]
        errors = (np.array(ranks) / 2 + (budget.gains != 0).sum(axis=1)) * budget.noise_variances
        energies = np.array([np.nansum(abs(grid.values) ** 2) for grid in simulator.clean])
        nmse = math.sqrt(np.mean(errors / energies)) if energies.all() else None
        return figures | {CHANNEL_MATRIX: nmse}

    def _score(self, method: Method | None, window: list[Measurement], trial: _Trial) -> Outcome:
        squares = [
            [
                *channel_squares(found.values, trial.truth.values(found.time_s)),
                rebuilt_nmse(self._model, grid, clean.values, found.values),
            ]
            for found, grid, clean in zip(window, trial.grids, trial.clean, strict=True)
        ]
        means = zip(
            (*CHANNEL_QUANTITIES, CHANNEL_MATRIX), np.mean(squares, 0).tolist(), strict=True
        )
        return Outcome(dict(means), any(found.status is not Status.OK for found in window))


class ReceiverTrials(_WindowTrials):
    """The last fix is scored at its own time, and the bounds hold at the newest snapshot.

    A user's estimator feeds our localizer, and our estimator feeds a user's localizer.
    """

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._assumptions = Assumptions.from_config(self._config, conditions.drift_sign)

    @staticmethod
    def _bounds(
        conditions: Conditions, simulator: GridSimulator, windows: list[list[Snapshot]]
    ) -> Figures:
        site = SiteBounds(conditions.config, _scene(conditions), conditions.drift_sign)
        first = site.window()
        judged = (site.feasibility(replace(first, snapshots=window)) for window in windows)
        return root_mean_square(state_figures(one.bound) for one in judged)

    def _score(self, method: Method | None, window: list[Measurement], trial: _Trial) -> Outcome:
        if method and isinstance(self._made[method], Localizer):
            localizer = method.make(self._config)
            with method.blamed():
                return _score_fixes(_fixes(localizer, deepcopy(window)), trial.truth)
        tracks = self._config.localizer.mode == "track" and not self._config.stepped
        ours = (Tracker if tracks else WindowLocalizer)(self._config, self._assumptions)
        return _score_fixes(_fixes(ours, window), trial.truth)


def _fixes(localizer: Any, window: list[Measurement]) -> list[Fix]:
    """Those that have a position."""
    checked = OwnLocalizer(localizer)
    fixes = [*checked.update_each(window), *checked.flush()]
    return [fix for fix in fixes if fix and fix.position_m is not None]


def _score_fixes(fixes: list[Fix], truth: Truth) -> Outcome:
    if not fixes:
        return Outcome({})
    fix, state = fixes[-1], truth.state(fixes[-1].time_s)
    squares = {
        name: float(np.sum((np.reshape(value, state[entries].shape) - state[entries] / unit) ** 2))
        for name, (entries, unit) in STATE_QUANTITIES.items()
        if (value := getattr(fix, name)) is not None
    }
    return Outcome(squares, not fix.good)


def _simulate(
    conditions: Conditions, seed: int, phase_rng: np.random.Generator | None = None
) -> tuple[GridSimulator, Truth]:
    config, sign = conditions.config, conditions.drift_sign
    scene, frames = _scene(conditions).updated(seed=seed), _frames(conditions)
    simulator = GridSimulator(config, scene, frames=frames, drift_sign=sign, phase_rng=phase_rng)
    return simulator, Truth(config, scene, sign)


def _scene(conditions: Conditions) -> Scene:
    return conditions.scene.updated(frames=_frames(conditions)[-1] + 1)


def _frames(conditions: Conditions) -> list[int]:
    """Those that arrive of the first window, or of the first sweep."""
    config, lost = conditions.config, conditions.scene.lost_frames
    if not config.stepped:
        stride = max(round(config.interval_s / config.waveform.frame_period_s), 1)
        arriving = (frame for frame in itertools.count(0, stride) if frame not in lost)
        return list(itertools.islice(arriving, config.localizer.snapshots))
    if frames := [frame for frame in range(config.num_patterns) if frame not in lost]:
        return frames
    raise InputError("scene.lost_frames leaves nothing of the first sweep")
