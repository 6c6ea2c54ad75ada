"""Correcting a configuration's lags and element orders, so that `doctor` can judge the rest."""

from sdr_jpve.commissioning.element_order import Order, fitting_orders
from sdr_jpve.commissioning.lag import Lag, measure_lag
from sdr_jpve.commissioning.sight_counts import count_good, sight_status
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.model.config import Config, RisConfig
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Measurement, PilotGrid, Status

LEAST_GOOD_SHARE = 0.75
_MISSING = Status.NO_SIGNAL, Status.CLIPPED, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH


class Mender:
    """Measures grids under a configuration, and again after each correction that it finds."""

    def __init__(self, config: Config, grids: list[PilotGrid]) -> None:
        self.config, self._grids = config, grids
        self.measurements = self._measure(config)
        self.lags: dict[int, Lag | None] = {}
        self.orders: dict[int, list[Order]] = {}

    def count_fitting(self) -> int:
        """How many measurements are `ok`."""
        return sum(measurement.status is Status.OK for measurement in self.measurements)

    def count_found(self, sight: int) -> int:
        """How many have this line of sight, even if it is refused."""
        return sum(sight_status(m, sight) not in _MISSING for m in self.measurements)

    def mend(self, point_m: Reals | None) -> None:
        """Find each lag and order. One fault can hide another, so look again after a correction."""
        for _ in range(2):
            before = self.config
            for panel, site in enumerate(Site.of_every_panel(before)):
                if not before.stepped and not (self.lags.get(panel) and self.serves(panel)):
                    self._mend_lag(panel)
                if point_m is not None and site.faces(point_m) and not self.orders.get(panel):
                    self._mend_order(panel, point_m)
            if self.config is before:
                break

    def serves(self, panel: int) -> bool:
        """Whether a panel's path is good in most grids."""
        return count_good(self.measurements, 1 + panel) >= LEAST_GOOD_SHARE * len(self._grids)

    def _mend_lag(self, panel: int) -> None:
        ris = self.config.panels[panel]
        good = count_good(self.measurements, 1 + panel)
        lag = measure_lag(self.config, [(self._grids, None)], panel)
        if lag and lag.steady and lag.lag_s != ris.calibrated_lag_s:
            calibration = ris.calibration.model_dump(exclude={"lag_s"})
            relagged = self.config.with_panel(panel, lag_s=lag.lag_s, calibration=calibration)
            again = self._measure(relagged)
            # The scan always has a best lag. It is the panel's only if the pilots then fit.
            if count_good(again, 1 + panel) >= max(good, 1):
                self.config, self.measurements = relagged, again
            else:
                lag = None
        elif lag and not lag.steady and good == len(self._grids):
            lag = None
        self.lags[panel] = lag

    def _mend_order(self, panel: int, point_m: Reals) -> None:
        middle = len(self._grids) // 2
        grid, measurement = self._grids[middle], self.measurements[middle]
        self.orders[panel] = orders = fitting_orders(self.config, panel, grid, measurement, point_m)
        if _can_assume(orders, self.config.panels[panel]):
            self.config = self.config.with_panel(panel, **orders[0].keys)
            self.measurements = self._measure(self.config)

    def _measure(self, config: Config) -> list[Measurement]:
        return list(map(ChannelEstimator(config).measure, self._grids))


def _can_assume(orders: list[Order], ris: RisConfig) -> bool:
    """Whether one other order fits alone, and its keys leave the schedule as it was sent."""
    return len(orders) == 1 and bool(orders[0].keys) and not follows_pose(ris)


def follows_pose(ris: RisConfig) -> bool:
    """Whether the schedule is made from the panel's axes, so that other axes change it."""
    return ris.codebook_name in ("scan", "focus")
