"""A panel as it really is: where it stands, what its elements do, and when they switch."""

import copy
from functools import partial
from typing import Self

import numpy as np

from sdr_jpve.model.air.header import FRAME_NUMBERS
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.simulation.randomness import Purpose, complex_noise
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.squint import ElementDelays

_ROUNDS = np.arange(-2, 2)  # of the schedule, around a frame's own


class TruePanel:
    """One of `config.panels` in a scene. Its calibration and lag are beliefs, and unused.

    `weights` (S, M) is what each element multiplies the wave by in each row of the schedule. With
    `plane_waves` it is the paper's: wavefronts are flat, and all elements have one delay.
    """

    def __init__(self, config: Config, scene: Scene, index: int, plane_waves: bool) -> None:
        self.keys = keys = scene.keys_of_panel(config.panels[index].name, first=index == 0)
        self.schedule = Schedule.from_config(config, index)
        site = Site.from_config(config, Calibration(rotation_deg=keys.ris_rotation_deg), index)
        self.centre_m = site.panel_m + keys.ris_shift_m
        self.normal = site.axes[2]
        self.elements_m = site.elements_m @ site.axes[:2]
        self._layout, self._stepped, self._plane_waves = config.layout, config.stepped, plane_waves
        self._cycle = config.waveform.frame_cycle or FRAME_NUMBERS
        # The same hardware serves every run of a scene.
        rng = np.random.default_rng([scene.seed, 0, Purpose.ELEMENTS, index])
        self._element_gains = 1 + complex_noise(rng, len(self.elements_m), keys.element_error**2)
        self.weights = self._weights(self.schedule.phases_deg)
        self._by_pilot: dict[float, Complexes] = {}  # for the last lateness that was asked for
        # An element's path differs from the centre's on the way in, and again on the way out.
        reach_m = 2 * float(np.linalg.norm(self.elements_m, axis=1).max())
        self.delays = ElementDelays(reach_m, 0.0 if plane_waves else config.layout.band_hz)
        self._incident_m = self.excess_m(site.base_m + scene.base_shift_m)
        self._incident = self.phasors(self._incident_m)

    def holding(self, phases_deg: Reals) -> Self:
        """A copy whose elements keep these (M,) phases, whatever the schedule says."""
        held = copy.copy(self)
        held.weights = np.broadcast_to(self._weights(np.ravel(phases_deg)), self.weights.shape)
        held._by_pilot = {}
        return held

    def broken(self) -> Self:
        """The panel in its `ris_state`."""
        phases_deg = self.schedule.phases_deg
        if self.keys.ris_state == "stuck":
            return self.holding(phases_deg[len(phases_deg) // 2])
        if self.keys.ris_state == "off":
            return self.holding(np.zeros(len(self.elements_m)))
        return self

    def excess_m(self, points_m: Reals) -> Reals:
        """(..., M) each element's distance to a point, less that of the centre."""
        offsets_m = points_m - self.centre_m
        distances_m = np.linalg.norm(offsets_m, axis=-1, keepdims=True)
        along = offsets_m @ self.elements_m.T
        if self._plane_waves:
            return np.asarray(-along / distances_m)
        squared = distances_m**2 - 2 * along + np.sum(self.elements_m**2, axis=1)
        return np.asarray(np.sqrt(abs(squared)) - distances_m)

    def phasors(self, excess_m: Reals, single: bool = False) -> Complexes:
        """The carrier's phase over these lengths. In `single` precision it is good to -100 dB."""
        if not single:
            return np.asarray(np.exp(excess_m * (-2j * np.pi / self._layout.wavelength_m)))
        cycles = excess_m / -self._layout.wavelength_m
        phases_rad = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        return np.asarray(np.cos(phases_rad) + np.complex64(1j) * np.sin(phases_rad))

    def sums(self, weights: Complexes, points_m: Reals, single: bool = False) -> Complexes:
        """(N, R) the line of sight summed over the elements, for each of the N `delays`.

        The terminal is at one point, or at one for each row of `weights` (R, M).
        """
        summed = partial(np.einsum, "...m,...m->...", weights * self._incident)
        excess_m = self.excess_m(points_m)
        return self.delays.split(
            summed, self.phasors(excess_m, single), excess_m + self._incident_m
        )

    def switches(self, number: int, time_s: float) -> tuple[Reals, Integers]:
        """The samples of the frame numbered so at which the panel switches, and to which rows.

        The schedule repeats, so a panel that is far out of step shows a neighbouring round of it.
        """
        period = self._layout.period_samples
        rounds_late, late = divmod(self._lateness_samples(time_s), period)
        if self._stepped:
            samples = period * _ROUNDS
            rows = number % self._cycle + _ROUNDS - int(rounds_late)
        else:
            samples = np.ravel(self.schedule.switch_samples + period * _ROUNDS[:, None])
            rows = np.arange(len(samples))
        # A switch falls half a sample before the first sample that has the new state.
        return samples + (late - 0.5), rows % len(self.weights)

    def pilot_weights(self, time_s: float) -> Complexes:
        """(G, M) the mean of `weights` over each pilot's FFT window, or a sweep's rows."""
        late = self._lateness_samples(time_s)
        if late not in self._by_pilot:
            self._by_pilot = {late: self._mean_weights(late)}
        return self._by_pilot[late]

    def _mean_weights(self, late: float) -> Complexes:
        layout = self._layout
        if self._stepped:
            frames_late = -((layout.grid_centre_samples - late) // layout.period_samples)
            return np.roll(self.weights, int(frames_late), axis=0)
        opening = layout.body_starts[-layout.num_pilots :] - layout.cyclic_prefix / 2
        shares = self.schedule.shares((opening - late) % layout.period_samples, layout.fft_size)
        pilots, rows = np.nonzero(shares)  # a window sees only a row or two
        firsts = np.searchsorted(pilots, np.arange(layout.num_pilots))
        return np.add.reduceat(shares[pilots, rows, None] * self.weights[rows], firsts)

    def _lateness_samples(self, time_s: float) -> float:
        """How long after its scheduled sample a switch takes effect."""
        keys = self.keys
        settle_s = 0.0 if self._stepped else keys.settle_s  # a sweep's host waits for it
        late_s = settle_s + keys.ris_lag_s - keys.ris_clock_ppm * 1e-6 * time_s
        return late_s * self._layout.sample_rate_hz

    def _weights(self, phases_deg: Reals) -> Complexes:
        phases_rad = self.keys.phase_scale * np.radians(phases_deg % 360)
        return np.asarray(np.exp(1j * phases_rad) * self._element_gains)
