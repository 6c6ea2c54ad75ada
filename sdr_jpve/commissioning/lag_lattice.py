"""The coarse search for a lag: every shift of the schedule, against every direction and Doppler."""

import math

import numpy as np
from scipy import fft

from sdr_jpve.commissioning.changes import STEADY_TERMS
from sdr_jpve.commissioning.signature import Signature
from sdr_jpve.model.config import Config, RisConfig
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.physics.ray import COSINE_X, DELAY, DOPPLER, SHAPE_SIZE, tones

_REACH = 0.75  # the share of the pilots' duration that is searched in each direction
_RIVAL_SHARE = 0.5  # of the best score, for a lag to be a candidate
_MAX_CANDIDATE_VALUES = 1 << 14  # candidates times symbols
# The limit on directions x Doppler shifts x symbols. To stay within it, a very large panel is
# searched at lower speeds only.
_MAX_SEARCH_VALUES = 1 << 27
_CHUNK = 128  # directions correlated at a time
_MOST_CURVATURES = 4


class LagLattice:
    """Proposes lags, in samples, for one panel."""

    def __init__(self, config: Config, ris: RisConfig, panel: Panel) -> None:
        self._panel, layout = panel, panel.layout
        # The constant part of the panel's code was projected out of the gains with the direct path.
        # A random code has almost none.
        self._steady_terms = 0 if ris.codebook_name == "random" else STEADY_TERMS
        self._table = _directions(ris, panel)
        states = panel.states.T.astype(np.complex64)
        self._chunks = [
            np.array([panel.steering(*entry)[0] for entry in chunk], np.complex64) @ states
            for chunk in np.split(self._table, range(_CHUNK, len(self._table), _CHUNK))
        ]
        turns = min(2 * config.estimator.max_speed_mps / layout.rate_wrap_mps, 0.5)
        affordable = max(_MAX_SEARCH_VALUES // (2 * len(self._table) * layout.num_pilots), 2)
        reach = min(math.ceil(2 * turns * layout.num_pilots), affordable)
        self._dopplers_rad = np.arange(-reach, reach + 1) * math.pi / layout.num_pilots

    def candidates(self, signature: Signature, first_start: float) -> tuple[Reals, Reals]:
        """Lags (C,) that match well, each with the shape (C, 5) of its best ray.

        Without a lag, the first window opens at `first_start` in the schedule.
        """
        layout = self._panel.layout
        period = layout.pilot_samples
        reach = int(_REACH * layout.num_pilots)
        # The lattice includes the lag that puts each switch in the middle of an FFT window, and the
        # lag half a symbol from that.
        halving = first_start + layout.fft_size / 2 - layout.pilot_starts[0]
        phases = 2 * min(layout.pilot_stride, 16)
        lags, shapes, scores = [], [], []
        for lag in halving - period * np.arange(phases) / phases:
            starts = first_start - lag + period * np.arange(-reach, layout.num_pilots + reach)
            best_shapes, best_scores = self._correlate(signature, starts)
            lags.append(lag + period * (reach - np.arange(2 * reach + 1)))
            shapes.append(best_shapes)
            scores.append(best_scores)
        score = np.concatenate(scores)
        kept = np.argsort(-score)[: max(_MAX_CANDIDATE_VALUES // layout.num_pilots, 8)]
        kept = kept[score[kept] >= _RIVAL_SHARE * score.max()]
        return np.concatenate(lags)[kept], np.concatenate(shapes)[kept]

    def _correlate(self, signature: Signature, starts: Reals) -> tuple[Reals, Reals]:
        """The best ray (L, 5) and its energy (L,), for each of L runs of G consecutive windows."""
        count = len(signature.gains)
        size = fft.next_fast_len(len(starts))
        shifts = np.arange(len(starts) - count + 1)
        before, after, fractions = switches(self._panel, starts)
        steady = signature.changes.known.T[: self._steady_terms]
        series = np.vstack([signature.gains, steady])
        undone = series[:, None] * tones(-self._dopplers_rad, count)[:, None, None]
        spectra = fft.fft(undone.astype(np.complex64), size).conj()
        shapes = np.zeros((len(shifts), SHAPE_SIZE))
        best = np.zeros(len(shifts))
        shapes[:, DELAY] = signature.delay_rad
        for index, rows in enumerate(self._chunks):
            means = rows[:, after] + (rows[:, before] - rows[:, after]) * fractions
            totals = np.pad(np.cumsum(abs(means) ** 2, axis=1), ((0, 0), (1, 0)))
            norms = totals[:, count:] - totals[:, :-count] + 1e-4 * totals[:, -1:] + 1e-30
            transformed = fft.fft(means.astype(np.complex64), size)
            for doppler_rad, spectrum in zip(self._dopplers_rad, spectra, strict=True):
                matches = abs(fft.ifft(transformed * spectrum)[..., : len(shifts)]) ** 2
                scores = matches[0] / (norms - matches[1:].sum(0))
                winners = scores.argmax(0)
                better = scores[winners, shifts] > best
                best[better] = scores[winners, shifts][better]
                shapes[better, COSINE_X:] = self._table[index * _CHUNK + winners[better]]
                shapes[better, DOPPLER] = doppler_rad
        return shapes, best


def switches(panel: Panel, starts: Reals) -> tuple[Integers, Integers, Reals]:
    """Return the schedule's rows at the start and at the end of each FFT window.

    The third array is the fraction of each window that comes before its last switch.
    """
    schedule, size = panel.schedule, panel.layout.fft_size
    before, after = schedule.rows_at(starts), schedule.rows_at(starts + size)
    return before, after, (before != after) * (schedule.switch_samples[after] - starts) / size


def _directions(ris: RisConfig, panel: Panel) -> Reals:
    """(D, 3) cosines and curvatures: over what `focus` serves, or over all that is visible."""
    wavelength_m = panel.layout.wavelength_m
    corner_m = math.hypot(*panel.site.elements_m[0])
    steps = wavelength_m / (2 * np.multiply(ris.elements, ris.spacing_m))
    centres = np.zeros(2)
    reaches = np.minimum(1.0, ris.elements * steps)  # a grating repeats
    if ris.codebook == "focus" and ris.focus_m and ris.focus_radius_m:
        centres = panel.site.direction(np.array(ris.focus_m))[:2]
        radius_rad = ris.focus_radius_m / math.dist(ris.focus_m, ris.position_m)
        reaches = np.minimum(reaches, radius_rad + steps / 2)
        steps = np.minimum(steps, reaches / 6)  # close beams differ little
    x, y = (
        centre + step * np.arange(-count, count + 1)
        for centre, step, count in zip(centres, steps, np.ceil(reaches / steps), strict=True)
    )
    curvatures = np.arange(0, 1 / (3 * corner_m), wavelength_m / corner_m**2)
    curvatures = curvatures[: _MOST_CURVATURES if panel.spherical else 1]
    table = np.stack(np.meshgrid(x, y, curvatures), -1).reshape(-1, 3)
    return np.asarray(table[np.hypot(*table.T[:2]) < 1 + steps.max()])
