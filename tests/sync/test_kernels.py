import numpy as np
import pytest

from sdr_jpve.model.air.header import encode_header
from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS, Waveform
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.detector import PreambleDetector
from sdr_jpve.sync.frame_number import NO_NUMBER, read_number
from sdr_jpve.sync.front_end import inspect
from sdr_jpve.sync.reader import FrameReader
from tests.sites import ROADSIDE

LAYOUT = ROADSIDE.layout


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count, np.float32).view(np.complex64)


def buffered(samples):
    buffer = SampleBuffer()
    buffer.append(samples)
    return buffer


@pytest.mark.parametrize(("sparse", "pieces"), [(False, 4), (True, 1)])
def test_the_detector_against_its_definition(sparse, pieces):
    samples, lag, detector = noise(9000) + 3, 288, PreambleDetector(LAYOUT, sparse)
    metrics = detector.metrics(samples[:8000])
    assert len(metrics) == (8000 - detector.span) // detector.hop + 1
    for position in 0, len(metrics) - 1:
        starts = position * detector.hop, position * detector.hop + lag
        early, late = (samples[n:][: 24 * lag].reshape(24, 4, -1)[:, :pieces] for n in starts)
        dc = early.mean(2, keepdims=True)
        products = ((late - dc) * (early - dc).conj()).reshape(24, -1)
        signs = PREAMBLE_SIGNS[1:] * PREAMBLE_SIGNS[:-1]
        expected = signs @ products.sum(1) / np.linalg.norm(products)
        assert metrics[position] == pytest.approx(expected, abs=1e-4)


def test_the_metric_has_unit_mean_in_noise():
    assert np.mean(abs(PreambleDetector(LAYOUT).metrics(noise(2_000_000))) ** 2) == pytest.approx(
        1, abs=0.06
    )


def test_inspection_finds_dc_image_and_clipping():
    clean, starts = noise(256 * 256), 256 * np.arange(256)
    assert inspect(clean, starts, 256, 256)[:2] == (0, 0)
    samples = (clean + 0.05j * clean.conj() + (0.3 - 0.2j)).astype(np.complex64)
    samples[:256] = np.clip(4 * samples[:256].view(np.float32), -6, 6).view(np.complex64)
    dc, image, power, usable = inspect(samples, starts, 256, 256)
    assert dc == pytest.approx(0.3 - 0.2j, abs=0.02)
    assert image == pytest.approx(0.05j, abs=0.01)
    assert power == pytest.approx(np.var(samples.reshape(256, 256), axis=1).mean(), rel=1e-4)
    assert np.flatnonzero(~usable).tolist() == [0]


def test_symbols_against_a_plain_transform():
    samples, arrival = noise(30_000), Arrival(100.3, 217e3, 4e-5)
    waveform = Waveform(ROADSIDE)
    symbols = FrameReader(waveform).read(buffered(samples), arrival, 70)
    assert symbols.usable.all()
    opened = LAYOUT.body_starts[-64:] - LAYOUT.backoff_samples
    exact = arrival.start + opened + (opened + 127.5) * arrival.stretch
    indexes = np.rint(exact).astype(int)[:, None] + np.arange(256)
    windows = samples[indexes] * np.exp(-2j * np.pi * arrival.offset_hz / 30.72e6 * (indexes - 100))
    basis = np.exp(-2j * np.pi * (indexes - exact[:, None])[..., None] * LAYOUT.pilot_bins / 256)
    expected = np.einsum("gn,gnk->gk", windows, basis) / np.sqrt(
        256 * samples[indexes].var(1).mean()
    )
    np.testing.assert_allclose(
        symbols.pilots * waveform.alphabet[waveform.pilot_rows(70)], expected, atol=1e-4
    )


def test_the_preamble_and_header_give_timing_frequency_and_number():
    waveform = Waveform(ROADSIDE)
    buffer, reader = buffered(np.pad(waveform.frame(123_456_789), 100)), FrameReader(waveform)
    reading = reader.read(buffer, Arrival(100.6, -900.0, 0.0))
    assert reading.late_samples == pytest.approx(-0.6, abs=0.05)
    assert reading.high_hz == pytest.approx(900, abs=5)
    assert (reading.number, reading.in_place) == (123_456_789, False)
    assert np.isnan(reader.read(buffer, Arrival(93.0, 0.0, 0.0)).late_samples)


@pytest.mark.parametrize(("wrong", "expected"), [(3, 2**32 - 5), (4, NO_NUMBER)])
def test_three_doubtful_digits_are_mended(wrong, expected):
    digits = Waveform(ROADSIDE).alphabet[:16].astype(np.complex64)
    sent = np.array(encode_header(2**32 - 5))
    header = digits[sent]
    header[2 : 2 + wrong] += 1.1 * digits[sent[2 : 2 + wrong] ^ 6]
    assert read_number(header, digits, np.ones(200), 0.0) == expected
