"""The six studies: what each one varies, and what it shows."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from sdr_jpve.studies.bounds import CHANNEL_QUANTITIES, STATE_QUANTITIES
from sdr_jpve.studies.channel_trials import CHANNEL_MATRIX, ChannelTrials
from sdr_jpve.studies.experiment import Conditions
from sdr_jpve.studies.paper import is_the_papers_model
from sdr_jpve.studies.receiver_trials import EstimatorTrials, ReceiverTrials
from sdr_jpve.studies.state_trials import BothStageTrials, FinalStageTrials, StateTrials
from sdr_jpve.studies.sweeps import sweep_points, with_scene_keys

Trials = type[ChannelTrials] | type[StateTrials] | type[EstimatorTrials] | type[ReceiverTrials]
# The values of a point's own columns, the first being the figure's x axis; and its conditions.
Point = tuple[dict[str, float | str], Conditions]
Points = Iterator[Point]

_MOTION = ("position_m", "velocity_mps")
_TRANSMIT_DBM = 20.0
_NOISE_FIGURE_DB = 10.0  # over the band of the paper's 200 pilots


class _PilotCount(NamedTuple):
    """K subcarriers by G symbols, where G is the square of `beams`."""

    subcarriers: int
    beams: int

    @property
    def columns(self) -> dict[str, int]:
        return {"subcarriers": self.subcarriers, "symbols": self.beams**2}


_PAPER_PILOTS = _PilotCount(200, 8)
_PILOT_COUNTS = _PilotCount(100, 8), _PAPER_PILOTS, _PilotCount(200, 12), _PilotCount(400, 12)


@dataclass(frozen=True)
class Study:
    """`points` varies the conditions that it is given. `trials` are the paper's."""

    title: str
    points: Callable[[Conditions], Points]
    trials: Trials
    quantities: tuple[str, ...]
    bounds_only: bool = False

    def trials_for(self, points: Iterable[Conditions]) -> Trials:
        """With users' methods, or beyond the paper's model, the receiver replaces the paper's."""
        if all(not p.methods and is_the_papers_model(p.config, p.scene) for p in points):
            return self.trials
        return EstimatorTrials if self.trials is ChannelTrials else ReceiverTrials


def _conditions(base: Conditions, pilots: _PilotCount, **scene: Any) -> Conditions:
    config = base.config.updated(
        waveform={"pilot_subcarriers": pilots.subcarriers, "pilot_symbols": (pilots.beams,) * 2}
    )
    return replace(base, config=config, scene=with_scene_keys(base.scene, **scene))


def _by_snr(base: Conditions, lowest_db: int) -> Points:
    return sweep_points(base, "scene.snr_db", range(lowest_db, 31, 5))


def _by_snapshots(base: Conditions) -> Points:
    fewest = 2 if base.config.localizer.mode == "track" else 1
    for count in range(fewest, 9):
        config = base.config.updated(localizer={"snapshots": count})
        yield {"snapshots": count}, replace(base, config=config)


def _by_range(base: Conditions) -> Points:
    for pilots in _PILOT_COUNTS:
        for r in range(1, 9):
            step = r / math.sqrt(2)
            position_m = (-15 * step, 15 * step, -10.0)
            velocity_mps = (-5 * step, 5 * step, 0.0)
            yield (
                {"r": r, **pilots.columns},
                _conditions(base, pilots, position_m=position_m, velocity_mps=velocity_mps),
            )


def _by_power(base: Conditions) -> Points:
    for pilots in _PILOT_COUNTS:
        # The noise on each pilot stays as it is, whatever their number.
        wider_db = 10 * math.log10(pilots.subcarriers / _PAPER_PILOTS.subcarriers)
        at = partial(_conditions, base, pilots, noise_figure_db=_NOISE_FIGURE_DB - wider_db)
        for added_dbm in map(float, range(-30, 81, 5)):
            total_dbm = 10 * math.log10(10 ** (_TRANSMIT_DBM / 10) + 10 ** (added_dbm / 10))
            panels = {
                "active": at(transmit_power_dbm=_TRANSMIT_DBM, ris_power_dbm=added_dbm),
                "passive": at(transmit_power_dbm=total_dbm, ris_gain_db=0.0, ris_noise_db=None),
            }
            for panel, conditions in panels.items():
                yield {"added_power_dbm": added_dbm, **pilots.columns, "panel": panel}, conditions


_CHANNEL_POINTS = partial(_by_snr, lowest_db=-15)

STUDIES = {
    "channel": Study("Channel parameters", _CHANNEL_POINTS, ChannelTrials, CHANNEL_QUANTITIES),
    "nmse": Study("Channel matrix", _CHANNEL_POINTS, ChannelTrials, (CHANNEL_MATRIX,)),
    "state": Study(
        "The terminal's state",
        partial(_by_snr, lowest_db=-10),
        StateTrials,
        tuple(STATE_QUANTITIES),
    ),
    "snapshots": Study("Position and velocity", _by_snapshots, BothStageTrials, _MOTION),
    "range": Study("Position and velocity", _by_range, FinalStageTrials, _MOTION),
    "power": Study(
        "Bounds on position and velocity",
        _by_power,
        FinalStageTrials,
        _MOTION,
        bounds_only=True,
    ),
}
