"""From a state, or from the lack of one, to a fix."""

import math

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, Belief
from sdr_jpve.localization.integrity import ResidualTest
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Reals
from sdr_jpve.model.numerics.jit import brief_kernel
from sdr_jpve.model.physics.observation import direction_to
from sdr_jpve.model.records import BIAS, DRIFT, POSITION, VELOCITY, Fix, Measurement, Status

REASONS = {
    Status.NO_SIGNAL: "the pilots hold no path",
    Status.NO_DIRECT_PATH: "the direct path is blocked or too weak",
    Status.NO_PANEL_PATH: "the panel's path is blocked or too weak, or the panel is off",
    Status.CLIPPED: "most pilots are clipped: lower the gain",
    Status.POOR_FIT: "the paths do not explain the pilots: is the panel in step with its schedule?",
    Status.AMBIGUOUS: "more than one direction or delay explains the panel's path",
    Status.MOVED: "the terminal moved during the sweep",
}
# What is measured goes as the inverse distance, so the distance has a long tail outward. To second
# order, mean square errors grow by these times (its standard deviation / the distance)^2: the
# distance's own, and that across the ray, which is the true distance times an error of direction.
_TAIL_ALONG, _TAIL_ACROSS = 9.0, 3.0


def refusal(
    measurement: Measurement,
    status: Status | None = None,
    reason: str = "",
    test: ResidualTest | None = None,
) -> Fix:
    """A fix with no state; by default, for the measurement's own fault."""
    status = status or measurement.status
    reason, figures = reason or REASONS.get(status, ""), test._asdict() if test else {}
    frame, time_s, host_time_s = measurement.frame, measurement.time_s, measurement.host_time_s
    return Fix(status, frame, time_s, reason=reason, host_time_s=host_time_s, **figures)


def make_fix(
    status: Status,
    measurement: Measurement,
    belief: Belief,
    test: ResidualTest,
    reason: str,
    assumptions: Assumptions,
) -> Fix:
    """A fix at a measurement's instant. It names the panels that the measurement lacks."""
    state, moving = belief.state, status is not Status.POSITION_ONLY
    left_out: tuple[str, ...] = ()
    centre_m = assumptions.site.panel_m
    if len(assumptions.sites) > 1:
        seen = [path - 1 for path in assumptions.paths_in(measurement) if path]
        left_out = tuple(name for n, name in enumerate(assumptions.names) if n not in seen)
        centres_m = [
            site.panel_m for n, site in enumerate(assumptions.sites) if n in seen or not seen
        ]
        centre_m = min(centres_m, key=lambda at_m: math.dist(at_m, state[POSITION]))
        if left_out and not reason:
            reason = f"without panel {', '.join(map(repr, left_out))}"
    return Fix(
        status=status,
        frame=measurement.frame,
        time_s=measurement.time_s,
        position_m=state[POSITION].copy(),
        velocity_mps=state[VELOCITY].copy() if moving else None,
        clock_bias_s=measurement.timebase.offset_s + float(state[BIAS]) / SPEED_OF_LIGHT_MPS,
        clock_drift_ppm=float(state[DRIFT]) / SPEED_OF_LIGHT_MPS * 1e6 if moving else None,
        covariance=_with_tail(state, belief.covariance, centre_m),
        chi_square=test.chi_square,
        degrees_of_freedom=test.degrees_of_freedom,
        reason=reason,
        left_out=left_out,
        host_time_s=measurement.host_time_s,
    )


@brief_kernel
def _with_tail(state: Reals, covariance: Reals, centre_m: Reals) -> Reals:
    """(8, 8) the linearized covariance, with the tail of the distance from a panel added."""
    toward, along, result = np.empty(3), np.zeros(DRIFT + 1), np.empty((DRIFT + 1, DRIFT + 1))
    distance_m = direction_to(centre_m, state, toward)
    for i in range(DRIFT + 1):
        for axis in range(3):
            along[i] += covariance[i, axis] * toward[axis] / distance_m
    for i in range(DRIFT + 1):
        for j in range(DRIFT + 1):
            result[i, j] = covariance[i, j] + _TAIL_ALONG * along[i] * along[j]
    relative = (along[0] * toward[0] + along[1] * toward[1] + along[2] * toward[2]) / distance_m
    for i in range(3):
        for j in range(3):
            result[i, j] += _TAIL_ACROSS * (relative * covariance[i, j] - along[i] * along[j])
    return result
