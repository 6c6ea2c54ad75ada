"""Noticing automatic gain control, whose frames would otherwise be blamed on the panel."""

import logging

from sdr_jpve.estimation.validation.gain_steps import has_gain_step
from sdr_jpve.model.records import PilotGrid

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
