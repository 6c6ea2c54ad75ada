"""The numbers of the error model that no theory gives, as fitted to simulated rooms and streets.

`fitted_errors.toml` holds them. The estimator applies `FrameErrors`, once, so they are part of
every measurement's covariance. The localizer applies `TrackErrors` to that covariance.
"""

import math
import tomllib
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals

DB_PER_NEPER = 20 / math.log(10)
_KINDS = "range", "range", "direct_rate", "rate", "direction", "direction", "curvature"
KINDS_OF_A_PANEL = "range", "rate", "direction", "direction", "curvature"


def kinds(panels: int) -> tuple[str, ...]:
    """What each value of a measurement is."""
    return *_KINDS, "direct_rate", *KINDS_OF_A_PANEL * (panels - 1)


@dataclass(frozen=True)
class FrameErrors:
    """The variance that multipath adds to one frame, from the terms of `multipath_error.py`."""

    # A Gaussian DMC stands for echoes that are few and discrete. The variance of each kind of value
    # is this many times what the DMC and an unresolved echo give it.
    factors: dict[str, float]
    # An antenna's image doubles every echo, and where there is one it adds this share.
    image_shares: dict[str, float]
    # A room's first echoes follow no smooth curve, so the start of the direct path's DMC is off by
    # this share of the distance by which the DMC moves the path.
    onset_share: float
    # Of a DMC that was taken as white over the patterns, the share that lies in visible directions.
    visible_share: float
    # A sweep of frames shows one quadrature of each echo, in which it looks like its mirror image.
    # So its DMC counts this many times.
    sweep_factor: float
    # In a shadow, an echo takes the line of sight's place with the probability exp(-threshold / m),
    # for multipath of m times its power. Its wavefront is then off by so many resolution cells.
    shadow_threshold: float
    shadow_cells: dict[str, float]


@dataclass(frozen=True)
class TrackErrors:
    """What a run of frames shows of that error: its size, its correlation and its tails."""

    # How often a path is blocked and clears, and what that does to its power and its delay.
    # `localization/blockage.py` has the model.
    blockage: dict[str, float]
    # A frame alone cannot tell a calm place from a restless one, but a path's scintillation can.
    # `localization/fading.py` has the equations.
    calm_shares: dict[str, float]
    scintillation_factors: dict[str, float]
    phase_weights: dict[str, float]
    # The variance of each part of the multipath error, over `Measurement.lasting`.
    fresh_shares: dict[str, float]
    fast_shares: dict[str, float]
    slow_shares: dict[str, float]
    # How far the terminal moves while a part's correlation falls by a factor of e: in
    # wavelengths, and in distances from the nearest panel.
    fast_wavelengths: float
    slow_distances: float
    # The variances are set to hold in bad places too. On average, errors have this share of them.
    usual_share: float
    # Echoes are few, so one place's errors can all be larger than reported. They follow Student's
    # t with these degrees of freedom, and the tail of chi-square reaches this much further.
    tail_degrees: float
    test_tail: float

    @property
    def first_variance_db2(self) -> float:
        """Of a path's power before it has a history: its directions keep their variance."""
        lacking = max(1 / self.calm_shares["direction"] - 1, 0.0)
        return DB_PER_NEPER**2 * lacking / self.scintillation_factors["direction"]

    def amplitudes(self, panels: int) -> Reals:
        """(3, N) the roots of the fresh, fast and slow shares of each measured value."""
        parts = self.fresh_shares, self.fast_shares, self.slow_shares
        alike = [kind.removeprefix("direct_") for kind in kinds(panels)]
        return np.sqrt([[shares[kind] for kind in alike] for shares in parts])

    def scale(self, chi_square: float, degrees_of_freedom: float) -> float:
        """The multipath's variance over the reported one, as Student's t has it from residuals."""
        return (self.tail_degrees + chi_square) / (self.tail_degrees + degrees_of_freedom)


_TABLES = tomllib.loads((files(__package__) / "fitted_errors.toml").read_text("utf-8"))
FRAME_ERRORS, TRACK_ERRORS = FrameErrors(**_TABLES["frame"]), TrackErrors(**_TABLES["track"])
