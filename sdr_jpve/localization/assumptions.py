"""What the solvers assume about the site, the motion and the clock."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.error_model import (
    FRESH_SHARE_OF_STATED,
    TAPED_HEIGHT_STD_M,
    Correlation,
)
from sdr_jpve.localization.measurement_model import Geometry
from sdr_jpve.localization.motion_model import MOTION_SIZE, Clock, clocks
from sdr_jpve.model import records
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.fitted_errors import TRACK_ERRORS, TrackErrors
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Mask, Reals
from sdr_jpve.model.physics.observation import PHYSICAL_DRIFT_SIGN, observe
from sdr_jpve.model.records import Measurement, measurement_size, panel_entries

# How hard a terminal is taken to manoeuvre while a track starts, unless the configuration says.
_STARTING_ACCELERATION_MPS2 = 2.0


class Belief(NamedTuple):
    """A whole state, as `measurement_model.py` lays it out, and its covariance."""

    state: Reals
    covariance: Reals


class Stated(NamedTuple):
    """A value that the configuration gives, and its standard deviation."""

    value: float
    std: float


@dataclass(frozen=True, eq=False)
class Assumptions:
    """`site_root` (T, r) times its transpose is the covariance of the site's errors.

    `floors` (N,) are the variances of errors that the user knows of and no grid shows.
    """

    sites: tuple[Site, ...]
    names: tuple[str, ...]
    site_root: Reals
    shared_reference: bool
    clocks: list[Clock]
    acceleration_mps2: float  # each axis of velocity wanders this much in a window's second
    floors: Reals
    wavelength_m: float
    range_wrap_m: float
    window_s: float  # from the first snapshot of a window to the last, when none is lost
    height_m: Stated | None
    clock_bias_m: Stated | None
    drift_sign: float = PHYSICAL_DRIFT_SIGN
    fitted: TrackErrors = TRACK_ERRORS

    @classmethod
    def from_config(cls, config: Config, drift_sign: float = PHYSICAL_DRIFT_SIGN) -> "Assumptions":
        """A window takes the velocity as constant, and the start of a track lets it wander."""
        keys, sites = config.localizer, Site.of_every_panel(config)
        told = keys.acceleration_mps2
        starting_mps2 = _STARTING_ACCELERATION_MPS2 if told is None else told
        bias_m = None
        if keys.clock_bias_s is not None:
            bias_m = Stated(
                *(SPEED_OF_LIGHT_MPS * s for s in (keys.clock_bias_s, keys.clock_bias_std_s))
            )
        return cls(
            sites=sites,
            names=tuple(ris.name for ris in config.panels),
            site_root=covariance_root(site_covariance(config)),
            shared_reference=config.radio.shared_reference,
            clocks=clocks(keys.clock_wander),
            acceleration_mps2=starting_mps2 if keys.mode == "track" else 0.0,
            floors=_floors(config, sites),
            wavelength_m=config.layout.wavelength_m,
            range_wrap_m=config.layout.range_wrap_m,
            window_s=(keys.snapshots - 1) * config.interval_s,
            height_m=None if keys.height_m is None else Stated(keys.height_m, keys.height_std_m),
            clock_bias_m=bias_m,
            drift_sign=drift_sign,
        )

    @property
    def site(self) -> Site:
        """The base station and the first panel."""
        return self.sites[0]

    @property
    def size(self) -> int:
        """N, the length of a measurement vector."""
        return len(self.floors)

    @property
    def may_step(self) -> bool:
        """Whether the oscillator's frequency may jump: not if `clock_wander` says what it does."""
        return len(self.clocks) > 1

    @cached_property
    def site_entries(self) -> slice:
        """Where the site's errors are in a state. The multipath's follow them."""
        first = MOTION_SIZE + len(self.sites)
        return slice(first, first + self.site_root.shape[1])

    @cached_property
    def geometry(self) -> Geometry:
        """As kernels take it."""
        return Geometry.of(self.sites, self.site_root, self.drift_sign)

    @cached_property
    def correlation(self) -> Correlation:
        """As kernels take it."""
        return Correlation.of(self.fitted, self.wavelength_m, self.size, self.rise_variance_m2 > 0)

    @cached_property
    def shares(self) -> Reals:
        """(3, N, N) times `Measurement.lasting`, these give its fresh, fast and slow parts."""
        amplitudes = self.fitted.amplitudes(len(self.sites))
        return np.asarray(amplitudes[:, :, None] * amplitudes[:, None])

    @cached_property
    def path_entries(self) -> Mask:
        """(1 + P, N) which entries of a measurement each line of sight gives, the direct first."""
        entries = np.zeros((1 + len(self.sites), self.size), bool)
        entries[0, [records.DIRECT_RANGE, records.DIRECT_RATE, records.WALK]] = True
        for panel in range(len(self.sites)):
            entries[1 + panel, list(panel_entries(panel))] = True
        return entries

    @cached_property
    def range_entries(self) -> list[int]:
        """(1 + P,) the pseudoranges among a measurement's values."""
        return [records.DIRECT_RANGE, *(panel_entries(n).range for n in range(len(self.sites)))]

    @cached_property
    def rate_entries(self) -> list[int]:
        """(1 + P,) their rates."""
        return [records.DIRECT_RATE, *(panel_entries(n).rate for n in range(len(self.sites)))]

    @cached_property
    def offsets(self) -> Reals | None:
        """(N,) what the panels' calibrated curvatures add to a measurement, if anything."""
        offsets = np.zeros(self.size)
        for panel, site in enumerate(self.sites):
            offsets[panel_entries(panel).curvature] = site.curvature_per_m
        return offsets if offsets.any() else None

    @cached_property
    def position_entries(self) -> Mask:
        """(N,) what one snapshot's position rests on: all but the rates."""
        return ~np.isin(np.arange(self.size), [records.WALK, *self.rate_entries])

    @property
    def rise_variance_m2(self) -> float:
        """The part of a known height's variance that changes as the terminal moves."""
        beyond_m2 = self.height_m.std**2 - TAPED_HEIGHT_STD_M**2 if self.height_m else 0.0
        return (1 - FRESH_SHARE_OF_STATED) * max(beyond_m2, 0.0)

    def has_correlated_errors(self, measurement: Measurement) -> bool:
        """Whether any of its errors change only as the terminal moves."""
        return measurement.lasting is not None or self._has_floors

    def observe(self, state: Reals) -> tuple[Reals, Reals]:
        """The measurement vector (N,) of a state in the configured site, and its Jacobian."""
        return observe(state, self.geometry.anchors, self.drift_sign)

    def distance_m(self, state: Reals) -> float:
        """From the terminal to the nearest panel."""
        position_m = state[records.POSITION].tolist()
        return min(math.dist(position_m, centre_m) for centre_m in self._centres_m)

    def paths_in(self, measurement: Measurement) -> list[int]:
        """Its lines of sight: 0 for the direct path, and p + 1 for panel p."""
        return np.flatnonzero(self.path_entries @ measurement.measured).tolist()

    def path_name(self, path: int) -> str:
        """A line of sight in words."""
        return f"panel {self.names[path - 1]!r}" if path else "the direct path"

    @cached_property
    def _has_floors(self) -> bool:
        return bool(self.floors.any() or self.rise_variance_m2)

    @cached_property
    def _centres_m(self) -> list[list[float]]:
        return [site.panel_m.tolist() for site in self.sites]


def site_covariance(config: Config) -> Reals:
    """(T, T) of the site errors of `measurement_model.py`, as stated or as a survey left them."""
    stds = np.zeros(model.site_error_count(len(config.panels)))
    stds[model.BASE_SHIFT :][:3] = config.base_station.position_std_m
    for panel, ris in enumerate(config.panels):
        own = stds[model.panel_errors(panel) :]
        own[model.PANEL_SHIFT :][:3] = ris.position_std_m
        own[model.PANEL_TURN :][:3] = math.radians(ris.orientation_std_deg)
    keys, steady = config.localizer, math.sqrt(1 - FRESH_SHARE_OF_STATED)
    if keys.height_m is not None:
        stds[model.HEIGHT_ERROR] = steady * min(keys.height_std_m, TAPED_HEIGHT_STD_M)
    if keys.clock_bias_s is not None:
        stds[model.BIAS_ERROR] = steady * keys.clock_bias_std_s * SPEED_OF_LIGHT_MPS
    covariance = np.diag(stds**2)
    if config.calibration:
        rows = len(config.calibration.covariance)
        surveyed = np.delete(np.arange(len(stds)), model.HEIGHT_ERROR)[:rows]
        covariance[np.ix_(surveyed, surveyed)] = config.calibration.covariance
    for panel, ris in enumerate(config.panels):
        if ris.calibration.covariance:
            found = model.panel_errors(panel) + np.arange(model.PANEL_TURN, model.PANEL_DELAY + 1)
            covariance[np.ix_(found, found)] += ris.calibration.covariance
    return covariance


def covariance_root(covariance: Reals) -> Reals:
    """(T, r) with a column for each error that is not zero."""
    unknown = np.flatnonzero(covariance.diagonal())
    root = np.zeros((len(covariance), len(unknown)))
    root[unknown] = np.linalg.cholesky(covariance[np.ix_(unknown, unknown)])
    return root


def _floors(config: Config, sites: tuple[Site, ...]) -> Reals:
    keys, floors = config.localizer, np.zeros(measurement_size(len(sites)))
    along = keys.range_floor_m, keys.rate_floor_mps
    floors[[records.DIRECT_RANGE, records.DIRECT_RATE]] = along
    tilt_rad = math.radians(keys.direction_floor_deg)
    for panel, site in enumerate(sites):
        # Whatever tilts the wavefront by that much can curve it as much at the corner.
        curvature_per_m = tilt_rad / float(np.hypot(*site.elements_m[0]))
        floors[list(panel_entries(panel))] = *along, tilt_rad, tilt_rad, curvature_per_m
    return floors**2
