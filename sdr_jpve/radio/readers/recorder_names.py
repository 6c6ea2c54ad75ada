"""What recorders write into a file's name, and what people call a rate or a centre frequency."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from sdr_jpve.radio.file_names import RAW_TYPES, extension, stem

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_DECIMAL = r"\d+(?:\.\d+)?"
_QUANTITY = re.compile(r"(\d+)(?:[._,](\d+))?(e[+-]?\d+)?([kmg]?)(\d*)")
_GQRX = r"gqrx_\d{8}_\d{6}_(?P<centre>\d+)_(?P<rate>\d+)_fc"
_SIGDIGGER = r"sigdigger_(?:\d{8}_\d{6}z_)?(?P<rate>\d+)_(?P<centre>\d+)_float32_iq"
_LTE_SCANNER = rf"^f(?P<centre_mhz>{_DECIMAL})_s(?P<rate_mhz>{_DECIMAL})_.*_hackrf$"
_RECORDERS = (
    _GQRX,
    _SIGDIGGER,
    _LTE_SCANNER,
    r"-f(?P<centre>\d\.\d+e\+\d\d)-s(?P<rate>\d\.\d+e\+\d\d)",  # osmocom_fft
    r"-(?P<centre>\d+(?:_\d+)?[kmg]?)hz-(?P<rate>\d+(?:_\d+)?[kmg]?)sps",  # Universal Radio Hacker
    # rtl_433: 433.92M_250k, or 868.625M_2M4
    rf"(?<![\d.])(?P<centre>{_DECIMAL}m)(?:hz)?_(?P<rate>{_DECIMAL}k|\d+m\d+)(?![a-z0-9])",
)
_TYPES = {_GQRX: "cf32", _SIGDIGGER: "cf32", _LTE_SCANNER: "ci8"}
# Any number with a unit: SatDump, SDR++, SDR#, HDSDR, SDRuno, hackrf_transfer, and people.
_WITH_UNIT = rf"(?<![a-z0-9.,])(?:{{}})?({_DECIMAL}(?:e[+-]?\d+)?[kmg]?){{}}(?![a-z])"
_RATE = re.compile(_WITH_UNIT.format("fs|sr|rate", "sps"))
_FREQUENCY = re.compile(_WITH_UNIT.format("fc?|cf|freq", "hz"))
_COARSEST_RECORDER_STEP_HZ = 1e3  # a recorder's shorter number has only lost its zeros
_LOWEST_CENTRE_HZ = 5e7  # a lower frequency in a name is more likely a bandwidth or an offset

_RATE_KEYS = ("fs", "samplerate", "samplingrate", "samprate", "samplingfrequency", "rate", "sr")
_PERIOD_KEYS = ("xdelta", "sampleperiod")
_CENTRE_KEYS = (
    *(f"{c}{f}" for c in ("center", "centre") for f in ("frequency", "freq", "")),
    *("inputcenter", "rxlo", "rxfreq", "fc", "frequency", "freq"),
)


class Rounded(NamedTuple):
    """A frequency, and the size of its last digit."""

    hz: float
    step_hz: float = 0.0


def named_type(path: Path) -> str | None:
    """A raw file's sample type, if its name tells."""
    by_recorder = (kind for pattern, kind in _TYPES.items() if re.search(pattern, _lower(path)))
    return RAW_TYPES.get(extension(path)) or next(by_recorder, None)


def named_rate_hz(path: Path) -> float | None:
    """The sample rate, if the name follows a recorder's pattern or has a unit such as `Msps`."""
    rates = _by_recorder(path, "rate") or [_quantity(t) for t in _RATE.findall(_lower(path))]
    return (rates[0].hz or None) if rates else None


def named_centre(path: Path) -> Rounded | None:
    """The centre frequency, if the name follows a recorder's pattern or has one with a unit."""
    if centres := _by_recorder(path, "centre"):
        return Rounded(centres[0].hz, min(centres[0].step_hz, _COARSEST_RECORDER_STEP_HZ))
    highest = max(map(_quantity, _FREQUENCY.findall(_lower(path))), default=Rounded(0.0))
    return highest if highest.hz >= _LOWEST_CENTRE_HZ else None


def stated_values(values: Mapping[str, float]) -> tuple[float | None, float | None]:
    """The rate and the centre among named numbers, such as `Fs` or `meta.center_freq_hz`."""
    by_key: dict[str, float] = {}
    for name, value in values.items():
        key = re.sub(r"[^a-z]", "", re.split(r"[./:]", name.lower())[-1])
        key, unit = re.findall(r"^(.*?)(?:([kmg]?)(?:hz|sps))?$", key)[0]
        if 0 < value < math.inf:
            by_key.setdefault(key, value * _UNITS[unit])
    rates_hz = [by_key[key] for key in _RATE_KEYS if key in by_key]
    # A period is stored with few digits, and its rounding must not pass for a clock's error.
    rates_hz += [float(f"{1 / by_key[key]:.7g}") for key in _PERIOD_KEYS if key in by_key]
    centres_hz = [by_key[key] for key in _CENTRE_KEYS if key in by_key]
    return next(iter(rates_hz), None), next(iter(centres_hz), None)


def stated_in_text(text: str) -> tuple[float | None, float | None]:
    """`stated_values` of lines such as `sample_rate=500000` or `# Center frequency: 5.5 GHz`."""
    line = rf'([a-z][\w ()\[\]]{{0,40}}?)"? *[=:,;\t][ "]*({_DECIMAL}(?:e[+-]?\d+)?) ?([kmg]?)'
    found = re.findall(line + r"(?:hz|sps|s/s)?(?![\w.])", text.lower())
    return stated_values({key: float(number) * _UNITS[unit] for key, number, unit in found})


def _lower(path: Path) -> str:
    return stem(path).lower()


def _by_recorder(path: Path, wanted: str) -> list[Rounded]:
    matches = (re.search(pattern, _lower(path)) for pattern in _RECORDERS)
    return [
        _quantity(f"{text}m" if name.endswith("_mhz") else text)
        for match in filter(None, matches)
        for name, text in match.groupdict().items()
        if name.startswith(wanted)
    ]


def _quantity(text: str) -> Rounded:
    """From `1800000`, `1.622e+09`, `433.92m`, `433_920m` or `2m4`."""
    whole, decimals, exponent, unit, after_unit = _QUANTITY.findall(text)[0]
    decimals = decimals or after_unit
    step_hz = float(f"1{exponent}") * _UNITS[unit] / 10 ** len(decimals)
    return Rounded(round(int(whole + decimals) * step_hz, 6), step_hz)
