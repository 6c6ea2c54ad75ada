"""Fisher information, against numerical derivatives and against another group's code."""

import numpy as np
import pytest

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.model.physics.observation import observe, transition
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import BIAS, POSITION
from sdr_jpve.studies.fisher import Bound, ChannelModel, Snapshot, differential_root, state_root
from tests.sites import ROADSIDE, ROOM

STATE = np.array([2.2, 1.5, 1.0, 0.4, -0.8, 0.1, 3.0, 0.5, 0.0])
GAINS = np.array([0.7 + 0.2j, 0.01 - 0.02j])


def slow_grid(panel, unknowns):
    """The grid from each element's own distance; the unknowns are seven values and two gains."""
    layout, site = panel.layout, panel.site
    d1, d2, r1, r2, x, y, curvature, *gains = unknowns
    terminal_m = np.array([x, y, np.sqrt(1 - x * x - y * y)]) / curvature
    elements_m = np.pad(site.elements_m, ((0, 0), (0, 1)))
    excess_m = np.linalg.norm(terminal_m - elements_m, axis=1) - 1 / curvature
    code = panel.weights() @ np.exp(-2j * np.pi * excess_m / layout.wavelength_m)
    f, t = np.meshgrid(layout.pilot_frequencies_hz, layout.pilot_times_s, indexing="ij")

    def path(length_m, rate_mps):
        cycles = t * rate_mps / layout.wavelength_m - f * length_m / SPEED_OF_LIGHT_MPS
        return np.exp(2j * np.pi * cycles)

    direct, reflected = path(d1, r1), path(d2 + site.feed_m, r2) * code
    return (complex(*gains[:2]) * direct + complex(*gains[2:]) * reflected).ravel()


def window(panel, count):
    model, snapshots = ChannelModel(panel), []
    for time_s in 0.2 * np.arange(count):
        state = transition(time_s) @ STATE
        values = observe(state, panel.site.anchors, -1.0)[0]
        snapshots.append(Snapshot(time_s, state, model.information_root(values, GAINS, 0.01)))
    return snapshots


def test_channel_information_matches_numerical_derivatives():
    panel = Panel(ROOM.updated(waveform={"pilot_subcarriers": 40, "pilot_stride": 3}))
    values = observe(STATE, panel.site.anchors, -1.0)[0]
    unknowns = np.concatenate([values[:7], GAINS.view(float)])
    slopes = np.array(
        [
            (slow_grid(panel, unknowns + step) - slow_grid(panel, unknowns - step)) / 2e-5
            for step in 1e-5 * np.eye(11)
        ]
    )
    expected = np.linalg.inv(2 * (slopes.conj() @ slopes.T).real / 0.01)[:7, :7]

    found = Bound.from_root(ChannelModel(panel).information_root(values, GAINS, 0.01)).covariance
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-5)


def test_the_differential_bound_is_that_of_differenced_measurements():
    panel = Panel(ROOM)
    snapshots, anchors = window(panel, 3), panel.site.anchors
    differences = np.vstack([[1, -1, 0, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0, 0], np.eye(7)[4:]])
    information = np.zeros((6, 6))
    for snapshot in snapshots:
        jacobian = observe(snapshot.state, anchors, -1.0)[1][:7] @ transition(snapshot.time_s)
        slopes = differences @ jacobian[:, :6]
        covariance = differences @ np.linalg.inv(snapshot.root.T @ snapshot.root) @ differences.T
        information += slopes.T @ np.linalg.solve(covariance, slopes)

    found = Bound.from_root(differential_root(snapshots, anchors, 0.0, -1.0)).covariance
    np.testing.assert_allclose(found[:6, :6], np.linalg.inv(information), rtol=1e-6)
    original = Bound.from_root(state_root(snapshots, anchors, 0.0, -1.0)).covariance
    assert (found.diagonal() > original.diagonal()).all()


def test_a_bound_exists_only_for_what_is_determined():
    bound = Bound.from_root(np.array([[2.0, 0.0, 0.0], [0.0, 1.0, 1.0]]))
    assert (bound.rank, bound.rms(0), bound.rms(1), bound.rms(slice(3))) == (2, 0.5, None, None)
    assert Bound.from_root(np.zeros((4, 2))).rms(0) is None


def on_the_diagonal(r):
    return -r / np.sqrt(2), r / np.sqrt(2), -10.0


# From the Octave code of Keykhosravi et al. (RIS-Enabled-SISO-Localization, commit fa71265): a
# static user, a passive panel with random phases, 0.1 W over 200 subcarriers, noise figure 8 dB.
@pytest.mark.parametrize(
    ("carrier_hz", "spacing_hz", "side", "pitch", "base_m", "user_m", "position_m", "clock_m"),
    [
        (30e9, 1.2e6, 16, 0.5, (5.0, 5.0, 0.0), on_the_diagonal(5), 3.178489, 2.902312),
        (30e9, 1.2e6, 16, 0.5, (5.0, 5.0, 0.0), on_the_diagonal(10), 4.984376, 4.629194),
        (30e9, 1.2e6, 64, 0.5, (5.0, 5.0, 0.0), on_the_diagonal(5), 0.4638688, 0.3969343),
        (30e9, 1.2e6, 64, 0.5, (5.0, 5.0, 0.0), on_the_diagonal(10), 0.8056614, 0.7242195),
        (28e9, 120e3, 15, 0.2, (30.0, 0.0, 30.0), (-25.0, 15.0, 42.0), 151.2375, 98.29031),
    ],
    ids=["B5", "B10", "E5", "E10", "D"],
)
def test_static_bounds_match_the_public_code(
    carrier_hz, spacing_hz, side, pitch, base_m, user_m, position_m, clock_m
):
    wavelength_m = SPEED_OF_LIGHT_MPS / carrier_hz
    config = ROADSIDE.updated(
        radio={"carrier_hz": carrier_hz, "sample_rate_hz": 256 * spacing_hz},
        base_station={"position_m": base_m},
        ris={
            "normal": (0.0, -1.0, 0.0),  # so that the panel's axes are x and z, as theirs are
            "elements": (side, side),
            "spacing_m": (pitch * wavelength_m,) * 2,
            "wavefront": "plane",
        },
    )
    plain = Panel(config)
    # Their model has no wave from the base station, so the profile takes ours off.
    incident = plain.steering(*plain.site.direction(plain.site.base_m)[:2], 0.0)[0]
    turns = np.random.RandomState(100).random_sample((64, side * side))
    phases_deg = 360 * turns - np.angle(incident, deg=True)
    panel = Panel(config, Schedule(config.layout.pilot_starts, phases_deg))

    hops_m = np.linalg.norm([np.subtract(user_m, base_m), base_m, user_m], axis=1)
    direct, inbound, outbound = wavelength_m / (4 * np.pi * hops_m)
    gains = np.sqrt(0.1 / 200) * np.array([direct, inbound * outbound])
    noise_w = 10 ** ((-174 + 8 - 30) / 10) * spacing_hz
    state = np.pad(user_m, (0, 6))
    values = observe(state, panel.site.anchors, -1.0)[0]
    snapshot = Snapshot(0.0, state, ChannelModel(panel).information_root(values, gains, noise_w))
    root = state_root([snapshot], panel.site.anchors, 0.0, -1.0)
    bound = Bound.from_root(root[:, [0, 1, 2, BIAS]])

    assert bound.rms(POSITION) == pytest.approx(position_m, rel=0.01)
    assert bound.rms(3) == pytest.approx(clock_m, rel=0.01)
