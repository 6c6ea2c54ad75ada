"""The terminal at rest on a measured point, as one snapshot for the batch solver."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sdr_jpve.commissioning.listening import (
    Listener,
    default_duration_s,
    grids_that_fit,
    measurable,
)
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.localization.assumptions import Assumptions
from sdr_jpve.localization.batch import Segment
from sdr_jpve.localization.measurement_model import KNOWN_POSITION
from sdr_jpve.localization.observations import Observations, in_the_site
from sdr_jpve.model.config import Config
from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import SPEED_OF_LIGHT_MPS, Mask, Reals
from sdr_jpve.model.records import BIAS, POSITION, STATE_SIZE, Measurement, PilotGrid, Status
from sdr_jpve.radio.protocol import GridSource, Source

_MOST_FRAMES, _MOST_SWEEPS = 64, 4
# Frames with multipath are slower to measure, and their error does not average out.
_MOST_AMONG_ECHOES = 8


@dataclass(frozen=True, eq=False)
class Mark:
    """What was measured at a point. `name` is how messages refer to it.

    An analyser's sweeps have a `steady_clock`: their only bias is the delay of its cables.
    """

    name: str
    point_m: Reals
    measurements: list[Measurement]
    steady_clock: bool = False

    @property
    def usable(self) -> list[Measurement]:
        """The measurements that have a panel's path, and the commonest set of measured entries."""
        seen = [
            m
            for m in self.measurements
            if m.status in (Status.OK, Status.NO_DIRECT_PATH) and m.measured.any()
        ]
        kinds = Counter(m.measured.tobytes() for m in seen)
        return [m for m in seen if m.measured.tobytes() == kinds.most_common(1)[0][0]]

    @property
    def state(self) -> Reals:
        """The state vector (9,) of a terminal at rest on the point, with a perfect clock."""
        return np.pad(self.point_m, (0, STATE_SIZE - 3))

    def mean(self, assumptions: Assumptions) -> Measurement:
        """Average the usable frames. Noise averages out, but at rest multipath does not."""
        frames = [in_the_site(m, assumptions) for m in self.usable]
        first, ranges = frames[0], assumptions.range_entries
        values = np.array([m.values for m in frames])
        if assumptions.clock_bias_m is None:
            values[:, ranges] -= np.nanmean(values[:, ranges], axis=1, keepdims=True)
        else:
            late_s = np.array([[m.timebase.offset_s - first.timebase.offset_s] for m in frames])
            values[:, ranges] += SPEED_OF_LIGHT_MPS * late_s
        covariance = np.mean([m.covariance for m in frames], axis=0)
        lasting = sum(m.lasting for m in frames if m.lasting is not None) / len(frames)
        noise = covariance - lasting
        if len(frames) > 1:  # they may scatter by more than they report
            scatter = np.nan_to_num(values).var(axis=0, ddof=1)
            noise += np.diag((scatter - noise.diagonal()).clip(0))
        return replace(
            first,
            values=values.mean(axis=0),
            covariance=noise / len(frames) + lasting,
            lasting=lasting if isinstance(lasting, np.ndarray) else None,
            sights=(),
        )

    def segment(self, assumptions: Assumptions, error_m: float, entries: Mask) -> Segment:
        """Return the mark as one snapshot for the batch solver.

        It has the chosen `entries` (N,) of the mean measurement, and the point as a known position
        with a standard deviation of `error_m` in each coordinate.
        """
        mean = self.mean(assumptions)
        mean = replace(mean, values=np.where(entries, mean.values, np.nan))
        seen, state = Observations.of([mean], assumptions), self.state
        set_positions(seen, state[None, POSITION], error_m)
        state[BIAS] = _bias_m(mean, state, assumptions)
        return Segment.single(seen, state)


@dataclass(frozen=True, eq=False)
class Station:
    """The frames or sweeps received at a point."""

    name: str
    point_m: Reals
    grids: list[PilotGrid]

    @classmethod
    def listen(
        cls, name: str, point_m: Reals, config: Config, source: Source | GridSource
    ) -> "Station":
        """Take the first grids of a source, and close it. Raises `NothingHeard` if it has none."""
        most = grids_that_fit(config, _MOST_SWEEPS if config.stepped else _MOST_FRAMES)
        ends = isinstance(source, GridSource) or source.total_samples
        duration_s = None if ends else default_duration_s(config)
        with Listener([config], source, duration_s) as listener:
            grids = list(islice(measurable(config, listener), most))
        if not grids:
            raise NothingHeard(name, "whole sweep" if listener.frames else "frame")
        return cls(name, point_m, grids)

    def measure(self, config: Config) -> Mark:
        """What the estimator makes of the grids under a configuration."""
        estimator = ChannelEstimator(config)
        first = estimator.measure(self.grids[0])
        every = 1 if first.lasting is None else math.ceil(len(self.grids) / _MOST_AMONG_ECHOES)
        rest = map(estimator.measure, self.grids[every::every])
        steady = config.stepped and all(grid.coherent for grid in self.grids)
        return Mark(self.name, self.point_m, [first, *rest], steady)


class NothingHeard(InputError):
    """A source was read, and held nothing to measure."""

    def __init__(self, name: str, missing: str) -> None:
        self.reason = f"no {missing} was found; `sdr-jpve doctor` may tell why"
        super().__init__(f"{name}: {self.reason}")


def set_positions(seen: Observations, positions_m: Reals, error_m: float) -> None:
    """Make the terminal's positions (F, 3) known, to `error_m` an axis. NaN leaves one unknown."""
    rows = seen.correlated.shape[1] + KNOWN_POSITION + np.arange(3)
    seen.values[:, rows], seen.noise[:, rows, rows] = positions_m, error_m**2


def rough_clock_bias_s(config: Config, marks: Sequence[Mark]) -> float:
    """The median over the marks of the measured pseudorange less the geometric range.

    Delay wraps, so this returns the value nearest to the stated bias. If none is stated, it returns
    the smallest value that cables could have.
    """
    assumptions = replace(Assumptions.from_config(config), clock_bias_m=None)
    wrap_m, stated_s = assumptions.range_wrap_m, config.localizer.clock_bias_s
    firsts = [in_the_site(mark.usable[0], assumptions) for mark in marks]
    biases_m = [
        _bias_m(first, mark.state, assumptions) + SPEED_OF_LIGHT_MPS * first.timebase.offset_s
        for first, mark in zip(firsts, marks, strict=True)
    ]
    bias_m = float(np.median(np.unwrap(biases_m, period=wrap_m)))
    near_m = 7 / 16 * wrap_m if stated_s is None else SPEED_OF_LIGHT_MPS * stated_s
    return (near_m + math.remainder(bias_m - near_m, wrap_m)) / SPEED_OF_LIGHT_MPS


def _bias_m(measurement: Measurement, state: Reals, assumptions: Assumptions) -> float:
    """The clock bias that the first measured pseudorange implies."""
    beyond_m = (measurement.values - assumptions.observe(state)[0])[assumptions.range_entries]
    return float(next(iter(beyond_m[~np.isnan(beyond_m)]), 0.0))
