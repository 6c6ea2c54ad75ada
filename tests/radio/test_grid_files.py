"""Grids to and from .npz and .mat files."""

import json
import subprocess
import sys
import tracemalloc
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import sdr_jpve as jpve
from sdr_jpve.output.schema import dump, fix_object
from tests.cli.running import CONFIG, EXAMPLE, SCENE, exit_code, lines
from tests.pipeline.test_receiver import Scripted
from tests.sites import ROOT

SETUP, TRUTH = jpve.load_config(CONFIG), jpve.load_scene(SCENE).updated(clock_ppm=0.0, frames=6)
SHAPE = 200, 64
BOTH = pytest.mark.parametrize("name", ["grids.npz", "grids.mat"])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def own_arrays():
    grids = list(jpve.GridSimulator(SETUP, TRUTH, coarse_sync=False).draw(np.random.default_rng(0)))
    return {
        "grids": np.array([grid.values for grid in grids]),
        "time_s": np.array([grid.time_s for grid in grids]),
    }


def require_a_fix_for_each_window(name):
    fixes = list(jpve.receive(SETUP, name))
    assert [fix.status for fix in fixes] == ["starting"] * 2 + ["ok"] * 4
    for fix in fixes[2:]:
        error_m = np.linalg.norm(fix.position_m - TRUTH.position_at(fix.time_s))
        assert error_m < 4 * np.linalg.norm(fix.position_std_m) < 3


@BOTH
def test_the_command_gives_the_fixes_of_the_samples_again(name):
    assert exit_code("receive", CONFIG, "--from", EXAMPLE, "--grids", name, "--out", "a.json") == 0
    assert exit_code("receive", CONFIG, "--from", name, "--out", "b.json") == 0
    assert lines(Path("a.json")) == lines(Path("b.json"))


def with_faults(config, scene):
    """A burst clips some symbols of frame 3, samples are lost, and the sender pauses."""
    for block in jpve.SimulatedSource(config, scene):
        samples, frame = (
            block.samples.copy(),
            round(block.start_index / config.layout.period_samples),
        )
        if frame == 3:
            middle = samples[len(samples) // 2 :][:1000].view(np.float32)
            middle[:] = 2 * abs(samples).max() * np.sign(middle)
        yield replace(block, samples=samples * (frame not in (7, 8, 9)), after_gap=frame == 5)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("a.npz", {"localizer": {"interval_s": 0.4}}),
        ("a.mat", {"localizer": {"mode": "track"}}),
        ("a.npz", {"ris": {"switching": "frame", "patterns": 64, "codebook": "random"}}),
    ],
    ids=["some frames", "track", "sweeps"],
)
def test_a_live_run_with_faults_is_saved_whole(name, keys):
    config = SETUP.updated(**keys)
    scene = TRUTH.updated(
        frames=64 if config.stepped else 16,
        velocity_mps=(0.0, 0.0, 0.0),
        snr_db=25.0,
        ris_gain_db=55.0,
    )
    source = Scripted(with_faults(config, scene))
    source.is_on_air = True
    with jpve.GridRecorder(name, config) as recorder, jpve.Receiver(config, source) as receiver:
        receiver.record(recorder)
        live = [event for event in receiver if isinstance(event, jpve.Fix)]
    assert any(fix.good and fix.host_time_s for fix in live)
    again = jpve.receive(config, name)
    assert [dump(fix_object(fix)) for fix in again] == [dump(fix_object(fix)) for fix in live]
    if name.endswith(".npz"):
        missing = np.isnan(np.load(name)["grids"]).mean((1, 2))
        assert ((missing > 0) & (missing < 1)).any()


def test_numpy_and_hdf5_see_the_same_documented_arrays():
    for name in "a.npz", "a.mat":
        assert exit_code("receive", CONFIG, "--from", EXAMPLE, "--grids", name) == 0
    assert zipfile.ZipFile("a.npz").testzip() is None
    saved, manual = np.load("a.npz"), (ROOT / "docs" / "outputs.md").read_text()
    assert (saved["grids"].shape, saved["grids"].dtype) == ((5, *SHAPE), np.complex64)
    assert json.loads(str(saved["configuration"]))["name"] == SETUP.name
    assert [name for name in saved if f"`{name}`" not in manual] == []
    assert scipy.io.matlab.matfile_version("a.mat") == (2, 0)
    with h5py.File("a.mat") as mat:
        assert set(mat) == set(saved)
        assert mat["grids"].attrs["MATLAB_class"] == b"single"
        np.testing.assert_array_equal(mat["grids"]["imag"].T, saved["grids"].imag)
        np.testing.assert_array_equal(mat["time_s"][0], saved["time_s"])


@pytest.mark.parametrize(
    "save",
    [
        lambda arrays: np.savez("own.npz", notes=np.array([{}]), **arrays),
        lambda arrays: np.savez_compressed(
            "own.npz", time_s=arrays["time_s"], grids=np.asfortranarray(arrays["grids"], ">c16")
        ),
        lambda arrays: scipy.io.savemat("own.mat", {"a": "text"} | arrays, do_compression=True),
        lambda arrays: scipy.io.savemat("own.mat", arrays | {"rate_offset_mps": 0}),
    ],
    ids=["numpy", "by columns", "compressed MAT-file", "one offset for all"],
)
def test_grids_and_their_times_are_enough(save):
    save(own_arrays())
    require_a_fix_for_each_window(next(Path().iterdir()))


def test_what_was_not_measured_is_left_out():
    grids = own_arrays()["grids"].copy()
    grids[:, [0, 1, 2, 100, -2, -1]] = grids[3, :, 5] = grids[4, 7, 9] = np.nan
    np.savez("own.npz", grids=grids, time_s=own_arrays()["time_s"])
    require_a_fix_for_each_window("own.npz")


def test_a_pattern_joins_files_of_one_grid_each():
    for n, (grid, time_s) in enumerate(zip(*own_arrays().values(), strict=True)):
        np.savez(f"frame_{5 * n}.npz", grids=grid, time_s=time_s)
    require_a_fix_for_each_window("frame_*.npz")


def test_a_folder_gives_a_file_for_each_recording():
    flags = "--out", "out", "--grids", "grids"
    assert exit_code("receive", CONFIG, "--from", EXAMPLE.parent, *flags) == 0
    assert exit_code("receive", CONFIG, "--from", "grids", "--out", "again") == 0
    assert lines(Path("again/roadside.jsonl")) == lines(Path("out/roadside.jsonl"))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"time_s": None}, "no time_s"),
        ({"time_s": np.arange(5.0)}, "each of the 6 grids"),
        ({"time_s": np.zeros(6)}, "give each its own time"),
        ({"time_s": [0, 1, np.nan, 3, 4, 5]}, "time_s cannot be nan, at index 2"),
        ({"time_s": list("abcdef")}, "time_s needs a real number"),
        ({"epoch": np.full(6, 0.5)}, "epoch cannot be 0.5"),
        ({"grids": np.ones((6, *SHAPE))}, "complex numbers, not float64"),
        ({"grids": np.ones((*SHAPE, 6), "c8")}, "N x 200 x 64.*axes in that order"),
        ({"grids": np.ones((6, 48, 16), "c8")}, "is 6 x 48 x 16"),
        ({"grids": np.ones((0, *SHAPE), "c8")}, "holds no grids"),
        ({"format_version": 2}, "format_version is 2"),
    ],
)
def test_a_mistake_is_named(changes, named):
    np.savez("own.npz", **{k: v for k, v in (own_arrays() | changes).items() if v is not None})
    with pytest.raises(jpve.InputError, match=rf"own\.npz: .*{named}"):
        list(jpve.open_source("own.npz", SETUP).grids())


def record(name, count, config=SETUP):
    values = np.ones(SHAPE, np.complex64)
    with jpve.GridRecorder(name, config) as recorder:
        for n in range(count):
            values[0, 0] = n
            recorder.write(jpve.PilotGrid(values, time_s=n))


@BOTH
def test_a_file_that_is_cut_short_is_refused(name):
    record(name, 3)
    Path(name).write_bytes(Path(name).read_bytes()[:200_000])
    with pytest.raises(jpve.InputError, match=r"cut short|truncated"):
        jpve.open_source(name, SETUP)


def test_a_damaged_number_is_noticed():
    record("a.npz", 3)
    with Path("a.npz").open("r+b") as file:
        file.seek(200_000)
        file.write(b"?")
    with pytest.raises(jpve.InputError, match="CRC"):
        list(jpve.open_source("a.npz", SETUP).grids())


def test_another_codebook_is_warned_of(caplog):
    record("a.npz", 1, SETUP.updated(ris={"codebook": "random"}))
    jpve.open_source("a.npz", SETUP).close()
    assert "made with ris.codebook = 'random'" in caplog.text


@BOTH
def test_memory_does_not_grow_with_the_number_of_grids(name):
    peaks = []
    for count in 40, 400:
        tracemalloc.start()
        record(f"{count}{name}", count)
        source = jpve.open_source(f"{count}{name}", SETUP)
        assert [grid.values[0, 0] for grid in source.grids()] == list(range(count))
        source.close()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--from", EXAMPLE, "--grids", "kept.npz"], "--overwrite"),
        (["--from", "kept.npz", "--grids", "./kept.npz", "--overwrite"], "same file"),
        (["--from", "absent.cf32", "--grids", "kept.npz", "--overwrite"], "absent.cf32"),
        (["--from", EXAMPLE, "--grids", "new.csv"], ".npz or .mat"),
        (["--from", "kept.npz", "--record", "new.sigmf-meta"], "no samples"),
        (["--from", "kept.npz", "--rate", "1e6"], "not grids"),
    ],
)
def test_a_slip_costs_nothing(capfd, flags, named):
    record("kept.npz", 1)
    before = Path("kept.npz").read_bytes()
    assert exit_code("receive", CONFIG, *flags) == 2
    assert named in capfd.readouterr().err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


@BOTH
def test_a_full_disk_leaves_the_grids_that_fit(name):
    program = f"""
import resource, numpy, sdr_jpve as jpve
config = jpve.load_config({str(CONFIG)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (3_500_000,) * 2)
try:
    with jpve.GridRecorder({name!r}, config) as recorder:
        for n in range(100):
            recorder.write(jpve.PilotGrid(numpy.ones({SHAPE}, "c8"), n))
except jpve.DeviceError as error:
    print(error)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.startswith(f"cannot write {name}: File too large")
    assert len(list(jpve.open_source(name, SETUP).grids())) >= 20
