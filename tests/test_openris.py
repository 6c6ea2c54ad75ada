"""A synthetic twin of the measured set-up of `tools/openris.py`, from CSV files to positions."""

import numpy as np
import pytest
from scipy.constants import speed_of_light
from scipy.signal import convolve2d

from tools import openris

FREQUENCIES_HZ = np.linspace(3.4e9, 3.75e9, 71)
ANGLES_DEG = range(36, 150, 12)
HEAD = "!CSV A.01.01\n\nBEGIN CH1_DATA\nFreq(Hz),S33(DB),S33(DEG),S43(DB),S43(DEG)"
# How far such a panel is from the receiver's model of it.
COUPLING, UNSWITCHED, ELEMENT_ERROR, PATTERN_EXPONENT = 0.1j, 0.3, 0.1, 0.75
STATES, DRIFT_RAD_PER_HZ = np.array([1, 0.7 * np.exp(2.8j)]), np.radians(47) / 120e6
ELEMENT_DELAY_M = 0.5
# Of each column in each beam: what no linear model explains. With it, sweeps match the ideal
# panel's with a correlation of about 0.9, as the measured ones do.
PATTERN_ERROR = 0.35
# Against the best beam: the horns face the panel, and so see little of each other or the ground.
DIRECT, GROUND, NOISE = 10 ** (-25 / 20), -0.1, 10 ** (-30 / 20)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def transmission(series, point_m, rng):
    """(N, 11) S43, with each element's own path at each frequency."""
    wavenumbers = 2 * np.pi * FREQUENCIES_HZ / speed_of_light
    x_m, z_m = 0.03 * (np.indices((16, 16)).reshape(2, -1) - 7.5)
    elements_m = np.c_[x_m, 0 * x_m, openris.HEIGHT_M + z_m]

    def toward(end_m):
        waves = 0
        for gain, image_m in (1, end_m), (GROUND, end_m * [1, 1, -1]):
            lengths_m = np.linalg.norm(image_m - elements_m, axis=1)
            pattern = (image_m[1] / lengths_m) ** PATTERN_EXPONENT
            waves += gain * pattern * np.exp(-1j * np.outer(wavenumbers, lengths_m))
        return waves

    base_m = openris.place_m(series.transmitter_deg)
    hardware = np.random.default_rng(0)  # the same at every place
    hops = toward(base_m) * toward(point_m) * (1 + ELEMENT_ERROR * gaussian(hardware, 256))
    neighbours = [[0, COUPLING, 0], [COUPLING, 1, COUPLING], [0, COUPLING, 0]]
    traces = UNSWITCHED * hops.sum(1, keepdims=True)
    traces = traces + PATTERN_ERROR * hops @ gaussian(hardware, 16, 11).repeat(16, 0)
    for state, reflection in enumerate(STATES):
        held = (openris.column_states(series) == state)[:, :, None].repeat(16, 2)
        coupled = np.array([convolve2d(pattern, neighbours, "same").ravel() for pattern in held])
        drift = np.exp(1j * (state - 0.5) * DRIFT_RAD_PER_HZ * (FREQUENCIES_HZ - 3.58e9))
        traces = traces + reflection * drift[:, None] * (hops @ coupled.T)
    traces /= abs(traces).mean(0).max()
    direct_m = np.linalg.norm(base_m - point_m) - ELEMENT_DELAY_M
    traces += DIRECT * np.exp(-1j * wavenumbers * direct_m)[:, None]
    traces += NOISE * gaussian(rng, *traces.shape)
    return 0.01 * traces * np.exp(-1j * wavenumbers * series.delay_m)[:, None]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    rng, found = np.random.default_rng(0), {}
    for series in openris.SERIES:
        folder = tmp_path_factory.mktemp("openris")
        for angle_deg in ANGLES_DEG:
            (place := folder / f"rx_{angle_deg}").mkdir()
            for number, s43 in enumerate(transmission(series, openris.place_m(angle_deg), rng).T):
                polar = 20 * np.log10(abs(s43)), np.angle(s43, deg=True)
                table = np.column_stack([FREQUENCIES_HZ, *rng.normal(size=(2, len(s43))), *polar])
                ends = {"header": HEAD, "footer": "END", "comments": ""}
                np.savetxt(place / f"{number + 1}.csv", table, "%.10g", ",", **ends)
        found[series] = openris.locate_series(series, folder, folder)
    return found


def test_an_imperfect_panel_with_beams_along_one_axis_locates_the_terminal(results):
    every = [result for own in results.values() for result in own]
    good = [result for result in every if result.fix.good]
    errors_m = np.array([np.linalg.norm(fix.position_m - truth_m) for truth_m, fix in good])
    claims_m = np.array([np.linalg.norm(fix.position_std_m) for _, fix in good])
    assert len(every) == 19  # at one place the transmitter stands
    assert len(good) >= 0.8 * len(every)
    assert np.median(errors_m) < 0.25
    assert np.percentile(errors_m, 90) < 0.8
    assert (errors_m < 5 * claims_m).all()
    assert f"{np.median(errors_m):.2f} m in the median" in openris.summarize(every)


def test_the_fixes_are_drawn(results, tmp_path):
    openris.draw(results, tmp_path / "fixes.svg")
    assert "Transmitter at 135" in (tmp_path / "fixes.svg").read_text()
