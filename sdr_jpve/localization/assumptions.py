"""What the localizers assume about the site, the motion and the clock."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_jpve.model import records
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Mask, Reals
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe, stack_anchors
from sdr_jpve.model.records import DRIFT, STATE_SIZE, measurement_size, panel_entries

# How hard a terminal is taken to manoeuvre while a track starts, unless the configuration says.
_STARTING_ACCELERATION_MPS2 = 2.0


@dataclass(frozen=True, eq=False)
class Assumptions:
    """`wander` (9,) is each state entry's random walk, in its unit squared per second.

    `floors` (N,) are the variances of errors that the user knows of and no grid shows.
    """

    sites: tuple[Site, ...]
    names: tuple[str, ...]
    shared_reference: bool
    wander: Reals
    floors: Reals
    wavelength_m: float
    window_s: float  # from the first snapshot of a window to the last, when none is lost
    height_m: float | None
    height_std_m: float
    drift_sign: float = PHYSICAL_DRIFT_SIGN

    @classmethod
    def from_config(cls, config: Config, drift_sign: float = PHYSICAL_DRIFT_SIGN) -> "Assumptions":
        """A window takes the velocity as constant, and the tracker lets it wander."""
        keys, sites = config.localizer, Site.of_every_panel(config)
        wander = np.zeros(STATE_SIZE)
        if keys.mode == "track":
            told = keys.acceleration_mps2
            wander[records.VELOCITY] = (_STARTING_ACCELERATION_MPS2 if told is None else told) ** 2
        wander[DRIFT] = (keys.clock_wander * SPEED_OF_LIGHT_MPS) ** 2
        wander[records.CONVERTER] = 0.0 if config.radio.shared_reference else wander[DRIFT]
        floors = np.zeros(measurement_size(len(sites)))
        along = keys.range_floor_m, keys.rate_floor_mps
        floors[[records.DIRECT_RANGE, records.DIRECT_RATE]] = along
        tilt_rad = math.radians(keys.direction_floor_deg)
        for panel, site in enumerate(sites):
            # Whatever tilts the wavefront by that much can curve it as much at the corner.
            curvature_per_m = tilt_rad / float(np.hypot(*site.elements_m[0]))
            floors[list(panel_entries(panel))] = *along, tilt_rad, tilt_rad, curvature_per_m
        return cls(
            sites=sites,
            names=tuple(ris.name for ris in config.panels),
            shared_reference=config.radio.shared_reference,
            wander=wander,
            floors=floors**2,
            wavelength_m=config.layout.wavelength_m,
            window_s=(keys.snapshots - 1) * config.interval_s,
            height_m=keys.height_m,
            height_std_m=keys.height_std_m,
            drift_sign=drift_sign,
        )

    @property
    def site(self) -> Site:
        """The base station and the first panel."""
        return self.sites[0]

    @cached_property
    def has_steady_errors(self) -> bool:
        """Whether there are floors or a known height, whose errors stay from frame to frame."""
        return bool(self.floors.any()) or self.height_m is not None

    @cached_property
    def anchors(self) -> Reals:
        """As `observe` takes them."""
        return stack_anchors(self.sites)

    @cached_property
    def sight_entries(self) -> Mask:
        """(1 + P, N) which entries of a measurement each line of sight gives, the direct first."""
        entries = np.zeros((1 + len(self.sites), len(self.floors)), bool)
        entries[0, [records.DIRECT_RANGE, records.DIRECT_RATE, records.WALK]] = True
        for panel in range(len(self.sites)):
            entries[1 + panel, list(panel_entries(panel))] = True
        return entries

    @cached_property
    def position_entries(self) -> Mask:
        """(N,) what one snapshot's position rests on: all but the rates."""
        rates = [panel_entries(panel).rate for panel in range(len(self.sites))]
        return ~np.isin(np.arange(len(self.floors)), [records.DIRECT_RATE, records.WALK, *rates])

    def observe(self, state: Reals) -> tuple[Reals, Reals]:
        """The measurement vector (N,) of a state, and its Jacobian (N, 9)."""
        return observe(state, self.anchors, self.drift_sign)

    def distance_m(self, state: Reals) -> float:
        """From the terminal to the nearest panel."""
        position_m = state[records.POSITION].tolist()
        return min(math.dist(position_m, centre_m) for centre_m in self._centres_m)

    @cached_property
    def _centres_m(self) -> list[list[float]]:
        return [site.panel_m.tolist() for site in self.sites]

    def sight_name(self, sight: int) -> str:
        """A line of sight in words."""
        return f"panel {self.names[sight - 1]!r}" if sight else "the direct path"
