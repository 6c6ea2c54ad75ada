"""Estimating the site's errors with the batch solver, and correcting a configuration by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sdr_jpve.commissioning.marks import Mark
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions, Belief, covariance_root
from sdr_jpve.localization.batch import Segment, Smoothed, solve_batch
from sdr_jpve.localization.integrity import ResidualTest, bias_test, identify
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Mask, Reals

FALSE_ALARM = 1e-5  # low, because a false alarm makes the user repeat the survey
UNKNOWN_DELAY_M = 100.0  # the standard deviation of a delay of which nothing is known
# No model is exact, so even a long walk's residuals are tested with at most this many degrees of
# freedom.
_MOST_DEGREES = 50


@dataclass(frozen=True, eq=False)
class SiteFit:
    """The site's errors (T,) as in `measurement_model.py`, their covariance, and the tests.

    One test is of all the residuals, and the other of the errors against their prior. `excess` is
    the worse one's chi-square over its limit, so the fit passes below 1. `wanders` means that it
    passed both tests, but the iterations did not converge.
    """

    errors: Reals
    covariance: Reals
    tracks: list[Smoothed]
    test: ResidualTest
    excess: float
    wanders: bool = False

    @property
    def stds(self) -> Reals:
        """(T,) of the errors."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def remaining(self) -> Reals:
        """The covariance (T, T) after the correction, with rotations about the corrected pose."""
        carried = np.eye(len(self.errors))
        for first in range(model.panel_errors(0), len(carried) - 2, model.ERRORS_PER_PANEL):
            turn = first + model.PANEL_TURN + np.arange(3)
            carried[np.ix_(turn, turn)] += np.cross(np.eye(3), self.errors[turn]) / 2
        covariance = carried @ self.covariance @ carried.T
        return np.asarray((covariance + covariance.T) / 2)

    def calibration(self, config: Config, panel: int) -> Calibration:
        """A panel's calibration in the configuration that was fitted, with its errors added."""
        old, own = config.panels[panel].calibration, self.errors[model.panel_errors(panel) :]
        turn = Rotation.from_rotvec(own[model.PANEL_TURN :][:3])
        turn *= Rotation.from_rotvec(old.rotation_deg, degrees=True)
        found = {
            "shift_m": _rounded(old.shift_m + own[model.PANEL_SHIFT :][:3]),
            "rotation_deg": _rounded(turn.as_rotvec(degrees=True)),
            "extra_delay_m": round(old.extra_delay_m + float(own[model.PANEL_DELAY]), 6),
            "curvature_per_m": round(old.curvature_per_m + float(own[model.PANEL_CURVATURE]), 6),
        }
        return old.model_copy(update=found)

    def clock_bias_s(self, config: Config) -> float | None:
        """The configured clock bias less its estimated error, or None if none is configured."""
        if (stated_s := config.localizer.clock_bias_s) is None:
            return None
        return round(stated_s - float(self.errors[model.BIAS_ERROR]) / SPEED_OF_LIGHT_MPS, 15)

    def corrected(self, config: Config) -> Config:
        """The configuration that was fitted, with all of this as its calibration."""
        panels = range(len(config.panels))
        shift_m = self.errors[model.BASE_SHIFT :][:3]
        shift_m = shift_m + (config.calibration.base_shift_m if config.calibration else 0.0)
        return config.updated(
            ris=[{"calibration": self.calibration(config, panel)} for panel in panels],
            localizer={"clock_bias_s": self.clock_bias_s(config)},
            calibration=covariance_keys(self.remaining) | {"base_shift_m": _rounded(shift_m)},
        )


def covariance_keys(covariance: Reals) -> dict[str, Any]:
    """(T, T) as `[calibration]` keeps it: without the height, or a clock that is not known."""
    unused = [model.HEIGHT_ERROR] + [model.BIAS_ERROR] * (not covariance[model.BIAS_ERROR].any())
    rows = np.delete(np.arange(len(covariance)), unused)
    return {"covariance": covariance[np.ix_(rows, rows)].tolist()}


def assuming(config: Config, prior: Reals) -> Assumptions:
    """With this covariance (T, T) of the site's errors in place of the configuration's."""
    return replace(Assumptions.from_config(config), site_root=covariance_root(prior))


def fit_site(segments: Sequence[Segment], assumptions: Assumptions) -> SiteFit:
    """A fit that breaks down or does not settle has an infinite `excess`."""
    root = assumptions.site_root
    try:
        batch = solve_batch(segments, assumptions)
    except np.linalg.LinAlgError:
        return SiteFit(np.zeros(len(root)), root @ root.T, [], ResidualTest(math.inf), math.inf)
    chi_square = sum(track.test.chi_square for track in batch.tracks)
    freedom = max(sum(track.test.degrees_of_freedom for track in batch.tracks), 1)
    counted, before = min(freedom, _MOST_DEGREES), (assumptions.site_entries.start, 0)
    whole = Belief(np.pad(batch.site.state, before), np.pad(batch.site.covariance, before))
    tests = ResidualTest(chi_square * counted / freedom, counted), bias_test(whole, assumptions)
    has_multipath = any(segment.seen.correlated.size for segment in segments)
    tail = assumptions.fitted.test_tail if has_multipath else 1.0
    excess = max(test.excess(tail, FALSE_ALARM) for test in tests if test.degrees_of_freedom)
    return SiteFit(
        root @ batch.site.state,
        root @ batch.site.covariance @ root.T,
        batch.tracks,
        tests[0] if batch.converged else ResidualTest(math.inf),
        excess if batch.converged else math.inf,
        wanders=excess <= 1 and not batch.converged,
    )


def fit_marks(
    marks: Sequence[Mark], assumptions: Assumptions, error_m: float, entries: Mask | None = None
) -> SiteFit:
    """`entries` (N,) are the measured values to use; by default, all that show a position."""
    entries = assumptions.position_entries if entries is None else entries
    return fit_site([mark.segment(assumptions, error_m, entries) for mark in marks], assumptions)


def dissenting_mark(
    marks: Sequence[Mark], assumptions: Assumptions, error_m: float, entries: Mask | None = None
) -> Mark | None:
    """Fault exclusion among three or more marks: the one without which the rest agree."""
    return identify(
        (fit_marks([m for m in marks if m is not mark], assumptions, error_m, entries).excess, mark)
        for mark in (marks if len(marks) > 2 else ())
    )


def _rounded(values: Reals) -> tuple[float, ...]:
    return tuple((np.round(values, 6) + 0.0).tolist())
