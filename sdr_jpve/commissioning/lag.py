"""How late the panel runs against its schedule, from several frames."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sdr_jpve.commissioning.lag_scan import LagScan
from sdr_jpve.model.config import Config
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import PilotGrid

_SCANNED_FRAMES = 3  # of each recording


@dataclass(frozen=True)
class Lag:
    """Any lag from `low_s` to `high_s` fits, and `lag_s` is the one to configure.

    That is the configured lag if it fits. A lag is `hidden` when every switch falls in a prefix,
    where its exact time neither shows nor matters. If the frames do not agree, the lag is not
    `steady`, and the two limits span what they gave.
    """

    lag_s: float
    std_s: float
    low_s: float
    high_s: float
    hidden: bool = False
    steady: bool = True

    def __str__(self) -> str:
        span = f"{self.low_s * 1e6:.3f} to {self.high_s * 1e6:.3f} us"
        if not self.steady:
            return f"changes from frame to frame, over {span}"
        if self.hidden:
            return f"{self.lag_s * 1e6:.3f} us; the prefix hides anything from {span}"
        return f"{self.lag_s * 1e6:.3f} +- {self.std_s * 1e6:.3f} us"


def measure_lag(
    config: Config, recordings: Iterable[tuple[Sequence[PilotGrid], Reals | None]], panel: int = 0
) -> Lag | None:
    """Measure a panel's lag, or return None if the panel is not seen.

    Each recording is a list of received grids, and the terminal's position if that is known.
    """
    layout = config.layout
    scan = LagScan(config, panel)
    sightings = [
        sighting
        for grids, point_m in recordings
        for index in np.linspace(0, len(grids) - 1, min(len(grids), _SCANNED_FRAMES), dtype=int)
        if (sighting := scan.sight(grids[index], point_m))
    ]
    if not sightings:
        return None
    bests_s, lows_s, highs_s = np.array(sightings).T / layout.sample_rate_hz
    # The lag that lies in the most intervals is the lower end of one of them.
    overlaps = (lows_s <= lows_s[:, None]) & (lows_s[:, None] <= highs_s)
    agreed = overlaps[overlaps.sum(1).argmax()]
    if agreed.mean() <= 0.5:
        middle_s, std_s = float(np.median(bests_s)), float(bests_s.std())
        return Lag(middle_s, std_s, bests_s.min(), bests_s.max(), steady=False)

    resolution_s = scan.resolution_samples / layout.sample_rate_hz
    low_s, high_s = lows_s[agreed].max(), highs_s[agreed].min()
    widths_s = np.maximum(highs_s - lows_s, resolution_s)
    mean_s = np.average(bests_s[agreed], weights=widths_s[agreed] ** -2)
    whole_s = round((low_s + high_s) / 2 / layout.pilot_period_s) * layout.pilot_period_s
    choices_s = config.panels[panel].calibrated_lag_s, whole_s, np.clip(mean_s, low_s, high_s)
    lag_s = float(next(choice for choice in choices_s if low_s <= choice <= high_s))
    std_s = max(high_s - low_s, resolution_s) / math.sqrt(12)
    return Lag(lag_s, std_s, low_s, high_s, hidden=bool(low_s <= whole_s <= high_s))
