"""Noticing automatic gain control, whose frames would otherwise be blamed on the panel."""

import logging
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import PilotGrid

_SYMBOLS_EITHER_SIDE = 8
_LEAST_STEP_NEPERS = 0.03  # a quarter of a dB
_OVER_TYPICAL_CHANGE = 3.0  # over four standard deviations of a step that is only noise
_TAPER = 4.0
_FIRST_FRAMES, _ENOUGH_STEPS = 8, 3

_log = logging.getLogger(__name__)


class GainWatch:
    """Counts the frames with a step in gain, among the first few and those that were refused.

    Small steps cost accuracy and no fixes, so the first frames are looked at whatever they gave.
    """

    def __init__(self) -> None:
        self.steps = self._frames = 0

    def look(self, grid: PilotGrid, refused: bool) -> None:
        """Take a frame that was measured."""
        self._frames += 1
        if grid.reception and (refused or self._frames <= _FIRST_FRAMES) and has_gain_step(grid):
            self.steps += 1
            if self.steps == _ENOUGH_STEPS and self._frames <= _FIRST_FRAMES:
                _log.warning("the gain jumps within frames; turn automatic gain control off")


def has_gain_step(grid: PilotGrid) -> bool:
    """Whether the level of the steadiest path jumps within the frame, and its phase does not.

    That path is the direct one. Noise, fading and the panel's code move its phase as much as its
    level, and leave no steady stretch on either side.
    """
    values, side = grid.values, _SYMBOLS_EITHER_SIDE
    if values.shape[1] < 2 * side:
        return False
    profiles = fft.ifft(values.T * _taper(len(values)), 2 * len(values)).T  # (2 K, G)
    with np.errstate(all="ignore"):
        scatter = abs(np.diff(np.log(abs(profiles)))).mean(1)
        path = profiles[np.argmin(np.nan_to_num(scatter, nan=np.inf))]
        turns = path[1:] / path[:-1]
        changes = np.log(turns / np.exp(1j * np.angle(turns.sum())))  # without the Doppler shift
        stretches = sliding_window_view(np.r_[0, changes.cumsum()], side)
        # Medians, since a scanning beam passes over the terminal now and then.
        medians = np.median(stretches.real, 1) + 1j * np.median(stretches.imag, 1)
        steps = medians[side:] - medians[:-side]
        typical = np.median(abs(changes.real))
        nearby = np.median(sliding_window_view(abs(changes.real), 2 * side - 1), 1)
        least = np.maximum(_OVER_TYPICAL_CHANGE * np.maximum(typical, nearby), _LEAST_STEP_NEPERS)
        # A level that drifts changes alike between any two symbols.
        abrupt = changes.real[side - 1 :][: len(steps)] / steps.real > 0.5
        return bool(np.any(abrupt & (abs(steps.real) > np.maximum(least, 2 * abs(steps.imag)))))


@cache
def _taper(size: int) -> Reals:
    return np.kaiser(size, _TAPER).astype(np.float32)
