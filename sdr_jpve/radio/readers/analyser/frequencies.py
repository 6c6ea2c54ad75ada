"""From the frequencies that an analyser swept to the pilot subcarriers."""

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals

_SAME_FREQUENCY = 2e-3  # of a step: as many turns of phase, at the longest delay that it resolves
_SPLINE_DEGREE = 5
# Such a spline is good to -55 dB while the phase moves by under this many turns a point.
_FASTEST_TURNS = 0.25
_MOST_POWER_BEYOND = 0.01
_CLOSEST_STEPS = 0.25  # a spline through points that are closer than this magnifies their noise
# Turns of phase from point to point: a delay, unless a port extension overshoots a little.
_TRIED_TURNS = np.linspace(-0.9, 0.1, 128, endpoint=False)


def on_subcarriers(frequencies_hz: Reals, traces: Complexes, config: Config) -> Complexes:
    """(K, G) values at the pilot subcarriers, from (N, G) at frequencies in any order.

    Subcarriers that were measured are taken as they are. Others are interpolated, but never onto a
    finer grid, whose points would pass for independent ones.
    """
    layout = config.layout
    wanted_hz = layout.carrier_hz + layout.pilot_frequencies_hz
    frequencies_hz, traces = _each_once(frequencies_hz, traces)
    rounding_hz = _rounding_hz(frequencies_hz)
    step_hz = min(float(np.median(np.diff(frequencies_hz))), layout.pilot_spacing_hz)
    slack_hz = _SAME_FREQUENCY * step_hz + rounding_hz
    nearest = np.searchsorted((frequencies_hz[1:] + frequencies_hz[:-1]) / 2, wanted_hz)
    if (abs(frequencies_hz[nearest] - wanted_hz) <= slack_hz).all():
        return np.take(traces, nearest, axis=0)
    frequencies_hz = _straightened(frequencies_hz, rounding_hz)
    if wanted_hz[0] < frequencies_hz[0] - slack_hz or wanted_hz[-1] > frequencies_hz[-1] + slack_hz:
        _require_plausible_unit(frequencies_hz, layout.carrier_hz)
        problem = "reach beyond them"
    elif (gap := _widest_gap(frequencies_hz, wanted_hz))[1] > 1.01 * layout.pilot_spacing_hz:
        problem = f"are closer together than its step of {gap[1] / 1e6:.6g} MHz"
        problem += f" after {gap[0] / 1e6:.9g} MHz"
    elif (values := _interpolated(frequencies_hz, traces, wanted_hz, gap[1])) is None:
        problem = "fall between them, and the paths' delays are too far apart to interpolate"
    else:
        return values
    raise InputError(
        f"has {describe(frequencies_hz)}, and the configuration's pilots, {describe(wanted_hz)}, "
        f"{problem}. {_keys_to_set(frequencies_hz)}"
    )


def describe(frequencies_hz: Reals) -> str:
    """How many there are, and their span."""
    low_mhz, high_mhz = frequencies_hz.min() / 1e6, frequencies_hz.max() / 1e6
    return f"{len(frequencies_hz)} points from {low_mhz:.9g} to {high_mhz:.9g} MHz"


def _each_once(frequencies_hz: Reals, traces: Complexes) -> tuple[Reals, Complexes]:
    """At rising frequencies, with the mean of those that several segments share."""
    order = np.argsort(frequencies_hz, kind="stable")
    rising_hz = frequencies_hz[order]
    starts = np.flatnonzero(np.diff(rising_hz, prepend=-np.inf) > 1e-11 * abs(rising_hz))
    if len(starts) < 2:
        raise InputError("holds one frequency, and no sweep over several")
    counts = np.diff(starts, append=len(order))
    return rising_hz[starts], np.add.reduceat(traces[order], starts) / counts[:, None]


def _rounding_hz(frequencies_hz: Reals) -> float:
    """Half of the last digit that was written, if steps that differ by that digit show its loss."""
    changes_hz = abs(np.diff(frequencies_hz, 2))
    for digit_hz in 10.0 ** np.arange(9, 0, -1):
        digits = frequencies_hz / digit_hz
        if np.allclose(digits, digits.round(), rtol=0, atol=1e-3):
            # Segments differ in their steps too, but change them only once each.
            jitters = np.isclose(changes_hz, digit_hz, rtol=0.01).sum() > 2
            return float(digit_hz / 2 * (jitters and 2 * digit_hz < np.diff(frequencies_hz).min()))
    return 0.0


def _straightened(frequencies_hz: Reals, rounding_hz: float) -> Reals:
    """The evenly spaced frequencies that these were rounded from, if there are any."""
    points = np.arange(len(frequencies_hz))
    line_hz = np.polyval(np.polyfit(points, frequencies_hz, 1), points)
    return line_hz if abs(line_hz - frequencies_hz).max() < 2 * rounding_hz else frequencies_hz


def _widest_gap(frequencies_hz: Reals, wanted_hz: Reals) -> tuple[float, float]:
    """Where the widest step within the pilots' band starts, and its width."""
    within = (frequencies_hz[1:] > wanted_hz[0]) & (frequencies_hz[:-1] < wanted_hz[-1])
    steps_hz = np.diff(frequencies_hz) * within
    return float(frequencies_hz[steps_hz.argmax()]), float(steps_hz.max())


def _interpolated(
    frequencies_hz: Reals, traces: Complexes, wanted_hz: Reals, step_hz: float
) -> Complexes | None:
    """By a spline, after taking off the delay that all paths are near; None if they are not."""
    from scipy.interpolate import make_interp_spline

    steps, wanted = (frequencies_hz - wanted_hz[0]) / step_hz, (wanted_hz - wanted_hz[0]) / step_hz
    near = (steps > -_SPLINE_DEGREE - 1) & (steps < wanted[-1] + _SPLINE_DEGREE + 1)
    steps, traces = steps[near], traces[near]
    # Where steps differ, the shorter ones tell apart the delays that the widest confuses.
    products = np.sum(traces[:-1].conj() * traces[1:], axis=1) * np.diff(steps)
    matches = np.exp(-2j * np.pi * np.outer(_TRIED_TURNS, np.diff(steps))) @ products
    turns = _TRIED_TURNS[matches.real.argmax()]
    kept = _evenly(steps)
    steps, slow = steps[kept], traces[kept] * np.exp(-2j * np.pi * turns * steps[kept])[:, None]
    spline = make_interp_spline(steps, slow, min(_SPLINE_DEGREE, len(steps) - 1))
    if not _is_slow(spline(np.arange(steps[0], steps[-1] + 0.01))):
        return None
    return np.asarray(spline(wanted) * np.exp(2j * np.pi * turns * wanted)[:, None])


def _evenly(steps: Reals) -> Integers:
    """Points about one step apart, which thins the denser segments out."""
    kept = [0]
    while steps[-1] - steps[kept[-1]] > _CLOSEST_STEPS:
        furthest = np.searchsorted(steps, steps[kept[-1]] + 1.01) - 1
        kept.append(int(max(furthest, np.searchsorted(steps, steps[kept[-1]] + _CLOSEST_STEPS))))
    return np.array(kept)


def _is_slow(traces: Complexes) -> bool:
    tapered = traces * np.blackman(len(traces))[:, None]
    powers = (abs(np.fft.fft(tapered, axis=0)) ** 2).mean(1)
    beyond = abs(np.fft.fftfreq(len(traces))) > _FASTEST_TURNS
    above_noise = np.where(powers > 4 * np.median(powers), powers, 0)
    return bool(above_noise[beyond].sum() <= _MOST_POWER_BEYOND * above_noise.sum())


def _require_plausible_unit(frequencies_hz: Reals, carrier_hz: float) -> None:
    for factor in 1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9:
        if 0.5 < np.median(frequencies_hz) / (factor * carrier_hz) < 2:
            raise InputError(
                f"has {describe(frequencies_hz)}, about {factor:g} times radio.carrier_hz; check "
                "the unit of frequency that the file states"
            )


def _keys_to_set(frequencies_hz: Reals) -> str:
    count = len(frequencies_hz)
    step_hz = (frequencies_hz[-1] - frequencies_hz[0]) / (count - 1)
    if np.ptp(np.diff(frequencies_hz)) > 0.01 * step_hz:
        return "Choose radio.carrier_hz and the pilots to fit a segment that is evenly spaced"
    fft_size = max(1 << count.bit_length(), 32)
    return (
        f"To take them as they are, set radio.carrier_hz = {frequencies_hz[count // 2]:.12g}, "
        f"radio.sample_rate_hz = {step_hz * fft_size:.12g}, waveform.fft_size = {fft_size}, "
        f"waveform.pilot_subcarriers = {count} and waveform.pilot_stride = 1"
    )
