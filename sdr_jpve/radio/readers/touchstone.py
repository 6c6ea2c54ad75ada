"""A network analyser's sweeps: one Touchstone file for each pattern of the panels."""

import io
import itertools
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdr_jpve.model.config import Config
from sdr_jpve.model.config.text import read_text
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.radio.file_names import numbers_skipped
from sdr_jpve.radio.readers.contents import reading

_MAX_BYTES = 1 << 28
_SAME_FREQUENCY = 2e-3  # of a step: as many turns of phase, at the longest delay that it resolves
_SPLINE_DEGREE = 5
# Such a spline is good to -55 dB while the phase moves by under this many turns a point.
_FASTEST_TURNS = 0.25
_MOST_POWER_BEYOND = 0.01

_log = logging.getLogger(__name__)


def read_sweeps(paths: list[Path], config: Config, parameter: str | None) -> Iterator[PilotGrid]:
    """A (K, patterns) grid for each `ris.patterns` files in turn. `parameter` is like `S21`."""
    _check_count(paths, config)
    frequencies_hz, matrices = _read(paths[0])
    with reading(paths[0]):
        row, column = _ports(paths[0], matrices, parameter)
    patterns = config.num_patterns
    for first in range(0, len(paths), patterns):
        traces = np.empty((len(frequencies_hz), patterns), complex)
        for pattern, path in enumerate(paths[first : first + patterns]):
            own_hz, own = _read(path)
            same_shape = own.shape == matrices.shape
            if not (same_shape and np.allclose(own_hz, frequencies_hz, rtol=1e-9, atol=0)):
                raise InputError(
                    f"{path}: has {_describe(own_hz)} on {own.shape[1]} ports, but {paths[0].name} "
                    f"has {_describe(frequencies_hz)} on {matrices.shape[1]}"
                )
            traces[:, pattern] = own[:, row, column]
            if not np.isfinite(traces[:, pattern]).all():
                raise InputError(f"{path}: holds values that are not finite")
        with reading(paths[first]):
            values = on_subcarriers(frequencies_hz, traces, config)
        yield PilotGrid(values, time_s=first * config.waveform.frame_period_s, frame=first)


def on_subcarriers(frequencies_hz: Reals, traces: Complexes, config: Config) -> Complexes:
    """(K, G) values at the pilot subcarriers, from (N, G) at rising frequencies.

    Subcarriers that were measured are taken as they are. Others are interpolated, but never onto a
    finer grid, whose points would pass for independent ones.
    """
    layout = config.layout
    wanted_hz = layout.carrier_hz + layout.pilot_frequencies_hz
    slack_hz = _SAME_FREQUENCY * min(np.diff(frequencies_hz).min(), layout.pilot_spacing_hz)
    nearest = np.searchsorted(frequencies_hz, wanted_hz - slack_hz).clip(max=len(traces) - 1)
    if (abs(frequencies_hz[nearest] - wanted_hz) <= slack_hz).all():
        return np.take(traces, nearest, axis=0)
    near = slice(max(nearest[0] - _SPLINE_DEGREE, 0), nearest[-1] + _SPLINE_DEGREE + 1)
    steps_hz = np.diff(frequencies_hz[near])
    if wanted_hz[0] < frequencies_hz[0] - slack_hz or wanted_hz[-1] > frequencies_hz[-1] + slack_hz:
        problem = "reach beyond them"
    elif steps_hz.max() > 1.01 * layout.pilot_spacing_hz:
        problem = "are closer together"
    elif (turns := _common_turns(traces[near])) is None:
        problem = "fall between them, and the paths' delays are too far apart to interpolate"
    else:
        from scipy.interpolate import make_interp_spline

        def delayed(at_hz: Reals) -> Complexes:
            steps = (at_hz - layout.carrier_hz) / steps_hz.mean()
            return np.asarray(np.exp(2j * np.pi * turns * steps)[:, None])

        slow = traces[near] / delayed(frequencies_hz[near])
        spline = make_interp_spline(frequencies_hz[near], slow, _SPLINE_DEGREE)
        return np.asarray(spline(wanted_hz) * delayed(wanted_hz))
    raise InputError(
        f"has {_describe(frequencies_hz)}, and the configuration's pilots, {_describe(wanted_hz)}, "
        f"{problem}. {_keys_to_set(frequencies_hz)}"
    )


def _common_turns(traces: Complexes) -> float | None:
    """The turn of phase from point to point that all paths are near; None if they are not."""
    turns = float(np.angle(np.vdot(traces[:-1], traces[1:]))) / (2 * np.pi)
    turns = (turns - 0.1) % -1 + 0.1  # a delay, unless a port extension overshoots a little
    tapered = traces * np.blackman(len(traces))[:, None]
    powers = (abs(np.fft.fft(tapered, axis=0)) ** 2).mean(1)
    beyond = abs((np.fft.fftfreq(len(traces)) - turns + 0.5) % 1 - 0.5) > _FASTEST_TURNS
    above_noise = np.where(powers > 4 * np.median(powers), powers, 0)
    return None if above_noise[beyond].sum() > _MOST_POWER_BEYOND * above_noise.sum() else turns


def _keys_to_set(frequencies_hz: Reals) -> str:
    count = len(frequencies_hz)
    step_hz = (frequencies_hz[-1] - frequencies_hz[0]) / (count - 1)
    if np.ptp(np.diff(frequencies_hz)) > 0.01 * step_hz:
        return "Choose radio.carrier_hz and the pilots to fit a part that is evenly spaced"
    fft_size = max(1 << count.bit_length(), 32)
    return (
        f"To take them as they are, set radio.carrier_hz = {frequencies_hz[count // 2]:.12g}, "
        f"radio.sample_rate_hz = {step_hz * fft_size:.12g}, waveform.fft_size = {fft_size}, "
        f"waveform.pilot_subcarriers = {count} and waveform.pilot_stride = 1"
    )


def _check_count(paths: list[Path], config: Config) -> None:
    found = f"{paths[0].parent}: {len(paths)} Touchstone files"
    if not config.stepped:
        raise InputError(
            f'{found}, which need ris.switching = "frame", the number of files in one sweep as '
            "ris.patterns, and their patterns in ris.codebook"
        )
    if len(paths) % config.num_patterns:
        holes = (b.name for a, b in itertools.pairwise(paths) if numbers_skipped(a, b) == 1)
        hole = next((f"; one seems to be missing before {name}" for name in holes), "")
        raise InputError(f"{found}, not a multiple of ris.patterns = {config.num_patterns}{hole}")


def _read(path: Path) -> tuple[Reals, Complexes]:
    """(N,) frequencies and (N, P, P) scattering parameters."""
    try:
        # Not `Network`, which would try to unpickle the file.
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise InputError("Touchstone files need scikit-rf: pip install 'sdr-jpve[vna]'") from None
    text = read_text(path, _MAX_BYTES).replace("\xa0", " ").replace("\N{MINUS SIGN}", "-")
    if not re.search(r"^[^!#\[\n]*\.", text, re.MULTILINE):  # saved with decimal commas
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    file = io.StringIO(text)
    file.name = path.name.lower()
    with reading(f"{path}: not a readable Touchstone file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parser: type = Touchstone
        frequencies_hz, matrices = parser(file).get_sparameter_arrays()
    if len(frequencies_hz) < 2 or not (np.diff(frequencies_hz) > 0).all():
        raise InputError(f"{path}: holds no sweep over rising frequencies")
    return frequencies_hz, matrices


def _ports(path: Path, matrices: Complexes, parameter: str | None) -> tuple[int, int]:
    """The row and column of the trace to take: S21, unless another is asked for or it is empty."""
    count = matrices.shape[1]
    ports = {f"S{row + 1}{column + 1}": (row, column) for row, column in np.ndindex(count, count)}
    measured = [name for name, at in ports.items() if (matrices[:, *at] != matrices[0, *at]).any()]
    found = f"holds {', '.join(measured) or 'no trace that varies':.200}"
    if parameter is not None:
        if parameter.upper() not in measured:
            raise InputError(f"{found}, and no {parameter}")
        return ports[parameter.upper()]
    through = [name for name in measured if count == 1 or ports[name][0] != ports[name][1]]
    if "S21" not in through and len(through) != 1:
        raise InputError(f"{found}; choose the one from the base station with --parameter")
    chosen = "S21" if "S21" in through else through[0]
    if chosen != "S21" or set(through) - {"S21", "S12"}:
        _log.warning("%s: %s; taking %s, unless --parameter names another", path, found, chosen)
    return ports[chosen]


def _describe(frequencies_hz: Reals) -> str:
    low_mhz, high_mhz = frequencies_hz[[0, -1]] / 1e6
    return f"{len(frequencies_hz)} points from {low_mhz:.9g} to {high_mhz:.9g} MHz"
