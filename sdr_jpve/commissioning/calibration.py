"""A panel's lag, rotation and extra delay, and a steady clock's bias, from surveyed points.

An element's phase depends on s, the sum of the unit vectors from the panel to the terminal and to
the base station. The estimator takes the second as known, so all of a change in s appears in the
terminal's direction. Turning the panel by a small vector w moves the cosine along its axis a by

    w . (a x s)

One point therefore says nothing of a turn about its own s.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.commissioning.lag import Lag, measure_lag
from sdr_jpve.commissioning.marks import Mark, Station, rough_clock_bias_s
from sdr_jpve.commissioning.readings import Readings
from sdr_jpve.commissioning.site_fit import (
    UNKNOWN_DELAY_M,
    SiteFit,
    assuming,
    dissenting_mark,
    fit_marks,
)
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions, site_covariance
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Mask, Reals
from sdr_jpve.model.records import DIRECT_RANGE, panel_entries

# How far a mounted panel is expected to be turned about each axis. This gives the least rotation
# where the points leave a choice, and has no weight where they do not.
_PRIOR_RAD = math.radians(5.0)
_LARGEST_TURN_DEG = 15.0


@dataclass(frozen=True, eq=False)
class CalibrationReport:
    """A calibration, its standard deviations, and each point's readings before and after it.

    The rows of `free_axes` are unit vectors in site axes about which the points do not determine
    the rotation. A stepped panel has no `lag`. Without a direct path, the extra delay cannot be
    told from the clock's bias. The bias then absorbs it, and its standard deviation is given as 0.
    """

    calibration: Calibration
    lag: Lag | None
    rotation_std_deg: Reals
    extra_delay_std_m: float
    free_axes: Reals
    stages: dict[str, list[Readings]]


class _Trial(NamedTuple):
    config: Config
    assumptions: Assumptions
    entries: Mask
    fit: SiteFit
    finds_clock: bool


def calibrate(
    config: Config, stations: Sequence[Station], survey_error_m: float, panel: int = 0
) -> CalibrationReport:
    """Calibrate afresh from the surveyed pose. The points are good to `survey_error_m` an axis."""
    old = config.panels[panel].calibration
    start = Calibration(shift_m=old.shift_m, curvature_per_m=old.curvature_per_m)
    before = config.with_panel(panel, calibration=start)
    lag = None if config.stepped else _steady_lag(before, stations, panel)
    start = start.model_copy(update={"lag_s": lag and round(lag.lag_s, 12)})
    config = before.with_panel(panel, calibration=start)
    readings = _measure(config, panel, stations)
    for reading in readings:
        reading.require_good()
    stages = {"before": readings}
    if lag and lag.lag_s != config.panels[panel].lag_s:
        stages = {"before": _measure(before, panel, stations), "with lag": readings}

    marks = [replace(reading.mark, measurements=reading.good) for reading in readings]
    trial = _best_trial(config, panel, marks, survey_error_m)
    fit, first = trial.fit, model.panel_errors(panel)
    calibration, turn = fit.calibration(config, panel), first + model.PANEL_TURN + np.arange(3)
    _require_agreement(trial, calibration, marks, survey_error_m)
    found = np.append(turn, first + model.PANEL_DELAY)
    covariance = tuple(map(tuple, fit.remaining[np.ix_(found, found)].tolist()))
    calibration = calibration.model_copy(update={"covariance": covariance})
    if trial.finds_clock:
        std_s = float(f"{fit.stds[model.BIAS_ERROR] / SPEED_OF_LIGHT_MPS:.3g}")
        clock = {"clock_bias_s": fit.clock_bias_s(trial.config), "clock_bias_std_s": std_s}
        calibration = calibration.model_copy(update=clock)
    variances, axes = np.linalg.eigh(fit.covariance[np.ix_(turn, turn)])
    after = _measure(config.with_panel(panel, calibration=calibration), panel, stations)
    return CalibrationReport(
        calibration=calibration,
        lag=lag,
        rotation_std_deg=np.degrees(fit.stds[turn]),
        extra_delay_std_m=float(fit.stds[first + model.PANEL_DELAY]),
        free_axes=axes.T[variances > _PRIOR_RAD**2 / 2],
        stages=stages | {"after": after},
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


def _measure(config: Config, panel: int, stations: Sequence[Station]) -> list[Readings]:
    return [Readings(station.measure(config), config, panel) for station in stations]


def _best_trial(config: Config, panel: int, marks: Sequence[Mark], error_m: float) -> _Trial:
    """Fit the marks, with a constant clock bias as a further unknown where there is one.

    The bias is not fitted if another panel's calibration already holds it. An analyser's bias is
    assumed to be constant, unless the points agree only when it is free at each of them.
    """
    stated = config.localizer.clock_bias_s is not None
    taken = any(ris.calibration.clock_bias_s is not None for ris in config.panels)
    finds_clock = not taken and (stated or all(mark.steady_clock for mark in marks))
    trial = _trial(config, panel, marks, error_m, finds_clock)
    if trial.fit.excess > 1 and finds_clock and not stated and all(map(_has_direct_path, marks)):
        without = _trial(config, panel, marks, error_m, finds_clock=False)
        return without if without.fit.excess < 1 else trial
    return trial


def _trial(
    config: Config, panel: int, marks: Sequence[Mark], error_m: float, finds_clock: bool
) -> _Trial:
    stds, first = np.zeros(len(site_covariance(config))), model.panel_errors(panel)
    stds[first + model.PANEL_TURN :][:3] = _PRIOR_RAD
    if not finds_clock or any(map(_has_direct_path, marks)):
        stds[first + model.PANEL_DELAY] = UNKNOWN_DELAY_M
    stds[model.BIAS_ERROR] = math.sqrt(site_covariance(config).diagonal()[model.BIAS_ERROR])
    if finds_clock:
        config = config.updated(localizer={"clock_bias_s": rough_clock_bias_s(config, marks)})
        stds[model.BIAS_ERROR] = UNKNOWN_DELAY_M
    assumptions, own = assuming(config, np.diag(stds**2)), panel_entries(panel)
    # Curvature is left out, since it would need the board's bow to be found as well.
    used = DIRECT_RANGE, own.range, own.direction_x, own.direction_y
    entries = np.isin(np.arange(assumptions.size), used)
    fit = fit_marks(marks, assumptions, error_m, entries)
    return _Trial(config, assumptions, entries, fit, finds_clock)


def _has_direct_path(mark: Mark) -> bool:
    return bool(mark.usable[0].measured[DIRECT_RANGE])


def _require_agreement(
    trial: _Trial, calibration: Calibration, marks: Sequence[Mark], error_m: float
) -> None:
    turn_deg, agreed = math.hypot(*calibration.rotation_deg), trial.fit.excess <= 1
    suspect = None if agreed else dissenting_mark(marks, trial.assumptions, error_m, trial.entries)
    if turn_deg > _LARGEST_TURN_DEG and not suspect:
        raise InputError(
            f"the panel would have to be turned by {turn_deg:.0f} degrees, and calibrate corrects "
            f"at most {_LARGEST_TURN_DEG:.0f}: check the points, ris.normal and ris.x_axis, and "
            "the order of the elements with `sdr-jpve doctor --at`"
        )
    if not agreed:
        names = suspect.name if suspect else ", ".join(mark.name for mark in marks)
        cause = "disagrees with the other points" if suspect else "the points disagree"
        raise InputError(
            f"{names}: {cause}. Check the coordinates, or allow for rougher ones with "
            "--survey-error. If the panel or the base station may be elsewhere, use "
            "`sdr-jpve survey`"
        )
