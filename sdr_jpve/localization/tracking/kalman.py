"""The tracker's arithmetic: an extended Kalman filter for each mode of motion and clock.

The state's *excess paths* are as carrier phase counts them: good to a millimetre, but from an
unknown start. Each is advanced by what the motion adds, and never compared with the position
itself, so a wrong position cannot lock in. A cycle slip starts a new arc.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Belief
from sdr_jpve.localization.error_model import (
    Correlation,
    outlier_variances,
    persist,
    speed_range_mps,
)
from sdr_jpve.localization.measurement_model import Geometry, linearize
from sdr_jpve.localization.motion_model import (
    ACCELERATION,
    ACCELERATION_LASTS_S,
    CLOCK_CHANGES,
    MOTION_SIZE,
    RAMP,
    Modes,
    add_process_noise,
    motion_transition,
)
from sdr_jpve.localization.observations import Observations
from sdr_jpve.localization.tracking import imm
from sdr_jpve.localization.tracking.imm import Bank, Innovation
from sdr_jpve.localization.tracking.inverse_distance import transport
from sdr_jpve.localization.tracking.second_order import second_order
from sdr_jpve.model.config.keys import MAX_PANELS
from sdr_jpve.model.numerics.arrays import Integers, Mask, Reals
from sdr_jpve.model.numerics.jit import ZERO, kernel
from sdr_jpve.model.numerics.linear import solve_factored
from sdr_jpve.model.physics.observation import ROWS_PER_PANEL, direction_to
from sdr_jpve.model.records import BIAS, CONVERTER, DIRECT_RANGE, DIRECT_RATE, panel_entries

EXCESS = MOTION_SIZE
FREE_EXCESS_WAVELENGTHS = 30.0
# A frame that takes the position's standard deviation past this share of the distance is refused.
MAX_RELATIVE_STD = 0.5
# A phase continues its arc if it was predicted this well, and within so many standard deviations.
_WIDEST_PHASE_RAD, _PHASE_GATE = 0.9, 3.5
# An update is linearized again at its result only if it moves by over this share of the distance.
# A Jacobian that is taken there has seen the frame's noise, which biases a poorly known distance.
_LINEAR_SHARE, _MAX_ITERATIONS = 5e-2, 12
_VELOCITY_ERROR_LASTS_S = 0.2
_SHORT_ERROR = 3e-3  # of the distance: it is not worth carrying to another linearization
_RANGES = np.array([DIRECT_RANGE, *(panel_entries(panel).range for panel in range(MAX_PANELS))])


class Dynamics(NamedTuple):
    """Constants of a track."""

    modes: Modes
    geometry: Geometry
    correlation: Correlation


class Frames(NamedTuple):
    """F frames for `advance`."""

    elapsed_s: Reals  # (F,) since the one before
    seen: Observations
    lately_seen: Mask  # (F, P) the panels that shape the error; none in a frame without any
    clock_jumps: Reals  # (F, 3) the standard deviation of a jump of bias, drift and converter
    limits: Reals  # of chi-square, for each number of degrees of freedom
    robust: bool  # whether outliers are weighed less
    usual_share: float  # of the modelled variance, that the errors have on average


class Run(NamedTuple):
    """The track after each frame."""

    states: Reals  # (F, S)
    covariances: Reals  # (F, S, S)
    chi_squares: Reals  # (F,) of the innovation, in the mode that fits best
    degrees_of_freedom: Integers
    relative_stds: Reals  # (F, 2) before and after the frame
    probabilities: Reals  # (F, M)
    outliers: Reals  # (F, E) the variance that was added to each value
    excess_paths_m: Reals  # (F, P) as measured, with their whole wavelengths
    slips: Mask  # (F, P) whether a new arc began


@kernel
def advance(
    bank: Bank, belief: Belief, frames: Frames, dynamics: Dynamics
) -> tuple[Bank, Run, int]:
    """Go on from a bank, whose mixture is `belief`, up to the first frame that fails the gate.

    Returns the bank after the frames that were taken, and their number. The run's next entry has
    the test that the following frame failed.
    """
    (most, count), (size, modes) = frames.seen.values.shape, bank.states.shape
    panels = len(dynamics.geometry.feeds)
    run = Run(
        np.empty((most, size)),
        np.empty((most, size, size)),
        np.full(most, np.inf),
        np.ones(most, np.int64),
        np.zeros((most, 2)),
        np.empty((most, modes)),
        np.zeros((most, count)),
        np.empty((most, panels)),
        np.zeros((most, panels), np.bool_),
    )
    for n in range(most):
        ahead = imm.copied(bank)
        _predict(ahead, belief, frames.elapsed_s[n], dynamics)
        if frames.clock_jumps[n, 0]:
            _free_clock(ahead, frames.seen.values[n], frames.clock_jumps[n], dynamics.geometry)
        run.relative_stds[n, 0] = _relative_std(ahead, dynamics.geometry.anchors)
        if not run.relative_stds[n, 0] < MAX_RELATIVE_STD:
            return bank, run, n
        ahead = _update(ahead, frames, n, dynamics, run)
        run.relative_stds[n, 1] = _relative_std(ahead, dynamics.geometry.anchors)
        passed = run.chi_squares[n] < frames.limits[run.degrees_of_freedom[n]]
        if not (passed and run.relative_stds[n, 1] < MAX_RELATIVE_STD):
            return bank, run, n
        bank, belief = ahead, imm.merged(ahead)
        for i in range(size):
            run.states[n, i] = belief.state[i]
            for j in range(size):
                run.covariances[n, i, j] = belief.covariance[i, j]
        for m in range(modes):
            run.probabilities[n, m] = bank.probabilities[m]
    return bank, run, most


@kernel
def _predict(bank: Bank, belief: Belief, elapsed_s: float, dynamics: Dynamics) -> None:
    """Move a bank, whose mixture is `belief`, on by some time."""
    modes, geometry = dynamics.modes, dynamics.geometry
    _change_modes(bank, belief, elapsed_s, modes)
    _add_excess(bank, geometry, -1.0)
    imm.transform(bank, motion_transition(elapsed_s), ZERO)
    add_process_noise(bank.covariances, modes.intensities, elapsed_s)
    _add_excess(bank, geometry, 1.0)

    speeds_mps, panels = speed_range_mps(belief.state, belief.covariance), len(geometry.feeds)
    distance_m = _nearest_m(belief.state, geometry.anchors)
    least = persist(elapsed_s * speeds_mps[0], distance_m, dynamics.correlation)
    most = persist(elapsed_s * speeds_mps[1], distance_m, dynamics.correlation)
    errors = len(belief.state) - EXCESS - panels - geometry.site_root.shape[1]
    kept = np.empty((errors, len(modes.moving)))
    for m, moving in enumerate(modes.moving):
        shares, wander_m2 = most if moving else least
        for entry in range(EXCESS, EXCESS + panels):
            bank.covariances[entry, entry, m] += wander_m2
        for entry in range(errors):
            kept[entry, m] = shares[entry]
    imm.fade(bank, kept)


@kernel
def _change_modes(bank: Bank, belief: Belief, elapsed_s: float, modes: Modes) -> None:
    """Each mode takes in those who may have just begun it, with an acceleration of their own."""
    changed = -math.expm1(-modes.changes_per_s * elapsed_s)
    fresh = Belief(belief.state.copy(), belief.covariance.copy())
    shares = np.empty(len(modes.priors))
    for entry in range(ACCELERATION, RAMP):
        fresh.state[entry] = 0.0
        for other in range(len(fresh.state)):
            fresh.covariance[entry, other] = fresh.covariance[other, entry] = 0.0
    of_clocks = np.zeros((2, modes.clocks))  # how likely each is now, and was beforehand
    for m in range(len(shares)):
        of_clocks[0, m % modes.clocks] += bank.probabilities[m]
        of_clocks[1, m % modes.clocks] += modes.priors[m]
    for m in range(len(shares)):
        odds = of_clocks[0, m % modes.clocks] / of_clocks[1, m % modes.clocks]
        drawn = modes.priors[m] * (CLOCK_CHANGES + (1 - CLOCK_CHANGES) * odds)
        bank.probabilities[m] += changed * (drawn - bank.probabilities[m])
        shares[m] = changed * drawn / bank.probabilities[m]
    imm.blend(bank, fresh, shares)
    for axis in range(3):
        for m in range(len(shares)):
            drawn = shares[m] * modes.intensities[axis, m] * ACCELERATION_LASTS_S / 2
            bank.covariances[ACCELERATION + axis, ACCELERATION + axis, m] += drawn


@kernel
def _add_excess(bank: Bank, geometry: Geometry, sign: float) -> None:
    """Add the geometric excess paths, linearized at the mixture's mean, or take them off."""
    about, panels = np.dot(bank.states, bank.probabilities), len(geometry.feeds)
    values, jacobian = linearize(about, np.zeros((0, 0)), geometry)
    rows = jacobian[-panels:]
    for panel in range(panels):
        row = rows[panel]
        values[panel] = values[panel - panels] - np.dot(row, about)
        for entry in range(len(row)):
            row[entry] = sign * row[entry] + (entry == EXCESS + panel)
    imm.transform(bank, rows, ZERO + EXCESS)
    for panel in range(panels):
        imm.free_entry(bank, EXCESS + panel, sign * values[panel], 0.0)


@kernel
def _free_clock(bank: Bank, values: Reals, stds: Reals, geometry: Geometry) -> None:
    """Let the clock jump, and its bias to wherever the first pseudorange puts it."""
    predicted = linearize(np.dot(bank.states, bank.probabilities), np.zeros((0, 0)), geometry)[0]
    jump_m = 0.0
    for path in range(len(geometry.feeds) + 1):
        row = int(_RANGES[path])
        if not (jump_m or math.isnan(values[row])):
            jump_m = values[row] - predicted[row]
    for n in range(CONVERTER + 1 - BIAS):
        imm.free_entry(bank, BIAS + n, 0.0 if n else jump_m, stds[n])


@kernel
def _update(prior: Bank, frames: Frames, n: int, dynamics: Dynamics, run: Run) -> Bank:
    """Take in frame n, and note its test in `run`. That stays infinite if the update runs away."""
    geometry, values, panels = dynamics.geometry, frames.seen.values[n], frames.lately_seen[n]
    rows = [row for row in range(len(values) - len(geometry.feeds)) if not math.isnan(values[row])]
    jacobian, residual = np.empty((len(rows), len(prior.states))), np.empty(len(rows))
    noise, toward = np.empty((len(rows), len(rows))), np.empty(3)
    bank, is_long = prior, run.relative_stds[n, 0] > _SHORT_ERROR
    expected = about = np.dot(prior.states, prior.probabilities)
    bent_m2, rate_m2ps2 = second_order(prior, expected, geometry.anchors) if is_long else (0.0, 0.0)
    # The excess paths were advanced by that rate.
    advanced_m = math.sqrt(rate_m2ps2 * frames.elapsed_s[n] * 2 * _VELOCITY_ERROR_LASTS_S)
    for entry in range(EXCESS, EXCESS + len(geometry.feeds)):
        imm.free_entry(prior, entry, 0.0, advanced_m)
    for iteration in range(_MAX_ITERATIONS):
        predicted, slopes = linearize(about, frames.seen.correlated[n], geometry)
        for r, row in enumerate(rows):
            residual[r] = values[row] - predicted[row]
            for entry in range(len(about)):
                jacobian[r, entry] = slopes[row, entry]
            for q, other in enumerate(rows):
                noise[r, q] = frames.seen.noise[n, row, other]
            for axis in range(3):
                noise[r, r] += slopes[row, axis] ** 2 * bent_m2
            if row == DIRECT_RATE:
                noise[r, r] += rate_m2ps2
        if iteration and is_long:
            bank = imm.copied(prior)
            _transport(bank, expected, about, panels, geometry)
        innovation = imm.innovate(bank, about, jacobian, residual, noise, frames.usual_share)
        found = np.dot(imm.corrected_states(bank, innovation), innovation.probabilities)
        if direction_to(about, found, toward) > _LINEAR_SHARE * _nearest_m(found, geometry.anchors):
            about = found
            continue

        run.chi_squares[n], run.degrees_of_freedom[n] = innovation.chi_squares.min(), len(rows)
        added = _outliers(innovation) if frames.robust else np.zeros(0)
        if added.sum():
            for r, row in enumerate(rows):
                run.outliers[n, row] = added[r]
                noise[r, r] += added[r]
            innovation = imm.innovate(bank, about, jacobian, residual, noise, frames.usual_share)
        bank = _take_phases(imm.absorb(bank, innovation), frames, n, dynamics, run)
        if is_long:
            _transport(bank, about, np.dot(bank.states, bank.probabilities), panels, geometry)
        break
    return bank


@kernel
def _outliers(innovation: Innovation) -> Reals:
    """`outlier_variances`, as the likeliest mode sees them."""
    best, count = innovation.probabilities.argmax(), len(innovation.residuals)
    factor, weighted = innovation.factors[:, :, best].copy(), np.zeros(count)
    precisions = np.empty(count)
    for r in range(count):
        for q in range(r + 1):
            weighted[r] += factor[r, q] * innovation.residuals[q, best]
        column = np.zeros(count)
        column[r] = 1.0
        solve_factored(factor, column)
        precisions[r] = column[r]
    solve_factored(factor, weighted)
    return outlier_variances(weighted, precisions)


@kernel
def _take_phases(bank: Bank, frames: Frames, n: int, dynamics: Dynamics, run: Run) -> Bank:
    """Use each phase whose whole cycles are sure. After a slip or a fade, count afresh from it."""
    panels, wavelength_m = len(dynamics.geometry.feeds), dynamics.correlation.wavelength_m
    seen, about, count = frames.seen, np.dot(bank.states, bank.probabilities), 0
    jacobian, residual = np.zeros((panels, len(about))), np.empty(panels)
    noise, rows = np.zeros((panels, panels)), np.empty(panels, np.int64)
    for panel in range(panels):
        entry, row = EXCESS + panel, panel - panels
        late_m = (seen.values[n, row] - about[entry] + wavelength_m / 2) % wavelength_m
        late_m -= wavelength_m / 2
        run.excess_paths_m[n, panel] = about[entry] + late_m
        if math.isnan(late_m):
            continue
        expected_m = math.sqrt(_variance(bank, entry, about[entry]) + seen.noise[n, row, row])
        widest_m = _WIDEST_PHASE_RAD / math.tau * wavelength_m
        if not (expected_m < widest_m and abs(late_m) < _PHASE_GATE * expected_m):
            run.slips[n, panel] = True
            imm.free_entry(
                bank, entry, 0.0, FREE_EXCESS_WAVELENGTHS * max(wavelength_m, expected_m)
            )
        jacobian[count, entry], residual[count] = 1.0, late_m
        rows[count] = row
        for other in range(count + 1):
            noise[count, other] = noise[other, count] = seen.noise[n, row, rows[other]]
        count += 1
    return imm.absorb(
        bank,
        imm.innovate(bank, about, jacobian[:count], residual[:count], noise, frames.usual_share),
    )


@kernel
def _transport(bank: Bank, before: Reals, after: Reals, panels: Mask, geometry: Geometry) -> None:
    """Carry the covariances to another linearization. The states stay."""
    size = EXCESS + len(geometry.feeds) + geometry.site_root.shape[1]
    matrix = transport(before[:size], after[:size], panels, geometry)
    imm.transform(Bank(bank.states.copy(), bank.covariances, bank.probabilities), matrix, ZERO)


@kernel
def _relative_std(bank: Bank, anchors: Reals) -> float:
    """The position's standard deviation, over its distance from the nearest panel."""
    mean, variance = np.dot(bank.states[:3], bank.probabilities), 0.0
    for axis in range(3):
        variance += _variance(bank, axis, mean[axis])
    return math.sqrt(abs(variance)) / _nearest_m(mean, anchors)


@kernel
def _variance(bank: Bank, entry: int, mean: float) -> float:
    total = 0.0
    for m, probability in enumerate(bank.probabilities):
        apart = bank.states[entry, m] - mean
        total += probability * (bank.covariances[entry, entry, m] + apart**2)
    return total


@kernel
def _nearest_m(state: Reals, anchors: Reals) -> float:
    toward, nearest_m = np.empty(3), np.inf
    for row in range(1, len(anchors), ROWS_PER_PANEL):
        nearest_m = min(nearest_m, direction_to(anchors[row], state, toward))
    return nearest_m
