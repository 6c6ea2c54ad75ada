"""The whole receiver on saved captures."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.signal

from sdr_jpve.model.records import IqBlock
from sdr_jpve.radio.sigmf_writing import Recorder
from sdr_jpve.simulation.iq import SimulatedSource
from tests.radio.saved_forms import FORMS, RATE_HZ, joined, read_blocks
from tests.radio.scene_capture import BRISK, SCENE, capture, check_against_truth, good_fixes
from tests.sites import ROADSIDE


@cache
def reference():
    check_against_truth(fixes := good_fixes([IqBlock(capture(), 0)]))
    return fixes[0]


def shift_in_spreads(blocks):
    [fix] = good_fixes(blocks)
    shift_m = np.linalg.norm(fix.position_m - reference().position_m)
    return shift_m / np.linalg.norm(reference().position_std_m)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_fix(tmp_path, name):
    save, step = FORMS[name]
    save(tmp_path / name, capture())
    # Rounding adds step^2 / 6 to the noise, whose share moves the fix by that share of its spread.
    share = step / 6**0.5 / capture()[:1000].std()
    blocks = read_blocks(tmp_path / name, BRISK)
    assert np.array_equal(joined(blocks), capture()) or shift_in_spreads(blocks) < 4 * share + 0.01


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale_gives_the_same_fix(tmp_path, scale):
    (capture().astype(complex) * scale).tofile(tmp_path / "a.cf64")
    assert shift_in_spreads(read_blocks(tmp_path / "a.cf64", BRISK)) < 0.01


@pytest.mark.parametrize("rate_hz", [25_000_000, 40_000_000, 61_440_000])
def test_another_rate_gives_the_same_fix(tmp_path, rate_hz):
    padded = np.pad(capture(), (0, -len(capture()) % 768))
    stored = scipy.signal.resample(padded, len(padded) * rate_hz // RATE_HZ)
    np.save(tmp_path / "a.npy", stored)
    check_against_truth(
        fixes := good_fixes(read_blocks(tmp_path / "a.npy", BRISK, rate_hz=rate_hz))
    )
    # A low rate cuts off the symbols' skirts, so the yardstick is an ideal resampler.
    [ideal] = good_fixes([IqBlock(scipy.signal.resample(stored, len(padded)), 0)])
    shift_m = np.linalg.norm(fixes[0].position_m - ideal.position_m)
    assert shift_m < 0.05 * np.linalg.norm(ideal.position_std_m)


def test_replay_gives_the_live_fixes_across_both_kinds_of_gap(tmp_path):
    scene = SCENE.updated(frames=8, layout="segments")
    live = [
        replace(block, after_gap=n == 4, host_time_s=100 + block.start_index / RATE_HZ)
        for n, block in enumerate(SimulatedSource(ROADSIDE, scene))
    ]
    recorder = Recorder(tmp_path / "a", ROADSIDE)
    for block in live:
        recorder.write(block)
    recorder.close()
    then, now = (good_fixes(blocks, ROADSIDE) for blocks in (live, read_blocks(recorder.path)))
    assert len(then) >= 4
    np.testing.assert_array_equal([f.position_m for f in now], [f.position_m for f in then])
