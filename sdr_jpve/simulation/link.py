"""The true paths from the base station to the terminal: their lengths, strengths and noise."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.simulation.multipath import Multipath, TrueEchoes
from sdr_jpve.simulation.people import Crowd
from sdr_jpve.simulation.radiation import radiated
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.simulation.tape import as_built
from sdr_jpve.simulation.true_panel import TruePanel

DIRECT, PANEL = 0, 1  # the first two paths; further panels' follow, and then the scatterers'
_THERMAL_MW_PER_HZ = 1e3 * 1.380649e-23 * 298.15  # k T at 25 degrees Celsius
_SAME_POINT_M = 1e-3
_SHADOW_STEP_WAVELENGTHS = 0.1  # that someone walks at 1 m/s, between two looks at a shadow
_EVERY_COLUMN = slice(None)


class Link:
    """A scene at a site.

    Path p runs `feeds_m[p]` to `anchors_m[p]`, and from there straight to the terminal. The first
    `num_sights` are the lines of sight. Powers are those of one value of a grid, for a pilot of 1.
    With `plane_waves`, the panels are the paper's: see `TruePanel`.
    """

    def __init__(
        self, config: Config, scene: Scene, plane_waves: bool = False, run: int = 0
    ) -> None:
        for named in scene.ris:
            config.panel_index(named.name)  # refuses a name that the site lacks
        scene = as_built(config, scene, run)
        self.scene, self.layout, self.stepped = scene, config.layout, config.stepped
        self._check_route()
        count = len(config.panels)
        self.panels = [TruePanel(config, scene, index, plane_waves) for index in range(count)]
        self.num_sights = PANEL + count
        self._of_panels = slice(PANEL, self.num_sights)
        # When each column of a grid is taken; a sweep's are taken as if all at once.
        self.column_times_s = (
            np.zeros(config.num_patterns) if self.stepped else self.layout.pilot_times_s
        )
        scatterers_m = [point_m for *point_m, _ in scene.scatterers]
        scatterers_db = np.array([level_db for *_, level_db in scene.scatterers])
        base_m = np.add(config.base_station.position_m, scene.base_shift_m)
        self.anchors_m = np.vstack([base_m, *(p.centre_m for p in self.panels), *scatterers_m])
        self.feeds_m = np.linalg.norm(self.anchors_m - base_m, axis=1)
        self._check_clearance()
        self._inbound = self.free_space(self.feeds_m[self._of_panels])
        self._inbound *= radiated(scene.base_antenna, base_m, self.anchors_m[self._of_panels])
        self.feeds_m[self._of_panels] += [panel.keys.ris_extra_delay_m for panel in self.panels]
        self._scatterer_levels = 10 ** (scatterers_db / 20)
        self._noise_ratios = np.array([_power_ratio(p.keys.ris_noise_db) for p in self.panels])
        self.amplifications = np.array([self._amplification(index) for index in range(count)])
        self._crowd: Crowd | None = None
        self.signal_power, self.terminal_noise = self._levels(config.localizer.snapshots)
        # The levels are those of working panels in an empty place, so that no fault changes them.
        self.panels = [panel.broken() for panel in self.panels]
        off = np.array([panel.keys.ris_state == "off" for panel in self.panels])
        self.amplifications[off] = np.minimum(self.amplifications[off], 1.0)
        self._noise_ratios[off] = 0.0
        if scene.has_people:
            self._crowd = Crowd(scene, self.layout, self.anchors_m[: self.num_sights], run)
        self._multipath = None
        if scene.has_place or scene.has_people:
            self._multipath = Multipath(scene, self.layout, base_m, self.panels, self._crowd)

    def holding(self, phases_deg: Sequence[Reals]) -> Self:
        """A copy in which each panel keeps its (M,) phases."""
        wanted = [len(panel.elements_m) for panel in self.panels]
        if [np.size(own) for own in phases_deg] != wanted:
            raise InputError(f"phases_deg needs one array for each panel, of sizes {wanted}")
        if not all(np.isfinite(own).all() for own in phases_deg):
            raise InputError("phases_deg must be finite")
        held = copy.copy(self)
        held.panels = [p.holding(own) for p, own in zip(self.panels, phases_deg, strict=True)]
        return held

    def free_space(self, distance_m: Reals) -> Reals:
        """Amplitude after a hop: wavelength / (4 pi distance), level within a wavelength."""
        wavelength_m = self.layout.wavelength_m
        return np.asarray(wavelength_m / (4 * np.pi * np.maximum(distance_m, wavelength_m)))

    def carrier(self, lengths_m: Reals) -> Complexes:
        """The carrier's phasor after each length."""
        return np.asarray(np.exp(-2j * np.pi * lengths_m / self.layout.wavelength_m))

    def paths(self, time_s: float | Reals) -> tuple[Reals, Reals]:
        """(..., P) lengths in m and free-space amplitudes; a panel's is that of one element."""
        points_m = self.scene.position_at(time_s)[..., None, :]
        hops_m = np.linalg.norm(self.anchors_m - points_m, axis=-1)
        amplitudes = self.free_space(hops_m)
        if antenna := self.scene.terminal_antenna:
            amplitudes *= antenna.amplitudes(points_m, self.anchors_m)
        if antenna := self.scene.base_antenna:
            amplitudes[..., [DIRECT]] *= antenna.amplitudes(self.anchors_m[DIRECT], points_m)
        amplitudes[..., self._of_panels] *= self.amplifications * self._inbound
        amplitudes[..., self.num_sights :] = amplitudes[..., [DIRECT]] * self._scatterer_levels
        return self.feeds_m + hops_m, amplitudes

    def echoes(self, time_s: float) -> list[TrueEchoes]:
        """Those of each line of sight; the list is empty in free space."""
        return self._multipath.at(self.scene.position_at(time_s), time_s) if self._multipath else []

    def closing_speeds_mps(self, time_s: float, sources_m: Reals | None = None) -> Reals:
        """(P,) how fast the terminal nears each of `sources_m`; by default, each anchor."""
        sources_m = self.anchors_m if sources_m is None else sources_m
        toward_m = sources_m - self.scene.position_at(time_s)
        distances_m = np.maximum(np.linalg.norm(toward_m, axis=1), np.finfo(float).tiny)
        return np.asarray(toward_m @ self.scene.velocity_at(time_s) / distances_m)

    def clearances(self, frame: int, time_s: float) -> Complexes:
        """(P,) what walls leave of each path in a frame: 1 in free space, and 0 if blocked."""
        left = np.ones(len(self.feeds_m), complex)
        for path, echoes in enumerate(self.echoes(time_s)):
            left[path] = echoes.sight_gain
        left[: self.num_sights] *= np.logical_not(self.blocked(frame))
        return left

    def blocked(self, frame: int) -> tuple[bool, ...]:
        """Whether the scene takes each line of sight out of a frame."""
        listed = self.scene.blocked_direct, *(panel.keys.blocked_ris for panel in self.panels)
        return tuple(frame in frames for frames in listed)

    def shadows(self, path: int, times_s: Reals) -> Complexes | None:
        """(T, M) what people leave of a line of sight by each element, at ascending times (T,).

        The direct path has M = 1. It is None without people, and for a scatterer's path.
        """
        if not self._crowd or path >= self.num_sights:
            return None
        step_s = _SHADOW_STEP_WAVELENGTHS * self.layout.wavelength_m
        steps = min(math.ceil((times_s[-1] - times_s[0]) / step_s), len(times_s) - 1)
        knots_s = np.linspace(times_s[0], times_s[-1], steps + 1)[:, None]
        base_m, feet_m = self.anchors_m[DIRECT], self._crowd.feet_m(knots_s)
        last_m = base_m
        if path != DIRECT:
            last_m = self.anchors_m[path] + self.panels[path - PANEL].elements_m
        shadows = self._crowd.shadows(last_m, self.scene.position_at(knots_s), feet_m)
        if path != DIRECT:
            shadows *= self._crowd.shadows(base_m, last_m, feet_m)
        places = np.interp(times_s, knots_s[:, 0], np.arange(steps + 1))
        shares = np.maximum(1 - abs(places[:, None] - np.arange(steps + 1)), 0)
        return np.asarray(shares @ shadows)

    def sight_grid(
        self,
        time_s: float,
        gains: Complexes,
        lengths_m: Reals,
        rates_mps: Reals,
        columns: Integers | slice = _EVERY_COLUMN,
    ) -> Complexes:
        """(K, G) the ideal grid of the P paths, with these gains, lengths and rates."""
        times_s = self.column_times_s[columns]
        signatures, offsets_m = [], []
        for path in range(len(gains)):
            shadows = self.shadows(path, time_s + times_s)
            if PANEL <= path < self.num_sights:
                panel = self.panels[path - PANEL]
                weights = panel.pilot_weights(time_s)[columns]
                weights = weights if shadows is None else weights * shadows
                signatures.append(panel.sums(weights, self.scene.position_at(time_s)))
                offsets_m.append(panel.delays.offsets_m)
            else:
                signatures.append(np.ones((1, len(times_s))) if shadows is None else shadows.T)
                offsets_m.append(np.zeros(1))
        paths = np.repeat(np.arange(len(gains)), [len(own) for own in offsets_m])
        coded = gains[paths, None] * np.vstack(signatures)
        delayed_m = lengths_m[paths] + np.concatenate(offsets_m)
        return self._grid(coded, delayed_m, rates_mps[paths], times_s)

    def echo_grid(
        self,
        time_s: float,
        gains: Complexes,
        added_m: float,
        added_mps: float,
        columns: Integers | slice = _EVERY_COLUMN,
    ) -> Complexes:
        """(K, G) that of their echoes, for the paths' `gains` (P,) without the carrier's phase."""
        times_s, frequencies_hz = self.column_times_s[columns], self.layout.pilot_frequencies_hz
        values = np.zeros((len(times_s), len(frequencies_hz)), complex).T
        for path, echoes in enumerate(self.echoes(time_s)):
            lengths_m = echoes.lengths_m(self.scene.position_at(time_s))
            coded = (gains[path] * echoes.gains * self.carrier(lengths_m))[None, :, None]
            if echoes.couplings:
                weights = self.panels[path - PANEL].pilot_weights(time_s)[columns]
                coded = coded * echoes.couplings.sums(weights).swapaxes(1, 2)
            rates_mps = self.closing_speeds_mps(time_s, echoes.sources_m)[echoes.hops]
            rates_mps += added_mps - echoes.growth_mps
            by_offset = self._grid(coded, lengths_m + added_m, rates_mps, times_s)
            values += np.einsum("nk,nkg->kg", self._delayed(echoes.offsets_m), by_offset)
        return values

    def noise_variance(self, time_s: float) -> float:
        """The terminal's noise, and what reaches it of the panels'."""
        return self.terminal_noise * self._noise_rise(time_s)

    def grid_noise_variance(self, time_s: float) -> float:
        """The same in a grid. A sweep's is the mean over one frame's pilots."""
        return self.noise_variance(time_s) / (self.layout.num_pilots if self.stepped else 1)

    def _grid(
        self, gains: Complexes, lengths_m: Reals, rates_mps: Reals, times_s: Reals
    ) -> Complexes:
        """(..., K, G) of P rays with these lengths and rates, and gains (..., P, G or 1)."""
        doppler_cycles = np.outer(rates_mps / self.layout.wavelength_m, times_s)
        in_time = gains * np.exp(2j * np.pi * doppler_cycles)
        return np.asarray(in_time.swapaxes(-1, -2) @ self._delayed(lengths_m)).swapaxes(-1, -2)

    def _delayed(self, lengths_m: Reals) -> Complexes:
        """(P, K) what each length does to the subcarriers, beyond the carrier's phase."""
        cycles = np.outer(lengths_m / SPEED_OF_LIGHT_MPS, self.layout.pilot_frequencies_hz)
        return np.asarray(np.exp(-2j * np.pi * cycles))

    def _noise_rise(self, time_s: float) -> float:
        """1 + the sum over the panels of M eta^2 |alpha_R2|^2 sigma_R^2 / sigma_U^2."""
        if not self._noise_ratios.any():
            return 1.0
        _, amplitudes = self.paths(time_s)
        from_element = amplitudes[self._of_panels] / self._inbound
        counts = np.array([len(panel.elements_m) for panel in self.panels])
        return float(1 + np.sum(counts * from_element**2 * self._noise_ratios))

    def _thermal_noise(self) -> float:
        """Over the pilots' bandwidth, relative to the transmit power; 0 without a noise figure."""
        layout, scene = self.layout, self.scene
        band_hz = layout.num_subcarriers * layout.sample_rate_hz / layout.fft_size
        noise_mw = _THERMAL_MW_PER_HZ * band_hz * _power_ratio(scene.noise_figure_db)
        return noise_mw / _power_ratio(scene.transmit_power_dbm)

    def _amplification(self, index: int) -> float:
        """eta^2 = 1 + P_R / (M (P_T |alpha_R1|^2 + sigma_R^2)), if the panel's power is given."""
        panel = self.panels[index]
        if panel.keys.ris_power_dbm is None:
            return math.sqrt(_power_ratio(panel.keys.ris_gain_db))
        incident = self._inbound[index] ** 2 + self._thermal_noise() * self._noise_ratios[index]
        added = _power_ratio(panel.keys.ris_power_dbm - self.scene.transmit_power_dbm)
        return math.sqrt(1 + added / (len(panel.elements_m) * incident))

    def _levels(self, snapshots: int) -> tuple[float, float]:
        """The lines of sight's power over the first frames' pilots, and the terminal's noise."""
        layout, scene = self.layout, self.scene
        powers = []
        for frame in range(min(snapshots, scene.frames)):
            middle = layout.frame_start(frame) + layout.grid_centre_samples
            time_s = middle / layout.sample_rate_hz
            lengths_m, amplitudes = self.paths(time_s)
            gains = amplitudes * self.carrier(lengths_m)
            gains[self.num_sights :] = 0
            grid = self.sight_grid(time_s, gains, lengths_m, self.closing_speeds_mps(time_s))
            power = np.mean(abs(grid) ** 2)
            powers.append([power, amplitudes[DIRECT] ** 2, self._noise_rise(time_s)])
        signal, direct, rise = np.array(powers).mean(axis=0)
        if scene.noise_figure_db is not None:
            return signal, self._thermal_noise()
        if scene.direct_snr_db is not None:
            return signal, direct / _power_ratio(scene.direct_snr_db) / rise
        return signal, signal / _power_ratio(scene.snr_db) / rise

    def _check_route(self) -> None:
        scene = self.scene
        if not isinstance(scene.route, str) or not (route := scene.smooth_route):
            return
        last_s = scene.start_s + (scene.frames - 1) * self.layout.frame_period_s
        needed = f"scene.start_s and frames need it from {scene.start_s:g} to {last_s:g} s"
        if last_s > route.duration_s:
            raise InputError(f"{scene.route} lasts {route.duration_s:g} s, but {needed}")
        for from_s, to_s in route.gaps_s:
            if from_s < last_s and scene.start_s < to_s:
                raise InputError(f"{scene.route} has a gap at {from_s:g} to {to_s:g} s; {needed}")

    def _check_clearance(self) -> None:
        for path, anchor_m in enumerate(self.anchors_m[: self.num_sights]):
            if math.dist(self.scene.position_at(0.0), anchor_m) < _SAME_POINT_M:
                name = "base station" if path == DIRECT else "panel"
                raise InputError(f"scene.position_m is where the {name} is")
        if self.feeds_m[self._of_panels].min() < _SAME_POINT_M:
            raise InputError("scene.base_shift_m and ris_shift_m put both anchors at one point")


def _power_ratio(level_db: float | None) -> float:
    return 0.0 if level_db is None else 10 ** (level_db / 10)
