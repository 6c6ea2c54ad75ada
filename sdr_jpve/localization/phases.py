"""Each panel's carrier phase less the direct path's, in which the oscillator cancels."""

import cmath
import math

from sdr_jpve.model.config.keys import MAX_PANELS
from sdr_jpve.model.records import DIRECT_RANGE, Measurement, panel_entries

_RANGES = [panel_entries(panel).range for panel in range(MAX_PANELS)]


def carrier_phases(measurement: Measurement, panels: int) -> list[tuple[float, float]]:
    """(P, 2) each phase and its standard deviation, in rad; NaN if either path is left out."""
    rows = [(math.nan, math.nan)] * panels
    sights, values = measurement.sights, measurement.values
    if sights and (direct := sights[0].gain) and not math.isnan(values[DIRECT_RANGE]):
        for panel, sight in enumerate(sights[1:]):
            if sight.gain and sight.phase_std_rad and not math.isnan(values[_RANGES[panel]]):
                rows[panel] = cmath.phase(sight.gain / direct), sight.phase_std_rad
    return rows
