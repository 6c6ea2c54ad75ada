"""The accuracy that a site's covariance allows, and the further mark that would improve it most."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_jpve.localization.assumptions import Assumptions, site_covariance
from sdr_jpve.localization.batch import Segment, Smoothed
from sdr_jpve.localization.measurement_model import KNOWN_BIAS, observables
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.records import BIAS, POSITION, STATE_SIZE, panel_entries

_MOST_PLACES = 24  # of one track
_STEPS = 7, 7, 3  # of the grid of marks that are tried
_LEAST_COSINE = 0.4  # of a mark's direction from a panel's normal
_UNKNOWNS = np.r_[POSITION, BIAS]
_UNKNOWN_M = 1e3


class Place(NamedTuple):
    """Where the terminal was, and the R observables of one snapshot there."""

    point_m: Reals
    rows: Integers  # (R,)
    cosines: Reals  # (P, 2) as measured, plus those that were assumed of the base station
    covariance: Reals  # (R, R) of noise and multipath


class Outlook(NamedTuple):
    """Medians over the places, of one snapshot's RMS position error in m."""

    total_m: float
    exact_m: float  # that an exact survey would leave


def places_of(
    segments: Sequence[Segment], tracks: Sequence[Smoothed], assumptions: Assumptions
) -> list[Place]:
    """Each mark, and some frames of each track."""
    places, size = [], assumptions.size
    used = np.r_[np.flatnonzero(assumptions.position_entries), size + KNOWN_BIAS]
    directions = np.array([panel_entries(panel)[2:4] for panel in range(len(assumptions.sites))])
    for (_, seen, *_), track in zip(segments, tracks, strict=True):
        for n in range(0, len(seen.values), len(seen.values) // _MOST_PLACES + 1):
            rows, covariance = used[~np.isnan(seen.values[n, used])], seen.noise[n].copy()
            covariance[:size, :size] += seen.correlated[n] @ seen.correlated[n].T
            if np.isin(directions, rows).any():
                cosines = seen.values[n, directions] + assumptions.geometry.feeds[:, 1:3]
                own = cosines, covariance[np.ix_(rows, rows)]
                places.append(Place(track.states[n, POSITION], rows, *own))
    return places


def residuals(config: Config, places: Sequence[Place]) -> Reals:
    """(places, P, 2) the measured direction cosines less those that a configuration predicts."""
    sites = Assumptions.from_config(config).sites
    predicted = [[s.direction(p.point_m)[:2] + s.feed[1:3] for s in sites] for p in places]
    return np.asarray(np.subtract([place.cosines for place in places], predicted))


def outlook(config: Config, places: Sequence[Place]) -> Outlook:
    """The errors to expect with a configuration's covariance of the site, and with none."""
    model, covariance = _Linear(config, places), site_covariance(config)
    return Outlook(*(float(np.median(model.errors_m(c))) for c in (covariance, 0 * covariance)))


def best_mark(
    config: Config, places: Sequence[Place], error_m: float
) -> tuple[Reals, float] | None:
    """The point (3,) that would help most, and the share by which the error would fall.

    That error is over all the points that are tried. They fill the box around the places and the
    anchors, which is likely to be inside the room.
    """
    sites = Assumptions.from_config(config).sites
    visited_m = np.array([place.point_m for place in places])
    corners_m = np.vstack([visited_m, sites[0].base_m, *(site.panel_m for site in sites)])
    nearest_m = 0.7 * np.linalg.norm(visited_m[:, None] - corners_m[len(places) :], axis=-1).min()
    tried = []
    for point_m in map(
        np.array, itertools.product(*map(np.linspace, corners_m.min(0), corners_m.max(0), _STEPS))
    ):
        clear = np.linalg.norm(point_m - corners_m[len(places) :], axis=1).min() > nearest_m
        if clear and all(site.direction(point_m)[2] > _LEAST_COSINE for site in sites):
            like = places[np.linalg.norm(visited_m - point_m, axis=1).argmin()]
            tried.append(like._replace(point_m=point_m))
    if not tried:
        return None
    model, covariance = _Linear(config, tried), site_covariance(config)
    after_m = [
        model.errors_m(model.after_mark(n, covariance, error_m)).mean() for n in range(len(tried))
    ]
    best = int(np.argmin(after_m))
    return tried[best].point_m, float(1 - after_m[best] / model.errors_m(covariance).mean())


class _Linear:
    """The model's Jacobians at some places. Rows that a place lacks are zero, with unit noise."""

    def __init__(self, config: Config, places: Sequence[Place]) -> None:
        assumptions = Assumptions.from_config(config)
        count, errors = max(len(p.rows) for p in places), np.zeros(len(assumptions.site_root))
        self._by_state = np.zeros((len(places), count, len(_UNKNOWNS)))
        self._by_site = np.zeros((len(places), count, len(errors)))
        self._noise = np.tile(np.eye(count), (len(places), 1, 1))
        self._prior = np.full(len(_UNKNOWNS), _UNKNOWN_M**-2)
        if assumptions.height_m is not None:
            self._prior[2] = assumptions.height_m.std**-2
        for n, (point_m, rows, _, covariance) in enumerate(places):
            state, own = np.pad(point_m, (0, STATE_SIZE - 3)), slice(len(rows))
            _, by_state, by_site = observables(state, errors, assumptions.geometry)
            self._by_state[n, own], self._by_site[n, own] = (
                by_state[rows][:, _UNKNOWNS],
                by_site[rows],
            )
            self._noise[n, own, own] = covariance

    def errors_m(self, site: Reals) -> Reals:
        """At each place, given the site's covariance (T, T)."""
        errors = self._noise + self._by_site @ site @ self._by_site.swapaxes(1, 2)
        information = self._by_state.swapaxes(1, 2) @ np.linalg.solve(errors, self._by_state)
        covariances = np.linalg.inv(information + np.diag(self._prior))
        return np.asarray(np.sqrt(covariances[:, POSITION, POSITION].trace(0, 1, 2)))

    def after_mark(self, n: int, site: Reals, error_m: float) -> Reals:
        """The site's covariance once place n is a mark as well."""
        by_state = self._by_state[n] * [error_m, error_m, error_m, _UNKNOWN_M]
        cross = site @ self._by_site[n].T
        errors = self._noise[n] + by_state @ by_state.T + self._by_site[n] @ cross
        return np.asarray(site - cross @ np.linalg.solve(errors, cross.T))
