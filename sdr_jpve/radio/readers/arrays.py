"""Finding the samples among named arrays, and the order in which to read them."""

import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.contents import Chunks, Contents, Hints, Segment
from sdr_jpve.radio.readers.recorder_names import stated_values
from sdr_jpve.radio.readers.streams import Opened
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES, SampleType

# Names of I, and of the Q that goes with each.
PART_NAMES = {"i": "q", "re": "im", "real": "imag", "r": "i", "inphase": "quadrature"}
# An IIO converter, as in a Pluto, numbers the I and the Q of each receiver in turn.
PART_NAMES |= {f"voltage{n}": f"voltage{n + 1}" for n in range(0, 16, 2)}
_SAMPLE_NAMES = ("samples", "data", "rx", "x", "y")
_MOST_CHANNELS = 4  # more rows than this are buffers, unless a channel is asked for
_PROBED_SAMPLES = 1 << 21
_CLEAR_CORRELATION = 0.03

_log = logging.getLogger(__name__)


class Array(Protocol):
    """An array that may lie on disk, such as an HDF5 dataset."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> Any: ...


@dataclass(frozen=True)
class _Samples:
    """Complex samples of some `shape`, however their I and Q are stored."""

    arrays: tuple[Array, ...]  # one, or I and Q
    part: np.dtype[Any]
    axes: tuple[int, ...]  # those of the arrays along which samples lie
    pair_axis: int | None = None
    fields: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.arrays[0].shape[axis] for axis in self.axes)

    def pairs(self, *index: slice) -> NDArray[Any]:
        """(..., 2) I and Q of the samples at one slice for each axis."""
        full = [slice(None)] * len(self.arrays[0].shape)
        for axis, part in zip(self.axes, index, strict=True):
            full[axis] = part
        values = [np.asarray(array[tuple(full)]) for array in self.arrays]
        shape = (*(values[0].shape[axis] for axis in self.axes), 2)
        if self.pair_axis is not None:
            return np.moveaxis(values[0], self.pair_axis, -1).reshape(shape)
        if values[0].dtype.kind == "c":
            return np.ascontiguousarray(values[0]).view(self.part).reshape(shape)
        return np.stack([values[0][f] for f in self.fields] or values, -1).reshape(shape)


def read_arrays(file: Opened, hints: Hints, variables: Mapping[str, Array]) -> Contents:
    """The one stream of samples among `variables`, at the rate and centre that others state."""
    scalars = {
        name: float(np.asarray(value[()]).item())
        for name, value in variables.items()
        if math.prod(value.shape) == 1 and value.dtype.kind in "fiu"
    }
    chosen = _choose({n: v for n, v in variables.items() if n not in scalars})
    channels = [_ordered(samples, f"{file.path}: {name}", hints) for name, samples in chosen]
    contents = channels[0]
    if len(channels) > 1:
        contents = replace(
            contents, read=lambda segment, n: channels[n].read(segment, 0), channels=len(channels)
        )
    rate_hz, centre_hz = stated_values(scalars)
    return replace(contents, rate_hz=rate_hz, centre_hz=centre_hz)


def _choose(variables: Mapping[str, Array]) -> list[tuple[str, _Samples]]:
    """The samples by their name: one entry, or one for each of a converter's receivers."""
    found = {n: s for n, array in variables.items() if (s := _as_samples(array)) is not None}
    surely_complex = [name for name, samples in found.items() if samples.pair_axis is None]
    for name, samples in _apart(variables).items():
        found[name] = samples
        surely_complex.append(name)
    if not found:
        raise InputError(f"holds {_listed(variables)}: not a complex vector, and no I and Q")
    most = max(math.prod(samples.shape) for samples in found.values())
    for names in (
        [name for name in found if _last_word(name) == "iq"],
        surely_complex,
        [name for name in surely_complex or found if _last_word(name) in _SAMPLE_NAMES],
        # Filter taps and the like are far shorter than a recording.
        [name for name in found if 100 * math.prod(found[name].shape) > most],
    ):
        if len(names) == 1:
            return [(names[0], found[names[0]])]
    is_alike = len({(samples.shape, samples.part) for samples in found.values()}) == 1
    numbers = {n: int(m[1]) for n in found if (m := re.search(r"voltage(\d+)", n))}
    if is_alike and len(set(numbers.values())) == len(found):
        return sorted(found.items(), key=lambda entry: numbers[entry[0]])
    raise InputError(f"the samples could be any of {', '.join(found):.200}; name them iq")


def _as_samples(array: Array) -> _Samples | None:
    shape, dtype = array.shape, array.dtype
    axes = _long_axes(shape)
    if not axes:
        return None
    if dtype.kind == "c":
        return _Samples((array,), np.empty(0, dtype).real.dtype, axes)
    fields = {field.lower(): field for field in dtype.names or ()}
    for i, q in PART_NAMES.items():
        if {i, q} <= fields.keys() and (part := dtype[fields[i]]).kind in "fiu":
            return _Samples((array,), part, axes, fields=(fields[i], fields[q]))
    pair_axes = [axis for axis in axes if shape[axis] == 2]
    if dtype.kind in "fiu" and pair_axes and len(axes) > 1:
        others = tuple(axis for axis in axes if axis != pair_axes[-1])
        return _Samples((array,), dtype, others, pair_axes[-1])
    return None


def _apart(variables: Mapping[str, Array]) -> dict[str, _Samples]:
    """Real arrays that are each other's I and Q, such as `I` and `Q`, or `rx_re` and `rx_im`."""
    by_lower = {name.lower(): name for name, v in variables.items() if v.dtype.kind in "fiu"}
    found = {}
    for lower, name in by_lower.items():
        word = _last_word(lower)
        if word not in PART_NAMES:
            continue
        other = by_lower.get(lower.removesuffix(word) + PART_NAMES[word])
        if other and (shape := variables[name].shape) == variables[other].shape:
            arrays = variables[name], variables[other]
            part = np.result_type(*(array.dtype for array in arrays))
            found[f"{name} and {other}"] = _Samples(arrays, part, _long_axes(shape))
    return found


def _ordered(samples: _Samples, label: str, hints: Hints) -> Contents:
    """One stream from a vector, from a matrix of channels, or from a matrix of buffers."""
    shape, sample_type = samples.shape, SampleType.of(samples.part)
    if len(shape) > 2:
        raise InputError(f"{label} has {shape} samples; save one vector, or one matrix")
    time_axis = int(np.argmax(shape))
    rows, channels = math.prod(shape) // max(*shape, 1), 1
    if rows > 1 and (rows <= _MOST_CHANNELS or (hints.channel or 0) > 0):
        rows, channels = 1, rows
    elif rows > 1:
        time_axis = _time_axis(samples)
        rows = shape[1 - time_axis]
        _log.warning("%s is read as %d buffers of %d samples", label, rows, shape[time_axis])
    length = shape[time_axis]

    def read(segment: Segment, channel: int) -> Chunks:
        together = min(max(BLOCK_SAMPLES // length, 1), rows)
        for row in range(channel, channel + rows, together):
            for start in range(0, length, BLOCK_SAMPLES):
                index = [slice(row, row + together)] * len(shape)
                index[time_axis] = slice(start, start + BLOCK_SAMPLES)
                pairs = np.moveaxis(samples.pairs(*index), time_axis, -2)
                yield np.array(pairs, samples.part, order="C").reshape(-1).view(np.uint8)

    return Contents(read, sample_type, [Segment(0, rows * length)], channels=channels)


def _time_axis(samples: _Samples) -> int:
    """The axis along which neighbours are alike, as in any signal that does not fill its band.

    If the samples do not tell, it is the longer one.
    """
    shape = samples.shape
    columns = min(shape[1], _PROBED_SAMPLES // 2)
    pairs = samples.pairs(slice(_PROBED_SAMPLES // columns), slice(columns))
    with np.errstate(all="ignore"):
        values = pairs.astype(float, order="C").view(complex)[..., 0]
        values -= values.mean()
        down, across = (abs(np.vdot(v[1:], v[:-1]) / np.vdot(v, v)) for v in (values, values.T))
    clear = max(_CLEAR_CORRELATION, 5 / math.sqrt(values.size))
    return int(across > down) if max(down, across) > clear else int(np.argmax(shape))


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Without those of length 1, which MATLAB gives to every vector."""
    return tuple(axis for axis, length in enumerate(shape) if length != 1)


def _last_word(name: str) -> str:
    return re.split(r"[./_]", name.lower())[-1]


def _listed(variables: Mapping[str, Array]) -> str:
    described = (f"{name} ({v.dtype} of shape {v.shape})" for name, v in variables.items())
    return f"{', '.join(described):.300}" or "no array of numbers"
