"""What a terminal at rest measured at a surveyed point.

A *view* is what one place shows of the panel whatever the clock does: the panel's pseudorange less
the direct one in m, and the two direction cosines.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from sdr_jpve.commissioning.listening import Listener, default_duration_s, grids_that_fit
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model import records
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import Measurement, PilotGrid, Status
from sdr_jpve.output.words import tally
from sdr_jpve.radio.protocol import Source

FALSE_ALARM = 1e-5
_MOST_FRAMES = 64
# A stand may sway this fast.
_SWAY_MPS = 0.005

_ENTRY = np.eye(records.MEASUREMENT_SIZE)
VIEW = np.array(
    [
        _ENTRY[records.PANEL_RANGE] - _ENTRY[records.DIRECT_RANGE],
        _ENTRY[records.DIRECTION_X],
        _ENTRY[records.DIRECTION_Y],
    ]
)
# How fast the view's first entry grows.
_OPENING = _ENTRY[records.DIRECT_RATE] - _ENTRY[records.PANEL_RATE]


@dataclass(frozen=True, eq=False)
class Station:
    """The grids received at a surveyed point. `name` is how messages refer to them."""

    name: str
    point_m: Reals
    grids: list[PilotGrid]

    @classmethod
    def listen(cls, name: str, point_m: Reals, config: Config, source: Source) -> "Station":
        """Take the first frames of a source, and close it."""
        most = grids_that_fit(config, _MOST_FRAMES)
        duration_s = None if source.total_samples else default_duration_s(config)
        with Listener([config], source, duration_s) as listener:
            grids = list(islice(listener, most))
        if not grids:
            raise InputError(f"{name}: no frame was found; `sdr-jpve doctor` may tell why")
        return cls(name, point_m, grids)

    def measure(self, config: Config) -> "Readings":
        """What the estimator makes of the grids under a configuration."""
        return Readings(self, config, list(map(ChannelEstimator(config).measure, self.grids)))


@dataclass(frozen=True, eq=False)
class Readings:
    """A station's measurements under one configuration."""

    station: Station
    config: Config
    measurements: list[Measurement]

    @cached_property
    def assumptions(self) -> Assumptions:
        """The site that the estimator assumed, and the floors."""
        return Assumptions.from_config(self.config)

    @cached_property
    def good(self) -> list[Measurement]:
        """Those that are `ok`."""
        return [m for m in self.measurements if m.status is Status.OK]

    def require_good(self) -> None:
        """Refuse a recording most of whose frames were refused."""
        if 2 * len(self.good) < len(self.measurements):
            statuses = tally(Counter(str(m.status) for m in self.measurements))
            raise InputError(
                f"{self.station.name}: too few frames can be used ({statuses}); "
                "`sdr-jpve doctor` may tell why"
            )

    def require_rest(self) -> None:
        """Refuse a terminal whose Doppler shifts differ, or whose view changes steadily."""
        times_s = np.array([m.time_s for m in self.good])
        (opening_mps,), variance = self._regress(_OPENING[None], np.ones((len(times_s), 1)))
        rate_floor = _OPENING @ np.diag(self.assumptions.floors) @ _OPENING
        chi_square = opening_mps**2 / (variance.item() + rate_floor + _SWAY_MPS**2)
        if np.ptp(times_s):
            lines, covariance = self._regress(VIEW, np.vander(times_s - times_s.mean(), 2))
            slopes = self.view_slopes()
            covariance = covariance[:3, :3] + _SWAY_MPS**2 * slopes @ slopes.T
            chi_square += lines[:3] @ np.linalg.solve(covariance, lines[:3])
        if chi_square > chi_square_limit(4, FALSE_ALARM):
            raise InputError(f"{self.station.name}: the terminal is moving; record it at rest")

    def view_error(self) -> tuple[Reals, Reals]:
        """(3,) the mean view less the surveyed point's, and its covariance from noise alone."""
        mean, covariance = self._regress(VIEW, np.ones((len(self.good), 1)))
        return mean - VIEW @ self._observe()[0], covariance

    def view_slopes(self) -> Reals:
        """(3, 3) the view's derivative by the terminal's position."""
        return np.asarray(VIEW @ self._observe()[1][:, records.POSITION])

    def _observe(self) -> tuple[Reals, Reals]:
        return self.assumptions.observe(np.pad(self.station.point_m, (0, records.STATE_SIZE - 3)))

    def _regress(self, rows: Reals, terms: Reals) -> tuple[Reals, Reals]:
        """Fit R sums of measured values (R, 8) by T terms of each frame (N, T): (T R,), (T R, T R).

        The covariance grows to match any scatter beyond what the measurements claim.
        """
        roots = np.linalg.inv(np.linalg.cholesky([rows @ m.covariance @ rows.T for m in self.good]))
        values = [rows @ np.nan_to_num(m.values) for m in self.good]
        design = np.vstack([np.kron(term, root) for term, root in zip(terms, roots, strict=True)])
        whitened = np.einsum("nij,nj->ni", roots, values).ravel()
        inverse = np.linalg.pinv(design)
        scatter = ((whitened - design @ inverse @ whitened) ** 2).sum()
        spare = max(len(whitened) - len(inverse), 1)
        return inverse @ whitened, max(scatter / spare, 1.0) * inverse @ inverse.T
