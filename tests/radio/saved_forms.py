"""One capture as other tools save it. Nothing here uses the project's own writers."""

import bz2
import gzip
import json
import lzma
import struct
import wave
import zipfile
import zlib
from types import MappingProxyType

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile
import sigmf
from backports import zstd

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
    source = open_source(path if isinstance(path, list) else str(path), config, **options)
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


def write_mat73(path, variables):
    """As MATLAB does: HDF5 behind a block of text, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.ascontiguousarray(np.atleast_2d(value).T)
            if value.dtype.kind == "c":
                value = value.view([("real", value.real.dtype), ("imag", value.real.dtype)])
            file.create_dataset(name, data=value, compression="gzip" if value.size > 1 else None)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def sdriq(samples, bits, rate_hz=RATE_HZ, centre_hz=0):
    header = struct.pack("<IQQII", rate_hz, centre_hz, 1_700_000_000_000, bits, 0)
    data = stored(samples, "<i2") if bits == 16 else (stored(samples, "<i4") + 128) >> 8
    return header + struct.pack("<I", zlib.crc32(header)) + data.tobytes()


def file_meta_header(data_bytes, time_s, rate_hz=RATE_HZ, centre_hz=None):
    """A segment's header for complex floats. test_gnuradio.py reads the real block's."""

    def dictionary(entries):
        pairs = (b"\x09\x07\x02" + struct.pack(">H", len(k)) + k + v for k, v in entries.items())
        return b"".join(pairs) + b"\x06"

    tags = dictionary({b"rx_freq": struct.pack(">Bd", 4, centre_hz)} if centre_hz else {})
    fixed = {
        b"version": struct.pack(">Bi", 3, 0),
        b"rx_rate": struct.pack(">Bd", 4, rate_hz),
        b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, int(time_s), 4, time_s % 1),
        b"size": struct.pack(">Bi", 3, 8),
        b"type": struct.pack(">Bi", 3, 5),
        b"cplx": b"\0",
        b"strt": struct.pack(">BQ", 11, 149 + len(tags)),
        b"bytes": struct.pack(">BQ", 11, data_bytes),
    }
    return dictionary(fixed) + tags


def _file_meta(detached):
    def save(path, samples):
        parts = np.array_split(samples, 3)
        starts = np.cumsum([0, *map(len, parts)])
        headers = [file_meta_header(p.nbytes, 7 + n / RATE_HZ) for p, n in zip(parts, starts)]  # noqa: B905
        if detached:
            path.with_name(f"{path.name}.hdr").write_bytes(b"".join(headers))
        inline = [b""] * 3 if detached else headers
        path.write_bytes(b"".join(h + p.tobytes() for h, p in zip(inline, parts, strict=True)))

    return save


def _bytes(encode):
    return lambda path, x: path.write_bytes(encode(x))


def _zipped(path, samples):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("run/a.cs16", stored(samples, "<i2").tobytes())
        archive.writestr("run/README.txt", "Taken on the roof.")


def _beside(path, samples):
    write_pair(path, stored(samples, "i1").tobytes(), datatype="ci8")
    path.with_suffix(".sigmf-data").rename(path.with_suffix(".iq"))


def _hdf5(path, samples):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/rx", data=samples).attrs["sample_rate"] = RATE_HZ
        file["run/temperatures"] = np.ones((9, 2))


def _cells(parts):
    cells = np.empty(len(parts), object)
    cells[:] = list(parts)
    return cells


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
    "struct.mat": (
        _mat(lambda x: {"run": {"rx": {"iq": x[:, None]}, "fs": RATE_HZ, "by": "me"}}),
        0,
    ),
    "cells.mat": (_mat(lambda x: {"buffers": _cells(np.split(x, [7, 20]))}), 0),
    "v4.mat": (_mat(lambda x: {"x": x}, format="4"), 0),
    "v73.mat": (lambda path, x: write_mat73(path, {"run/iq": x[:, None], "fs": RATE_HZ}), 0),
    "apart73.mat": (lambda path, x: write_mat73(path, {"rx_re": x.real, "rx_im": x.imag}), 0),
    "group.h5": (_hdf5, 0),
    "named.npz": (
        lambda path, x: np.savez(path, capture=x, fs=RATE_HZ, by="me", taps=x[:3].real),
        0,
    ),
    "squeezed.npz": (lambda path, x: np.savez_compressed(path, stored(x, "i2")), 2**-15),
    "fields.npy": (
        lambda path, x: np.save(
            path, stored(x, "<i2").view("<i2,<i2").astype([("re", "i2"), ("im", "i2")])
        ),
        2**-15,
    ),
    "16.sdriq": (_bytes(lambda x: sdriq(x, 16)), 2**-15),
    "24.sdriq": (_bytes(lambda x: sdriq(x, 24)), 2**-23),
    "sdriq_renamed.cf32": (_bytes(lambda x: sdriq(x, 16)), 2**-15),
    "wav_renamed.bin": (_wav("<i2"), 2**-15),
    "inline.cfile": (_file_meta(detached=False), 0),
    "detached.dat": (_file_meta(detached=True), 0),
    "a.cf32.gz": (_bytes(lambda x: gzip.compress(x.tobytes(), 1)), 0),
    "a.cf32.zst": (_bytes(lambda x: zstd.compress(x.tobytes())), 0),
    "a.ci8.bz2": (_bytes(lambda x: bz2.compress(stored(x, "i1").tobytes())), 2**-7),
    "a.sdriq.xz": (_bytes(lambda x: lzma.compress(sdriq(x, 16), preset=0)), 2**-15),
    "gzip_renamed.cf32": (_bytes(lambda x: gzip.compress(x.tobytes(), 1)), 0),
    "one.zip": (_zipped, 2**-15),
    "beside.sigmf-meta": (_beside, 2**-7),
    "beside.iq": (_beside, 2**-7),
    "columns.csv": (lambda path, x: np.savetxt(path, stored(x, "f4"), "%.9g", ","), 0),
}
