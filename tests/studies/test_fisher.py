"""Fisher information, against numerical derivatives and against another group's code."""

import numpy as np
import pytest

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS
from sdr_jpve.model.physics.motion import transition
from sdr_jpve.model.physics.observation import observe, stack_anchors
from sdr_jpve.model.physics.panel import Panel
from sdr_jpve.model.records import BIAS, DIRECT_RANGE, DIRECT_RATE, POSITION, WALK, panel_entries
from sdr_jpve.studies.fisher import (
    Bound,
    ChannelModel,
    Snapshot,
    differential_root,
    state_root,
)
from tests.sites import ROADSIDE, ROOM, ROOM_OF_TWO

STATE = np.array([2.2, 1.5, 1.0, 0.4, -0.8, 0.1, 3.0, 0.5, 0.0])
GAINS = np.array([0.7 + 0.2j, 0.01 - 0.02j])


def slow_grid(panels, unknowns):
    """The grid from each element's own distance; the unknowns are the values, then the gains."""
    layout, size = panels[0].layout, 2 + 5 * len(panels)
    values, gains = np.insert(unknowns[:size], WALK, 0.0), unknowns[size:].view(complex)
    times_s = np.zeros(len(panels[0].weights())) if panels[0].stepped else layout.pilot_times_s
    f, t = np.meshgrid(layout.pilot_frequencies_hz, times_s, indexing="ij")

    def path(length_m, rate_mps):
        cycles = t * rate_mps / layout.wavelength_m - f * length_m / SPEED_OF_LIGHT_MPS
        return np.exp(2j * np.pi * cycles)

    grid = gains[0] * path(values[DIRECT_RANGE], values[DIRECT_RATE])
    for index, panel in enumerate(panels):
        range_m, rate_mps, x, y, curvature = values[list(panel_entries(index))]
        terminal_m = np.array([x, y, np.sqrt(1 - x * x - y * y)]) / curvature
        elements_m = np.pad(panel.site.elements_m, ((0, 0), (0, 1)))
        excess_m = np.linalg.norm(terminal_m - elements_m, axis=1) - 1 / curvature
        code = panel.weights() @ np.exp(-2j * np.pi * excess_m / layout.wavelength_m)
        grid += gains[1 + index] * path(range_m + panel.site.feed_m, rate_mps) * code
    return grid


def window(panel, count):
    model, snapshots = ChannelModel(panel), []
    for time_s in 0.2 * np.arange(count):
        state = transition(time_s) @ STATE
        values = observe(state, panel.site.anchors, -1.0)[0]
        snapshots.append(Snapshot(time_s, state, model.information_root(values, GAINS, 0.01)))
    return snapshots


STEPPED = ROOM_OF_TWO.updated(ris=[{"switching": "frame", "patterns": 32}] * 2)


@pytest.mark.parametrize(
    ("config", "coherent"), [(ROOM, True), (ROOM_OF_TWO, True), (STEPPED, True), (STEPPED, False)]
)
def test_channel_information_matches_numerical_derivatives(config, coherent):
    panels = Panel.every(config.updated(waveform={"pilot_subcarriers": 40, "pilot_stride": 3}))
    values = observe(STATE, stack_anchors([panel.site for panel in panels]), -1.0)[0]
    gains = np.append(GAINS, 0.02j)[: 1 + len(panels)]
    unknowns, size = np.append(np.delete(values, WALK), gains.view(float)), len(values) - 1
    slopes = [
        (slow_grid(panels, unknowns + step) - slow_grid(panels, unknowns - step)) / 2e-5
        for step in 1e-5 * np.eye(len(unknowns))
    ]
    if not coherent:
        grid, ramp = slow_grid(panels, unknowns), np.arange(40)[:, None]
        slopes += [1j * grid * tilt * column for tilt in (1, ramp) for column in np.eye(32)]
    slopes = np.reshape(slopes, (len(slopes), -1)).view(float).T * np.sqrt(2 / 0.01)
    wanted, others = slopes[:, :size], slopes[:, size:]
    left = wanted - others @ np.linalg.lstsq(others, wanted, rcond=1e-8)[0]

    root = ChannelModel(*panels, coherent=coherent).information_root(values, gains, 0.01)
    norms = np.linalg.norm(left, axis=0) + 1e-6
    scale = np.outer(norms, norms)
    np.testing.assert_allclose(root.T @ root / scale, left.T @ left / scale, atol=1e-5)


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
