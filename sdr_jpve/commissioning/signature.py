"""A panel's path in one frame: its gain in each window, and what a switch inside one leaks."""

import math

import numpy as np
from scipy import fft

from sdr_jpve.commissioning.changes import Changes
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.ray import across_band, wrapped

_TIME_OVERSAMPLING = 4


class Signature:
    """The part of the signal that changes from symbol to symbol, at its strongest delay.

    `gains` (G,) is the path's mean gain over each FFT window. `delay_samples` is how far into the
    path's cyclic prefix the windows open, and `delay_rad` is the same delay in a ray's units.
    """

    def __init__(self, changes: Changes, waveform: Waveform) -> None:
        self.changes, layout = changes, waveform.layout
        self._stride = layout.pilot_stride
        wrap_samples = layout.fft_size / self._stride

        def delayed(samples: float) -> Complexes:
            delay_rad = np.array([-math.tau * samples / wrap_samples])
            return np.asarray(across_band(delay_rad, layout.num_subcarriers)[0])

        energies = (abs(changes.profiles()) ** 2).sum(0)
        turns = float(energies.argmax() / len(energies))
        self.delay_samples = turns * wrap_samples
        self.delay_rad = wrapped(-math.tau * turns)
        spectrum = delayed(self.delay_samples)
        self.gains = changes.values @ spectrum.conj() / len(spectrum)

        # The sent pilots and the residual as waveforms, over one period of the pilot comb. They
        # start half a sample before the window.
        size = fft.next_fast_len(_TIME_OVERSAMPLING * len(spectrum))
        pilots = waveform.alphabet[waveform.pilot_rows(changes.grid.frame)]
        pilots = pilots * delayed(0.5 - wrap_samples / size / 2)
        sent, left = (
            fft.ifft((pilots * part).astype(np.complex64), size) * (size / len(spectrum) ** 0.5)
            for part in (spectrum, changes.values - self.gains[:, None] * spectrum)
        )
        self._shares, self._matches = (
            np.pad(np.cumsum(part, axis=1) / size, ((0, 0), (1, 0)))
            for part in (abs(sent) ** 2, left * sent.conj())
        )
        shares = self._shares[:, :-1]
        self._leaks = shares * (1 - shares) - _spill(len(spectrum), size)

    def share_before(self, fractions: Reals) -> Reals:
        """(..., G) how much of each pilot's energy comes before a fraction of its window."""
        periods, column = self._locate(fractions)
        return np.asarray((periods + self._shares[column]) / self._stride)

    def step_evidence(self, steps: Complexes, fractions: Reals) -> Reals:
        """(...,) leakage energy explained by gains that drop by `steps` (..., G) at `fractions`.

        A step s leaks |s|^2 a (1 - a), where a is the share before it, less what spills from the
        band. Unlike a change in the mean gain, that cannot be mistaken for another direction.
        """
        _, column = self._locate(fractions)
        steps = steps * self.changes.usable / self._stride
        matched = 2 * (steps.conj() * self._matches[column]).real
        return np.asarray((matched - abs(steps) ** 2 * self._leaks[column]).sum(-1))

    def _locate(self, fractions: Reals) -> tuple[Reals, tuple[Reals, Reals]]:
        """The comb's whole periods before each fraction, and the rest as an index of the sums."""
        size = self._shares.shape[1] - 1
        periods, columns = np.divmod(np.rint(fractions * (self._stride * size)).astype(int), size)
        return periods, (np.arange(len(self._shares)), columns)


def _spill(num_subcarriers: int, size: int) -> Reals:
    """(size,) the part of a unit step's leakage that misses the pilots, for each place of it.

    A step at share a moves sin^2(pi m a) / (pi m)^2 of the energy by m subcarriers, either way.
    """
    shifts, shares = np.arange(1, num_subcarriers), np.arange(size) / size
    kept = np.pad((1 - shifts / num_subcarriers) / (np.pi * shifts) ** 2, (1, 0))
    return np.asarray(shares * (1 - shares) - (kept.sum() - fft.fft(kept, size).real))
