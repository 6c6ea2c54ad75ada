import numpy as np
import pytest

from sdr_jpve.model.air.header import encode_header
from sdr_jpve.model.air.sequences import uniform_sequence
from sdr_jpve.model.air.waveform import RMS_AMPLITUDE, Waveform
from sdr_jpve.sync.frame_number import NO_NUMBER, checked_number
from tests.sites import ROADSIDE, ROOM


def test_the_generator_is_splitmix64():
    # The reference implementation's first outputs for the seed 1234567.
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert uniform_sequence(1234567, 3).tolist() == [(n >> 11) / 2**53 for n in published]


@pytest.mark.parametrize("number", [0, 1, 0x12345678, 2**32 - 1])
def test_the_header_notices_any_wrong_digit(number):
    digits = encode_header(number)
    assert checked_number(np.array(digits)) == number
    for place in range(len(digits)):
        for flip in range(1, 16):
            assert checked_number(digits ^ flip * (np.arange(12) == place)) == NO_NUMBER


@pytest.mark.parametrize("config", [ROADSIDE, ROOM, ROOM.updated(ris={"settle_s": 1e-5})])
def test_frames_peak_low_and_windows_hold_the_pilots(config):
    waveform = Waveform(config)
    frame = waveform.frame(5)
    between_samples = np.fft.ifft(np.fft.fftshift(np.fft.fft(frame)), 4 * len(frame)) * 4
    assert np.mean(abs(frame) ** 2) == pytest.approx(RMS_AMPLITUDE**2, rel=0.02)
    assert abs(frame).max() < 1.5 * RMS_AMPLITUDE
    assert abs(between_samples).max() < 1
    windows = np.array([frame[start : start + count] for start, count in waveform.pilot_windows()])
    pilots = np.fft.fft(windows)[:, config.layout.pilot_bins]
    np.testing.assert_allclose(
        pilots / abs(pilots[0, 0]), waveform.alphabet[waveform.pilot_rows(5)], atol=1e-5
    )


def test_stations_do_not_resemble_each_other():
    ours, theirs = Waveform(ROADSIDE), Waveform(ROADSIDE.updated(waveform={"station_id": 1}))
    assert abs(ours.alphabet @ theirs.alphabet.conj().T).max() < 0.3 * ours.alphabet.shape[1]
