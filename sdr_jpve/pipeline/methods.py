"""The protocols for an estimator and a localizer of one's own, and how the pipeline runs them."""

from collections.abc import Iterator, Sequence
from typing import Protocol, runtime_checkable

from sdr_jpve import localization
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.health import Spectra
from sdr_jpve.model.paths import make_measurement
from sdr_jpve.model.records import Fix, Measurement, PilotGrid, measurement_size
from sdr_jpve.pipeline.outages import MissedFrame


@runtime_checkable
class Estimator(Protocol):
    """Gets the grids in order, one at a time, though not always in the caller's thread."""

    def measure(self, grid: PilotGrid) -> Measurement:
        """The grid's channel parameters, most simply from `make_measurement`."""


@runtime_checkable
class Localizer(Protocol):
    """Gets every measurement in order, whatever its status.

    If it also has a method `flush()`, that returns the fixes that it held back until the end.
    """

    def update(self, measurement: Measurement) -> Fix | None:
        """The fix that is due with this measurement, if any is."""


class OwnEstimator:
    """Checks an `Estimator`'s answers, and gives it the methods that the pipeline uses."""

    def __init__(self, config: Config, estimator: Estimator) -> None:
        _require_instance(estimator, Estimator, "an estimator", "measure(grid)")
        self._estimator, self._panels = estimator, len(config.panels)

    def measure(self, grid: PilotGrid) -> Measurement:
        """A frame that never came is not the estimator's to measure."""
        if isinstance(grid, MissedFrame):
            return make_measurement(grid, [None] * (1 + self._panels))
        found = self._estimator.measure(grid)
        name, size = f"{type(self._estimator).__name__}.measure", measurement_size(self._panels)
        if not isinstance(found, Measurement):
            raise InputError(f"{name} must return a Measurement, not {type(found).__name__}")
        if len(found.values) != size:
            raise InputError(
                f"{name} must give {1 + self._panels} paths: the direct one, and one for each of "
                "the configuration's panels"
            )
        return found

    def measure_leading(self, grids: Sequence[PilotGrid]) -> list[Measurement]:
        """Measure only the first grid, since a user's estimator takes one at a time."""
        return [self.measure(grids[0])]

    def spectra(self) -> Spectra | None:
        """The newest spectra, which only a subclass of `ChannelEstimator` has."""
        return self._estimator.spectra() if isinstance(self._estimator, ChannelEstimator) else None


class OwnLocalizer:
    """Checks a `Localizer`'s answers, and gives it the methods that the pipeline uses."""

    wants_every_frame = True

    def __init__(self, localizer: Localizer) -> None:
        _require_instance(localizer, Localizer, "a localizer", "update(measurement)")
        self._localizer = localizer

    def wants(self, time_s: float, run: int) -> bool:
        """Always true, because a user's localizer gets every measurement."""
        return True

    def update_each(self, measurements: Sequence[Measurement]) -> Iterator[Fix | None]:
        """`update` for each in turn."""
        for fix in map(self._localizer.update, measurements):
            yield None if fix is None else self._checked(fix)

    def flush(self) -> list[Fix]:
        """The fixes that it held back, if it does so."""
        return list(map(self._checked, getattr(self._localizer, "flush", list)()))

    def _checked(self, fix: object) -> Fix:
        if not isinstance(fix, Fix):
            name = type(self._localizer).__name__
            raise InputError(f"{name} must return a Fix or None, not {type(fix).__name__}")
        return fix


RunningEstimator = ChannelEstimator | OwnEstimator
RunningLocalizer = localization.Localizer | OwnLocalizer


def running_estimator(config: Config, given: Estimator | None) -> RunningEstimator:
    """The estimator as the pipeline runs it.

    A subclass of ours is wrapped too, since measuring in runs would bypass its own `measure`.
    """
    if given is None:
        return ChannelEstimator(config)
    return given if type(given) is ChannelEstimator else OwnEstimator(config, given)


def running_localizer(config: Config, given: Localizer | None, smooth: bool) -> RunningLocalizer:
    """The localizer as the pipeline runs it. Any class but a built-in one is wrapped."""
    if given is None:
        return localization.make_localizer(config, smooth=smooth)
    if smooth:
        raise InputError("smooth is for the built-in localizer, and not for one that is given")
    if isinstance(given, localization.Localizer) and type(given).__module__.startswith("sdr_jpve."):
        return given
    return OwnLocalizer(given)


def _require_instance(given: object, protocol: type, role: str, method: str) -> None:
    if isinstance(given, type):
        raise InputError(f"{role} is an object, and {given.__name__} is its class: call it first")
    if not isinstance(given, protocol):
        raise InputError(f"{role} needs a method {method}, which {type(given).__name__} lacks")
