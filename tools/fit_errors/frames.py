"""How large one frame's errors are, beside the terms that the estimator finds for them."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import stats
from scipy.optimize import brentq, minimize

from sdr_jpve.estimation.measurement.multipath_error import ErrorTerms, MultipathError
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.observations import in_the_site
from sdr_jpve.model.fitted_errors import FRAME_ERRORS, FrameErrors, kinds
from sdr_jpve.model.records import DIRECT_RANGE
from tools.case import Case
from tools.corpus import measure
from tools.fit_errors.truth import DEGREES, site_errors

# The reported Gaussian holds this share of the errors where it should. That is a little beyond the
# 95% of a fix's region, since errors in three dimensions reach further into heavy tails.
_BOUNDED_SHARE = 0.975


class Sample(NamedTuple):
    """One measured value. A panel's range is less the direct one, to lose the clock's bias."""

    kind: str
    error: float
    signs: np.ndarray  # (2,) of its own entry and of the direct range
    terms: ErrorTerms  # of those two entries


def samples_of(case: Case) -> list[Sample]:
    """Receive a case, and keep the terms that the estimator finds on the way."""
    found, terms_of = {}, MultipathError.terms

    def recorded(self, pilots, *arguments):
        found[pilots.grid.frame] = terms_of(self, pilots, *arguments)
        return found[pilots.grid.frame]

    with mock.patch.object(MultipathError, "terms", recorded):
        measurements = [m for m in measure(case) if m.status == "ok" and m.frame in found]
    assumed, errors, samples = Assumptions.from_config(case.config), site_errors(case), []
    for m in measurements:
        truth = model.observables(case.scene.state(m.time_s), errors, assumed.geometry).values
        missed = in_the_site(m, assumed).values - truth[: assumed.size]
        for entry, kind in enumerate(kinds(len(assumed.sites))):
            pair, signs = [entry, DIRECT_RANGE], np.array([1, -(kind == "range")])
            error = missed[entry] - (missed[DIRECT_RANGE] if kind == "range" else 0.0)
            if entry != DIRECT_RANGE and not np.isnan(error):
                own = (part[np.ix_(*[pair] * part.ndim)] for part in found[m.frame])
                samples.append(Sample(kind, error, signs, ErrorTerms(*own)))
    return samples


def fit_frames(samples: Sequence[Sample]) -> FrameErrors:
    """The weights of the terms by maximum likelihood, then each kind's scale as an overbound."""
    sampled = dict.fromkeys(sample.kind for sample in samples)
    stacked = {kind: _stacked([s for s in samples if s.kind == kind]) for kind in sampled}

    def cost(logs: np.ndarray) -> float:
        fitted, total = _from_numbers(np.exp(logs)), 0.0
        for sample in stacked.values():
            scales = np.sqrt(_variances(sample, fitted) * (DEGREES - 2) / DEGREES)
            total -= stats.t.logpdf(sample.error, DEGREES, scale=scales).sum()
        return total

    start = np.log(_numbers(FRAME_ERRORS))
    fitted = _from_numbers(np.exp(minimize(cost, start, bounds=[(-6, 3)] * len(start)).x))
    limit = stats.norm.isf((1 - _BOUNDED_SHARE) / 2)

    def scaled(by: dict[str, float]) -> FrameErrors:
        return replace(fitted, factors={k: by.get(k, 1.0) * f for k, f in fitted.factors.items()})

    def excess(scale: float, kind: str) -> float:
        stds = np.sqrt(_variances(stacked[kind], scaled({kind: scale})))
        return np.quantile(abs(stacked[kind].error) / stds, _BOUNDED_SHARE) - limit

    return scaled({kind: brentq(excess, 0.1, 100, (kind,)) for kind in stacked})


def _stacked(samples: Sequence[Sample]) -> Sample:
    """Samples of one kind as one, with a further first axis."""
    (kind, *_), errors, signs, terms = zip(*samples, strict=True)
    return Sample(
        kind, np.array(errors), signs[0], ErrorTerms(*map(np.array, zip(*terms, strict=True)))
    )


def _variances(sample: Sample, fitted: FrameErrors) -> np.ndarray:
    factors, added = sample.terms.weighed([sample.kind, "range"], fitted)
    roots, signs = np.sqrt(factors) * sample.signs, sample.signs
    of_dmc = np.einsum("ni,nij,nj->n", roots, sample.terms.of_dmc, roots)
    return sample.terms.thermal @ signs @ signs + of_dmc + added @ signs**2


def _numbers(fitted: FrameErrors) -> np.ndarray:
    values = asdict(fitted).values()
    return np.hstack([list(v.values()) if isinstance(v, dict) else v for v in values])


def _from_numbers(numbers: np.ndarray) -> FrameErrors:
    rest = iter(numbers.tolist())
    return FrameErrors(
        *(
            {kind: next(rest) for kind in value} if isinstance(value, dict) else next(rest)
            for value in asdict(FRAME_ERRORS).values()
        )
    )
