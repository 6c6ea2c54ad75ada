"""Whatever is thrown at a reader is read, or refused in one line that names the file."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_jpve.model.errors import InputError
from tests.radio.saved_forms import FORMS, joined, noise, read_blocks, write_pair
from tests.radio.sockets import feeding, tagged, take

SAMPLES = noise(40)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 50)
    | st.integers(0, 10**400)
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(
        ["ci8", "cu16_be", "rf32_le", "1e999", "..", "a.sigmf-meta", "²", "2026-01-01T00:00:00.5Z"]
    ),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)
GLOBAL_KEYS = [
    "datatype",
    "sample_rate",
    "offset",
    "num_channels",
    "trailing_bytes",
    "dataset",
    "extensions",
]
CAPTURE_KEYS = [
    *(
        f"core:{key}"
        for key in ("sample_start", "global_index", "header_bytes", "frequency", "datetime")
    ),
    *("jpve:after_gap", "jpve:host_time_s"),
]
# Where, how many bytes go, and what comes in their place.
EDITS = st.lists(
    st.tuples(st.integers(0, 700), st.sampled_from([0, 1, 1, 4, 10**6]), st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)


def damaged(data, edits):
    for place, removed, inserted in edits:
        place %= len(data) + 1
        data = data[:place] + inserted + data[place + removed :]
    return data


def check_blocks(blocks):
    end = 0
    for block in blocks:
        assert (block.samples.dtype, block.samples.ndim) == (np.complex64, 1)
        assert end <= block.start_index < 1 << 53
        end = block.end_index


def check_read_or_refused(path):
    try:
        check_blocks(read_blocks(path))
    except InputError as error:
        message, cause = str(error), error.__cause__
    else:
        return
    assert message.startswith(str(path))
    assert "\n" not in message
    if path.suffix in (".sigmf-meta", ".wav", ".sdriq", ".cfile", ".csv"):
        # These are parsed by us, so the words are ours and not a stray exception's.
        assert cause is None or isinstance(cause, InputError | OSError)


@settings(seeded, max_examples=200)
@given(
    header=st.dictionaries(st.sampled_from(GLOBAL_KEYS), VALUES, max_size=2),
    captures=VALUES
    | st.lists(st.dictionaries(st.sampled_from(CAPTURE_KEYS), VALUES | st.integers(0, 50))),
    config=VALUES,
)
def test_metadata_with_wrong_values(tmp_path_factory, header, captures, config):
    path = write_pair(tmp_path_factory.getbasetemp() / "a", SAMPLES.tobytes(), captures, **header)
    metadata = json.loads(path.read_text())
    metadata["global"]["jpve:config"] = {"waveform": config}
    path.write_text(json.dumps(metadata))
    check_read_or_refused(path)


@pytest.mark.parametrize(
    "name",
    [
        *("ci16_le.sigmf-meta", "i16.WAV", "i24.wav", "f32.wav", "vector.npy", "raw.cf64"),
        *(f"archive.sigmf{kind}" for kind in ("", ".gz", ".xz", ".zip")),
        *("vector.mat", "v73.mat", "group.h5", "named.npz", "24.sdriq", "columns.csv", "one.zip"),
        *("inline.cfile", "detached.dat", "a.cf32.gz", "a.cf32.zst", "a.ci8.bz2", "a.sdriq.xz"),
    ],
)
def test_damaged_files(tmp_path, name):
    path = tmp_path / name
    FORMS[name][0](path, SAMPLES)
    whole = path.read_bytes()

    @settings(seeded, max_examples=3 if name == "vector.mat" else 50)
    @given(EDITS)
    def check(edits):
        path.write_bytes(damaged(whole, edits))
        check_read_or_refused(path)

    check()


def test_a_mat_file_with_an_impossible_element_type(tmp_path):
    FORMS["vector.mat"][0](path := tmp_path / "a.mat", SAMPLES)
    doubles = np.array([9, 8 * len(SAMPLES)], "<u4").tobytes()
    path.write_bytes(path.read_bytes().replace(doubles, b"\x13" + doubles[1:], 1))
    with pytest.raises(InputError, match="not a readable MAT-file"):
        read_blocks(path)


def test_damaged_messages_never_stop_the_stream():
    tag = (
        bytes(8) + b"\x02\0\x01k" + b"\x0c\0\0\0\x02\x0b" + bytes(8) + b"\x04" + bytes(8) + b"\x01"
    )
    whole, marker = tagged(5, SAMPLES[:2], tag), noise(1000, seed=1)
    with feeding() as (sender, source):

        @settings(seeded, max_examples=300)
        @given(st.lists(EDITS.map(lambda edits: damaged(whole, edits)), min_size=1, max_size=3))
        def check(frames):
            sender.send_multipart(frames)
            sender.send(tagged(0, marker))
            blocks = take(source, len(marker))
            check_blocks(blocks)
            np.testing.assert_array_equal(joined(blocks)[-len(marker) :], marker)

        sender.send(tagged(0, marker))
        take(source, len(marker))
        check()
        assert source.faults["malformed messages"] > 100
