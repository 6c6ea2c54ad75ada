"""The records that carry a fit's numbers to the reporter, for one frame or a run of frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.measurement.units import Converted
from sdr_jpve.estimation.solver.quality import Quality
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel


class Reading(NamedTuple):
    """The numbers that one frame's measurement is made from."""

    found: Converted
    quality: Quality
    shapes: Reals  # (R, 5)
    energies: Reals  # (R,)


class Readings(NamedTuple):
    """F readings, stacked, since a kernel is slow to give Python many arrays."""

    elapsed_s: Reals
    values: Reals
    covariances: Reals
    gains: Complexes
    phase_stds_rad: Reals
    noise_levels: Reals
    misfits: Reals
    snrs: Reals
    shapes: Reals
    energies: Reals

    def each(self) -> Iterator[Reading]:
        """The same, frame by frame."""
        arrays = self.values, self.covariances, self.gains, self.phase_stds_rad
        found = map(Converted, self.elapsed_s.tolist(), *arrays)
        qualities = map(Quality, self.noise_levels.tolist(), self.misfits.tolist(), self.snrs)
        return map(Reading, found, qualities, self.shapes, self.energies)


@kernel
def as_run(readings: list[Reading]) -> Readings:
    """One or more readings with the same rays."""
    return Readings(
        np.array([each.found.elapsed_s for each in readings]),
        _stacked([each.found.values for each in readings]),
        _stacked([each.found.covariance for each in readings]),
        _stacked([each.found.gains for each in readings]),
        _stacked([each.found.phase_stds_rad for each in readings]),
        np.array([each.quality.noise_level for each in readings]),
        np.array([each.quality.misfit for each in readings]),
        _stacked([each.quality.snrs for each in readings]),
        _stacked([each.shapes for each in readings]),
        _stacked([each.energies for each in readings]),
    )


@kernel
def _stacked(arrays: list[Reals]) -> Reals:
    stack = np.empty((len(arrays), *arrays[0].shape), arrays[0].dtype)
    for row, array in zip(stack.reshape(len(arrays), -1), arrays):  # noqa: B905
        for n, value in enumerate(array.flat):
            row[n] = value
    return stack
