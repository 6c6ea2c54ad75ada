import numpy as np
import pytest

from sdr_jpve.estimation.initializers.tensor.cpd import MAX_ALS_SWEEPS, decompose
from sdr_jpve.estimation.initializers.tensor.smoothing import smoothed_factors


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def compose(subcarriers, outer, inner):
    return np.einsum("rk,ri,rj->kij", subcarriers, outer, inner)


def two_paths(seed, shape, noise=0.0):
    """A (K, G1, G2) tensor of unit power, and its factors. The delays are 0.5 to 5 cells apart."""
    rng = np.random.default_rng(seed)
    delays = rng.uniform(-np.pi, np.pi) + np.array([0, rng.uniform(0.5, 5) * 2 * np.pi / shape[0]])
    subcarriers = np.exp(1j * np.outer(delays, np.arange(shape[0])))
    factors = subcarriers, gaussian(rng, 2, shape[1]), gaussian(rng, 2, shape[2])
    tensor = compose(*factors) + noise * gaussian(rng, *shape)
    return tensor / np.sqrt(np.mean(abs(tensor) ** 2)), factors


def factors_of(tensor, als):
    return decompose(tensor.reshape(len(tensor), -1), tensor.shape[1:], als)


def cosines(found, true):
    norms = np.outer(np.linalg.norm(found, axis=1), np.linalg.norm(true, axis=1))
    return abs(found.conj() @ true.T) / norms


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("shape", [(40, 4, 6), (37, 5, 3)])
def test_smoothed_factors_are_as_near_the_truth_as_the_truncated_svd(shape, noise):
    rng, errors = np.random.default_rng(0), []
    half = shape[0] // 2
    windows = np.add.outer(np.arange(half + 1), np.arange(shape[0] - half))
    for seed in range(20):
        clean = two_paths(seed, shape)[0].transpose(1, 2, 0)
        tensor = np.ascontiguousarray(clean + noise * gaussian(rng, *clean.shape), np.complex64)
        truth, matrix = (np.block([list(row) for row in t[:, :, windows]]) for t in (clean, tensor))
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
        left, right = (factor.reshape(2, -1) for factor in smoothed_factors(tensor))
        errors.append([np.std(fit - truth) for fit in (left.T @ right, u[:, :2] * s[:2] @ vh[:2])])
    ours, exact = np.mean(errors, axis=0)
    assert ours < 1.05 * exact + 1e-6


@pytest.mark.parametrize("als", [False, True])
@pytest.mark.parametrize("shape", [(200, 8, 8), (17, 3, 5), (61, 7, 3)])
def test_noiseless_factors_are_recovered(shape, als):
    for seed in range(10):
        tensor, true = two_paths(seed, shape)
        found = factors_of(tensor, als)
        assert abs(compose(*found) - tensor).max() < 1e-3
        order = cosines(found[0], true[0]).argmax(axis=0)
        for ours, theirs in zip(found, true, strict=True):
            assert cosines(ours[order], theirs).diagonal() == pytest.approx(1, abs=1e-8)


def test_als_matches_plain_least_squares():
    tensor = two_paths(1, (30, 4, 5), noise=1.0)[0]
    factors, sweeps = list(factors_of(tensor, als=False)), []
    for _ in range(MAX_ALS_SWEEPS):
        for mode in 1, 2, 0:
            others = [factor for index, factor in enumerate(factors) if index != mode]
            design = np.einsum("ra,rb->abr", *others).reshape(-1, 2)
            unfolded = np.moveaxis(tensor, mode, -1).reshape(len(design), -1)
            factors[mode] = np.linalg.lstsq(design, unfolded, rcond=None)[0]
        sweeps.append(compose(*factors))
    ours = compose(*factors_of(tensor, als=True))
    assert min(abs(ours - sweep).max() for sweep in sweeps[1:]) < 1e-5
    assert np.linalg.norm(tensor - ours) < 1.001 * np.linalg.norm(tensor - sweeps[-1])
