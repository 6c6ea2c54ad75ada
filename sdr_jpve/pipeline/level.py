"""The signal's level, for a person to read."""

import math

import numpy as np

from sdr_jpve.model.config.layout import FrameLayout
from sdr_jpve.model.numerics.arrays import Complexes

_SAMPLES_PER_BLOCK = 1 << 8


class LevelMeter:
    """The strongest block's mean power, held for two frame periods to bridge the idle time."""

    def __init__(self, layout: FrameLayout) -> None:
        self._hold_samples = 2 * layout.period_samples
        self._power, self._age_samples = -1.0, 0

    def feed(self, samples: Complexes) -> None:
        """Look at a block."""
        some = samples[:: len(samples) // _SAMPLES_PER_BLOCK + 1].astype(complex)
        some = some[np.isfinite(some)]
        self._age_samples += len(samples)
        if len(some):
            power = float(np.vdot(some, some).real) / len(some)
            if power >= self._power or self._age_samples > self._hold_samples:
                self._power, self._age_samples = power, 0

    @property
    def dbfs(self) -> float | None:
        """None before any sample, and minus infinity for silence."""
        if self._power < 0:
            return None
        return 10 * math.log10(self._power) if self._power else -math.inf
