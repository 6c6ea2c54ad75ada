"""What is right and wrong with a source's signal."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from sdr_jpve.commissioning.findings import Finding, Verdict, check
from sdr_jpve.commissioning.levels import FrontEndMeter
from sdr_jpve.commissioning.listening import (
    Listener,
    default_duration_s,
    grids_that_fit,
    measurable,
)
from sdr_jpve.commissioning.path_findings import path_findings
from sdr_jpve.commissioning.sight_counts import grid_noun
from sdr_jpve.model.config import Config
from sdr_jpve.model.health import Health
from sdr_jpve.model.numerics.arrays import Reals
from sdr_jpve.model.records import PilotGrid
from sdr_jpve.output.advice import advice, too_short
from sdr_jpve.output.words import tally
from sdr_jpve.radio.protocol import GridSource, Source

_WIDEST_PPM = 500.0
# The first few frames are all kept, and later ones at the localizer's interval.
_FIRST_FRAMES, _MOST_FRAMES = 4, 32
_CLIPPED_SHARE = 2e-3
_FEWEST_VALUES = 16
_HIGHEST_DC_DB = 0.0
_LEAST_PATTERN_SHARE = 0.75

_OTHER_FAULT_ADVICE = (
    "Check the radio's cable, and that nothing else uses the radio or the processor."
)
_FAULT_ADVICE = {
    "clipped samples": "Lower receiver.gain_db.",
    "dropped blocks": "This computer did not keep up. Close other programs, or record and replay.",
    "lost frames": "Look for blocked paths, a weak signal or lost samples.",
    "malformed messages": "Check --format, and that the sender speaks GNU Radio's format.",
    "sample slips": "Frames came at the wrong spacing. Look for lost samples, and check "
    "waveform.frame_period_s and --rate.",
    "transmitter restarts": "If the transmitter repeats a buffer, waveform.frame_cycle must be "
    "the number of frames in it.",
}


def signal_findings(
    config: Config,
    source: Source | GridSource,
    duration_s: float | None,
    point_m: Reals | None = None,
) -> Iterator[Finding]:
    """Listen to a source, close it, and follow its signal from the level to the fixes.

    `point_m` is where the terminal stands, if that is known.
    """
    if isinstance(source, GridSource):
        yield from _grid_findings(config, source, duration_s, point_m)
        return
    most_sweeps = grids_that_fit(config, _MOST_FRAMES) if duration_s else 1
    duration_s = duration_s or default_duration_s(config)
    wide = config.updated(radio={"max_ppm": _WIDEST_PPM})
    mirrored = wide.updated(radio={"mirrored": not config.radio.mirrored})
    with Listener([config, wide, mirrored], source, duration_s) as listener:
        frames, grids = _choose(config, listener, most_sweeps)

    meter = listener.meter
    yield check(
        "Samples",
        f"{meter.samples:,}{', some of them not finite' * meter.damaged}",
        meter.damaged or not meter.samples,
        "Check --format." if meter.damaged else advice(Health()),
    )
    if not meter.samples:
        return
    yield from _level_findings(meter, frames)
    layout = config.layout
    heard = Health(
        meter.samples, frame_samples=layout.frame_samples, period_samples=layout.period_samples
    )
    if meter.samples < layout.frame_samples:
        yield Finding(Verdict.PROBLEM, "Length", f"{meter.samples:,} samples", too_short(heard))
        return
    yield check(
        "Frames",
        f"{listener.frames:,} found",
        not frames,
        f"None came within {duration_s:g} s (--duration), with the spectrum either way round and "
        f"offsets of up to {_WIDEST_PPM:g} ppm. Check that the base station is sending, that both "
        f"ends have the same [radio] and [waveform], and --format and --rate. {too_short(heard)}",
    )
    yield from _fault_findings(config, listener.faults, listener.frames)
    if frames:
        yield from _tuning_findings(config, listener.config, frames)
    if frames and config.stepped:
        yield _sweep_finding(config, grids)
    if grids:
        yield from path_findings(listener.config, frames, grids, point_m)


def _grid_findings(
    config: Config, source: GridSource, duration_s: float | None, point_m: Reals | None
) -> Iterator[Finding]:
    """Grids have no level, clipping or tuning to check."""
    with Listener([config], source, duration_s) as listener:
        grids = list(islice(listener, grids_that_fit(config, _MOST_FRAMES)))
    seen = f"{source.total_grids or len(grids):,}"
    if len(grids) < (source.total_grids or 0):
        seen += f", of which the first {len(grids)} are looked at"
    yield check(grid_noun(config).capitalize(), seen, not grids, "Check the source.")
    if grids:
        yield from path_findings(config, [], grids, point_m)


def _choose(
    config: Config, listener: Listener, most_sweeps: int
) -> tuple[list[PilotGrid], list[PilotGrid]]:
    """Return a sample of the frames, and the grids to measure.

    Those grids are the same frames, or a stepped panel's sweeps.
    """
    frames: list[PilotGrid] = []
    sweeps: list[PilotGrid] = []
    most_frames = grids_that_fit(config, _MOST_FRAMES)

    def sampled() -> Iterator[PilotGrid]:
        for frame in listener:
            due = len(frames) < _FIRST_FRAMES or (
                abs(frame.time_s - frames[-1].time_s) > 0.99 * config.interval_s
            )
            if due and len(frames) < most_frames:
                frames.append(frame)
            yield frame

    for grid in measurable(config, sampled()):
        if config.stepped:
            sweeps.append(grid)
            if len(sweeps) == most_sweeps:
                break
    return frames, sweeps if config.stepped else frames


def _sweep_finding(config: Config, sweeps: list[PilotGrid]) -> Finding:
    patterns = config.num_patterns
    if not sweeps:
        change = f"A sweep takes {patterns} frames (ris.patterns). Listen or record for longer."
        return Finding(Verdict.PROBLEM, "Sweeps", "none", change)
    present = np.median([np.isfinite(sweep.values).all(0).sum() for sweep in sweeps])
    return check(
        "Sweeps",
        f"{len(sweeps)}, with {present:.0f} of {patterns} patterns",
        present < _LEAST_PATTERN_SHARE * patterns,
        "Frames are lost or clipped. If the terminal receives in bursts, as a Pluto does, raise "
        "waveform.frame_period_s at both ends.",
    )


def _level_findings(meter: FrontEndMeter, grids: list[PilotGrid]) -> Iterator[Finding]:
    if (levels := meter.levels()) is None:
        yield check("Level", "silence", True, "Check the antenna, the cable and the gain.")
        return
    spoiled = sum(int((~grid.reception.usable).sum()) for grid in grids if grid.reception)
    # Within one symbol, a few coarse steps pile up as clipping does.
    coarse = levels.distinct_values < _FEWEST_VALUES * (4 if spoiled else 1)
    yield check(
        "Level",
        f"{levels.rms_dbfs:.1f} dBFS where loudest, with peaks at {levels.peak_dbfs:.1f} dBFS",
        coarse,
        f"The signal spans only {levels.distinct_values} steps of the converter. Raise "
        "receiver.gain_db.",
    )
    yield check(
        "Clipping",
        f"{levels.clipped_share:.1%} of the loudest samples, and {spoiled} pilot symbols",
        (spoiled and not coarse) or levels.clipped_share > _CLIPPED_SHARE,
        "Lower receiver.gain_db by 6 dB, and look again.",
    )
    yield check(
        "DC",
        f"{levels.dc_db:+.1f} dB against the signal",
        levels.dc_db > _HIGHEST_DC_DB,
        "The receiver removes DC, but this much wastes the converter's range. Check --format; on "
        "a USRP, set receiver.lo_offset_hz.",
    )


def _fault_findings(config: Config, faults: dict[str, int], frames: int) -> Iterator[Finding]:
    """The receiver survives a stream's faults, so only those of most frames are a problem."""
    for name, count in faults.items():
        constant = name in ("sample slips", "transmitter restarts") and 2 * count > frames
        verdict = Verdict.PROBLEM if constant else Verdict.NOTE
        change = _FAULT_ADVICE.get(name, _OTHER_FAULT_ADVICE)
        if name == "sample slips" and config.radio.shared_reference:
            change += " If a converter has its own oscillator, set radio.shared_reference = false."
        yield Finding(verdict, "Stream", tally({name: count}), change)


def _tuning_findings(config: Config, working: Config, grids: list[PilotGrid]) -> Iterator[Finding]:
    radio, mirrored = config.radio, working.radio.mirrored
    yield check(
        "Spectrum",
        "mirrored" if mirrored else "upright",
        mirrored != radio.mirrored,
        f"Set radio.mirrored = {str(mirrored).lower()}. What follows assumes that.",
    )
    offset_hz = np.median([grid.reception.frequency_offset_hz for grid in grids if grid.reception])
    ppm = offset_hz / radio.carrier_hz * 1e6
    yield check(
        "Offset",
        f"{offset_hz:+,.0f} Hz ({ppm:+.2f} ppm)",
        abs(ppm) > radio.max_ppm + 0.5,
        f"That is beyond radio.max_ppm = {radio.max_ppm:g}. Check the tuning of both radios, or "
        f"set radio.max_ppm = {min(round(1.2 * abs(ppm) + 1), _WIDEST_PPM):g}.",
    )
