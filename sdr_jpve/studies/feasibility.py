"""Whether a set-up can give a position and a velocity at all, and why not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_jpve.model.config.site import Site, unit
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import POSITION, VELOCITY, Status
from sdr_jpve.studies.fisher import Bound, Snapshot

# A bound is a statement about small errors. This far past the distance to the panel, or past any
# speed that a scene can have, it says only that the information is all but singular.
_MEANINGLESS_DISTANCES = 10.0
_MEANINGLESS_MPS = 1e4
# A path with less energy than this in a grid, over the noise, is lost among the noise's peaks.
_DETECTABLE_DB = 15.0
_GRAZING_RAD = math.radians(1.0)
_IN_LINE_RAD = math.radians(10.0)


@dataclass(frozen=True, eq=False)
class Verdict:
    """A bound without its meaningless entries, why any are missing, and what else to know."""

    bound: Bound
    status: Status
    reason: str
    warning: str


def judge(bound: Bound, snapshots: Sequence[Snapshot], energies: Reals, site: Site) -> Verdict:
    """Read a state's bound. `energies` (N, 2) are the direct path's and the panel's."""
    positions_m = [snapshot.state[POSITION] for snapshot in snapshots]
    behind = min(site.direction(point_m)[2] for point_m in positions_m) < 0
    position_m, velocity_mps = bound.rms(POSITION), bound.rms(VELOCITY)
    both_paths = energies.any(axis=0).all()
    distance_m = math.dist(positions_m[-1], site.panel_m)
    covariance = bound.covariance.copy()

    status, reason, warning = Status.OK, "", ""
    reach_m = _MEANINGLESS_DISTANCES * distance_m
    if behind or not both_paths or position_m is None or position_m > reach_m:
        covariance[:] = np.nan
        status = Status.UNOBSERVABLE
        reason = (
            "the terminal is behind the panel, which serves the side that ris.normal points to"
            if behind
            else _why_no_position(bound, positions_m[-1], energies, site)
        )
    elif velocity_mps is None or velocity_mps > _MEANINGLESS_MPS:
        covariance[VELOCITY, :] = covariance[:, VELOCITY] = np.nan
        status = Status.POSITION_ONLY
        reason = (
            "one snapshot has two rates, too few for three axes of velocity and the clock's drift"
            if len(snapshots) == 1
            else "velocity needs both paths in two snapshots that are well apart in time"
        )
    if status != Status.UNOBSERVABLE and position_m is not None:
        too_wide = "the position's bound exceeds the distance to the panel"
        warning = _faint_path(energies) or (too_wide if position_m > distance_m else "")
    return Verdict(Bound(covariance, bound.rank), status, reason, warning)


def _why_no_position(bound: Bound, position_m: Reals, energies: Reals, site: Site) -> str:
    direct_energy, panel_energy = energies.max(axis=0)
    if not panel_energy:
        return (
            "without the panel's path, no number of snapshots tells how the track is turned about "
            f"the base station: the information has rank {bound.rank}, and can never pass 6 of 8"
        )
    if not direct_energy:
        return "without the direct path, a pseudorange does not tell distance from the clock's bias"
    if faint := _faint_path(energies):
        return faint
    if unit(position_m - site.panel_m) @ unit(position_m - site.base_m) > math.cos(_IN_LINE_RAD):
        return (
            "the terminal sees the base station and the panel in one direction, so the "
            "difference between the two paths does not change with distance"
        )
    if site.direction(position_m)[2] < math.sin(_GRAZING_RAD):
        return "the terminal is in the panel's plane, where the panel cannot measure elevation"
    return (
        "the pilots do not determine the direction or the delay of the panel's path; "
        "the codebook must change from symbol to symbol along both of the panel's axes"
    )


def _faint_path(energies: Reals) -> str:
    for name, energy in zip(("direct", "panel's"), energies.max(axis=0), strict=True):
        if energy < 10 ** (_DETECTABLE_DB / 10):
            return (
                f"the {name} path is too weak to be found: over a whole grid it is "
                f"{10 * math.log10(energy):.0f} dB against the noise, and needs about "
                f"{_DETECTABLE_DB:.0f} dB"
            )
    return ""
