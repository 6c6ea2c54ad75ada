import numpy as np
import pytest

from sdr_jpve.model.air.waveform import PREAMBLE_SIGNS, Waveform
from sdr_jpve.sync.arrival import Arrival
from sdr_jpve.sync.buffer import SampleBuffer
from sdr_jpve.sync.detector import PreambleDetector
from sdr_jpve.sync.front_end import inspect
from sdr_jpve.sync.leader import LeaderReader
from sdr_jpve.sync.symbols import SymbolReader
from tests.sites import ROADSIDE

LAYOUT = ROADSIDE.layout


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count, np.float32).view(np.complex64)


def buffered(samples):
    buffer = SampleBuffer()
    buffer.append(samples)
    return buffer


def test_the_detector_against_its_definition():
    samples, lag, hop = noise(9000) + 3, LAYOUT.symbol_samples, LAYOUT.symbol_samples // 4
    metrics = PreambleDetector(LAYOUT).metrics(samples)
    for position in 0, len(metrics) - 1:
        early, late = (samples[position * hop + n :][: 24 * lag].reshape(-1, hop) for n in (0, lag))
        dc = early.mean(1, keepdims=True)
        products = ((late - dc) * (early - dc).conj()).reshape(24, lag)
        expected = (
            PREAMBLE_SIGNS[1:] * PREAMBLE_SIGNS[:-1] @ products.sum(1) / np.linalg.norm(products)
        )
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
    reader = SymbolReader(LAYOUT)
    symbols = reader.read(buffered(samples), arrival)
    assert symbols.usable.all()
    opened = LAYOUT.body_starts[-64:] - LAYOUT.backoff_samples
    exact = arrival.start + opened + (opened + 127.5) * arrival.stretch
    indexes = np.rint(exact).astype(int)[:, None] + np.arange(256)
    windows = samples[indexes] * np.exp(-2j * np.pi * arrival.offset_hz / 30.72e6 * (indexes - 100))
    basis = np.exp(-2j * np.pi * (indexes - exact[:, None])[..., None] * LAYOUT.pilot_bins / 256)
    expected = np.einsum("gn,gnk->gk", windows, basis) / np.sqrt(
        256 * samples[indexes].var(1).mean()
    )
    np.testing.assert_allclose(symbols.pilots, expected, atol=1e-4)


def test_the_leader_gives_timing_frequency_and_number():
    waveform, reader = Waveform(ROADSIDE), SymbolReader(LAYOUT)
    buffer = buffered(np.pad(waveform.frame(123_456_789), 100))
    symbols = reader.read(buffer, Arrival(100.6, -900.0, 0.0))
    assert LeaderReader(waveform).read(symbols.leader) == (
        pytest.approx(-0.6, abs=0.05),
        pytest.approx(900, abs=5),
        123_456_789,
    )
    symbols = reader.read(buffer, Arrival(93.0, 0.0, 0.0))
    assert LeaderReader(waveform).read(symbols.leader) is None
