"""Finding the paths of a grid one at a time, strongest first."""

import math

import numpy as np

from sdr_jpve.estimation.paths import (
    BEND,
    COSINE_X,
    DELAY,
    DOPPLER,
    PATH_SIZE,
    Fit,
    Guess,
    wrapped,
)
from sdr_jpve.estimation.proposals import Proposer
from sdr_jpve.estimation.solver import Solver
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Complexes, Mask, Reals
from sdr_jpve.model.numerics.vectors import interference_weights

# Paths of one kind closer than this many resolution cells are one path.
_RESOLVABLE_CELLS = 0.6
# Another direction is a rival if its coarse score has this share of the best, and it is ruled
# out if it leaves this much more energy: odds of e^10 to one.
_RIVAL_SHARE, _EQUAL_SHARE = 0.6, 0.8
_MAX_RIVALS = 6
_DECISIVE_ENERGY = 10.0


class PathSearch:
    """Takes proposals one by one, and has the solver refine all the paths together."""

    def __init__(self, config: Config, proposer: Proposer, solver: Solver) -> None:
        self._layout, self._proposer, self._solver = config.layout, proposer, solver
        self._max_paths = 2 + config.estimator.max_echoes

    def grow(self, values: Complexes, usable: Mask, received: bool) -> Fit | None:
        """Add paths until what is left is noise. None if there is no path at all."""
        weights, size = interference_weights(values), len(values)
        guess = Guess(np.empty((0, PATH_SIZE)), np.empty(0, bool), 0.0, np.zeros(size))
        fit, residual, signatures = None, values, np.empty((0, size))
        while len(guess.paths) < self._max_paths:
            profiles, noise = self._proposer.profiles(residual, usable, weights, guess.phases_rad)
            energies = abs(signatures) ** 2 @ noise.symbol_weights * weights.sum()
            for proposal in self._proposer.propose(
                profiles, noise.symbol_weights, guess, energies, received
            ):
                start = guess.with_path(proposal.path, proposal.coded)
                grown = self._solver.fit(values, start, noise, received)
                # A second path of one kind must settle; a first may be waiting for the other kind.
                settled = grown.converged or proposal.coded not in guess.coded
                if settled and grown.energies[-1] > proposal.threshold and self._resolved(grown):
                    break
            else:
                break
            fit, guess, residual, signatures = grown, grown.guess, grown.residual, grown.signatures
        return fit

    def challenge(
        self, values: Complexes, fit: Fit, index: int, received: bool
    ) -> tuple[Fit, bool]:
        """Try a coded path in every other direction that matches; is the best one decisive?

        Mirror beams, grating lobes and a Doppler alias of a scanning codebook are all such rivals.
        """
        path, weights = fit.guess.paths[index], fit.noise.subcarrier_weights
        subcarriers = np.arange(len(weights)) - len(weights) // 2
        matched = weights * np.exp(-1j * path[DELAY] * subcarriers) / weights.sum()
        signature = fit.signatures[index] + fit.residual @ matched.astype(np.complex64)
        signature *= np.exp(-1j * fit.guess.phases_rad)
        paths, scores = self._proposer.directions(signature, fit.noise.symbol_weights, received)
        paths[:, DELAY] = path[DELAY]
        open_ = (scores > _RIVAL_SHARE * scores.max()) & self._apart(paths, path, 1.5)
        fits = [fit]
        while open_.any() and len(fits) <= _MAX_RIVALS:
            rival = paths[np.where(open_, scores, 0).argmax()]
            open_ &= self._apart(paths, rival, 1.5)
            start = fit.guess.with_moved(index, rival)
            fits.append(self._solver.fit(values, start, fit.noise, received))
        best = min(fits, key=lambda other: other.cost)
        level = max(best.leftovers[index].mean(), 1.0)
        close = [
            f.guess.paths[index] for f in fits if f.cost < best.cost + _DECISIVE_ENERGY * level
        ]
        # With so many rivals that some as good as the best were not tried, nothing is decided.
        untried = (scores[open_] > _EQUAL_SHARE * scores.max()).any()
        return best, not (
            untried or self._apart(np.array(close), best.guess.paths[index], 1.0).any()
        )

    def _apart(self, paths: Reals, path: Reals, steps: float) -> Mask:
        """Which paths are more than so many of the solver's longest steps from another."""
        gaps = abs(paths - path)
        gaps[:, DOPPLER] = abs(wrapped(gaps[:, DOPPLER]))
        reach = steps * self._solver.reach
        return np.asarray((gaps[:, DOPPLER:BEND] > reach[DOPPLER:BEND]).any(1))

    def _resolved(self, fit: Fit) -> bool:
        """Whether the paths are still distinct. Two that merge share a gain at random."""
        paths, coded = fit.guess.paths, fit.guess.coded
        gaps = wrapped(paths[:, None, :COSINE_X] - paths[:, :COSINE_X]) / math.tau
        delay_cells = gaps[..., DELAY] * self._layout.num_subcarriers
        doppler_cells = gaps[..., DOPPLER] * self._layout.num_pilots * ~coded
        close = (np.hypot(delay_cells, doppler_cells) < _RESOLVABLE_CELLS) & (
            coded[:, None] == coded
        )
        return close.sum() == len(paths) and math.isfinite(fit.cost)
