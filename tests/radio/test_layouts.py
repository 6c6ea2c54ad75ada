"""Whatever shape a writer gives the samples, they come back in order."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.file_names import RAW_TYPES
from tests.radio.saved_forms import (
    FORMS,
    RATE_HZ,
    file_meta_header,
    joined,
    noise,
    outline,
    read_blocks,
    stored,
    write_mat73,
    write_pair,
)

SAMPLES = noise(1000)
few = settings(max_examples=30)
ARRAY_WRITERS = {
    "a.npy": np.save,
    "by_columns.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.npz": np.savez,
    "a.mat": lambda path, array: write_mat73(path, {"rx": array}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


@settings(max_examples=150)
@given(
    st.sampled_from([n for n in FORMS if "73" in n or not n.endswith(".mat")]), st.integers(4, 300)
)
def test_any_length_comes_back_whole(tmp_path_factory, name, count):
    save, step = FORMS[name]
    save(path := tmp_path_factory.mktemp("form") / name, SAMPLES[:count])
    samples = joined(read_blocks(path))
    np.testing.assert_allclose(samples, SAMPLES[:count], rtol=0, atol=step + 1e-7)


@few
@given(
    st.sampled_from(list(ARRAY_WRITERS)),
    st.sampled_from([(5, 4000), (100, 200), (400, 50)]),
    st.booleans(),
    st.booleans(),
)
def test_a_matrix_of_buffers(folder, name, shape, transposed, as_pairs):
    # A signal that fills four fifths of its band, as ours does.
    samples = scipy.signal.resample(noise(16_000), 20_000).astype("c8")
    matrix = samples.reshape(shape).T if transposed else samples.reshape(shape)
    ARRAY_WRITERS[name](
        folder / name, np.stack([matrix.real, matrix.imag], -1) if as_pairs else matrix
    )
    np.testing.assert_array_equal(joined(read_blocks(folder / name)), samples)


CHANNEL_WRITERS = {
    **ARRAY_WRITERS,
    "rows.npy": lambda path, columns: np.save(path, columns.T.copy()),
    "a.sigmf-meta": lambda path, c: write_pair(path, c.tobytes(), num_channels=c.shape[1]),
    "a.wav": lambda path, columns: scipy.io.wavfile.write(path, RATE_HZ, columns.view("f4")),
    "a.txt": lambda path, columns: np.savetxt(path, columns.view("f4")),
    "complex.txt": np.savetxt,
}


@pytest.mark.parametrize("name", CHANNEL_WRITERS)
@pytest.mark.parametrize("channels", [2, 4])
def test_a_channel_is_picked(tmp_path, caplog, name, channels):
    columns = SAMPLES.reshape(-1, channels)
    CHANNEL_WRITERS[name](path := tmp_path / name, columns)
    np.testing.assert_array_equal(joined(read_blocks(path, channel=1)), columns[:, 1])
    assert not caplog.text
    np.testing.assert_array_equal(joined(read_blocks(path)), columns[:, 0])
    assert f"channel 0 of {channels}; --channel" in caplog.text
    with pytest.raises(InputError, match=f"channels 0 to {channels - 1}"):
        read_blocks(path, channel=channels)


@settings(max_examples=150)
@given(
    row=st.sampled_from(
        [
            *(
                "{i}, {q}",
                "{i},{q},",
                "{i} {q}",
                "  {i}\t{q}",
                '"{i}","{q}"',
                "{i}|{q}",
                "{i},{q},seen at 5 m",
            ),
            *("{i:.7e};{q:.7e}", "{n},{i},{q}", "({i}{q:+}j)", "{i} + {q}i", "{n},{i}{q:+}i"),
        ]
    ),
    heading=st.sampled_from(["", "I,Q\n", "Run 2, on the roof\nPoints,50\n\n", "# 2026-01-01\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    decimal_comma=st.booleans(),
)
def test_text_in_any_dialect(folder, row, heading, encoding, line_end, decimal_comma):
    samples = SAMPLES[:50].tolist()
    rows = "".join(row.format(n=n, i=x.real, q=x.imag) + "\n" for n, x in enumerate(samples))
    rows = (
        rows.replace(".", ",")
        if decimal_comma and "," not in row and "j" not in row and row[-1] != "i"
        else rows
    )
    (folder / "a.dat").write_text(heading + rows, encoding, newline=line_end)
    np.testing.assert_allclose(joined(read_blocks(folder / "a.dat")), samples, atol=1e-6)


def test_text_columns_go_by_their_names_and_seconds_give_the_rate(tmp_path, caplog):
    table = np.c_[np.arange(1000) / RATE_HZ, SAMPLES.imag, abs(SAMPLES), SAMPLES.real]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="Time (s),Q (V),level,I (V)")
    np.testing.assert_array_equal(joined(read_blocks(tmp_path / "a.csv")), SAMPLES)
    np.savetxt(tmp_path / "a.csv", table[:, [0, 3, 1]] / [2, 1, 1], "%g")
    assert len(joined(read_blocks(tmp_path / "a.csv"))) == 500
    assert "resampling from 61.44 to" in caplog.text


def test_format_scales_integers_in_text(tmp_path):
    np.savetxt(tmp_path / "a.csv", stored(SAMPLES, "i2"), "%d, %d")
    samples = joined(read_blocks(tmp_path / "a.csv", sample_format="ci16"))
    np.testing.assert_allclose(samples, SAMPLES, atol=1e-4)


@pytest.mark.parametrize("extension", RAW_TYPES)
def test_format_takes_any_extension(tmp_path, extension):
    for name in "a.bin", f"a{extension}":
        stored(SAMPLES, f"{RAW_TYPES[extension][1]}{int(RAW_TYPES[extension][2:]) // 8}").tofile(
            tmp_path / name
        )
    expected = joined(read_blocks(tmp_path / f"a{extension}"))
    np.testing.assert_allclose(expected, SAMPLES, atol=0.02)
    for spelling in extension, extension[1:].upper():
        samples = joined(read_blocks(tmp_path / "a.bin", sample_format=spelling))
        np.testing.assert_array_equal(samples, expected)


def test_a_compressed_file_that_was_cut_short_gives_what_it_has(tmp_path, caplog):
    whole = noise(50_000)
    (tmp_path / "a.cf32.gz").write_bytes(gzip.compress(whole.tobytes())[:200_000])
    samples = joined(read_blocks(tmp_path / "a.cf32.gz"))
    assert len(samples) > 25_000
    np.testing.assert_array_equal(samples, whole[: len(samples)])
    assert "cut short" in caplog.text


@few
@given(
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 99)), min_size=1, max_size=6),
    st.booleans(),
)
def test_file_meta_times_give_the_gaps(folder, lost_and_kept, killed):
    data, expected, index = b"", [], -lost_and_kept[0][0]
    for number, (lost, kept) in enumerate(lost_and_kept, 1):
        expected.append((index := index + lost, kept, False))
        unfinished = killed and number == len(lost_and_kept)
        data += file_meta_header(0 if unfinished else 8 * kept, 3 + index / RATE_HZ)
        data, index = data + SAMPLES[:kept].tobytes(), index + kept
    (folder / "meta.dat").write_bytes(data)
    assert outline(read_blocks(folder / "meta.dat")) == expected


def test_pairs_in_brackets_keep_their_sign(tmp_path):
    (tmp_path / "a.txt").write_text("(1,2)\n(3,-4)\n(0,6)\n")
    assert joined(read_blocks(tmp_path / "a.txt")).tolist() == [1 + 2j, 3 - 4j, 6j]


def test_counts_that_happen_to_be_letters_are_not_text(tmp_path):
    counts = np.random.default_rng(0).normal(70, 22, 4000).astype("<i2")
    counts.tofile(tmp_path / "a.ci16")
    np.testing.assert_array_equal(
        joined(read_blocks(tmp_path / "a.ci16")).view("f4") * 2**15, counts
    )
