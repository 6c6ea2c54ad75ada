"""Trials of the channel estimators."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.estimation.initializers.tensor.start import TensorStart
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.ray import wrapped
from sdr_jpve.model.records import (
    Measurement,
    PilotGrid,
    Status,
    path_entries,
)
from sdr_jpve.studies.baselines.mi_sc import SuccessiveCancellation, paired_schedule
from sdr_jpve.studies.baselines.mode_wise import ModeWise
from sdr_jpve.studies.bounds import CHANNEL_QUANTITIES, Figures, channel_figures, channel_parameters
from sdr_jpve.studies.experiment import Conditions, Experiment, Outcome, root_mean_square
from sdr_jpve.studies.fisher import ChannelModel

TENSOR_COARSE = "Algorithm 1 coarse"
TENSOR_REFINED = "Algorithm 1 refined"
SEARCH_REFINED = "Matched search refined (default)"
MODE_WISE = "VSCPD+MWO"
MI_SC_COARSE = "MI+SC coarse (reconstructed)"
MI_SC_REFINED = "MI+SC refined (reconstructed)"

CHANNEL_MATRIX = "channel_matrix"  # its error over its norm, so the square is the NMSE
_REAL_UNKNOWNS = len(CHANNEL_QUANTITIES) + 4  # with two complex gains
_AZIMUTH = CHANNEL_QUANTITIES.index("azimuth_rad")


class ChannelTrials:
    """Every method sees the same grids, but for MI+SC, which needs a profile of its own."""

    def __init__(self, conditions: Conditions) -> None:
        config = conditions.config
        self._scan, self._paired = _experiments(conditions)
        self._tensor, self._search = (
            ChannelEstimator(config.updated(estimator={"method": method}))
            for method in ("tensor", "search")
        )
        self._start = TensorStart(config)
        self._mode_wise = ModeWise(config)
        self._mi_sc = SuccessiveCancellation(config)

    @staticmethod
    def bounds(conditions: Conditions) -> dict[str, Figures]:
        """Each method's root bounds."""
        scan, paired = (_bounds(one, conditions) for one in _experiments(conditions))
        ours = TENSOR_COARSE, TENSOR_REFINED, SEARCH_REFINED, MODE_WISE
        return dict.fromkeys(ours, scan) | dict.fromkeys((MI_SC_COARSE, MI_SC_REFINED), paired)

    def run(self, rng: np.random.Generator) -> dict[str, Outcome]:
        """One trial. Errors are means over its snapshots."""
        read = self._tensor.interpret
        grids, channels = self._scan.draw(rng)
        starts = [self._start(grid.values) for grid in grids]
        estimates: dict[str, Sequence[Reals | Measurement]] = {
            TENSOR_COARSE: list(map(read, grids, starts)),
            TENSOR_REFINED: list(map(self._tensor.refine, grids, starts)),
            SEARCH_REFINED: list(map(self._search.measure, grids)),
            MODE_WISE: [read(grid, self._mode_wise.estimate(grid.values, rng)) for grid in grids],
        }
        outcomes = {
            method: _score(self._scan, grids, channels, found)
            for method, found in estimates.items()
        }
        grids, channels = self._paired.draw(rng)
        for method, refined in (MI_SC_COARSE, False), (MI_SC_REFINED, True):
            found = [read(grid, self._mi_sc(grid.values, refined)) for grid in grids]
            outcomes[method] = _score(self._paired, grids, channels, found)
        return outcomes


def _experiments(conditions: Conditions) -> tuple[Experiment, Experiment]:
    return Experiment(conditions), Experiment(conditions, paired_schedule(conditions.config))


def _bounds(experiment: Experiment, conditions: Conditions) -> Figures:
    layout = conditions.config.layout
    # An efficient fit takes in the noise along each real unknown: half a pilot's variance apiece.
    errors = _REAL_UNKNOWNS / 2 * experiment.noise_variances
    nmse = np.mean(errors / experiment.powers) / (layout.num_subcarriers * layout.num_pilots)
    figures = (channel_figures(window, experiment.site) for window in experiment.windows())
    return root_mean_square(figures) | {CHANNEL_MATRIX: math.sqrt(nmse)}


def _score(
    experiment: Experiment,
    grids: list[PilotGrid],
    channels: list[Complexes],
    estimates: Sequence[Reals | Measurement],
) -> Outcome:
    squares = []
    for grid, channel, truth, found in zip(
        grids, channels, experiment.truths, estimates, strict=True
    ):
        values = found.values if isinstance(found, Measurement) else found
        nmse = rebuilt_nmse(experiment.model, grid, channel, values)
        squares.append([*channel_squares(values, truth), nmse])
    means = np.mean(squares, axis=0).tolist()
    refused = any(isinstance(m, Measurement) and m.status is not Status.OK for m in estimates)
    return Outcome(dict(zip((*CHANNEL_QUANTITIES, CHANNEL_MATRIX), means, strict=True)), refused)


def channel_squares(values: Reals, true_values: Reals) -> Reals:
    """(6,) the squared errors of a measurement vector's `CHANNEL_QUANTITIES`."""
    errors = channel_parameters(values) - channel_parameters(true_values)
    errors[_AZIMUTH] = wrapped(errors[_AZIMUTH])
    return np.asarray(errors**2)


def rebuilt_nmse(model: ChannelModel, grid: PilotGrid, channel: Complexes, values: Reals) -> float:
    """Of the channel that is rebuilt from a measurement vector and least-squares gains."""
    ranges, rates = path_entries(len(values)).T[:2]
    relative, seen = np.nan_to_num(values), ~np.isnan(values[ranges])
    if not (seen.any() and np.isfinite(grid.values).all()):
        return math.nan
    relative[ranges] -= grid.range_offset_m
    relative[rates] -= grid.rate_offset_mps
    across, along = (factor[seen] for factor in model.factors(relative))
    gram = (across.conj() @ across.T) * (along.conj() @ along.T)
    matches = np.sum(across.conj() @ grid.values * along.conj(), axis=1)
    error = ((along.T * np.linalg.lstsq(gram, matches, rcond=None)[0]) @ across).T - channel
    return float((np.linalg.norm(error) / np.linalg.norm(channel)) ** 2)
