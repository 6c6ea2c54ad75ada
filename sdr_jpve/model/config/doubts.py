"""Values that are allowed, but more likely typed in another unit or frame than meant."""

import math
from collections.abc import Iterator

from sdr_jpve.model.config.keys import Config
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.config.tables import unit_of

# Each range reaches well past any set-up that has been built.
_PITCH_WAVELENGTHS = 0.01, 2.0
_BASELINE_M = 0.05, 1000.0
_HEIGHT_FROM_PANEL_M = 30.0  # or ten baselines
_LONGEST_PERIOD_S = 5.0
_LONGEST_CABLE_S = 1e-3
_LOWEST_FREQUENCY_HZ = 1e4
_LEAST_PPM = 1e-4
_UPRIGHT = math.cos(math.radians(45))


def doubts(config: Config) -> Iterator[str]:
    """Yield a warning for each suspicious value."""
    for key, value, what in _unlikely(config):
        shown = list(value) if isinstance(value, tuple) else value
        yield f"{key} = {shown} {what}; check that it is in {unit_of(key)}"
    # One panel cannot tell a mirrored site by its signal, and would give good fixes in the mirror.
    for ris, site in zip(config.panels, Site.of_every_panel(config), strict=True):
        is_settled = "flip_y" in ris.model_fields_set or config.calibration
        if site.axes[1, 2] < -_UPRIGHT and not is_settled:
            yield (
                f"ris.normal = {list(ris.normal)} and ris.x_axis = {list(ris.x_axis)} put the "
                "panel upside down, as a left-handed survey does. Type east before north, and let "
                "x_axis point right as seen from the front. If it is as meant, set flip_y = false"
            )


def _unlikely(config: Config) -> Iterator[tuple[str, object, str]]:
    base, keys, layout = config.base_station, config.localizer, config.layout
    for ris in config.panels:
        pitches = [pitch_m / layout.wavelength_m for pitch_m in ris.spacing_m]
        if odd := [p for p in pitches if not _PITCH_WAVELENGTHS[0] <= p <= _PITCH_WAVELENGTHS[1]]:
            yield "ris.spacing_m", ris.spacing_m, f"is {odd[0]:.2g} wavelengths of radio.carrier_hz"
        baseline_m = math.dist(base.position_m, ris.position_m)
        if not _BASELINE_M[0] <= baseline_m <= _BASELINE_M[1]:
            yield "ris.position_m", ris.position_m, f"is {baseline_m:.4g} m from the base station"
        for table, std_m in ("base_station", base.position_std_m), ("ris", ris.position_std_m):
            if std_m > baseline_m / 2:
                what = "is over half the way from the base station to the panel"
                yield f"{table}.position_std_m", std_m, what
        if keys.height_m is not None:
            rise_m = abs(keys.height_m - ris.position_m[2])
            if rise_m > max(_HEIGHT_FROM_PANEL_M, 10 * baseline_m):
                yield "localizer.height_m", keys.height_m, f"is {rise_m:.4g} m from the panel's"
        if abs(ris.lag_s) > layout.frame_period_s:
            yield "ris.lag_s", ris.lag_s, "is longer than the frame period"
    if layout.frame_period_s > _LONGEST_PERIOD_S:
        yield "waveform.frame_period_s", layout.frame_period_s, "makes every fix a long wait"
    if abs(keys.clock_bias_s or 0) > _LONGEST_CABLE_S:
        yield "localizer.clock_bias_s", keys.clock_bias_s, "is longer than any cable's delay"
    if 0 < config.radio.max_ppm < _LEAST_PPM:
        yield "radio.max_ppm", config.radio.max_ppm, "allows for no offset"
    for key, hz in {
        "radio.tuning_hz": config.radio.tuning_hz,
        "receiver.bandwidth_hz": config.receiver.bandwidth_hz,
        "transmitter.bandwidth_hz": config.transmitter.bandwidth_hz,
    }.items():
        if hz and hz < _LOWEST_FREQUENCY_HZ:
            yield key, hz, "is too low for a radio"
