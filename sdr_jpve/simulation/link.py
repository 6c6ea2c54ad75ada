"""The true paths from the base station to the terminal: their lengths, strengths and noise."""

import math

import numpy as np

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.simulation.scene import Scene

DIRECT, PANEL = 0, 1  # the first two paths; echoes follow
_THERMAL_MW_PER_HZ = 1e3 * 1.380649e-23 * 298.15


class Link:
    """A scene at a site. The panel's calibration and lag are the receiver's beliefs, and unused.

    Path p runs `feeds_m[p]` to `anchors_m[p]`, and from there straight to the terminal. Powers
    are those of one grid cell, for a pilot of 1. With `plane_waves`, wavefronts at the panel are
    flat.
    """

    def __init__(self, config: Config, scene: Scene, plane_waves: bool = False) -> None:
        self.scene, self.layout = scene, config.layout
        self.schedule = Schedule.from_config(config)
        site = Site.from_config(config, Calibration(rotation_deg=scene.ris_rotation_deg))
        scatterers = np.reshape(scene.scatterers, (-1, 4))
        self.anchors_m = np.vstack(
            [site.base_m + scene.base_shift_m, site.panel_m + scene.ris_shift_m, scatterers[:, :3]]
        )
        self.feeds_m = np.linalg.norm(self.anchors_m - self.anchors_m[DIRECT], axis=1)
        self._check_clearance()
        self._inbound = float(self.free_space(self.feeds_m[PANEL]))
        self.feeds_m[PANEL] += scene.ris_extra_delay_m
        self._echo_levels = 10 ** (scatterers[:, 3] / 20)
        self._plane_waves = plane_waves
        self._elements_m = site.elements_m @ site.axes[:2]
        self._lit_states = self.schedule.weights * self._phasors(self.anchors_m[DIRECT])
        self._panel_noise_ratio = _power_ratio(scene.ris_noise_db)
        self.amplification = self._amplification()
        self.signal_power, self._terminal_noise = self._levels(config.localizer.snapshots)
        # The levels are those of a working panel, so that a fault does not change the noise.
        if scene.ris_state == "stuck":
            self._lit_states[:] = self._lit_states[len(self._lit_states) // 2]
        elif scene.ris_state == "off":
            self._lit_states[:] = self._phasors(self.anchors_m[DIRECT])
            self.amplification, self._panel_noise_ratio = min(self.amplification, 1.0), 0.0

    def free_space(self, distance_m: Reals) -> Reals:
        """Amplitude after a hop: wavelength / (4 pi distance), level within a wavelength."""
        wavelength_m = self.layout.wavelength_m
        return np.asarray(wavelength_m / (4 * np.pi * np.maximum(distance_m, wavelength_m)))

    def paths(self, time_s: float | Reals) -> tuple[Reals, Reals]:
        """(..., P) lengths in m and amplitudes; the panel's amplitude is that of one element."""
        hops_m = np.linalg.norm(self._to_anchors_m(time_s), axis=-1)
        amplitudes = self.free_space(hops_m)
        amplitudes[..., PANEL] *= self.amplification * self._inbound
        amplitudes[..., PANEL + 1 :] = amplitudes[..., :PANEL] * self._echo_levels
        return self.feeds_m + hops_m, amplitudes

    def closing_speeds_mps(self, time_s: float) -> Reals:
        """(P,) how fast each path shortens."""
        toward_m = self._to_anchors_m(time_s)
        distances_m = np.maximum(np.linalg.norm(toward_m, axis=1), np.finfo(float).tiny)
        return np.asarray(toward_m @ self.scene.velocity_at(time_s) / distances_m)

    def open_paths(self, frame: int) -> list[int]:
        """The paths that are not blocked during a frame."""
        blocked = {DIRECT: self.scene.blocked_direct, PANEL: self.scene.blocked_ris}
        return [path for path in range(len(self.feeds_m)) if frame not in blocked.get(path, ())]

    def panel_lateness_samples(self, time_s: float) -> float:
        """How long after its scheduled sample a switch takes effect."""
        scene = self.scene
        late_s = scene.settle_s + scene.ris_lag_s - scene.ris_clock_ppm * 1e-6 * time_s
        return late_s * self.layout.sample_rate_hz

    def panel_sums(self, rows: Integers, time_s: float | Reals) -> Complexes:
        """(R,) sum over the elements in some rows of the schedule, at one time or at one each."""
        phasors = self._phasors(self.scene.position_at(time_s))
        return np.asarray(np.einsum("...m,...m->...", self._lit_states[rows], phasors))

    def pilot_signatures(self, time_s: float) -> Complexes:
        """(P, G) each path's s_g: 1, or the panel's mean sum over each pilot's FFT window."""
        layout = self.layout
        opening = layout.body_starts[-layout.num_pilots :] - layout.cyclic_prefix / 2
        opening = (opening - self.panel_lateness_samples(time_s)) % layout.period_samples
        sums = self.panel_sums(np.arange(len(self._lit_states)), time_s)
        signatures = np.ones((len(self.feeds_m), layout.num_pilots), complex)
        signatures[PANEL] = self.schedule.shares(opening, layout.fft_size) @ sums
        return signatures

    def grid(
        self, time_s: float, gains: Complexes, lengths_m: Reals, rates_mps: Reals
    ) -> Complexes:
        """(K, G) the sum of the paths on the ideal grid, with a gain, length and rate for each."""
        layout = self.layout
        delay_cycles = np.outer(lengths_m / SPEED_OF_LIGHT_MPS, layout.pilot_frequencies_hz)
        doppler_cycles = np.outer(rates_mps / layout.wavelength_m, layout.pilot_times_s)
        in_time = self.pilot_signatures(time_s) * np.exp(2j * np.pi * doppler_cycles)
        return np.asarray((in_time.T * gains) @ np.exp(-2j * np.pi * delay_cycles)).T

    def noise_variance(self, time_s: float) -> float:
        """The terminal's noise, and what reaches it of the panel's."""
        return self._terminal_noise * self._noise_rise(time_s)

    def _noise_rise(self, time_s: float) -> float:
        """1 + M eta^2 |alpha_R2|^2 sigma_R^2 / sigma_U^2."""
        if not self._panel_noise_ratio:
            return 1.0
        from_element = self.paths(time_s)[1][PANEL] / self._inbound
        return float(1 + len(self._elements_m) * from_element**2 * self._panel_noise_ratio)

    def _thermal_noise(self) -> float:
        """Over the pilots' bandwidth, relative to the transmit power; 0 without a noise figure."""
        layout, scene = self.layout, self.scene
        band_hz = layout.num_subcarriers * layout.sample_rate_hz / layout.fft_size
        noise_mw = _THERMAL_MW_PER_HZ * band_hz * _power_ratio(scene.noise_figure_db)
        return noise_mw / _power_ratio(scene.transmit_power_dbm)

    def _amplification(self) -> float:
        """eta^2 = 1 + P_R / (M (P_T |alpha_R1|^2 + sigma_R^2)), if the panel's power is given."""
        scene = self.scene
        if scene.ris_power_dbm is None:
            return math.sqrt(_power_ratio(scene.ris_gain_db))
        incident = self._inbound**2 + self._thermal_noise() * self._panel_noise_ratio
        added = _power_ratio(scene.ris_power_dbm - scene.transmit_power_dbm)
        return math.sqrt(1 + added / (len(self._elements_m) * incident))

    def _levels(self, snapshots: int) -> tuple[float, float]:
        """The two main paths' power over the first frames' pilots, and the terminal's noise."""
        layout, scene = self.layout, self.scene
        powers = []
        for frame in range(min(snapshots, scene.frames)):
            time_s = (
                layout.frame_start(frame) + layout.grid_centre_samples
            ) / layout.sample_rate_hz
            lengths_m, amplitudes = self.paths(time_s)
            gains = amplitudes * np.exp(-2j * np.pi * lengths_m / layout.wavelength_m)
            gains[PANEL + 1 :] = 0
            both = self.grid(time_s, gains, lengths_m, self.closing_speeds_mps(time_s))
            powers.append([np.mean(abs(both) ** 2), amplitudes[0] ** 2, self._noise_rise(time_s)])
        signal, direct, rise = np.array(powers).mean(axis=0)
        if scene.noise_figure_db is not None:
            return signal, self._thermal_noise()
        if scene.direct_snr_db is not None:
            return signal, direct / _power_ratio(scene.direct_snr_db) / rise
        return signal, signal / _power_ratio(scene.snr_db) / rise

    def _to_anchors_m(self, time_s: float | Reals) -> Reals:
        return np.asarray(self.anchors_m - self.scene.position_at(time_s)[..., None, :])

    def _phasors(self, points_m: Reals) -> Complexes:
        """(..., M) phase of each element's distance to a point, less that of the panel's centre."""
        offsets_m = points_m - self.anchors_m[PANEL]
        distances_m = np.linalg.norm(offsets_m, axis=-1, keepdims=True)
        along = offsets_m @ self._elements_m.T
        if self._plane_waves:
            excess_m = -along / distances_m
        else:
            squared = distances_m**2 - 2 * along + np.sum(self._elements_m**2, axis=1)
            excess_m = np.sqrt(abs(squared)) - distances_m
        return np.asarray(np.exp(excess_m * (-2j * np.pi / self.layout.wavelength_m)))

    def _check_clearance(self) -> None:
        for path, name in (DIRECT, "base station"), (PANEL, "panel"):
            if math.dist(self.scene.position_m, self.anchors_m[path]) < 1e-3:
                raise InputError(f"scene.position_m is where the {name} is")
        if self.feeds_m[PANEL] < 1e-3:
            raise InputError("scene.base_shift_m and ris_shift_m put both anchors at one point")


def _power_ratio(level_db: float | None) -> float:
    return 0.0 if level_db is None else 10 ** (level_db / 10)
