"""The four records that flow through the receiver: IqBlock, PilotGrid, Measurement and Fix."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.numerics.arrays import Complexes, Integers, Mask, Reals

# Entries of a measurement vector.
DIRECT_RANGE = 0  # m: |p - base| + B
PANEL_RANGE = 1  # m: |p - panel| + B
DIRECT_RATE = 2  # m/s: closing speed - D + C, the Doppler shift times the wavelength
PANEL_RATE = 3
DIRECTION_X = 4  # direction cosines of the terminal, along the panel's axes
DIRECTION_Y = 5
CURVATURE = 6  # 1/m: 1 / |p - panel|, seen in the wavefront
WALK = 7  # m/s: growth of the direct pseudorange within a frame
MEASUREMENT_SIZE = 8  # with one panel
# Each further panel adds its own five entries after those, in this order.
_OF_A_PANEL = (PANEL_RANGE, PANEL_RATE, DIRECTION_X, DIRECTION_Y, CURVATURE)

# Entries of a state vector.
POSITION = slice(0, 3)  # m: p
VELOCITY = slice(3, 6)  # m/s: v
BIAS = 6  # m: B, how far the terminal's clock is ahead, times c
DRIFT = 7  # m/s: D, the growth of B
CONVERTER = 8  # m/s: C, the frequency error of a converter's own oscillator, times the wavelength
STATE_SIZE = 9


class PanelEntries(NamedTuple):
    """Where one panel's five values lie in a measurement vector."""

    range: int
    rate: int
    direction_x: int
    direction_y: int
    curvature: int


def panel_entries(panel: int) -> PanelEntries:
    """For the first panel, `PANEL_RANGE` and its kin; further panels follow `WALK`."""
    first = measurement_size(panel)
    return PanelEntries(*(range(first, first + len(_OF_A_PANEL)) if panel else _OF_A_PANEL))


def measurement_size(panels: int) -> int:
    """N, the length of a measurement vector."""
    return MEASUREMENT_SIZE + len(_OF_A_PANEL) * (panels - 1)


def path_entries(size: int) -> Integers:
    """(1 + P, 5) where each of `Measurement.paths` lies in a vector of this size, or -1."""
    panels = 1 + (size - MEASUREMENT_SIZE) // len(_OF_A_PANEL)
    return np.array([(DIRECT_RANGE, DIRECT_RATE, -1, -1, -1), *map(panel_entries, range(panels))])


@dataclass(frozen=True, slots=True, eq=False)
class IqBlock:
    """Consecutive complex64 samples, at any scale.

    `start_index` counts the radio's samples, lost ones included, so a jump is a gap of known
    length. `after_gap` marks a loss of unknown length just before the block. `host_time_s` is a
    rough time of the first sample on any steady clock, from radios that have no better one.
    """

    samples: Complexes
    start_index: int
    after_gap: bool = False
    host_time_s: float | None = None

    @property
    def end_index(self) -> int:
        """The index after the last sample."""
        return self.start_index + len(self.samples)


@dataclass(frozen=True, slots=True)
class Timebase:
    """Which clock readings may be compared.

    Pseudoranges share a clock bias within one `epoch`; lost samples start a new one. Times share
    an origin within one `run` of the transmitter. `offset_s` is the part of the bias that is kept
    out of the epoch's pseudoranges, so that they stay small enough to be precise.
    """

    run: int = 0
    epoch: int = 0
    offset_s: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class Reception:
    """How sync cut a grid out of a stream."""

    start_index: int  # the frame's first sample in the stream
    frequency_offset_hz: float
    walk_mps: float  # growth of pseudorange that the FFT windows followed
    usable: Mask  # (G,) False where a symbol was clipped


@dataclass(frozen=True, slots=True, eq=False)
class PilotGrid:
    """One frame's channel on K subcarriers by G symbols, with the pilots divided out.

    A path of pseudo-length d and rate r adds, with any complex gain,

        values[k, g] = gain exp(-2j pi f_k (d - range_offset_m) / c)
                            exp(+2j pi t_g (r - rate_offset_mps) / wavelength) s_g

    where s_g is 1 for the direct path and the panel's response for its own, whose d includes the
    hop from the base station. `time_s` is the grid's middle on the transmitter's clock. Without
    a `reception` this is the paper's ideal grid, in which delay stands still for a frame. It may
    have NaN for symbols that were not measured, and for up to a quarter of the subcarriers.

    With stepped panels, a grid without a `reception` is one sweep: K subcarriers by G patterns,
    with NaN for a pattern that is missing. It is `coherent` unless each pattern came in a frame of
    its own, and so has a small error of phase and delay.

    `host_time_s` is the Unix time at which the signal of `time_s` reached this computer from a
    radio or a socket. A `Receiver` passes it on to the measurement and the fix.
    """

    values: Complexes
    time_s: float = 0.0
    frame: int = 0
    range_offset_m: float = 0.0
    rate_offset_mps: float = 0.0
    timebase: Timebase = Timebase()
    reception: Reception | None = None
    coherent: bool = True
    host_time_s: float | None = None


class Status(StrEnum):
    """`ok`, or why a measurement or a fix is not."""

    OK = "ok"
    POSITION_ONLY = "position_only"
    NO_SIGNAL = "no_signal"
    NO_DIRECT_PATH = "no_direct_path"
    NO_PANEL_PATH = "no_panel_path"
    CLIPPED = "clipped"
    POOR_FIT = "poor_fit"
    AMBIGUOUS = "ambiguous"
    STARTING = "starting"
    UNOBSERVABLE = "unobservable"
    INCONSISTENT = "inconsistent"
    COASTING = "coasting"
    LOST = "lost"
    MOVED = "moved"


@dataclass(frozen=True, slots=True)
class Echo:
    """A specular reflection that was fitted, relative to the direct path.

    Without a direct path, it is relative to the first panel's path that is seen. A reflection that
    came by way of a panel has that `panel`'s number, and its apparent `direction` cosines.
    """

    excess_m: float
    level_db: float
    panel: int | None = None
    direction: tuple[float, float] | None = None


@dataclass(frozen=True, slots=True)
class Sight:
    """One line of sight: the direct one, or a panel's. Only `status` is given if it is not seen.

    `gain` is the ray's complex gain at the carrier and at the measurement's time, on the grid's
    scale. A panel's gain multiplies the sum over its elements. `echoes_db` is the power of the
    ray's specular reflections relative to its own, and `diffuse_db` is that of its dense multipath,
    which decays by a factor of e over `decay_m` of path. Each is None if there is no such
    multipath.
    """

    status: Status
    gain: complex | None = None
    phase_std_rad: float | None = None  # of a panel's phase less the direct path's
    snr_db: float | None = None
    echoes_db: float | None = None
    diffuse_db: float | None = None
    decay_m: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """One frame's channel parameters at `time_s`.

    `values` is (8,), indexed by `DIRECT_RANGE` to `WALK`, and `covariance` is (8, 8). What was not
    measured is NaN in `values` and zero in `covariance`. An SNR is the path's mean power over the
    noise in one grid cell. `misfit` is near 1 when the model explains the grid.

    Each further panel adds five entries, at its `panel_entries`. `sights` has the lines of sight:
    the direct one, and then each panel's. `lasting` is the part of `covariance` that is due to
    multipath. That error is correlated between frames, since it changes only as the terminal moves.
    It is None in free space. `feeds` (P, 4) is what the estimator assumed of the path from the base
    station to each panel, as in `Site.feed`. With it, the measurement can be located under another
    survey or calibration.
    """

    status: Status
    frame: int
    time_s: float
    values: Reals
    covariance: Reals
    timebase: Timebase = Timebase()
    direct_snr_db: float | None = None
    panel_snr_db: float | None = None
    misfit: float | None = None
    echoes: tuple[Echo, ...] = ()
    sights: tuple[Sight, ...] = ()
    lasting: Reals | None = None
    feeds: Reals | None = None
    host_time_s: float | None = None  # as in `PilotGrid`

    @property
    def paths(self) -> Reals:
        """(1 + P, 5) `values` by path: the direct one, then each panel's.

        The columns are the pseudorange in m, the rate in m/s, the direction cosines along the
        panel's x and y axes, and the curvature in 1/m. The direct path has only the first two.
        """
        return self._by_path(self.values)

    @property
    def path_stds(self) -> Reals:
        """(1 + P, 5) the standard deviations of `paths`."""
        return self._by_path(np.where(self.measured, self.covariance.diagonal(), np.nan) ** 0.5)

    def _by_path(self, vector: Reals) -> Reals:
        entries = path_entries(len(vector))
        return np.where(entries < 0, np.nan, vector[entries])

    @property
    def pseudoranges_m(self) -> Reals:
        """(2,) distance plus clock bias: to the base station, and to the panel."""
        return self.values[DIRECT_RANGE : PANEL_RANGE + 1]

    @property
    def rates_mps(self) -> Reals:
        """(2,) Doppler shift times the wavelength, of the direct path and of the panel's."""
        return self.values[DIRECT_RATE : PANEL_RATE + 1]

    @property
    def direction(self) -> Reals:
        """(2,) the terminal's direction cosines along the panel's x and y axes."""
        return self.values[DIRECTION_X : DIRECTION_Y + 1]

    @property
    def measured(self) -> Mask:
        """(N,) which entries of `values` hold a number."""
        return ~np.isnan(self.values)


@dataclass(frozen=True, slots=True, eq=False)
class Fix:
    """The terminal's state at `time_s` on the transmitter's clock, or why there is none.

    `covariance` is (8, 8), over position in m, velocity in m/s, and the clock's bias and drift
    times c, in m and m/s. With status `position_only`, velocity and drift are None and their rows
    are zero. `chi_square` and `degrees_of_freedom` give the residual test, and `reason` says in
    words why a fix is not `ok` or what was left out of it. `left_out` names the panels that it
    does not rest on.
    """

    status: Status
    frame: int
    time_s: float
    position_m: Reals | None = None
    velocity_mps: Reals | None = None
    clock_bias_s: float | None = None
    clock_drift_ppm: float | None = None
    covariance: Reals | None = None
    chi_square: float | None = None
    degrees_of_freedom: int | None = None
    reason: str = ""
    left_out: tuple[str, ...] = ()
    host_time_s: float | None = None  # as in `PilotGrid`

    @property
    def good(self) -> bool:
        """Whether the fix passed every test."""
        return self.status in (Status.OK, Status.POSITION_ONLY)

    @property
    def position_std_m(self) -> Reals | None:
        """(3,) standard deviation along each axis."""
        return self._std(self.position_m, POSITION)

    @property
    def velocity_std_mps(self) -> Reals | None:
        """(3,) standard deviation along each axis."""
        return self._std(self.velocity_mps, VELOCITY)

    def _std(self, value: Reals | None, entries: slice) -> Reals | None:
        if value is None or self.covariance is None:
            return None
        return np.sqrt(self.covariance.diagonal()[entries])
