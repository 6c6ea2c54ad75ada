"""The solver's entry point: it chooses the unknowns and step limits for each kind of grid."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_jpve.estimation.solver.columns import Rules
from sdr_jpve.estimation.solver.gauss_newton import refine
from sdr_jpve.estimation.solver.resolution import MAX_TURN_RAD
from sdr_jpve.estimation.solver.response import frequency_response, legendre_rows, score
from sdr_jpve.estimation.solver.state import SLOTS, Fit, Model, Pilots, Radios
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Integers, Reals
from sdr_jpve.model.numerics.products import row_energies
from sdr_jpve.model.physics.panel import Panel, panel_arrays
from sdr_jpve.model.physics.ray import (
    COSINE_X,
    CURVATURE,
    DELAY,
    DOPPLER,
    SHAPE_SIZE,
    UNCODED,
    PanelArrays,
)
from sdr_jpve.model.physics.squint import Squint

MAX_ITERATIONS = 30
_WITH_DMC_ITERATIONS = 6  # the weakest echoes never quite settle
_SQUINT_TOLERANCE = 1e-3
_RUNAWAY = 10.0  # a fit has diverged if it leaves this many times the grid's own energy
_NO_GAIN = 1e-9  # not zero, since levels are taken relative to a ray's


class Solver:
    """Fits the model of `state.py` to grids."""

    def __init__(self, config: Config, panels: Sequence[Panel]) -> None:
        layout, band, frame = config.layout, config.waveform.pilot_subcarriers, config.num_patterns
        self.panels, self.squint = panels, Squint(panels, _SQUINT_TOLERANCE)
        self.use_arrays(panel_arrays(panels))
        reach = np.zeros((1 + len(panels), SHAPE_SIZE))
        reach[:, DELAY] = 2 * MAX_TURN_RAD / band
        reach[:, DOPPLER] = 0.0 if config.stepped else 2 * MAX_TURN_RAD / frame
        for number, panel in enumerate(panels):
            edges_rad, own = abs(panel.elements_rad).max(0), reach[number - UNCODED]
            own[COSINE_X:CURVATURE] = MAX_TURN_RAD / edges_rad * panel.steers
            corner_rad = np.sum(edges_rad**2) / (2 * panel.wavenumber)
            own[CURVATURE] = MAX_TURN_RAD / corner_rad * panel.shows_curvature
        phase_step = math.tau * config.radio.linewidth_hz * layout.pilot_period_s
        ideal = Rules(
            reach=reach,
            walk_reach=0.0,
            free_response=True,
            held_echoes=np.empty(0, np.int64),
            polynomials=legendre_rows(band),
            band_ratio=0.0,
            step_variance=0.0 if config.stepped else phase_step,
            separate_symbols=False,
            feed_curvatures=np.array([1 / panel.site.baseline_m for panel in panels]),
            interpolation=np.ones((1, band)),
        )
        self._ideal, self._incoherent = ideal, ideal._replace(separate_symbols=True)
        self._from_samples = ideal._replace(
            walk_reach=0.0 if config.radio.shared_reference else 4 * MAX_TURN_RAD / (band * frame),
            band_ratio=layout.pilot_spacing_hz / layout.carrier_hz,
        )
        # In free space the response is known once frames follow one another.
        self._in_free_space = self._from_samples._replace(free_response=False)

    def use_arrays(self, arrays: PanelArrays) -> None:
        """Take the panels to be these from now on."""
        self.arrays = arrays
        self._at_nodes: PanelArrays | None = None

    def rules(self, pilots: Pilots) -> Rules:
        """What is unknown in this kind of grid."""
        if pilots.from_samples:
            return self._from_samples
        return self._ideal if pilots.grid.coherent else self._incoherent

    def reach(self, panel: int | Integers) -> Reals:
        """(5,) the longest step of a ray that carries this code: about 0.4 resolution cells."""
        return np.asarray(self._ideal.reach[panel - UNCODED])

    def response(self, radios: Radios) -> Complexes:
        """(K,) H."""
        return frequency_response(radios.response, self._ideal.polynomials)

    def response_score(self, pilots: Pilots, fit: Fit) -> float:
        """About how far chi-square would fall if a fit's flat response were set free."""
        return score(pilots.values, fit.residual, *fit.model.noise, self._ideal.polynomials)

    def follow(self, pilots: Pilots, model: Model, hold_echoes: bool = False) -> Fit:
        """Refine the last frame's model. With `hold_echoes`, their shapes and the response stay."""
        return refine(pilots.values, model, *self.following(pilots, model, hold_echoes))

    def following(
        self, pilots: Pilots, model: Model, hold_echoes: bool
    ) -> tuple[PanelArrays, Rules, int]:
        """The panels, the rules and the limit on iterations that `follow` uses."""
        if not model.has_dmc:
            return *self._for_band(pilots, self._in_free_space), MAX_ITERATIONS
        held = np.array(model.rays.echoes if hold_echoes else [], np.int64)
        rules = self._from_samples._replace(free_response=not hold_echoes, held_echoes=held)
        return *self._for_band(pilots, rules), 1

    def _for_band(
        self, pilots: Pilots, rules: Rules, arrays: PanelArrays | None = None
    ) -> tuple[PanelArrays, Rules]:
        if not pilots.squint:
            return arrays or self.arrays, rules
        self._at_nodes = self._at_nodes or self.squint.at_nodes(self.arrays)
        arrays = self.squint.at_nodes(arrays) if arrays else self._at_nodes
        return arrays, rules._replace(interpolation=self.squint.interpolation)

    def fit(
        self,
        pilots: Pilots,
        model: Model,
        iterations: int = MAX_ITERATIONS,
        *,
        free_response: bool = True,
        held_echoes: Sequence[int] = (),
        arrays: PanelArrays | None = None,
    ) -> Fit:
        """Refine a model, whose panels are the site's unless `arrays` has others.

        Among rays that the grid cannot tell apart, the steps may run away. Nothing is fitted then.
        """
        rules = self.rules(pilots)
        if model.has_dmc:
            iterations = min(iterations, _WITH_DMC_ITERATIONS)
        rules = rules._replace(
            free_response=free_response, held_echoes=np.array(held_echoes, np.int64)
        )
        fit = refine(pilots.values, model, *self._for_band(pilots, rules, arrays), iterations)
        if fit.cost < _RUNAWAY * pilots.values.size:
            return fit
        symbol_weights, band_weights = model.noise
        energy = float(row_energies(pilots.values, band_weights) @ symbol_weights)
        return fit if fit.cost < _RUNAWAY * energy else _unfitted(pilots, model, energy)


def _unfitted(pilots: Pilots, model: Model, energy: float) -> Fit:
    """The model's rays where they started, with next to no gain: they leave the whole grid."""
    (symbols, subcarriers), count = pilots.values.shape, len(model.rays.panels)
    return Fit(
        model=Model.bare(model.rays, model.noise),
        converged=False,
        covariance=np.full((SLOTS * count + 1,) * 2, np.nan),
        gains=np.full(count, _NO_GAIN, complex),
        signatures=np.full((count, symbols), _NO_GAIN, complex),
        energies=np.full(count, _NO_GAIN**2),
        evidence=np.zeros(count),
        residual=pilots.values,
        basis=np.zeros((1, subcarriers), np.complex64),
        dmc_parts=np.zeros((2, symbols, 1), np.complex64),
        cost=energy,
        log_volume=0.0,
    )
