"""When the panel switches, and to what."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np

from sdr_jpve.model.air.codebook import idle_phases_rad, pilot_phases_rad
from sdr_jpve.model.air.schedule_file import read_schedule_rows
from sdr_jpve.model.config import BUILT_IN_CODEBOOKS, Config
from sdr_jpve.model.config.codebook_array import CodebookArray
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals

_COMPARED_ELEMENTS = 64


@dataclass(frozen=True, eq=False)
class Schedule:
    """From sample `switch_samples[s]` of every frame, the elements have `phases_deg[s]` (S, M).

    A stepped panel has one row for each pattern, and `switch_samples` holds their numbers.
    """

    switch_samples: Integers
    phases_deg: Reals

    @classmethod
    def from_config(cls, config: Config, panel: int = 0) -> "Schedule":
        """A panel's configured codebook, or the user's own schedule file."""
        name, layout = config.panels[panel].codebook_name, config.layout
        if name not in BUILT_IN_CODEBOOKS and not isinstance(name, CodebookArray):
            if not Path(name).is_file():
                choices = ", ".join(BUILT_IN_CODEBOOKS)
                raise InputError(f"ris.codebook is not one of {choices}, and not a file: {name}")
            return cls(*read_schedule_rows(Path(name), config, panel))
        if config.stepped:
            return cls(np.arange(config.num_patterns), _degrees(pilot_phases_rad(config, panel)))
        idle = idle_phases_rad(config, panel)
        switches = [0, *layout.pilot_starts]
        phases = [idle, *pilot_phases_rad(config, panel)]
        if layout.frame_samples < int(layout.period_samples):
            # Going idle early lets a slow panel settle before the next preamble.
            switches.append(layout.frame_samples)
            phases.append(idle)
        return cls(np.array(switches), _degrees(np.array(phases)))

    @classmethod
    def of_every_panel(cls, config: Config) -> tuple["Schedule", ...]:
        """One for each of `config.panels`, unless two of them carry the same code."""
        schedules = tuple(cls.from_config(config, panel) for panel in range(len(config.panels)))
        if config.further_ris:
            codes = [schedule._element_codes(config) for schedule in schedules]
            for a, b in combinations(range(len(codes)), 2):
                if _share_a_code(codes[a], codes[b]):
                    raise InputError(
                        f"panels {config.panels[a].name!r} and {config.panels[b].name!r} cannot be "
                        "told apart, as their elements switch alike: give each its own ris.codebook"
                    )
        return schedules

    def _element_codes(self, config: Config) -> Complexes:
        """(G, M) each element's weights over the pilots, less their mean and scaled to length 1."""
        weights = self.weights
        if not config.stepped:
            weights = weights[self.rows_at(config.layout.body_starts[-config.num_patterns :])]
        changes = weights - weights.mean(0)
        return np.asarray(changes / (np.linalg.norm(changes, axis=0) + 1e-9))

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


def _degrees(phases_rad: Reals) -> Reals:
    """Rounded as in the file, so that the receiver and the controller hold the same numbers."""
    return np.asarray(np.round(np.degrees(phases_rad) % 360, 6) % 360)


def _share_a_code(one: Complexes, other: Complexes) -> bool:
    """Whether most elements of one panel switch just as the same element of the other does."""
    count = min(one.shape[1], other.shape[1], _COMPARED_ELEMENTS)
    matches = abs(np.sum(one[:, :count].conj() * other[:, :count], axis=0))
    return bool(np.median(matches) > 0.99)
