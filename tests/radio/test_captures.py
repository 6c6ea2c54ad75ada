"""Captures as iio-oscilloscope and Rohde & Schwarz's analysers save them."""

import tarfile
from contextlib import ExitStack

import numpy as np
import pytest
import scipy.io

from sdr_jpve.model.errors import InputError
from sdr_jpve.radio.readers.containers import read_recording
from sdr_jpve.radio.readers.contents import Hints
from sdr_jpve.radio.readers.folders import list_recordings, recording_name
from tests.radio.saved_forms import RATE_HZ, joined, noise, read_blocks, stored
from tests.sites import ROADSIDE

COUNTS = np.round(2000 * np.stack([noise(500, 1), noise(500, 2)]))  # two receivers
COLUMNS = np.ascontiguousarray(COUNTS.T).view("f4")
SAMPLES = COUNTS / 2048
VSA_HEADING = (
    "InputZoom\tTRUE\nInputCenter\t0\nInputRange\t1\nInputRefImped\t50\nXStart\t0\n"
    "XDelta\t{:.17f}\nXDomain\t2\nXUnit\tSec\nYUnit\tV\n"
    "FreqValidMax\t1.536000e+07\nFreqValidMin\t-1.536000e+07\nY\n"
)


def stated(path):
    with ExitStack() as files:
        contents = read_recording([path], ROADSIDE, Hints(), files)
    return contents.rate_hz, contents.centre_hz


def rows(columns, after_cell):
    return "".join("".join(f"{v:g}{after_cell}" for v in row) + "\n" for row in columns) + "\n"


@pytest.mark.parametrize(
    "names",
    [
        ["cf_ad9361_lpc_voltage0", "cf_ad9361_lpc_voltage1"],
        ["cf_ad9361_lpc_voltage2", "cf_ad9361_lpc_voltage3"],
        [f"cf_ad9361_lpc_voltage{n}" for n in range(4)],
        [f"axi_adrv9009_rx_hpc_voltage{n}_{part}" for n in (0, 1) for part in "iq"],
    ],
)
def test_a_mat_file_has_a_variable_for_each_of_a_converters_channels(tmp_path, names):
    variables = {name: COLUMNS[:, [n]] for n, name in reversed(list(enumerate(names)))}
    scipy.io.savemat(path := tmp_path / "a.mat", variables)
    channel = len(names) // 2 - 1
    np.testing.assert_array_equal(joined(read_blocks(path, channel=channel)), COUNTS[channel])


@pytest.mark.parametrize("channel", [0, 1])
@pytest.mark.parametrize(
    ("name", "heading", "after_cell"),
    [("a.csv", "", ", "), ("a.txt", VSA_HEADING.format(1 / RATE_HZ), "\t")],
)
def test_text_has_a_column_for_each(tmp_path, name, heading, after_cell, channel):
    (path := tmp_path / name).write_text(heading + rows(COLUMNS[:, : 2 + 2 * channel], after_cell))
    np.testing.assert_array_equal(joined(read_blocks(path, channel=channel)), COUNTS[channel])
    assert stated(path) == (RATE_HZ if heading else None, None)


@pytest.mark.parametrize("axis", ["Sample Index", "Frequency"])
def test_a_plot_is_not_taken_for_samples(tmp_path, axis):
    heading = f"X Axis({axis})    Y Axis(voltage0)\n"
    (path := tmp_path / "a.csv").write_text(heading + rows(enumerate(COLUMNS[:, 0]), ", "))
    with pytest.raises(InputError, match="a plot from iio-oscilloscope"):
        read_blocks(path)


def iq_tar(folder, data, user_data="", **changes):
    """The archive, and beside it what it holds."""
    keys = {"Samples": 500, "Clock": RATE_HZ, "Format": "complex", "DataType": data.dtype.name}
    keys |= {"DataFilename": "File_1.complex.1ch.float32"} | changes
    members = {
        "a.xml": '<?xml version="1.0" encoding="UTF-8"?>\n<!-- Open me in a browser. -->\n'
        '<RS_IQ_TAR_FileFormat fileFormatVersion="1">'
        + "".join(f"<{key}>{value}</{key}>\n" for key, value in keys.items())
        + f"<UserData>{user_data}</UserData></RS_IQ_TAR_FileFormat>",
        "open_IqTar_xml_file_in_web_browser.xslt": "<xsl:stylesheet/>",
    }
    data.tofile(folder / "File_1.complex.1ch.float32")
    with tarfile.open(folder / "a.iq.tar", "w") as archive:
        archive.add(folder / "File_1.complex.1ch.float32", "File_1.complex.1ch.float32")
        for name, text in members.items():
            (folder / name).write_text(text)
            archive.add(folder / name, name)
    return folder / "a.iq.tar"


@pytest.mark.parametrize("name", ["a.iq.tar", "a.xml"])
@pytest.mark.parametrize(
    ("data", "keys", "error"),
    [
        (SAMPLES[1].view("f4"), {}, 0),
        (SAMPLES[1].astype("c16").view("f8"), {}, 0),
        (stored(SAMPLES[1], "i1"), {}, 1e-2),
        (stored(SAMPLES[1], "i2"), {}, 1e-4),
        (stored(SAMPLES[1], "i4"), {}, 1e-6),
        (np.c_[abs(SAMPLES[1]), np.angle(SAMPLES[1])], {"Format": "polar"}, 1e-6),
        (COLUMNS / 2048, {"NumberOfChannels": 2}, 0),
        (np.pad(SAMPLES[1].view("f4"), (0, 24)), {}, 0),
    ],
)
def test_an_iq_tar_gives_its_samples(tmp_path, name, data, keys, error):
    iq_tar(tmp_path, data, **keys)
    found = read_blocks(tmp_path / name, channel=keys.get("NumberOfChannels", 1) - 1)
    np.testing.assert_allclose(joined(found), SAMPLES[1], rtol=0, atol=error)


def test_an_iq_tar_states_its_rate_and_centre_and_tells_of_a_cut(tmp_path, caplog):
    centre = '<RohdeSchwarz><CenterFrequency unit="Hz">5.53e9</CenterFrequency></RohdeSchwarz>'
    path = iq_tar(tmp_path, SAMPLES[0].view("f4"), centre, Clock="6.144e+007", Samples=600)
    assert stated(path) == (61.44e6, 5.53e9)
    assert "500 of its 600 samples" in caplog.text
    assert [recording_name(each) for each in list_recordings(tmp_path)] == ["a"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"Format": "real"}, "not complex"),
        ({"DataType": "object"}, "DataType is 'object'"),
        ({"Clock": "fast"}, "Clock is 'fast'"),
        ({"DataFilename": "other"}, "'other', are missing"),
        ({"Comment": "<"}, "a.xml is damaged"),
    ],
)
def test_what_is_wrong_with_an_iq_tar_is_named(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        read_blocks(iq_tar(tmp_path, SAMPLES[0].view("f4"), **keys))
