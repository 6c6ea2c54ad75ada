"""What the drivers of all radios share: checks on settings, and the converters' levels."""

import logging
import math
from collections import Counter
from typing import Protocol

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.model.records import IqBlock

POLL_S = 0.1
ATTEMPTS = 3  # failures in a row that end a stream
# Radios move whole words: two samples in a Pluto's DMA, and up to eight in an X4xx's FPGA.
WORD_SAMPLES = 8

_TUNING_TOLERANCE_HZ = 100.0  # synthesizers round by a few hertz
_GAIN_TOLERANCE_DB = 1.0
_RAIL = 0.999  # of full scale; a 12-bit converter's highest code is 2047 / 2048
_DAC_BACKOFF = 0.5  # interpolation filters overshoot the samples that they are given

_log = logging.getLogger(__name__)


class HostClock(Protocol):
    """The part of the `time` module that a driver uses."""

    def monotonic(self) -> float:
        """Seconds on a steady clock."""

    def sleep(self, seconds: float, /) -> None:
        """Let that long pass."""


def transmit_gain_db(config: Config) -> float:
    """The gain that the user chose. There is no default, because it sets what is radiated."""
    if config.transmitter.gain_db is None:
        raise InputError(
            "transmitting needs transmitter.gain_db in the configuration; start low, "
            "such as -40 on a Pluto or 0 on a USRP"
        )
    return config.transmitter.gain_db


def whole_words(samples: int) -> int:
    """A count or an index, rounded up to a multiple of `WORD_SAMPLES`."""
    return samples + -samples % WORD_SAMPLES


def repeat_samples(config: Config) -> int:
    """From one copy of a frame to the next, while a stepped panel holds its pattern."""
    return whole_words(config.layout.frame_samples + config.layout.symbol_samples)


def burst_samples(config: Config) -> int:
    """Length of a capture that holds a whole frame, wherever between two frames it begins."""
    layout = config.layout
    spacing = repeat_samples(config) if config.stepped else layout.period_samples
    span = (spacing + layout.frame_samples) * (1 + config.radio.max_ppm * 1e-6)
    needed = math.ceil(span) + 4 * layout.symbol_samples
    count = config.receiver.burst_samples or needed
    if count < needed:
        raise InputError(
            f"receiver.burst_samples = {count} cannot always hold a whole frame: make it at least "
            f"{needed}, or {shorter_burst(config)}"
        )
    return whole_words(count)


def shorter_burst(config: Config) -> str:
    """What lets a shorter capture hold a whole frame."""
    return "lower waveform.pilot_symbols" if config.stepped else "shorten waveform.frame_period_s"


def warn_of_missed_patterns(config: Config, quickest_s: float) -> None:
    """Say if a stepped panel's pattern can come and go between bursts at most this frequent."""
    interval_s = max(quickest_s, config.receiver.burst_interval_s or 0.0)
    needed_s = interval_s + burst_samples(config) / config.radio.sample_rate_hz
    if config.stepped and config.waveform.frame_period_s < needed_s:
        _log.warning(
            "bursts come every %.3g s, and will miss patterns: raise waveform.frame_period_s to "
            "%.2g at both ends",
            interval_s,
            1.5 * needed_s,
        )


def tuning_key(config: Config) -> str:
    """The key that sets the radio's own frequency."""
    return "radio.carrier_hz" if config.radio.tuning_hz is None else "radio.tuning_hz"


def require_within(
    radio: str, key: str, value: float, limits: tuple[float, float], remedy: str = ""
) -> None:
    """Refuse a setting that the radio does not offer, before it substitutes another."""
    low, high = limits
    if not low <= value <= high:
        complaint = f"{key} = {value:.9g} is outside this radio's range of {low:.9g} to {high:.9g}"
        raise InputError(f"{radio}: {complaint}{remedy}")


def check_read_back(
    radio: str, config: Config, gain_db: float, *, got_hz: float, got_db: float, got_band_hz: float
) -> None:
    """Hold the frequency, gain and filter that a radio reports against what it was asked for."""
    tuned_hz, layout = config.radio.tuned_hz, config.layout
    if abs(got_hz - tuned_hz) > _TUNING_TOLERANCE_HZ:
        raise DeviceError(
            f"{radio}: tuned to {got_hz:.0f} Hz, but {tuning_key(config)} is {tuned_hz:.0f}"
        )
    if abs(got_db - gain_db) > _GAIN_TOLERANCE_DB:
        raise DeviceError(f"{radio}: took a gain of {got_db:g} dB, but gain_db is {gain_db:g}")
    band_hz = layout.num_subcarriers * layout.pilot_spacing_hz
    if got_band_hz < band_hz:
        _log.warning(
            "%s: its %.4g MHz filter cuts into the signal's %.4g MHz; "
            "raise bandwidth_hz, or lower waveform.pilot_subcarriers",
            radio,
            got_band_hz / 1e6,
            band_hz / 1e6,
        )


def no_samples(index: int) -> IqBlock:
    """What a source yields while it waits."""
    return IqBlock(np.empty(0, np.complex64), index)


def note_clipping(samples: Complexes, faults: Counter[str]) -> None:
    """Count the complex64 samples whose I or Q is at a full scale of 1."""
    parts = samples.view(np.float32)
    if max(parts.max(initial=0), -parts.min(initial=0)) >= _RAIL:
        faults["clipped samples"] += int((abs(parts) >= _RAIL).reshape(-1, 2).any(axis=1).sum())


def for_dac(samples: Complexes, config: Config, faults: Counter[str]) -> Complexes:
    """A contiguous complex64 copy within a full scale of 1, mirrored if the converter mirrors."""
    scaled = np.multiply(samples, _DAC_BACKOFF, dtype=np.complex64)
    parts = np.nan_to_num(scaled.view(np.float32), copy=False)
    if config.transmitter.mirrored:
        parts[1::2] *= -1
    note_clipping(scaled, faults)
    parts.clip(-_RAIL, _RAIL, out=parts)
    return scaled


def repeated_frame(samples: Complexes, config: Config) -> Complexes:
    """(`repeat_samples`,) one copy of a stepped frame, and the silence up to the next."""
    idle_samples = repeat_samples(config) - len(samples)
    if idle_samples < 0:
        raise InputError(
            f"a block of {len(samples):,} samples is longer than a frame of "
            f"{config.layout.frame_samples:,}, and cannot be sent frame by frame"
        )
    return np.pad(samples, (0, idle_samples))


def report_faults(radio: str, faults: Counter[str]) -> None:
    """Say what went wrong in a transmission, which has no status display of its own."""
    if counts := ", ".join(f"{name}: {count}" for name, count in faults.items()):
        _log.warning("%s: %s", radio, counts)
