"""The noiseless signal at the terminal's antenna, mixed down and sampled by its own clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Integers, Reals
from sdr_jpve.simulation.clock import TerminalClock
from sdr_jpve.simulation.delay_line import add_taps, delay_taps
from sdr_jpve.simulation.interpolation import (
    KNOT_SPACING,
    interpolate,
    interpolation_filters,
    split_wave,
)
from sdr_jpve.simulation.link import DIRECT, PANEL, Link
from sdr_jpve.simulation.multipath import TrueEchoes
from sdr_jpve.simulation.radiation import radiated
from sdr_jpve.simulation.sender import Sender
from sdr_jpve.simulation.true_panel import TruePanel

_ECHO_TURN_RAD = 0.05  # the most that an echo turns, against the direct path, in a straight piece
_SHADOW_PIECES = 16  # the fewest steps in which a shadow on a panel changes over a frame


@dataclass(frozen=True, eq=False)
class _Course:
    """One frame on its P paths, at the N knots of a block.

    `positions` (P, N) count the frame's own samples, and `cycles` (P, N) the carrier's phase.
    """

    number: int
    gain: complex
    times_s: Reals
    positions: Reals
    cycles: Reals
    amplitudes: Reals


class Antenna:
    """Each sample is what was sent one path length earlier, times the carrier's phase over it:

        sum over paths of  a(t) s(t - L(t) / c) exp(-2j pi (L(t) / wavelength + carrier B(t)))

    at the true time t when the terminal's clock, B(t) ahead, takes that sample. Doppler shift,
    sampling offset, range walk and leakage between subcarriers all follow from that.
    """

    def __init__(self, config: Config, link: Link, sender: Sender) -> None:
        self._link, self._sender = link, sender
        self._layout, self._scene = link.layout, link.scene
        self._occupancy = len(link.layout.preamble_bins) / link.layout.fft_size
        self._filters = interpolation_filters(self._occupancy)
        self._base_wave = self._waves(config, link.scene.station_id)
        self._other_waves = [
            self._waves(config, other.station_id) for other in link.scene.other_stations
        ]

    def render(self, clock: TerminalClock, first: int, count: int) -> Complexes:
        """(count,) complex64 samples from when `clock` shows `first` sample periods."""
        layout = self._layout
        knots = first + KNOT_SPACING * np.arange(math.ceil(count / KNOT_SPACING) + 1)
        times_s = clock.true_time_s(knots / layout.sample_rate_hz)
        mixer_cycles = self._scene.converter_offset_hz * times_s
        mixer_cycles -= layout.carrier_hz * clock.bias_at(times_s)
        total = np.zeros(knots[-1] - first, np.complex64)
        self._add_base_station(total, times_s, mixer_cycles)
        self._add_other_stations(total, times_s, mixer_cycles)
        return total[:count]

    def _add_base_station(self, total: Complexes, times_s: Reals, mixer_cycles: Reals) -> None:
        link, layout, scene = self._link, self._layout, self._scene
        lengths_m, amplitudes = (np.ascontiguousarray(part.T) for part in link.paths(times_s))
        sent = times_s * layout.sample_rate_hz - lengths_m / layout.sample_length_m
        cycles = mixer_cycles - lengths_m / layout.wavelength_m
        for frame in self._frames_near(sent):
            if frame >= scene.frames or frame in scene.lost_frames:
                continue
            sending = self._sender.send(frame)
            positions = sent - sending.start
            if positions.max() < -self._filters.shape[1]:
                continue  # not sent yet, so not worth tracing
            course = _Course(sending.number, sending.gain, times_s, positions, cycles, amplitudes)
            middle_s = (sending.start + layout.grid_centre_samples) / layout.sample_rate_hz
            for path, clearance in enumerate(link.clearances(frame, middle_s)):
                if clearance:
                    self._add_path(total, course, path, clearance)
            by_sight = link.echoes(middle_s)
            if any(len(echoes.gains) for echoes in by_sight):
                self._add_echoes(total, course, by_sight)

    def _add_path(self, total: Complexes, course: _Course, path: int, clearance: complex) -> None:
        if not (knots := self._knots_in_frame(course.positions[path])):
            return
        link, wave = self._link, self._base_wave(course.number)
        positions, cycles, amplitudes = (
            part[path, knots] for part in (course.positions, course.cycles, course.amplitudes)
        )
        if PANEL <= path < link.num_sights:
            panel = link.panels[path - PANEL]
            bounds, rows = _rows_in_force(panel, course, path, knots)
            if self._scene.has_people:
                bounds, rows = _cut(bounds, rows, np.linspace(0, bounds[-1], _SHADOW_PIECES + 1))
            middles_s = _times_at(course, knots, (bounds[:-1] + bounds[1:]) / 2)
            weights, shadows = panel.weights[rows], link.shadows(path, middles_s)
            weights = weights if shadows is None else weights * shadows
            sums = panel.sums(weights, self._scene.position_at(middles_s), single=True)
            delays = panel.delays.offsets_m / self._layout.sample_length_m
            signal = np.zeros(bounds[-1], np.complex64)
            for delay, own in zip(delays, sums.astype(np.complex64), strict=True):
                delayed = interpolate(wave, self._filters, positions - delay, cycles, amplitudes)
                signal += delayed * np.repeat(own, np.diff(bounds))
        else:
            if (shadows := link.shadows(path, course.times_s[knots])) is not None:
                cycles = cycles + np.unwrap(np.angle(shadows[:, 0])) / (2 * np.pi)
                amplitudes = amplitudes * abs(shadows[:, 0])
            signal = interpolate(wave, self._filters, positions, cycles, amplitudes)
        signal *= np.complex64(clearance * course.gain)
        total[KNOT_SPACING * knots.start :][: len(signal)] += signal

    def _add_echoes(self, total: Complexes, course: _Course, by_sight: list[TrueEchoes]) -> None:
        """Each echo is the direct path's signal, later by a delay that holds for this block."""
        link = self._link
        point_m = self._scene.position_at(course.times_s.mean())
        direct_m = math.dist(point_m, link.anchors_m[DIRECT])
        sample_m = self._layout.sample_length_m
        lengths_m = (np.add.outer(own.offsets_m, own.lengths_m(point_m)) for own in by_sight)
        delays = [(own_m.ravel() - direct_m) / sample_m for own_m in lengths_m]
        latest = np.concatenate(delays).max()
        if not (knots := self._knots_in_frame(course.positions[DIRECT], latest)):
            return
        lines = [delay_taps(own, self._occupancy) for own in delays]
        margin = math.ceil(max(abs(taps).max(initial=0) for taps, _ in lines) / KNOT_SPACING)
        positions, cycles = (
            np.pad(part[DIRECT, knots], margin, "reflect", reflect_type="odd")
            for part in (course.positions, course.cycles)
        )
        wave = self._base_wave(course.number)
        direct = interpolate(wave, self._filters, positions, cycles, np.ones(len(cycles)))
        parts = np.array([direct.real, direct.imag])
        # A tap delays the mixer's phase along with the signal, and must give it back.
        cycles_per_sample = np.diff(cycles).mean() / KNOT_SPACING
        for path, (echoes, (taps, weights)) in enumerate(zip(by_sight, lines, strict=True)):
            if len(taps):
                bounds, gains = self._echo_gains(course, knots, path, echoes)
                by_tap = gains @ weights.astype(np.complex64)
                by_tap *= course.gain * np.exp(2j * np.pi * cycles_per_sample * taps)
                starts = margin * KNOT_SPACING - taps
                add_taps(total[KNOT_SPACING * knots.start :], parts, starts, bounds, by_tap)

    def _echo_gains(
        self, course: _Course, knots: slice, path: int, echoes: TrueEchoes
    ) -> tuple[Integers, Complexes]:
        """The (I + 1,) bounds of straight pieces, and (2, I, N P) each echo's gain at the ends."""
        link, layout, scene = self._link, self._layout, self._scene
        count = KNOT_SPACING * (len(course.times_s[knots]) - 1)
        speed_mps = np.linalg.norm(scene.velocity_at(course.times_s[knots.start]))
        # An echo's rate differs from the direct path's by up to twice the speed, and by people's.
        rate_mps = 2 * speed_mps + abs(echoes.growth_mps).max()
        turn_rad = 2 * np.pi * rate_mps / layout.wavelength_m * count / layout.sample_rate_hz
        pieces = min(math.ceil(turn_rad / _ECHO_TURN_RAD) + 1, count // KNOT_SPACING)
        bounds = np.linspace(0, count, pieces + 1).astype(np.int64)
        level = course.amplitudes[path, knots].mean()
        fed = link.carrier(echoes.feeds_m)[echoes.feeds]
        gains = (level * echoes.gains * fed).astype(np.complex64)[None]
        if echoes.couplings:
            panel = link.panels[path - PANEL]
            switches, rows = _rows_in_force(panel, course, path, knots)
            sums = gains * echoes.couplings.sums(panel.weights[rows]).swapaxes(0, 1)
            bounds, held = _cut(switches, np.arange(len(rows)), bounds)
            gains = sums[held]
        times_s = _times_at(course, knots, bounds)
        points_m, since_s = scene.position_at(times_s), (times_s - echoes.time_s)[:, None]
        direct_m = np.linalg.norm(points_m - link.anchors_m[DIRECT], axis=1, keepdims=True)
        hops_m = echoes.hops_m(points_m) + since_s * echoes.hop_growth_mps
        phasors = link.carrier(hops_m - direct_m).astype(np.complex64).take(echoes.hops, axis=1)
        if echoes.feed_growth_mps.any():
            grown = link.carrier(since_s * echoes.feed_growth_mps).astype(np.complex64)
            phasors *= grown.take(echoes.feeds, axis=1)
        at_ends = gains * np.array([phasors[:-1], phasors[1:]])[:, :, None]
        return bounds, at_ends.reshape(2, len(bounds) - 1, -1)

    def _add_other_stations(self, total: Complexes, times_s: Reals, mixer_cycles: Reals) -> None:
        layout, scene = self._layout, self._scene
        for other, wave in zip(scene.other_stations, self._other_waves, strict=True):
            points_m, other_m = scene.position_at(times_s), np.array(other.position_m)
            lengths_m = np.linalg.norm(points_m - other_m, axis=1)
            amplitudes = 10 ** (other.power_db / 20) * self._link.free_space(lengths_m)
            amplitudes *= radiated(scene.terminal_antenna, points_m, other_m)
            sent_s = times_s - lengths_m / SPEED_OF_LIGHT_MPS - other.start_s
            gained_s = other.clock_ppm * 1e-6 * sent_s
            sent = (sent_s + gained_s) * layout.sample_rate_hz
            cycles = mixer_cycles + layout.carrier_hz * gained_s - lengths_m / layout.wavelength_m
            for frame in self._frames_near(sent):
                positions = sent - layout.frame_start(frame)
                if knots := self._knots_in_frame(positions):
                    parts = positions[knots], cycles[knots], amplitudes[knots]
                    signal = interpolate(wave(frame), self._filters, *parts)
                    total[KNOT_SPACING * knots.start :][: len(signal)] += signal

    def _frames_near(self, sent: Reals) -> range:
        """The frames in whose periods these transmitter samples may lie."""
        taps, period = self._filters.shape[1], self._layout.period_samples
        first, last = int((sent.min() - taps) // period), int((sent.max() + taps) // period)
        return range(max(first, 0), last + 1)

    def _knots_in_frame(self, positions: Reals, later: float = 0.0) -> slice | None:
        """The knots that enclose a frame, its ringing and `later` samples more, if any is here."""
        reach = self._filters.shape[1] / 2
        end = self._layout.frame_samples + reach + max(later, 0.0)
        low, high = np.searchsorted(positions, [-reach, end])
        return slice(max(low - 1, 0), high + 1) if high > 0 and low < len(positions) else None

    def _waves(self, config: Config, station_id: int | None) -> Callable[[int], Reals]:
        """A station's frames by number, ready to interpolate."""
        if station_id is not None:
            config = config.updated(waveform={"station_id": station_id})
        waveform, filters = Waveform(config), self._filters
        return lru_cache(2)(lambda number: split_wave(waveform.frame(number), filters))


def _rows_in_force(
    panel: TruePanel, course: _Course, path: int, knots: slice
) -> tuple[Integers, Integers]:
    """The (I + 1,) output samples, from the first knot, between which the panel keeps (I,) rows."""
    positions = course.positions[path, knots]
    edges, rows = panel.switches(course.number, course.times_s[knots.start])
    samples = KNOT_SPACING * np.arange(len(positions))
    firsts = np.ceil(np.interp(np.append(edges, np.inf), positions, samples)).astype(np.int64)
    firsts[0] = 0
    (held,) = np.nonzero(np.diff(firsts))
    return np.append(firsts[held], samples[-1]), rows[held]


def _cut(bounds: Integers, rows: Integers, cuts: Reals | Integers) -> tuple[Integers, Integers]:
    """Pieces between `bounds` (I + 1,) that hold `rows` (I,), cut at further samples too."""
    finer = np.union1d(bounds, cuts.astype(np.int64))
    return finer, rows[np.searchsorted(bounds, finer[:-1], side="right") - 1]


def _times_at(course: _Course, knots: slice, samples: Reals | Integers) -> Reals:
    """The true time of output samples that count from the first knot."""
    times_s = course.times_s[knots]
    return np.asarray(np.interp(samples, KNOT_SPACING * np.arange(len(times_s)), times_s))
