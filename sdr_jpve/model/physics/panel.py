"""What the panel does to the wave during each pilot symbol."""

import math

import numpy as np

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel


@kernel
def steering(elements_rad: Reals, direction_x: float, direction_y: float, bend: float) -> Complexes:
    """(4, M) each element's phasor toward a point, then its derivative by each of the arguments.

    Lengths are times the wavenumber: `elements_rad` (M, 2) is k e, and `bend` is 1 / (k R) for a
    point at distance R. The exact excess path to an element, |R u - e| - R, is written as

        (bend |e|^2 - 2 u.e) / (1 + sqrt(1 - 2 bend u.e + bend^2 |e|^2))

    so that it passes smoothly through the plane wave at `bend` = 0.
    """
    result = np.empty((4, len(elements_rad)), np.complex128)
    for element in range(len(elements_rad)):
        x, y = elements_rad[element, 0], elements_rad[element, 1]
        along, squared = direction_x * x + direction_y * y, x * x + y * y
        root = math.sqrt(max(1 - 2 * bend * along + bend * bend * squared, 1e-12))
        excess = (bend * squared - 2 * along) / (1 + root)
        phasor = complex(math.cos(excess), -math.sin(excess))
        turned = complex(-phasor.imag / root, phasor.real / root)
        result[0, element] = phasor
        result[1, element] = turned * x
        result[2, element] = turned * y
        result[3, element] = turned * ((excess * excess - squared) / 2)
    return result


class Panel:
    """The panel as the terminal sees it: its schedule, lit by the base station.

    The response during pilot g is `weights()[g] @ steering(...)[0]`.
    """

    def __init__(self, config: Config, schedule: Schedule | None = None, index: int = 0) -> None:
        self.layout = layout = config.layout
        ris, self.stepped = config.panels[index], config.stepped
        self.name = ris.name
        self.site = site = Site.from_config(config, panel=index)
        self.schedule = schedule or Schedule.from_config(config, index)
        self.spherical = ris.wavefront == "spherical"
        self.wavenumber = 2 * np.pi / layout.wavelength_m
        self.elements_rad = self.wavenumber * site.elements_m
        to_base = site.direction(site.base_m)
        incident = self.steering(to_base[0], to_base[1], 1 / site.baseline_m)[0]
        # (S, M) each row of the schedule, times the wave that arrives from the base station.
        self.states = self.schedule.weights * incident
        lag_samples = ris.calibrated_lag_s * layout.sample_rate_hz
        # A switch falls half a sample before the first sample that has the new state.
        self._window_starts = layout.pilot_starts + (layout.cyclic_prefix + 0.5 - lag_samples)

    @classmethod
    def every(cls, config: Config) -> tuple["Panel", ...]:
        """One for each of `config.panels`."""
        schedules = Schedule.of_every_panel(config)
        return tuple(cls(config, schedule, index) for index, schedule in enumerate(schedules))

    def steering(self, direction_x: float, direction_y: float, curvature_per_m: float) -> Complexes:
        """(4, M) phasors, and their derivatives by the two direction cosines and by curvature."""
        bend = curvature_per_m / self.wavenumber if self.spherical else 0.0
        result = steering(self.elements_rad, float(direction_x), float(direction_y), bend)
        result[3] *= self.spherical / self.wavenumber
        return result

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
        return self.states if self.stepped else np.asarray(self.shares(delay_samples) @ self.states)

    def response(self, point_m: Reals) -> Complexes:
        """(G,) the sum over the elements, for a terminal at `point_m`."""
        direction = self.site.direction(point_m)
        curvature_per_m = 1 / math.dist(point_m, self.site.panel_m)
        phasors = self.steering(direction[0], direction[1], curvature_per_m)[0]
        return np.asarray(self.weights() @ phasors)
