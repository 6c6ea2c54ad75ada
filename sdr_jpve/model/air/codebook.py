"""The built-in codebooks: each element's phase during each pilot symbol."""

import math

import numpy as np

from sdr_jpve.model.air.phase_units import in_degrees
from sdr_jpve.model.air.sequences import uniform_sequence
from sdr_jpve.model.config import Config
from sdr_jpve.model.config.calibration import Calibration
from sdr_jpve.model.config.codebook_array import CodebookArray
from sdr_jpve.model.config.site import Site
from sdr_jpve.model.config.text import tell_once
from sdr_jpve.model.errors import opening
from sdr_jpve.model.numerics.arrays import Reals

_RANDOM_SEED = 1 << 20
_DITHER_SEED = 1 << 21
_SEED_PER_PANEL = 1 << 22
# The direction is measured on a beam's flanks and not at its peak, so `focus` covers a margin
# around its region.
_FOCUS_MARGIN_BEAMWIDTHS = 0.35


def beam_counts(config: Config) -> tuple[int, int]:
    """G1 and G2: `waveform.pilot_symbols`, or the squarest factors of a sweep's length."""
    if not config.stepped:
        return config.waveform.pilot_symbols
    count = config.num_patterns
    fewer = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    return count // fewer, fewer


def beam_steps_rad(config: Config, panel: int = 0) -> tuple[Reals, Reals]:
    """(G1,) and (G2,) phase steps from element to element that the beams take off the wave.

    Pilot g1 * G2 + g2 gives the element at (ix, iy), counted from the centre, the phase
    -(ix steps_x[g1] + iy steps_y[g2]). A step is k pitch (u_beam + u_base), which cancels the
    incident wave and points at the direction cosine u_beam. `random` is given those of `scan`.
    """
    ris, wavelength_m = config.panels[panel], config.layout.wavelength_m
    surveyed = Site.from_config(config, Calibration(), panel)
    to_base = surveyed.direction(surveyed.base_m)
    steps = []
    for axis, beams in enumerate(beam_counts(config)):
        centre, reach = 0.0, 1.0
        if ris.codebook == "focus" and ris.focus_m and ris.focus_radius_m:
            low, high = _cosine_span(surveyed, np.array(ris.focus_m), ris.focus_radius_m, axis)
            beamwidth = wavelength_m / (ris.elements[axis] * ris.spacing_m[axis])
            centre = (low + high) / 2
            reach = (high - low) / 2 + _FOCUS_MARGIN_BEAMWIDTHS * beamwidth
        cosines = centre + reach * ((2 * np.arange(beams) + 1) / beams - 1)
        steps.append(2 * np.pi / wavelength_m * ris.spacing_m[axis] * (cosines + to_base[axis]))
    return steps[0], steps[1]


def is_vandermonde(config: Config) -> bool:
    """Whether the panel really forms the beams of `beam_steps_rad`, as TS-ESPRIT needs."""
    ris = config.ris
    exact = ris.phase_bits == 0 and ris.calibrated_lag_s == 0
    beams = ris.codebook_name in ("scan", "focus") and min(config.waveform.pilot_symbols) >= 3
    return exact and beams and len(config.panels) == 1 and not config.stepped


def pilot_phases_rad(config: Config, panel: int = 0) -> Reals:
    """(G, M) phases of the configured built-in codebook or array, as the panel can set them."""
    ris, num_pilots = config.panels[panel], config.num_patterns
    panel_seed = panel * _SEED_PER_PANEL
    if isinstance(ris.codebook, CodebookArray):
        with opening("ris.codebook"):
            degrees, unit = in_degrees(ris.codebook.phases, ris.phase_bits, stated_radians=False)
        if unit != "degrees":
            tell_once(f"ris.codebook: taking its phases for {unit}, since they cannot be degrees")
        phases = np.radians(degrees).reshape(num_pilots, -1)
    elif ris.codebook_name == "random":
        count = num_pilots * ris.elements[0] * ris.elements[1]
        turns = uniform_sequence(_RANDOM_SEED + panel_seed, count)
        phases = 2 * np.pi * turns.reshape(num_pilots, -1)
    else:
        along_x, along_y = (
            -np.outer(steps, np.arange(count) - (count - 1) / 2)
            for steps, count in zip(beam_steps_rad(config, panel), ris.elements, strict=True)
        )
        phases = (along_x[:, None, :, None] + along_y[None, :, None, :]).reshape(num_pilots, -1)
        if ris.phase_bits or panel > 0 or config.stepped:
            # Rounding adds a mirror beam. A common phase that changes from symbol to symbol
            # turns that beam the opposite way to the wanted one, which tells the two apart.
            # It also tells one panel's beams from another's, and from a sweep's steady paths.
            phases += 2 * np.pi * uniform_sequence(_DITHER_SEED + panel_seed, num_pilots)[:, None]
    return _settable(phases, ris.phase_bits)


def idle_phases_rad(config: Config, panel: int = 0) -> Reals:
    """(M,) one beam as wide as all the others together, held through the preamble and header.

    Sync then has the panel's path as well as the direct one, which an active panel can outshine.
    The phase step sweeps across the panel from the first beam's to the last's.
    """
    ris, sides = config.panels[panel], []
    for steps, count in zip(beam_steps_rad(config, panel), ris.elements, strict=True):
        offsets = np.arange(count) - (count - 1) / 2
        sides.append(-offsets * (steps.mean() + np.ptp(steps) * offsets / (2 * count)))
    return _settable(np.add.outer(*sides).ravel(), ris.phase_bits)


def _settable(phases_rad: Reals, bits: int) -> Reals:
    step = 2 * np.pi / 2**bits
    return np.asarray(np.round(phases_rad / step) * step) if bits else phases_rad


def _cosine_span(site: Site, centre_m: Reals, radius_m: float, axis: int) -> tuple[float, float]:
    """Least and greatest direction cosine of a ball, along one of the panel's axes."""
    distance_m = float(np.linalg.norm(centre_m - site.panel_m))
    half_angle = np.arcsin(radius_m / distance_m) if radius_m < distance_m else np.pi
    angle = np.arccos(np.clip(site.direction(centre_m)[axis], -1, 1))
    return np.cos(min(angle + half_angle, np.pi)), np.cos(max(angle - half_angle, 0.0))
