"""Bringing the signal in a file or a stream to the configured centre and rate."""

import logging
import math
from collections.abc import Callable

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.device import tuning_key
from sdr_jpve.radio.protocol import Source
from sdr_jpve.radio.readers.contents import Hints
from sdr_jpve.radio.readers.file_source import FileSource
from sdr_jpve.radio.readers.recorder_names import Rounded

_MAX_DECIMATION = 256
_MOST_CENTRES_TOLD = 4

_log = logging.getLogger(__name__)


def as_configured(source: Source, config: Config, hints: Hints, name: object) -> Source:
    """The source, shifted and resampled if it needs to be. It is closed if it cannot be."""
    try:
        return _converted(source, config, hints, name)
    except InputError as error:
        source.close()
        raise InputError(f"{name}: {error}") from None


def _converted(source: Source, config: Config, hints: Hints, name: object) -> Source:
    file = source if isinstance(source, FileSource) else None
    wanted_hz = config.radio.sample_rate_hz
    rate_hz = hints.rate_hz or (file and file.rate_hz) or wanted_hz
    # WAV headers and file names hold whole numbers only.
    same_hz = (wanted_hz, math.floor(wanted_hz), round(wanted_hz))
    if any(math.isclose(rate_hz, hz, rel_tol=1e-12) for hz in same_hz):
        rate_hz = wanted_hz
    _check_rate(rate_hz, config)
    offsets = _CentreOffsets(config, rate_hz, name)
    offset_hz: Callable[[], float]
    if file is None or hints.centre_hz is not None:
        fixed_hz = 0.0 if hints.centre_hz is None else offsets.given(hints.centre_hz)
        offset_hz = lambda: fixed_hz  # noqa: E731
        is_centred = fixed_hz == 0
    else:
        known_hz = list(map(offsets.stated, file.centres or []))
        offset_hz = lambda: offsets.stated(file.centre)  # noqa: E731
        is_centred = file.centres is not None and not any(known_hz)
    if rate_hz == wanted_hz and is_centred:
        return source
    from sdr_jpve.radio.resampling import Resampled

    if rate_hz != wanted_hz:
        _log.warning("%s: resampling from %.9g to %.9g MS/s", name, rate_hz / 1e6, wanted_hz / 1e6)
    return Resampled(source, rate_hz, config, offset_hz)


def _check_rate(rate_hz: float, config: Config) -> None:
    wanted_hz, band_hz = config.radio.sample_rate_hz, config.layout.band_hz
    if rate_hz < band_hz:
        problem = (
            f"does not cover the signal's {band_hz / 1e6:.4g} MHz "
            f"(radio.sample_rate_hz is {wanted_hz / 1e6:.9g} MS/s)"
        )
    elif rate_hz > _MAX_DECIMATION * wanted_hz:
        problem = f"is over the limit of {_MAX_DECIMATION} times radio.sample_rate_hz"
    else:
        return
    raise InputError(
        f"its sample rate, {rate_hz / 1e6:.9g} MS/s, {problem}; if that rate is wrong, give --rate"
    )


class _CentreOffsets:
    """How far above the signal the radio was tuned, in Hz, for each centre frequency.

    Behind a converter, a recorder states either what its radio was tuned to or what that stands
    for on the air, so a centre is compared with the nearer of `tuning_hz` and `carrier_hz`.
    """

    def __init__(self, config: Config, rate_hz: float, name: object) -> None:
        self._radio, self._key, self._name = config.radio, tuning_key(config), name
        self._rate_hz, self._band_hz = rate_hz, config.layout.band_hz
        self._known: dict[Rounded | None, float] = {None: 0.0}

    def given(self, centre_hz: float) -> float:
        """For `--centre`, which is refused if the signal cannot be there."""
        if self._is_out_of_reach(offset_hz := self._offset_hz(centre_hz)):
            raise InputError(f"--centre {self._mismatch(centre_hz)}; it is in Hz")
        return offset_hz

    def stated(self, centre: Rounded | None) -> float:
        """For what a file says, which may mean something else. Each new centre is told of once."""
        if centre not in self._known:
            assert centre is not None
            self._known[centre], remark = self._reconcile(centre)
            if remark and len(self._known) <= _MOST_CENTRES_TOLD + 1:
                _log.warning("%s: %s", self._name, remark)
        return self._known[centre]

    def _reconcile(self, centre: Rounded) -> tuple[float, str]:
        offset_hz, stated = self._offset_hz(centre.hz), f"{centre.hz / 1e6:.12g} MHz"
        unless = "If it was tuned elsewhere, give --centre"
        if abs(offset_hz) < 1:  # few recorders keep a fraction of a hertz
            return 0.0, ""
        if abs(offset_hz) < centre.step_hz:
            return 0.0, f"taking the {stated} in its name for the carrier, rounded. {unless}"
        if self._is_out_of_reach(offset_hz):
            return 0.0, (
                f"its centre frequency {self._mismatch(centre.hz)}; taking it as centred on the "
                f"signal. Behind a converter, set radio.tuning_hz. {unless}"
            )
        remark = f"tuned to {stated}, so shifting it by {offset_hz / 1e3:+.9g} kHz"
        if 2 * abs(offset_hz) + self._band_hz > self._rate_hz:
            remark += "; part of the signal lies outside the recorded band"
        return offset_hz, remark

    def _offset_hz(self, centre_hz: float) -> float:
        return min(centre_hz - self._radio.tuned_hz, centre_hz - self._radio.carrier_hz, key=abs)

    def _is_out_of_reach(self, offset_hz: float) -> bool:
        return 2 * abs(offset_hz) > self._rate_hz + self._band_hz

    def _mismatch(self, centre_hz: float) -> str:
        return (
            f"of {centre_hz / 1e6:.12g} MHz cannot be reconciled with {self._key}, "
            f"{self._radio.tuned_hz / 1e6:.12g} MHz"
        )
