"""Wherever a file states its centre, the signal is brought back to the middle."""

import struct

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from sdr_jpve.model.errors import InputError
from tests.radio.saved_forms import (
    RATE_HZ,
    file_meta_header,
    joined,
    noise,
    read_blocks,
    sdriq,
    stored,
    write_pair,
)
from tests.radio.scene_capture import BRISK, capture, good_fixes
from tests.sites import ROADSIDE

CONFIG = ROADSIDE.updated(radio={"carrier_hz": 3.5e9})
SAMPLES = noise(1000) / 2
CENTRE_HZ = 3_500_100_000


def tuned(samples, offset_hz):
    return (samples * np.exp(-2j * np.pi * offset_hz / RATE_HZ * np.arange(len(samples)))).astype(
        "c8"
    )


def pair(path, samples, centre_hz):
    return write_pair(path, samples.tobytes(), [{"core:frequency": centre_hz}])


def wav_with(chunk):
    def save(path, samples):
        scipy.io.wavfile.write(path, RATE_HZ, stored(samples, "f4"))
        whole = path.read_bytes()
        path.write_bytes(whole[:12] + b"auxi" + struct.pack("<I", len(chunk)) + chunk + whole[12:])

    return save


def with_note(path, samples):
    stored(samples, "i2").tofile(path)
    path.with_suffix(".TXT").write_text(f"sample_rate={RATE_HZ}\ncenter_frequency={CENTRE_HZ}\n")


STATING = {
    "a.sigmf-meta": lambda path, x: pair(path, x, CENTRE_HZ),
    "a.sdriq": lambda path, x: path.write_bytes(sdriq(x, 16, centre_hz=CENTRE_HZ)),
    "a.dat": lambda path, x: path.write_bytes(
        file_meta_header(x.nbytes, 0, centre_hz=CENTRE_HZ) + x.tobytes()
    ),
    "a.npz": lambda path, x: np.savez(path, iq=x, center_freq=CENTRE_HZ),
    "a.mat": lambda path, x: scipy.io.savemat(path, {"Y": x, "rx": {"fc_MHz": 3500.1}}),
    "a.csv": lambda path, x: np.savetxt(
        path, stored(x, "f4"), header="Center frequency: 3.5001 GHz"
    ),
    "record.wav": wav_with(bytes(32) + struct.pack("<I", CENTRE_HZ) + bytes(32)),
    "xml.wav": wav_with(f'<?xml?><D RadioCenterFreq="{CENTRE_HZ}"/>'.encode("utf-16-le")),
    "SDRSharp_20240101_120000Z_3500100kHz_IQ.wav": wav_with(b""),
    "BBD_0001.C16": with_note,
    f"gqrx_20240101_120000_{CENTRE_HZ}_{RATE_HZ}_fc.raw": lambda path, x: x.tofile(path),
}


@pytest.mark.parametrize("name", STATING)
def test_a_stated_centre_is_used(tmp_path, caplog, name):
    STATING[name](tmp_path / name, tuned(SAMPLES, 1e5))
    np.testing.assert_allclose(joined(read_blocks(tmp_path / name, CONFIG)), SAMPLES, atol=1e-4)
    assert "by +100 kHz" in caplog.text


def test_an_offset_recording_gives_the_centred_fix(tmp_path):
    path = pair(tmp_path / "a", tuned(capture(), 1e5), BRISK.radio.carrier_hz + 1e5)
    [fix] = good_fixes(read_blocks(path, BRISK))
    [centred] = good_fixes(read_blocks(pair(tmp_path / "b", capture(), None), BRISK))
    np.testing.assert_allclose(fix.position_m, centred.position_m, atol=1e-3)
    np.testing.assert_allclose(fix.velocity_mps, centred.velocity_mps, atol=1e-2)


@pytest.mark.parametrize("centre_hz", [1e9 - 2e5, 3.5e9 - 2e5])
def test_behind_a_converter_either_frequency_may_be_stated(tmp_path, centre_hz):
    path = pair(tmp_path / "a", tuned(SAMPLES, -2e5), centre_hz)
    blocks = read_blocks(path, CONFIG.updated(radio={"tuning_hz": 1e9}))
    np.testing.assert_allclose(joined(blocks), SAMPLES, atol=1e-5)


def test_a_centre_that_cannot_be_right_is_told_of(tmp_path, caplog):
    path = pair(tmp_path / "a", SAMPLES, 1e9)
    np.testing.assert_array_equal(joined(read_blocks(path, CONFIG)), SAMPLES)
    assert "1000 MHz cannot be reconciled with radio.carrier_hz" in caplog.text
    with pytest.raises(InputError, match=r"--centre .* cannot be reconciled"):
        read_blocks(path, CONFIG, centre_hz=3500.1)


def test_the_flag_overrides_the_file(tmp_path):
    path = pair(tmp_path / "a", tuned(SAMPLES, 1e5), 3.5e9)
    blocks = read_blocks(path, CONFIG, centre_hz=CENTRE_HZ)
    np.testing.assert_allclose(joined(blocks), SAMPLES, atol=1e-5)


def test_a_rounded_name_moves_nothing(tmp_path):
    SAMPLES.tofile(path := tmp_path / "lab_3.5GHz.cf32")
    blocks = read_blocks(path, CONFIG.updated(radio={"carrier_hz": 3.502e9}))
    np.testing.assert_array_equal(joined(blocks), SAMPLES)


def test_each_segment_has_its_own_centre(tmp_path):
    data = np.r_[tuned(SAMPLES, 1e5)[:400], tuned(SAMPLES, -3e5)[400:]]
    captures = [
        {"core:sample_start": 0, "core:frequency": 3.5e9 + 1e5},
        {"core:sample_start": 400, "core:frequency": 3.5e9 - 3e5},
        {"core:sample_start": 700},
    ]
    blocks = read_blocks(write_pair(tmp_path / "a", data.tobytes(), captures), CONFIG)
    np.testing.assert_allclose(joined(blocks), SAMPLES, atol=1e-5)
