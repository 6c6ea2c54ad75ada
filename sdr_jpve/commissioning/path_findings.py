"""What is right and wrong with each path in a source's grids, and with the fixes that follow."""

import json
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from sdr_jpve.commissioning.element_order import Order, fitting_orders
from sdr_jpve.commissioning.findings import Finding, Verdict, check, of_panel
from sdr_jpve.commissioning.lag import Lag, measure_lag
from sdr_jpve.commissioning.sights import count_good, grid_noun, median_db, sight_status
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization import locate
from sdr_jpve.model.config import Config, RisConfig
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.health import GAIN_STEPS
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix, Measurement, PilotGrid, Status
from sdr_jpve.output.words import ADVICE, tally
from sdr_jpve.pipeline.gain_steps import has_gain_step

_LEAST_GOOD_SHARE = 0.75
_DIRECT = 0
_MISSING = Status.NO_SIGNAL, Status.CLIPPED, Status.NO_DIRECT_PATH, Status.NO_PANEL_PATH
_STEPPED_ADVICE: dict[str, str] = {
    Status.NO_PANEL_PATH: "The panel does not answer. Check that it is on and faces the terminal, "
    "and that `transmit` has a --drive for each panel, in the configuration's order.",
    Status.POOR_FIT: "Something switches, but not as this panel should. Check ris.elements, "
    "ris.spacing_m and ris.settle_s, and that both ends have the same ris.codebook.",
    Status.AMBIGUOUS: "More than one place fits the signal. Try more ris.patterns, another "
    "ris.codebook or a stronger signal.",
    Status.INCONSISTENT: "The sweep contradicts the survey. Check the positions, each panel's pose "
    "and extra delay, and localizer.height_m.",
}
_TRY_A_POINT = " With --at, the order of its elements is checked too."
_ASSUMED = "The other rows assume that."


def path_findings(
    config: Config, frames: list[PilotGrid], grids: list[PilotGrid], point_m: Reals | None
) -> Iterator[Finding]:
    """`grids` are those `frames`, or sweeps. `point_m` is where the terminal stands, if known."""
    trial, panels = _Trial(config, grids), range(len(config.panels))
    trial.mend(point_m)  # first, since a mistimed panel can pass for a step in gain
    if 3 * (stepping := sum(map(has_gain_step, frames))) > len(frames):
        seen = f"jumps within {stepping} of {len(frames)} frames"
        if trial.count_fitting() < _LEAST_GOOD_SHARE * len(grids):
            yield Finding(Verdict.PROBLEM, "Gain", seen, ADVICE[GAIN_STEPS])
            return  # what follows would blame the panel
        if trial.config is config:
            yield Finding(Verdict.NOTE, "Gain", seen, ADVICE[GAIN_STEPS])

    yield from _sight_findings(trial, _DIRECT, ADVICE[Status.NO_DIRECT_PATH])
    advice = ADVICE | (_STEPPED_ADVICE if config.stepped else {})
    if point_m is None:
        advice |= {s: advice[s] + _TRY_A_POINT for s in (Status.NO_PANEL_PATH, Status.POOR_FIT)}
    for panel in panels:
        findings = list(_sight_findings(trial, 1 + panel, advice[Status.NO_PANEL_PATH]))
        if not config.stepped:
            findings.append(_lag_finding(trial.lags[panel], config.panels[panel]))
        if trial.orders.get(panel) or (panel in trial.orders and trial.count_found(1 + panel)):
            findings.append(_order_finding(trial.orders[panel], config.panels[panel]))
        findings += _pilot_findings(trial, panel, advice)
        yield from of_panel(config, panel, findings)
    if trial.count_fitting():
        fixes = list(locate(trial.config, trial.measurements))
        yield _fix_finding(fixes, point_m, advice)
        for panel in filter(trial.serves, panels):
            yield from of_panel(config, panel, _left_out_findings(fixes, config.panels[panel]))


class _Trial:
    """Grids as they measure under a configuration, which takes on each cure that is found."""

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
        """Find each lag and order. One fault can hide another, so a cure earns a second look."""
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
        return count_good(self.measurements, 1 + panel) >= _LEAST_GOOD_SHARE * len(self._grids)

    def _mend_lag(self, panel: int) -> None:
        ris, good = self.config.panels[panel], count_good(self.measurements, 1 + panel)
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


def _sight_findings(trial: _Trial, sight: int, advice: str) -> Iterator[Finding]:
    measurements, found = trial.measurements, trial.count_found(sight)
    snr_db = median_db(measurements, sight, "snr_db")
    snr = "" if snr_db is None else f"SNR {snr_db:.1f} dB, "
    yield check(
        "Direct path" if sight == _DIRECT else "Panel's path",
        f"{snr}found in {found} of {len(measurements)} {grid_noun(trial.config)}",
        found < _LEAST_GOOD_SHARE * len(measurements),
        advice,
    )
    if not count_good(measurements, sight):
        return
    leads = [
        f"{abs(level_db):.1f} dB {'over' if level_db < 0 else 'under'} {what}"
        for level, what in (("echoes_db", "its echoes"), ("diffuse_db", "the diffuse field"))
        if (level_db := median_db(measurements, sight, level)) is not None
    ]
    seen = f"line of sight {', '.join(leads)}" if leads else "none"
    yield Finding(Verdict.OK, "Multipath", seen)


def _lag_finding(lag: Lag | None, ris: RisConfig) -> Finding:
    if lag is None:
        return Finding(Verdict.NOTE, "Lag", "not measured: no one lag explains the panel's path")
    change = f"Set ris.lag_s = {lag.lag_s:.6g}, or mend the trigger. {_ASSUMED}"
    if not lag.steady:
        change = (
            "The panel's controller must restart on each frame's trigger. If it does, this signal "
            "cannot tell the lag from the direction: run `sdr-jpve calibrate`."
        )
    elif ris.calibration.lag_s is not None:
        change = "The calibration file has another lag. Run `sdr-jpve calibrate` again."
    return check("Lag", str(lag), not lag.steady or lag.lag_s != ris.calibrated_lag_s, change)


def _can_assume(orders: list[Order], ris: RisConfig) -> bool:
    """Whether one other order fits alone, and its keys leave the schedule as it was sent."""
    return len(orders) == 1 and bool(orders[0].keys) and not _follows_pose(ris)


def _follows_pose(ris: RisConfig) -> bool:
    return ris.codebook_name in ("scan", "focus")


def _order_finding(orders: list[Order], ris: RisConfig) -> Finding:
    if not orders:
        change = "Check --at, the surveyed positions, the panel's pose and ris.spacing_m."
        return Finding(Verdict.PROBLEM, "Order", "none puts the terminal at that point", change)
    seen, wrong = "; or ".join(order.name for order in orders), all(o.keys for o in orders)
    if len(orders) > 1:
        change = "This point cannot tell them apart. Record at one in another direction."
        return Finding(Verdict.PROBLEM if wrong else Verdict.NOTE, "Order", seen, change)
    keys = " and ".join(f"ris.{key} = {json.dumps(new)}" for key, new in orders[0].keys.items())
    then = "That changes the schedule, so give it to both ends." if _follows_pose(ris) else _ASSUMED
    return check("Order", seen, wrong, f"Set {keys}. {then}")


def _pilot_findings(trial: _Trial, panel: int, advice: dict[str, str]) -> Iterator[Finding]:
    statuses = Counter(sight_status(m, 1 + panel) for m in trial.measurements)
    total, good = statuses.total(), statuses.pop(Status.OK, 0)
    for status in Status.CLIPPED, Status.NO_PANEL_PATH:  # they have their own rows
        del statuses[status]
    if not good and not statuses:
        return
    yield check(
        "Pilots",
        f"refused: {tally({str(status): n for status, n in statuses.items()})}"
        if statuses
        else f"{good} of {total} {grid_noun(trial.config)} fit the model",
        statuses.total() > (1 - _LEAST_GOOD_SHARE) * total,
        advice.get(max(statuses, key=statuses.__getitem__, default=Status.OK), ""),
    )


def _fix_finding(fixes: list[Fix], point_m: Reals | None, advice: dict[str, str]) -> Finding:
    """A short look may end before the first fix, so only contradictions are a problem."""
    statuses = Counter(fix.status for fix in fixes if fix.status is not Status.STARTING)
    good = [fix.position_m for fix in fixes if fix.good and fix.position_m is not None]
    seen = tally({str(status): count for status, count in statuses.items()}) or "none yet"
    if statuses[Status.INCONSISTENT] > len(good):
        return Finding(Verdict.PROBLEM, "Fixes", seen, advice[Status.INCONSISTENT])
    if not good:
        commonest = max(statuses, key=statuses.__getitem__, default=Status.STARTING)
        return Finding(Verdict.NOTE, "Fixes", seen, advice[commonest])
    if point_m is not None:
        seen += f"; {np.median([math.dist(at_m, point_m) for at_m in good]):.3f} m from that point"
    return Finding(Verdict.OK, "Fixes", seen)


def _left_out_findings(fixes: list[Fix], ris: RisConfig) -> Iterator[Finding]:
    left_out = [ris.name in fix.left_out for fix in fixes if fix.good]
    if any(left_out):
        yield Finding(
            Verdict.PROBLEM if 2 * sum(left_out) > len(left_out) else Verdict.NOTE,
            "Left out",
            f"of {sum(left_out)} of {len(left_out)} good fixes",
            "It disagrees with the other paths. Check its position and pose.",
        )
