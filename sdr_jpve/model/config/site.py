"""The two anchors, and the panel's axes and elements."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.keys import Config
from sdr_jpve.model.numerics.arrays import Reals


@dataclass(frozen=True, eq=False)
class Site:
    """Geometry in the site's right-handed frame.

    The rows of `axes` (3, 3) are the panel's x axis, y axis and normal, so `axes @ vector` is in
    the panel's frame. `element_x_m` (Mx,) and `element_y_m` (My,) are offsets from its centre.
    """

    base_m: Reals
    panel_m: Reals
    axes: Reals
    element_x_m: Reals
    element_y_m: Reals
    extra_delay_m: float
    curvature_per_m: float = 0.0  # that the panel adds to every wavefront

    @classmethod
    def from_config(
        cls, config: Config, calibration: Calibration | None = None, panel: int = 0
    ) -> "Site":
        """The base station and one panel, as calibrated; or with only this `calibration`."""
        ris, base_m = config.panels[panel], np.array(config.base_station.position_m)
        if calibration is None and config.calibration:
            base_m += config.calibration.base_shift_m
        calibration = calibration or ris.calibration
        normal = unit(np.array(ris.normal))
        y_axis = unit(np.cross(normal, ris.x_axis))
        surveyed = np.array([np.cross(y_axis, normal), -y_axis if ris.flip_y else y_axis, normal])
        x_m, y_m = (
            (np.arange(count) - (count - 1) / 2) * pitch_m
            for count, pitch_m in zip(ris.elements, ris.spacing_m, strict=True)
        )
        return cls(
            base_m=base_m,
            panel_m=np.add(ris.position_m, calibration.shift_m),
            axes=surveyed @ _rotation(np.radians(calibration.rotation_deg)).T,
            element_x_m=x_m,
            element_y_m=y_m,
            extra_delay_m=calibration.extra_delay_m,
            curvature_per_m=calibration.curvature_per_m,
        )

    @classmethod
    def of_every_panel(cls, config: Config) -> tuple["Site", ...]:
        """One for each of `config.panels`."""
        return tuple(cls.from_config(config, panel=panel) for panel in range(len(config.panels)))

    @cached_property
    def elements_m(self) -> Reals:
        """(M, 2) offsets along the panel's axes; element (ix, iy) is row ix * My + iy."""
        x_m, y_m = np.meshgrid(self.element_x_m, self.element_y_m, indexing="ij")
        return np.column_stack([x_m.ravel(), y_m.ravel()])

    @cached_property
    def baseline_m(self) -> float:
        """From the base station to the panel's centre."""
        return float(np.linalg.norm(self.base_m - self.panel_m))

    @property
    def feed_m(self) -> float:
        """The part of the panel's path that does not depend on the terminal."""
        return self.baseline_m + self.extra_delay_m

    @property
    def feed(self) -> Reals:
        """(4,) `feed_m`, then the direction cosines and curvature of the base station's wave."""
        return np.array([self.feed_m, *self.direction(self.base_m)[:2], 1 / self.baseline_m])

    @cached_property
    def anchors(self) -> Reals:
        """(5, 3) base station, panel and the panel's axes, as one array for kernels."""
        return np.vstack([self.base_m, self.panel_m, self.axes])

    def faces(self, point_m: Reals) -> bool:
        """Whether a point is in front of the panel."""
        return bool(self.axes[2] @ (point_m - self.panel_m) > 0)

    def direction(self, point_m: Reals) -> Reals:
        """(3,) unit vector from the panel to a point, in the panel's frame."""
        return unit(self.axes @ (point_m - self.panel_m))


def unit(vector: Reals) -> Reals:
    """The vector scaled to length 1."""
    return vector / float(np.linalg.norm(vector))


def from_cosines(x: float, y: float, least_normal: float = 0.0) -> Reals:
    """(3,) the unit vector in front of the panel, in its frame, that has these direction cosines.

    Noise can put a grazing direction outside the unit circle; `least_normal` keeps it in front.
    """
    return unit(np.array([x, y, math.sqrt(max(1 - x * x - y * y, least_normal**2))]))


def _rotation(vector_rad: Reals) -> Reals:
    # Rodrigues' formula: scipy's Rotation would add a fifth of a second to every start.
    angle = np.linalg.norm(vector_rad)
    cross = np.cross(np.eye(3), vector_rad)
    second_order = np.sinc(angle / (2 * np.pi)) ** 2 / 2
    return np.asarray(np.eye(3) + np.sinc(angle / np.pi) * cross + second_order * cross @ cross)
