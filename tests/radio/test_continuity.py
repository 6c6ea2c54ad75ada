"""Segments, pieces and pipes: no sample is lost, and no gap is missed or made up."""

import gzip
import json
import os
import subprocess
import sys
import threading
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_jpve import SimulatedSource, open_source
from sdr_jpve.model.errors import InputError
from tests.cli.running import CONFIG, SCENE, exit_code, lines
from tests.radio import scene_capture
from tests.radio.saved_forms import FORMS, RATE_HZ, joined, noise, outline, read_blocks, write_pair
from tests.sites import ROADSIDE

SAMPLES = noise(1000)


def stamp(time_s, digits):
    whole = datetime.fromtimestamp(1_700_000_000 + int(time_s), UTC)
    return (
        f"{whole:%Y-%m-%dT%H:%M:%S}"
        + f".{int(time_s % 1 * 10**digits):0{digits}}" * bool(digits)
        + "Z"
    )


def gaps(folder, times_s, digits):
    captures = [
        {"core:sample_start": 10 * n, "core:datetime": stamp(time_s, digits)}
        for n, time_s in enumerate(times_s)
    ]
    blocks = read_blocks(write_pair(folder / "a", SAMPLES.tobytes(), captures))
    np.testing.assert_array_equal(joined(blocks), SAMPLES)
    return [block.start_index // 10 for block in blocks if block.after_gap]


@settings(max_examples=40)
@given(st.sampled_from([0, 3, 6, 9]), st.sampled_from([0, 1e-6, 1e-3]), st.integers(1, 99))
def test_times_show_a_gap_only_where_there_is_one(tmp_path_factory, digits, jitter_s, place):
    folder, count = tmp_path_factory.getbasetemp(), np.arange(100)
    times_s = (
        0.99998 + 10 * count / RATE_HZ + np.random.default_rng(place).uniform(0, jitter_s, 100)
    )
    assert gaps(folder, times_s, digits) == []
    lost_s = 5 * (jitter_s + 10.0**-digits) + 1 / RATE_HZ
    assert gaps(folder, times_s + lost_s * (count >= place), digits) == [place]


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("cut_frame", [False, True])
def test_bursts_without_indexes_still_give_their_fixes(tmp_path, timed, cut_frame):
    config, scene = scene_capture.BRISK, scene_capture.SCENE.updated(frames=18)
    samples, layout = joined(SimulatedSource(config, scene)), config.layout
    # Every third frame. A radio's buffer ends anywhere, and may hold the start of the next.
    length = layout.frame_start(1) + layout.frame_samples * 2 // 3 if cut_frame else 40_000
    starts = [layout.frame_start(frame) for frame in range(0, 18, 3)]
    captures = [{"core:sample_start": n * length} for n in range(len(starts))]
    for capture, start in zip(captures if timed else [], starts, strict=False):
        capture["core:datetime"] = stamp(start / RATE_HZ, 6)
    data = np.concatenate([samples[start : start + length] for start in starts])
    blocks = read_blocks(write_pair(tmp_path / "a", data.tobytes(), captures), config)
    fixes = scene_capture.good_fixes(blocks)
    assert len(fixes) == 4
    for fix in fixes:
        error_m = np.linalg.norm(fix.position_m - scene.position_at(fix.time_s))
        assert error_m < 4 * np.linalg.norm(fix.position_std_m)


@pytest.mark.parametrize(
    "name",
    ["raw.SC16", "i16.WAV", "cf32_le.sigmf-meta", "a.cf32.gz", "inline.cfile", "columns.csv"],
)
def test_numbered_pieces_are_one_stream(tmp_path, name):
    for number, piece in enumerate(np.array_split(SAMPLES, 12), 1):
        FORMS[name][0](tmp_path / f"run{number}_{name}", piece)
    blocks = read_blocks(tmp_path / "run*")
    np.testing.assert_allclose(joined(blocks), SAMPLES, atol=1e-4)
    assert (blocks[0].start_index, blocks[-1].end_index) == (0, 1000)
    assert not any(block.after_gap for block in blocks)


@settings(max_examples=20)
@given(st.sampled_from(["RAW.CF32", "i24.wav", "a.cf32.gz"]), st.integers(600, 3000))
def test_a_file_that_was_split_at_any_byte(tmp_path_factory, name, size):
    folder = tmp_path_factory.mktemp("split")
    FORMS[name][0](folder / name, SAMPLES)
    whole = (folder / name).read_bytes()
    for number, start in enumerate(range(0, len(whole), size)):
        (folder / f"{name}.{number:03}").write_bytes(whole[start : start + size])
    np.testing.assert_allclose(joined(read_blocks(folder / f"{name}.*")), SAMPLES, atol=1e-6)


def test_a_missing_piece_is_a_gap_and_another_rate_is_refused(tmp_path, caplog):
    for number in 1, 2, 4:
        SAMPLES.tofile(tmp_path / f"run_{number}.cf32")
    assert outline(read_blocks(tmp_path / "run_?.cf32")) == [(0, 2000, False), (2000, 1000, True)]
    assert "missing between" in caplog.text
    SAMPLES.tofile(tmp_path / "run_40Msps.cf32")
    with pytest.raises(InputError, match="not the first piece's"):
        read_blocks([tmp_path / "run_1.cf32", tmp_path / "run_40Msps.cf32"])


@pytest.mark.parametrize(
    "name",
    ["i24.wav", "16.sdriq", "inline.cfile", "a.cf32.gz", "vector.npy", "named.npz", "columns.csv"],
)
def test_a_container_comes_through_a_pipe(tmp_path, name):
    samples = noise(5000)
    FORMS[name][0](tmp_path / name, samples)
    os.mkfifo(pipe := tmp_path / "pipe.cf32")
    threading.Thread(
        target=pipe.write_bytes, args=[(tmp_path / name).read_bytes()], daemon=True
    ).start()
    np.testing.assert_allclose(joined(read_blocks(pipe)), samples, atol=1e-4)


def test_a_pipe_that_pauses_gives_what_it_has_and_goes_on(tmp_path):
    os.mkfifo(pipe := tmp_path / "a.cf32")
    data = SAMPLES.tobytes()
    with os.fdopen(os.open(pipe, os.O_RDWR), "wb", buffering=0) as sender:
        sender.write(data[:5003])
        with closing(open_source(pipe, ROADSIDE)) as source:
            blocks = iter(source)
            first = [next(blocks), next(blocks)]
            assert outline(first) == [(0, 625, False), (625, 0, False)]
            sender.write(data[5003:])
            sender.close()
            np.testing.assert_array_equal(joined([*first, *blocks]), SAMPLES)


def test_the_commands_can_be_piped(tmp_path):
    config = tmp_path / "site.toml"
    config.write_text(CONFIG.read_text().replace("period_s = 0.2", "period_s = 0.002"))
    command = [sys.executable, "-m", "sdr_jpve"]
    samples = subprocess.check_output([*command, "simulate", config, SCENE, "--to", "-"])
    receive = [*command, "receive", config, "--from", "-", "--format", "fc32"]
    piped = subprocess.check_output(receive, input=gzip.compress(samples, 1))
    pieces = []
    for number, start in enumerate(range(0, len(samples), 100_001)):
        (tmp_path / f"{number}.cf32").write_bytes(samples[start : start + 100_001])
        pieces += ["--from", tmp_path / f"{number}.cf32"]
    assert exit_code("receive", config, *pieces, "--out", tmp_path / "a.jsonl") == 0
    assert lines(tmp_path / "a.jsonl") == list(map(json.loads, piped.splitlines()))
    saved = tmp_path / "m.jsonl"
    assert exit_code("receive", config, *pieces, "--measurements", saved) == 0
    assert subprocess.check_output([*command, "locate", "-"], input=saved.read_bytes()) == piped
