"""Checks that need no signal: the drivers, and settings that load but will not work."""

import math
from collections.abc import Iterator

from sdr_jpve.commissioning.findings import Finding, Verdict, check, of_panel
from sdr_jpve.estimation import ChannelEstimator
from sdr_jpve.model.air.codebook import beam_counts
from sdr_jpve.model.config import Config, RisConfig
from sdr_jpve.model.config.site import Site
from sdr_jpve.radio.drivers import check_drivers
from sdr_jpve.sync import Synchronizer

# Scanning beams further apart than this many beamwidths leave nulls between them.
_WIDEST_BEAM_STEP = 1.8
_BEHIND_COSINE = -0.02
_MOST_SUBCARRIERS_APART = 0.2
_PITCH_SLACK = 1.01


def driver_findings() -> Iterator[Finding]:
    """Whether each driver loads. A missing one is only a note, since nobody needs them all."""
    for driver in check_drivers():
        yield Finding(Verdict.OK if driver.usable else Verdict.NOTE, driver.name, driver.detail)


def config_findings(config: Config) -> Iterator[Finding]:
    """The traps of a configuration. Raises `InputError` if no receiver can be built from it."""
    Synchronizer(config)
    ChannelEstimator(config)
    for index, site in enumerate(Site.of_every_panel(config)):
        ris = config.panels[index]
        findings = *_place_findings(config, ris, site), *_element_findings(config, ris)
        yield from of_panel(config, index, findings)
    if not config.stepped:  # whose terminal stands still
        yield from _motion_findings(config)
    yield _band_finding(config)


def _place_findings(config: Config, ris: RisConfig, site: Site) -> Iterator[Finding]:
    layout = config.layout
    behind = site.direction(site.base_m)[2] < _BEHIND_COSINE
    yield check(
        "Geometry",
        f"the base station is {site.baseline_m:.1f} m from the panel{', behind it' * bool(behind)}",
        behind,
        "ris.normal must point to the side that the panel serves.",
    )
    # The excess is greatest for a terminal behind the base station.
    excess_m = 2 * site.baseline_m
    if ris.codebook == "focus" and ris.focus_m and ris.focus_radius_m:
        further_m = math.dist(ris.focus_m, site.panel_m) - math.dist(ris.focus_m, site.base_m)
        excess_m = min(excess_m, site.baseline_m + further_m + 2 * ris.focus_radius_m)
    # Sync follows whichever path is stronger, so the other needs room on either side.
    margin_m = layout.cyclic_prefix / 2 * layout.sample_length_m
    longest_m = excess_m + site.extra_delay_m
    yield check(
        "Prefix",
        f"the panel's path is up to {longest_m:.1f} m longer than the direct one, and the prefix "
        f"covers {margin_m:.1f} m",
        longest_m > margin_m,
        "Symbols will overlap. Raise waveform.cyclic_prefix, or bring the base station and the "
        "panel closer.",
    )
    yield check(
        "Delay wrap",
        f"delay wraps at {layout.range_wrap_m:.1f} m",
        excess_m > site.baseline_m + layout.range_wrap_m / 2,
        f"That must pass {2 * site.baseline_m:.1f} m, twice the distance from the base station to "
        "the panel. Lower waveform.pilot_stride, or raise waveform.fft_size.",
    )


def _motion_findings(config: Config) -> Iterator[Finding]:
    layout, radio = config.layout, config.radio
    # Two paths' rates differ by up to twice the speed, either way.
    fastest_mps = layout.rate_wrap_mps / 4
    yield check(
        "Doppler wrap",
        f"speeds up to {fastest_mps:.1f} m/s are unambiguous",
        config.estimator.max_speed_mps > fastest_mps,
        f"Lower estimator.max_speed_mps from {config.estimator.max_speed_mps:g} if the terminal is "
        "that slow; if not, lower ris.settle_s or waveform.fft_size.",
    )
    spacing_mps = layout.wavelength_m * radio.sample_rate_hz / layout.fft_size
    shift = 2 * config.estimator.max_speed_mps / spacing_mps
    yield check(
        "Leakage",
        f"the paths' Doppler shifts differ by up to {shift:.2f} of a subcarrier",
        shift > _MOST_SUBCARRIERS_APART,
        "Subcarriers will leak into each other. Lower waveform.fft_size, or "
        "estimator.max_speed_mps if the terminal is slower than that.",
    )


def _band_finding(config: Config) -> Finding:
    layout, radio = config.layout, config.radio
    guard_hz = (radio.sample_rate_hz - layout.num_subcarriers * layout.pilot_spacing_hz) / 2
    offset_hz = radio.max_ppm * 1e-6 * radio.carrier_hz
    return check(
        "Band",
        f"{guard_hz / 1e6:.2f} MHz is free either side of the pilots, for offsets of up to "
        f"{offset_hz / 1e6:.2f} MHz",
        offset_hz > guard_hz,
        "Pilots may leave the radio's band. Lower waveform.pilot_subcarriers or radio.max_ppm.",
    )


def _element_findings(config: Config, ris: RisConfig) -> Iterator[Finding]:
    wavelength_m = config.layout.wavelength_m
    pitch = max(ris.spacing_m) / wavelength_m
    clear_deg = math.degrees(math.asin(min(max(1 / pitch - 1, 0), 1)))
    yield check(
        "Elements",
        f"up to {pitch:.2f} wavelengths apart",
        pitch > 0.5 * _PITCH_SLACK,
        f"Grating lobes make directions beyond {clear_deg:.0f} degrees from the normal ambiguous. "
        "Check ris.spacing_m, stay within that angle, or lower radio.carrier_hz.",
    )
    if ris.codebook_name == "scan":
        step = max(
            2 / beams * count * pitch_m / wavelength_m
            for beams, count, pitch_m in zip(
                beam_counts(config), ris.elements, ris.spacing_m, strict=True
            )
        )
        yield check(
            "Beams",
            f"up to {step:.2f} beamwidths apart",
            step > _WIDEST_BEAM_STEP,
            "Directions between the beams get little signal. Raise "
            f"{'ris.patterns' if config.stepped else 'waveform.pilot_symbols'}, or set "
            'ris.codebook to "random" or "focus".',
        )
