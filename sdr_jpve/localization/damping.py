"""How much of a Gauss-Newton step to take."""

import numpy as np

from sdr_jpve.model.numerics.arrays import Reals


class Damping:
    """Where residuals are large beside the model's curvature, whole steps overshoot.

    A step that undoes some of the last one shows by how much, and the secant rule takes that out.
    """

    def __init__(self) -> None:
        self._share = 1.0
        self._last: Reals | None = None

    def share(self, step: Reals, most: float = 1.0) -> float:
        """Of the next whole step, given as any of its entries."""
        last, self._last = self._last, step
        kept = 0.0 if last is None else np.vdot(step, last) / (np.vdot(last, last) or 1.0)
        self._share = min(self._share / (1 - float(np.clip(kept, -1.0, 0.5))), most, 1.0)
        return self._share
