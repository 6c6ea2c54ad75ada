import gzip
import io
import json
import os
import subprocess
import sys
import threading
import tracemalloc
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.readers.contents import Hints
from sdr_jpve.radio.readers.file_source import FileSource
from sdr_jpve.radio.readers.folders import list_recordings, recording_name
from sdr_jpve.radio.readers.recorder_names import named_centre, named_rate_hz
from sdr_jpve.radio.sample_types import BLOCK_SAMPLES
from tests.radio.saved_forms import (
    FORMS,
    RATE_HZ,
    joined,
    noise,
    outline,
    read_blocks,
    stored,
    write_pair,
)
from tests.sites import ROADSIDE, ROOT

SAMPLES = noise(1000)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_to_within_half_a_step(tmp_path, name):
    save, step = FORMS[name]
    save(tmp_path / name, SAMPLES)
    samples = joined(read_blocks(tmp_path / name))
    assert samples.dtype == np.complex64
    np.testing.assert_allclose(samples.view("f4"), SAMPLES.view("f4"), rtol=0, atol=step / 2 + 1e-7)


@pytest.mark.parametrize("name", ["raw.SC16", "i16.WAV", "i24.wav", "by_data.sigmf-data"])
def test_a_cut_off_last_sample_is_dropped(tmp_path, name):
    path = tmp_path / name
    FORMS[name][0](path, SAMPLES)
    os.truncate(path, path.stat().st_size - 1)
    np.testing.assert_allclose(joined(read_blocks(path)), SAMPLES[:-1], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "scale"), [("a.cf64", 1e-300), ("a.cf64", 1e300), ("a.cf32", 1e-30), ("a.cf32", 1e30)]
)
def test_extreme_scales_are_brought_near_one(tmp_path, name, scale):
    samples = np.pad(SAMPLES.astype(complex) * scale, (BLOCK_SAMPLES + 5, 0))
    samples.astype("c16" if name == "a.cf64" else "c8").tofile(tmp_path / name)
    gains = joined(read_blocks(tmp_path / name))[-len(SAMPLES) :] / SAMPLES
    assert 0.4 < gains[0].real < 2.5
    np.testing.assert_allclose(gains, gains[0], rtol=1e-5)


def test_counts_in_numpys_default_integers_are_brought_near_one(tmp_path):
    counts = stored(SAMPLES, "i2").astype("i8")
    np.save(tmp_path / "a.npy", counts)
    np.testing.assert_allclose(joined(read_blocks(tmp_path / "a.npy")), SAMPLES, atol=1e-4)


def test_a_faint_start_does_not_set_the_scale_for_the_rest(tmp_path):
    np.concatenate([noise(BLOCK_SAMPLES) * np.float32(1e-30), SAMPLES]).tofile(tmp_path / "a.cf32")
    np.testing.assert_array_equal(read_blocks(tmp_path / "a.cf32")[1].samples, SAMPLES)


def test_wav_ends_where_its_header_says_or_else_with_the_file(tmp_path, caplog):
    path = tmp_path / "a.wav"
    scipy.io.wavfile.write(path, RATE_HZ, stored(SAMPLES, "i2"))
    whole = path.read_bytes()
    path.write_bytes(whole + b"LIST\4\0\0\0INFO")
    assert len(joined(read_blocks(path))) == len(SAMPLES)
    path.write_bytes(whole[:40] + bytes(4) + whole[44:])
    assert len(joined(read_blocks(path))) == len(SAMPLES)
    path.write_bytes(whole[:40] + (2000).to_bytes(4, "little") + whole[44:])
    assert len(joined(read_blocks(path))) == len(SAMPLES)
    assert "counts 500 samples; reading all 1,000" in caplog.text


def test_capture_segments_become_gaps(tmp_path):
    indexes = {0: 50, 100: 150, 200: 1000, 300: None, 400: 5000, 500: 5200, 600: 7, 2000: 9000}
    captures = [{"core:sample_start": s, "core:global_index": i} for s, i in indexes.items()]
    blocks = read_blocks(write_pair(tmp_path / "a", SAMPLES.tobytes(), captures[::-1]))
    assert outline(blocks) == [
        (50, 100, False),
        (150, 100, False),
        (1000, 100, False),
        (1100, 100, False),
        (5000, 100, False),
        (5200, 100, False),
        (5300, 400, True),
    ]
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


def test_indexes_counted_from_1970_keep_their_differences(tmp_path):
    captures = [{"core:sample_start": n, "core:global_index": 10**18 + 3 * n + 1} for n in (0, 401)]
    blocks = read_blocks(write_pair(tmp_path / "a", SAMPLES.tobytes(), captures))
    assert outline(blocks) == [(0, 401, False), (1203, 599, False)]


@pytest.mark.parametrize(
    "header",
    [
        {"sample_rate": None, "version": None},
        {"sample_rate": "30.72e6", "num_channels": "1"},
        {"datatype": " CF32"},
        {"captures": []},
        {"captures": None},
        {"captures": {"core:frequency": "high", "core:datetime": 5}},
        {"captures": [{"core:sample_start": 0.0}, {"core:sample_start": "0"}]},
        {"captures": [{"core:sample_start": 70}], "offset": 70},
        {"sha512": "wrong", "extensions": {"antenna": "optional"}},
    ],
    ids=str,
)
def test_imperfect_metadata_is_read(tmp_path, header):
    [block] = read_blocks(write_pair(tmp_path / "a", SAMPLES.tobytes(), **header))
    np.testing.assert_array_equal(block.samples, SAMPLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_metadata_in_other_encodings(tmp_path, encoding):
    path = write_pair(tmp_path / "a", SAMPLES.tobytes(), author="NAME")
    path.write_bytes(path.read_text().replace("NAME", "é").encode(encoding))
    np.testing.assert_array_equal(joined(read_blocks(path)), SAMPLES)


def test_a_dataset_of_another_name_with_headers(tmp_path):
    data = b"head" + SAMPLES[:10].tobytes() + b"again" + SAMPLES[10:].tobytes() + bytes(16)
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 4},
        {"core:sample_start": 10, "core:header_bytes": 5, "core:global_index": 10},
    ]
    meta = write_pair(tmp_path / "a", data, captures, dataset="C:\\x\\a.bin", trailing_bytes=16)
    (tmp_path / "a.sigmf-data").rename(tmp_path / "a.bin")
    for path in meta, tmp_path / "a.bin", tmp_path / "a":
        np.testing.assert_array_equal(joined(read_blocks(path)), SAMPLES)
    assert list_recordings(tmp_path) == [meta]


@pytest.mark.parametrize("packed", [["meta"], ["data"], ["meta", "data"]], ids="+".join)
def test_either_file_of_a_pair_may_be_compressed(tmp_path, packed):
    write_pair(tmp_path / "a", SAMPLES.tobytes())
    for path in (tmp_path / f"a.sigmf-{kind}" for kind in packed):
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    for path in [*tmp_path.iterdir(), tmp_path / "a"]:
        np.testing.assert_array_equal(joined(read_blocks(path)), SAMPLES)
    assert [recording_name(path) for path in list_recordings(tmp_path)] == ["a"]


def test_a_name_gives_the_centre_that_neither_metadata_nor_header_states(tmp_path):
    path = tmp_path / "a_5530100kHz.wav"
    scipy.io.wavfile.write(path, RATE_HZ, stored(SAMPLES, "i2"))
    path.with_suffix(".sigmf-meta").write_text('{"global": {}}')
    with closing(FileSource([path], ROADSIDE, Hints())) as source:
        assert source.centre == (5530.1e6, 1e3)


def test_a_pipe_beside_metadata_is_refused_as_a_pipe(tmp_path):
    pipe = write_pair(tmp_path / "a", b"").with_suffix(".sigmf-data")
    pipe.unlink()
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDWR), "wb"), pytest.raises(InputError, match="from a pipe"):
        read_blocks(pipe)


def test_format_names_the_type_unless_metadata_does(tmp_path):
    data = stored(SAMPLES, "i2").tobytes()
    for name in "a.dat", "a.cf32", "alone.sigmf-data":
        (tmp_path / name).write_bytes(data)
    write_pair(tmp_path / "untyped", data, datatype=None)
    write_pair(tmp_path / "typed", SAMPLES.tobytes())
    paths = list_recordings(tmp_path)
    assert len(paths) == 5
    for path in paths:
        samples = joined(read_blocks(path, sample_format="ci16"))
        np.testing.assert_allclose(samples, SAMPLES, atol=1e-4)


def _saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.dat", bytes(8), "--format"),
        ("a.sigmf-data", bytes(8), "a.sigmf-meta is missing"),
        ("a.cf32", bytes(7), "no samples"),
        ("g001_433.92M_250k.cu8", bytes(8), r"0\.25 MS/s, does not cover.*--rate"),
        ("a.sigmf-meta", b"{", "not valid JSON"),
        ("a.sigmf-meta", b"[]", "global"),
        ("a.sigmf-meta", b'{"global": {}}', "a.sigmf-data, are missing"),
        ("a.sigmf", b"text", "not a SigMF archive"),
        ("a.wav", _saved(scipy.io.wavfile.write, RATE_HZ, np.zeros(4, "i2")), "two channels"),
        ("a.wav", _saved(scipy.io.wavfile.write, 48000, np.zeros((4, 2), "i2")), "0.048 MS/s"),
        ("a.npy", _saved(np.save, np.zeros(4)), "not a complex vector"),
        ("a.npy", _saved(np.save, np.array([{}])), "of numbers"),
        ("a.npy", _saved(np.save, SAMPLES)[:-1], "not a whole"),
        ("a.npy", _saved(np.save, SAMPLES.reshape(10, 10, 10)), r"\(10, 10, 10\) samples"),
        ("a.npz", _saved(np.savez, level=np.zeros(4)), r"level \(float64 of shape \(4,\)\)"),
        ("a.cf32", b"TDSm" + bytes(60), "TDMS"),
        ("a.cf32", b"BLUEEEEI" + bytes(600), "BLUE"),
        ("a.cf32", b'<?xml version="1.0"?>\n<capture/>\n', "text without columns"),
        ("a.sdriq", bytes(64), "header is damaged"),
        ("a.csv", b"1,2\n3,4\n5,6\n7,8\nover,9\n", "line 5: 'over,9'"),
        ("a.csv", b"1,2,7\n0,1,2\n3,4,1\n", "3 columns"),
        ("a.txt", b"1\n0\n3\n2\n", "one column.*--format"),
        ("a.sigmf-meta", '{\n\xa0"global": {}}'.encode(), "no-break space"),
        ("a.mat", _saved(scipy.io.savemat, {"a": SAMPLES, "b": SAMPLES}), "any of a, b"),
        ("a.mat", b"MATLAB 7.3 MAT-file", "signature"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause) as refusal:
        read_blocks(tmp_path / name)
    assert str(refusal.value).count(str(tmp_path / name)) == 1


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"datatype": "ri16_le"}, "is real"),
        ({"datatype": "complex"}, "--format"),
        ({"sample_rate": "fast"}, "core:sample_rate"),
        ({"extensions": [{"name": "jpve", "version": "2.0.0"}]}, "version 2.0.0"),
        ({"captures": [{"core:sample_start": -1}]}, "core:sample_start"),
    ],
)
def test_metadata_that_leaves_the_samples_in_doubt_is_refused(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        read_blocks(write_pair(tmp_path / "a", SAMPLES.tobytes(), **header))


@pytest.mark.parametrize("spec", ["", "missing.cf32", "zmq:5555", "zmq-push:5555", "tcp://x:1"])
def test_unknown_sources_are_refused(spec):
    with pytest.raises(InputError):
        open_source(spec, ROADSIDE)


@pytest.mark.parametrize(
    ("name", "cause"), [("a" * 300, "name too long"), ("a.*", "none matches")], ids=["long", "hdr"]
)
def test_a_name_that_leads_to_no_recording_is_refused(tmp_path, name, cause):
    (tmp_path / "a.dat.hdr").touch()
    with pytest.raises(InputError, match=cause):
        read_blocks(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "rate_hz"),
    [
        ("gqrx_20240101_120000_433920000_1800000_fc.raw", 1.8e6),
        ("x-f1.622000e+09-s2.000000e+06-t20240101.cfile", 2e6),
        ("g001_433.92M_250k.cu8", 250e3),
        ("rtl_868.625M_2M4_x.cu8", 2.4e6),
        ("x_763450KHz_7680KSPS.cs16", 7.68e6),
        ("x_30.72Msps.cf32", 30.72e6),
        ("2026-01-01_12-00-00_61440000SPS_28000000000Hz.cs16", 61.44e6),
        ("HackRF-20240101_120000-433_920MHz-2_5MSps-2MHz.complex16s", 2.5e6),
        ("sigdigger_20240101_120000Z_2400000_433920000_float32_iq.raw", 2.4e6),
        ("f1815.3_s19.2_bw20_0.08s_hackrf.bin", 19.2e6),
        ("run_3_30Msps.cf32.gz", 30e6),
        ("wifi_6.5mbps_e4_90_7e.dat", None),
        ("first_10k.cf32", None),
    ],
)
def test_rates_in_names(name, rate_hz):
    assert named_rate_hz(Path(name)) == pytest.approx(rate_hz)


@pytest.mark.parametrize(
    ("name", "centre_hz"),
    [
        ("gqrx_20240101_120000_433920000_1800000_fc.raw", 433.92e6),
        ("x-f1.622000e+09-s2.000000e+06-t20240101.cfile", 1.622e9),
        ("g001_433.92M_250k.cu8", 433.92e6),
        ("2026-01-01_12-00-00_61440000SPS_28000100000Hz.cs16", 28.0001e9),
        ("baseband_5530100000Hz_12-00-00_01-01-2026.wav", 5530.1e6),
        ("HDSDR_20240101_120000Z_763450kHz_RF.wav", 763.45e6),
        ("HackRF-20240101_120000-433_920MHz-2_5MSps-2MHz.complex16s", 433.92e6),
        ("sigdigger_20240101_120000Z_2400000_433920000_float32_iq.raw", 433.92e6),
        ("f1815.3_s19.2_bw20_0.08s_hackrf.bin", 1815.3e6),
        ("lab_20MHz_5.5301GHz.cf32", 5530.1e6),
        ("gps_4MHz.dat", None),
    ],
)
def test_centres_in_names(name, centre_hz):
    centre = named_centre(Path(name))
    assert (centre and centre.hz) == centre_hz


def test_a_folder_lists_each_recording_once_under_its_own_name(tmp_path):
    for name in [
        "a.sigmf-meta",
        "a.sigmf-data",
        "a.cf32",
        "b.1.WAV",
        "C.SIGMF-META",
        "C.SIGMF-DATA",
    ]:
        (tmp_path / name).write_text(json.dumps({}))
    for name in "d.sigmf.gz", "notes.txt", "._a.cf32", "a.jsonl":
        (tmp_path / name).touch()
    names = [recording_name(path) for path in list_recordings(tmp_path)]
    assert names == ["C", "a.cf32", "a", "b.1", "d"]


def test_a_pipe_is_read_to_its_end(tmp_path):
    os.mkfifo(pipe := tmp_path / "a.cf32")
    samples = noise(BLOCK_SAMPLES + 7)
    threading.Thread(target=pipe.write_bytes, args=[samples.tobytes()], daemon=True).start()
    np.testing.assert_array_equal(joined(read_blocks(pipe)), samples)


@pytest.mark.parametrize(
    "name", ["raw.SC16", "i16.WAV", "cf32_le.sigmf-meta", "vector.npy", "v73.mat", "a.cf32.zst"]
)
def test_ten_times_the_length_takes_the_same_memory(tmp_path, name):
    peaks = []
    for blocks in 2, 20:
        FORMS[name][0](tmp_path / name, np.full(blocks * BLOCK_SAMPLES, 0.5, "c8"))
        tracemalloc.start()
        source = open_source(tmp_path / name, ROADSIDE)
        assert sum(len(b.samples) for b in source) == source.total_samples == blocks * BLOCK_SAMPLES
        source.close()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_plain_replay_imports_nothing_slow(tmp_path):
    script = """
import sys
from sdr_jpve.model.config import load_config
from sdr_jpve.radio.opening import open_source
list(open_source(sys.argv[1], load_config(sys.argv[2])))
print(*{"sigmf", "scipy", "zmq", "numba", "adi"} & set(sys.modules))
"""
    arguments = write_pair(tmp_path / "a", SAMPLES.tobytes()), ROOT / "hw_configs/loopback.toml"
    assert not subprocess.check_output([sys.executable, "-c", script, *arguments]).strip()


@pytest.mark.parametrize(("name", "dtype"), [("a.wav", "i1"), ("a.cu8", "i1"), ("a.ci8", "u1")])
@pytest.mark.parametrize("level", [0.02, 0.3])
def test_bytes_of_the_other_sign_are_noticed(tmp_path, caplog, name, dtype, level):
    samples = np.random.default_rng(0).normal(0, level, 4000).clip(-0.99, 0.99).view(complex)
    data = stored(samples, dtype).view("u1")
    if name == "a.wav":
        scipy.io.wavfile.write(tmp_path / name, RATE_HZ, data)
    else:
        data.tofile(tmp_path / name)
    np.testing.assert_allclose(joined(read_blocks(tmp_path / name)), samples, atol=0.02)
    assert "signed bytes, not" in caplog.text


def test_clipped_bytes_keep_their_sign(tmp_path, caplog):
    samples = np.random.default_rng(0).normal(0, 30, 40000).clip(-1, 1).view(complex)
    stored(samples, "u1", 127.5).tofile(tmp_path / "a.cu8")
    np.testing.assert_allclose(joined(read_blocks(tmp_path / "a.cu8")), samples, atol=0.01)
    assert not caplog.text
