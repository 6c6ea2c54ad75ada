"""The errors that a place's multipath gives the measured values, predicted from its rays."""

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz

from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import DIRECT_RANGE, DIRECT_RATE, measurement_size, panel_entries
from sdr_jpve.simulation.link import DIRECT, PANEL, Link
from sdr_jpve.simulation.multipath import TrueEchoes
from sdr_jpve.simulation.scene import Scene
from sdr_jpve.studies.feasibility import DETECTABLE_DB

_WEAKEST_ECHO = 0.01  # amplitude over its line of sight's; the many below add little but time
_GAIN = 2  # a fit's first parameters are the two parts of the path's gain
_ROUNDING = 1e-12


class _Echoes(NamedTuple):
    """P echoes of one path: how much later and faster than it, and (G, P) across the symbols."""

    later_m: Reals
    faster_mps: Reals
    in_time: Complexes


class MultipathErrors:
    """The walls' echoes and the elements' errors, to first order, with nothing fitted.

    The receiver weighs a grid by the covariance C of its noise and dense multipath. Its fit of a
    path with Jacobian J then takes an echo e for a change of that path's parameters by

        (Re J^H C^-1 J)^-1 Re J^H C^-1 e

    No one knows a room to a fraction of a wavelength, so each echo's phase counts as random.
    The few echoes that the receiver resolves do no harm. People are left out.
    """

    def __init__(self, config: Config, scene: Scene) -> None:
        self._panels, self._layout = Panel.every(config), config.layout
        self._most_resolved = config.estimator.max_echoes
        self._codes = [panel.weights() for panel in self._panels]
        empty = scene.updated(people=0, carried=False, tape_m=0, tape_deg=0, frames=1)
        self._link = Link(config, empty, plane_waves=not self._panels[0].spherical)
        self._by_range = -2j * np.pi * self._layout.pilot_frequencies_hz / SPEED_OF_LIGHT_MPS
        self._by_rate = 2j * np.pi * self._link.column_times_s / self._layout.wavelength_m

    def root(self, scene: Scene, times_s: Reals, energies: Reals) -> Reals:
        """(N, V, R) the errors of V values in N snapshots, as factors of R independent ones.

        They come on top of the bound. The terminal starts and moves as in `scene`, and `energies`
        are each path's in a grid, over the noise. An error lasts from one snapshot to the next as
        far as its echoes keep their phases. Different values' errors count as independent.
        """
        link = copy.copy(self._link)
        link.scene = scene
        count, size = len(times_s), measurement_size(len(self._panels))
        root = np.zeros((count, size, size, count))
        for path, traced in enumerate(link.echoes(0.0)):
            if not energies[path]:
                continue
            echoes, in_time = self._echoes(link, path, traced), self._in_time(link, path)
            shifts, noise_variances = self._fit(in_time, echoes, energies[path])
            cycles = np.outer(times_s, echoes.faster_mps) / self._layout.wavelength_m
            phases = np.exp(2j * np.pi * cycles)
            entries = (DIRECT_RANGE, DIRECT_RATE) if path == DIRECT else panel_entries(path - PANEL)
            for entry, own, noise in zip(entries, shifts, noise_variances, strict=True):
                variances, shapes = np.linalg.eigh((phases * abs(own) ** 2 @ phases.conj().T).real)
                root[:, entry, entry] = shapes * np.sqrt((variances / 2 + noise).clip(0))
        return root.reshape(count, size, -1)

    def _echoes(self, link: Link, path: int, traced: TrueEchoes) -> _Echoes:
        kept = abs(traced.gains) > _WEAKEST_ECHO
        later_m = traced.lengths_m(link.scene.position_at(0.0))[kept] - link.paths(0.0)[0][path]
        faster_mps = link.closing_speeds_mps(0.0, traced.sources_m)
        faster_mps -= link.closing_speeds_mps(0.0)[path]
        hops = traced.hops[kept]
        in_time = np.exp(np.outer(self._by_rate, faster_mps))[:, hops] * traced.gains[kept]
        if not traced.couplings:
            return _Echoes(later_m, faster_mps[hops], in_time)
        panel = link.panels[path - PANEL]
        weights = panel.pilot_weights(0.0).astype(np.complex64)
        in_time *= weights @ traced.couplings.phasors[:, kept]
        # An element's error of gain is an echo from that element alone, with no delay or Doppler.
        errors = (
            panel.keys.element_error
            * weights[:, : weights.shape[1] * bool(panel.keys.element_error)]
        )
        level = np.zeros(errors.shape[1])
        return _Echoes(
            np.append(later_m, level),
            np.append(faster_mps[hops], level),
            np.hstack([in_time, errors]),
        )

    def _in_time(self, link: Link, path: int) -> Complexes:
        """(1, G) ones, or (4, G) a panel's code and its derivatives by direction and curvature."""
        if path == DIRECT:
            return np.ones((1, len(self._by_rate)), complex)
        panel, point_m = self._panels[path - PANEL], link.scene.position_at(0.0)
        x, y, _ = panel.site.direction(point_m)
        curvature_per_m = 1 / float(np.linalg.norm(point_m - panel.site.panel_m))
        return np.asarray(panel.steering(x, y, curvature_per_m) @ self._codes[path - PANEL].T)

    def _fit(
        self, path_in_time: Complexes, echoes: _Echoes, energy: float
    ) -> tuple[Complexes, Reals]:
        """(V, P) shifts, and (V,) the variance that noise has beyond its bound with these weights.

        At phase t, echo p moves the path's values by Re(shifts[:, p] exp(j t)). Each column of J,
        and each echo, is a vector across the band times one across the symbols.
        """
        code = path_in_time[0]
        in_time = np.vstack([code, code, code, code * self._by_rate, path_in_time[1:]])
        in_band = np.ones((len(in_time), len(self._by_range)), complex)
        in_band[1], in_band[_GAIN] = 1j, self._by_range
        noise = in_band.shape[1] * np.vdot(code, code).real / energy
        among_symbols, matched = in_time.conj() @ in_time.T, in_time.conj() @ echoes.in_time
        delayed = np.exp(np.outer(self._by_range, echoes.later_m))
        matched[:, self._resolved(delayed.mean(0) * matched[0], echoes, code, noise)] = 0
        # Each column is weighed across the band by the echoes that resemble it across the symbols.
        powers = abs(matched) ** 2 / (noise * among_symbols.diagonal().real.clip(1e-300))[:, None]
        weighed = np.array(
            [self._weighed(*own, echoes.later_m) for own in zip(in_band, powers, strict=True)]
        )
        gram, plain, squared = (
            (a.conj() @ b.T * among_symbols).real
            for a, b in ((weighed, in_band), (in_band, in_band), (weighed, weighed))
        )
        inverse = _inverse(gram)
        matched *= weighed.conj() @ delayed
        excess = (inverse @ squared @ inverse.T - _inverse(plain)).diagonal() * noise / 2
        return inverse[_GAIN:] @ matched, excess[_GAIN:]

    def _resolved(
        self, overlaps: Complexes, echoes: _Echoes, code: Complexes, noise: float
    ) -> Integers:
        """The echoes that the receiver fits as rays: the strongest of those that stand out of the
        noise and the other echoes, and lie outside the path's half-power beam.

        `overlaps` (P,) are their inner products with the path, for each subcarrier.
        """
        energies = np.sum(abs(echoes.in_time) ** 2, axis=0)
        floor = noise / len(self._by_range) + (energies.sum() - energies) / len(code)
        clear = energies > 10 ** (DETECTABLE_DB / 10) * floor
        (apart,) = np.nonzero(
            clear & (abs(overlaps) ** 2 < energies * np.vdot(code, code).real / 2)
        )
        return apart[np.argsort(-energies[apart])[: self._most_resolved]]

    def _weighed(self, in_band: Complexes, powers: Reals, later_m: Reals) -> Complexes:
        """C^-1 times a vector, for unit noise and echoes with an exponential delay profile."""
        if not (total := powers.sum()):
            return in_band
        mean_m = powers @ later_m / total
        correlations = total / (1 - (self._by_range - self._by_range[0]) * mean_m)
        correlations[0] += 1
        return np.asarray(solve_toeplitz(correlations, in_band))


def median_error(covariance: Reals) -> float:
    """The median length of a Gaussian error; NaN if it cannot be observed.

    Its square is taken as a chi-square of the same mean and variance, whose median is Wilson and
    Hilferty's. That is within 5% for any shape of ellipsoid.
    """
    mean = covariance.trace()
    degrees = mean**2 / np.sum(covariance**2)
    return float(np.sqrt(mean * (1 - 2 / (9 * degrees)) ** 3))


def _inverse(gram: Reals) -> Reals:
    """On the parameters that it determines: a sweep has no rate, and a plane wave no curvature."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    scales = np.outer(norms, norms)
    return np.asarray(np.linalg.pinv(gram / scales, _ROUNDING) / scales)
