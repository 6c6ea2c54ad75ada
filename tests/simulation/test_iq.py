from itertools import islice, pairwise

import numpy as np
import pytest

from sdr_jpve.model.air.schedule import Schedule
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config.site import Site
from sdr_jpve.simulation.interpolation import (
    KNOT_SPACING,
    interpolate,
    interpolation_filters,
    split_wave,
)
from sdr_jpve.simulation.iq import MAX_BLOCK_SAMPLES, SimulatedSource
from sdr_jpve.simulation.link import Link
from sdr_jpve.simulation.randomness import Oscillator
from sdr_jpve.simulation.scene import DEFAULT_SCENE
from sdr_jpve.simulation.segments import segments
from sdr_jpve.simulation.sender import Sender
from tests.sites import ROADSIDE, ROOM

C = 299_792_458.0
RATE_HZ = 30.72e6
SMALL = {"fft_size": 64, "cyclic_prefix": 16, "pilot_subcarriers": 48, "pilot_symbols": (3, 3)}
BUSY = ROADSIDE.updated(waveform={"frame_period_s": 1e-3})
QUIET = DEFAULT_SCENE.updated(snr_db=150.0)


def stream(scene, config=BUSY, **keys):
    source = SimulatedSource(config, scene.updated(**keys))
    return np.concatenate([block.samples for block in source])


def decibels(signal, reference):
    return 10 * np.log10(np.mean(abs(signal) ** 2) / np.mean(abs(reference) ** 2))


def find(samples, frame, config=BUSY):
    """Where a frame's number and pilots match best, without a frequency offset."""
    wave = Waveform(config).frame(frame)
    wave[: 25 * config.layout.symbol_samples] = 0
    match = abs(np.fft.ifft(np.fft.fft(samples) * np.fft.fft(wave, len(samples)).conj()))
    return int(match.argmax())


def slow_twin(config, scene, frame, readings_s):
    """One sample at a time, from the sum of sincs and every element's own two distances."""
    layout, site, schedule = config.layout, Site.from_config(config), Schedule.from_config(config)
    wave, weights = Waveform(config).frame(frame).astype(complex), schedule.weights
    numbers = np.arange(len(wave))
    alternating = wave * (-1.0) ** numbers  # sin(pi (x - n)) is (-1)^n sin(pi x)
    elements = site.panel_m + site.elements_m @ site.axes[:2]
    norm, wavelength = np.linalg.norm, layout.wavelength_m
    samples = []
    for reading in readings_s:
        time = (reading - scene.clock_bias_s) / (1 + scene.clock_ppm * 1e-6)
        here = scene.position_at(time)

        def sent(length, time=time):
            return (time - length / C) * layout.sample_rate_hz - layout.frame_start(frame)

        def carrier(length):
            return np.exp(-2j * np.pi * length / wavelength)

        direct, inbound = norm(here - site.base_m), norm(site.panel_m - site.base_m)
        outbound, loss = norm(here - site.panel_m), wavelength / (4 * np.pi)
        row = schedule.rows_at(sent(inbound + outbound) + 0.5 - scene.settle_s * RATE_HZ)
        each = norm(elements - site.base_m, axis=1) + norm(elements - here, axis=1)
        panel = 10 ** (scene.ris_gain_db / 20) * loss**2 / inbound / outbound
        paths = {
            direct: loss / direct * carrier(direct),
            inbound + outbound: panel * weights[row] @ carrier(each),
        }
        for *point, level in scene.scatterers:
            length = norm(site.base_m - point) + norm(here - point)
            paths[length] = 10 ** (level / 20) * loss / direct * carrier(length)
        total = sum(
            gain
            * np.sin(np.pi * sent(length))
            / np.pi
            * (1 / (sent(length) - numbers) @ alternating)
            for length, gain in paths.items()
        )
        cycles = scene.converter_offset_hz * time - layout.carrier_hz * (reading - time)
        samples.append(total * np.exp(2j * np.pi * cycles))
    return np.array(samples)


@pytest.mark.parametrize(
    ("site", "keys"),
    [
        (ROADSIDE, {"clock_ppm": -24.0, "scatterers": [(10, 90, -12, -6)]}),
        (ROADSIDE, {"acceleration_mps2": (9, 0, 0), "converter_offset_hz": 41e3}),
        (ROOM, {"position_m": (1, 0.5, 1), "velocity_mps": (1, 2, 0), "ris_gain_db": 20.0}),
        (ROADSIDE, {"settle_s": 1e-6, "clock_bias_s": -0.3}),
    ],
)
def test_samples_match_a_slow_twin_in_the_pilot_band(site, keys):
    config = site.updated(waveform={"pilot_symbols": (3, 3), "frame_period_s": 0.0100001})
    scene = QUIET.updated(**keys)
    source = SimulatedSource(config, scene)
    block = list(source)[2]
    start = np.argmax(abs(block.samples) > 1e-4) + config.layout.pilot_starts[3]
    indices = start + np.arange(1024)
    readings_s = source.clock_origin_s + (block.start_index + indices) / RATE_HZ
    in_band = abs(np.fft.fftfreq(1024)) <= config.layout.num_subcarriers / 512
    ours, twin = (
        np.fft.fft(np.blackman(1024) * samples)[in_band]
        for samples in (block.samples[indices], slow_twin(config, scene, 2, readings_s))
    )
    # Only the radio's gain is free, and it is real.
    twin *= np.linalg.norm(ours) / np.linalg.norm(twin)
    assert decibels(ours - twin, twin) < -70


@pytest.mark.parametrize("occupancy", [0.3, 200 / 256, 0.98])
def test_interpolation_is_exact_up_to_the_band_edge(occupancy):
    filters = interpolation_filters(occupancy)
    wave = split_wave(np.exp(1j * np.pi * occupancy * np.arange(3000)), filters)
    n = np.arange(16 * KNOT_SPACING + 1)
    course = 700.3 + 1.001 * n, 1e6 + 0.021 * n, 1 + 1e-3 * n
    result = interpolate(wave, filters, *(part[::KNOT_SPACING].copy() for part in course))
    exact = course[2] * np.exp(1j * np.pi * (2 * course[1] + occupancy * course[0]))
    assert abs(result / exact[:-1] - 1).max() < 10 ** (-80 / 20)


def test_a_fast_clock_lowers_the_frequency_and_closing_in_raises_it():
    toward_base = np.array([55, -12, 15]) / np.sqrt(3394)
    keys = {"clock_ppm": 1.0, "velocity_mps": tuple(30 * toward_base), "blocked_ris": [0]}
    samples = stream(QUIET, frames=1, **keys)
    preamble = samples[np.argmax(abs(samples) > 1e-3) + 300 :][:6000]
    turn = np.angle(np.sum((preamble[288:] * preamble[:-288].conj()) ** 2)) / 2
    assert turn / (2 * np.pi) * RATE_HZ / 288 == pytest.approx(-28e3 + 30 * 28e9 / C, abs=10)


def test_the_snr_counts_the_pilots_and_their_band():
    scene = DEFAULT_SCENE.updated(snr_db=10.0, velocity_mps=(0, 0, 0), clock_ppm=0.0, frames=1)
    noisy, noise = stream(scene), stream(scene, blocked_ris=[0], blocked_direct=[0])
    start = np.argmax(abs(noisy - noise) > 1e-3)
    pilots = slice(start + BUSY.layout.pilot_starts[0], start + BUSY.layout.frame_samples)
    snr_db = decibels((noisy - noise)[pilots], noise) - 10 * np.log10(200 / 256)
    assert snr_db == pytest.approx(10, abs=0.15)
    assert noisy[pilots].std() == pytest.approx(0.03, rel=0.02)


@pytest.mark.parametrize("layout", ["segments", "continuous", "unmarked"])
@pytest.mark.parametrize("period_s", [29088 / RATE_HZ, 0.004])
def test_layouts(layout, period_s):
    config = ROADSIDE.updated(waveform={"frame_period_s": period_s})
    source = SimulatedSource(config, DEFAULT_SCENE.updated(layout=layout))
    blocks = list(source)
    gaps = [later.start_index - block.end_index for block, later in pairwise(blocks)]
    assert blocks[0].start_index == 0
    assert min(gaps) > 0 if (layout, period_s) == ("segments", 0.004) else not any(gaps)
    assert sum(len(block.samples) for block in blocks) == source.total_samples
    assert {block.samples.dtype for block in blocks} == {np.dtype(np.complex64)}


def test_back_to_back_frames_are_whole():
    config = ROADSIDE.updated(waveform=SMALL | {"frame_period_s": 46 * 80 / RATE_HZ})
    # Whole samples of flight and no motion leave the samples as they were sent.
    keys = {"position_m": (30, 30, -5 * C / RATE_HZ), "velocity_mps": (0, 0, 0), "clock_ppm": 0.0}
    scene = QUIET.updated(clock_bias_s=0.0, blocked_ris=[0, 1, 2], layout="continuous", **keys)
    sent = np.concatenate([block.samples for block in Waveform(config).blocks(3)])
    first = 5 - round(SimulatedSource(config, scene).clock_origin_s * RATE_HZ)
    heard = stream(scene, config)[first:][: len(sent)]
    assert decibels(heard - sent * np.vdot(sent, heard) / np.vdot(sent, sent), heard) < -90


def test_an_endless_scene_streams_in_bounded_blocks():
    source = SimulatedSource(ROADSIDE, DEFAULT_SCENE.updated(frames=1 << 32, layout="continuous"))
    assert source.total_samples is None
    assert [len(block.samples) for block in islice(source, 3)] == [MAX_BLOCK_SAMPLES] * 3


def test_every_pass_is_the_same_and_every_run_differs():
    source, other = (SimulatedSource(BUSY, DEFAULT_SCENE, run) for run in (0, 1))
    first, again, different = (next(iter(s)).samples[:999] for s in (source, source, other))
    assert np.array_equal(first, again)
    assert not np.any(first == different)


STEADY = QUIET.updated(
    velocity_mps=(0, 0, 0), clock_ppm=0.0, layout="continuous", blocked_ris=[0, 1, 2]
)


def test_lost_frames_and_slips():
    samples = stream(STEADY, lost_frames=[1], slips=[(2, 37)])
    first, last = (find(samples, frame) for frame in (0, 2))
    assert last - first == 2 * 30720 - 37
    assert abs(samples[first + 30000 : last - 100]).max() < 1e-6
    assert len(list(SimulatedSource(ROADSIDE, QUIET.updated(lost_frames=[1])))) == 2


def test_a_slip_can_take_whole_frames():
    samples = stream(STEADY, slips=[(2, 30720)])
    assert len(samples) < 2 * 30720 + 12000
    assert find(samples, 2) - find(samples, 0) == 30720


def test_a_restarted_transmitter_numbers_its_frames_from_zero():
    samples = stream(STEADY, restarts=[2], lost_frames=[0])
    assert find(samples, 0) - find(samples, 1) == 30720


def test_other_transmitters():
    other = BUSY.updated(waveform={"station_id": 7})
    assert np.array_equal(stream(STEADY, station_id=7), stream(STEADY, other))
    station = {"position_m": (30, 30, 0), "station_id": 7, "start_s": 1e-4, "power_db": -6.0}
    ours = stream(STEADY)
    theirs = stream(STEADY, other_stations=[station]) - ours
    assert find(theirs, 1, other) - find(ours, 1) == 3072
    assert decibels(theirs[10000:90000], ours[10000:90000]) == pytest.approx(-6, abs=0.1)


def test_mirroring_conjugates():
    mirrored = BUSY.updated(radio={"mirrored": True})
    assert np.array_equal(stream(DEFAULT_SCENE, mirrored), stream(DEFAULT_SCENE).conj())


def test_dc_and_the_interferer_have_their_levels():
    clean = stream(QUIET)
    assert abs(stream(QUIET, dc_db=-20.0) - clean) == pytest.approx(0.003, rel=1e-3)
    tone = stream(QUIET, interferer_db=20.0, interferer_hz=-3e6) - clean
    assert abs(tone) == pytest.approx(0.3, rel=1e-3)
    assert np.angle(tone[1:] / tone[:-1]) == pytest.approx(-2 * np.pi * 3e6 / RATE_HZ, abs=1e-4)


def test_iq_imbalance_gives_the_textbook_image():
    clean, skewed = stream(QUIET), stream(QUIET, iq_gain_db=0.3, iq_phase_deg=2.0)
    wanted, image = np.linalg.lstsq(np.column_stack([clean, clean.conj()]), skewed, rcond=None)[0]
    gain, cosine = 10 ** (0.3 / 20), np.cos(np.radians(2))
    ratio = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert abs(image / wanted) ** 2 == pytest.approx(ratio, rel=1e-3)


def test_the_converter_rounds_and_clips():
    codes = stream(DEFAULT_SCENE, adc_bits=4, level_dbfs=0.0).view(np.float32) * 8
    assert set(np.unique(codes)) == set(range(-8, 8))


def test_phase_noise_has_its_linewidth():
    clean, noisy = stream(STEADY), stream(STEADY, linewidth_hz=1e3)
    phases = np.unwrap(np.angle(noisy * clean.conj())[8000:28000])
    assert np.var(np.diff(phases[::4])) == pytest.approx(2 * np.pi * 1e3 * 4 / RATE_HZ, rel=0.08)


def test_an_oscillator_runs_on_through_a_gap():
    oscillator = Oscillator(0.01, 1e-4, np.random.default_rng(0))
    samples = np.array([oscillator.samples(125 * block, 1)[0] for block in range(3000)])
    steps = np.angle(samples[1:] / samples[:-1])
    assert steps.mean() == pytest.approx(np.pi / 2, abs=0.02)
    assert steps.var() == pytest.approx(2 * np.pi * 1e-4 * 125, rel=0.1)


def test_the_clock_wanders_as_an_integrated_random_walk():
    link = Link(ROADSIDE, DEFAULT_SCENE.updated(clock_wander=1e-8, frames=3000))
    clocks = [
        segment.clock
        for segment in segments(link, Sender(link.layout, link.scene), np.random.default_rng(0))
    ]
    surprises = [(b.bias_s - a.bias_at(b.time_s), b.drift - a.drift) for a, b in pairwise(clocks)]
    expected = np.array([[0.2**3 / 3, 0.2**2 / 2], [0.2**2 / 2, 0.2]])
    assert np.cov(np.array(surprises).T / 1e-8) == pytest.approx(expected, rel=0.1)
