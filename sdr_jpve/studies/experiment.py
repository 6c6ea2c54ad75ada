"""One point of a study: its ideal grids, their truth and their information."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.observation import observe
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import POSITION, PilotGrid
from sdr_jpve.simulation.grid import GridSimulator
from sdr_jpve.simulation.randomness import complex_noise
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.bounds import Figures
from sdr_jpve.studies.fisher import ChannelModel, Snapshot
from sdr_jpve.studies.own_methods import Method

_PHASE_DRAWS = 8


@dataclass(frozen=True)
class Conditions:
    """Everything that a trial depends on, but for its seed."""

    config: Config
    scene: Scene
    drift_sign: float
    methods: tuple[Method, ...] = ()  # users' own


class Outcome(NamedTuple):
    """What a method made of one trial: each quantity's squared error, and if a test refused it."""

    squared_errors: dict[str, float]
    refused: bool = False


class Experiment:
    """One window of the paper's model, in which each path has a random phase in each snapshot.

    `schedule` replaces the configured codebook. `scene.snr_db` is that of the grids as they then
    are, on average over the phases.
    """

    def __init__(self, conditions: Conditions, schedule: Schedule | None = None) -> None:
        config, scene, drift_sign = conditions.config, conditions.scene, conditions.drift_sign
        frames = range(config.localizer.snapshots)
        direct, reflected = (
            GridSimulator(
                config, scene.updated(**{key: frames}), frames=frames, drift_sign=drift_sign
            )
            for key in ("blocked_ris", "blocked_direct")
        )
        panel = Panel(config, schedule)
        self.site, self.model = panel.site, ChannelModel(panel)
        self.times_s = direct.budget.times_s
        self.states = [scene.state(time_s) for time_s in self.times_s]
        self.truths = [observe(state, self.site.anchors, drift_sign)[0] for state in self.states]
        self._grids = direct.clean
        self._gains = direct.budget.gains + reflected.budget.gains

        # (N, 2, G, K), in the order that the estimators read.
        pairs = zip(direct.clean, reflected.clean, strict=True)
        self._paths = np.array([[grid.values.T for grid in pair] for pair in pairs])
        if schedule is not None:
            configured = Panel(config)
            for (_, coded), state in zip(self._paths, self.states, strict=True):
                point_m = state[POSITION]
                coded *= (panel.response(point_m) / configured.response(point_m))[:, None]
        self.powers = np.mean(abs(self._paths) ** 2, axis=(2, 3)).sum(axis=1)
        self.noise_variances = direct.budget.noise_variances
        if scene.noise_figure_db is None:
            snr = self.powers.sum() / self.noise_variances.sum()
            self.noise_variances = self.noise_variances * snr / 10 ** (scene.snr_db / 10)

    def draw(self, rng: np.random.Generator) -> tuple[list[PilotGrid], list[Complexes]]:
        """One trial's grids, and the (K, G) channel under each one's noise."""
        grids, channels = [], []
        for grid, paths, variance in zip(
            self._grids, self._paths, self.noise_variances, strict=True
        ):
            channel = np.tensordot(np.exp(2j * np.pi * rng.random(2)), paths, 1)
            values = complex_noise(rng, channel.size, variance).reshape(channel.shape)
            values += channel
            grids.append(replace(grid, values=values.T))
            channels.append(channel.T)
        return grids, channels

    def snapshots(self, phases_rad: Reals) -> list[Snapshot]:
        """The information in each grid, with the panel's path turned by `phases_rad` (N,)."""
        gains = self._gains * np.exp(1j * np.outer(phases_rad, [0, 1]))
        roots = map(self.model.information_root, self.truths, gains, self.noise_variances)
        return list(map(Snapshot, self.times_s, self.states, roots))

    def windows(self) -> list[list[Snapshot]]:
        """`snapshots` at phases that sample the circle evenly, for a bound to be averaged over."""
        phases_rad = 2 * np.pi * np.arange(_PHASE_DRAWS) / _PHASE_DRAWS
        # Steps of an odd multiple take each snapshot through every phase.
        odd = 2 * np.arange(len(self.times_s)) + 1
        return [self.snapshots(phase_rad * odd) for phase_rad in phases_rad]


def root_mean_square(figures: Iterable[Figures]) -> Figures:
    """Of each figure, over several sets; None if any set lacks it."""
    sets = list(figures)
    table = np.array([list(one.values()) for one in sets], float)
    means = np.sqrt(np.mean(table**2, axis=0))
    return {name: None if np.isnan(m) else float(m) for name, m in zip(sets[0], means, strict=True)}
