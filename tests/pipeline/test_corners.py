"""The corners of the configuration's limits, from IQ to a fix, each in a process held to 4 GB."""

import resource
import subprocess
import sys

import pytest

from sdr_jpve import SimulatedSource, receive
from sdr_jpve.model.config.keys import MAX_PANELS
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from tests.sites import ROADSIDE, ROOT

CAP_BYTES = 4 * 10**9
# Long symbols need a still terminal and a good oscillator.
SCENE = DEFAULT_SCENE.updated(velocity_mps=(0.0, 0.0, 0.0), clock_ppm=0.2, snr_db=25.0)
BASE = ROADSIDE.updated(waveform={"frame_period_s": 1.0}, localizer={"snapshots": 1})
WIDEST = {"fft_size": 32768, "pilot_subcarriers": 8192}
SMALLEST = {"fft_size": 32, "cyclic_prefix": 16, "pilot_subcarriers": 16, "pilot_symbols": (2, 4)}
FEW_ELEMENTS = {"elements": (4, 4)}
MORE_PANELS = [
    BASE.ris.model_dump() | {"name": f"panel {n}", "position_m": (n, -2.0 * n, 2.0 - n % 3)}
    for n in range(1, MAX_PANELS)
]
CORNERS = {
    "longest symbols, widest search": {
        "waveform": WIDEST | {"cyclic_prefix": 32768, "pilot_symbols": (4, 4)},
        "radio": {"max_ppm": 500.0},
        "ris": FEW_ELEMENTS,
    },
    "longest frame, no shared reference": {
        "waveform": WIDEST | {"pilot_symbols": (21, 22)},
        "radio": {"max_ppm": 500.0, "shared_reference": False},
    },
    "most symbols and cells": {
        "waveform": {"fft_size": 1024, "pilot_subcarriers": 1024, "pilot_symbols": (64, 64)},
        "ris": {"elements": (32, 32)},
        "estimator": {"max_echoes": 16},
    },
    "most elements": {"ris": {"elements": (256, 256), "codebook": "random"}},
    "most snapshots": {"waveform": {"frame_period_s": 0.01}, "localizer": {"snapshots": 256}},
    "most panels": {
        "waveform": {"pilot_symbols": (16, 16)},
        "ris": [{"name": "panel 0"}, *MORE_PANELS],
    },
    "most patterns": {
        "waveform": SMALLEST | {"frame_period_s": 1e-3},
        "ris": {"switching": "frame", "patterns": 4096, "elements": (32, 32), "phase_bits": 1},
    },
    "smallest frame, longest period": {
        "waveform": SMALLEST | {"frame_period_s": 3600.0},
        "ris": {"elements": (2, 2)},
    },
}


@pytest.mark.parametrize("corner", CORNERS)
@pytest.mark.long
def test_a_corner_runs_within_four_gigabytes(corner):
    command = [sys.executable, "-m", "tests.pipeline.test_corners", corner]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def run(corner):
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    config = BASE.updated(**CORNERS[corner])
    frames = config.num_patterns if config.stepped else config.localizer.snapshots
    scene = SCENE.updated(frames=frames)
    if config.stepped:  # the direct path is the frames' reference, so it must be the stronger
        scene = scene.updated(ris_gain_db=50.0)
    *_, fix = receive(config, SimulatedSource(config, scene))
    assert fix.frame == frames - 1
    assert fix.good or (fix.status == "unobservable" and config.ris.elements == (2, 2)), fix


if __name__ == "__main__":
    run(sys.argv[1])
