"""The lag that explains one frame, searched jointly with the panel's ray. Lags are in samples.

A window that holds a switch sees the mean of two rows of the schedule:

    row_after + (row_before - row_after) share_before
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdr_jpve.commissioning.changes import Changes
from sdr_jpve.commissioning.lag_lattice import LagLattice, switches
from sdr_jpve.commissioning.signature import Signature
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.estimation.solver.noise import first_noise
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import Model, Pilots, Rays
from sdr_jpve.model.air.waveform import Waveform
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Integers, Reals
from sdr_jpve.model.physics.panel import Panel, panel_arrays
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, DOPPLER, tones
from sdr_jpve.model.records import PilotGrid

_ITERATIONS = 3
_SPANS = (0.6, 0.1, 0.0)  # of a window: how far each round may move a candidate's lag
_MOST_FINALISTS = 32  # candidates that are fitted again once their lags have been placed
# Two energies, in units of the noise: enough to show that the path is present, and enough to rule a
# lag out.
_PRESENT, _DECISIVE = 30.0, 10.0
_MODEL_ERROR = 1e-4  # of the path's power
# How far a turned panel is expected to move the direction cosines of a surveyed point.
_SURVEY_STD = 0.05


class Sighting(NamedTuple):
    """One frame's best lag, and the range of lags that fit it as well."""

    best: float
    low: float
    high: float


class LagScan:
    """Scans received grids for one panel of a set-up."""

    def __init__(self, config: Config, index: int) -> None:
        self._layout = layout = config.layout
        self._panels, self._index = Panel.every(config), index
        self._panel = panel = self._panels[index]
        ris = config.panels[index]
        self._waveform = Waveform(config)
        self._estimator = ChannelEstimator(config)
        self._lattice = LagLattice(config, ris, panel)
        self._solver = Solver(config, [panel])
        self._states = panel.states.astype(np.complex64)
        self._configured_samples = ris.calibrated_lag_s * layout.sample_rate_hz
        self.resolution_samples = layout.fft_size / (layout.num_subcarriers * layout.pilot_stride)

    def sight(self, grid: PilotGrid, point_m: Reals | None = None) -> Sighting | None:
        """The lag in a grid from `point_m`, if that is known. None if the panel is not seen."""
        self._estimator.reset()
        changes = Changes(grid, self._estimator.measure(grid), self._panels, self._index)
        signature = Signature(changes, self._waveform)
        if not signature.gains.any():
            return None
        lags, shapes = self._search(signature)
        costs, leftovers = (c[:, 0] for c in self._costs(signature, lags[:, None], shapes))

        layout = self._layout
        energy = float(np.vdot(signature.gains, signature.gains).real)
        noise = max(leftovers.min(), _MODEL_ERROR * energy) / layout.num_pilots
        # With scanning beams a lag of whole symbols looks much like another direction.
        moved = abs(lags - self._configured_samples) > layout.pilot_samples / 2
        costs = costs / noise + _DECISIVE * moved
        if point_m is not None:
            misses = shapes[:, COSINE_X:CURVATURE] - self._panel.site.direction(point_m)[:2]
            costs += ((misses / _SURVEY_STD) ** 2).sum(1) / 2
        best = int(costs.argmin())
        if energy - leftovers[best] < _PRESENT * noise:
            return None

        trials, costs = self._profile(signature, lags[best], shapes[best])
        lag = trials[costs.argmin()]
        # However strong the signal, the pilots' band does not place a switch more finely than this.
        unresolved = costs[abs(trials - lag) <= self.resolution_samples].max()
        fitting = trials[costs <= max(costs.min() + _DECISIVE * noise, unresolved)]
        return Sighting(lag, fitting.min(), fitting.max())

    def _search(self, signature: Signature) -> tuple[Reals, Reals]:
        """The lattice's lags (C,) and rays (C, 5), refined by alternating between the two."""
        layout, period = self._layout, self._layout.pilot_samples
        lags, shapes = self._lattice.candidates(signature, self._starts(signature)[0])
        shapes = self._fit(signature, lags, shapes)
        for span in layout.fft_size * np.array(_SPANS):
            trials = lags[:, None] + np.unique(np.linspace(-span, span, 13))
            costs = self._costs(signature, trials, shapes)[0]
            lags = trials[np.arange(len(lags)), costs.argmin(1)]
            best = costs.min(1).argmin()
            # Leakage between subcarriers shows where in a symbol the switch falls, so every
            # candidate also tries the place that the best one found.
            trials, profile = self._profile(signature, lags[best], shapes[best])
            place = trials[profile.argmin()]
            moved = place + period * np.round((lags - place) / period)
            better = self._costs(signature, moved[:, None], shapes)[0][:, 0] <= costs.min(1)
            lags = np.where(better, moved, lags)
            costs = self._costs(signature, lags[:, None], shapes)[0][:, 0]
            kept = np.argsort(costs)[:_MOST_FINALISTS]
            lags = lags[kept]
            shapes = self._fit(signature, lags, shapes[kept])
        return lags, shapes

    def _fit(self, signature: Signature, lags: Reals, shapes: Reals) -> Reals:
        """(C, 5) each candidate's ray, as the solver fits it alone under its own lag (C,)."""
        changes, fitted = signature.changes, shapes.copy()
        # Treat it as an ideal grid. The direct path has been removed, and only that shows how the
        # delay drifts within a received frame.
        pilots = Pilots(replace(changes.grid, reception=None), changes.values, changes.usable)
        bare = Model.bare(Rays.none(1), first_noise(pilots))
        for lag, shape in zip(lags, fitted, strict=True):
            before, after, fractions = self._switches(signature, lag)
            shares = signature.share_before(fractions).astype(np.float32)[:, None]
            weights = self._states[after] + (self._states[before] - self._states[after]) * shares
            # Project out of the code what was projected out of the grid, at this ray's Doppler
            # shift.
            tone = tones(-shape[[DOPPLER]], len(weights))[0]
            known = (changes.known * tone[:, None]).astype(np.complex64)
            arrays = panel_arrays([self._panel], [weights - known @ (known.conj().T @ weights)])
            start = bare.with_rays(bare.rays.adding(shape, 0))
            fit = self._solver.fit(pilots, start, _ITERATIONS, free_response=False, arrays=arrays)
            shape[:] = fit.rays.shapes[0]
        return fitted

    def _profile(self, signature: Signature, lag: float, shape: Reals) -> tuple[Reals, Reals]:
        """Lags within a symbol of one, more finely spaced near it, and the cost of each."""
        spans = 4 * self.resolution_samples, self._layout.fft_size / 4, self._layout.pilot_samples
        trials = lag + np.outer(spans, np.linspace(-1, 1, 129)).ravel()
        return trials, self._costs(signature, trials[None], shape[None])[0][0]

    def _costs(self, signature: Signature, lags: Reals, shapes: Reals) -> tuple[Reals, Reals]:
        """Return two residual energies (C, L), for L trial lags of each of C candidates.

        The first also uses the leakage between subcarriers, and the second only the windows' gains.
        """
        before, after, fractions = self._switches(signature, lags)
        phasors = np.array([self._panel.steering(*shape[COSINE_X:])[0] for shape in shapes])
        responses = (phasors @ self._panel.states.T)[:, None]
        turns = tones(shapes[:, DOPPLER].copy(), self._layout.num_pilots)[:, None]
        first, last = (np.take_along_axis(responses, rows, 2) * turns for rows in (before, after))
        steps = first - last
        model = signature.changes.without_known(last + steps * signature.share_before(fractions))
        gain = (model.conj() @ signature.gains / ((abs(model) ** 2).sum(-1) + 1e-30))[..., None]
        leftovers = (abs(signature.gains - gain * model) ** 2).sum(-1)
        return leftovers - signature.step_evidence(gain * steps, fractions), leftovers

    def _starts(self, signature: Signature) -> Reals:
        """(G,) where in the schedule each window would open without any lag."""
        return self._panel.window_starts(signature.delay_samples) - 0.5 + self._configured_samples

    def _switches(self, signature: Signature, lags: Reals) -> tuple[Integers, Integers, Reals]:
        return switches(self._panel, self._starts(signature) - lags[..., None])
