import numpy as np
import pytest

from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.resampling import Resampled
from tests.radio.saved_forms import (
    RATE_HZ,
    BlockSource,
    joined,
    noise,
    outline,
    read_blocks,
    write_pair,
)
from tests.sites import ROADSIDE


def tones(index, rate_hz):
    """Both edges of the signal's band, and a tone between them."""
    return np.exp(2j * np.pi * np.outer(index / rate_hz, [-12e6, 1.234e6, 11.88e6])).mean(1)


@pytest.mark.parametrize("rate_hz", [25e6, 30_720_001, 100e6 / 3, 61.44e6, 92.16e6, 245.76e6])
@pytest.mark.parametrize("offset_hz", [0, -345_678])
def test_tones_keep_their_phase_across_a_gap(tmp_path, rate_hz, offset_hz):
    index = np.r_[0:20_000, 10**9 + 1 : 10**9 + 20_001]
    captures = [{"core:sample_start": n, "core:global_index": int(index[n])} for n in (0, 20_000)]
    captures[0]["core:frequency"] = ROADSIDE.radio.carrier_hz + offset_hz
    tuned = tones(index, rate_hz) * np.exp(-2j * np.pi * offset_hz / rate_hz * index)
    data = tuned.astype("c8").tobytes()
    blocks = read_blocks(write_pair(tmp_path / "a", data, captures, sample_rate=rate_hz))
    assert len(joined(blocks)) == pytest.approx(40_000 * RATE_HZ / rate_hz, abs=2)
    long_blocks = [block for block in blocks if len(block.samples) > 1000]
    assert len(long_blocks) == 2
    for block in long_blocks:
        expected = tones(np.arange(block.start_index, block.end_index), RATE_HZ)
        np.testing.assert_allclose(block.samples[200:], expected[200:], atol=4e-4)


@pytest.mark.parametrize("rate_hz", [40e6, 40_000_001, 61.44e6])
def test_a_long_block_keeps_its_spectrum(rate_hz):
    samples = noise(70_000)
    out = joined(Resampled(BlockSource([IqBlock(samples, 0)]), rate_hz, ROADSIDE, lambda: 2e6))
    shifted = samples * np.exp(2j * np.pi * 2e6 / rate_hz * np.arange(len(samples)))
    # The same transform on both sides, at frequencies within the signal's band.
    for frequency_hz in -11e6, 3e6:
        sums = [
            np.mean(
                x * np.hanning(len(x)) * np.exp(-2j * np.pi * frequency_hz / hz * np.arange(len(x)))
            )
            for x, hz in ((out, RATE_HZ), (shifted, rate_hz))
        ]
        assert sums[0] == pytest.approx(sums[1], rel=2e-3)


def test_what_would_alias_into_the_band_is_removed(tmp_path):
    np.exp(2j * np.pi * 19e6 / 61.44e6 * np.arange(9000)).astype("c8").tofile(tmp_path / "a.cf32")
    samples = joined(read_blocks(tmp_path / "a.cf32", rate_hz=61.44e6))
    assert abs(samples[100:-100]).max() < 2e-4


@pytest.mark.parametrize("size", [1, 37, 700])
@pytest.mark.parametrize("rate_hz", [30.72e6, 40e6, 40_000_001, 61.44e6])
def test_the_output_does_not_depend_on_how_blocks_are_cut(size, rate_hz):
    samples = noise(2500)
    pieces = [IqBlock(samples[n : n + size], n) for n in range(0, len(samples), size)]
    whole = joined(Resampled(BlockSource([IqBlock(samples, 0)]), rate_hz, ROADSIDE, lambda: 1e5))
    cut = joined(Resampled(BlockSource(pieces), rate_hz, ROADSIDE, lambda: 1e5))
    np.testing.assert_allclose(cut, whole, atol=1e-3)


def test_a_gap_of_unknown_length_and_a_wait_are_passed_on():
    blocks = [IqBlock(noise(0), 0), IqBlock(noise(400), 0), IqBlock(noise(400), 400, True, 2.5)]
    out = list(Resampled(BlockSource(blocks), 2 * RATE_HZ, ROADSIDE))
    assert outline(out)[0] == (0, 0, False)
    assert [(b.start_index, b.host_time_s) for b in out if b.after_gap] == [(200, 2.5)]
