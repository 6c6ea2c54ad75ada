"""When the panel switches, and to what."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sdr_jpve.model.arrays import Complexes, Integers, Reals
from sdr_jpve.model.codebook import idle_phases_rad, pilot_phases_rad
from sdr_jpve.model.config import BUILT_IN_CODEBOOKS, Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.schedule_file import read_schedule_rows


@dataclass(frozen=True, eq=False)
class Schedule:
    """From sample `switch_samples[s]` of every frame, the elements have `phases_deg[s]` (S, M)."""

    switch_samples: Integers
    phases_deg: Reals

    @classmethod
    def from_config(cls, config: Config) -> "Schedule":
        """The configured codebook, or the user's own schedule file."""
        name, layout = config.ris.codebook_name, config.layout
        if name not in BUILT_IN_CODEBOOKS:
            if not Path(name).is_file():
                choices = ", ".join(BUILT_IN_CODEBOOKS)
                raise InputError(f"ris.codebook is not one of {choices}, and not a file: {name}")
            return cls(*read_schedule_rows(Path(name), config))
        idle = idle_phases_rad(config)
        switches = [0, *layout.pilot_starts]
        phases = [idle, *pilot_phases_rad(config)]
        if layout.frame_samples < int(layout.period_samples):
            # Going idle early lets a slow panel settle before the next preamble.
            switches.append(layout.frame_samples)
            phases.append(idle)
        # Rounded as in the file, so that the receiver and the controller hold the same numbers.
        return cls(np.array(switches), np.round(np.degrees(phases) % 360, 6) % 360)

    @cached_property
    def weights(self) -> Complexes:
        """(S, M) what each element multiplies the wave by."""
        return np.asarray(np.exp(1j * np.radians(self.phases_deg)))

    def rows_at(self, samples: Reals) -> Integers:
        """The row in force at each sample of the frame; before the first, the last still holds."""
        rows = np.searchsorted(self.switch_samples, samples, side="right") - 1
        return rows % len(self.switch_samples)

    def shares(self, starts: Reals, length: int) -> Reals:
        """(W, S) fraction of each window of `length` samples that each row is in force for."""
        edges = np.concatenate([[-np.inf], self.switch_samples, [np.inf]])
        spans = np.diff(np.clip(edges - starts[:, None], 0, length)) / length
        spans[:, -1] += spans[:, 0]
        return np.asarray(spans[:, 1:])
