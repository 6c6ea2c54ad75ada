"""One capture as other tools save it. Nothing here uses the project's own writers."""

import json
import wave
from types import MappingProxyType

import numpy as np
import scipy.io
import scipy.io.wavfile
import sigmf

from sdr_jpve.radio.opening import open_source
from tests.sites import ROADSIDE

RATE_HZ = 30_720_000


class BlockSource(list):
    """A list of blocks as a source."""

    can_wait, total_samples, faults = True, None, MappingProxyType({})

    def close(self):
        pass


def noise(count, seed=0):
    """Samples that stay within full scale."""
    return np.random.default_rng(seed).uniform(-0.9, 0.9, 2 * count).astype("f4").view("c8")


def read_blocks(path, config=ROADSIDE, **options):
    source = open_source(str(path), config, **options)
    try:
        return list(source)
    finally:
        source.close()


def joined(blocks):
    return np.concatenate([block.samples for block in blocks])


def outline(blocks):
    return [(block.start_index, len(block.samples), block.after_gap) for block in blocks]


def stored(samples, dtype, zero=None):
    """(N, 2) I and Q; integers span their full range."""
    dtype, pairs = np.dtype(dtype), np.column_stack([samples.real, samples.imag]).astype(float)
    if dtype.kind == "f":
        return pairs.astype(dtype)
    half = zero or 2 ** (8 * dtype.itemsize - 1)
    return np.rint(pairs * half + half * (dtype.kind == "u")).astype(dtype)


def write_pair(stem, data, captures=({"core:sample_start": 0},), **header):
    """`header` holds `core:` keys without the prefix; None leaves one out."""
    keys = {"datatype": "cf32_le", "sample_rate": RATE_HZ, "version": "1.2.0"} | header
    metadata = {
        "global": {f"core:{key}": value for key, value in keys.items() if value is not None},
        "captures": captures,
        "annotations": [],
    }
    stem.with_suffix(".sigmf-data").write_bytes(bytes(data))
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return stem.with_suffix(".sigmf-meta")


def _pair(datatype):
    order = ">" if datatype.endswith("be") else "<"
    dtype = f"{order}{datatype[1]}{int(datatype[2:].split('_')[0]) // 8}"
    return lambda path, x: write_pair(path, stored(x, dtype).tobytes(), datatype=datatype)


def _archive(path, samples):
    meta = write_pair(path.with_name("inner"), samples.tobytes())
    sigmf.fromfile(meta).archive(path)


def _raw(dtype, scale=1.0, zero=None):
    return lambda path, x: stored(x.astype(complex) * scale, dtype, zero).tofile(path)


def _wav(dtype):
    return lambda path, x: scipy.io.wavfile.write(path, RATE_HZ, stored(x, dtype))


def _wav24(path, samples):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 3, RATE_HZ, 0, "NONE", ""))
        file.writeframes(stored(samples, "<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes())


def _mat(variables, **options):
    return lambda path, x: scipy.io.savemat(path, variables(x), **options)


# File name: how it is written, and the size of its quantization step.
FORMS = {
    **{
        f"{kind}{bits}{order}.sigmf-meta": (
            _pair(f"{kind}{bits}{order}"),
            0 if kind == "cf" else 2.0 ** (1 - bits),
        )
        for kind, sizes in {"cf": (32, 64), "ci": (8, 16, 32), "cu": (8, 16, 32)}.items()
        for bits in sizes
        for order in ([""] if bits == 8 else ["_le", "_be"])
    },
    "by_data.sigmf-data": (_pair("cf32_le"), 0),
    **{f"archive.sigmf{kind}": (_archive, 0) for kind in ("", ".gz", ".xz", ".zip")},
    "raw.cfile": (_raw("<f4"), 0),
    "RAW.CF32": (_raw("<f4"), 0),
    "gqrx_20240101_120000_2400000000_30720000_fc.raw": (_raw("<f4"), 0),
    "raw.cf64": (_raw("<f8"), 0),
    "raw.SC16": (_raw("<i2"), 2**-15),
    "raw.complex16s": (_raw("i1"), 2**-7),
    "raw.cu8": (_raw("u1", zero=127.5), 1 / 127.5),
    "u8.wav": (_wav("u1"), 2**-7),
    "i16.WAV": (_wav("<i2"), 2**-15),
    "i24.wav": (_wav24, 2**-22),
    "i32.wav": (_wav("<i4"), 0),
    "f32.wav": (_wav("<f4"), 0),
    "f64.wav": (_wav("<f8"), 0),
    "vector.npy": (np.save, 0),
    "column.npy": (lambda path, x: np.save(path, x.astype(">c16")[:, None]), 0),
    "columns.npy": (lambda path, x: np.save(path, stored(x, "i2")), 2**-15),
    "rows.npy": (lambda path, x: np.save(path, stored(x, "f4").T.copy()), 0),
    "vector.mat": (_mat(lambda x: {"capture": x.astype(complex), "Fs": RATE_HZ, "by": "me"}), 0),
    "zipped.mat": (_mat(lambda x: {"iq": x[:, None], "taps": x[:9]}, do_compression=True), 0),
    "apart.mat": (_mat(lambda x: {"I": x.real, "Q": x.imag}), 0),
}
