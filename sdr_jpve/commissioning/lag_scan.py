"""The lag that explains one frame, searched jointly with direction and Doppler.

With r the panel's response to each row of the schedule, a window that holds a switch has the gain

    gain exp(j g doppler) (r_after + (r_before - r_after) share_before)

A *path* is the two direction cosines, the curvature, and the Doppler in rad a symbol. Lags are in
samples.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_jpve.commissioning.signature import Signature
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import PilotGrid

_REACH = 0.75  # of the pilots, either way
_RIVAL_SHARE = 0.5  # of the best coarse score, for a lag to be refined
_MAX_CELLS = 1 << 14  # lags refined, times symbols
# Directions times Dopplers times symbols. A very large panel is searched at lower speeds only.
_MAX_SEARCH_CELLS = 1 << 27
_CHUNK = 128  # directions correlated at a time
_NEWTON_STEPS = 3
# In units of the noise: the energy that shows a path, and that which rules a lag out.
_PRESENT, _DECISIVE = 30.0, 10.0
_MODEL_ERROR = 1e-4  # of the path's power
# How far a turned panel is expected to move the direction cosines of a surveyed point.
_SURVEY_SPREAD = 0.05


class Sighting(NamedTuple):
    """One frame's best lag, and the least and greatest that serve as well."""

    best: float
    low: float
    high: float


class LagScan:
    """Scans received grids of one set-up."""

    def __init__(self, config: Config) -> None:
        self._layout = layout = config.layout
        self._panel = panel = Panel(config)
        self._waveform, self._estimator = Waveform(config), ChannelEstimator(config)
        self._configured = config.ris.calibrated_lag_s * layout.sample_rate_hz
        self._random = config.ris.codebook_name == "random"
        self._symbols = layout.pilot_times_s / layout.pilot_period_s
        self.resolution = layout.fft_size / (layout.num_subcarriers * layout.pilot_stride)

        corner_m = math.hypot(*panel.site.elements_m[0])
        apertures_m = np.multiply(config.ris.elements, config.ris.spacing_m)
        self._steps = np.array(
            [
                *layout.wavelength_m / (2 * apertures_m),
                layout.wavelength_m / corner_m**2,
                math.pi / layout.num_pilots,
            ]
        )
        self._table = self._directions(config, nearest_m=3 * corner_m)
        states = panel.states.T.astype(np.complex64)
        self._chunks = [
            np.array([panel.steering(*entry)[0] for entry in chunk], np.complex64) @ states
            for chunk in np.split(self._table, range(_CHUNK, len(self._table), _CHUNK))
        ]
        turns = min(2 * config.estimator.max_speed_mps / layout.rate_wrap_mps, 0.5)
        affordable = max(_MAX_SEARCH_CELLS // (2 * len(self._table) * layout.num_pilots), 2)
        reach = min(math.ceil(math.tau * turns / self._steps[3]), affordable)
        self._dopplers = np.arange(-reach, reach + 1) * self._steps[3]

    def sight(self, grid: PilotGrid, point_m: Reals | None = None) -> Sighting | None:
        """The lag in a grid from `point_m`, if that is known. None if the panel is not seen."""
        layout = self._layout
        self._estimator.reset()
        direct_mps = self._estimator.measure(grid).rates_mps[0] - grid.rate_offset_mps
        direct_turn_rad = math.tau * np.nan_to_num(direct_mps) / layout.rate_wrap_mps
        signature = Signature(grid, self._waveform, direct_turn_rad)
        if not signature.gains.any():
            return None
        lags, paths = self._candidates(signature)
        period = layout.pilot_samples
        paths = self._refine(signature, lags, paths)
        for span in layout.fft_size * np.array([0.6, 0.1, 0.0]):
            trials = lags[:, None] + np.unique(np.linspace(-span, span, 13))
            costs = self._costs(signature, trials, paths)[0]
            lags, leader = trials[np.arange(len(lags)), costs.argmin(1)], costs.min(1).argmin()
            # Leakage places the switch within a symbol, so all candidates try the leader's place.
            trials, profile = self._profile(signature, lags[leader], paths[leader])
            place = trials[profile.argmin()]
            moved = place + period * np.round((lags - place) / period)
            better = self._costs(signature, moved[:, None], paths)[0][:, 0] <= costs.min(1)
            lags = np.where(better, moved, lags)
            paths = self._refine(signature, lags, paths)
        costs, leftovers = (c[:, 0] for c in self._costs(signature, lags[:, None], paths))

        energy = float(np.vdot(signature.gains, signature.gains).real)
        noise = max(leftovers.min(), _MODEL_ERROR * energy) / layout.num_pilots
        # With scanning beams a lag of whole symbols looks much like another direction.
        costs = costs / noise + _DECISIVE * (abs(lags - self._configured) > period / 2)
        if point_m is not None:
            misses = paths[:, :2] - self._panel.site.direction(point_m)[:2]
            costs += ((misses / _SURVEY_SPREAD) ** 2).sum(1) / 2
        best = int(costs.argmin())
        if energy - leftovers[best] < _PRESENT * noise:
            return None

        trials, costs = self._profile(signature, lags[best], paths[best])
        lag = trials[costs.argmin()]
        # However strong the signal, the pilots' band does not place a switch more finely than this.
        unresolved = costs[abs(trials - lag) <= self.resolution].max()
        fitting = trials[costs <= max(costs.min() + _DECISIVE * noise, unresolved)]
        return Sighting(lag, fitting.min(), fitting.max())

    def _directions(self, config: Config, nearest_m: float) -> Reals:
        """(D, 3) cosines and curvatures: over what `focus` serves, or over all that is visible."""
        ris, site, steps = config.ris, self._panel.site, self._steps[:2]
        centres, reaches = np.zeros(2), np.minimum(1.0, ris.elements * steps)  # a grating repeats
        if ris.codebook == "focus" and ris.focus_m and ris.focus_radius_m:
            centres = site.direction(np.array(ris.focus_m))[:2]
            spread = ris.focus_radius_m / math.dist(ris.focus_m, ris.position_m)
            reaches = np.minimum(reaches, spread + steps / 2)
            steps = np.minimum(steps, reaches / 6)  # close beams differ little
        x, y = (
            centre + step * np.arange(-count, count + 1)
            for centre, step, count in zip(centres, steps, np.ceil(reaches / steps), strict=True)
        )
        curvatures = np.arange(0, 1 / nearest_m, self._steps[2])[
            : 4 if self._panel.spherical else 1
        ]
        table = np.stack(np.meshgrid(x, y, curvatures), -1).reshape(-1, 3)
        return np.asarray(table[np.hypot(*table.T[:2]) < 1 + steps.max()])

    def _candidates(self, signature: Signature) -> tuple[Reals, Reals]:
        """Lags (C,) on a lattice that match well, each with its best path (C, 4) in the table."""
        layout, reach = self._layout, int(_REACH * self._layout.num_pilots)
        period, first_start = layout.pilot_samples, self._starts(signature, np.zeros(1))[0, 0]
        # The lattice includes the lag that halves the windows, and the one furthest from that.
        halving = first_start + layout.fft_size / 2 - layout.pilot_starts[0]
        phases = 2 * min(layout.pilot_stride, 16)
        lags, paths, scores = [], [], []
        for lag in halving - period * np.arange(phases) / phases:
            starts = first_start - lag + period * np.arange(-reach, layout.num_pilots + reach)
            best_paths, best_scores = self._correlate(signature, starts)
            lags.append(lag + period * (reach - np.arange(2 * reach + 1)))
            paths.append(best_paths)
            scores.append(best_scores)
        score = np.concatenate(scores)
        kept = np.argsort(-score)[: max(_MAX_CELLS // layout.num_pilots, 8)]
        kept = kept[score[kept] >= _RIVAL_SHARE * score.max()]
        return np.concatenate(lags)[kept], np.concatenate(paths)[kept]

    def _correlate(self, signature: Signature, starts: Reals) -> tuple[Reals, Reals]:
        """The best path (L, 4) and its energy (L,), for each run of G among some windows."""
        count, size = len(signature.gains), fft.next_fast_len(len(starts))
        shifts = np.arange(len(starts) - count + 1)
        before, after, fractions = self._switches(starts)
        # A code's steady part is missing from the gains, and a random code has none to speak of.
        series = np.vstack([signature.gains, signature.steady.T])[: 1 if self._random else None]
        undone = series[:, None] * np.exp(-1j * self._dopplers[:, None, None, None] * self._symbols)
        spectra = fft.fft(undone.astype(np.complex64), size).conj()
        paths, best = np.zeros((len(shifts), 4)), np.zeros(len(shifts))
        for index, rows in enumerate(self._chunks):
            means = rows[:, after] + (rows[:, before] - rows[:, after]) * fractions
            totals = np.pad(np.cumsum(abs(means) ** 2, axis=1), ((0, 0), (1, 0)))
            norms = totals[:, count:] - totals[:, :-count] + 1e-4 * totals[:, -1:] + 1e-30
            transformed = fft.fft(means.astype(np.complex64), size)
            for doppler, spectrum in zip(self._dopplers, spectra, strict=True):
                matches = abs(fft.ifft(transformed * spectrum)[..., : len(shifts)]) ** 2
                scores = matches[0] / (norms - matches[1:].sum(0))
                winners = scores.argmax(0)
                better = scores[winners, shifts] > best
                best[better] = scores[winners, shifts][better]
                paths[better, :3] = self._table[index * _CHUNK + winners[better]]
                paths[better, 3] = doppler
        return paths, best

    def _refine(self, signature: Signature, lags: Reals, paths: Reals) -> Reals:
        """Gauss-Newton steps on each candidate's path (C, 4), at its own lag (C,)."""
        for _ in range(_NEWTON_STEPS):
            means = self._windows(signature, lags[:, None], paths, self._responses(paths))[0]
            columns = np.concatenate([means, 1j * self._symbols * means[:, :1]], axis=1)
            model, slopes = np.split(signature.without_steady(columns), [1], axis=1)
            slopes = _gain(model, signature.gains) * (slopes - _gain(model, slopes) * model)
            slopes *= self._steps[:, None]
            normal = (slopes.conj() @ slopes.transpose(0, 2, 1)).real
            gradient = (slopes.conj() @ signature.gains).real
            steps = np.linalg.pinv(normal, 1e-6, hermitian=True) @ gradient[..., None]
            paths = paths + steps[..., 0].clip(-0.7, 0.7) * self._steps
        return paths

    def _profile(self, signature: Signature, lag: float, path: Reals) -> tuple[Reals, Reals]:
        """Lags within a symbol of one, more finely spaced near it, and the cost of each."""
        spans = 4 * self.resolution, self._layout.fft_size / 4, self._layout.pilot_samples
        trials = lag + np.outer(spans, np.linspace(-1, 1, 129)).ravel()
        return trials, self._costs(signature, trials[None], path[None])[0][0]

    def _costs(self, signature: Signature, lags: Reals, paths: Reals) -> tuple[Reals, Reals]:
        """(C, L) energy left at each candidate's lags: with the leakage, and in the gains alone."""
        responses = self._responses(paths)[:, :1]
        means, steps, fractions = self._windows(signature, lags, paths, responses)
        model = signature.without_steady(means)
        gain = _gain(model, signature.gains)
        leftovers = (abs(signature.gains - gain * model) ** 2).sum(-1)
        return leftovers - signature.step_evidence(gain * steps, fractions), leftovers

    def _windows(
        self, signature: Signature, lags: Reals, paths: Reals, responses: Complexes
    ) -> tuple[Complexes, Complexes, Reals]:
        """Each window's mean response, the step inside it, and where that falls: (C, ., G)."""
        before, after, fractions = self._switches(self._starts(signature, lags))
        tones = np.exp(1j * paths[:, 3, None, None] * self._symbols)
        first, last = (np.take_along_axis(responses, rows, 2) * tones for rows in (before, after))
        return last + (first - last) * signature.share_before(fractions), first - last, fractions

    def _starts(self, signature: Signature, lags: Reals) -> Reals:
        """(..., G) where in the schedule each window opens."""
        unlagged = self._panel.window_starts(signature.delay_samples) - 0.5 + self._configured
        return np.asarray(unlagged - lags[..., None])

    def _switches(self, starts: Reals) -> tuple[Integers, Integers, Reals]:
        """The rows in force as windows open and close, and the fraction before the last switch."""
        schedule, size = self._panel.schedule, self._layout.fft_size
        before, after = schedule.rows_at(starts), schedule.rows_at(starts + size)
        return before, after, (before != after) * (schedule.switch_samples[after] - starts) / size

    def _responses(self, paths: Reals) -> Complexes:
        """(C, 4, S) the response to each row, and its derivatives by direction and curvature."""
        phasors = np.concatenate([self._panel.steering(*path[:3]) for path in paths])
        return np.asarray(phasors @ self._panel.states.T).reshape(len(paths), 4, -1)


def _gain(model: Complexes, series: Complexes) -> Complexes:
    """(..., 1) the multiple of `model` that is nearest to `series`, along the last axis."""
    norms = (abs(model) ** 2).sum(-1, keepdims=True) + 1e-30
    return np.asarray((model.conj() * series).sum(-1, keepdims=True) / norms)
