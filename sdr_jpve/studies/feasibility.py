"""Whether a set-up can give a position and a velocity at all, and why not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_jpve.localization.integrity import MAX_RELATIVE_STD
from sdr_jpve.model.config.site import Site, unit
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, VELOCITY, Status
from sdr_jpve.studies.fisher import Bound, Snapshot

# A bound is a statement about small errors. This far past the distance to the panel, or past any
# speed that a scene can have, it says only that the information is all but singular.
_MEANINGLESS_DISTANCES = 10.0
_MEANINGLESS_MPS = 1e4
# A path with less energy than this in a grid, over the noise, is lost among the noise's peaks.
DETECTABLE_DB = 15.0
_GRAZING_RAD = math.radians(1.0)
_IN_LINE_RAD = math.radians(10.0)


@dataclass(frozen=True, eq=False)
class Window:
    """The snapshots that one fix rests on, and what else is known.

    `energies` (N, 1 + P) are each path's in each grid over the noise, the direct one's first.
    """

    snapshots: list[Snapshot]
    energies: Reals
    sites: Sequence[Site]
    stepped: bool
    known_height: bool
    known_clock: bool

    @property
    def one_path_suffices(self) -> bool:
        """Whether a panel's path gives a distance without another path."""
        return self.known_height or self.known_clock


@dataclass(frozen=True, eq=False)
class Feasibility:
    """A bound without its meaningless entries, why any are missing, and what else to know."""

    bound: Bound
    status: Status
    reason: str
    warning: str


def judge(bound: Bound, window: Window) -> Feasibility:
    """Read the bound on a window's state."""
    position_m, velocity_mps = bound.rms(POSITION), bound.rms(VELOCITY)
    newest = window.snapshots[-1].state
    distance_m = min(math.dist(newest[POSITION], site.panel_m) for site in window.sites)
    covariance = bound.covariance.copy()

    reason = _missing_path(bound, window)
    if reason or position_m is None or position_m > _MEANINGLESS_DISTANCES * distance_m:
        covariance[:] = np.nan
        reason = reason or _faint_path(window) or _poor_geometry(window)
        return Feasibility(Bound(covariance, bound.rank), Status.UNOBSERVABLE, reason, "")
    status = Status.OK
    if velocity_mps is None or velocity_mps > _MEANINGLESS_MPS:
        covariance[VELOCITY, :] = covariance[:, VELOCITY] = np.nan
        status, reason = Status.POSITION_ONLY, _why_no_velocity(window)
    warning = _faint_path(window)
    if not warning and position_m > MAX_RELATIVE_STD * distance_m:
        warning = (
            f"the position's error exceeds {MAX_RELATIVE_STD:.0%} of the distance to the panel"
        )
    if not warning and window.stepped and newest[VELOCITY].any():
        warning = "the terminal must stand still during a sweep"
    return Feasibility(Bound(covariance, bound.rank), status, reason, warning)


def is_behind(site: Site, point_m: Reals) -> bool:
    """Whether a point is on the side of a panel that it does not serve."""
    return bool(site.direction(point_m)[2] < 0)


def _why_no_velocity(window: Window) -> str:
    if window.stepped:
        return "a sweep of stepped panels measures no Doppler shift"
    if len(window.snapshots) == 1:
        return "one snapshot has too few rates for three axes of velocity and the clock's drift"
    return "velocity needs two paths in two snapshots that are well apart in time"


def _missing_path(bound: Bound, window: Window) -> str:
    points_m = [snapshot.state[POSITION] for snapshot in window.snapshots]
    if all(any(is_behind(site, point_m) for point_m in points_m) for site in window.sites):
        return "the terminal is behind the panel, which serves the side that ris.normal points to"
    direct, *panels = window.energies.max(axis=0) > 0
    if not any(panels):
        turned = "without the panel's path, no number of snapshots tells how the track is turned "
        rank = f": the information has rank {bound.rank}, and can never pass 6 of 8"
        return turned + "about the base station" + ("" if window.one_path_suffices else rank)
    if not direct and sum(panels) == 1 and not window.one_path_suffices:
        return "without the direct path, a pseudorange does not tell distance from the clock's bias"
    return ""


def _poor_geometry(window: Window) -> str:
    position_m = window.snapshots[-1].state[POSITION]
    site = window.sites[int(window.energies[:, 1:].max(axis=0).argmax())]
    alignment = unit(position_m - site.panel_m) @ unit(position_m - site.base_m)
    if alignment > math.cos(_IN_LINE_RAD) and not window.known_clock:
        return (
            "the terminal sees the base station and the panel in one direction, so the "
            "difference between the two paths does not change with distance"
        )
    if site.direction(position_m)[2] < math.sin(_GRAZING_RAD):
        return "the terminal is in the panel's plane, where the panel cannot measure elevation"
    return (
        "the pilots do not determine the direction or the delay of the panel's path; "
        "the codebook must change from symbol to symbol along both of the panel's axes, "
        "or along the level one if the height is known"
    )


def _faint_path(window: Window) -> str:
    """A fix needs the two strongest paths, or only the strongest panel's."""
    strongest = window.energies.max(axis=0)
    needed = sorted(np.argsort(strongest)[-2:])
    for path in [1 + strongest[1:].argmax()] if window.one_path_suffices else needed:
        if 0 < strongest[path] < 10 ** (DETECTABLE_DB / 10):
            name = "panel's" if path else "direct"
            return (
                f"the {name} path is too weak to be found: over a whole grid it is "
                f"{10 * math.log10(strongest[path]):.0f} dB against the noise, and needs about "
                f"{DETECTABLE_DB:.0f} dB"
            )
    return ""
