"""Noticing automatic gain control, whose frames would otherwise be blamed on the panel."""

import logging

from sdr_jpve.estimation.validation.gain_steps import has_gain_step
from sdr_jpve.model.records import PilotGrid

_FIRST_FRAMES, _ENOUGH_STEPS = 8, 3

_log = logging.getLogger(__name__)


class GainWatch:
    """Counts the frames within which the gain steps.

    It checks the refused frames. It also checks the first few, because small steps reduce the
    accuracy without causing a refusal.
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
