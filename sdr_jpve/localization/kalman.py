"""The tracker's arithmetic: interacting multiple models, each an extended Kalman filter.

The state is that of `records.py`, and then

    | acceleration, 3 | excess paths, P | fast errors, N + 1 | slow errors, N + 1 |

An *excess path* is a panel's distance less the base station's, as their carrier phases count it:
good to a millimetre, but from an unknown start. It is advanced by what the motion adds, and never
compared with the position itself, so a wrong position cannot lock in. The errors are the a and b
of `errors.py`, and are there only once a measurement has had any.
"""

import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.bank import (
    Bank,
    add_entry,
    blend,
    copied,
    correct,
    fade_entry,
    free_entry,
    merged,
    reshape_doubt,
)
from sdr_jpve.localization.carrying import carrying_matrix
from sdr_jpve.localization.errors import (
    FAST_WAVELENGTHS,
    SLOW_DISTANCES,
    Observation,
    proven_speed_mps,
)
from sdr_jpve.localization.fixes import Belief
from sdr_jpve.localization.manoeuvres import ACCELERATION_LASTS_S, Manoeuvres
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.numerics.jit import brief_kernel, inner_kernel, kernel
from sdr_jpve.model.physics.observation import ROWS_PER_PANEL, direction_to, observe
from sdr_jpve.model.records import BIAS, CONVERTER, DRIFT, POSITION, STATE_SIZE

ACCELERATION = STATE_SIZE
EXCESS = ACCELERATION + 3
FREE_BIAS_M = 100.0
FREE_EXCESS_WAVELENGTHS = 30.0
# Antennas, elements and echoes turn the phase as the angles change: in cycles, for each root
# wavelength that the terminal moves.
_EXCESS_WANDER = 0.01
_LEAST_PHASE_STD_RAD = 0.05
# A phase is used if it was predicted this well, and within so many standard deviations.
_WIDEST_PHASE_RAD, _PHASE_GATE = 0.9, 3.5
# An update is linearized again at its result until it moves by under this share of the distance.
_LINEAR_SHARE, _MAX_ITERATIONS = 2e-3, 12


class Dynamics(NamedTuple):
    """Constants of a track."""

    manoeuvres: Manoeuvres
    drift_wander: float  # m2/s3
    converter_wander: float
    anchors: Reals
    drift_sign: float
    wavelength_m: float


class Prediction(NamedTuple):
    """The bank at a frame's time, its mixture, and the matrix (S, S) that took the last there."""

    bank: Bank
    belief: Belief
    forward: Reals


class Update(NamedTuple):
    """The bank after a frame, its mixture, and the test of the innovation."""

    bank: Bank
    belief: Belief
    chi_square: float  # of the mode that fits best
    degrees_of_freedom: int


@brief_kernel
def relative_std(belief: Belief, anchors: Reals) -> float:
    """The position's standard deviation, over its distance from the nearest panel."""
    toward, nearest_m = np.empty(3), np.inf
    for centre_m in anchors[1::ROWS_PER_PANEL]:
        nearest_m = min(nearest_m, direction_to(centre_m, belief.state, toward))
    variance = np.trace(belief.covariance[POSITION, POSITION])
    return math.sqrt(abs(variance)) / nearest_m


@kernel
def predict(last: Bank, belief: Belief, elapsed_s: float, dynamics: Dynamics) -> Prediction:
    """Move a bank, whose mixture is `belief`, on by some time."""
    bank, forward = copied(last), np.eye(len(belief.state))
    _change_modes(bank, forward, belief, elapsed_s, dynamics.manoeuvres)
    state, panels = belief.state.copy(), len(dynamics.anchors) // ROWS_PER_PANEL
    _add_excess(bank, forward, state, dynamics.anchors, -1.0)
    _move(bank, forward, elapsed_s, dynamics)
    for axis in range(3):
        state[axis] += elapsed_s * (state[3 + axis] + elapsed_s / 2 * state[ACCELERATION + axis])
    distance_m = _add_excess(bank, forward, state, dynamics.anchors, 1.0)

    moved_m = elapsed_s * proven_speed_mps(belief.state, belief.covariance)
    errors = (len(state) - EXCESS - panels) // 2
    wander_m = _EXCESS_WANDER * math.sqrt(moved_m * dynamics.wavelength_m)
    for panel in range(panels):
        free_entry(bank, EXCESS + panel, 0.0, wander_m)
    if moved_m:
        kept_fast = math.exp(-moved_m / (FAST_WAVELENGTHS * dynamics.wavelength_m))
        kept_slow = math.exp(-moved_m / (SLOW_DISTANCES * distance_m))
        for entry in range(EXCESS + panels, EXCESS + panels + errors):
            fade_entry(bank, forward, entry, kept_fast, 1.0)
            fade_entry(bank, forward, entry + errors, kept_slow, 1.0)
    return Prediction(bank, merged(bank), forward)


@inner_kernel
def _change_modes(
    bank: Bank, forward: Reals, belief: Belief, elapsed_s: float, modes: Manoeuvres
) -> None:
    """Each mode takes in those who may have just begun it, with an acceleration of their own."""
    changed = -math.expm1(-modes.changes_per_s * elapsed_s)
    if not changed:
        return
    fresh = Belief(belief.state.copy(), belief.covariance.copy())
    shares = np.empty(len(modes.priors))
    for entry in range(ACCELERATION, EXCESS):
        fresh.state[entry], forward[entry, entry] = 0.0, 1 - changed
        for other in range(len(forward)):
            fresh.covariance[entry, other] = fresh.covariance[other, entry] = 0.0
    for m in range(len(shares)):
        bank.probabilities[m] += changed * (modes.priors[m] - bank.probabilities[m])
        shares[m] = changed * modes.priors[m] / bank.probabilities[m]
    blend(bank, fresh, shares)
    for axis in range(3):
        for m in range(len(shares)):
            drawn = shares[m] * modes.lasting_variances[axis, m]
            bank.covariances[ACCELERATION + axis, ACCELERATION + axis, m] += drawn


@inner_kernel
def _add_excess(bank: Bank, forward: Reals, state: Reals, anchors: Reals, sign: float) -> float:
    """Add the geometric excess paths, linearized at `state`, or take them off. Returns the
    distance from the nearest panel."""
    to_base, to_panel, nearest_m = np.empty(3), np.empty(3), np.inf
    base_m = direction_to(anchors[0], state, to_base)
    for panel in range(len(anchors) // ROWS_PER_PANEL):
        panel_m = direction_to(anchors[1 + ROWS_PER_PANEL * panel], state, to_panel)
        constant_m, nearest_m = panel_m - base_m, min(nearest_m, panel_m)
        for axis in range(3):
            slope = to_base[axis] - to_panel[axis]
            add_entry(bank, forward, EXCESS + panel, axis, sign * slope)
            constant_m -= slope * state[axis]
        free_entry(bank, EXCESS + panel, sign * constant_m, 0.0)
    return nearest_m


@inner_kernel
def _move(bank: Bank, forward: Reals, elapsed_s: float, dynamics: Dynamics) -> None:
    """Integrate the rates, and add what may have changed them meanwhile."""
    modes, t = dynamics.manoeuvres, elapsed_s
    for axis in range(3):
        position, velocity, acceleration = axis, 3 + axis, ACCELERATION + axis
        add_entry(bank, forward, position, velocity, t)
        add_entry(bank, forward, position, acceleration, t * t / 2)
        add_entry(bank, forward, velocity, acceleration, t)
        fade_entry(bank, forward, acceleration, math.exp(-t / ACCELERATION_LASTS_S), 0.0)
        jerks = modes.lasting_variances[axis] * (2 / ACCELERATION_LASTS_S)
        _wander(bank, np.array([acceleration, velocity, position]), jerks, t)
        _wander(bank, np.array([velocity, position]), modes.white_variances[axis], t)
    add_entry(bank, forward, BIAS, DRIFT, t)
    _wander(bank, np.array([DRIFT, BIAS]), np.full(len(modes.priors), dynamics.drift_wander), t)
    _wander(bank, np.array([CONVERTER]), np.full(len(modes.priors), dynamics.converter_wander), t)


@inner_kernel
def _wander(bank: Bank, chain: Reals, intensities: Reals, elapsed_s: float) -> None:
    """White noise (M,) drives the first entry of `chain`, and each entry the next.

    Entries i and j then gain the covariance q t^(i + j + 1) / (i! j! (i + j + 1)).
    """
    for i in range(len(chain)):
        for j in range(len(chain)):
            growth = elapsed_s ** (i + j + 1) / (max(i, 1) * max(j, 1) * (i + j + 1))
            target = bank.covariances[chain[i], chain[j]]
            for m in range(len(target)):
                target[m] += growth * intensities[m]


@kernel
def update(
    prior: Bank, belief: Belief, seen: Observation, phases: Reals, dynamics: Dynamics
) -> Update:
    """Take in an observation, and `phases` (P, 2): each panel's less the direct path's, and its
    standard deviation, or NaN. `belief` is the prior's mixture."""
    about, toward = belief.state, np.empty(3)
    for iteration in range(_MAX_ITERATIONS):
        bank, (system, noise) = copied(prior), _linearize(about, seen, dynamics)
        if iteration:
            _carry(bank, belief.state, about, dynamics)
        chi_square = correct(bank, about, system, noise).min()
        before, about = about, np.dot(bank.states, bank.probabilities)
        distance_m = direction_to(dynamics.anchors[1], about, toward)
        if not direction_to(before, about, toward) > _LINEAR_SHARE * distance_m:
            for panel, (phase_rad, std_rad) in enumerate(phases):
                _take_phase(bank, EXCESS + panel, phase_rad, std_rad, dynamics.wavelength_m)
            _carry(bank, before, np.dot(bank.states, bank.probabilities), dynamics)
            return Update(bank, merged(bank), chi_square, len(system))
    return Update(prior, belief, np.inf, 1)


@inner_kernel
def _carry(bank: Bank, before: Reals, after: Reals, dynamics: Dynamics) -> None:
    reshape_doubt(bank, carrying_matrix(before, after, dynamics.anchors, dynamics.drift_sign))


@inner_kernel
def _linearize(about: Reals, seen: Observation, dynamics: Dynamics) -> tuple[Reals, Reals]:
    """The values that were measured, as `bank.correct` takes them."""
    predicted, slopes = observe(about, dynamics.anchors, dynamics.drift_sign)
    rows = [row for row in range(len(seen.values)) if not math.isnan(seen.values[row])]
    size, errors = len(about), len(seen.fast)
    system, noise = np.zeros((len(rows), size + 1)), np.empty((len(rows), len(rows)))
    for r, row in enumerate(rows):
        own = system[r]
        if row < len(predicted):
            own[size] = seen.values[row] - predicted[row]
            for entry in range(STATE_SIZE):
                own[entry] = slopes[row, entry]
        else:
            own[size], own[2] = seen.values[row] - about[2], 1.0  # the known height
        for n in range(2 * errors):
            entry = size - 2 * errors + n
            own[entry] = seen.fast[row, n] if n < errors else seen.slow[row, n - errors]
            own[size] -= own[entry] * about[entry]
        for other in range(len(rows)):
            noise[r, other] = seen.noise[row, rows[other]]
    return system, noise


@inner_kernel
def _take_phase(
    bank: Bank, entry: int, phase_rad: float, std_rad: float, wavelength_m: float
) -> None:
    """Use a phase if its whole cycles are sure. After a slip or a fade, count afresh from it."""
    if math.isnan(phase_rad):
        return
    m_per_rad, mean_m, variance = wavelength_m / math.tau, 0.0, 0.0
    for m, probability in enumerate(bank.probabilities):
        mean_m += probability * bank.states[entry, m]
    for m, probability in enumerate(bank.probabilities):
        variance += probability * (
            bank.covariances[entry, entry, m] + (bank.states[entry, m] - mean_m) ** 2
        )
    std_m = m_per_rad * max(std_rad, _LEAST_PHASE_STD_RAD)
    late_m = m_per_rad * ((math.pi - phase_rad - mean_m / m_per_rad) % math.tau - math.pi)
    expected_m = math.sqrt(variance + std_m**2)
    sure = expected_m < _WIDEST_PHASE_RAD * m_per_rad and abs(late_m) < _PHASE_GATE * expected_m
    if not sure:
        free_entry(bank, entry, 0.0, FREE_EXCESS_WAVELENGTHS * max(wavelength_m, expected_m))
    about, system = np.zeros(len(bank.states)), np.zeros((1, len(bank.states) + 1))
    about[entry], system[0, entry], system[0, -1] = mean_m, 1.0, late_m
    correct(bank, about, system, np.full((1, 1), std_m**2))
