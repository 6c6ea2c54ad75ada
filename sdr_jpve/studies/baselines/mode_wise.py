"""VSCPD+MWO: the structured decomposition without ALS, then each mode read by itself."""

import math

import numpy as np

from sdr_jpve.estimation.initializers.tensor.beams import Beams, beam_direction
from sdr_jpve.estimation.initializers.tensor.cpd import decompose
from sdr_jpve.estimation.initializers.tensor.start import TensorStart
from sdr_jpve.estimation.initializers.tensor.tones import strongest_tone
from sdr_jpve.model.numerics.arrays import Complexes, Reals
from sdr_jpve.model.physics.ray import wrapped

# One start often ends on a false peak, which would make the baseline look worse than it is.
_STARTS, _PURSUED, _ROUNDS = 12, 4, 3


class ModeWise(TensorStart):
    """The paper's tensor and beams, with the baseline's way of reading the factors."""

    def estimate(self, values: Complexes, rng: np.random.Generator) -> Reals:
        """(2, 5) the direct path and the panel's. Each Doppler is the mean of modes 2 and 3."""
        subcarriers, outers, inners = decompose(values, self._pilot_symbols, als=False)
        delays_rad = [wrapped(delay_rad) for delay_rad, _ in self._delays(subcarriers)]
        # The longer path is the panel's, and its phase falls faster along the subcarriers.
        direct, panel = (0, 1) if wrapped(delays_rad[0] - delays_rad[1]) > 0 else (1, 0)
        direct_turns_rad = [strongest_tone(mode[direct])[0] for mode in (outers, inners)]
        panel_turns_rad, steps_rad = np.transpose(
            [
                _alternate(mode[panel], beams, rng)
                for mode, beams in zip((outers, inners), self._beams, strict=True)
            ]
        )
        direction = self._cosines(steps_rad)
        _, num_inner = self._pilot_symbols
        direct_rad, panel_rad = (
            (wrapped(outer_rad) / num_inner + wrapped(inner_rad)) / 2
            for outer_rad, inner_rad in (direct_turns_rad, panel_turns_rad)
        )
        return np.array(
            [
                [delays_rad[direct], direct_rad, 0.0, 0.0, 0.0],
                [delays_rad[panel], panel_rad, *direction, 0.0],
            ]
        )


def _alternate(factor: Complexes, beams: Beams, rng: np.random.Generator) -> tuple[float, float]:
    """One mode's Doppler turn and phase step, by turns, from the best of some random starts."""
    starts_rad = math.tau * (np.arange(_STARTS) + rng.random(_STARTS)) / _STARTS
    tried = sorted(
        (beam_direction(factor, turn_rad, beams) for turn_rad in starts_rad),
        key=lambda found: -found[1],
    )
    elements = np.arange(beams.weights.shape[1])
    reached = []
    for step_rad, _ in tried[:_PURSUED]:
        for _ in range(_ROUNDS):
            pattern = beams.weights @ np.exp(1j * step_rad * elements)
            turn_rad = strongest_tone(factor * pattern.conj())[0]
            step_rad, explained = beam_direction(factor, turn_rad, beams)
        reached.append((explained, turn_rad, step_rad))
    _, turn_rad, step_rad = max(reached)
    return turn_rad, step_rad
