"""The maximum-likelihood refinement: Gauss-Newton on all paths at once."""

import math

import numpy as np

from sdr_jpve.estimation.paths import PATH_SIZE, SLOTS, Fit, Guess, Noise
from sdr_jpve.estimation.phase_noise import eliminate_phases
from sdr_jpve.estimation.separable import (
    add_columns,
    delay_basis,
    gain_columns,
    normal_equations,
    slope_columns,
    subtract_model,
    time_shapes,
    unexplained,
    without_walk,
)
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.numerics.jit import kernel
from sdr_jpve.model.numerics.linear import solve_in_place
from sdr_jpve.model.numerics.vectors import project
from sdr_jpve.model.physics.panel import Panel

_MAX_ITERATIONS = 30
# A step may turn the phase at the edge of the band, the frame or the panel by this much.
_MAX_TURN_RAD = 1.2


class Solver:
    """Fits the model of `paths.py` to one grid (G, K) of complex64."""

    def __init__(self, config: Config, panel: Panel) -> None:
        self._layout = layout = config.layout
        self._panel, self._shared = panel, config.radio.shared_reference
        self._bend_scale = panel.spherical / panel.wavenumber
        self._step_variance = 2 * math.pi * config.radio.linewidth_hz * layout.pilot_period_s
        band, frame = layout.num_subcarriers / 2, layout.num_pilots / 2
        x_rad, y_rad = abs(panel.elements_rad).max(0)
        bend_rad = (x_rad**2 + y_rad**2) / (2 * panel.wavenumber)
        # For each column of a path, then the walk.
        self.reach = _MAX_TURN_RAD / np.array([band, frame, x_rad, y_rad, bend_rad, band * frame])
        self.set_panel_delay(None)

    def set_panel_delay(self, delay_samples: float | None) -> None:
        """Say where the windows lie on the panel's path, in case it switches inside them."""
        self._conjugate_weights = self._panel.weights(delay_samples).conj().astype(np.complex64)

    def fit(self, values: Complexes, guess: Guess, noise: Noise, received: bool) -> Fit:
        """Refine `guess`. A grid that was not `received` is ideal: its delays do not walk."""
        paths, phases_rad = guess.paths.copy(), guess.phases_rad.copy()
        walk_rad, *outcome = _refine(
            values,
            paths,
            guess.coded,
            guess.walk_rad,
            phases_rad,
            noise.symbol_weights,
            noise.subcarrier_weights,
            self._conjugate_weights,
            self._panel.elements_rad,
            self._bend_scale,
            self._layout.pilot_spacing_hz / self._layout.carrier_hz if received else 0.0,
            received and not self._shared,
            self._step_variance,
            self.reach,
        )
        return Fit(Guess(paths, guess.coded, walk_rad, phases_rad), noise, *outcome)  # type: ignore[arg-type]


@kernel
def _refine(
    values: Complexes,
    paths: Reals,
    coded: Mask,
    walk_rad: float,
    phases_rad: Reals,
    weights: Reals,
    subcarrier_weights: Reals,
    conjugate_weights: Complexes,
    elements_rad: Reals,
    bend_scale: float,
    band_ratio: float,
    free_walk: bool,
    step_variance: float,
    reach: Reals,
) -> tuple[float, bool, Reals, Complexes, Reals, Reals, Complexes, float]:
    """Moves `paths` and `phases_rad` in place; returns the walk, then the rest of a `Fit`."""
    count, size = len(paths), SLOTS * len(paths) + 1
    limits = np.full(size, np.inf)
    for p in range(count):
        for slot in range(PATH_SIZE):
            limits[SLOTS * p + slot] = reach[slot]
    limits[-1] = reach[-1]
    solved, decrement, iteration = np.zeros((0, 0)), 0.0, 0
    while True:
        grid = without_walk(values, walk_rad) if free_walk else values
        basis, weighted, gram = delay_basis(paths, subcarrier_weights)
        projections = project(grid, weighted)
        shapes = time_shapes(paths, coded, phases_rad, conjugate_weights, elements_rad, bend_scale)

        columns, bases, slots = gain_columns(paths, shapes, band_ratio)
        matrix, gains = normal_equations(
            columns, bases, slots, gram, weights, projections, 2 * count
        )
        solvable = solve_in_place(matrix, gains.reshape(1, -1))
        model = np.zeros_like(projections)
        add_columns(model, columns, bases, slots, gains)

        rest = unexplained(projections, gram, model)
        columns, bases, slots = slope_columns(shapes, gains, coded, bend_scale > 0, free_walk)
        information, gradient = normal_equations(columns, bases, slots, gram, weights, rest, size)
        if step_variance > 0:
            solved, decrement = eliminate_phases(
                information, gradient, columns, bases, slots, gram,
                weights, model, rest, phases_rad, step_variance,
            )  # fmt: skip
        step, shortened = _step(information, gradient, limits)

        progress = decrement
        for slot in range(size):
            progress += step[slot] * gradient[slot]
        for p in range(count):
            for slot in range(PATH_SIZE):
                paths[p, slot] += step[SLOTS * p + slot]
        walk_rad += step[-1]
        if step_variance > 0:
            _turn_phases(phases_rad, model, solved, step)
        add_columns(model, columns, bases, slots, step)

        # A step worth `progress` in chi-square leaves about progress^2 / energy to gain, and the
        # model just updated to first order is off by as little. That saves a last pass.
        energies, weakest = _energies(model, gram, weights)
        settled = progress * max(progress, 10.0) < 0.02 * weakest or progress < 1e-3
        converged, iteration = solvable and settled and not shortened, iteration + 1
        if converged or not solvable or iteration == _MAX_ITERATIONS:
            break

    rest = unexplained(projections, gram, model)
    residual = subtract_model(grid, basis, model)
    signatures, leftovers = (
        np.empty((count, len(weights)), np.complex128),
        np.empty((count, len(weights))),
    )
    for p in range(count):
        for g in range(len(weights)):
            signatures[p, g], left = model[2 * p, g], rest[2 * p, g]
            leftovers[p, g] = weights[g] * (left.real**2 + left.imag**2) / gram[0, 0].real
    cost = _cost(residual, weights, subcarrier_weights)
    return (
        walk_rad,
        converged,
        _inverse(information),
        signatures,
        energies,
        leftovers,
        residual,
        cost,
    )


@kernel
def _step(information: Reals, gradient: Reals, limits: Reals) -> tuple[Reals, bool]:
    """The Gauss-Newton step, and whether it had to be cut back to `limits`."""
    matrix, step = information.copy(), gradient.copy()
    for slot in range(len(step)):
        # Damping that only a parameter which the grid barely shows will feel.
        matrix[slot, slot] += 1 / limits[slot] ** 2 if matrix[slot, slot] > 0 else 1.0
    if not solve_in_place(matrix, step.reshape(1, -1)):
        return np.zeros(len(step)), True
    excess = 1.0
    for slot in range(len(step)):
        excess = max(excess, abs(step[slot]) / limits[slot])
    for slot in range(len(step)):
        step[slot] /= excess
    return step, excess > 1


@kernel
def _turn_phases(phases_rad: Reals, model: Complexes, solved: Reals, step: Reals) -> None:
    for g in range(len(phases_rad)):
        turn = solved[-1, g]
        for slot in range(len(step)):
            turn -= step[slot] * solved[slot, g]
        phases_rad[g] += turn
        for t in range(len(model)):
            model[t, g] *= complex(1.0, turn)


@kernel
def _energies(model: Complexes, gram: Complexes, weights: Reals) -> tuple[Reals, float]:
    energies, weakest = np.zeros(len(model) // 2), np.inf
    for p in range(len(energies)):
        for g in range(len(weights)):
            signature = model[2 * p, g]
            energies[p] += gram[0, 0].real * weights[g] * (signature.real**2 + signature.imag**2)
        weakest = min(weakest, energies[p])
    return energies, weakest


@kernel
def _cost(residual: Complexes, weights: Reals, subcarrier_weights: Reals) -> float:
    paired = np.empty(2 * len(subcarrier_weights), np.float32)
    for n in range(len(paired)):
        paired[n] = subcarrier_weights[n // 2]
    cost = 0.0
    for g in range(len(residual)):
        row, total = residual[g].view(np.float32), np.float32(0)
        for n in range(len(row)):
            total += paired[n] * row[n] * row[n]
        cost += weights[g] * total
    return cost


@kernel
def _inverse(information: Reals) -> Reals:
    """The covariance, with zeros for the parameters that are not free."""
    covariance = np.zeros_like(information)
    for slot in range(len(information)):
        if information[slot, slot] != 0:
            covariance[slot, slot] = 1.0
        else:
            information[slot, slot] = 1.0
    if not solve_in_place(information, covariance):
        covariance.fill(np.nan)
    return covariance
