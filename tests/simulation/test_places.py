import numpy as np
import pytest
from scipy.signal import butter, freqs

from sdr_jpve import GridSimulator, InputError, Scene, SimulatedSource
from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config.site import Site
from sdr_jpve.simulation.analog_filter import filter_response
from sdr_jpve.simulation.delay_line import add_taps
from sdr_jpve.simulation.materials import permittivity, reflection
from sdr_jpve.simulation.mirrors import MirrorTracer
from sdr_jpve.simulation.place import Room
from tests.sites import ROOM, ROOM_OF_TWO, WALLS

C = 299_792_458.0
STILL = Scene(
    position_m=(3.0, 0.3, 1.0),
    velocity_mps=(0, 0, 0),
    ris_gain_db=20.0,
    snr_db=150.0,
    clock_ppm=0.0,
    clock_bias_s=0.0,
    frames=1,
    room=WALLS,
)
SHORT = ROOM_OF_TWO.updated(waveform={"pilot_symbols": (4, 4), "frame_period_s": 0.002})
STEPPED = SHORT.updated(ris=[{"switching": "frame", "patterns": 16}] * 2)
GROUND = {"point_m": (0, 0, 0), "normal": (0, 0, 1)}


def misfit_db(values, expected):
    """With one complex gain free."""
    fitted = expected * np.vdot(expected, values) / np.vdot(expected, expected)
    return 20 * np.log10(np.linalg.norm(values - fitted) / np.linalg.norm(fitted))


def demodulated(config, samples, frame, start):
    """(K, G) the channel of a frame that was sent at sample `start`."""
    layout, waveform = config.layout, Waveform(config)
    early = layout.cyclic_prefix // 2
    windows = start + layout.body_starts[-layout.num_pilots :, None] - early
    spectra = np.fft.fft(samples[windows + np.arange(layout.fft_size)])[:, layout.pilot_bins]
    spectra *= np.exp(2j * np.pi * layout.pilot_bins * early / layout.fft_size)
    return (spectra / waveform.alphabet[waveform.pilot_rows(frame)]).T


def received_grid(config, scene, frame=0):
    source = SimulatedSource(config, scene.updated(layout="continuous"))
    samples = np.concatenate([block.samples for block in source])
    origin = round(source.clock_origin_s * config.radio.sample_rate_hz)
    return demodulated(config, samples, frame, config.layout.frame_start(frame) - origin)


def ideal_grid(config, scene):
    return GridSimulator(config, scene, coarse_sync=False).clean[0].values


def test_concrete_reflects_as_the_textbook_says():
    concrete = permittivity("concrete", 5.5e9)
    assert concrete == pytest.approx(5.24 - 17.98j * 0.1753 / 5.5, abs=2e-3)
    index, half_space = np.sqrt(5.24), np.full(3, np.inf)
    cosines = np.array([1.0, np.cos(np.arctan(index)), 0.0])  # square on, Brewster's, grazing
    te, tm = reflection(cosines, np.full(3, 5.24 + 0j), half_space)
    assert te[[0, 2]] == pytest.approx([(1 - index) / (1 + index), -1])
    assert tm == pytest.approx([(index - 1) / (index + 1), 0, -1])
    half_wave = reflection(np.ones(1), np.array([5.24 + 0j]), np.array([np.pi / index]))
    assert abs(half_wave).max() < 1e-12


@pytest.mark.parametrize("end_m", [(3.0, 0.3, 1.0), (1.0, 1.0, 2.0), (2.0, 2.0, 2.0)])
def test_a_metal_box_has_each_image_of_its_lattice_once(end_m):
    box = Room(from_m=(0, -1, 0), to_m=(6, 4, 3), walls="metal", floor="metal", ceiling="metal")
    rays = MirrorTracer(box.surfaces, 3, 5.5e9).trace(np.ones(3), np.array(end_m))
    cells = np.floor((rays.start_images_m - box.from_m) / np.subtract(box.to_m, box.from_m))
    assert len({tuple(cell) for cell in cells if abs(cell).sum() <= 3}) == len(cells) == 63
    # A vertical dipole's image is upright in a floor, and upside down in a wall.
    upright = abs(rays.start_images_m[:, :2] - end_m[:2]).any(axis=1)
    signs = (-1) ** abs(cells[:, :2]).sum(axis=1)
    assert rays.gains[upright] == pytest.approx(signs[upright], abs=0.02)


def test_a_rooms_grid_is_the_sum_over_every_element_and_pair_of_rays():
    config, layout = SHORT, SHORT.layout
    scene = STILL.updated(bounces=2, ris_gain_db=30.0)
    tracer = MirrorTracer(scene.every_surface, 2, layout.carrier_hz)
    base_m, here_m = np.array(config.base_station.position_m), np.array(scene.position_m)
    loss_m, norm = layout.wavelength_m / (4 * np.pi), np.linalg.norm

    def delayed(lengths_m):
        return np.exp(-2j * np.pi * np.outer(layout.pilot_frequencies_hz, lengths_m) / C)

    def at_elements(site, end_m):
        rays = tracer.trace(site.panel_m, end_m)
        elements_m = site.panel_m + site.elements_m @ site.axes[:2]
        lengths_m = norm(rays.end_images_m - site.panel_m, axis=1)
        cosines = np.array([max(site.direction(image)[2], 0) for image in rays.end_images_m])
        levels = rays.gains * np.sqrt(cosines / cosines[0]) * loss_m / lengths_m
        each_m = norm(rays.end_images_m[:, None] - elements_m, axis=2)
        fields = levels[:, None] * np.exp(-2j * np.pi * each_m / layout.wavelength_m)
        return delayed(lengths_m) @ fields

    rays = tracer.trace(base_m, here_m)
    lengths_m = norm(rays.start_images_m - here_m, axis=1)
    gains = rays.gains * loss_m / lengths_m * np.exp(-2j * np.pi * lengths_m / layout.wavelength_m)
    expected = (delayed(lengths_m) @ gains)[:, None]
    for site, schedule in zip(
        Site.of_every_panel(config), Schedule.of_every_panel(config), strict=True
    ):
        fields = at_elements(site, base_m) * at_elements(site, here_m)
        expected = expected + 10**1.5 * fields @ schedule.weights[1:17].T
    assert norm(ideal_grid(config, scene) - expected) < 0.01 * norm(expected)
    assert misfit_db(ideal_grid(config, scene.updated(room=None)), expected) > -15


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"filter_hz": 30.72e6, "element_error": 0.15, "phase_scale": 0.9},
        {"blocked_direct": [0], "blocked_ris": [0], "ris": [{"name": "side", "blocked_ris": [0]}]},
        {"ris_state": "stuck", "ris": [{"name": "side", "ris_lag_s": 288 / 30.72e6}]},
        {"room": None, "surfaces": [GROUND, {"point_m": (40, 0, 0), "normal": (-1, 0, 0)}]},
    ],
)
def test_iq_among_echoes_demodulates_to_the_grid(keys):
    scene = STILL.updated(**keys)
    assert misfit_db(received_grid(SHORT, scene), ideal_grid(SHORT, scene)) < -45


def test_echoes_have_their_own_doppler_shifts_and_share_the_mixer():
    moving = STILL.updated(velocity_mps=(20, 10, 0), blocked_direct=[0], converter_offset_hz=3e5)
    layout = SHORT.layout
    source = SimulatedSource(SHORT, moving)
    samples = np.concatenate([block.samples for block in source])
    times_s = source.clock_origin_s + np.arange(len(samples)) / layout.sample_rate_hz
    samples = samples * np.exp(-2j * np.pi * 3e5 * times_s)
    grid = demodulated(SHORT, samples, 0, -round(times_s[0] * layout.sample_rate_hz))
    middle_m = moving.position_at((layout.grid_centre_samples - 4) / layout.sample_rate_hz)
    there = moving.updated(position_m=middle_m.tolist(), converter_offset_hz=0.0)
    assert misfit_db(grid, ideal_grid(SHORT, there)) < -38
    assert misfit_db(grid, ideal_grid(SHORT, there.updated(velocity_mps=(0, 0, 0)))) > -25


def test_taps_match_a_slow_twin():
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((2, 60), np.float32)
    gains = rng.standard_normal((2, 2, 6), np.float32).view(np.complex64)
    starts, bounds, total = np.array([9, 4, 0]), np.array([0, 13, 50]), np.ones(50, np.complex64)
    add_taps(total, signal, starts, bounds, gains)
    for n, value in enumerate(total):
        piece = int(n >= 13)
        share = (n - bounds[piece]) / np.diff(bounds)[piece]
        now = (1 - share) * gains[0, piece] + share * gains[1, piece]
        assert value == pytest.approx(1 + now @ ([1, 1j] @ signal[:, starts + n]), abs=1e-5)


def test_the_filters_are_those_of_scipy():
    frequencies_hz, expected = np.linspace(-15e6, 15e6, 31), 1
    for order, corner in (3, 1.4), (1, 2.5), (3, 1.6), (1, 5.0):
        designed = butter(order, corner * 10e6, analog=True)
        expected = expected * freqs(*designed, frequencies_hz)[1]
    assert filter_response(frequencies_hz, 20e6) == pytest.approx(expected)


def test_elements_err_as_much_as_stated_and_make_part_of_their_phase():
    alone = STILL.updated(room=None, blocked_direct=[0])
    ideal = ideal_grid(ROOM, alone)
    assert misfit_db(ideal_grid(ROOM, alone.updated(element_error=0.1)), ideal) == pytest.approx(
        -20, abs=1
    )
    # One bit at half its swing is (1 + j) / 2, plus (1 - j) / 2 of the ideal weight.
    half = ideal_grid(ROOM, alone.updated(phase_scale=0.5))
    mirror = ideal_grid(ROOM, alone.updated(phase_scale=0.0))
    assert half == pytest.approx((1 + 1j) / 2 * mirror + (1 - 1j) / 2 * ideal)


def test_a_fault_or_a_blockage_touches_only_its_panel():
    scene = STILL.updated(room=None, blocked_direct=[0])
    front = ideal_grid(SHORT, scene.updated(ris=[{"name": "side", "blocked_ris": [0]}]))
    side = ideal_grid(SHORT, scene.updated(blocked_ris=[0]))
    assert front + side == pytest.approx(ideal_grid(SHORT, scene), abs=1e-12)
    weaker = scene.updated(ris=[{"name": "side", "ris_gain_db": 0.0}])
    assert front + side / 10 == pytest.approx(ideal_grid(SHORT, weaker), abs=1e-12)


def test_a_stepped_frame_is_one_column_of_the_sweep():
    scene = STILL.updated(frames=35, lost_frames=[3])
    first, second = GridSimulator(STEPPED, scene, coarse_sync=False).clean
    assert (second.frame, second.time_s, second.values.shape) == (31, 0.047, (160, 16))
    assert np.isnan(first.values).any(axis=0).tolist() == [n == 3 for n in range(16)]
    scene = scene.updated(frames=19)
    grid = received_grid(STEPPED, scene, 18)
    assert misfit_db(grid, np.tile(second.values[:, 2:3], 16)) < -45
    phases_deg = [schedule.phases_deg[7] for schedule in Schedule.of_every_panel(STEPPED)]
    held = SimulatedSource(STEPPED, scene).frame_under(18, phases_deg, margin=100)
    assert misfit_db(demodulated(STEPPED, held, 18, 100), np.tile(second.values[:, 7:8], 16)) < -45


def test_a_terminal_moves_during_a_sweep():
    moving = STILL.updated(velocity_mps=(1, 0, 0), room=None)
    there = moving.updated(position_m=(3.02, 0.3, 1.0), velocity_mps=(0, 0, 0))
    assert ideal_grid(STEPPED, moving)[:, 10] == pytest.approx(ideal_grid(STEPPED, there)[:, 10])


def test_frames_come_late_with_a_phase_and_a_gain_of_their_own():
    config = ROOM.updated(waveform={"pilot_symbols": (4, 4), "frame_period_s": 0.01})
    scene = STILL.updated(room=None, ris_gain_db=-99.0, frames=40)
    blocks = list(SimulatedSource(config, scene.updated(timing_jitter_s=4e-3, gain_jitter_db=1.0)))
    starts = np.array(
        [block.start_index + np.argmax(abs(block.samples) > 0.01) for block in blocks]
    )
    assert 3e-3 < np.ptp(starts / 30.72e6 - 0.01 * np.arange(40)) < 4e-3
    levels_db = [20 * np.log10(np.linalg.norm(block.samples)) for block in blocks]
    assert np.std(levels_db) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"velocity_mps": (9, 0, 0), "frames": 999}, "after 0.33. s the terminal .* outside scene"),
        ({"surfaces": [GROUND | {"normal": (0, 0, -1)}]}, "base station .*surfaces number 1"),
        ({"ris_shift_m": (-1, 0, 0)}, "panel 1 is at"),
        ({"room": WALLS | {"walls": "cheese"}}, "no material is called 'cheese'"),
        ({"room": WALLS | {"floor": "floorboard"}}, "floorboard from 50 to 100 GHz"),
        ({"room": WALLS | {"to_m": (6, -4, 3)}}, "to_m must exceed"),
        ({"ris": [{"name": "back"}]}, "no panel is named 'back'"),
        ({"timing_jitter_s": 0.002}, "timing_jitter_s exceeds"),
    ],
)
def test_an_impossible_scene_is_named(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        SimulatedSource(SHORT, STILL.updated(**keys))


def test_a_panel_may_lie_in_its_wall():
    flush, proud = (STILL.updated(room=WALLS | {"from_m": (x, -3.1, 0)}) for x in (0.0, -1e-5))
    assert misfit_db(ideal_grid(SHORT, flush), ideal_grid(SHORT, proud)) < -50


def test_phases_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match="one array for each panel"):
        SimulatedSource(SHORT, STILL).frame_under(0, np.zeros(256))


@pytest.mark.parametrize(
    ("run", "frame", "phase_deg", "cause"),
    [
        (-1, 0, 0.0, "run must be 0 or more, not -1"),
        (0, -1, 0.0, "frames 0 to 2, not -1"),
        (0, 3, 0.0, "frames 0 to 2, not 3"),
        (0, 0, np.nan, "phases_deg must be finite"),
    ],
)
def test_a_held_frame_that_cannot_exist_is_refused(run, frame, phase_deg, cause):
    phases_deg = [np.full(ris.elements, phase_deg) for ris in SHORT.panels]
    with pytest.raises(InputError, match=cause):
        SimulatedSource(SHORT, STILL.updated(frames=3), run).frame_under(frame, phases_deg)


def test_a_ground_alone_gives_the_two_ray_model():
    scene = STILL.updated(room=None, surfaces=[GROUND | {"material": "metal"}], ris_gain_db=-200.0)
    lengths_m = np.linalg.norm([[1.8, 1.1, 0.3], [1.8, 1.1, 2.3]], axis=1)
    cycles = np.outer(5.5e9 + SHORT.layout.pilot_frequencies_hz, lengths_m) / C
    expected = np.exp(-2j * np.pi * cycles) @ (C / 5.5e9 / (4 * np.pi * lengths_m))
    assert ideal_grid(SHORT, scene)[:, 0] == pytest.approx(expected, rel=2e-3)


def test_eight_panels_each_reach_the_terminal():
    poses = [{"name": str(n), "position_m": (0.0, 0.5 * n - 2, 1.5)} for n in range(8)]
    config = ROOM.updated(
        waveform={"pilot_symbols": (8, 8), "frame_period_s": 0.002},
        ris=[ROOM.ris.model_dump() | pose for pose in poses],
    )
    received = received_grid(config, STILL)
    assert misfit_db(received, ideal_grid(config, STILL)) < -45
    without_one = STILL.updated(ris=[{"name": "7", "blocked_ris": [0]}])
    assert misfit_db(received, ideal_grid(config, without_one)) > -25
