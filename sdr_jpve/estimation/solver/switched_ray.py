"""A coded ray sample by sample, for a panel that switches inside an FFT window.

`leakage.py` uses it to predict what the switch leaks, and to detect a mistimed switch.
"""

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, DOPPLER, tones

# The residual must match a mistimed switch by this many spreads, and have this share of its size.
_MISTIMED_SPREADS, _MISTIMED_SHARE = 5.0, 0.3


class SwitchedRay:
    """One coded ray, in the FFT windows of R of the pilot symbols."""

    def __init__(
        self, panel: Panel, shape: Reals, gain: complex, delay_samples: float, rows: Integers
    ) -> None:
        self._schedule, self._layout = panel.schedule, (layout := panel.layout)
        phasors = panel.steering(*shape[COSINE_X:])[0]
        self._responses = panel.states @ phasors
        samples = np.arange(layout.fft_size)
        self._instants = panel.window_starts(delay_samples)[rows, None] + samples
        self._in_force = self._schedule.rows_at(self._instants)
        self._within = self._responses[self._in_force]
        self._means = self._within.mean(1)

        tone = tones(shape[[DOPPLER]], layout.num_pilots)[0, rows]
        turning = tones(shape[[DOPPLER]] / layout.pilot_samples, layout.fft_size)[0]
        self._carrier = np.outer(gain * tone, turning)

    def departures(self) -> Complexes:
        """(R, N) how the ray's gain departs from its mean across each window."""
        return np.asarray(self._carrier * (self._within - self._means[:, None]))

    def is_mistimed(self, waves: Complexes, residual: Complexes) -> bool:
        """Whether `residual` (R, N) shows the panel switching later or earlier than assumed.

        `waves` is the ray's symbols without gain; both are in time, in units of the noise. A
        late panel leaves, after each switch, the old state minus the new. Summing the matches by
        time since the switch tries every lag at once. The grid alone would hide this: to a
        scanning codebook, a little of the previous beam looks like another direction.
        """
        switches, count = self._schedule.switch_samples, len(self._responses)
        since = self._instants - switches[self._in_force]
        until = np.append(switches[1:], np.inf)[self._in_force] - self._instants
        occupancy = self._layout.num_subcarriers / self._layout.fft_size
        for ages, step in (since, -1), (until, 1):
            other = self._responses[(self._in_force + step) % count]
            expected = self._carrier * (other - self._within) * waves
            # The sample at the switch itself could go either way.
            near = (ages >= 1) & (ages < self._layout.pilot_samples + self._layout.fft_size)
            matches = _running_sum(ages[near], (expected.conj() * residual).real[near])
            energies = occupancy * _running_sum(ages[near], abs(expected[near]) ** 2)
            clear = matches > _MISTIMED_SPREADS * np.sqrt(energies / 2)
            if np.any(clear & (matches > _MISTIMED_SHARE * energies)):
                return True
        return False


def _running_sum(ages: Reals, amounts: Reals) -> Reals:
    return np.cumsum(np.bincount(ages.astype(int), amounts))
