"""How the errors along routes grow with each path's scintillation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.optimize import brentq, minimize

from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.fitted_errors import TrackErrors, kinds
from tools.fit_errors.truth import (
    DEGREES,
    FAULT_STDS,
    Site,
    against_the_truth,
    taken_in,
)

_KINDS = "direct_rate", "direction"  # the other values hardly depend on it
# The Gaussian holds this share of the errors. It is more than for a frame alone, since the large
# errors come in spells, which a track cannot average out.
_BOUNDED_SHARE = 0.99
_PHASE_TERMS = "reported", "direct", "panel"
_PHASE_RUN = 25  # frames: a second, in which a phase's error has lost its correlation


def fit_fading(routes: Sequence[Site], fitted: TrackErrors) -> TrackErrors:
    """The factors by maximum likelihood, then each kind's calm share as an overbound."""
    factors, calm_shares = {}, {}
    for kind, (errors, noise, reported, _, scintillation) in _samples(routes, fitted).items():
        calm, growth = _weights(errors, noise, np.array([reported, reported * scintillation]))
        factors[kind], calm_shares[kind] = growth / calm, calm
    fitted = replace(fitted, scintillation_factors=factors, calm_shares=calm_shares)
    bounding = {
        kind: calm_shares[kind] * _overbound(errors, noise, levelled)
        for kind, (errors, noise, _, levelled, _) in _samples(routes, fitted).items()
    }
    fitted = replace(fitted, calm_shares=bounding)
    return replace(fitted, phase_weights=_phase_weights(routes, fitted))


def _samples(routes: Sequence[Site], fitted: TrackErrors) -> dict[str, np.ndarray]:
    """(5, n) errors; the variance of noise, and of multipath before and after; scintillation."""
    found: dict[str, list[np.ndarray]] = {kind: [] for kind in _KINDS}
    for case, measurements in routes:
        assumed, frames = Assumptions.from_config(case.config), taken_in(case, measurements, fitted)
        columns = (
            against_the_truth(case, frames.levelled)[:, : assumed.size],
            [(m.covariance - m.lasting).diagonal() for m in frames.reported],
            [m.lasting.diagonal() for m in frames.reported],
            [m.lasting.diagonal() for m in frames.levelled],
            frames.scintillation @ assumed.path_entries,
        )
        for kind, own in zip(kinds(len(assumed.sites)), np.transpose(columns), strict=True):
            if kind in found:
                found[kind].append(own[~np.isnan(own[:, 0])])
    return {kind: np.vstack(own).T for kind, own in found.items()}


def _weights(errors: np.ndarray, noise: np.ndarray | float, terms: np.ndarray) -> np.ndarray:
    """(T,) on the terms (T, n) of the errors' variance."""

    def cost(logs: np.ndarray) -> float:
        scales = np.sqrt((noise + np.exp(logs) @ terms) * (DEGREES - 2) / DEGREES)
        return -stats.t.logpdf(errors, DEGREES, scale=scales).mean()

    return np.exp(minimize(cost, np.zeros(len(terms))).x)


def _overbound(errors: np.ndarray, noise: np.ndarray, multipath: np.ndarray) -> float:
    """The factor on the multipath's variance with which a Gaussian bounds the errors."""
    limit = stats.norm.isf((1 - _BOUNDED_SHARE) / 2)

    def excess(scale: float) -> float:
        return np.quantile(abs(errors) / np.sqrt(noise + scale * multipath), _BOUNDED_SHARE) - limit

    return brentq(excess, 0.01, 100)


def _phase_weights(routes: Sequence[Site], fitted: TrackErrors) -> dict[str, float]:
    """The filter takes a phase's error as new in every frame, though it lasts for a few.

    So the variance is the one that is right for the mean of a run that is longer than that. The
    distance rests on such means, since it shows only as the geometry changes.
    """
    series = []
    for case, measurements in routes:
        frames, panels = taken_in(case, measurements, fitted), len(case.config.panels)
        missed_m = against_the_truth(case, frames.levelled)[:, -panels:]
        for panel, turns in enumerate(
            np.exp(2j * np.pi * missed_m.T / case.config.layout.wavelength_m)
        ):
            stds_rad = np.array([m.sights[1 + panel].phase_std_rad for m in frames.reported], float)
            terms = stds_rad**2, frames.scintillation[:, 0], frames.scintillation[:, 1 + panel] ** 2
            own = np.array([np.angle(turns / np.nanmean(turns)), *terms])
            series.append(own[:, ~np.isnan(own[0])])
    errors_rad, *terms = np.hstack(series)
    weights = _weights(errors_rad, 0.0, np.array(terms))
    stds = (errors_rad / np.sqrt(weights @ terms)).clip(-FAULT_STDS, FAULT_STDS)
    of_runs = np.mean(np.convolve(stds, np.ones(_PHASE_RUN), "valid") ** 2) / _PHASE_RUN
    return dict(zip(_PHASE_TERMS, of_runs * weights, strict=True))
