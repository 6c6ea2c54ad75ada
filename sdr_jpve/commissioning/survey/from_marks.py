"""The site from the terminal at rest on measured points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sdr_jpve.commissioning.marks import Mark, rough_clock_bias_s
from sdr_jpve.commissioning.readings import MOVING, Readings
from sdr_jpve.commissioning.site_fit import UNKNOWN_DELAY_M, SiteFit, dissenting_mark, fit_marks
from sdr_jpve.commissioning.survey import mistakes
from sdr_jpve.commissioning.survey.prior import BOARD_DELAY_M, with_prior
from sdr_jpve.localization import measurement_model as model
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.records import DIRECT_RANGE

# A mistake in the coordinates, such as a wrong unit, is reported if undoing it lowers chi-square by
# this much.
_DECISIVE_CHI_SQUARE = 25.0


class MarkFit(NamedTuple):
    """The `fit` of some `marks`, and the configuration `prior` that it corrects."""

    prior: Config
    fit: SiteFit
    marks: list[Mark]


def fault_of(mark: Mark, config: Config) -> str:
    """Why a mark cannot serve; empty if it can. It need not see every panel."""
    every = [Readings(mark, config, n, needs_delay=False) for n in range(len(config.panels))]
    if not (served := [readings for readings in every if not readings.shortage]):
        return every[0].shortage
    return MOVING * any(readings.moves for readings in served)


def survey_marks(config: Config, marks: Sequence[Mark], error_m: float) -> MarkFit:
    """Fit the site, leaving out one mark that disagrees. Other disagreement is an error."""
    trials = [_fit(prior, marks, error_m) for prior in _priors(config, marks, BOARD_DELAY_M)]
    found = next((trial for trial in trials if trial.fit.excess <= 1), trials[-1])
    _refuse_mistakes(config, found, error_m)
    if found.fit.excess <= 1:
        return found
    for prior in _priors(config, marks, UNKNOWN_DELAY_M):  # as behind an amplifier and its cables
        cabled = _fit(prior, marks, error_m)
        delays_m = cabled.fit.errors[model.panel_errors(0) + model.PANEL_DELAY : model.HEIGHT_ERROR]
        if cabled.fit.excess <= 1 and delays_m[:: model.ERRORS_PER_PANEL].min() > -BOARD_DELAY_M:
            return cabled
    for trial in trials:
        if wrong := dissenting_mark(marks, Assumptions.from_config(trial.prior), error_m):
            return _fit(trial.prior, [mark for mark in marks if mark is not wrong], error_m)
    raise InputError(
        f"the marks disagree with the site ({found.fit.test}), and no one of them is to blame. "
        "Check their coordinates and each panel's pose, and the order of its elements with "
        "`sdr-jpve doctor --at`. Or add a mark, or allow for a rougher tape with --survey-error, "
        "position_std_m and orientation_std_deg"
    )


def _fit(prior: Config, marks: Sequence[Mark], error_m: float) -> MarkFit:
    return MarkFit(prior, fit_marks(marks, Assumptions.from_config(prior), error_m), list(marks))


def _priors(config: Config, marks: Sequence[Mark], delay_std_m: float) -> list[Config]:
    """The priors to try: with a constant clock bias as an unknown, and without one.

    Each is included only if the configuration and the marks allow it.
    """
    stated, priors = config.localizer.clock_bias_s is not None, []
    if steady := stated or all(mark.steady_clock for mark in marks):
        clock = {"clock_bias_s": rough_clock_bias_s(config, marks)}
        prior = with_prior(config, delay_std_m, UNKNOWN_DELAY_M)
        priors.append(prior.updated(localizer=clock))
    if not stated and (not steady or all(m.usable[0].measured[DIRECT_RANGE] for m in marks)):
        priors.append(with_prior(config, delay_std_m))
    return priors


def _refuse_mistakes(config: Config, found: MarkFit, error_m: float) -> None:
    """Raise `InputError` if another unit or a mirrored axis explains the marks much better.

    This is tried even if the fit passed. Directions are the same in any unit, and little else is
    measured precisely.
    """
    if found.fit.test.chi_square < _DECISIVE_CHI_SQUARE:
        return
    best_chi_square, words = found.fit.test.chi_square - _DECISIVE_CHI_SQUARE, ""
    for mistake in (*mistakes.of_the_site(config), *mistakes.of_the_marks(config)):
        marks = [replace(mark, point_m=mark.point_m * mistake.factors) for mark in found.marks]
        fit = _fit(_priors(mistake.config, marks, BOARD_DELAY_M)[-1], marks, error_m).fit
        if fit.excess <= 1 and fit.test.chi_square < best_chi_square:
            best_chi_square, words = fit.test.chi_square, mistake.words
    if words:
        raise InputError(words)
