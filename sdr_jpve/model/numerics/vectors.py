"""Kernels on rows of complex64 that sync and estimation both use.

Complex rows are read as interleaved floats wherever that lets a loop vectorise.
"""

import math

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.numerics.jit import brief_kernel, kernel

# Fading among a few paths stays under this multiple of the typical power; an interferer does not.
_INTERFERENCE_RATIO = 6.0


@brief_kernel
def unit_phasor(angle_rad: float) -> complex:
    """exp(j angle) to 1e-12, in plain arithmetic, so that a loop over it can be vectorised."""
    x = (angle_rad - math.tau * np.rint(angle_rad * (1 / math.tau))) / 4
    xx, cosine, sine = x * x, 1.0, 1.0
    for n in range(12, 0, -2):
        cosine = 1 - cosine * xx * (1 / (n * (n - 1)))
        sine = 1 - sine * xx * (1 / (n * (n + 1)))
    quarter = complex(cosine, sine * x)
    half = quarter * quarter
    return half * half


@kernel
def fill_phasors(out: Complexes, phase_rad: float, step_rad: float) -> None:
    """out[n] = exp(j (phase + n step)), by doubling the filled part, which rounds little."""
    shift = complex(math.cos(step_rad), math.sin(step_rad))
    out[0] = complex(math.cos(phase_rad), math.sin(phase_rad))
    filled, size = np.uint64(1), np.uint64(len(out))  # unsigned: no check for negative indexes
    while filled < size:
        factor = out.dtype.type(shift)
        for n in range(min(filled, size - filled)):
            out[filled + n] = out[n] * factor
        filled, shift = filled + filled, shift * shift


@kernel
def interference_weights(rows: Complexes) -> Reals:
    """(K,) 1 for each column of `rows` (R, K), or less where an interferer swells its power."""
    flat = rows.view(np.float32)
    squares = np.zeros(flat.shape[1], np.float32)
    for r in range(len(flat)):
        row = flat[r]
        for n in range(len(row)):
            squares[n] += row[n] * row[n]
    powers = np.empty(rows.shape[1])
    for k in range(len(powers)):
        powers[k] = squares[2 * k] + squares[2 * k + 1]
    typical = np.inf
    for _ in range(4):
        total = 0.0
        for power in powers:
            total += min(power, 2 * typical)
        typical = total / len(powers)
    weights = np.ones(len(powers))
    for k in range(len(powers)):
        if powers[k] > _INTERFERENCE_RATIO * typical:
            weights[k] = typical / powers[k]
    return weights
