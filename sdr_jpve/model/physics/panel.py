"""What the panel does to the wave during each pilot symbol."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals
from sdr_jpve.model.physics.ray import PanelArrays, across_symbols, steering

_SAME_WEIGHT = 1e-3


class Panel:
    """The panel as the terminal sees it: its schedule, lit by the base station.

    The response during pilot g is `weights()[g] @ steering(...)[0]`.
    """

    def __init__(self, config: Config, schedule: Schedule | None = None, index: int = 0) -> None:
        self.layout = layout = config.layout
        ris, self.stepped = config.panels[index], config.stepped
        self.name, self.num_patterns = ris.name, config.num_patterns
        self.site = site = Site.from_config(config, panel=index)
        self.schedule = schedule or Schedule.from_config(config, index)
        self.spherical = ris.wavefront == "spherical"
        self._sides = np.array(ris.elements)
        self.wavenumber = 2 * np.pi / layout.wavelength_m
        self.elements_rad = self.wavenumber * site.elements_m
        to_base = site.direction(site.base_m)
        incident = self.steering(to_base[0], to_base[1], 1 / site.baseline_m)[0]
        # (S, M) each row of the schedule, times the wave that arrives from the base station.
        self.states = self.schedule.weights * incident
        self.is_centred = False
        lag_samples = ris.calibrated_lag_s * layout.sample_rate_hz
        # A switch falls half a sample before the first sample that has the new state.
        self._window_starts = layout.pilot_starts + (layout.cyclic_prefix + 0.5 - lag_samples)

    @classmethod
    def every(cls, config: Config) -> tuple["Panel", ...]:
        """One for each of `config.panels`."""
        schedules = Schedule.of_every_panel(config)
        return tuple(cls(config, schedule, index) for index, schedule in enumerate(schedules))

    @classmethod
    def centred(cls, config: Config, usable: Mask) -> tuple["Panel", ...]:
        """Every stepped panel, with the mean of its `usable` (G,) states taken off each state."""
        panels = cls.every(config)
        for panel in panels:
            panel.states = panel.states - panel.states[usable].mean(0)
            panel.is_centred, panel._rows = True, np.flatnonzero(usable)
        return panels

    def steering(self, direction_x: float, direction_y: float, curvature_per_m: float) -> Complexes:
        """(4, M) phasors, and their derivatives by the two direction cosines and by curvature."""
        scale = self.spherical / self.wavenumber
        result = np.empty((4, len(self.elements_rad)), complex)
        point = float(direction_x), float(direction_y), float(curvature_per_m * scale)
        steering(np.ascontiguousarray(self.elements_rad.T), *point, result)
        result[3] *= scale
        return result

    def line_steering(
        self, offsets_rad: Reals, cosines: Reals, curvature_per_m: float
    ) -> Complexes:
        """(C, N) phasors of one line of elements (N,), toward each of some cosines along it."""
        line_rad = np.array([offsets_rad, 0 * offsets_rad])
        result = np.empty((len(cosines), 4, len(offsets_rad)), complex)
        curvature = curvature_per_m * self.spherical / self.wavenumber
        for cosine, out in zip(cosines, result, strict=True):
            steering(line_rad, cosine, 0.0, curvature, out)
        return result[:, 0]

    def across_symbols(self, shapes: Reals) -> Complexes:
        """(R, 4, G) `ray.across_symbols`, for rays (R, 5) that all carry this panel's code."""
        shapes = np.ascontiguousarray(shapes, float)
        panels, sloped = np.zeros(len(shapes), np.int64), np.ones(len(shapes), bool)
        return across_symbols(shapes, panels, self._arrays, sloped)

    @cached_property
    def _arrays(self) -> PanelArrays:
        return panel_arrays([self])

    @cached_property
    def switches(self) -> bool:
        """Whether the patterns differ at all. If not, the panel's path is like any other echo."""
        return bool(abs(self._patterns - self._patterns[0]).max() > _SAME_WEIGHT)

    @cached_property
    def steady_share(self) -> float:
        """How much of the patterns' power is the same in all of them, as with focused beams."""
        states = self.states[self._rows]
        return float(np.mean(abs(states.mean(0)) ** 2) / (np.mean(abs(states) ** 2) + 1e-30))

    @cached_property
    def steers(self) -> Mask:
        """(2,) whether the patterns vary along each axis. If not, that cosine only scales them."""
        lines = self._patterns.swapaxes(1, 2), self._patterns
        steps = (line[..., 1:] * line[..., :-1].conj() for line in lines)
        return np.array([self.switches and abs(s - s[0, 0]).max() > _SAME_WEIGHT for s in steps])

    @cached_property
    def shows_curvature(self) -> bool:
        """Whether the patterns show the wavefront's, which takes three elements in a line.

        A handful of them would bend it to suit the panel's own errors.
        """
        few = self.stepped and self.num_patterns < 16
        return bool(self.spherical and not few and (self.steers & (self._sides > 2)).any())

    @property
    def _patterns(self) -> Complexes:
        """(N, Mx, My) the rows of the schedule that a grid has."""
        return np.asarray(self.schedule.weights[self._rows].reshape(-1, *self._sides))

    @cached_property
    def _rows(self) -> Integers:
        return np.arange(len(self.states)) if self.stepped else np.unique(self.shares().argmax(1))

    def least_sine(self, cosines: Reals) -> Reals:
        """Of the angle from the normal, as far as the patterns show it in `cosines` (..., 2).

        A direction is visible if this is at most 1.
        """
        return np.asarray(np.sqrt(((cosines * self.steers) ** 2).sum(-1)))

    def window_starts(self, delay_samples: float | None = None) -> Reals:
        """(G,) where each FFT window opens in the schedule, with settling and lag taken off.

        `delay_samples` is how far the windows open into the prefix of the panel's path.
        """
        default = self.layout.cyclic_prefix / 2
        return self._window_starts - (default if delay_samples is None else delay_samples)

    def shares(self, delay_samples: float | None = None) -> Reals:
        """(G, S) fraction of each FFT window that each row of the schedule is in force for."""
        return self.schedule.shares(self.window_starts(delay_samples) - 0.5, self.layout.fft_size)

    def weights(self, delay_samples: float | None = None) -> Complexes:
        """(G, M) the panel's mean state over each FFT window, times the incident wave."""
        if self.stepped:
            return np.asarray(self.states)
        shares = self.shares(delay_samples)
        weights = self.states[shares.argmax(1)]
        for symbol in np.flatnonzero(shares.max(1) < 1):
            rows = np.flatnonzero(shares[symbol])
            weights[symbol] = shares[symbol, rows] @ self.states[rows]
        return np.asarray(weights)

    def response(self, point_m: Reals) -> Complexes:
        """(G,) the sum over the elements, for a terminal at `point_m`."""
        direction = self.site.direction(point_m)
        curvature_per_m = 1 / math.dist(point_m, self.site.panel_m)
        phasors = self.steering(direction[0], direction[1], curvature_per_m)[0]
        return np.asarray(self.weights() @ phasors)


def panel_arrays(
    panels: Sequence[Panel], weights: Sequence[Complexes] | None = None
) -> PanelArrays:
    """The panels as kernels take them, each with its own `weights()` unless others are given."""
    weights = weights or [panel.weights() for panel in panels]
    most = max(len(panel.elements_rad) for panel in panels)
    codes = np.zeros((len(panels), len(weights[0]), most), np.complex64)
    elements_rad = np.zeros((len(panels), 2, most))
    for number, (panel, own) in enumerate(zip(panels, weights, strict=True)):
        codes[number, :, : own.shape[1]] = own
        elements_rad[number, :, : own.shape[1]] = panel.elements_rad.T
    scales = np.array([panel.spherical / panel.wavenumber for panel in panels])
    return PanelArrays(codes, elements_rad, scales)
