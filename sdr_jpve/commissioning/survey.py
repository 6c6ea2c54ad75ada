"""What a terminal at rest measured at a surveyed point.

A *view* is what one place shows of the panel whatever the clock does: the panel's pseudorange less
the direct one in m, and the two direction cosines.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from sdr_jpve.commissioning.listening import (
    Listener,
    default_duration_s,
    grids_that_fit,
    measurable,
)
from sdr_jpve.commissioning.sight_counts import grid_noun, sight_status
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model import records
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import (
    DIRECT_RANGE,
    DIRECT_RATE,
    Measurement,
    PilotGrid,
    Status,
    panel_entries,
)
from sdr_jpve.output.words import tally
from sdr_jpve.radio.protocol import Source

EXCESS, COSINES, VIEW_SIZE = 0, slice(1, 3), 3  # entries of a view
FALSE_ALARM = 1e-5
_MOST_FRAMES, _MOST_SWEEPS = 64, 4
_MOST_AMONG_ECHOES = 8  # these cost more, and their error does not average out
# A stand may sway this fast.
_SWAY_MPS = 0.005


@dataclass(frozen=True, eq=False)
class Station:
    """The frames or sweeps received at a surveyed point. `name` is how messages refer to them."""

    name: str
    point_m: Reals
    grids: list[PilotGrid]

    @classmethod
    def listen(cls, name: str, point_m: Reals, config: Config, source: Source) -> "Station":
        """Take the first grids of a source, and close it."""
        most = grids_that_fit(config, _MOST_SWEEPS if config.stepped else _MOST_FRAMES)
        duration_s = None if source.total_samples else default_duration_s(config)
        with Listener([config], source, duration_s) as listener:
            grids = list(islice(measurable(config, listener), most))
        if not grids:
            missing = "whole sweep" if listener.frames else "frame"
            raise InputError(f"{name}: no {missing} was found; `sdr-jpve doctor` may tell why")
        return cls(name, point_m, grids)

    def measure(self, config: Config, panel: int) -> "Readings":
        """What the estimator makes of the grids under a configuration."""
        estimator = ChannelEstimator(config)
        first = estimator.measure(self.grids[0])
        every = 1 if first.lasting is None else math.ceil(len(self.grids) / _MOST_AMONG_ECHOES)
        rest = map(estimator.measure, self.grids[every::every])
        return Readings(self, config, panel, [first, *rest])


@dataclass(frozen=True, eq=False)
class Readings:
    """A station's measurements under one configuration, and what they show of one panel."""

    station: Station
    config: Config
    panel: int
    measurements: list[Measurement]

    @cached_property
    def assumptions(self) -> Assumptions:
        """The site that the estimator assumed, and the floors."""
        return Assumptions.from_config(self.config)

    @property
    def site(self) -> Site:
        """The base station and this panel."""
        return self.assumptions.sites[self.panel]

    @cached_property
    def good(self) -> list[Measurement]:
        """Those that have both the direct path and this panel's."""
        return [m for m in self.measurements if self._status(m) is Status.OK]

    def require_good(self) -> None:
        """Refuse a recording most of whose grids were refused."""
        if 2 * len(self.good) < len(self.measurements):
            statuses = tally(Counter(str(self._status(m)) for m in self.measurements))
            raise InputError(
                f"{self.station.name}: too few {grid_noun(self.config)} can be used ({statuses}); "
                "`sdr-jpve doctor` may tell why"
            )

    def require_rest(self) -> None:
        """Refuse a terminal whose Doppler shifts differ, or whose view changes steadily."""
        times_s = np.array([m.time_s for m in self.good])
        chi_square = 0.0
        if not self.config.stepped:
            opening = self._entries[[DIRECT_RATE]] - self._entries[panel_entries(self.panel).rate]
            (opening_mps,), variance = self._mean(opening)
            chi_square += opening_mps**2 / (variance.item() + _SWAY_MPS**2)
        if np.ptp(times_s):
            lines, covariance = self._regress(self._view, np.vander(times_s - times_s.mean(), 2))
            rates = slice(VIEW_SIZE)  # of the view; its means follow
            slopes = self.view_slopes()
            covariance = covariance[rates, rates] + _SWAY_MPS**2 * slopes @ slopes.T
            chi_square += float(lines[rates] @ np.linalg.solve(covariance, lines[rates]))
        if chi_square > chi_square_limit(1 + VIEW_SIZE, FALSE_ALARM):
            raise InputError(f"{self.station.name}: the terminal is moving; record it at rest")

    def view_error(self) -> tuple[Reals, Reals]:
        """(3,) the mean view less the surveyed point's, and the covariance of that mean."""
        mean, covariance = self._mean(self._view)
        surveyed, _ = self._observe()
        return mean - self._view @ surveyed, covariance

    def view_slopes(self) -> Reals:
        """(3, 3) the view's derivative by the terminal's position."""
        _, slopes = self._observe()
        return np.asarray(self._view @ slopes[:, records.POSITION])

    @cached_property
    def _entries(self) -> Reals:
        """(N, N) row n picks entry n of a measurement."""
        return np.eye(records.measurement_size(len(self.config.panels)))

    @cached_property
    def _view(self) -> Reals:
        """(3, N) from a measurement to the view."""
        own = panel_entries(self.panel)
        excess = self._entries[own.range] - self._entries[DIRECT_RANGE]
        return np.vstack([excess, self._entries[[own.direction_x, own.direction_y]]])

    def _status(self, measurement: Measurement) -> Status:
        own = sight_status(measurement, 1 + self.panel)
        return sight_status(measurement, 0) if own is Status.OK else own

    def _mean(self, rows: Reals) -> tuple[Reals, Reals]:
        """(R,) the mean of R sums of measured values (R, N), and its covariance.

        At rest, neither the echoes' error nor the floors average out.
        """
        count = len(self.good)
        mean, covariance = self._regress(rows, np.ones((count, 1)))
        echoes = sum(m.lasting for m in self.good if m.lasting is not None) / count
        lasting = np.diag(self.assumptions.floors) + echoes * (1 - 1 / count)
        return mean, covariance + rows @ lasting @ rows.T

    def _observe(self) -> tuple[Reals, Reals]:
        state = np.zeros(records.STATE_SIZE)
        state[records.POSITION] = self.station.point_m
        return self.assumptions.observe(state)

    def _regress(self, rows: Reals, terms: Reals) -> tuple[Reals, Reals]:
        """Fit R sums of measured values (R, N) by T terms of each grid (F, T): (T R,), (T R, T R).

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
