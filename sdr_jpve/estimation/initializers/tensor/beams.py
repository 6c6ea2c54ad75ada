"""Direction and Doppler of the panel's path, from its factors in modes 2 and 3.

Along one axis, beam g turns a wave whose phase advances by w from element to element into

    u[g] = gain exp(j g turn) sum over m of exp(j m (w - steps[g]))

with m counted from the panel's centre. `turn` is the Doppler phase from one beam to the next.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from sdr_jpve.estimation.initializers.tensor.cpd import dot
from sdr_jpve.estimation.initializers.tensor.tones import best_match, strongest_tone
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import kernel

DOPPLER_POINTS_PER_BEAM = 8
# Between sparse beams, the normalised match has peaks much narrower than a beam.
DIRECTION_POINTS_PER_BEAMWIDTH = 12


class Beams(NamedTuple):
    """The G beams along one axis of M elements, and the values of w to scan."""

    shifts: Complexes  # (G,) exp(j steps)
    weights: Complexes  # (G, M) exp(-j m steps)
    lags: Complexes  # (M,) as `tones` defines them
    edges: Complexes  # (2, G) orthonormal: what a shift by one element adds and drops
    first_rad: float
    step_rad: float
    points: int

    @classmethod
    def from_steps(cls, steps_rad: Reals, elements: int, visible_rad: Reals) -> "Beams":
        """`visible_rad` is the least and the greatest w that a direction can give."""
        weights = np.exp(-1j * np.outer(steps_rad, np.arange(elements) - (elements - 1) / 2))
        gram = weights.conj().T @ weights
        lags = np.array([np.trace(gram, lag) for lag in range(elements)]).conj()
        shifts = np.exp(1j * steps_rad)
        edges = np.linalg.qr(np.column_stack([shifts * weights[:, 0], weights[:, -1]]))[0]
        # Elements over half a wavelength apart give grating lobes: keep those nearest the beams.
        low_rad, high_rad = visible_rad
        span_rad = min(high_rad - low_rad, 2 * np.pi)
        first_rad = min(max(steps_rad.mean() - span_rad / 2, low_rad), high_rad - span_rad)
        points = math.ceil(DIRECTION_POINTS_PER_BEAMWIDTH * elements * span_rad / (2 * np.pi)) + 1
        scan = float(first_rad), float(span_rad / (points - 1)), points
        return cls(shifts, weights, lags, np.ascontiguousarray(edges.T), *scan)


@kernel
def fit_panel_path(
    outer: Complexes, inner: Complexes, along_x: Beams, along_y: Beams
) -> tuple[float, float, float, float]:
    """Doppler per symbol, w along x, w along y, and the energy that they explain."""
    turn_rad = search_doppler(outer, along_x)
    x_rad = beam_direction(outer, turn_rad, along_x)[0]

    # The alternating round. Mode 3's direction follows, once for each Doppler that mode 2 allows.
    weighted = _pattern(along_x, x_rad)
    for beam in range(len(outer)):
        weighted[beam] = weighted[beam].conjugate() * outer[beam]
    turn_rad = strongest_tone(weighted)[0]
    x_rad, outer_energy = beam_direction(outer, turn_rad, along_x)
    doppler_rad = y_rad = inner_energy = 0.0
    for wrap in range(len(inner)):
        candidate_rad = (turn_rad + 2 * math.pi * wrap) / len(inner)
        direction_rad, explained = beam_direction(inner, candidate_rad, along_y)
        if explained > inner_energy:
            doppler_rad, y_rad, inner_energy = candidate_rad, direction_rad, explained
    return doppler_rad, x_rad, y_rad, outer_energy * inner_energy


@kernel
def search_doppler(factor: Complexes, beams: Beams) -> float:
    """The turn at which the direction from TS-ESPRIT explains the factor best."""
    count = DOPPLER_POINTS_PER_BEAM * len(factor)
    best_rad = greatest = 0.0
    for point in range(count):
        turn_rad = 2 * math.pi * point / count
        still = _without_doppler(factor, turn_rad)
        pattern = _pattern(beams, ts_esprit(still, beams))
        explained = abs(dot(pattern, still)) ** 2 / dot(pattern, pattern).real
        if explained > greatest:
            best_rad, greatest = turn_rad, explained
    return best_rad


@kernel
def ts_esprit(still: Complexes, beams: Beams) -> float:
    """w of a factor u without Doppler. Apart from the edges, shifts * u = exp(j w) u."""
    shifted = np.empty(len(still), np.complex128)
    for beam in range(len(still)):
        shifted[beam] = beams.shifts[beam] * still[beam]
    rotation = dot(still, shifted)
    for edge in range(2):
        rotation -= dot(still, beams.edges[edge]) * dot(beams.edges[edge], shifted)
    return cmath.phase(rotation)


@kernel
def beam_direction(factor: Complexes, turn_rad: float, beams: Beams) -> tuple[float, float]:
    """The correlation estimate of w at a known Doppler, and the energy that it explains."""
    still = _without_doppler(factor, turn_rad)
    at_elements = np.zeros(beams.weights.shape[1], np.complex128)
    for beam in range(len(still)):
        for element in range(len(at_elements)):
            at_elements[element] += beams.weights[beam, element].conjugate() * still[beam]
    return best_match(at_elements, beams.lags, beams.first_rad, beams.step_rad, beams.points)


@kernel
def _without_doppler(factor: Complexes, turn_rad: float) -> Complexes:
    still = np.empty(len(factor), np.complex128)
    back, phasor = cmath.rect(1.0, -turn_rad), 1 + 0j
    for beam in range(len(factor)):
        still[beam] = factor[beam] * phasor
        phasor *= back
    return still


@kernel
def _pattern(beams: Beams, direction_rad: float) -> Complexes:
    """(G,) each beam's response to w, up to a common phase."""
    pattern = np.zeros(len(beams.weights), np.complex128)
    advance, phasor = cmath.rect(1.0, direction_rad), 1 + 0j
    for element in range(beams.weights.shape[1]):
        for beam in range(len(pattern)):
            pattern[beam] += beams.weights[beam, element] * phasor
        phasor *= advance
    return pattern
