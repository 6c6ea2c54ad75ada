"""The rank-2 signal subspace of the spatially smoothed tensor.

Smoothing turns T (G1, G2, K) into the matrix X[(g1, k), (g2, l)] = T[g1, g2, k + l], with k and l
each running over half of the subcarriers. It is never formed: a product with it is a correlation
along the subcarriers, which is a plain product of spectra.
"""

import math

import numpy as np
from scipy import fft

from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.numerics.jit import kernel

RANK = 2
TINY = 1e-30  # keeps an empty component from dividing by zero


def smoothed_factors(tensor: Complexes) -> tuple[Complexes, Complexes]:
    """U (2, G1, K1) and V (2, G2, K2) with X ~ U V^T and U orthonormal.

    One round of subspace iteration, which is exact without noise. From this start a second round
    changes neither the errors nor the threshold.
    """
    subcarriers = tensor.shape[2]
    left_length = subcarriers // 2 + 1
    right_length = subcarriers + 1 - left_length
    spectra = fft.fft(tensor, fft.next_fast_len(subcarriers))
    right = fft.ifft(_multiply(spectra, _strongest_delays(spectra), transposed=True))
    _orthonormalize(right, right_length)
    left = fft.ifft(_multiply(spectra, fft.fft(right), transposed=False))
    _orthonormalize(left, left_length)
    right = fft.ifft(_multiply(spectra, fft.fft(left), transposed=True))
    return left[:, :, :left_length].astype(complex), right[:, :, :right_length].astype(complex)


@kernel
def _strongest_delays(spectra: Complexes) -> Complexes:
    """(2, G1, N) spectra to start from, each a single bin of a single row.

    The bins are the strongest one, and the strongest once that one's signature is taken out of
    all.
    """
    num_outer, num_inner, size = spectra.shape
    start = np.zeros((RANK, num_outer, size), np.complex64)
    power = np.zeros(size, np.float32)
    for outer in range(num_outer):
        for inner in range(num_inner):
            for index in range(size):
                value = spectra[outer, inner, index]
                power[index] += value.real * value.real + value.imag * value.imag
    for component in range(RANK):
        peak = 0
        for index in range(size):
            if power[index] > power[peak]:
                peak = index
        overlap = np.zeros(size, np.complex64)
        total = greatest = 0.0
        best_row = 0
        for outer in range(num_outer):
            energy = 0.0
            for inner in range(num_inner):
                weight = spectra[outer, inner, peak].conjugate()
                energy += weight.real * weight.real + weight.imag * weight.imag
                for index in range(size):
                    overlap[index] += weight * spectra[outer, inner, index]
            total += energy
            if energy > greatest:
                greatest, best_row = energy, outer
        start[component, best_row, peak] = 1
        for index in range(size):
            power[index] -= (overlap[index].real ** 2 + overlap[index].imag ** 2) / (total + TINY)
        power[peak] = -1
    return start


@kernel
def _multiply(spectra: Complexes, vectors: Complexes, transposed: bool) -> Complexes:
    """Spectra of X conj(V), or of X^T conj(U), from those of T and of the vectors."""
    num_outer, num_inner, size = spectra.shape
    result = np.zeros((RANK, num_inner if transposed else num_outer, size), np.complex64)
    for outer in range(num_outer):
        for inner in range(num_inner):
            source, target = (outer, inner) if transposed else (inner, outer)
            for component in range(RANK):
                row, vector = spectra[outer, inner], vectors[component, source]
                total = result[component, target]
                for index in range(size):
                    total[index] += row[index] * vector[index].conjugate()
    return result


@kernel
def _orthonormalize(vectors: Complexes, length: int) -> None:
    """Gram-Schmidt in place, on (2, rows, N) cut off at `length` along the last axis."""
    rows, size = vectors.shape[1:]
    first_energy = second_energy = TINY
    overlap = 0j
    for row in range(rows):
        for index in range(length):
            first = complex(vectors[0, row, index])
            first_energy += first.real * first.real + first.imag * first.imag
            overlap += first.conjugate() * vectors[1, row, index]
    overlap /= first_energy
    for row in range(rows):
        for index in range(length):
            second = vectors[1, row, index] - overlap * vectors[0, row, index]
            second_energy += second.real * second.real + second.imag * second.imag
            vectors[1, row, index] = second
    for component in range(RANK):
        scale = np.float32(1 / math.sqrt(second_energy if component else first_energy))
        for row in range(rows):
            for index in range(length):
                vectors[component, row, index] *= scale
            for index in range(length, size):
                vectors[component, row, index] = 0
