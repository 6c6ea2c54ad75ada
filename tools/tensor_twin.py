"""The paper's Algorithm 1 on TensorLy, numpy and scipy: the yardstick for the compiled one.

The steps, scans and stopping rules are those of `sdr_jpve.estimation.tensor`. Whatever depends on
the configuration alone is computed once, scans are vectorised, the smoothed matrix is applied
through spectra, and `least_squares` gets an analytic Jacobian.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, optimize
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from sdr_jpve.estimation.initializers.tensor.beams import (
    DIRECTION_POINTS_PER_BEAMWIDTH,
    DOPPLER_POINTS_PER_BEAM,
)
from sdr_jpve.estimation.initializers.tensor.cpd import ALS_TOLERANCE, MAX_ALS_SWEEPS
from sdr_jpve.estimation.initializers.tensor.tones import OVERSAMPLING
from sdr_jpve.model.air.codebook import beam_steps_rad
from sdr_jpve.model.config import Config
from sdr_jpve.model.physics.panel import Panel


def estimate(config: Config, values: np.ndarray) -> np.ndarray:
    """(2, 5) the refined direct path and panel path of a (K, G) grid, as in `TensorStart`."""
    twin = _twin(config)
    values = values / np.sqrt(np.mean(abs(values) ** 2))
    return twin.refine(values, twin.start(values))


def tone(length, frequency):
    """(..., length) exp(j n frequency)."""
    return np.exp(1j * np.multiply.outer(frequency, np.arange(length)))


def explained(vector, models):
    """|model^H vector|^2 / |model|^2 along the last axis."""
    return abs((models.conj() * vector).sum(-1)) ** 2 / (abs(models) ** 2).sum(-1)


def polish(vector, model, centre, step):
    """The frequency within a step of `centre` whose model explains most, and how much."""
    best = optimize.minimize_scalar(
        lambda frequency: -explained(vector, model(frequency)),
        bounds=(centre - step, centre + step),
        method="bounded",
        options={"xatol": 1e-3 * step},
    )
    return best.x, -best.fun


def strongest_tone(vector):
    size = OVERSAMPLING * len(vector)
    step = 2 * np.pi / size
    centre = step * abs(fft.fft(vector, size)).argmax()
    return polish(vector, lambda frequency: tone(len(vector), frequency), centre, step)


def vandermonde_cpd(tensor):
    """Factors (K, 2), (G1, 2) and (G2, 2) of a (K, G1, G2) tensor, with spatial smoothing."""
    size, num_outer, _ = tensor.shape
    left_length = size // 2 + 1
    right_length = size + 1 - left_length
    spectra = fft.fft(tensor, axis=0)

    def multiply(matrices, vector_spectra, length):
        return fft.ifft(matrices @ vector_spectra.conj(), axis=0)[:length]

    def orthonormal(vectors):
        return np.linalg.qr(vectors.reshape(-1, 2))[0].reshape(vectors.shape)

    start, rest = np.zeros((size, num_outer, 2), complex), spectra.reshape(size, -1)
    for component in range(2):
        peak = np.linalg.norm(rest, axis=1).argmax()
        start[peak, np.linalg.norm(spectra[peak], axis=1).argmax(), component] = 1
        rest = rest - np.outer(rest @ rest[peak].conj(), rest[peak]) / np.vdot(
            rest[peak], rest[peak]
        )
    right = orthonormal(multiply(spectra.swapaxes(1, 2), start, right_length))
    left = orthonormal(multiply(spectra, fft.fft(right, size, axis=0), left_length))
    right = multiply(spectra.swapaxes(1, 2), fft.fft(left, size, axis=0), right_length)

    shift = np.linalg.lstsq(left[:-1].reshape(-1, 2), left[1:].reshape(-1, 2), rcond=None)[0]
    generators, mixing = np.linalg.eig(shift)
    subcarriers = tone(size, np.angle(generators)).T
    outer = (subcarriers[:left_length, None].conj() * (left @ mixing)).mean(0)
    inner = (subcarriers[:right_length, None].conj() * (right @ np.linalg.inv(mixing).T)).mean(0)
    return [subcarriers, outer, inner]


class Axis:
    """The beams along one side of the panel, as functions of the terminal's direction cosine."""

    def __init__(self, steps, elements, scale, to_base):
        self.scale, self.to_base = scale, to_base
        self.shifts = np.exp(1j * steps)
        self.weights = np.exp(-1j * np.outer(steps, np.arange(elements) - (elements - 1) / 2))
        edges = np.column_stack([self.shifts * self.weights[:, 0], self.weights[:, -1]])
        self.projector = np.eye(len(steps)) - edges @ np.linalg.pinv(edges)
        points = int(np.ceil(DIRECTION_POINTS_PER_BEAMWIDTH * elements * scale / np.pi)) + 1
        self.cosines = np.linspace(-1, 1, points)
        self.table = self.pattern(self.cosines)

    def pattern(self, cosine):
        return tone(self.weights.shape[1], self.scale * (cosine + self.to_base)) @ self.weights.T

    def search_doppler(self, factor):
        turns = np.linspace(0, 2 * np.pi, DOPPLER_POINTS_PER_BEAM * len(factor), endpoint=False)
        still = factor * tone(len(factor), -turns)
        advances = np.angle(((still @ self.projector.T).conj() * self.shifts * still).sum(1))
        return turns[explained(still, self.pattern(advances / self.scale - self.to_base)).argmax()]

    def direction(self, factor, turn):
        still = factor * tone(len(factor), -turn)
        centre = self.cosines[explained(still, self.table).argmax()]
        return polish(still, self.pattern, centre, self.cosines[1] - self.cosines[0])


class Twin:
    """Both stages, for one configuration."""

    def __init__(self, config):
        self.pilot_symbols = config.waveform.pilot_symbols
        self.panel = panel = Panel(config)
        self.weights = panel.weights()
        scales = panel.wavenumber * np.array(config.ris.spacing_m)
        to_base = panel.site.direction(panel.site.base_m)
        self.x, self.y = map(Axis, beam_steps_rad(config), config.ris.elements, scales, to_base)

    def start(self, values):
        tensor = np.asarray(values, complex).reshape(-1, *self.pilot_symbols)
        first = CPTensor((np.ones(2), vandermonde_cpd(tensor)))
        cp = parafac(tensor, 2, n_iter_max=MAX_ALS_SWEEPS, init=first, tol=ALS_TOLERANCE)
        subcarriers, outers, inners = (factor.T for factor in cp.factors)
        delays, strengths = zip(*map(strongest_tone, subcarriers), strict=True)
        as_direct = list(map(self.direct_path, outers, inners))
        sizes = (abs(outers) ** 2).sum(1) * (abs(inners) ** 2).sum(1)
        paths, greatest = None, 0.0
        for direct in sorted(range(2), key=lambda r: -as_direct[r][1] / sizes[r]):
            other = 1 - direct
            energy = strengths[direct] * as_direct[direct][1]
            if energy + strengths[other] * sizes[other] > greatest:
                *found, share = self.panel_path(outers[other], inners[other])
                if energy + strengths[other] * share > greatest:
                    greatest = energy + strengths[other] * share
                    paths = [
                        [delays[direct], as_direct[direct][0], 0, 0, 0],
                        [delays[other], *found, 0],
                    ]
        return np.array(paths)

    def unwrapped(self, turn):
        """Every Doppler per symbol that mode 2 cannot tell from the others."""
        count = self.pilot_symbols[1]
        return (turn + 2 * np.pi * np.arange(count)) / count

    def direct_path(self, outer, inner):
        turn, energy = strongest_tone(outer)
        candidates = self.unwrapped(turn)
        energies = explained(inner, tone(len(inner), candidates))
        return candidates[energies.argmax()], energy * energies.max()

    def panel_path(self, outer, inner):
        x = self.x.direction(outer, self.x.search_doppler(outer))[0]
        turn = strongest_tone(self.x.pattern(x).conj() * outer)[0]
        x, x_energy = self.x.direction(outer, turn)
        candidates = self.unwrapped(turn)
        still = inner * tone(len(inner), -candidates)
        doppler = candidates[explained(still[:, None], self.y.table).max(1).argmax()]
        y, y_energy = self.y.direction(inner, doppler)
        return doppler, x, y, x_energy * y_energy

    def refine(self, values, paths):
        """Least squares over both delays and Dopplers, the direction, any curvature, and gains."""
        k, g = (np.arange(size) - (size - 1) / 2 for size in values.shape)
        free = np.array([[1, 1, 0, 0, 0], [1, 1, 1, 1, self.panel.spherical]], bool)
        paths, count = paths.copy(), free.sum()

        def factors(parameters):
            paths[free] = parameters[:count]
            signatures = self.panel.steering(*paths[1, 2:]) @ self.weights.T
            across, along = np.exp(1j * paths[:, :1] * k), np.exp(1j * paths[:, 1:2] * g)
            slopes = signatures[1:] * along[1]
            along[1] *= signatures[0]
            return across, along, slopes, parameters[count:].view(complex)

        def residual(parameters):
            across, along, _, gains = factors(parameters)
            return ((across.T * gains) @ along - values).ravel().view(float)

        def jacobian(parameters):
            across, along, slopes, gains = factors(parameters)
            pairs = []
            for a, b, gain in zip(across, along, gains, strict=True):
                pairs += [(1j * gain * k * a, b), (a, 1j * gain * g * b)]
            pairs += [(gains[1] * across[1], slope) for slope in slopes[: count - 4]]
            pairs += [(unit * a, b) for a, b in zip(across, along, strict=True) for unit in (1, 1j)]
            return np.array([np.outer(a, b).ravel() for a, b in pairs]).view(float).T

        across, along, *_ = factors(paths[free])
        gram = (across.conj() @ across.T) * (along.conj() @ along.T)
        gains = np.linalg.solve(gram, ((across.conj() @ values) * along.conj()).sum(1))
        first = np.concatenate([paths[free], gains.view(float)])
        # This tolerance stops within a small fraction of a standard deviation.
        best = optimize.least_squares(
            residual, first, jacobian, method="lm", ftol=1e-6, x_scale="jac"
        )
        paths[free] = best.x[:count]
        paths[:, :2] = np.angle(np.exp(1j * paths[:, :2]))
        return paths


_twin = lru_cache(4)(Twin)
