"""From a network analyser's files to the grid that the estimator takes."""

import pickle
import re

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.opening import open_source
from sdr_jpve.radio.readers.analyser.frequencies import on_subcarriers
from tests.radio.analyser import LIGHT_MPS, save_sweeps
from tests.radio.saved_forms import noise
from tests.radio.test_damaged_input import EDITS, damaged
from tests.sites import ROOM

CONFIG = ROOM.updated(waveform={"pilot_subcarriers": 16}, ris={"switching": "frame", "patterns": 8})
PILOTS_HZ = 5.5e9 + 120e3 * np.arange(-8, 8)
TRACES = noise(16 * 16).reshape(16, 16).astype(complex)


def read(folder, config=CONFIG, parameter=None):
    grids = open_source(folder, config, parameter=parameter).grids()
    return np.hstack([grid.values for grid in grids])


@settings(max_examples=25)
@given(
    unit=st.sampled_from(["Hz", "kHz", "MHz", "GHz"]),
    form=st.sampled_from(["RI", "MA", "DB"]),
    column=st.sampled_from([1, 2]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    decimal=st.sampled_from(".,"),
)
def test_files_come_in_natural_order_however_they_are_written(
    tmp_path_factory, unit, form, column, encoding, decimal
):
    folder = save_sweeps(tmp_path_factory.mktemp("vna"), PILOTS_HZ, TRACES, unit, form, column)
    for path in folder.iterdir():
        path.write_text(path.read_text().replace(".", decimal), encoding, newline="\r\n")
    np.testing.assert_allclose(read(folder), TRACES, atol=1e-9)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_among_more_ports_what_was_found_is_said(tmp_path, caplog, version):
    matrices = noise(8 * 16 * 9).reshape(8, 16, 3, 3)
    for number, matrix in enumerate(matrices):
        network = skrf.Network(frequency=skrf.Frequency.from_f(PILOTS_HZ, unit="Hz"), s=matrix)
        network.write_touchstone(str(tmp_path / f"az_{10 * number - 40}"), version=version)
    np.testing.assert_allclose(read(tmp_path, parameter="s31"), matrices[:, :, 2, 0].T, atol=1e-6)
    assert "taking S" not in caplog.text
    np.testing.assert_allclose(read(tmp_path), matrices[:, :, 1, 0].T, atol=1e-6)
    assert "S32, S33; taking S21" in caplog.text


def paths(frequencies_hz, lengths_m):
    return np.exp(-2j * np.pi * np.outer(frequencies_hz, lengths_m) / LIGHT_MPS).sum(1)[:, None]


@given(st.floats(2e4, 1.2e5), st.floats(0, 1), st.floats(0, 2000), st.floats(0, 200))
def test_other_points_are_interpolated_whatever_the_cable(step_hz, offset, cable_m, echo_m):
    frequencies_hz, lengths_m = (
        5.5e9 + step_hz * (np.arange(-70, 70) + offset),
        [cable_m, cable_m + echo_m],
    )
    values = on_subcarriers(frequencies_hz, paths(frequencies_hz, lengths_m), CONFIG)
    np.testing.assert_allclose(values, paths(PILOTS_HZ, lengths_m), atol=3e-3)


@pytest.mark.parametrize(
    "steps",
    [
        np.r_[-8:1, 0:8],
        np.r_[-8:3, -3:8],
        np.r_[7:-9:-1],
        np.r_[-20:-3, -3:3:0.1, 3:20] + 0.45,
        np.r_[-20:3, np.r_[-3:20] + 0.001] + 0.3,
        np.r_[-90:-20:7, -20:20:0.9],
        np.geomspace(100, 140, 60) - 120,
    ],
    ids=["shared", "overlap", "falling", "dense", "nearly shared", "coarse outside", "log"],
)
def test_segments_give_the_same_values(steps):
    frequencies_hz, lengths_m = 5.5e9 + 120e3 * steps, [1500, 1650]
    traces = paths(frequencies_hz, lengths_m) + 1e-3 * noise(len(steps))[:, None]
    values = on_subcarriers(frequencies_hz, traces, CONFIG)
    np.testing.assert_allclose(values, paths(PILOTS_HZ, lengths_m), atol=0.01)


@pytest.mark.parametrize("offset", [0, 0.3])
def test_rounded_frequencies_are_taken_for_the_even_steps_that_they_were(offset):
    config = CONFIG.updated(radio={"sample_rate_hz": 312_500 * CONFIG.waveform.fft_size})
    frequencies_hz = 5.5e9 + 312_500 * (np.arange(-40, 40) + offset)
    written_hz = np.array([float(f"{f:g}") for f in frequencies_hz])
    values = on_subcarriers(written_hz, paths(frequencies_hz, [500]), config)
    np.testing.assert_allclose(values, paths(5.5e9 + 312_500 * np.r_[-8:8], [500]), atol=5e-3)


def test_a_wrong_unit_of_frequency_is_named():
    with pytest.raises(InputError, match="unit of frequency"):
        on_subcarriers(1e9 * PILOTS_HZ, TRACES, CONFIG)


def test_a_pattern_takes_a_folder_for_each_place(tmp_path):
    for name, traces in ("at-5", TRACES[:, :8]), ("at2.5", TRACES[:, 8:]):
        save_sweeps(tmp_path / name, PILOTS_HZ, traces)
    for pattern in "*", "*/*.s2p":
        np.testing.assert_allclose(read(str(tmp_path / pattern)), TRACES, atol=1e-9)


def test_files_that_are_named_one_by_one_keep_that_order(tmp_path):
    save_sweeps(tmp_path, PILOTS_HZ, TRACES[:, :8])
    paths = [tmp_path / f"p{number}.s2p" for number in range(8, 0, -1)]
    np.testing.assert_allclose(read(paths), TRACES[:, 7::-1], atol=1e-9)


def test_a_gap_between_segments_is_named():
    frequencies_hz = 5.5e9 + 1e5 * np.r_[-30:0, 5:30]
    with pytest.raises(InputError, match=r"step of 0\.6 MHz after 5499\.9 MHz"):
        on_subcarriers(frequencies_hz, paths(frequencies_hz, [0]), CONFIG)


def test_a_trace_that_was_saved_again_is_left_out_and_an_analyser_on_hold_is_named(tmp_path):
    grid = read(save_sweeps(tmp_path, PILOTS_HZ, TRACES[:, [0, 1, 2, 2, 4, 5, 6, 7]]))
    assert np.flatnonzero(np.isnan(grid[0])).tolist() == [3]
    with pytest.raises(InputError, match=r"identical .* on hold"):
        read(save_sweeps(tmp_path, PILOTS_HZ, TRACES[:, [0] * 8]))


def test_paths_too_far_apart_are_not_interpolated():
    frequencies_hz = 5.5e9 + 1e5 * np.arange(-30, 30)
    with pytest.raises(InputError, match="too far apart to interpolate"):
        on_subcarriers(frequencies_hz, paths(frequencies_hz, [0, 0, 1400]), CONFIG)


@pytest.mark.parametrize(
    ("frequencies_hz", "cause"),
    [
        (np.linspace(5.4e9, 5.6e9, 201), "closer together"),
        (np.linspace(3.4e9, 3.6e9, 64), "beyond"),
    ],
)
def test_the_keys_in_a_refusal_take_the_points_as_they_are(tmp_path, frequencies_hz, cause):
    traces = noise(8 * len(frequencies_hz)).reshape(-1, 8)
    with pytest.raises(InputError, match=cause) as refusal:
        read(save_sweeps(tmp_path, frequencies_hz, traces))
    tables = {"radio": {}, "waveform": {}}
    for table, key, value in re.findall(r"(\w+)\.(\w+) = ([\d.e+]+)", str(refusal.value)):
        tables[table][key] = float(value) if table == "radio" else int(value)
    np.testing.assert_allclose(read(tmp_path, CONFIG.updated(**tables)), traces, atol=1e-7)


def test_a_folder_that_is_not_whole_sweeps_is_refused(tmp_path):
    save_sweeps(tmp_path, PILOTS_HZ, TRACES)
    with pytest.raises(InputError, match=r'ris\.switching = "frame"'):
        read(tmp_path, ROOM)
    with pytest.raises(InputError, match="holds S21, and no S11"):
        read(tmp_path, parameter="S11")
    save_sweeps(tmp_path, PILOTS_HZ + 1e3, TRACES[:, :1])
    with pytest.raises(InputError, match=r"p2\.s2p: has 16 points from 5499\.04 .* but p1"):
        read(tmp_path)
    (tmp_path / "p12.s2p").unlink()
    with pytest.raises(InputError, match=r"15 files.*missing before p13"):
        read(tmp_path)


def test_a_pickle_is_not_loaded(tmp_path):
    save_sweeps(tmp_path, PILOTS_HZ, TRACES)
    (tmp_path / "p1.s2p").write_bytes(pickle.dumps(skrf.Network(str(tmp_path / "p1.s2p"))))
    with pytest.raises(InputError, match=r"p1\.s2p"):
        read(tmp_path)


def test_a_damaged_file_is_read_or_refused_by_name(tmp_path):
    whole = (save_sweeps(tmp_path, PILOTS_HZ, TRACES[:, :8]) / "p1.s2p").read_bytes()

    @given(EDITS)
    def check(edits):
        (tmp_path / "p1.s2p").write_bytes(damaged(whole, edits))
        try:
            outcome = read(tmp_path)
        except InputError as error:
            outcome = error
        assert (
            "p1.s2p" in str(outcome)
            if isinstance(outcome, InputError)
            else np.isfinite(outcome).all()
        )

    check()
