"""How the errors are correlated along routes, and how heavy their tails are in windows."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize, nnls

from sdr_jpve import Measurement
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.integrity import FALSE_ALARM
from sdr_jpve.localization.snapshots import solve
from sdr_jpve.model.fitted_errors import KINDS_OF_A_PANEL, TRACK_ERRORS, TrackErrors
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import DIRECT_RANGE, DIRECT_RATE, panel_entries
from tools.case import Case
from tools.fit_errors.blockage import fit_blockage
from tools.fit_errors.fading import fit_fading
from tools.fit_errors.truth import FAULT_STDS, Site, against_the_truth, taken_in

_MOVED_WAVELENGTHS = 2.0 ** np.arange(-1, 7)  # the edges of the bins of distance moved
_LENGTHS = 2.0 ** np.arange(-2, 4.5, 0.5)  # to try, in wavelengths and in distances
_FALSE_ALARMS = 0.01  # of windows among echoes


class Series(NamedTuple):
    """One quantity at one site, in F frames."""

    errors: np.ndarray  # over their reported standard deviations
    multipath: np.ndarray  # the share of each variance that is `lasting`
    moved_wavelengths: np.ndarray  # since the first frame
    distance_wavelengths: float


def fit_tracks(routes: Sequence[Site], places: Sequence[Site]) -> TrackErrors:
    """Blockages, sizes and correlations from routes, and the tails from windows that use them."""
    fitted, series = fit_fading(routes, fit_blockage(routes, TRACK_ERRORS)), defaultdict(list)
    for case, measurements in routes:
        for kind, one in _series(case, taken_in(case, measurements, fitted).levelled):
            series[kind].append(one)
    errors = np.concatenate([one.errors for own in series.values() for one in own])
    usual_share = np.mean(np.minimum(errors**2, FAULT_STDS**2))
    fitted = replace(fitted, **_fit_correlations(series), usual_share=usual_share)
    return replace(fitted, **_fit_tails(places, fitted))


def _series(case: Case, measurements: list[Measurement]) -> Iterator[tuple[str, Series]]:
    """Each panel's errors, less the direct path's so that the clock drops out."""
    assumed, missed = Assumptions.from_config(case.config), against_the_truth(case, measurements)
    points_m = case.scene.position_at(np.array([m.time_s for m in measurements]))
    steps_m = np.linalg.norm(np.diff(points_m, axis=0), axis=1)
    lengths = (
        np.r_[0, steps_m.cumsum(), assumed.distance_m(points_m.mean(0))] / assumed.wavelength_m
    )
    entries = np.eye(assumed.size)
    for panel in range(len(assumed.sites)):
        rows = entries[list(panel_entries(panel))]
        rows[:2] -= entries[[DIRECT_RANGE, DIRECT_RATE]]
        for kind, row in zip(KINDS_OF_A_PANEL, rows, strict=True):
            whole = np.array([row @ m.covariance @ row for m in measurements])
            multipath = np.array([row @ m.lasting @ row for m in measurements])
            own = missed[:, np.flatnonzero(row)] @ row[row != 0]
            known = ~np.isnan(own)
            parts = own[known] / np.sqrt(whole[known]), multipath[known] / whole[known]
            yield kind, Series(*parts, lengths[:-1][known], lengths[-1])


def _fit_correlations(series: dict[str, list[Series]]) -> dict[str, object]:
    """Shares and lengths, by least squares on the mean product of two errors in each bin.

    The estimator reports more than the mean variance, to cover the few places that are far worse.
    Any of the three parts may be the large one there, so they share that surplus equally.
    """
    binned = {
        kind: np.array([b for s in own for b in _binned(s)]).T for kind, own in series.items()
    }
    fits = []
    for fast, slow in itertools.product(_LENGTHS, repeat=2):
        cost, fitted = 0.0, defaultdict(dict, fast_wavelengths=fast, slow_distances=slow)
        for kind, (bins, products, multipath, wavelengths, distances) in binned.items():
            parts = np.array([bins == 0, np.exp(-wavelengths / fast), np.exp(-distances / slow)])
            rows = np.vstack([multipath * parts, products])
            means = np.array([rows[:, bins == n].mean(1) for n in np.unique(bins)])
            shares, misfit = nnls(means[:, :-1], means[:, -1])
            shares += max(1 - shares.sum(), 0.0) / len(shares)
            for part, share in zip(("fresh", "fast", "slow"), shares, strict=True):
                fitted[f"{part}_shares"][kind] = share
            cost += misfit**2
        fits.append((cost, fitted))
    return min(fits, key=lambda entry: entry[0])[1]


def _binned(series: Series) -> Iterator[tuple[float, ...]]:
    """Each bin's number, and its means: the product, the multipath's share of it, and the distance
    moved in both units. Bin 0 has the squares, less the noise."""
    errors, multipath = series.errors.clip(-FAULT_STDS, FAULT_STDS), series.multipath
    yield 0, np.mean(errors**2 - (1 - multipath)), multipath.mean(), 0.0, 0.0
    a, b = np.triu_indices(len(errors), 1)
    apart = series.moved_wavelengths[b] - series.moved_wavelengths[a]
    pairs = np.array([errors[a] * errors[b], np.sqrt(multipath[a] * multipath[b]), apart])
    bins = np.searchsorted(_MOVED_WAVELENGTHS, apart)
    for n in np.unique(bins[bins > 0]):
        product, share, wavelengths = pairs[:, bins == n].mean(1)
        yield n, product, share, wavelengths, wavelengths / series.distance_wavelengths


def _fit_tails(places: Sequence[Site], fitted: TrackErrors) -> dict[str, float]:
    """With Student's errors, chi-square follows an F distribution. This fits that.

    The tests' limit is its quantile, since the few worst sites would set that of the sample.
    """
    windows = []
    for case, measurements in places:
        assumed = replace(Assumptions.from_config(case.config), fitted=replace(fitted, test_tail=1))
        snapshots, size = (
            taken_in(case, measurements, fitted).levelled,
            case.config.localizer.snapshots,
        )
        windows += [
            solve(snapshots[n : n + size], assumed) for n in range(len(snapshots) + 1 - size)
        ]
    chi_squares, freedoms = np.transpose([one.solution.test for one in windows if one.solution])

    def cost(logs: np.ndarray) -> float:
        degrees, scale = np.exp(logs)
        return -stats.f.logpdf(chi_squares / freedoms, freedoms, degrees, scale=scale).sum()

    degrees, scale = np.exp(minimize(cost, [2.0, 0.0]).x)
    freedom = int(np.median(freedoms))
    limit = freedom * stats.f.isf(_FALSE_ALARMS, freedom, degrees, scale=scale)
    return {"tail_degrees": degrees, "test_tail": limit / chi_square_limit(freedom, FALSE_ALARM)}
