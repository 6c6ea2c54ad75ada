import json
import subprocess
import sys
import tracemalloc
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import sigmf

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import DeviceError, InputError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio import sigmf_writing
from sdr_jpve.radio.export import transmit
from sdr_jpve.radio.opening import open_sink, open_source
from sdr_jpve.radio.sigmf_writing import Recorder
from tests.radio.saved_forms import joined, noise, outline, read_blocks
from tests.sites import ROADSIDE, ROOT

# Records for ever: block n holds the value n, and a gap comes before each.
ENDLESS = """
import itertools, resource, sys
import numpy as np
from sdr_jpve.model.errors import DeviceError
from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.sigmf_writing import Recorder
from tests.sites import ROADSIDE
path, size, limit = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
recorder = Recorder(path, ROADSIDE)
try:
    for n in itertools.count():
        recorder.write(IqBlock(np.full(size, n, "c8"), 2 * size * n, n % 3 == 1))
        recorder.annotate(2 * size * n, size, "frame")
        print(n, flush=True)
except DeviceError as error:
    recorder.close()
    sys.exit(str(error))
"""


def validated(path):
    sigmf.fromfile(path, skip_checksum=True).validate()
    return json.loads(path.read_text())


def export(path, config, frames):
    sink = open_sink(str(path), config)
    transmit(config, sink, frames)
    sink.close()


def record_endlessly(path, size, limit_bytes):
    command = [sys.executable, "-c", ENDLESS, path, str(size), str(limit_bytes)]
    return subprocess.Popen(command, cwd=ROOT, stdout=-1, stderr=-1, text=True)


def check_endless(path, size, at_least):
    validated(path)
    blocks = read_blocks(path)
    assert len(blocks) >= at_least
    assert all(len(block.samples) == size for block in blocks[:-1])
    for n, block in enumerate(blocks):
        assert (block.start_index, block.after_gap) == (2 * size * n, n % 3 == 1)
        assert (block.samples == n).all()


def test_replay_gives_what_was_recorded(tmp_path):
    blocks = [
        IqBlock(noise(10, 1), 5, True, 1.25),
        IqBlock(noise(20, 2), 100),
        IqBlock(noise(30, 3), 120, True, 1e5 / 3),
    ]
    recorder = Recorder(tmp_path / "run.1", ROADSIDE)
    for block in blocks:
        recorder.write(IqBlock(noise(0), block.start_index))
        recorder.write(block)
    recorder.close()
    recorder.close()
    replayed = read_blocks(tmp_path / "run.1.sigmf-data")
    assert outline(replayed) == outline(blocks)
    assert [block.host_time_s for block in replayed] == [1.25, None, 1e5 / 3]
    np.testing.assert_array_equal(joined(replayed), joined(blocks))
    np.testing.assert_array_equal(sigmf.fromfile(recorder.path).read_samples(), joined(blocks))
    assert Config.model_validate(validated(recorder.path)["global"]["jpve:config"]) == ROADSIDE
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".sigmf-data", ".sigmf-meta"]


def test_annotations_are_moved_from_the_stream_to_the_file(tmp_path):
    recorder = Recorder(tmp_path / "a", ROADSIDE)
    recorder.write(IqBlock(noise(100), 1000))
    recorder.write(IqBlock(noise(100), 5000))
    comment = 'a "long"\n' * 1000
    for start, count in (990, 20), (1090, 50), (3000, 10), (5010, 500), (1000, 5):
        recorder.annotate(start, count, "frame", comment)
    recorder.close()
    annotations = validated(recorder.path)["annotations"]
    assert [tuple(entry.values()) for entry in annotations] == [
        (start, count, "frame", comment) for start, count in ((0, 10), (90, 10), (110, 90))
    ]


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a.cf32"])
def test_nothing_is_overwritten_unasked(tmp_path, name):
    (tmp_path / name).write_text("precious")
    spec = tmp_path / name.replace("data", "meta")
    with pytest.raises(InputError, match="--overwrite"):
        open_sink(spec, ROADSIDE)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
    open_sink(spec, ROADSIDE, overwrite=True).close()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
    transmit(ROADSIDE, spec, 1, overwrite=True)
    assert b"precious" not in (tmp_path / name).read_bytes()


def test_the_third_argument_is_a_format_or_leave_to_overwrite(tmp_path):
    def record(third, count):
        with closing(Recorder(tmp_path / "a", ROADSIDE, third)) as recorder:
            recorder.write(IqBlock(noise(count), 0))
        return (tmp_path / "a.sigmf-data").stat().st_size

    assert record("ci16", 100) == 400
    for slip in "ci16", "cf32", "no", np.int16, 16:
        with pytest.raises(InputError):
            record(slip, 10)
    assert len(joined(read_blocks(tmp_path / "a"))) == 100
    assert record(True, 10) == 80


@pytest.mark.parametrize(("stamp_s", "age_s"), [(None, 1), (1001.0, 99), (5.0, 1), (1e9, 1)])
def test_the_date_is_that_of_the_first_sample(tmp_path, monkeypatch, stamp_s, age_s):
    now = datetime(2030, 1, 1, tzinfo=UTC)
    monkeypatch.setattr(sigmf_writing, "datetime", SimpleNamespace(now=lambda _: now))
    monkeypatch.setattr(
        sigmf_writing, "time", SimpleNamespace(monotonic=iter([1e3, 1100]).__next__)
    )
    config = ROADSIDE.updated(radio={"sample_rate_hz": 1e5}, waveform={"frame_period_s": 1.0})
    with closing(Recorder(tmp_path / "a", config)) as recorder:
        recorder.write(IqBlock(noise(100_000), 0, host_time_s=stamp_s))
    stated = datetime.fromisoformat(validated(recorder.path)["captures"][0]["core:datetime"])
    assert (now - stated).total_seconds() == age_s


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"frames": 0}, "at least 1"), ({"frames": 2.5}, "whole"), ({"drive": "openris:"}, "a list")],
)
def test_a_senseless_transmission_costs_no_file(tmp_path, arguments, cause):
    (path := tmp_path / "a.cf32").write_text("precious")
    with pytest.raises(InputError, match=cause):
        transmit(ROADSIDE, path, overwrite=True, **arguments)
    assert path.read_text() == "precious"


def test_a_path_that_looks_like_a_socket_gets_a_files_few_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asked = []
    monkeypatch.setattr(Waveform, "blocks", lambda _, frames: asked.append(frames) or [])
    transmit(ROADSIDE, Path("zmq-push:a.cf32"))
    assert asked == [ROADSIDE.localizer.snapshots]


def test_recording_over_the_source_keeps_its_samples(tmp_path):
    export(path := tmp_path / "a.sigmf-meta", ROADSIDE, 2)
    before, source = joined(read_blocks(path)), open_source(path, ROADSIDE)
    recorder = Recorder(path, ROADSIDE, overwrite=True)
    for block in source:
        recorder.write(block)
    recorder.close()
    source.close()
    np.testing.assert_array_equal(joined(read_blocks(path)), before)


def test_places_that_cannot_be_written_are_named(tmp_path):
    with pytest.raises(DeviceError, match=r"nowhere.*No such file"):
        open_sink(tmp_path / "nowhere/a.sigmf-meta", ROADSIDE)
    with pytest.raises(InputError, match="sigmf-meta"):
        open_sink(tmp_path / "a.wav", ROADSIDE)
    with pytest.raises(InputError, match="sigmf-meta"):
        Recorder(tmp_path / "a.cf32", ROADSIDE)


def test_the_pair_on_disk_is_complete_after_every_call(tmp_path):
    recorder = Recorder(tmp_path / "a", ROADSIDE)
    assert read_blocks(recorder.path) == []
    for n in range(200):
        recorder.write(IqBlock(noise(3), 10 * n))
        recorder.annotate(10 * n, 3, "frame")
        metadata = json.loads(recorder.path.read_text())
        assert len(metadata["captures"]) == len(metadata["annotations"]) == n + 1
    recorder.close()


@pytest.mark.parametrize("blocks", [1, 300])
def test_a_killed_recording_replays(tmp_path, blocks):
    with record_endlessly(path := tmp_path / "a.sigmf-meta", 700, 1 << 28) as process:
        for _ in range(blocks):
            process.stdout.readline()
        process.kill()
    check_endless(path, 700, at_least=blocks)


@pytest.mark.parametrize(("size", "full"), [(700, "sigmf-data"), (1, "sigmf-meta")])
def test_a_recording_that_runs_out_of_room_replays(tmp_path, size, full):
    process = record_endlessly(path := tmp_path / "a.sigmf-meta", size, 50_001)
    written, complaint = process.communicate()
    assert f"{full}: File too large" in complaint
    check_endless(path, size, at_least=len(written.split()))
    assert len(list(tmp_path.iterdir())) == 2


def test_memory_does_not_grow_with_the_recording(tmp_path):
    recorder, samples, held = Recorder(tmp_path / "a", ROADSIDE), noise(1), []
    tracemalloc.start()
    for n in range(1, 4501):
        recorder.write(IqBlock(samples, 2 * n))
        recorder.annotate(2 * n, 1, "frame")
        if n % 1500 == 0:
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    recorder.close()
    assert held[-1] < 1.2 * held[0]


def test_a_replay_with_another_waveform_is_warned_of(tmp_path, caplog):
    export(tmp_path / "a", ROADSIDE, 1)
    read_blocks(tmp_path / "a", ROADSIDE.updated(waveform={"station_id": 7}))
    assert "waveform.station_id = 0, not 7" in caplog.text


@pytest.mark.parametrize("idle_samples", [0, 1000])
def test_the_export_has_a_segment_for_each_frame(tmp_path, idle_samples):
    size = ROADSIDE.layout.frame_samples
    period_s = (size + idle_samples) / ROADSIDE.radio.sample_rate_hz
    config = ROADSIDE.updated(waveform={"frame_period_s": period_s})
    export(path := tmp_path / "tx.sigmf-meta", config, 3)
    metadata, waveform = validated(path), Waveform(config)
    assert [(c["core:sample_start"], c["core:global_index"]) for c in metadata["captures"]] == [
        (n * size, n * (size + idle_samples)) for n in range(3)
    ]
    assert [tuple(entry.values()) for entry in metadata["annotations"]] == [
        (*window, "pilot") for window in waveform.pilot_windows()
    ]
    np.testing.assert_array_equal(joined(read_blocks(path)), joined(waveform.blocks(3)))


@pytest.mark.parametrize(("name", "error"), [("a.cf32", 0), ("a.ci16", 3e-5), ("a.cu8", 6e-3)])
def test_a_raw_export_holds_whole_periods(tmp_path, name, error):
    config = ROADSIDE.updated(waveform={"frame_period_s": 0.01})
    export(tmp_path / name, config, 2)
    expected = np.zeros((2, 307_200), "c8")
    expected[:, : config.layout.frame_samples] = [Waveform(config).frame(n) for n in range(2)]
    assert abs(joined(read_blocks(tmp_path / name)) - expected.ravel()).max() <= error
