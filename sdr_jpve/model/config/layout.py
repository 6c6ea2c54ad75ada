"""Where everything lies in a frame, and the sizes that follow.

    | preamble: 25 symbols | frame number: 12 symbols | G pilot symbols | idle |

Every symbol is a cyclic prefix and `fft_size` samples. A pilot's prefix is longer by the time
that the panel needs to settle.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Integers, Reals

PREAMBLE_SYMBOLS = 25
HEADER_SYMBOLS = 12
MAX_FRAME_SAMPLES = 1 << 24


@dataclass(frozen=True)
class FrameLayout:
    """Sizes of one frame. K is `num_subcarriers` and G is `num_pilots`."""

    carrier_hz: float
    sample_rate_hz: float
    fft_size: int
    cyclic_prefix: int
    settle_samples: int
    num_subcarriers: int
    pilot_stride: int
    num_pilots: int
    frame_period_s: float
    longest_excess_m: float  # of the panel's path over the direct one, wherever the terminal is

    @cached_property
    def symbol_samples(self) -> int:
        """Length of a preamble or header symbol."""
        return self.fft_size + self.cyclic_prefix

    @cached_property
    def pilot_samples(self) -> int:
        """Length of a pilot symbol."""
        return self.symbol_samples + self.settle_samples

    @cached_property
    def pilot_starts(self) -> Integers:
        """(G,) first sample of each pilot's prefix, where the panel switches."""
        first = (PREAMBLE_SYMBOLS + HEADER_SYMBOLS) * self.symbol_samples
        return first + self.pilot_samples * np.arange(self.num_pilots)

    @cached_property
    def body_starts(self) -> Integers:
        """First sample after the prefix, for every symbol of the frame."""
        leading = self.symbol_samples * np.arange(PREAMBLE_SYMBOLS + HEADER_SYMBOLS)
        starts = np.concatenate([leading, self.pilot_starts + self.settle_samples])
        return np.asarray(starts + self.cyclic_prefix)

    @cached_property
    def frame_samples(self) -> int:
        """Length of a frame without its idle time."""
        return int(self.pilot_starts[-1]) + self.pilot_samples

    @cached_property
    def period_samples(self) -> float:
        """Samples from one frame to the next; not always a whole number."""
        return self.frame_period_s * self.sample_rate_hz

    def frame_start(self, frame: int) -> int:
        """The transmitter's sample at which `frame` begins."""
        return round(frame * self.period_samples)

    @cached_property
    def path_spread_samples(self) -> float:
        """How far apart the two paths can arrive, as far as the prefix allows for it."""
        return min(self.longest_excess_m / self.sample_length_m, self.cyclic_prefix / 2)

    @cached_property
    def backoff_samples(self) -> int:
        """How far FFT windows open into the prefix of the path that sync follows.

        That may be the panel's, so there is room for the direct path before it. The larger part
        of the prefix is left for multipath.
        """
        return max(3 * self.cyclic_prefix // 8, round(self.path_spread_samples))

    @cached_property
    def grid_centre_samples(self) -> float:
        """The middle of the pilots' FFT windows, from the frame's start."""
        bodies = self.body_starts[-self.num_pilots :]
        return float(bodies.mean()) - self.backoff_samples + (self.fft_size - 1) / 2

    @cached_property
    def pilot_bins(self) -> Integers:
        """(K,) signed FFT bin of each pilot subcarrier, ascending; entry K // 2 is the carrier."""
        return (np.arange(self.num_subcarriers) - self.num_subcarriers // 2) * self.pilot_stride

    @cached_property
    def preamble_bins(self) -> Integers:
        """Every bin of the pilots' band. A comb would make timing ambiguous."""
        return np.arange(self.pilot_bins[0], self.pilot_bins[-1] + 1)

    @cached_property
    def band_hz(self) -> float:
        """The width of the signal."""
        return len(self.preamble_bins) * self.sample_rate_hz / self.fft_size

    @cached_property
    def pilot_spacing_hz(self) -> float:
        """From one pilot subcarrier to the next."""
        return self.pilot_stride * self.sample_rate_hz / self.fft_size

    @cached_property
    def pilot_period_s(self) -> float:
        """From one pilot symbol to the next."""
        return self.pilot_samples / self.sample_rate_hz

    @cached_property
    def pilot_frequencies_hz(self) -> Reals:
        """(K,) offset of each pilot subcarrier from the carrier."""
        return self.pilot_bins * (self.sample_rate_hz / self.fft_size)

    @cached_property
    def pilot_times_s(self) -> Reals:
        """(G,) time of each pilot symbol from the middle of the grid."""
        return (np.arange(self.num_pilots) - (self.num_pilots - 1) / 2) * self.pilot_period_s

    @cached_property
    def wavelength_m(self) -> float:
        """At the carrier."""
        return SPEED_OF_LIGHT_MPS / self.carrier_hz

    @cached_property
    def sample_length_m(self) -> float:
        """How far a wave travels in one sample."""
        return SPEED_OF_LIGHT_MPS / self.sample_rate_hz

    @cached_property
    def range_wrap_m(self) -> float:
        """Path lengths that differ by this give the same grid."""
        return SPEED_OF_LIGHT_MPS / self.pilot_spacing_hz

    @cached_property
    def metres_per_rad(self) -> float:
        """Of the phase from one pilot subcarrier to the next, which falls as the path grows."""
        return -self.range_wrap_m / math.tau

    @cached_property
    def rate_wrap_mps(self) -> float:
        """Rates that differ by this give the same grid."""
        return self.wavelength_m / self.pilot_period_s
