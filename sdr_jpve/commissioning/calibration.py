"""A panel's lag, rotation and extra delay, from a terminal at surveyed points.

An element's phase depends on s, the sum of the unit vectors from the panel to the terminal and to
the base station. The estimator takes the second as known, so all of a change in s appears in the
terminal's direction. Turning the panel by a small vector w moves the cosine along its axis a by

    w . (a x s)

One point therefore says nothing of a turn about its own s.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sdr_jpve.commissioning.lag import Lag, measure_lag
from sdr_jpve.commissioning.survey import COSINES, EXCESS, FALSE_ALARM, VIEW_SIZE, Readings, Station
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.site import unit
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.physics.panel import Panel

# How far a mounted panel is expected to be turned about each axis. This gives the least rotation
# where the points leave a choice, and has no weight where they do not.
_PRIOR_RAD = math.radians(5.0)
_LARGEST_TURN_DEG = 15.0
_ROUNDS = 3
_SETTLED_STDS = 0.2  # a smaller step is not worth measuring everything again
# The unknowns: a rotation vector in rad, and the extra delay in m.
_TURN, _DELAY, _UNKNOWNS = slice(0, 3), 3, 4


@dataclass(frozen=True, eq=False)
class CalibrationReport:
    """A calibration with its standard deviations, and each point's readings at each stage of it.

    `free_axis` is a unit vector in site axes about which the points do not fix the rotation.
    A stepped panel has no `lag`.
    """

    calibration: Calibration
    lag: Lag | None
    rotation_std_deg: Reals
    extra_delay_std_m: float
    free_axis: Reals | None
    stages: dict[str, list[Readings]]


class _Step(NamedTuple):
    change: Reals  # (4,) of the unknowns
    covariance: Reals
    agreed: bool

    @property
    def size_stds(self) -> float:
        return math.sqrt(self.change @ np.linalg.solve(self.covariance, self.change))


def calibrate(
    config: Config, stations: Sequence[Station], survey_error_m: float, panel: int = 0
) -> CalibrationReport:
    """Calibrate afresh from the surveyed pose. The points are good to `survey_error_m` an axis."""
    config = config.with_panel(panel, calibration=Calibration())
    if not Panel(config, index=panel).steers.all():
        raise InputError("calibration needs a ris.codebook whose patterns vary along both axes")
    lag = None if config.stepped else _steady_lag(config, stations, panel)
    calibration = Calibration(lag_s=round(lag.lag_s, 12) if lag else None)
    readings = _measure(config, panel, calibration, stations)
    for reading in readings:
        reading.require_rest()
    stages = {"before": readings}
    if lag and lag.lag_s != config.panels[panel].lag_s:
        before = [station.measure(config, panel) for station in stations]
        stages = {"before": before, "with lag": readings}
    for round_ in range(_ROUNDS):
        turn = Rotation.from_rotvec(calibration.rotation_deg, degrees=True)
        step = _solve(readings, turn.as_rotvec(), survey_error_m)
        rotation_deg = (Rotation.from_rotvec(step.change[_TURN]) * turn).as_rotvec(degrees=True)
        settled = round_ > 0 and step.size_stds < _SETTLED_STDS
        if settled or np.linalg.norm(rotation_deg) > _LARGEST_TURN_DEG:
            break
        calibration = Calibration(
            rotation_deg=tuple(np.round(rotation_deg, 5).tolist()),
            extra_delay_m=round(calibration.extra_delay_m + float(step.change[_DELAY]), 5),
            lag_s=calibration.lag_s,
        )
        readings = _measure(config, panel, calibration, stations)
    if not step.agreed:
        raise InputError(_disagreement(readings, calibration, survey_error_m))
    if (turn_deg := np.linalg.norm(rotation_deg)) > _LARGEST_TURN_DEG:
        raise InputError(
            f"the panel would have to be turned by {turn_deg:.0f} degrees, and calibration mends "
            f"at most {_LARGEST_TURN_DEG:.0f}: check the points, ris.normal and ris.x_axis, and "
            "the order of the elements with `sdr-jpve doctor --at`"
        )

    stds = np.sqrt(step.covariance.diagonal())
    variances, axes = np.linalg.eigh(step.covariance[_TURN, _TURN])
    return CalibrationReport(
        calibration=calibration,
        lag=lag,
        rotation_std_deg=np.degrees(stds[_TURN]),
        extra_delay_std_m=float(stds[_DELAY]),
        free_axis=axes[:, -1] if variances[-1] > _PRIOR_RAD**2 / 2 else None,
        stages=stages | {"after": readings},
    )


def _steady_lag(config: Config, stations: Sequence[Station], panel: int) -> Lag:
    lag = measure_lag(config, [(station.grids, station.point_m) for station in stations], panel)
    if lag is None:
        names = ", ".join(station.name for station in stations)
        raise InputError(f"{names}: the panel's path is missing; `sdr-jpve doctor` may tell why")
    if not lag.steady:
        raise InputError(
            f"the panel's lag {lag}: its controller must restart on each frame's trigger"
        )
    return lag


def _measure(
    config: Config, panel: int, calibration: Calibration, stations: Sequence[Station]
) -> list[Readings]:
    config = config.with_panel(panel, calibration=calibration)
    readings = [station.measure(config, panel) for station in stations]
    for reading in readings:
        reading.require_good()
    return readings


def _solve(readings: Sequence[Readings], turned_rad: Reals, survey_error_m: float) -> _Step:
    """One Gauss-Newton step from a panel that is already turned by a rotation vector (3,)."""
    design = [np.eye(_UNKNOWNS)[_TURN] / _PRIOR_RAD]
    errors = [-turned_rad / _PRIOR_RAD]
    for reading in readings:
        site, slopes = reading.site, reading.view_slopes()
        both = unit(reading.station.point_m - site.panel_m) + unit(site.base_m - site.panel_m)
        jacobian = np.zeros((VIEW_SIZE, _UNKNOWNS))
        jacobian[EXCESS, _DELAY] = 1.0
        jacobian[COSINES, _TURN] = np.cross(site.axes[:2], both)
        error, covariance = reading.view_error()
        root = np.linalg.inv(np.linalg.cholesky(covariance + survey_error_m**2 * slopes @ slopes.T))
        design.append(root @ jacobian)
        errors.append(root @ error)
    matrix, whitened = np.vstack(design), np.concatenate(errors)
    inverse = np.linalg.pinv(matrix)
    left = (whitened - matrix @ inverse @ whitened)[len(turned_rad) :]  # without the prior's rows
    agreed = bool(left @ left < chi_square_limit(len(left) - _UNKNOWNS, FALSE_ALARM))
    return _Step(inverse @ whitened, inverse @ inverse.T, agreed)


def _disagreement(readings: list[Readings], calibration: Calibration, survey_error_m: float) -> str:
    """Names the one point without which the rest agree, if there is just one."""
    turned_rad = np.radians(calibration.rotation_deg)
    suspects = [
        reading.station.name
        for reading in readings
        if len(readings) > 2
        and _solve([r for r in readings if r is not reading], turned_rad, survey_error_m).agreed
    ]
    names = ", ".join(suspects or (reading.station.name for reading in readings))
    cause = "disagrees with the other points" if len(suspects) == 1 else "the points disagree"
    return (
        f"{names}: {cause}. Check the coordinates, and those of the panel and the base station; "
        "allow for a rougher survey with --survey-error"
    )
