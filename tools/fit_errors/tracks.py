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
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.error_model import MultipathLevel
from sdr_jpve.localization.integrity import FALSE_ALARM
from sdr_jpve.localization.observations import Observations
from sdr_jpve.localization.snapshots import solve
from sdr_jpve.model.fitted_errors import KINDS_OF_A_PANEL, TRACK_ERRORS, TrackErrors
from sdr_jpve.model.numerics.statistics import chi_square_limit
from sdr_jpve.model.records import DIRECT_RANGE, DIRECT_RATE, POSITION, panel_entries
from sdr_jpve.simulation.tape import as_built
from tools.case import Case

_FAULT_STDS = 6.0  # an error beyond this is for the tests to find, and counts as only this much
_MOVED_WAVELENGTHS = 2.0 ** np.arange(-1, 7)  # the edges of the bins of distance moved
_LENGTHS = 2.0 ** np.arange(-2, 4.5, 0.5)  # to try, in wavelengths and in distances
_FALSE_ALARMS = 0.02  # of windows among echoes

Site = tuple[Case, list[Measurement]]


class Series(NamedTuple):
    """One quantity at one site, in F frames."""

    errors: np.ndarray  # over their reported standard deviations
    multipath: np.ndarray  # the share of each variance that is `lasting`
    moved_wavelengths: np.ndarray  # since the first frame
    distance_wavelengths: float


def fit_tracks(routes: Sequence[Site], places: Sequence[Site]) -> TrackErrors:
    """The correlations from routes, and then the tails from windows that use them."""
    series, phases = defaultdict(list), []
    for case, measurements in routes:
        own, missed_phases = _against_the_truth(case, _levelled(case, measurements))
        phases += missed_phases
        for kind, one in own:
            series[kind].append(one)
    fitted = replace(TRACK_ERRORS, **_fit_correlations(series), phase_share=np.mean(phases))
    return replace(fitted, **_fit_tails(places, fitted))


def _levelled(case: Case, measurements: list[Measurement]) -> list[Measurement]:
    """Those among echoes in which no path is blocked, as the localizer takes them in."""
    scene, level, kept = case.scene, MultipathLevel(), []
    blocked = set(scene.blocked_direct).union(*(panel.blocked_ris for panel in scene.ris))
    for m in measurements:
        if m.status == "ok" and m.lasting is not None and m.frame not in blocked:
            level.follow(m)
            kept.append(level.applied(m))
    return kept


def site_errors(case: Case) -> np.ndarray:
    """(T,) what the simulated site has more than the configured one."""
    built = as_built(case.config, case.scene)
    errors = np.zeros(model.site_error_count(len(case.config.panels)))
    errors[:3] = built.base_shift_m
    for panel, ris in enumerate(case.config.panels):
        keys, own = built.keys_of_panel(ris.name, panel == 0), errors[model.panel_errors(panel) :]
        own[:7] = *keys.ris_shift_m, *np.radians(keys.ris_rotation_deg), keys.ris_extra_delay_m
    return errors


def _against_the_truth(
    case: Case, measurements: list[Measurement]
) -> tuple[list[tuple[str, Series]], list[float]]:
    """Each panel's errors, less the direct path's so that the clock drops out; and the mean square
    of each one's carrier phase error, over the reported variance."""
    assumed = Assumptions.from_config(case.config)
    assumed, errors = (
        replace(assumed, fitted=replace(TRACK_ERRORS, phase_share=1.0)),
        site_errors(case),
    )
    states = np.array([case.scene.state(m.time_s) for m in measurements])
    seen = Observations.of(measurements, assumed)
    missed = seen.values - [model.observables(x, errors, assumed.geometry).values for x in states]
    steps_m = np.linalg.norm(np.diff(states[:, POSITION], axis=0), axis=1)
    lengths = np.r_[0, steps_m.cumsum(), assumed.distance_m(states.mean(0))] / assumed.wavelength_m
    series, phases, entries = [], [], np.eye(assumed.size)
    for panel in range(len(assumed.sites)):
        rows = entries[list(panel_entries(panel))]
        rows[:2] -= entries[[DIRECT_RANGE, DIRECT_RATE]]
        for kind, row in zip(KINDS_OF_A_PANEL, rows, strict=True):
            whole = np.array([row @ m.covariance @ row for m in measurements])
            multipath = np.array([row @ m.lasting @ row for m in measurements])
            own = missed[:, np.flatnonzero(row)] @ row[row != 0]
            known = ~np.isnan(own)
            parts = own[known] / np.sqrt(whole[known]), multipath[known] / whole[known]
            series.append((kind, Series(*parts, lengths[:-1][known], lengths[-1])))
        row, m_per_rad = panel - len(assumed.sites), assumed.wavelength_m / (2 * np.pi)
        known = ~np.isnan(missed[:, row])
        turns = np.exp(1j * missed[known, row] / m_per_rad)
        stds = m_per_rad * np.angle(turns / turns.mean()) / np.sqrt(seen.noise[known, row, row])
        phases.append(np.mean(np.minimum(stds**2, _FAULT_STDS**2)))
    return series, phases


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
    errors, multipath = series.errors.clip(-_FAULT_STDS, _FAULT_STDS), series.multipath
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
        snapshots, size = _levelled(case, measurements), case.config.localizer.snapshots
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
