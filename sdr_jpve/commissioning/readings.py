"""What a mark shows of one panel, and whether the terminal was at rest there.

A *view* is what one place shows of the panel whatever the clock does: the panel's pseudorange less
the direct one in m, and the two direction cosines.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_jpve.commissioning.marks import Mark
from sdr_jpve.commissioning.sight_counts import grid_noun, sight_status
from sdr_jpve.commissioning.site_fit import FALSE_ALARM
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.observations import in_the_site
from sdr_jpve.model import records
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import DIRECT_RANGE, DIRECT_RATE, Measurement, Status, panel_entries
from sdr_jpve.output.words import tally

EXCESS, COSINES = 0, slice(1, 3)  # entries of a view
MOVING = "the terminal is moving; record it at rest"
# A stand may sway this fast.
_SWAY_MPS = 0.005


@dataclass(frozen=True, eq=False)
class Readings:
    """A mark's measurements under one configuration, and what they show of one panel."""

    mark: Mark
    config: Config
    panel: int
    needs_delay: bool = True  # which takes the direct path or a steady clock

    @cached_property
    def assumptions(self) -> Assumptions:
        """The site, and the floors."""
        return Assumptions.from_config(self.config)

    @property
    def site(self) -> Site:
        """The base station and this panel."""
        return self.assumptions.sites[self.panel]

    @cached_property
    def good(self) -> list[Measurement]:
        """Those that have this panel's path, and its delay if that is needed."""
        return [m for m in self.mark.measurements if self._status(m) is Status.OK]

    @property
    def shortage(self) -> str:
        """A message if most of the grids were refused; otherwise empty."""
        if self.good and 2 * len(self.good) >= len(self.mark.measurements):
            return ""
        statuses = tally(Counter(str(self._status(m)) for m in self.mark.measurements))
        return (
            f"too few {grid_noun(self.config)} can be used ({statuses}); "
            "`sdr-jpve doctor` may tell why"
        )

    @property
    def moves(self) -> bool:
        """Whether the paths' Doppler shifts differ, or the view changes steadily."""
        times_s = np.array([m.time_s for m in self.good])
        opening = self._entries[[DIRECT_RATE]] - self._entries[panel_entries(self.panel).rate]
        chi_square = 0.0
        if not self.config.stepped and len(self._shown(opening)):
            (opening_mps,), variance = self._mean(opening)
            chi_square += opening_mps**2 / (variance.item() + _SWAY_MPS**2)
        if np.ptp(times_s) and len(view := self._shown(self._view)):
            lines, covariance = self._regress(view, np.vander(times_s - times_s.mean(), 2))
            rates = slice(len(view))  # its means follow
            slopes = view @ self.assumptions.observe(self.mark.state)[1][:, records.POSITION]
            covariance = covariance[rates, rates] + _SWAY_MPS**2 * slopes @ slopes.T
            chi_square += float(lines[rates] @ np.linalg.solve(covariance, lines[rates]))
        return bool(chi_square > chi_square_limit(1 + len(self._view), FALSE_ALARM))

    def require_good(self) -> None:
        """Refuse a recording most of whose grids were refused, or in which the terminal moves."""
        if fault := self.shortage or MOVING * self.moves:
            raise InputError(f"{self.mark.name}: {fault}")

    def view_error(self) -> Reals:
        """(3,) the mean view less the point's. What was not measured is NaN."""
        values = np.array([in_the_site(m, self.assumptions).values for m in self.good])
        errors = values - self.assumptions.observe(self.mark.state)[0]
        means = [(errors[:, row != 0] @ row[row != 0]).mean() for row in self._view]
        return np.array(means)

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
        steady = self.mark.steady_clock or self.config.localizer.clock_bias_s is not None
        if own is not Status.OK or steady or not self.needs_delay:
            return own
        return sight_status(measurement, 0)

    def _shown(self, rows: Reals) -> Reals:
        """Those linear combinations (R, N) of the entries that every good grid measured."""
        missing = ~np.all([m.measured for m in self.good], axis=0)
        return np.asarray(rows[~rows[:, missing].any(axis=1)])

    def _mean(self, rows: Reals) -> tuple[Reals, Reals]:
        """The mean (R,) of R linear combinations (R, N) of the measured values, and its covariance.

        At rest, neither the multipath's error nor the configured error floors average out.
        """
        count = len(self.good)
        mean, covariance = self._regress(rows, np.ones((count, 1)))
        echoes = sum(m.lasting for m in self.good if m.lasting is not None) / count
        lasting = np.diag(self.assumptions.floors) + echoes * (1 - 1 / count)
        return mean, covariance + rows @ lasting @ rows.T

    def _regress(self, rows: Reals, terms: Reals) -> tuple[Reals, Reals]:
        """Regress R linear combinations (R, N) of the measured values on T terms (F, T).

        Returns the coefficients (T R,) and their covariance (T R, T R), which is scaled up if the F
        grids scatter by more than their reported covariance.
        """
        roots = np.linalg.inv(np.linalg.cholesky([rows @ m.covariance @ rows.T for m in self.good]))
        values = [rows @ np.nan_to_num(m.values) for m in self.good]
        design = np.vstack([np.kron(term, root) for term, root in zip(terms, roots, strict=True)])
        whitened = np.einsum("nij,nj->ni", roots, values).ravel()
        inverse = np.linalg.pinv(design)
        scatter = ((whitened - design @ inverse @ whitened) ** 2).sum()
        spare = max(len(whitened) - len(inverse), 1)
        return inverse @ whitened, max(scatter / spare, 1.0) * inverse @ inverse.T
