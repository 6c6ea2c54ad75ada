"""The tests that every line of sight must pass, whatever the start."""

import math

import numpy as np

from sdr_jpve.estimation.initializers.matched_filter import MatchedFilter
from sdr_jpve.estimation.multipath.dense import direct_power
from sdr_jpve.estimation.multipath.selection import MultipathModel
from sdr_jpve.estimation.solver.leakage import Leakage
from sdr_jpve.estimation.solver.solver import Solver
from sdr_jpve.estimation.solver.state import ABSENT, DIRECT, SLOTS, Fit, Pilots
from sdr_jpve.estimation.validation.gain_steps import GainSteps
from sdr_jpve.estimation.validation.movement import moved_during_sweep
from sdr_jpve.estimation.validation.switching import is_symbols_out_of_step
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Mask
from sdr_jpve.model.physics.ray import COSINE_X, CURVATURE, DELAY, UNCODED, wrapped
from sdr_jpve.model.records import Status

# A line of sight has this share of all that arrives within a resolution cell of it. Less is the
# strongest of the echoes that remain when it is blocked.
_LEAST_SHARE = 0.3
_LEAST_OF_BLEND = 0.1  # of the direct path and its DMC together
_LEAST_DIRECT_EVIDENCE = 10.0
_EVIDENCE_SLACK = 3.0  # by which a better fit or a better measure of the noise may lower it
_WIDEST_REACHES = 0.6  # a standard deviation beyond this is a ray that the grid does not place
_LEAST_STEADY_SHARE = 0.75  # of a frame, for it to be measured without the rest when its gain steps


class Validator:
    """Gives each line of sight of a fit its status."""

    def __init__(
        self,
        config: Config,
        matcher: MatchedFilter,
        solver: Solver,
        leakage: Leakage,
        multipath: MultipathModel,
    ) -> None:
        self._matcher, self._solver, self._leakage = matcher, solver, leakage
        self._gain, self._stepped = GainSteps(matcher, solver, multipath), config.stepped
        # An error in the base station's direction from a panel is added to the terminal's.
        self._feed_stds_rad = [
            math.hypot(
                math.radians(ris.orientation_std_deg),
                math.hypot(ris.position_std_m, config.base_station.position_std_m)
                / panel.site.baseline_m,
            )
            for ris, panel in zip(config.panels, solver.panels, strict=True)
        ]

    def part_with_one_gain(self, pilots: Pilots, fit: Fit) -> Mask | None:
        """(G,) the symbols that can be used if the receiver's gain steps. None if it does not."""
        steady = self._gain.steady_symbols(pilots, fit) if pilots.from_samples else pilots.usable
        if np.array_equal(steady, pilots.usable):
            return None
        # A scan that is out of step fits another direction, but for the symbols at one end.
        panels = range(len(self._solver.panels))
        enough = steady.mean() >= _LEAST_STEADY_SHARE
        return steady & (enough and not any(self._is_out_of_step(pilots, fit, p) for p in panels))

    def refusals(self, pilots: Pilots, fit: Fit) -> list[Status]:
        """(1 + P,) the statuses of a frame that the model does not fit."""
        return [self._of_direct_path(pilots, fit), *[Status.POOR_FIT] * len(self._solver.panels)]

    def detected(self, pilots: Pilots, fit: Fit) -> Mask:
        """(1 + P,) which lines of sight stand out."""
        kinds = range(UNCODED, len(self._solver.panels))
        return np.array([self._stands_out(pilots, fit, kind) for kind in kinds])

    def _stands_out(self, pilots: Pilots, fit: Fit, panel: int) -> bool:
        """Whether a line of sight is there, and more than noise and the coded DMC would fake."""
        if (row := fit.rays.sight(panel)) == ABSENT:
            return False
        if panel == UNCODED:
            return bool(fit.evidence[row] > _LEAST_DIRECT_EVIDENCE)
        least = self._matcher.threshold(pilots, panel) - _EVIDENCE_SLACK
        if self._stepped and fit.energies[row] > least:
            # A sweep cannot be out of step, and a short one could never show more.
            least = min(least, pilots.usable.sum() / 3)
        return bool(fit.evidence[row] > least)

    def is_credible(self, pilots: Pilots, fit: Fit, panel: int) -> bool:
        """Whether a line of sight stands out, and is strong enough among its echoes to be one."""
        if not self._stands_out(pilots, fit, panel):
            return False
        (shapes, panels, _), row = fit.rays, fit.rays.sight(panel)
        if panel == UNCODED and abs(fit.gains[row]) ** 2 < _LEAST_OF_BLEND * direct_power(fit):
            return False
        # The direct path is hard to tell from the start of its own DMC, whose level says little.
        diffuse = 0.0 if panel == UNCODED else fit.model.coded.diffuse.ratio
        gaps_rad = abs(wrapped(shapes[:, DELAY] - shapes[row, DELAY]))
        near = fit.energies[(panels == panel) & (gaps_rad < self._matcher.cell_rad)].sum()
        return bool(_LEAST_SHARE * (near / fit.energies[row] + diffuse) < 1)

    def statuses(self, pilots: Pilots, fit: Fit, decisive: list[bool]) -> list[Status]:
        """(1 + P,) the direct path's, then each panel's."""
        found = [self._of_direct_path(pilots, fit)]
        found += [self._of_panel(pilots, fit, *pair) for pair in enumerate(decisive)]
        if self._stepped and moved_during_sweep(pilots, fit, found, self._solver.panels):
            found[DIRECT + 1 :] = [Status.MOVED] * len(decisive)
        return found

    def _of_direct_path(self, pilots: Pilots, fit: Fit) -> Status:
        seen = self.is_credible(pilots, fit, UNCODED) and self._is_placed(fit, UNCODED)
        return Status.OK if seen else Status.NO_DIRECT_PATH

    def _of_panel(self, pilots: Pilots, fit: Fit, panel: int, decisive: bool) -> Status:
        if fit.rays.sight(panel) == ABSENT:
            return Status.NO_PANEL_PATH
        if not self.is_credible(pilots, fit, panel):
            # Something switches, but not as any panel should; or else this one is blocked.
            strange = fit.model.coded.anchor != ABSENT and not self.detected(pilots, fit)[1:].any()
            return Status.POOR_FIT if strange else Status.NO_PANEL_PATH
        if not (fit.converged or fit.model.has_dmc) or self._is_mistimed(pilots, fit, panel):
            return Status.POOR_FIT
        return Status.OK if decisive and self._is_placed(fit, panel) else Status.AMBIGUOUS

    def _is_mistimed(self, pilots: Pilots, fit: Fit, panel: int) -> bool:
        """A switch inside a window leaks. A lag of whole symbols can only pass for echoes."""
        if not pilots.from_samples:
            return False
        if self._leakage.is_mistimed(pilots, fit, fit.rays.sight(panel)):
            return True
        among_echoes = fit.model.has_dmc or fit.rays.echoes
        return bool(among_echoes) and self._is_out_of_step(pilots, fit, panel)

    def _is_out_of_step(self, pilots: Pilots, fit: Fit, panel: int) -> bool:
        """Whether a panel is seen, and runs whole symbols early or late."""
        return fit.rays.sight(panel) != ABSENT and is_symbols_out_of_step(
            pilots, fit, panel, self._solver, self._matcher.tables[panel]
        )

    def _is_placed(self, fit: Fit, panel: int) -> bool:
        """Whether the ray has one delay, Doppler and direction, and that is a visible one."""
        row, reach = fit.rays.sight(panel), self._solver.reach(panel)[:CURVATURE]
        variances = fit.covariance.diagonal()[SLOTS * row :][:CURVATURE]
        stds = np.sqrt(abs(variances))
        placed = bool((stds <= _WIDEST_REACHES * reach).all())
        if panel == UNCODED or not placed:
            return placed
        sine = self._solver.panels[panel].least_sine(fit.rays.shapes[row, COSINE_X:CURVATURE])
        return bool(sine < 1 + 4 * (stds[COSINE_X:].sum() + self._feed_stds_rad[panel]))
