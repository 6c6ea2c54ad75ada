"""The six studies: what each one varies, and what it shows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from sdr_jpve.studies.bounds import CHANNEL_QUANTITIES, STATE_QUANTITIES
from sdr_jpve.studies.channel_trials import CHANNEL_MATRIX, ChannelTrials
from sdr_jpve.studies.experiment import Conditions
from sdr_jpve.studies.paper import PAPER_CONFIG, PAPER_SCENE
from sdr_jpve.studies.state_trials import BothStageTrials, FinalStageTrials, StateTrials

Trials = type[ChannelTrials] | type[StateTrials]
# The values of a point's own columns, the first being the figure's x axis; and its conditions.
Points = Iterator[tuple[dict[str, float | str], Conditions]]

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
    """`points` takes the drift sign."""

    title: str
    points: Callable[[float], Points]
    trials: Trials
    quantities: tuple[str, ...]
    bounds_only: bool = False


def _conditions(
    drift_sign: float, pilots: _PilotCount = _PAPER_PILOTS, snapshots: int = 3, **scene: Any
) -> Conditions:
    config = PAPER_CONFIG.updated(
        waveform={"pilot_subcarriers": pilots.subcarriers, "pilot_symbols": (pilots.beams,) * 2},
        localizer={"snapshots": snapshots},
    )
    return Conditions(config, PAPER_SCENE.updated(frames=snapshots, **scene), drift_sign)


def _by_snr(drift_sign: float, lowest_db: int) -> Points:
    for snr_db in range(lowest_db, 31, 5):
        yield {"snr_db": snr_db}, _conditions(drift_sign, snr_db=float(snr_db))


def _by_snapshots(drift_sign: float) -> Points:
    for count in range(1, 9):
        yield {"snapshots": count}, _conditions(drift_sign, snapshots=count)


def _by_range(drift_sign: float) -> Points:
    for pilots in _PILOT_COUNTS:
        for r in range(1, 9):
            step = r / math.sqrt(2)
            position_m = (-15 * step, 15 * step, -10.0)
            velocity_mps = (-5 * step, 5 * step, 0.0)
            yield (
                {"r": r, **pilots.columns},
                _conditions(drift_sign, pilots, position_m=position_m, velocity_mps=velocity_mps),
            )


def _by_power(drift_sign: float) -> Points:
    for pilots in _PILOT_COUNTS:
        # The noise on each pilot stays as it is, whatever their number.
        wider_db = 10 * math.log10(pilots.subcarriers / _PAPER_PILOTS.subcarriers)
        at = partial(_conditions, drift_sign, pilots, noise_figure_db=_NOISE_FIGURE_DB - wider_db)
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
    "snapshots": Study("Snapshots, at 15 dB", _by_snapshots, BothStageTrials, _MOTION),
    "range": Study("Distance and pilots, at 15 dB", _by_range, FinalStageTrials, _MOTION),
    "power": Study(
        "Active and passive panel, at one noise level",
        _by_power,
        FinalStageTrials,
        _MOTION,
        bounds_only=True,
    ),
}
