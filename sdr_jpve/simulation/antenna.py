"""The noiseless signal at the terminal's antenna, mixed down and sampled by its own clock."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Complexes, Reals
from sdr_jpve.simulation.interpolation import (
    KNOT_SPACING,
    interpolate,
    interpolation_filters,
    split_wave,
)
from sdr_jpve.simulation.link import PANEL, Link
from sdr_jpve.simulation.timeline import Clock, transmission


class Antenna:
    """Each sample is what was sent one path length earlier, times the carrier's phase over it:

        sum over paths of  a(t) s(t - L(t) / c) exp(-2j pi (L(t) / wavelength + carrier B(t)))

    at the true time t when the terminal's clock, B(t) ahead, takes that sample. Doppler shift,
    sampling offset, range walk and leakage between subcarriers all follow from that.
    """

    def __init__(self, config: Config, link: Link) -> None:
        self._link, self._layout, self._scene = link, link.layout, link.scene
        self._filters = interpolation_filters(len(link.layout.preamble_bins) / link.layout.fft_size)
        self._base_wave = self._waves(config, link.scene.station_id)
        self._other_waves = [
            self._waves(config, other.station_id) for other in link.scene.other_stations
        ]

    def render(self, clock: Clock, first: int, count: int) -> Complexes:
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
            start, number = transmission(layout, scene, frame)
            for path in link.open_paths(frame):
                positions = sent[path] - start
                if knots := self._knots_in_frame(positions):
                    course = positions[knots], cycles[path, knots], amplitudes[path, knots]
                    signal = interpolate(self._base_wave(number), self._filters, *course)
                    if path == PANEL:
                        signal *= self._panel_sums(positions[knots], times_s[knots])
                    total[KNOT_SPACING * knots.start :][: len(signal)] += signal

    def _add_other_stations(self, total: Complexes, times_s: Reals, mixer_cycles: Reals) -> None:
        layout, scene = self._layout, self._scene
        for other, wave in zip(scene.other_stations, self._other_waves, strict=True):
            lengths_m = np.linalg.norm(scene.position_at(times_s) - other.position_m, axis=1)
            amplitudes = 10 ** (other.power_db / 20) * self._link.free_space(lengths_m)
            sent_s = times_s - lengths_m / SPEED_OF_LIGHT_MPS - other.start_s
            gained_s = other.clock_ppm * 1e-6 * sent_s
            sent = (sent_s + gained_s) * layout.sample_rate_hz
            cycles = mixer_cycles + layout.carrier_hz * gained_s - lengths_m / layout.wavelength_m
            for frame in self._frames_near(sent):
                positions = sent - layout.frame_start(frame)
                if knots := self._knots_in_frame(positions):
                    course = positions[knots], cycles[knots], amplitudes[knots]
                    signal = interpolate(wave(frame), self._filters, *course)
                    total[KNOT_SPACING * knots.start :][: len(signal)] += signal

    def _frames_near(self, sent: Reals) -> range:
        """The frames in whose periods these transmitter samples may lie."""
        taps, period = self._filters.shape[1], self._layout.period_samples
        first, last = int((sent.min() - taps) // period), int((sent.max() + taps) // period)
        return range(max(first, 0), last + 1)

    def _knots_in_frame(self, positions: Reals) -> slice | None:
        """The knots that enclose a frame and the ringing around it, if any of it is here."""
        reach = self._filters.shape[1] / 2
        low, high = np.searchsorted(positions, [-reach, self._layout.frame_samples + reach])
        return slice(max(low - 1, 0), high + 1) if high > 0 and low < len(positions) else None

    def _panel_sums(self, positions: Reals, times_s: Reals) -> Complexes:
        """The sum over the elements at each output sample, from the knots of the panel's path."""
        link, period = self._link, self._layout.period_samples
        switches = link.schedule.switch_samples
        # The schedule repeats, so a panel that is far out of step shows a neighbouring round of it.
        late = link.panel_lateness_samples(times_s[0]) % period
        rounds = period * np.arange(-2, 2)[:, None]
        # A switch falls half a sample before the first sample that has the new state.
        edges = np.append(switches + rounds + (late - 0.5), np.inf)
        knots = KNOT_SPACING * np.arange(len(positions))
        firsts = np.ceil(np.interp(edges, positions, knots)).astype(int)
        counts = np.diff(firsts)
        (held,) = np.nonzero(counts)
        middles_s = np.interp(firsts[held] + counts[held] / 2, knots, times_s)
        sums = link.panel_sums(held % len(switches), middles_s)
        return np.repeat(sums.astype(np.complex64), counts[held])

    def _waves(self, config: Config, station_id: int | None) -> Callable[[int], Reals]:
        """A station's frames by number, ready to interpolate."""
        if station_id is not None:
            config = config.updated(waveform={"station_id": station_id})
        waveform, filters = Waveform(config), self._filters
        return lru_cache(2)(lambda number: split_wave(waveform.frame(number), filters))
