"""What is right and wrong with each path in a source's grids, and with the fixes that follow."""

import json
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from sdr_jpve.commissioning.element_order import Order
from sdr_jpve.commissioning.findings import Finding, Verdict, check, of_panel
from sdr_jpve.commissioning.lag import Lag
from sdr_jpve.commissioning.mending import LEAST_GOOD_SHARE, Mender, follows_pose
from sdr_jpve.commissioning.sight_counts import count_good, grid_noun, median_db, sight_status
from sdr_jpve.commissioning.survey_advice import (
    contradiction_advice,
    rough_survey_findings,
    survey_advice,
)
from sdr_jpve.estimation.validation.gain_steps import has_gain_step
from sdr_jpve.localization import locate
from sdr_jpve.model.config import Config, RisConfig
from sdr_jpve.model.health import GAIN_STEPS
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import Fix, Measurement, PilotGrid, Status
from sdr_jpve.output.advice import ADVICE, STEPPED_ADVICE, SWEEP_ADVICE
from sdr_jpve.output.words import tally

_DIRECT = 0
_REFUSALS = Status.INCONSISTENT, Status.UNOBSERVABLE, Status.AMBIGUOUS
_MULTIPATH_LEVELS = {"echoes_db": "its reflections", "diffuse_db": "the dense multipath"}
_TRY_A_POINT = " With --at, the order of its elements is checked too."
_CHECK_THE_SITE = (
    " A wrong site can look the same: check its coordinates, which must be right-handed, such as "
    "east, north, up."
)
_ASSUMED = "The other rows assume that."


def path_findings(
    config: Config, frames: list[PilotGrid], grids: list[PilotGrid], point_m: Reals | None
) -> Iterator[Finding]:
    """Judge each path in the `grids`, and then the fixes that they give.

    The grids are the `frames` themselves, or sweeps made of them. A source of grids has no frames.
    `point_m` is where the terminal stands, if that is known.
    """
    panels = range(len(config.panels))
    mender = Mender(config, grids)
    mender.mend(point_m)  # first, since a mistimed panel can pass for a step in gain
    fitting = mender.count_fitting()
    fixes = list(locate(mender.config, mender.measurements)) if fitting else []
    stepping = sum(map(has_gain_step, frames))
    if stepping > len(frames) / 3:
        seen = f"jumps within {stepping} of {len(frames)} frames"
        # Steps in gain can be mistaken for multipath. The frames then fit, but their fixes are
        # refused.
        due = [fix.good for fix in fixes if fix.status is not Status.STARTING]
        if fitting < LEAST_GOOD_SHARE * len(grids) or (due and not any(due)):
            yield Finding(Verdict.PROBLEM, "Gain", seen, ADVICE[GAIN_STEPS])
            return  # what follows would blame the panel
        if mender.config is config:
            yield Finding(Verdict.NOTE, "Gain", seen, ADVICE[GAIN_STEPS])

    yield from _sight_findings(mender, _DIRECT, ADVICE[Status.NO_DIRECT_PATH])
    advice = ADVICE | (STEPPED_ADVICE if config.stepped else {})
    if config.stepped and not frames:
        advice |= SWEEP_ADVICE
    advice |= {Status.INCONSISTENT: contradiction_advice(config)}
    advice[Status.UNOBSERVABLE] += _CHECK_THE_SITE
    if point_m is None:
        advice |= {s: advice[s] + _TRY_A_POINT for s in (Status.NO_PANEL_PATH, Status.POOR_FIT)}
    for panel in panels:
        findings = list(_sight_findings(mender, 1 + panel, advice[Status.NO_PANEL_PATH]))
        if not config.stepped:
            findings.append(_lag_finding(mender.lags[panel], config.panels[panel]))
        if mender.orders.get(panel) or (panel in mender.orders and mender.count_found(1 + panel)):
            findings.append(_order_finding(mender.orders[panel], config.panels[panel]))
        findings += _pilot_findings(mender, panel, advice)
        yield from of_panel(config, panel, findings)
    if fitting:
        yield _fix_finding(fixes, mender.measurements, point_m, advice)
        for panel in filter(mender.serves, panels):
            yield from of_panel(config, panel, _left_out_findings(fixes, config, panel))
        if any(fix.good for fix in fixes):
            yield from rough_survey_findings(config)


def _sight_findings(mender: Mender, sight: int, advice: str) -> Iterator[Finding]:
    measurements, found = mender.measurements, mender.count_found(sight)
    snr_db = median_db(measurements, sight, "snr_db")
    snr = "" if snr_db is None else f"SNR {snr_db:.1f} dB, "
    yield check(
        "Direct path" if sight == _DIRECT else "Panel's path",
        f"{snr}found in {found} of {len(measurements)} {grid_noun(mender.config)}",
        found < LEAST_GOOD_SHARE * len(measurements),
        advice,
    )
    if not count_good(measurements, sight):
        return
    leads = [
        f"{abs(level_db):.1f} dB {'over' if level_db < 0 else 'under'} {what}"
        for level, what in _MULTIPATH_LEVELS.items()
        if (level_db := median_db(measurements, sight, level)) is not None
    ]
    seen = f"line of sight {', '.join(leads)}" if leads else "none"
    yield Finding(Verdict.OK, "Multipath", seen)


def _lag_finding(lag: Lag | None, ris: RisConfig) -> Finding:
    if lag is None:
        return Finding(Verdict.NOTE, "Lag", "not measured: no one lag explains the panel's path")
    change = f"Set ris.lag_s = {lag.lag_s:.6g}, or repair the trigger. {_ASSUMED}"
    if not lag.steady:
        change = (
            "The panel's controller must restart on each frame's trigger. If it does, this signal "
            "cannot tell the lag from the direction: run `sdr-jpve calibrate`."
        )
    elif ris.calibration.lag_s is not None:
        change = "The calibration file has another lag. Run `sdr-jpve calibrate` again."
    return check("Lag", str(lag), not lag.steady or lag.lag_s != ris.calibrated_lag_s, change)


def _order_finding(orders: list[Order], ris: RisConfig) -> Finding:
    if not orders:
        change = "Check --at, the surveyed positions, the panel's pose and ris.spacing_m."
        return Finding(Verdict.PROBLEM, "Order", "none puts the terminal at that point", change)
    seen = "; or ".join(order.name for order in orders)
    wrong = all(order.keys for order in orders)
    if len(orders) > 1:
        change = "This point cannot tell them apart. Record at one in another direction."
        return Finding(Verdict.PROBLEM if wrong else Verdict.NOTE, "Order", seen, change)
    keys = " and ".join(f"ris.{key} = {json.dumps(new)}" for key, new in orders[0].keys.items())
    then = "That changes the schedule, so give it to both ends." if follows_pose(ris) else _ASSUMED
    return check("Order", seen, wrong, f"Set {keys}. {then}")


def _pilot_findings(mender: Mender, panel: int, advice: dict[str, str]) -> Iterator[Finding]:
    statuses = Counter(sight_status(m, 1 + panel) for m in mender.measurements)
    total = statuses.total()
    good = statuses.pop(Status.OK, 0)
    for status in Status.CLIPPED, Status.NO_PANEL_PATH:  # they have their own rows
        del statuses[status]
    if not good and not statuses:
        return
    yield check(
        "Pilots",
        f"refused: {tally({str(status): n for status, n in statuses.items()})}"
        if statuses
        else f"{good} of {total} {grid_noun(mender.config)} fit the model",
        statuses.total() > (1 - LEAST_GOOD_SHARE) * total,
        advice.get(max(statuses, key=statuses.__getitem__, default=Status.OK), ""),
    )


def _fix_finding(
    fixes: list[Fix], measurements: list[Measurement], point_m: Reals | None, advice: dict[str, str]
) -> Finding:
    """It is a problem if the localizer refuses more fixes than it gives.

    Having no fix yet is not, since the recording may be short. Nor is a fix that only repeats its
    frame's refusal, which the rows on the paths have judged already.
    """
    sound = {m.frame for m in measurements if m.status is Status.OK}
    refused = Counter(f.status for f in fixes if f.status in _REFUSALS and f.frame in sound)
    statuses = Counter(fix.status for fix in fixes if fix.status is not Status.STARTING)
    good = [fix.position_m for fix in fixes if fix.good and fix.position_m is not None]
    seen = tally({str(status): count for status, count in statuses.items()}) or "none yet"
    if refused.total() > len(good):
        return Finding(Verdict.PROBLEM, "Fixes", seen, advice[refused.most_common(1)[0][0]])
    if not good:
        commonest = max(statuses, key=statuses.__getitem__, default=Status.STARTING)
        return Finding(Verdict.NOTE, "Fixes", seen, advice[commonest])
    if point_m is not None:
        seen += f"; {np.median([math.dist(at_m, point_m) for at_m in good]):.3f} m from that point"
    return Finding(Verdict.OK, "Fixes", seen)


def _left_out_findings(fixes: list[Fix], config: Config, panel: int) -> Iterator[Finding]:
    left_out = [config.panels[panel].name in fix.left_out for fix in fixes if fix.good]
    if any(left_out):
        yield Finding(
            Verdict.PROBLEM if 2 * sum(left_out) > len(left_out) else Verdict.NOTE,
            "Left out",
            f"of {sum(left_out)} of {len(left_out)} good fixes",
            f"It disagrees with the other paths. {survey_advice(config)}",
        )
