"""What a Pluto's memory, clocks and USB allow, checked before one is touched."""

import logging
import math
from typing import Literal

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.radio import device

_MAX_BUFFER_SAMPLES = 1 << 24
# The kernel's own limit. A start-up script of the stock firmware raises it, and no host can ask.
_SURE_BUFFER_SAMPLES = 1 << 22
_USB_SAMPLES_PER_S = 4e6
_REQUESTS_S = 0.003  # the round trips that go with each burst
# How well a host can tell when a capture began. Cycles are counted to a quarter of one.
_HOST_UNCERTAINTY_S = 0.025

_log = logging.getLogger(__name__)


def burst_samples(config: Config) -> int:
    """The length of a capture, if a Pluto can hold it."""
    count = device.burst_samples(config)
    remedy = f"{device.shorter_burst(config)}, or lower receiver.burst_samples"
    _require_room("a burst that holds a whole frame", count, remedy)
    device.warn_of_missed_patterns(config, count / _USB_SAMPLES_PER_S + _REQUESTS_S)
    return count


def repeat_samples(config: Config) -> int:
    """The length of the cyclic buffer that holds one frame, if a Pluto can hold it."""
    count = device.repeat_samples(config)
    _require_room("a frame", count, "lower waveform.pilot_symbols")
    return count


def cycle_s(config: Config) -> float:
    """How often frame numbers repeat, if a host's clock can count the repeats."""
    waveform = config.waveform
    duration_s = (waveform.frame_cycle or math.inf) * waveform.frame_period_s
    shortest_s = 4 * _HOST_UNCERTAINTY_S
    if duration_s < shortest_s * (1 - 1e-9):
        raise InputError(
            f"waveform.frame_cycle = {waveform.frame_cycle} repeats every {duration_s:.3g} s, too "
            f"soon for a host's clock to count the repeats between bursts: make it at least "
            f"{math.ceil(shortest_s / waveform.frame_period_s - 1e-9)}"
        )
    return duration_s


def cycle_samples(config: Config) -> int:
    """The length of the cyclic buffer, if a Pluto can repeat this waveform."""
    frames, period = config.waveform.frame_cycle, config.layout.period_samples
    most = int(_MAX_BUFFER_SAMPLES // period)
    if not most:
        raise InputError(
            f"a period of {period:,.0f} samples is over a Pluto's buffer of "
            f"{_MAX_BUFFER_SAMPLES:,}: shorten waveform.frame_period_s"
        )
    if frames is None or frames > most:
        raise InputError(
            f"a Pluto repeats one buffer of up to {_MAX_BUFFER_SAMPLES:,} samples: set "
            f"waveform.frame_cycle to at most {most}, for the transmitter and the receiver alike"
        )
    if abs(period - round(period)) * frames > 0.01:
        raise InputError(
            f"waveform.frame_period_s is {period:.3f} samples, and a Pluto can only repeat a whole "
            f"number: make it {math.ceil(period) / config.radio.sample_rate_hz!r}"
        )
    cycle_s(config)
    count = frames * round(period)
    if count % 2:
        count *= 2  # the DMA moves pairs of samples, and would drop the last at each wrap
    _require_room("a cycle of an even length", count, "lower waveform.frame_cycle")
    return count


def warn_of_settings(config: Config, table: Literal["receiver", "transmitter"]) -> None:
    """Name the settings that a Pluto cannot follow."""
    for key in "antenna", "clock_source", "lo_offset_hz", "trigger_gpio":
        if getattr(getattr(config, table), key, None) is not None:
            _log.warning("%s.%s is for a USRP, and a Pluto ignores it", table, key)
    # One unit's rounding cancels against itself, and a sweep measures no velocity.
    if config.radio.shared_reference and not (config.receiver.full_duplex or config.stepped):
        _log.warning(
            "a Pluto's sample clock rounds by up to 10 ppb apart from its carrier, which passes "
            "for 3 m/s: set radio.shared_reference = false"
        )


def _require_room(content: str, count: int, remedy: str) -> None:
    if count > _MAX_BUFFER_SAMPLES:
        raise InputError(
            f"{content} takes {count:,} samples, over a Pluto's {_MAX_BUFFER_SAMPLES:,}: {remedy}"
        )
    if count > _SURE_BUFFER_SAMPLES:
        _log.warning(
            f"{content} takes {count:,} samples, and any but the stock firmware may cut that to "
            f"{_SURE_BUFFER_SAMPLES:,} without a word; with such firmware, {remedy}"
        )
